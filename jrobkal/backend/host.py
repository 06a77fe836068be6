"""Running one piece of code either on NumPy's arrays or on JAX's.

The search for outliers and the fit's optimizer consist of hundreds of small operations. XLA takes
seconds to compile them, and NumPy runs them at once. So they are written against ``xp``, the
namespace of their arguments. A verb hands them NumPy's arrays if it is called eagerly on data
that lies on the host.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# So many rows keep the intermediate results of ``only_where`` in the cache.
_ROWS_AT_ONCE = 512
_repeating = ContextVar("repeating", default=False)
_fetching = ContextVar("fetching", default=False)


def array_namespace(*arrays: Any) -> Any:
    """Return ``jax.numpy`` if any of the arrays is JAX's, and otherwise NumPy."""
    for x in arrays:
        if not isinstance(x, np.ndarray) and isinstance(x, Array):
            return jnp
    return np


def _is_cpu(device: Any) -> bool:
    return getattr(device, "platform", device) == "cpu"


def on_accelerator() -> bool:
    """Tell whether work goes to an accelerator by default. This is only a hint for speed."""
    return not _is_cpu(jax.config.jax_default_device or jax.default_backend())  # type: ignore[attr-defined]


@contextmanager
def beside(data: Any) -> Iterator[None]:
    """Work on the host if the data is NumPy's, even where an accelerator is the default.

    This is for the search and the fit, whose many short steps an accelerator could only slow down.
    """
    # JAX_PLATFORMS may have left the CPU out.
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    with ExitStack() as stack:
        if isinstance(data, np.ndarray) and has_cpu and on_accelerator():
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            stack.callback(_fetching.reset, _fetching.set(True))
        yield


def is_on_host(x: Any) -> bool:
    """Tell whether NumPy may read an array. It needs no transfer, or the work is on the host."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, Array) or _fetching.get() or [*map(_is_cpu, x.devices())] == [True]


def on_host(tree: Tree) -> Tree:
    """Return the tree with NumPy's arrays, if all of its arrays are on the host."""
    leaves, structure = jax.tree.flatten(tree)
    numbers = all(isinstance(getattr(x, "dtype", np.dtype(float)), np.dtype) for x in leaves)
    if not numbers or not all(map(is_on_host, leaves)):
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
def repeating(often: bool) -> Iterator[None]:
    """Say whether the enclosed work is done so often that compiling all of it pays."""
    token = _repeating.set(often)
    try:
        yield
    finally:
        _repeating.reset(token)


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


def only_where(wanted: Any, function: Callable[..., Tree], arguments: Any, otherwise: Tree) -> Tree:
    """Return ``function(*arguments)`` in the wanted rows, and ``otherwise`` in the other rows.

    NumPy computes only the wanted rows. JAX needs fixed shapes, and computes all of them.
    """
    if array_namespace(wanted) is jnp:
        return jax.tree.map(
            lambda new, old: jnp.where(wanted.reshape(-1, *[1] * (old.ndim - 1)), new, old),
            function(*arguments),
            otherwise,
        )
    leaves, structure = jax.tree.flatten(otherwise)
    results = [np.array(x) for x in leaves]
    numbers = np.flatnonzero(wanted)
    for first in range(0, len(numbers), _ROWS_AT_ONCE):
        rows = numbers[first : first + _ROWS_AT_ONCE]
        computed = jax.tree.leaves(function(*(x[rows] for x in arguments)))
        for result, new in zip(results, computed, strict=True):
            result[rows] = new
    return jax.tree.unflatten(structure, results)


def padded(x: Any, before: int, after: int, axis: int = 0, fill: float = 0) -> Any:
    """Pad one axis with a constant. Both libraries' own ``pad`` is slow to call or to trace."""
    axis %= x.ndim
    if array_namespace(x) is jnp:
        widths = [(before, after, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)]
        return lax.pad(x, np.array(fill, x.dtype), widths)
    length = x.shape[axis]
    shape = (*x.shape[:axis], before + length + after, *x.shape[axis + 1 :])
    result = np.full(shape, fill, x.dtype)
    result[(*[slice(None)] * axis, slice(before, before + length))] = x
    return result


def running_max(x: Any, axis: int = 0) -> Any:
    """Return the largest entry so far."""
    return np.maximum.accumulate(x, axis) if array_namespace(x) is np else lax.cummax(x, axis)
