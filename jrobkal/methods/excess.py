"""The error that a clipping filter makes beyond the ideal model's covariance ``Σ``.

The estimate's own error has the covariance ``Σ + E``. A reading with the weight ``w`` is taken to
be good with that probability, and then ``M`` is the right gain. Otherwise the right gain is ``K``,
and the correction misses ``K e`` by ``h``. ``K`` is 0 for a bad reading, and ``G`` for a jump.

    E⁻ = F E F'
    E  = w S(M) + (1 − w) (S(K) + (K − M) Δ (K − M)' + h h'),    S(K) = (I − K Z) E⁻ (I − K Z)'

``E`` never affects the mean.
"""

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.numerics.arithmetic import gram, symmetrize
from jrobkal.numerics.kalman import CovarianceStep


def filtered_excess(
    predicted: Array, step: CovarianceStep, weight: Array, right_gain: Array | None, miss: Array
) -> Array:
    """Return ``E``, given ``E⁻``, ``w``, ``K`` and ``h``. None stands for a gain of 0."""
    seen = dot(step.observation, predicted)
    among = dot(seen, step.observation.T)

    def carried(gain: Array) -> Array:
        return predicted + dot(gain, dot(among, gain.T) - 2 * seen)

    gain = step.gain.matrix
    if right_gain is None:
        otherwise = predicted + gram(dot(gain, step.gain.color))
    else:
        otherwise = carried(right_gain) + gram(dot(right_gain - gain, step.gain.color))
    mixed = weight * carried(gain) + (1 - weight) * otherwise
    return symmetrize(mixed + jnp.outer((1 - weight) * miss, miss))
