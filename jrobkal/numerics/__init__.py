"""Covariances and Kalman's step on them, root finding, and the handling of pytrees."""
