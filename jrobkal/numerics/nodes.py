"""Frozen dataclasses that are pytrees, and can pass through ``jax.export``."""

import dataclasses
import itertools
import json
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from jrobkal.numerics.modules import layout_of, unwrapped, wrapped

Kind = TypeVar("Kind", bound=type)

# The attribute for a hashable value that, like a static field, tells compilations apart.
CACHE_KEY = "_stamp"
# The attribute for the ``layout_of`` the modules in a node that a tree operation has built.
_LAYOUT = "_layout"
# The metadata of a field that is no part of the pytree, so that it cannot tell compilations apart.
# JAX's transformations reset it to None.
LABEL = {"label": True}


def field(
    *,
    default: Any = dataclasses.MISSING,
    static: bool = False,
    per_step: bool = False,
    bounds: tuple[float, float] | None = None,
    tuned: bool = True,
) -> Any:
    """Declare how a field of a `Method` is treated. A plain annotation needs no declaration.

    Args:
        default: The value if none is given.
        static: The value is Python's and hashable, so it can fix shapes and steer an ``if``. A
            new value compiles anew.
        per_step: The value is a number, or ``(T,)``; a step then sees its own entry.
        bounds: The open interval in which `tune` keeps it; either end may be infinite. By
            default a value that starts positive stays positive, and any other is free.
        tuned: False makes `tune` leave it alone.

    Examples:
        >>> class Damped(rk.Method):
        ...     share: float = rk.field(default=0.5, bounds=(0, 1))
        ...
        ...     def correct(self, update):
        ...         return rk.Correction(self.share * update.shift, self.share)
        >>> rk.filter(Damped(), rk.local_level(0.0, 1.0), [0.0, 4.0]).mean.ravel().tolist()
        [0.0, 1.0]
    """
    if bounds is not None and not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be (low, high) with low < high; got {bounds}")
    if static and (per_step or bounds is not None):
        raise ValueError("a static field is not data, so it cannot have per_step or bounds")
    declared = {"static": static, "per_step": per_step, "bounds": bounds, "tuned": tuned}
    return dataclasses.field(default=default, metadata=declared)


@dataclass_transform(frozen_default=True, field_specifiers=(field, dataclasses.field))
class Node:
    """A base whose subclasses are frozen dataclasses and pytrees."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register(dataclasses.dataclass(frozen=True, eq=False)(cls))


@cache
def _holds_no_module(kind: type) -> bool:
    # A node wraps the modules in its own fields.
    return kind in REGISTERED.values() or issubclass(
        kind, Array | jax.core.Tracer | np.ndarray | float | int | None
    )


def _is_opaque(value: Any) -> bool:
    """Tell quickly whether a value is sure to need no wrapping."""
    if isinstance(value, tuple | dict) and not callable(value):
        return all(map(_is_opaque, value.values() if isinstance(value, dict) else value))
    return _holds_no_module(value.__class__)


def register(cls: Kind) -> Kind:
    """Make a dataclass a pytree whose structure includes the class.

    Fields that are marked as ``LABEL`` are left out.

    With ``jax.tree_util.register_dataclass``, classes with like fields have equal structures. A
    chance collision in ``jit``'s cache would then run one method's code for another.
    """
    dropped = [each.name for each in dataclasses.fields(cls) if each.metadata.get("label")]
    fields = [each for each in dataclasses.fields(cls) if each.init and each.name not in dropped]
    fixed = [each.name for each in fields if each.metadata.get("static")]
    data = [each.name for each in fields if each.name not in fixed]

    defaults = dict.fromkeys(dropped)
    all_given = len(fields) + len(dropped) == len(dataclasses.fields(cls))
    is_plain = all_given and not hasattr(cls, "__post_init__")

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(node, name) for name in data]
        if not all(map(_is_opaque, children)):
            children = wrapped(children, _is_opaque, vars(node).get(_LAYOUT))
        statics = [getattr(node, name) for name in fixed]
        return children, (cls, getattr(node, CACHE_KEY, None), *statics)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        children, layout = list(children), None
        if not all(map(_is_opaque, children)):
            children, layout = unwrapped(children, _is_opaque), layout_of(children, _is_opaque)
        values = dict(zip(data + fixed, (*children, *structure[2:]), strict=True))
        if is_plain:
            # A frozen dataclass's ``__init__`` would cost as much as the rest of an online step's
            # Python.
            node: Any = object.__new__(cls)
            node.__dict__.update(defaults, **values)
        else:
            node = cls(**values)
        if structure[1] is not None:
            object.__setattr__(node, CACHE_KEY, structure[1])
        if layout:
            vars(node)[_LAYOUT] = layout
        return node

    def serialize(structure: tuple[Any, ...]) -> bytes:
        try:
            return json.dumps(structure[1:]).encode()
        except TypeError as error:
            raise TypeError(
                f"{cls.__name__} holds a Python object, so it cannot be an "
                "argument of a serialized function; close over it instead"
            ) from error

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _under_a_free_name(
        jax.export.register_pytree_node_serialization,
        cls,
        serialize_auxdata=serialize,
        deserialize_auxdata=lambda text: (cls, *_as_tuples(json.loads(text))),
    )
    return cls


def exportable(cls: Kind) -> Kind:
    """Let a named tuple be an argument or a result of a function that ``jax.export`` serializes."""
    _under_a_free_name(jax.export.register_namedtuple_serialization, cls)
    return cls


# Each registered class under its name. A name that was taken gets a number.
REGISTERED: dict[str, type] = {}


def _under_a_free_name(registration: Callable[..., Any], cls: type, **options: Any) -> None:
    """Register under an unused name, since a notebook may define a class again."""
    base = f"{cls.__module__}.{cls.__qualname__}"
    numbered = (f"{base}#{i}" if i else base for i in itertools.count())
    name = next(name for name in numbered if name not in REGISTERED)
    REGISTERED[name] = cls
    registration(cls, serialized_name=name, **options)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
