"""Callable pytrees, such as equinox and flax modules, whose leaves are not all arrays.

``jit`` refuses a leaf that is a function or a string. So while a method or a model is flattened,
each module inside it is wrapped in a node that has only the numbers as leaves.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax

from jrobkal.numerics.functions import Captured


@jax.tree_util.register_pytree_node_class
class _Wrapped:
    """A callable's numbers, and all the rest. A plain function has no numbers."""

    def __init__(self, numbers: tuple[Any, ...], rest: Any) -> None:
        self.numbers = numbers
        self.rest = rest

    @classmethod
    def of(cls, module: Any) -> "_Wrapped":
        leaves, structure = jax.tree.flatten(module)
        # Activations and flags are settings, and no numbers.
        settings = tuple(x if callable(x) or isinstance(x, str | int) else None for x in leaves)
        numbers = (x for x, setting in zip(leaves, settings, strict=True) if setting is None)
        return cls(tuple(numbers), (structure, settings))

    def module(self) -> Any:
        structure, settings = self.rest
        numbers = iter(self.numbers)
        return jax.tree.unflatten(structure, [next(numbers) if x is None else x for x in settings])

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self.numbers, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, numbers: Any) -> "_Wrapped":
        return cls(tuple(numbers), rest)


def _refuse_serialization(_: Any) -> NoReturn:
    raise TypeError(
        "a model or method that holds a function cannot be an argument of a serialized function; "
        "close over it instead"
    )


jax.export.register_pytree_node_serialization(
    _Wrapped,
    serialized_name="jrobkal.function",
    serialize_auxdata=_refuse_serialization,
    deserialize_auxdata=_refuse_serialization,
)


def is_module(value: Any) -> bool:
    """Tell whether a value is a module or a plain function."""
    return callable(value) and not isinstance(value, Captured)


def wrapped(value: Any, is_opaque: Callable[[Any], bool] = lambda _: False) -> Any:
    """Wrap each module in the value. Nodes for which ``is_opaque`` holds are not entered."""
    return jax.tree.map(
        lambda x: _Wrapped.of(x) if is_module(x) and not is_opaque(x) else x,
        value,
        is_leaf=lambda x: callable(x) or is_opaque(x),
    )


def unwrapped(value: Any, is_opaque: Callable[[Any], bool] = lambda _: False) -> Any:
    """Undo ``wrapped``."""
    return jax.tree.map(
        lambda x: x.module() if isinstance(x, _Wrapped) else x,
        value,
        is_leaf=lambda x: isinstance(x, _Wrapped | Captured) or is_opaque(x),
    )
