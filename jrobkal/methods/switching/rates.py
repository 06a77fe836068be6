"""Outlier rates that are learned from the series itself."""

import jax.numpy as jnp
from jax import Array

# A given rate counts as this many outliers seen. It is far below 1, so that a series without any
# soon stops paying for them: after 200 clean steps the default rates have fallen about tenfold.
PRIOR_COUNT = 0.2
# Beyond these rates, outliers would no longer be exceptions.
HIGHEST_JUMP_RATE, HIGHEST_READING_RATE = 0.05, 0.25
# The filter's counts fade over this many steps, so that a long calm cannot make it deaf.
HORIZON = 10_000
_MOST_BORROWED, _HALF_BORROWED = 2.0, 3.0
# A given persistence counts as this many bad readings seen.
_PRIOR_STEPS = 3.0


def updated_rate(given: Array, runs: Array, exposure: Array) -> Array:
    """The mean of a gamma law for the rate, after seeing this many runs in ``exposure`` steps."""
    return given * (runs + PRIOR_COUNT) / (given * exposure + PRIOR_COUNT)


def borrowed(others: Array) -> Array:
    """What so many runs of the other kind count for: a series with one kind of outlier often has both."""
    return _MOST_BORROWED * others / (others + _HALF_BORROWED)


def burst_persistence(given: Array, bursts: Array, prolonged: Array) -> Array:
    """The probability that a burst goes on, after so many ``bursts`` that were ``prolonged`` by so many steps."""
    return (prolonged + _PRIOR_STEPS * given) / (prolonged + bursts + _PRIOR_STEPS)


def capped_rate(given: Array, runs: Array, exposure: Array, highest: float) -> Array:
    """The same, but no higher than ``highest`` or the given rate."""
    return jnp.minimum(updated_rate(given, runs, exposure), jnp.maximum(given, highest))
