"""Covariances as weighted factors, which rounding cannot make indefinite."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, inner_products
from jrobkal.backend.loops import repeat
from jrobkal.backend.sums import total
from jrobkal.numerics.arithmetic import gram, ratio, symmetrize
from jrobkal.numerics.nodes import exportable

# How far below zero rounding may push a correlation matrix's pivot, float32 inputs included.
INDEFINITE = 1e-4


@exportable
class Factor(NamedTuple):
    """The covariance ``basis diag(weights) basis'``.

    Unlike a Cholesky factor it takes no square root, so a variance of zero keeps its gradient.
    """

    basis: Array
    weights: Array

    def dense(self) -> Array:
        """The covariance as a matrix."""
        return gram(self.basis, self.weights)

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return total(self.basis * (self.basis * self.weights[None]))

    def trace(self) -> Array:
        """The sum of the variances."""
        return total(self.variances())

    def mapped(self, matrix: Array) -> "Factor":
        """The covariance of ``matrix @ x``."""
        return Factor(dot(matrix, self.basis), self.weights)

    def scaled(self, scale: Array | float) -> "Factor":
        """The covariance times ``scale``."""
        return Factor(self.basis, self.weights * scale)

    def plus(self, other: "Factor") -> "Factor":
        """The sum of two covariances."""
        return Factor(jnp.hstack([self.basis, other.basis]), jnp.hstack([self.weights, other.weights]))


@partial(jax.jit, static_argnames="strict")
def factorize(cov: Array, *, strict: bool = True) -> Factor:
    """Factor a positive semidefinite matrix, pivoting on the diagonal.

    A matrix that is indefinite beyond rounding gives NaN; with ``strict=False`` its negative
    pivots are dropped instead.
    """
    size, info = len(cov), jnp.finfo(cov.dtype)
    if size == 1:
        return Factor(jnp.ones_like(cov), jnp.where(cov[0] < 0, jnp.nan if strict else 0, cov[0]))
    scale = jnp.abs(lax.stop_gradient(diagonal(cov)))
    index = jnp.arange(size)

    def peel(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Factor]:
        rest, used = carry
        left = ratio(lax.stop_gradient(diagonal(rest)), scale)
        j = jnp.argmax(jnp.where(used, -jnp.inf, left))
        pivot, floor = rest[j, j], 4 * size * info.eps * scale[j]
        column = jnp.where(index == j, 1, ratio(rest[j], pivot, floor))
        weight = jnp.where(pivot <= floor, pivot - lax.stop_gradient(pivot), pivot)
        return (rest - weight * jnp.outer(column, column), used | (index == j)), Factor(column, weight)

    (rest, _), (columns, weights) = loops.scan(peel, (symmetrize(cov), index < 0), length=size)
    if strict:
        spread = jnp.sqrt(scale + info.eps / INDEFINITE * scale.max())
        explained = jnp.all(jnp.abs(rest) <= INDEFINITE * jnp.outer(spread, spread))
        weights = jnp.where(explained, weights, jnp.nan)
    return Factor(columns.T, weights)


def rounding_floor(rows: Array, weights: Array, amplitude: float | None = None) -> Array:
    """For each row, the variance below which what is left of it is only rounding error.

    ``amplitude`` is that error's size relative to the row: by default 16 roundings, a few for each
    projection that a row of a small model goes through.
    """
    amplitude = amplitude or 16 * float(jnp.finfo(rows.dtype).eps)
    return lax.stop_gradient(amplitude**2 * Factor(rows, weights).variances())


def orthogonalize(rows: Array, weights: Array, count: int, amplitude: float | None = None) -> tuple[Factor, Array]:
    """Weighted Gram-Schmidt on the first ``count`` rows (Thornton's U-D time update).

    Returns the unit lower triangular factor of those rows' covariance, extended by the later
    rows' regressions on them, and what is left of every row.
    """
    floor = rounding_floor(rows[:count], weights, amplitude)
    index = jnp.arange(len(rows))

    def project(j: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, lower, pivots = carry
        inner = inner_products(rows, rows[j] * weights)
        slope = jnp.where(index > j, ratio(inner, inner[j], floor[j]), 0)
        here = index[:count] == j
        pivot = jnp.where(inner[j] <= floor[j], inner[j] - lax.stop_gradient(inner[j]), inner[j])
        return (
            rows - slope[:, None] * rows[j][None],
            lower + jnp.where(here[None], slope[:, None], 0),
            jnp.where(here, pivot, pivots),
        )

    start = rows, jnp.eye(len(rows), count, dtype=rows.dtype), jnp.zeros(count, rows.dtype)
    rest, lower, pivots = repeat(count, project, start)
    return Factor(lower, pivots), rest


@jax.jit
def compress(factor: Factor) -> Factor:
    """The same covariance with a square basis."""
    return orthogonalize(factor.basis, factor.weights, len(factor.basis))[0]
