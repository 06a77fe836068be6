"""Covariances as weighted factors, which rounding cannot make indefinite.

A factor's rows say how each error depends on independent sources, whose variances are the weights.
To condition on row ``j`` is to subtract from each later row ``i`` its regression on it:

    row i  −=  cov(i, j) / var(j) · row j

That is weighted Gram-Schmidt orthogonalization. The prediction uses it to keep the basis square
(Thornton's U-D time update), and the update applies it to the readings and the states together.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import LARGE, diagonal, dot, inner_products, stored, total
from jrobkal.backend.batches import value_shortcut
from jrobkal.backend.loops import repeat
from jrobkal.backend.shifts import Transition
from jrobkal.numerics.arithmetic import cancellation_limit, gram, ratio, root, symmetrize, zeroed
from jrobkal.numerics.diffuse import Elimination
from jrobkal.numerics.gain import Gain, inverse_deviations, log_scales
from jrobkal.numerics.nodes import exportable

# Rounding may push a pivot of a correlation matrix this far below zero, float32 inputs included.
INDEFINITE = 1e-4
# A reading's variance counts as real from this share of its disturbance on. The margin allows for
# state noise that partly cancels, and for what earlier readings explain.
_REAL_SHARE = 1e-2


@exportable
class Factor(NamedTuple):
    """The covariance ``basis diag(weights) basis'``. ``covariance.Form`` describes the methods.

    Unlike a Cholesky factor it takes no square root, so a variance of zero keeps its gradient.
    """

    basis: Array
    weights: Array

    @property
    def spare(self) -> int:
        return len(self.weights) - len(self.basis)

    def dense(self) -> Array:
        return gram(self.basis, self.weights)

    def factored(self) -> "Factor":
        return self

    def square_root(self) -> Array:
        """Return ``L`` such that the covariance is ``L L'``."""
        return self.basis * root(self.weights)[None]

    def like(self, matrix: Array) -> "Factor":
        return factorize(matrix)

    def holding(self, other: Any) -> "Factor":
        return other.factored().compressed(self.spare)

    def variances(self) -> Array:
        return total(self.basis * (self.basis * self.weights[None]))

    def is_diagonal(self) -> Array:
        rows, columns = self.basis.shape
        return jnp.all(self.basis == jnp.eye(rows, columns, dtype=self.basis.dtype))

    def mapped(self, matrix: Array) -> "Factor":
        return Factor(dot(matrix, self.basis), self.weights)

    def moved(self, transition: Transition) -> "Factor":
        return Factor(transition.times(self.basis), self.weights)

    def scaled(self, scale: Array | float) -> "Factor":
        return Factor(self.basis, self.weights * scale)

    def plus(self, other: "Factor") -> "Factor":
        basis = jnp.hstack([self.basis, other.basis])
        return Factor(basis, jnp.hstack([self.weights, other.weights]))

    def compressed(self, spare: int = 0) -> "Factor":
        width = len(self.basis) + spare
        basis, weights = self if len(self.weights) <= width else _square(self)
        padding = 0, width - len(weights)
        if padding[1] == 0:
            return Factor(basis, weights)
        return Factor(jnp.pad(basis, ((0, 0), padding)), jnp.pad(weights, padding))

    def conditioned(
        self,
        observation: Array,
        noise: "Factor",
        elimination: Elimination,
        tolerance: Array | float | None = None,
        disturbance: Array | None = None,
    ) -> tuple[Gain, "Factor"]:
        count = len(observation)
        identity = jnp.eye(count, dtype=observation.dtype)
        rows, weights, floor = joint_rows(
            self, observation, noise, elimination, identity, tolerance, disturbance
        )
        (lower, variances), rest = orthogonalize(rows, weights, count, floor)
        on_sources, on_readings = jnp.split(rest, [len(weights)], 1)
        gain = Gain(
            matrix=-on_readings[count:],
            decorrelate=on_readings[:count],
            correlate=lower[:count],
            variances=variances,
            scales=inverse_deviations(variances),
            rounding=root(floor),
            log_scale=total(log_scales(variances)),
            identifying=jnp.array(False),
        )
        # What remains of the states' rows is Joseph's form of the filtered covariance.
        filtered = Factor(on_sources[count:], weights)
        if tolerance is None:
            known = elimination.informs & (variances == 0)
            filtered = onto_constraints(filtered, observation, noise, known)
        return gain, filtered


