"""Running one piece of code either on NumPy's arrays or on JAX's.

The search for outliers and the fit's optimizer consist of hundreds of small operations. XLA takes
seconds to compile them, and NumPy runs them at once. So they are written against ``xp``, the
namespace of their arguments. A verb hands them NumPy's arrays if it is called eagerly on a CPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_repeating = ContextVar("repeating", default=False)
_remembered: ContextVar[dict[Any, Any] | None] = ContextVar("remembered", default=None)


def array_namespace(*arrays: Any) -> Any:
    """Return ``jax.numpy`` if any of the arrays is JAX's, and otherwise NumPy."""
    for x in arrays:
        if not isinstance(x, np.ndarray) and isinstance(x, Array):
            return jnp
    return np


def is_on_host(x: Any) -> bool:
    """Tell whether NumPy can read an array without a transfer."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, Array) or [device.platform for device in x.devices()] == ["cpu"]


def namespace(*arrays: Any) -> Any:
    """Return NumPy if all arrays are on the host, and otherwise ``jax.numpy``."""
    return np if all(map(is_on_host, arrays)) else jnp


def on_host(tree: Tree) -> Tree:
    """Return the tree with NumPy's arrays, if all of its arrays are on the host."""
    leaves, structure = jax.tree.flatten(tree)
    numbers = all(isinstance(getattr(x, "dtype", np.dtype(float)), np.dtype) for x in leaves)
    if not numbers or namespace(*leaves) is jnp:
        return tree
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def compiled_unless_on_host(function: Function) -> Function:
    """Let NumPy run the function if no argument is JAX's, and ``jit`` it otherwise."""
    compiled = jax.jit(function)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if array_namespace(*jax.tree.leaves(arguments)) is jnp:
            return compiled(*arguments)
        # As in JAX, both sides of a ``where`` are computed, and the unused one may be NaN.
        with np.errstate(all="ignore"):
            return function(*arguments)

    return run  # type: ignore[return-value]


def compiled_for_host(function: Function) -> Function:
    """Return ``jit(function)``, whose results are NumPy's if no argument is JAX's."""
    compiled = jax.jit(function)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        result = compiled(*arguments)
        if array_namespace(*jax.tree.leaves(arguments)) is jnp:
            return result
        return jax.tree.map(np.asarray, result)

    return run  # type: ignore[return-value]


@contextmanager
def working(repeating: bool | None = None) -> Iterator[None]:
    """Enclose one piece of work, during which functions may be ``remembered``.

    ``repeating`` says that the work is to be done so often that compiling all of it pays.
    """
    often = _repeating.set(_repeating.get() if repeating is None else repeating)
    calls = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(calls)
        _repeating.reset(often)


def remembered(function: Function) -> Function:
    """While ``working``, return the last result again if NumPy's arguments have not changed."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        calls = _remembered.get()
        leaves, structure = jax.tree.flatten(arguments)
        if calls is None or array_namespace(*leaves) is jnp:
            return function(*arguments)
        last = calls.get(function)
        if not (
            last is not None
            and last[0] == structure
            and all(a is b or np.array_equal(a, b) for a, b in zip(last[1], leaves, strict=True))
        ):
            calls[function] = structure, leaves, function(*arguments)
        return calls[function][2]

    return run  # type: ignore[return-value]


def compiled_if_repeated(function: Function) -> Function:
    """Act as ``compiled_for_host`` in repeated work, else as ``compiled_unless_on_host``."""
    often = compiled_for_host(function)
    seldom = compiled_unless_on_host(function)
    return wraps(function)(lambda *x: (often if _repeating.get() else seldom)(*x))  # type: ignore[return-value]


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Apply ``where`` to each pair of leaves."""
    xp = array_namespace(condition)
    if xp is np and np.ndim(condition) == 0:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def rows_where(wanted: Any) -> Any:
    """Return the numbers of the wanted rows. JAX needs a fixed shape, and gets those of all."""
    if array_namespace(wanted) is np:
        return np.flatnonzero(wanted)
    return jnp.arange(len(wanted), dtype=jnp.int32)


def with_rows(x: Any, wanted: Any, rows: Any) -> Any:
    """Return ``x`` with new wanted rows, which were computed for ``rows_where(wanted)``."""
    if array_namespace(wanted) is jnp:
        return jnp.where(wanted.reshape(-1, *[1] * (x.ndim - 1)), rows, x)
    x = np.array(x)
    x[wanted] = rows
    return x


def padded(x: Any, before: int, after: int, axis: int = 0, fill: float = 0) -> Any:
    """Pad one axis with a constant. NumPy's ``pad`` takes ten times as long."""
    xp = array_namespace(x)
    shape = list(x.shape)
    parts = [x]
    for place, count in ((0, before), (2, after)):
        shape[axis] = count
        parts.insert(place, xp.full(shape, fill, x.dtype))
    return xp.concatenate(parts, axis)


def running_max(x: Any, axis: int = 0) -> Any:
    """Return the largest entry so far."""
    return np.maximum.accumulate(x, axis) if array_namespace(x) is np else lax.cummax(x, axis)
