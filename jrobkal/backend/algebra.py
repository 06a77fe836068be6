"""Algebra for small matrices, written elementwise, since a library call costs about a microsecond."""

from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jrobkal.backend import loops
from jrobkal.backend.sums import FUSIBLE_ELEMENTS, total, total_along
from jrobkal.backend.switch import uses

Tree = TypeVar("Tree")

# From about this dimension on, real matrix products and LAPACK beat fused elementwise code.
SMALL = 8
# XLA splits a longer sum into several operations.
_LONGEST_SUM = 32


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision. GPUs would otherwise round float32 factors to ten bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def diagonal(matrices: Array) -> Array:
    """The diagonal of each square or wide matrix, by a strided slice, which compiles sooner than a gather and fuses."""
    *stack, rows, columns = matrices.shape
    return lax.slice_in_dim(matrices.reshape(*stack, rows * columns), 0, None, columns + 1, len(stack))


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` for a matrix ``a`` and a matrix or vector ``b``."""
    columns = 1 if b.ndim == 1 else b.shape[1]
    large = a.size > SMALL**2 if b.ndim == 1 else a.size * columns > 4 * SMALL**3 and columns > 4
    medium = a.size * columns <= 2 * FUSIBLE_ELEMENTS and len(b) <= _LONGEST_SUM and not loops.is_manual()
    if not uses("elementwise_products") or (large and not medium):
        return matmul(a, b)
    if large:
        return _medium_p.bind(a, b.reshape(len(b), columns)).reshape(len(a), *b.shape[1:])
    return total(a * b[None]) if b.ndim == 1 else total(a[:, None, :] * b.T[None])


def product(a: Array, b: Array) -> Array:
    """``dot`` of two matrices, along the rows of a wide ``b``, which then need not be transposed."""
    if len(b) == 1:
        return a * b
    if b.shape[1] <= SMALL or a.size * b.shape[1] > FUSIBLE_ELEMENTS or not uses("elementwise_products"):
        return dot(a, b)
    return total_along(a.T[:, :, None] * b[:, None, :], 0)


def stored(tree: Tree) -> Tree:
    """The same values, computed once. XLA would otherwise repeat their arithmetic for each entry that they go into."""
    return lax.optimization_barrier(tree) if uses("elementwise_products") else tree


def _in_registers(a: Array, b: Array) -> Array:
    """``a @ b`` on rows that fill whole SIMD registers, in sums that are small enough to fuse."""
    width = b.shape[1]
    if width <= SMALL:
        return total(a[:, None, :] * b.T[None])
    a, b = stored((a, jnp.pad(b, ((0, 0), (0, -width % 4)))))
    parts = np.array_split(np.arange(len(b)), min(-(-a.size * b.shape[1] // FUSIBLE_ELEMENTS), len(b)))
    sums = [total_along(a[:, k[0] : k[-1] + 1, None] * b[None, k[0] : k[-1] + 1], 1) for k in parts]
    return stored(reduce(jnp.add, sums))[:, :width]


# A product of medium size. For a batch the library is faster. For one series it would rule out the single kernel.
_medium_p = Primitive("jrobkal_product")
_medium_p.def_impl(matmul)
_medium_p.def_abstract_eval(lambda a, b: jax.make_jaxpr(matmul)(a, b).out_avals[0])
ad.defbilinear(_medium_p, lambda given, _, b: dot(given, b.T), lambda given, a, _: dot(a.T, given))
batching.primitive_batchers[_medium_p] = lambda arguments, axes: (jax.vmap(matmul, tuple(axes))(*arguments), 0)
mlir.register_lowering(_medium_p, mlir.lower_fun(matmul, multiple_results=False))
mlir.register_lowering(_medium_p, mlir.lower_fun(_in_registers, multiple_results=False), platform="cpu")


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
    floor = 2 * float(jnp.finfo(matrix.dtype).eps) * lax.stop_gradient(diagonal(matrix))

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
