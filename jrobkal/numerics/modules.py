"""Callable pytrees, such as equinox and flax modules, whose leaves are not all arrays.

``jit`` refuses a leaf that is a function or a string. So while a method or a model is flattened,
each module inside it is wrapped in a node that has only the numbers as leaves.
"""

from collections.abc import Callable
from typing import Any

import jax

from jrobkal.numerics.functions import Captured, join_function, split_function


@jax.tree_util.register_pytree_node_class
class _Wrapped:
    def __init__(self, numbers: tuple[Any, ...], rest: Any) -> None:
        self.numbers = numbers
        self.rest = rest

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self.numbers, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, numbers: Any) -> "_Wrapped":
        return cls(tuple(numbers), rest)


def is_module(value: Any) -> bool:
    """Tell whether a value is a module or a plain function."""
    return callable(value) and not isinstance(value, Captured)


def wrapped(value: Any, is_opaque: Callable[[Any], bool] = lambda _: False) -> Any:
    """Wrap each module in the value. Nodes for which ``is_opaque`` holds are not entered."""
    return jax.tree.map(
        lambda x: _Wrapped(*split_function(x)) if is_module(x) and not is_opaque(x) else x,
        value,
        is_leaf=lambda x: callable(x) or is_opaque(x),
    )


def unwrapped(value: Any, is_opaque: Callable[[Any], bool] = lambda _: False) -> Any:
    """Undo ``wrapped``."""
    return jax.tree.map(
        lambda x: join_function(x.numbers, x.rest) if isinstance(x, _Wrapped) else x,
        value,
        is_leaf=lambda x: isinstance(x, _Wrapped | Captured) or is_opaque(x),
    )
