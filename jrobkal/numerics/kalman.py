"""The covariances of one Kalman step, which the readings' values do not affect.

    predict    P = F Σ F' + Q
    update     Δ = Z P Z' + V,   M = P Z' Δ⁻¹,   Σ = P − M Z P

The means follow in ``methods/step.py``. Covariances are kept as factors, so that rounding cannot
make them indefinite.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import dot, inner_products
from jrobkal.backend.loops import repeat
from jrobkal.backend.sums import total
from jrobkal.numerics.arithmetic import length, ratio, root
from jrobkal.numerics.covariance import Covariance, drop_rounding, without_false_span
from jrobkal.numerics.factors import Factor, rounding_floor


class Gain(NamedTuple):
    """What turns an innovation ``e`` into a correction and a likelihood.

    The correction is ``matrix @ e``. ``whiten @ e`` is standard normal and ``color`` maps it
    back, both with zeros for entries that carry no information. ``identifying`` says that the
    reading settled an unknown direction, so that no size of it is surprising. ``exact @ e`` are
    the residuals that have no variance at all, and ``lost`` the deviations that rounding may have hidden there.
    """

    matrix: Array
    whiten: Array
    color: Array
    log_scale: Array
    identifying: Array
    exact: Array
    lost: Array

    def distance(self, innovation: Array) -> Array:
        """The Mahalanobis length of an innovation."""
        return length(dot(self.whiten, innovation))

    def log_density(self, innovation: Array, size: Array) -> Array:
        """The normal log-density; ``size`` is the prediction's ``magnitude``.

        On absurd readings it saturates, with room to sum 10⁸ of them.
        """
        largest = float(jnp.finfo(innovation.dtype).max) ** 0.5 * 1e-4
        white = jnp.clip(dot(self.whiten, innovation), -largest, largest)
        size = dot(jnp.abs(self.exact), size + jnp.abs(innovation))
        impossible = is_impossible(dot(self.exact, innovation), size, self.lost)
        return jnp.where(impossible, -jnp.inf, self.log_scale - 0.5 * total(white * white))


def magnitude(observation: Array, mean: Array) -> Array:
    """A bound on the numbers that have gone into each predicted reading."""
    return total(jnp.abs(observation)) * total(jnp.abs(mean))


def is_impossible(residuals: Array, size: Array, lost: Array) -> Array:
    """Whether residuals that must be 0 are not. ``size`` is that of the numbers that they are differences of.

    Rounding adds up over the steps, so half of the digits are allowed to it.
    """
    return jnp.any(jnp.abs(residuals) > float(jnp.finfo(size.dtype).eps) ** 0.5 * size + 8 * lost)


class CovarianceStep(NamedTuple):
    """``P``, ``Z``, ``V``, the gain and ``Σ`` of one step. ``vast`` stands in for an infinite variance."""

    predicted: Covariance
    observation: Array
    obs_noise: Factor
    observed: Array
    gain: Gain
    filtered: Covariance
    vast: Array

    def innovation_cov(self) -> Array:
        """``Δ``, for all coordinates."""
        return self.predicted.mapped(self.observation).plus(self.obs_noise).dense(self.vast)


def predict(filtered: Covariance, transition: Array, noise: Factor) -> Covariance:
    """``P = F Σ F' + Q``."""
    return filtered.mapped(transition).plus(noise).compressed()


@partial(jax.jit, static_argnames="amplitude")
def update(
    predicted: Covariance, observation: Array, noise: Factor, observed: Array, amplitude: float | None = None
) -> tuple[Gain, Covariance]:
    """The gain and ``Σ`` given ``Z x + ε``, one observed coordinate at a time.

    The errors of the readings and of the states are linear in independent sources, whose variances
    are the factors' weights. To learn reading ``j`` is to subtract from each later row ``i`` its
    regression on it:

        row i  −=  cov(i, j) / var(j) · row j

    What remains of the states is Joseph's form of ``Σ``, and the multiples of the readings that were
    subtracted from them are ``M``. If reading ``j`` involves an unknown direction, that infinite
    part decides the regression, which is the exact diffuse update (Koopman and Durbin 2000, Fast
    filtering and smoothing for multivariate state space models).

    States beyond the columns of ``observation`` are not observed, and are updated along with the
    others. ``amplitude`` is as in ``rounding_floor``.
    """
    count, size, dtype = len(observation), len(predicted.finite.basis), observation.dtype
    seen = predicted.rows(0, observation.shape[1]).mapped(jnp.where(observed[:, None], observation, 0))
    errors = seen.finite.plus(Factor(jnp.where(observed[:, None], noise.basis, 0), noise.weights))
    states = jnp.pad(predicted.finite.basis, ((0, 0), (0, len(noise.weights))))
    unknown = seen.above(predicted).unknown
    # The readings above the states. The columns say how each row depends on three things.
    blocks = [
        jnp.vstack([errors.basis, states]),
        jnp.where(observed[None], jnp.eye(count + size, count, dtype=dtype), 0),
    ]
    rows, width = jnp.hstack(blocks if unknown is None else [*blocks, unknown.span]), len(errors.weights)
    on_sources, on_readings, on_unknown = slice(width), slice(width, width + count), slice(width + count, None)
    floor, index = rounding_floor(errors.basis, errors.weights, amplitude), jnp.arange(count + size)
    unknown_floor = None if unknown is None else jnp.finfo(dtype).eps * total(unknown.span**2)

    def learn(j: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, slopes, variances, identifying = carry
        cov, lowest, here = (
            inner_products(rows[:, on_sources], rows[j, on_sources] * errors.weights),
            floor[j],
            index[:count] == j,
        )
        own = rows[j]
        if unknown_floor is not None:
            infinite = inner_products(rows[:, on_unknown], rows[j, on_unknown])
            identifies = infinite[j] > unknown_floor[j]
            cov, lowest = jnp.where(identifies, infinite, cov), jnp.where(identifies, 0, lowest)
            identifying = identifying | (here & identifies)
            own = without_false_span(own, identifies, width + count)
        slope = jnp.where(index > j, ratio(cov, cov[j], lowest), 0)
        return (
            rows - jnp.outer(slope, own),
            slopes + jnp.where(here[None], slope[:count, None], 0),
            jnp.where(here & ~(cov[j] <= lowest), cov[j], variances),
            identifying,
        )

    start: tuple[Array, ...] = rows, jnp.eye(count, dtype=dtype), jnp.zeros(count, dtype), jnp.zeros(count, bool)
    rows, slopes, variances, identifying = repeat(count, learn, start)

    if predicted.unknown is not None:
        rank = lax.stop_gradient(predicted.unknown.rank - total(identifying.astype(dtype)))
        span = drop_rounding(rows[count:, on_unknown], predicted.unknown.span)
        unknown = predicted.unknown._replace(span=jnp.where(rank > 0, span, 0), rank=rank)
    finite = jnp.where(identifying, 0, variances)
    gain = Gain(
        matrix=-rows[count:, on_readings],
        whiten=root(ratio(1.0, finite))[:, None] * rows[:count, on_readings],
        color=slopes * root(finite)[None],
        log_scale=-0.5 * total(jnp.log(jnp.where(variances == 0, 1, 2 * jnp.pi * variances))),
        identifying=jnp.any(identifying),
        exact=jnp.where((variances == 0)[:, None], lax.stop_gradient(rows[:count, on_readings]), 0),
        lost=root(floor),
    )
    return gain, Covariance(Factor(rows[count:, on_sources], errors.weights), unknown)
