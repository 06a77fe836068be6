"""How long after an unknown start the readings are still taken on trust.

A trend and a slow season are identified after a few steps in theory, but told apart only after
most of a cycle. A correction clipped until then leaves an error that dwarfs every later height,
and the filter never recovers. So robust methods wait while the states behind a reading are known
far worse than their sum, and are still improving.
"""

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import SMALL, diagonal, dot
from jrobkal.backend.batches import unless
from jrobkal.numerics.covariance import Form
from jrobkal.numerics.kalman import CovarianceStep

# For uncorrelated states, Σ Z²ᵢ Σᵢᵢ is the variance of their sum, which is below the reading's. So
# any ratio above 1 comes from errors that cancel, and at 2 most of it does.
_CANCELLING = 2.0
# Errors may cancel for good, as those of two levels do. Waiting ends once a step gains under 1%,
# which for a variance that falls like 1/t is after 100 steps.
_IMPROVING = 0.99


def _is_confounded(step: CovarianceStep, state_noise: Form, added_variances: Array) -> Array:
    loadings = step.observation * step.observation
    now = dot(loadings, step.filtered.finite.variances())
    before = dot(loadings, step.predicted.finite.variances() - added_variances)
    reading = step.filtered.finite.mapped(step.observation).variances() + diagonal(step.obs_cov)
    reading += state_noise.mapped(step.observation).variances()
    return jnp.any(step.observed & (now > _CANCELLING * reading) & (now < _IMPROVING * before))


def while_settling(
    step: CovarianceStep, state_noise: Form, added_variances: Array
) -> CovarianceStep:
    """Mark the step as ``identifying`` for as long as a diffuse start has not settled."""
    diffuse = step.filtered.diffuse
    if diffuse is None:
        return step

    def goes_on(settling: Array) -> Array:
        confounded = _is_confounded(step, state_noise, added_variances)
        return settling & (confounded | ~step.observed.any())

    if step.observation.shape[1] <= SMALL:
        settling = goes_on(diffuse.settling)
    else:
        settling = unless(~diffuse.settling | step.gain.identifying, goes_on, diffuse.settling)
    # After an identifying step, the next one decides whether that was enough.
    settling |= step.gain.identifying
    filtered = step.filtered._replace(diffuse=diffuse._replace(settling=settling))
    return step._replace(gain=step.gain._replace(identifying=settling), filtered=filtered)
