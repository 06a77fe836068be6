"""Unconstrained moves of numbers that must stay within bounds."""

import math

import jax.numpy as jnp
from jax import Array


def move_share(share: Array, by: Array) -> Array:
    """Multiply the odds of a number in [0, 1] by ``exp(by)``."""
    return share * jnp.exp(by) / (1 - share + share * jnp.exp(by))


def move_within(x: Array, by: Array, bounds: tuple[float, float] | None) -> Array:
    """Move on a logistic scale between two bounds, and on a logarithmic one from a single bound.

    Without ``bounds``, a positive number stays positive.
    """
    if bounds is None:
        return jnp.where(x > 0, x * jnp.exp(by), x + by)
    low, high = bounds
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * move_share((x - low) / (high - low), by)
    if math.isfinite(low):
        return low + (x - low) * jnp.exp(by)
    return high - (high - x) * jnp.exp(-by) if math.isfinite(high) else x + by