def joint_rows(
    predicted: Factor,
    observation: Array,
    noise: Factor,
    elimination: Elimination,
    extra: Array,
    tolerance: Array | float | None = None,
    disturbance: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Stack the rows of the readings' errors above those of the states' errors.

    The columns of ``extra`` follow the sources' columns, and undergo the same row operations.
    States beyond the columns of ``observation`` are not observed.
    ``tolerance`` and ``disturbance`` are as in ``Form.conditioned``.

    Returns:
        The rows, the sources' weights, and the ``rounding_floor`` of each reading.
    """
    seen = Factor(predicted.basis[: observation.shape[1]], predicted.weights)
    errors = seen.mapped(observation).plus(noise)
    readings = jnp.hstack([errors.basis, extra])
    states = jnp.pad(predicted.basis, ((0, 0), (0, readings.shape[1] - len(predicted.weights))))
    rows = jnp.vstack([elimination.of_readings(readings), elimination.of_states(states, readings)])
    floor = rounding_floor(errors, tolerance)
    if tolerance is None:
        # A noiseless reading of what is already known, such as a repeated constraint, has no
        # variance. Its row cancels, so the rounding must be judged by the terms of that sum.
        terms = dot(observation * observation, seen.variances())
        limit = float(jnp.finfo(terms.dtype).eps) ** (3 / 4)
        cancelled = limit**2 * terms
        if disturbance is not None:
            # Under a very wide prior, a real variance is also small beside those terms.
            real = jnp.where(disturbance > 0, _REAL_SHARE * disturbance, jnp.inf)
            cancelled = jnp.minimum(cancelled, real)
        floor += jnp.where(noise.variances() == 0, cancelled, 0)
    return rows, errors.weights, lax.stop_gradient(elimination.of_sizes(root(floor)) ** 2)


def onto_constraints(filtered: Factor, observation: Array, noise: Factor, known: Array) -> Factor:
    """Project the states' errors onto the constraints that the ``known`` noiseless readings repeat.

    Such a reading has no gain, so the rounding in its direction would pile up until it passed for
    a variance. The projection measures each state in its own deviations. It averages over the
    constraints (Cimmino's method).
    """
    size = observation.shape[1]
    if size == 1:
        return filtered
    seen = Factor(filtered.basis[:size], filtered.weights)
    repeated = (known & (noise.variances() == 0)).astype(observation.dtype)
    directions = observation * seen.variances()[None]
    shares = ratio(repeated, total(directions * observation) * total(repeated))
    drift = dot(directions.T, shares[:, None] * dot(observation, seen.basis))
    drift = jnp.pad(drift, ((0, len(filtered.basis) - size), (0, 0)))
    return Factor(filtered.basis - lax.stop_gradient(drift), filtered.weights)


def rounding_floor(factor: Factor, tolerance: Array | float | None = None) -> Array:
    """Return, for each row, the variance below which only rounding error is left of it.

    ``tolerance`` is the size of that error relative to the row. The default is 16 roundings, which
    is a few for each projection that a row of a small model goes through.
    """
    if tolerance is None:
        tolerance = 16 * float(jnp.finfo(factor.basis.dtype).eps)
    return lax.stop_gradient(tolerance**2 * factor.variances())


def regress_on_row(
    rows: Array, weights: Array, j: Array | int, floor: Array
) -> tuple[Array, Array]:
    """Return the slope of each later row on row ``j``, and the variance of row ``j``.

    Both are zero if that variance is below its ``floor``. Columns beyond the weights do not count.
    """
    sources = rows[:, : len(weights)]
    covariances = inner_products(sources, sources[j] * weights)
    variance = covariances[j]
    slopes = jnp.where(jnp.arange(len(rows)) > j, ratio(covariances, variance, floor[j]), 0)
    return slopes, zeroed(variance, variance <= floor[j])


def orthogonalize(
    rows: Array, weights: Array, count: int, floor: Array | None = None
) -> tuple[Factor, Array]:
    """Apply weighted Gram-Schmidt to the first ``count`` rows.

    Returns:
        The unit lower triangular factor of those rows' covariance, with the later rows' slopes
        below it; and what is left of every row.
    """
    if floor is None:
        floor = rounding_floor(Factor(rows[:count, : len(weights)], weights))

    def project(j: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, lower, variances = carry
        slopes, variance = regress_on_row(rows, weights, j, floor)
        here = jnp.arange(count) == j
        return (
            rows - slopes[:, None] * rows[j][None],
            lower + jnp.where(here[None], slopes[:, None], 0),
            jnp.where(here, variance, variances),
        )

    start = rows, jnp.eye(len(rows), count, dtype=rows.dtype), jnp.zeros(count, rows.dtype)
    rest, lower, variances = repeat(count, project, start)
    return Factor(lower, variances), rest


def regress_rows(
    rows: Array, weights: Array, count: int, tolerance: float | None = None
) -> tuple[Array, Array, Array]:
    """Apply ``orthogonalize``, and record how each row is combined from the original ones.

    ``tolerance`` is as in ``rounding_floor``.

    Returns:
        The variances of the first ``count`` rows, what is left of every row, and the combinations.
    """
    floor = rounding_floor(Factor(rows[:count], weights), tolerance)
    recorded = jnp.hstack([rows, jnp.eye(len(rows), dtype=rows.dtype)])
    factor, rest = orthogonalize(recorded, weights, count, floor)
    return factor.weights, rest[:, : len(weights)], rest[:, len(weights) :]


@jax.jit
def _square(factor: Factor) -> Factor:
    (lower, variances), rest = orthogonalize(factor.basis, factor.weights, len(factor.basis))
    # Under a very wide prior, the noise in a row may lie below that row's floor. It is no rounding
    # error, as its entries have not cancelled. Without it the filter would stop learning.
    before = jnp.abs(factor.basis)
    is_real = (jnp.abs(rest) > cancellation_limit(rest) * before) & (before > 0)
    noise = lax.stop_gradient(Factor(jnp.where(is_real, rest, 0), factor.weights).variances())
    return stored(Factor(lower, variances + jnp.where(variances == 0, noise, 0)))


@partial(jax.jit, static_argnames="strict")
def factorize(cov: Array, *, strict: bool = True) -> Factor:
    """Factor a positive semidefinite matrix, pivoting on the diagonal.

    A matrix that is indefinite beyond rounding gives NaN. With ``strict=False`` its negative
    pivots are dropped instead.
    """
    if len(cov) == 1:
        return Factor(jnp.ones_like(cov), jnp.where(cov[0] < 0, jnp.nan if strict else 0, cov[0]))
    in_general = partial(_pivoted_cholesky, strict=strict)
    if len(cov) <= LARGE:
        return in_general(cov)

    def of_diagonal(cov: Array) -> Factor:
        return Factor(jnp.eye(len(cov), dtype=cov.dtype), diagonal(cov))

    is_diagonal = jnp.all(jnp.where(jnp.eye(len(cov), dtype=bool), cov > 0, cov == 0))
    return value_shortcut(is_diagonal, of_diagonal, in_general, cov)


def _pivoted_cholesky(cov: Array, strict: bool) -> Factor:
    size = len(cov)
    eps = float(jnp.finfo(cov.dtype).eps)
    scale = jnp.abs(lax.stop_gradient(diagonal(cov)))

    def peel(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Factor]:
        rest, used = carry
        left = jnp.where(used, -jnp.inf, ratio(lax.stop_gradient(diagonal(rest)), scale))
        is_pivot = jnp.arange(size, dtype=np.int32) == lax.argmax(left, 0, np.int32)
        row = total(jnp.where(is_pivot[:, None], rest, 0), 0)
        pivot = total(jnp.where(is_pivot, row, 0))
        floor = total(jnp.where(is_pivot, 4 * size * eps * scale, 0))
        column = jnp.where(is_pivot, 1, ratio(row, pivot, floor))
        weight = zeroed(pivot, pivot <= floor)
        return (rest - weight * jnp.outer(column, column), used | is_pivot), Factor(column, weight)

    start = symmetrize(cov), jnp.zeros(size, bool)
    (rest, _), (columns, weights) = loops.scan(peel, start, length=size)
    if strict:
        spread = jnp.sqrt(scale + eps / INDEFINITE * scale.max())
        explained = jnp.abs(rest) <= INDEFINITE * jnp.outer(spread, spread)
        weights = jnp.where(explained.all(), weights, jnp.nan)
    return Factor(columns.T, weights)
