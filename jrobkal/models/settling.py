"""How long after an unknown start the readings are still taken on trust.

A trend and a slow season are identified after a few steps in theory, but told apart only after
most of a cycle. A correction clipped until then leaves an error that dwarfs every later height,
and the filter never recovers. So robust methods wait while the states behind a reading are known
far worse than their sum, and are still improving.
"""

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.numerics.dense import Matrix
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.kalman import CovarianceStep

# For uncorrelated states, Σ Z²ᵢ Σᵢᵢ is the variance of their sum, which is below the reading's. So
# any ratio above 1 comes from errors that cancel, and at 2 most of it does.
_CANCELLING = 2.0
# Errors may cancel for good, as those of two levels do. Waiting ends once a step gains under 1%,
# which for a variance that falls like 1/t is after 100 steps.
_IMPROVING = 0.99

Noise = Factor | Matrix


def _is_confounded(step: CovarianceStep, state_noise: Noise, added_noise: Noise) -> Array:
    loadings = step.observation * step.observation
    now = dot(loadings, step.filtered.finite.variances())
    before = dot(loadings, step.predicted.finite.variances() - added_noise.variances())
    reading = step.filtered.finite.mapped(step.observation).variances() + step.obs_noise.variances()
    reading = reading + state_noise.mapped(step.observation).variances()
    return jnp.any(step.observed & (now > _CANCELLING * reading) & (now < _IMPROVING * before))


def while_settling(step: CovarianceStep, state_noise: Noise, added_noise: Noise) -> CovarianceStep:
    """The step, marked as ``identifying`` for as long as the start has not settled."""
    if (unknown := step.filtered.unknown) is None:
        return step
    doubtful = _is_confounded(step, state_noise, added_noise) | ~step.observed.any()
    # After an identifying step, the next one decides whether that was enough.
    return marked_settling(step, (unknown.settling & doubtful) | step.gain.identifying)


def marked_settling(step: CovarianceStep, settling: Array) -> CovarianceStep:
    """The step of a model with an unknown start, marked with this verdict."""
    assert step.filtered.unknown is not None
    filtered = step.filtered._replace(unknown=step.filtered.unknown._replace(settling=settling))
    return step._replace(gain=step.gain._replace(identifying=settling), filtered=filtered)
