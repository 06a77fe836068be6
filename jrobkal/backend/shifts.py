"""Applying a large transition whose rows mostly pass a state on to the next one, as a season's do.

Such a matrix is ``S + U V``: a shift by one row, and a few other rows ``V`` that ``U`` puts in their
places. A product with it then costs p² instead of p³.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jrobkal.backend.algebra import matmul, product
from jrobkal.backend.batches import shortcut
from jrobkal.backend.switch import uses

# Below this size a real matrix product is as fast.
_SMALLEST = 32


class _Parts(NamedTuple):
    """``S`` has its ones in the ``rows`` and the ``columns`` that are marked. ``exact`` says that the parts suffice."""

    rows: Array
    columns: Array
    places: Array
    others: Array
    exact: Array


class Transition(NamedTuple):
    """``F``, with its parts if it may have any. Make it outside the loop that applies it."""

    matrix: Array
    parts: _Parts | None = None

    def times(self, x: Array, *, transposed: bool = False) -> Array:
        """``F x``, or ``F' x``."""
        return _applied(_times, _times_in_parts, transposed, self, x)

    def sandwich(self, cov: Array, *, transposed: bool = False) -> Array:
        """``F cov F'``, or ``F' cov F``, for a symmetric matrix."""
        return _applied(_sandwich, _sandwich_in_parts, transposed, self, cov)


def transition_of(matrix: Array) -> Transition:
    """The matrix, taken apart if it is large."""
    size, frozen = len(matrix), lax.stop_gradient(matrix)
    if size < _SMALLEST or not uses("shifts"):
        return Transition(matrix)
    # Room for a trend and two seasons, and in a larger model for regressors too.
    room, shifts = max(4, size // 24), (frozen == jnp.eye(size, k=-1, dtype=matrix.dtype)).all(1)
    chosen = jnp.argsort(shifts, stable=True)[:room]
    rows, places = shifts.at[chosen].set(False).at[0].set(False), jnp.eye(size, dtype=matrix.dtype)[:, chosen]
    return Transition(matrix, _Parts(rows, jnp.roll(rows, -1), places, frozen[chosen], (~shifts).sum() <= room))


def _times(transposed: bool, matrix: Array, x: Array) -> Array:
    return product(matrix.T if transposed else matrix, x)


def _sandwich(transposed: bool, matrix: Array, cov: Array) -> Array:
    matrix = matrix.T if transposed else matrix
    return product(product(matrix, cov), matrix.T)


def _shifted(transposed: bool, parts: _Parts, x: Array, *axes: int) -> Array:
    """``S`` or ``S'`` applied along these axes."""
    kept, ends = (parts.columns, (-1, 1, 0)) if transposed else (parts.rows, (1, -1, 0))
    x = lax.pad(x, jnp.zeros((), x.dtype), [ends if axis in axes else (0, 0, 0) for axis in (0, 1)])
    for axis in axes:
        x = jnp.where(jnp.expand_dims(kept, 1 - axis), x, 0)
    return x


def _outer_and_inner(transposed: bool, parts: _Parts) -> tuple[Array, Array]:
    return (parts.others.T, parts.places.T) if transposed else (parts.places, parts.others)


def _times_in_parts(transposed: bool, parts: _Parts, x: Array) -> Array:
    u, v = _outer_and_inner(transposed, parts)
    return _shifted(transposed, parts, x, 0) + matmul(u, matmul(v, x))


def _sandwich_in_parts(transposed: bool, parts: _Parts, cov: Array) -> Array:
    """``S P S' + U W + W' U'``, with ``W = V P S' + ½ V P V' U'``."""
    u, v = _outer_and_inner(transposed, parts)
    seen = matmul(v, cov)
    w = _shifted(transposed, parts, seen, 1) + 0.5 * matmul(matmul(seen, v.T), u.T)
    return _shifted(transposed, parts, cov, 0, 1) + matmul(jnp.hstack([u, w.T]), jnp.vstack([w, u.T]))


Product = Callable[[bool, Any, Array], Array]


def _applied(plain: Product, in_parts: Product, transposed: bool, transition: Transition, x: Array) -> Array:
    if transition.parts is None:
        return plain(transposed, transition.matrix, x)
    return _either(plain, in_parts, transposed, transition, x)


def _choose(plain: Product, in_parts: Product, transposed: bool, transition: Any, x: Array) -> Array:
    matrix, parts = transition
    return shortcut(parts.exact, partial(in_parts, transposed, parts), partial(plain, transposed, matrix), x)


_either = jax.custom_jvp(_choose, nondiff_argnums=(0, 1, 2))


def _either_jvp(
    plain: Product, in_parts: Product, transposed: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """The zeros of ``F`` have a derivative too, which its parts would lose."""
    (transition, x), (of_transition, of_x) = primals, tangents
    value = _either(plain, in_parts, transposed, transition, x)
    slope = jnp.zeros_like(value)
    if not isinstance(of_x, SymbolicZero):
        # A second derivative must see the whole matrix, so only a constant one is applied in parts.
        constant = isinstance(of_transition.matrix, SymbolicZero)
        slope += (
            _choose(plain, in_parts, transposed, transition, of_x)
            if constant
            else plain(transposed, transition.matrix, of_x)
        )
    if not isinstance(of_transition.matrix, SymbolicZero):
        slope += jax.jvp(lambda matrix: plain(transposed, matrix, x), (transition.matrix,), (of_transition.matrix,))[1]
    return value, slope


_either.defjvp(_either_jvp, symbolic_zeros=True)
