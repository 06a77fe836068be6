"""All that depends on XLA or on the platform. Nothing here changes a result beyond rounding."""
