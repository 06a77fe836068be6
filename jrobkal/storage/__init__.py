"""Saving and loading, in one versioned format that runs no code."""
