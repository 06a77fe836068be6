"""Outliers, simulation, and studies at scale."""
