"""Small-matrix algebra, the Gaussian update, root finding and every XLA-specific trick."""
