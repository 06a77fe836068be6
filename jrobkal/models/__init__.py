"""Model constructors, their checks, and the steady state."""
