"""Arithmetic that stays finite, in value and in gradient, at zero and near overflow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend.algebra import dot, total
from jrobkal.backend.host import array_namespace


def gram(rows: Array, weights: Array | None = None) -> Array:
    """Return ``rows diag(weights) rows'``, symmetric to the last bit."""
    return symmetrize(dot(rows if weights is None else rows * weights[None], rows.T))


def sandwich(matrix: Array, cov: Array) -> Array:
    """Return ``matrix cov matrix'``, symmetric to the last bit."""
    return symmetrize(dot(dot(matrix, cov), matrix.T))


def symmetrize(matrix: Array) -> Array:
    """Return the symmetric part of a matrix or of a stack of them."""
    return 0.5 * (matrix + jnp.swapaxes(matrix, -1, -2))


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The built-in rule squares the denominator, which leaves float32's range at 1e±19.
    quotient = _divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def ratio(numerator: Array | float, denominator: Array, floor: Array | float = 0.0) -> Array:
    """Return the quotient, or 0 where ``denominator <= floor``. NaN passes through."""
    xp = array_namespace(numerator, denominator, floor)
    info = np.finfo(denominator.dtype)
    vanishes = denominator <= floor + info.tiny / info.eps
    divide = np.divide if xp is np else _divide
    return divide(xp.asarray(numerator, denominator.dtype), xp.where(vanishes, np.inf, denominator))


def root(x: Array) -> Array:
    """Return the square root, with value and gradient 0 where ``x <= 0``. NaN passes through."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def largest_deviation(like: Array) -> float:
    """Return a cap on standard deviations, so that absurd readings cannot overflow a variance.

    Its square is the largest number to the power 3/4, which leaves a quarter of the exponents for
    sums and gains.
    """
    return float(jnp.finfo(like.dtype).max) ** 0.37


def length(vector: Array) -> Array:
    """Return the Euclidean norm, safe from overflow and with gradient 0 at the origin."""
    if vector.shape[-1] == 1:
        return jnp.abs(vector[..., 0])
    large = 2.0 ** (jnp.finfo(vector.dtype).maxexp // 2 - 8)
    square = total(vector * vector)
    shrunk = vector * (2.0**-16 / large)
    overflows = square > large**2
    norm = root(jnp.where(overflows, total(shrunk * shrunk), square))
    return jnp.where(overflows, norm * (2.0**16 * large), norm)


def zeroed(x: Array, where: Array) -> Array:
    """Set entries to zero, but keep their derivatives. They are zero but for rounding."""
    return jnp.where(where, x - lax.stop_gradient(x), x)


def cancellation_limit(like: Array) -> float:
    """Return the share of its terms below which a sum is taken to be zero.

    Rounding errors pile up over the steps, so they are allowed a third of the digits.
    """
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def clipped_share(size: Array, height: Array) -> Array:
    """Return ``min(1, height / size)``. The height may be infinite."""
    kept = size <= height
    return jnp.where(kept, 1, ratio(jnp.where(kept, 1, height), jnp.where(kept, 1, size)))
