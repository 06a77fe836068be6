"""Callable pytrees, such as equinox and flax modules, whose leaves are not all arrays.

``jit`` refuses a leaf that is a function or a string. So while a method or a model is flattened,
each module inside it is wrapped in a node that has only the numbers as leaves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax

from jrobkal.numerics.functions import Captured


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Wrapped:
    """A callable's numbers, and all the rest. A plain function has no numbers."""

    numbers: tuple[Any, ...]
    rest: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, module: Any, rest: Any) -> "_Wrapped":
        if rest is None:
            leaves, structure = jax.tree.flatten(module)
            # Activations and flags are settings, and no numbers.
            settings = (x if callable(x) or isinstance(x, str | int) else None for x in leaves)
            rest = structure, tuple(settings)
        pairs = zip(rest[0].flatten_up_to(module), rest[1], strict=True)
        return cls(tuple(x for x, setting in pairs if setting is None), rest)

    def module(self) -> Any:
        structure, settings = self.rest
        numbers = iter(self.numbers)
        return jax.tree.unflatten(structure, [next(numbers) if x is None else x for x in settings])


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


def _nodes(value: Any, is_opaque: Callable[[Any], bool]) -> Any:
    def stops(x: Any) -> bool:
        return callable(x) or isinstance(x, _Wrapped) or is_opaque(x)

    return jax.tree.flatten_with_path(value, stops)


def layout_of(value: Any, is_opaque: Callable[[Any], bool]) -> dict[str, Any]:
    """Return which leaves of each wrapped module are numbers, by the module's place.

    A tree operation may put None or booleans there, as equinox's filters do. The module alone
    would then no longer tell its numbers from its settings.
    """
    nodes, _ = _nodes(value, is_opaque)
    return {str(path): x.rest for path, x in nodes if isinstance(x, _Wrapped) and x.numbers}


def wrapped(
    value: Any, is_opaque: Callable[[Any], bool] = lambda _: False, layout: Any = None
) -> Any:
    """Wrap each module in the value. Nodes for which ``is_opaque`` holds are not entered."""
    nodes, structure = _nodes(value, is_opaque)
    known = layout or {}
    return structure.unflatten(
        _Wrapped.of(x, known.get(str(path))) if is_module(x) and not is_opaque(x) else x
        for path, x in nodes
    )


def unwrapped(value: Any, is_opaque: Callable[[Any], bool] = lambda _: False) -> Any:
    """Undo ``wrapped``."""
    return jax.tree.map(
        lambda x: x.module() if isinstance(x, _Wrapped) else x,
        value,
        is_leaf=lambda x: isinstance(x, _Wrapped | Captured) or is_opaque(x),
    )
