"""The law of the clipped norm, and the criteria that choose a height from it."""
