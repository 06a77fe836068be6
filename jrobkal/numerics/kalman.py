"""The covariances of one Kalman step, which the readings' values do not affect.

    predict    P = F Σ F' + Q
    update     Δ = Z P Z' + V,   M = P Z' Δ⁻¹,   Σ = P − M Z P

The means follow in ``methods/step.py``. The covariances may have either ``covariance.Form``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import LARGE, matmul, total
from jrobkal.backend.batches import value_shortcut
from jrobkal.backend.shifts import Transition
from jrobkal.numerics.arithmetic import root
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.diffuse import eliminate
from jrobkal.numerics.factors import orthogonalize
from jrobkal.numerics.gain import Gain, inverse_deviations, log_scales


class CovarianceStep(NamedTuple):
    """``P``, ``Z``, ``V``, the gain and ``Σ`` of one step.

    ``obs_cov`` is ``V`` as an array, and ``obs_noise`` is ``V`` in the form of the covariances.
    Results show an infinite variance as the number ``kappa``.
    """

    predicted: Covariance
    observation: Array
    obs_cov: Array
    obs_noise: Form
    observed: Array
    gain: Gain
    filtered: Covariance
    kappa: Array

    def innovation_cov(self) -> Array:
        """Return ``Δ`` for all coordinates, whether or not they were observed."""
        return self.predicted.mapped(self.observation).with_noise(self.obs_cov, self.kappa)


def predict(filtered: Covariance, transition: Transition, noise: Form) -> Covariance:
    """Return ``P = F Σ F' + Q``."""
    return filtered.moved(transition).plus(noise).compressed()


@jax.jit
def update(
    predicted: Covariance,
    observation: Array,
    noise: Form,
    observed: Array,
    tolerance: Array | float | None = None,
    disturbance: Array | None = None,
) -> tuple[Gain, Covariance]:
    """Return the gain and ``Σ``, given the observed coordinates of ``Z x + ε``.

    ``tolerance`` and ``disturbance`` are as in ``Form.conditioned``.
    """
    count, size = observation.shape
    arguments = predicted, observation, noise, observed, tolerance, disturbance
    if count <= max(LARGE, 2 * size) or tolerance is not None:
        return _condition(*arguments)

    def in_full(*arguments: Any) -> tuple[Gain, Covariance]:
        gain, filtered = _condition(*arguments)
        return gain, filtered.compressed(count)

    independent = noise.is_diagonal() & jnp.all((noise.variances() > 0) | ~observed)
    return value_shortcut(independent & predicted.identified(), _collapse, in_full, *arguments)


def _condition(
    predicted: Covariance,
    observation: Array,
    noise: Form,
    observed: Array,
    tolerance: Array | float | None = None,
    disturbance: Array | None = None,
) -> tuple[Gain, Covariance]:
    """Let the readings identify what they can of a diffuse start, then condition on the rest."""
    elimination, diffuse = eliminate(predicted.diffuse, observation, observed)
    gain, finite = predicted.finite.conditioned(
        observation, noise, elimination, tolerance, disturbance
    )
    if elimination.log_scales is not None:
        gain = gain._replace(
            log_scale=gain.log_scale + total(elimination.log_scales),
            identifying=jnp.any(observed & ~elimination.informs),
        )
    return gain, Covariance(finite, diffuse)


def _collapse(
    predicted: Covariance, observation: Array, noise: Form, observed: Array, *_: Any
) -> tuple[Gain, Covariance]:
    """Reduce many independent sensors to ``p`` readings that say the same of the state.

    With ``V^(-1/2) Z = U' R`` and orthonormal rows in ``U``, the readings ``U V^(-1/2) y`` have the
    observation matrix ``R`` and unit noise. The rest of ``y`` is pure noise (Jungbacker and Koopman
    2015, Likelihood-based dynamic factor analysis for measurement and forecasting).
    """
    count, size = observation.shape
    dtype = observation.dtype
    variances = jnp.where(observed, noise.variances(), 0)
    scale = inverse_deviations(variances)
    whitened = (scale[:, None] * observation).T
    (lower, squares), orthogonal = orthogonalize(whitened, jnp.ones(count, dtype), size)
    basis = inverse_deviations(squares)[:, None] * orthogonal
    identity = jnp.eye(size, dtype=dtype)
    triangle = root(squares)[:, None] * lower.T
    few, filtered = _condition(predicted, triangle, noise.like(identity), squares > 0)

    def on_all_sensors(matrix: Array) -> Array:
        """Apply the matrix to the collapsed readings, and leave the pure noise as it is."""
        change = matmul(basis.T, matmul(matrix - identity, basis))
        return jnp.eye(count, dtype=dtype) + change

    # The collapsed readings' own constant is in ``few``, and must not count twice.
    counted_twice = total(log_scales((squares > 0).astype(dtype)))
    gain = Gain(
        matrix=matmul(few.matrix, basis * scale[None]),
        decorrelate=on_all_sensors(few.whiten) * scale[None],
        correlate=root(variances)[:, None] * on_all_sensors(few.color),
        variances=observed.astype(dtype),
        scales=observed.astype(dtype),
        rounding=jnp.zeros_like(variances),
        log_scale=few.log_scale + total(log_scales(variances)) - counted_twice,
        identifying=few.identifying,
    )
    return gain, filtered.compressed(count)
