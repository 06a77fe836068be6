"""Outlier rates that are learned from the series itself."""

from jax import Array

from jrobkal.backend.host import array_namespace

# A given rate counts as this many outliers seen. It is far below 1, so that a series without any
# soon stops paying for them: after 200 clean steps the default rates have fallen about tenfold.
PRIOR_COUNT = 0.2
# Beyond these rates, outliers would no longer be exceptions.
HIGHEST_JUMP_RATE = 0.05
HIGHEST_READING_RATE = 0.25
# The filter's counts fade over this many steps, so that a long calm cannot make it deaf.
HORIZON = 10_000
_MOST_BORROWED = 2.0
_HALF_BORROWED = 3.0
# A given persistence counts as this many bad readings seen.
_PRIOR_STEPS = 3.0


def updated_rate(given: Array, runs: Array, exposure: Array) -> Array:
    """Return a rate's posterior mean under a gamma prior, after ``runs`` in ``exposure`` steps."""
    return given * (runs + PRIOR_COUNT) / (given * exposure + PRIOR_COUNT)


def borrowed(others: Array) -> Array:
    """Return what so many runs of the other kind count for.

    A series with one kind of outlier often has both.
    """
    return _MOST_BORROWED * others / (others + _HALF_BORROWED)


def burst_persistence(given: Array, bursts: Array, prolonged: Array) -> Array:
    """Return the probability that a burst goes on.

    So far, ``bursts`` bursts have been ``prolonged`` by so many steps in all.
    """
    return (prolonged + _PRIOR_STEPS * given) / (prolonged + bursts + _PRIOR_STEPS)


def capped_rate(given: Array, runs: Array, exposure: Array, highest: Array | float) -> Array:
    """Return ``updated_rate``, but no more than the larger of ``highest`` and the given rate."""
    xp = array_namespace(given, runs)
    return xp.minimum(updated_rate(given, runs, exposure), xp.maximum(given, highest))
