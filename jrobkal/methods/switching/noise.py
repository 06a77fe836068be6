"""Noticing that a sensor has become noisier for good.

Its readings would otherwise all count as outliers. Each sensor's variance has a factor that follows
a hidden Markov chain on a few levels, and the filter uses the most probable one. That is 1 until
many steps on end have been wild, and unlike each other as a jump or a ramp is not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.numerics.arithmetic import largest_deviation, ratio

_LEVELS = 3.0 ** np.array([0, 2, 3, 4, 5, 6, 8, 10])
# The rows that are kept for each sensor: the last innovation, the length of its run of one sign,
# and the log-odds of each level.
ROWS = 2 + len(_LEVELS)
# A longer run of one sign shows a state that runs away, and says nothing about the noise.
_LONGEST_RUN = 3
# The log-probabilities that a sensor leaves the model's noise, and that it leaves another level.
_FIRST_CHANGE = -12.0
_LATER_CHANGE = -5.0
# One reading may be an outlier, so it counts at most this much against a level.
_MOST_EVIDENCE = 2.5
# Levels within these log-odds of the best are blended, and so are signs within this share of the
# variance. That keeps the likelihood continuous.
_CLOSE_CALL = 1.0
_NEAR_ZERO = 0.1


def scale(record: Array) -> Array:
    """Return each sensor's factor."""
    odds = _log_odds(record)
    shares = jnp.maximum(1 + (odds - odds.max(0, keepdims=True)) / _CLOSE_CALL, 0)
    return (shares * _LEVELS.astype(record.dtype)[:, None]).sum(0) / shares.sum(0)


def _log_odds(record: Array) -> Array:
    # Zeros in the record stand for a sensor that has never been noisy.
    return record[2:] + np.where(_LEVELS > 1, _FIRST_CHANGE, 0).astype(record.dtype)[:, None]


def updated(record: Array, innovation: Array, signal: Array, noise: Array, counts: Array) -> Array:
    """Take in the innovations where ``counts``, given the signal's variance and the noise's."""
    innovation, signal, noise = lax.stop_gradient((innovation, signal, noise))
    largest = largest_deviation(innovation)
    innovation = jnp.clip(innovation, -largest, largest)
    before = _log_odds(record)
    squares = jnp.minimum(innovation**2, 0.5 * (innovation - record[0]) ** 2)
    variances = signal[None] + _LEVELS.astype(record.dtype)[:, None] * noise[None]
    # The smaller of two squares has about half their size.
    fits = -0.5 * (jnp.log(variances) + jnp.minimum(ratio(1.5 * squares[None], variances), 1e6))
    after = before + jnp.maximum(fits - fits.max(0, keepdims=True), -_MOST_EVIDENCE)
    after -= after.max(0, keepdims=True)
    from_model = after[:1] + _FIRST_CHANGE
    from_others = after[1:].max(0, keepdims=True) + _LATER_CHANGE
    changed = jnp.maximum(from_model, from_others)
    same_sign = jnp.clip(0.5 + ratio(innovation * record[0], _NEAR_ZERO * variances[0]), 0, 1)
    run = 1 + same_sign * jnp.minimum(record[1], _LONGEST_RUN)
    evidence = jnp.clip(_LONGEST_RUN + 1 - run, 0, 1)[None] * (jnp.maximum(after, changed) - before)
    following = jnp.vstack([innovation, run, record[2:] + evidence])
    return jnp.where((counts & (noise > 0))[None], following, record)
