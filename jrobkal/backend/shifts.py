"""Applying a large transition whose rows mostly pass a state on to the next one, as a season's do.

Such a matrix is ``S + U V``: a shift by one row, and a few other rows ``V`` that ``U`` puts in
their places. A product with it then costs p² instead of p³.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jrobkal.backend.algebra import dot, matmul, total
from jrobkal.backend.batches import shortcut, value_shortcut
from jrobkal.backend.switch import PLAIN

# Below this size a real matrix product is as fast.
_SMALLEST = 32


class _Parts(NamedTuple):
    """``V`` is ``others``, the rows that were ``chosen``. ``exact`` says that the rest all shift.

    ``S`` has its ones in the ``columns`` that are marked.
    """

    chosen: Array
    columns: Array
    others: Array
    exact: Array


class Transition(NamedTuple):
    """The matrix ``F``, and its ``parts``. Build it outside the loop that applies it.

    ``held`` marks the states that this step leaves as they are: all of them, or each by itself.
    """

    matrix: Array
    parts: _Parts | None = None
    held: Array | None = None

    def dense(self) -> Array:
        """Return the matrix that this step applies."""
        if self.held is None:
            return self.matrix
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        return jnp.where(self.held.reshape(-1, 1), identity, self.matrix)

    def times(self, x: Array, *, transposed: bool = False) -> Array:
        """Return ``F x``, or ``F' x``."""
        return _applied(_times, _times_in_parts, transposed, self, x)

    def rows_times(self, x: Array, multiply: Callable[[Array, Array], Array]) -> Array:
        """Return ``F x``, with ``multiply`` for the products of rows that do more than shift."""

        def plain(_: bool, matrix: Array, x: Array) -> Array:
            return multiply(matrix, x)

        def in_parts(_: bool, parts: _Parts, x: Array) -> Array:
            return _with_rows(parts, _shifted(x, 1, 0), multiply(parts.others, x))

        return _applied(plain, in_parts, False, self, x)

    def sandwich(self, cov: Array, *, transposed: bool = False) -> Array:
        """Return ``F cov F'``, or ``F' cov F``, for a symmetric matrix."""
        return _applied(_sandwich, _sandwich_in_parts, transposed, self, cov)


def transition_of(matrix: Array) -> Transition:
    """Return the matrix, taken apart if it is large."""
    size = len(matrix)
    frozen = lax.stop_gradient(matrix)
    if size < _SMALLEST or PLAIN:
        return Transition(matrix)
    shifts = (frozen == jnp.eye(size, k=-1, dtype=matrix.dtype)).all(1)
    # Four rows hold a trend and two seasons. A larger model gets room for regressors too.
    room = max(4, size // 24)
    chosen = jnp.argsort(shifts, stable=True)[:room]
    columns = jnp.roll(shifts.at[chosen].set(False).at[0].set(False), -1)
    return Transition(matrix, _Parts(chosen, columns, frozen[chosen], (~shifts).sum() <= room))


def _times(transposed: bool, matrix: Array, x: Array) -> Array:
    return dot(matrix.T if transposed else matrix, x)


def _sandwich(transposed: bool, matrix: Array, cov: Array) -> Array:
    matrix = matrix.T if transposed else matrix

    def in_full(matrix: Array, cov: Array) -> Array:
        return dot(dot(matrix, cov), matrix.T)

    if len(matrix) < _SMALLEST:
        return in_full(matrix, cov)
    # Many states are mostly random walks, such as a network's weights.
    is_identity = (matrix == jnp.eye(len(matrix), dtype=matrix.dtype)).all()
    return value_shortcut(is_identity, lambda _, cov: cov, in_full, matrix, cov)


def _shifted(x: Array, by: int, *axes: int) -> Array:
    return lax.pad(
        x, jnp.zeros((), x.dtype), [(by, -by, 0) if axis in axes else (0, 0, 0) for axis in (0, 1)]
    )


def _with_rows(parts: _Parts, x: Array, rows: Array, axis: int = 0) -> Array:
    """Put these rows at the chosen places of an axis of ``x``."""
    index = (parts.chosen,) if axis == 0 else (slice(None), parts.chosen)
    return x.at[index].set(rows, unique_indices=True, mode="promise_in_bounds")


def _shifted_back(parts: _Parts, x: Array, *axes: int) -> Array:
    """Apply ``S'`` along these axes."""
    x = _shifted(x, -1, *axes)
    for axis in axes:
        x = jnp.where(jnp.expand_dims(parts.columns, 1 - axis), x, 0)
    return x


def _times_in_parts(transposed: bool, parts: _Parts, x: Array) -> Array:
    if transposed:
        return _shifted_back(parts, x, 0) + matmul(parts.others.T, x[parts.chosen])
    return _with_rows(parts, _shifted(x, 1, 0), matmul(parts.others, x))


def _sandwich_in_parts(transposed: bool, parts: _Parts, cov: Array) -> Array:
    v = parts.others
    if transposed:
        # S' N S + V' W + W' V, with W = U' N S + ½ U' N U V.
        seen = cov[parts.chosen]
        w = _shifted_back(parts, seen, 1) + 0.5 * total(seen[:, parts.chosen, None] * v[None], 1)
        return _shifted_back(parts, cov, 0, 1) + matmul(jnp.vstack([v, w]).T, jnp.vstack([w, v]))
    seen = matmul(v, cov)
    rows = _with_rows(parts, _shifted(seen, 1, 1), matmul(seen, v.T), 1)
    return _with_rows(parts, _with_rows(parts, _shifted(cov, 1, 0, 1), rows), rows.T, 1)


Product = Callable[[bool, Any, Array], Array]


def _applied(
    plain: Product, in_parts: Product, transposed: bool, transition: Transition, x: Array
) -> Array:
    if transition.parts is None:
        return plain(transposed, transition.dense(), x)
    return _either(plain, in_parts, transposed, transition, x)


def _choose(
    plain: Product, in_parts: Product, transposed: bool, transition: Transition, x: Array
) -> Array:
    parts, held = transition.parts, transition.held
    assert parts is not None
    exact = parts.exact if held is None else parts.exact & ~held.any()
    quick = partial(in_parts, transposed, parts)
    return shortcut(exact, quick, lambda x: plain(transposed, transition.dense(), x), x)


_either = jax.custom_jvp(_choose, nondiff_argnums=(0, 1, 2))


def _either_jvp(
    plain: Product, in_parts: Product, transposed: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Differentiate the whole of ``F``. Its zeros have derivatives, which its parts would lose."""
    transition, x = primals
    of_transition, of_x = tangents

    def in_full(matrix: Array, x: Array) -> Array:
        return plain(transposed, transition._replace(matrix=matrix).dense(), x)

    if isinstance(of_x, SymbolicZero):
        of_x = jnp.zeros_like(x)
    if isinstance(of_transition.matrix, SymbolicZero):
        _, slope = jax.jvp(partial(_choose, plain, in_parts, transposed, transition), (x,), (of_x,))
    else:
        _, slope = jax.jvp(in_full, (transition.matrix, x), (of_transition.matrix, of_x))
    return _either(plain, in_parts, transposed, transition, x), slope


_either.defjvp(_either_jvp, symbolic_zeros=True)
