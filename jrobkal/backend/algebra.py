"""Algebra for small matrices, written elementwise, since a library call costs about a microsecond."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.sums import total
from jrobkal.backend.switch import uses

# From about this dimension on, real matrix products and LAPACK beat fused elementwise code.
SMALL = 8


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision. GPUs would otherwise round float32 factors to ten bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` for a matrix ``a`` and a matrix or vector ``b``."""
    large = a.size > SMALL**2 if b.ndim == 1 else a.size * b.shape[1] > 4 * SMALL**3 and b.shape[1] > 4
    if large or not uses("elementwise_products"):
        return matmul(a, b)
    return total(a * b[None]) if b.ndim == 1 else total(a[:, None, :] * b.T[None])


def inner_products(rows: Array, vector: Array) -> Array:
    """``rows @ vector`` where a batch shares neither, so that a matrix product pays only when large."""
    small = rows.size <= 4 * SMALL**3 and uses("elementwise_products")
    return total(rows * vector[None]) if small else matmul(rows, vector)


def solve(matrix: Array, right: Array) -> Array:
    """``matrix⁻¹ right`` by Gauss-Jordan elimination with row pivoting."""
    size = len(matrix)
    if size > SMALL or not uses("small_solvers"):
        return jnp.linalg.solve(matrix, right)
    index = jnp.arange(size)

    def eliminate(j: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= j, jnp.abs(rows[:, j]), -1))
        pivot = rows[best] / rows[best, j]
        rows = jnp.where((index == best)[:, None], rows[j][None], rows)
        return jnp.where((index == j)[:, None], pivot[None], rows - jnp.outer(rows[:, j], pivot))

    return loops.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix. A pivot lost to rounding counts as that."""
    size, index = len(matrix), jnp.arange(len(matrix))
    if size == 1:
        return 1 / matrix, jnp.log(matrix[0, 0])
    floor = 2 * float(jnp.finfo(matrix.dtype).eps) * lax.stop_gradient(jnp.diagonal(matrix))

    def sweep(j: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, log_det = carry
        pivot, here = jnp.maximum(swept[j, j], floor[j]), index == j
        row = jnp.where(here, -1, swept[j])
        return jnp.where(here[:, None] | here[None], 0, swept) - jnp.outer(row, row / pivot), log_det + jnp.log(pivot)

    swept, log_det = loops.repeat(size, sweep, (matrix, jnp.zeros((), matrix.dtype)), longest=3)
    return -swept, log_det


def eigenvectors(matrix: Array) -> Array:
    """Orthonormal eigenvectors of a symmetric matrix, as columns. They carry no gradient."""
    matrix, size = lax.stop_gradient(matrix), len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size == 1:
        return identity
    if size > SMALL or not uses("small_solvers"):
        return jnp.linalg.eigh(matrix)[1]
    first, second = map(jnp.asarray, np.triu_indices(size, 1))

    def rotate(turn: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rotated, vectors = carry
        i, j = first[turn % len(first)], second[turn % len(first)]
        gap = rotated[i, i] - rotated[j, j]
        angle = 0.5 * jnp.arctan2(jnp.where(gap < 0, -2, 2) * rotated[i, j], jnp.abs(gap))
        plane = jnp.outer(identity[i], identity[i]) + jnp.outer(identity[j], identity[j])
        twist = jnp.outer(identity[j], identity[i]) - jnp.outer(identity[i], identity[j])
        rotation = identity + (jnp.cos(angle) - 1) * plane + jnp.sin(angle) * twist
        return dot(rotation.T, dot(rotated, rotation)), dot(vectors, rotation)

    # Jacobi's method: one rotation is exact in the plane, and a sweep squares the error elsewhere.
    return loops.repeat(1 if size == 2 else 8 * len(first), rotate, (matrix, identity))[1]
