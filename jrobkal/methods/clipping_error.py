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
from jrobkal.numerics.arithmetic import symmetrize
from jrobkal.numerics.kalman import CovarianceStep


def filtered_clipping_error(
    predicted: Array, step: CovarianceStep, weight: Array, right_gain: Array | None, miss: Array
) -> Array:
    """Return ``E``, given ``E⁻``, ``w``, ``K`` and ``h``. None stands for a gain of 0."""
    seen = dot(step.observation, predicted)
    among = dot(seen, step.observation.T)
    gain, color = step.gain.matrix, step.gain.color

    def carried(gain: Array) -> Array:
        """Return ``X`` such that ``S(gain)`` is the symmetric part of ``E⁻ + gain X``."""
        return dot(among, gain.T) - 2 * seen

    apart = -gain if right_gain is None else right_gain - gain
    spread = (1 - weight) * dot(color, dot(apart, color).T)
    terms = [(gain, weight * carried(gain) - spread), (miss[:, None], (1 - weight) * miss[None])]
    if right_gain is not None:
        terms.append((right_gain, (1 - weight) * carried(right_gain) + spread))
    # XLA computes one product once. It would repeat separate terms for each entry of E.
    left, right = zip(*terms, strict=True)
    return symmetrize(predicted + dot(jnp.hstack(left), jnp.vstack(right)))
