"""Estimating or drawing the states given the whole series."""
