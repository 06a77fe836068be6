"""A value as JSON and a list of arrays, and back.

Each node of the description is ``{kind: content}``:

    plain     None, a boolean, a string or a number, with "inf" and "nan" under "float"
    array     its number in the list; "numpy" where it was NumPy's
    list, tuple, dict     their items; a dict's as pairs
    object    a registered class's name, and its fields by name
    foreign   the leaves of any other pytree, whose structure must come from ``like``
    code      a function, which must come from ``like``
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jrobkal.inference.results import Result
from jrobkal.learning.fitted import Fit, Statistics, statistics_of, with_statistics
from jrobkal.numerics.nodes import REGISTERED
from jrobkal.numerics.trees import is_traced

NO_TEMPLATE = object()


def _name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.init}


def encode(value: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
    """The description. The arrays are appended to the list."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if is_traced(value):
            raise ValueError("save cannot be traced; call it outside jit, vmap and grad")
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufc":
            raise ValueError(f"save cannot store an array of {value.dtype}")
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, jax.Array) else "numpy": len(arrays) - 1}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return {"plain": value}
    if type(value) in (list, tuple):
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    if type(value) is dict:
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if type(value) in REGISTERED.values() and not isinstance(value, Result):
        fields = _fields(value)
        if isinstance(value, Fit) and (statistics := statistics_of(value)) is not None:
            fields["statistics"] = statistics._asdict()
        return {"object": [_name(type(value)), {name: encode(item, arrays) for name, item in fields.items()}]}
    leaves = jax.tree.leaves(value)
    if not isinstance(value, Result) and not (leaves and leaves[0] is value):
        return {"foreign": [encode(leaf, arrays) for leaf in leaves]}
    if callable(value):
        return {"code": getattr(value, "__name__", type(value).__name__)}
    raise ValueError(
        f"save takes models, methods, fits, online states, arrays and containers of them; got {type(value).__name__}"
    )


def _class_named(name: str, like: Any) -> type:
    if like is not NO_TEMPLATE:
        if type(like).__qualname__.rpartition(".")[2] != name.rpartition(".")[2]:
            raise ValueError(f"it holds a {name.rpartition('.')[2]} where like has a {type(like).__name__}")
        return type(like)
    # Only classes that this process has defined; the latest, should a notebook have done so twice.
    known = [cls for cls in REGISTERED.values() if _name(cls) == name]
    if not known:
        raise ValueError(f"it holds a {name}, which is not defined here; import that class, or pass like")
    return known[-1]


def _object(name: str, described: dict[str, Any], arrays: list[np.ndarray], like: Any) -> Any:
    cls, templates = _class_named(name, like), {} if like is NO_TEMPLATE else _fields(like)
    # Names are no part of the pytree, so a template need not share them.
    templates.pop("_names", None)
    fields = {key: decode(item, arrays, templates.get(key, NO_TEMPLATE)) for key, item in described.items()}
    statistics = fields.pop("statistics", None) if cls is Fit else None
    try:
        value = cls(**fields)
    except TypeError as error:
        raise ValueError(f"its {cls.__name__} has the fields {list(fields)}, which that class does not take") from error
    return value if statistics is None else with_statistics(value, Statistics(**statistics))


def _items(content: list[Any], arrays: list[np.ndarray], like: Any) -> list[Any]:
    if like is not NO_TEMPLATE and (not isinstance(like, list | tuple) or len(like) != len(content)):
        raise ValueError(f"it holds {len(content)} items where like has something else")
    templates: Any = [NO_TEMPLATE] * len(content) if like is NO_TEMPLATE else like
    return [decode(item, arrays, template) for item, template in zip(content, templates, strict=True)]


def decode(description: dict[str, Any], arrays: list[np.ndarray], like: Any) -> Any:
    """The value. ``like`` supplies what a file cannot hold."""
    ((kind, content),) = description.items()
    if kind in ("code", "foreign") and (like is NO_TEMPLATE or like is None):
        raise ValueError("it holds a function or a class of your own, so pass like: a value built in the same way")
    match kind:
        case "plain":
            return content
        case "float":
            return float(content)
        case "array" | "numpy":
            # Where JAX is set to 32 bits, it would round float64.
            array = arrays[content]
            exact = kind == "array" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
            return jax.device_put(array) if exact else array
        case "list":
            return _items(content, arrays, like)
        case "tuple":
            return tuple(_items(content, arrays, like))
        case "dict":
            keys, templates = (
                [decode(key, arrays, NO_TEMPLATE) for key, _ in content],
                like if type(like) is dict else {},
            )
            pairs = zip(keys, content, strict=True)
            return {key: decode(item, arrays, templates.get(key, NO_TEMPLATE)) for key, (_, item) in pairs}
        case "object":
            return _object(content[0], content[1], arrays, like)
        case "foreign":
            leaves, structure = jax.tree.flatten(like)
            return jax.tree.unflatten(structure, _items(content, arrays, leaves))
        case "code":
            return like
    raise ValueError(f"it holds something of the unknown kind {kind!r}")
