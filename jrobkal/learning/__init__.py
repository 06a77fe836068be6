"""Tuning methods and fitting models by gradient."""
