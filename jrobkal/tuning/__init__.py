"""Choosing the constants of a method, and finding its worst case."""
