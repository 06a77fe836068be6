"""Cleaning a series in one call: choosing a model, fitting it, and reporting what happened."""
