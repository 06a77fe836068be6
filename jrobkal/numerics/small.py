"""Algebra on small matrices, written elementwise so that no library call enters a loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.numerics.xla import total

Carry = TypeVar("Carry")

# Beyond this dimension real matrix products and rolled loops beat fused elementwise code.
SMALL = 8


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` for a matrix ``a`` and a matrix or vector ``b``."""
    if a.size > SMALL**2 if b.ndim == 1 else a.size * b.shape[1] > 4 * SMALL**3 and b.shape[1] > 4:
        # GPUs would otherwise round float32 factors to ten bits.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return total(a * b) if b.ndim == 1 else total(a[:, None, :] * b.T[None])


def inner_products(rows: Array, vector: Array) -> Array:
    """``rows @ vector`` where a batch shares neither, so that a matrix product pays only when large."""
    return total(rows * vector) if rows.size <= 4 * SMALL**3 else dot(rows, vector)


def gram(rows: Array, weights: Array | float = 1.0) -> Array:
    """``rows diag(weights) rows'``, symmetric to the last bit."""
    return symmetrize(dot(rows * weights, rows.T))


def symmetrize(matrix: Array) -> Array:
    """The symmetric part of a matrix or of a stack of them."""
    return 0.5 * (matrix + jnp.swapaxes(matrix, -1, -2))


def diagonal(matrix: Array) -> Array:
    """The diagonal, without the gather that ``jnp.diagonal`` emits."""
    return matrix.reshape(-1)[:: matrix.shape[0] + 1]


def repeat(count: int, body: Callable[[Array | int, Carry], Carry], carry: Carry) -> Carry:
    """A differentiable counted loop: unrolled when short, rolled to keep compilation sane."""
    if count > SMALL:
        return lax.fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The built-in rule squares the denominator, which leaves float32's range at 1e±19.
    quotient = _divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def ratio(numerator: Array | float, denominator: Array, floor: Array | float = 0.0) -> Array:
    """The quotient, or 0 where ``denominator <= floor``. NaN passes through."""
    info = jnp.finfo(denominator.dtype)
    vanishes = denominator <= floor + info.tiny / info.eps
    return _divide(jnp.asarray(numerator, denominator.dtype), jnp.where(vanishes, jnp.inf, denominator))


def root(x: Array) -> Array:
    """The square root, with value and gradient 0 where ``x <= 0``. NaN passes through."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def length(vector: Array) -> Array:
    """The Euclidean norm, safe from overflow and with gradient 0 at the origin."""
    if vector.shape[-1] == 1:
        return jnp.abs(vector[..., 0])
    large = 2.0 ** (jnp.finfo(vector.dtype).maxexp // 2 - 8)
    overflows = total(jnp.abs(vector)) > large
    shrunk = jnp.where(overflows[..., None], vector * (2.0**-16 / large), vector)
    norm = root(total(shrunk * shrunk))
    return jnp.where(overflows, norm * (2.0**16 * large), norm)


def solve(matrix: Array, right: Array) -> Array:
    """``matrix⁻¹ right`` by Gauss-Jordan elimination with row pivoting."""
    size = len(matrix)
    if size > SMALL:
        return jnp.linalg.solve(matrix, right)
    index = jnp.arange(size)

    def eliminate(j: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= j, jnp.abs(rows[:, j]), -1))
        pivot = rows[best] / rows[best, j]
        rows = jnp.where((index == best)[:, None], rows[j], rows)
        return jnp.where((index == j)[:, None], pivot, rows - rows[:, j, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]


def eigenvectors(matrix: Array) -> Array:
    """Orthonormal eigenvectors of a symmetric matrix, as columns. They carry no gradient."""
    matrix, size = lax.stop_gradient(matrix), len(matrix)
    if size > SMALL:
        return jnp.linalg.eigh(matrix)[1]
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size == 1:
        return identity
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
    return repeat(1 if size == 2 else 8 * len(first), rotate, (matrix, identity))[1]
