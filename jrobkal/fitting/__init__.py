"""Estimating the parameters of a model."""
