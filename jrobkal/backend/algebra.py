"""Algebra for small matrices.

It is written elementwise, since a library call costs about a microsecond.
"""

from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jrobkal.backend import loops
from jrobkal.backend.host import array_namespace, on_accelerator
from jrobkal.backend.switch import PLAIN

Tree = TypeVar("Tree")

# From about this dimension on, real matrix products and LAPACK beat fused elementwise code.
SMALL = 8
# From about this dimension on, it pays to look for structure in a matrix.
LARGE = 16
# XLA hands a sum over more elements than this to a library kernel, and it no longer fuses.
FUSIBLE_ELEMENTS = 2048
# XLA splits a longer sum into several operations.
_LONGEST_SUM = 32


# jit remembers the trace for each shape, which shortens a first call.
@partial(jax.jit, static_argnums=1, inline=True)
def total(x: Array, axis: int = -1) -> Array:
    """Sum over a short axis."""
    axis %= x.ndim
    if x.shape[axis] == 1:
        return lax.squeeze(x, (axis,))
    if x.shape[axis] > _LONGEST_SUM or PLAIN:
        return lax.reduce_sum(x, (axis,))
    if 0 < x.shape[axis] <= LARGE and on_accelerator():
        # A GPU gives each reduction a kernel of its own, whereas additions fuse.
        return reduce(lax.add, jnp.unstack(x, axis=axis))
    return _short_sum(x, axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(x: Array, axis: int) -> Array:
    # XLA hands a batch's sums to a library that is slow on short axes, unless they are disguised.
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: -(-a - b), (axis,))


@_short_sum.defjvp
def _short_sum_jvp(axis: int, x: tuple[Array], of_x: tuple[Array]) -> tuple[Array, Array]:
    return _short_sum(x[0], axis), lax.reduce_sum(of_x[0], (axis,))


def matmul(a: Array, b: Array) -> Array:
    """Multiply in full precision. A GPU would otherwise round float32 factors to ten bits."""
    if array_namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each square or wide matrix.

    A strided slice compiles sooner than a gather, and it fuses.
    """
    *stack, rows, columns = matrices.shape
    return lax.slice_in_dim(
        matrices.reshape(*stack, rows * columns), 0, None, columns + 1, len(stack)
    )


def dot(a: Array, b: Array) -> Array:
    """Multiply a matrix by a matrix or a vector, in the way that suits their sizes."""
    if PLAIN:
        return matmul(a, b)
    columns = 1 if b.ndim == 1 else b.shape[1]
    products = a.size * columns
    if b.ndim == 2 and len(b) == 1:
        return a * b
    if b.ndim == 1 and products <= SMALL**2:
        return total(a * b[None])
    if columns > SMALL and products <= FUSIBLE_ELEMENTS:
        return total(a.T[:, :, None] * b[:, None, :], 0)
    if b.ndim == 2 and (products <= FUSIBLE_ELEMENTS or columns <= 4):
        return total(a[:, None, :] * b.T[None])
    if products > 2 * FUSIBLE_ELEMENTS or len(b) > _LONGEST_SUM or loops.is_manual():
        return matmul(a, b)
    return _medium_product(a, b.reshape(len(b), columns)).reshape(len(a), *b.shape[1:])


def stored(tree: Tree) -> Tree:
    """Make XLA compute these values once.

    It would otherwise repeat their arithmetic for each entry that they go into.
    """
    return tree if PLAIN else lax.optimization_barrier(tree)


def _in_registers(a: Array, b: Array) -> Array:
    """Multiply on rows that fill whole SIMD registers, in sums small enough to fuse."""
    width = b.shape[1]
    if width <= SMALL:
        return total(a[:, None, :] * b.T[None])
    a, b = stored((a, jnp.pad(b, ((0, 0), (0, -width % 4)))))
    count = min(-(-a.size * b.shape[1] // FUSIBLE_ELEMENTS), len(b))
    parts = [slice(k[0], k[-1] + 1) for k in np.array_split(np.arange(len(b)), count)]
    sums = [total(a[:, part, None] * b[None, part], 1) for part in parts]
    return stored(reduce(jnp.add, sums))[:, :width]


# For one series a library call would rule out the single kernel. For a batch the library is faster.
_fused_unless_batched = jax.custom_batching.custom_vmap(_in_registers)


@_fused_unless_batched.def_vmap
def _batched_product(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    if not batched[0]:
        # In this order the batch stays on the first axis, which spares a transposed copy.
        return jax.vmap(lambda b: matmul(b.T, a.T).T)(b), True
    return jax.vmap(matmul, [0 if each else None for each in batched])(a, b), True


@jax.custom_jvp
def _medium_product(a: Array, b: Array) -> Array:
    return _fused_unless_batched(a, b)


# A custom batching rule cannot be transposed, so derivatives use the library.
_medium_product.defjvps(
    lambda of_a, _, a, b: matmul(of_a, b),
    lambda of_b, _, a, b: matmul(a, of_b),
)


def inner_products(rows: Array, vector: Array) -> Array:
    """Return ``rows @ vector``.

    A batch shares neither operand, so a matrix product pays only when they are large.
    """
    small = rows.size <= 4 * SMALL**3 and not PLAIN
    return total(rows * vector[None]) if small else matmul(rows, vector)


def solve(matrix: Array, right: Array) -> Array:
    """Solve a linear system by Gauss-Jordan elimination with row pivoting."""
    size = len(matrix)
    if array_namespace(matrix, right) is np:
        usable = np.isfinite(matrix).all() and np.linalg.slogdet(matrix)[0] != 0
        return np.linalg.solve(matrix, right) if usable else right * np.nan  # type: ignore[return-value]
    if size > SMALL or PLAIN:
        return jnp.linalg.solve(matrix, right)
    index = jnp.arange(size)

    def eliminate(j: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= j, jnp.abs(rows[:, j]), -1))
        pivot = rows[best] / rows[best, j]
        rows = jnp.where((index == best)[:, None], rows[j][None], rows)
        return jnp.where((index == j)[:, None], pivot[None], rows - jnp.outer(rows[:, j], pivot))

    return loops.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]


def is_positive_definite(matrices: Array) -> Array:
    """Test each of a stack of symmetric matrices."""
    if array_namespace(matrices) is jnp:
        return jnp.isfinite(jnp.linalg.cholesky(matrices)).all((-2, -1))
    # NumPy's factorization would raise an error, and not say for which matrix.
    smallest: Any = np.linalg.eigvalsh(np.nan_to_num(matrices))[..., 0]
    return (smallest > 0) & np.isfinite(matrices).all((-2, -1))


def ldl(matrix: Array) -> tuple[Array, Array, Array]:
    """Factor a positive semidefinite matrix as ``L diag(d) L'``, with a unit diagonal in ``L``.

    A row of zeros gets the pivot 0. A pivot that is lost to rounding counts as two roundings.

    Returns:
        ``L``, its inverse, and ``d``.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    own = diagonal(matrix)
    if size == 1:
        return identity, identity, own
    floor = 2 * float(jnp.finfo(matrix.dtype).eps) * lax.stop_gradient(own)
    index = jnp.arange(size)

    def eliminate(j: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, lower, pivots = carry
        pivot = jnp.where(rows[j, j] < floor[j], floor[j], rows[j, j])
        slopes = jnp.where(index > j, rows[j, :size] / jnp.where(pivot == 0, 1, pivot), 0)
        return (
            rows - jnp.outer(slopes, rows[j]),
            lower + jnp.where((index == j)[None], slopes[:, None], 0),
            jnp.where(index == j, pivot, pivots),
        )

    if size <= 2 * LARGE:
        start: tuple[Array, ...] = jnp.hstack([matrix, identity]), identity, own
        rows, lower, pivots = loops.repeat(size, eliminate, start, longest=3)
        return lower, rows[:, size:], pivots
    cholesky = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(own == 0, 1, floor)))
    deviations = diagonal(cholesky)
    lower = cholesky / deviations[None]
    inverse = solve_triangular(lower, identity, lower=True, unit_diagonal=True)
    return lower, inverse, jnp.where(own == 0, 0, deviations**2)


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix, with the pivots of ``ldl``."""
    _, inverse, pivots = ldl(matrix)
    return dot(inverse.T, inverse / pivots[:, None])


def eigenvectors(matrix: Array) -> Array:
    """Return a symmetric matrix's orthonormal eigenvectors as columns, without a gradient."""
    size = len(matrix)
    matrix = lax.stop_gradient(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size == 1:
        return identity
    if size > SMALL or PLAIN:
        return jnp.linalg.eigh(matrix)[1]
    first, second = map(jnp.asarray, np.triu_indices(size, 1))

    def rotate(turn: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rotated, vectors = carry
        i = first[turn % len(first)]
        j = second[turn % len(first)]
        gap = rotated[i, i] - rotated[j, j]
        angle = 0.5 * jnp.arctan2(jnp.where(gap < 0, -2, 2) * rotated[i, j], jnp.abs(gap))
        plane = jnp.outer(identity[i], identity[i]) + jnp.outer(identity[j], identity[j])
        twist = jnp.outer(identity[j], identity[i]) - jnp.outer(identity[i], identity[j])
        rotation = identity + (jnp.cos(angle) - 1) * plane + jnp.sin(angle) * twist
        return dot(rotation.T, dot(rotated, rotation)), dot(vectors, rotation)

    # Jacobi's method: one rotation is exact in the plane, and a sweep squares the error elsewhere.
    return loops.repeat(1 if size == 2 else 8 * len(first), rotate, (matrix, identity))[1]
