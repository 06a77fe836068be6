"""A value as JSON and a list of arrays.

Each node of the description is ``{kind: content}``:

    plain      None, a boolean, a string or a number; "inf" and "nan" have the kind "float"
    array      its number in the list; the kind is "numpy" where it was NumPy's
    list, tuple, dict      their items, and a dict's as pairs
    object     a class's tag, or the full name of a user's class, and its fields by name
    foreign    the leaves of any other pytree, whose structure must come from ``like``
    code       a function, which must come from ``like``: its name
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jrobkal.fitting.fitted import Fit, statistics_of
from jrobkal.inference.results import Result
from jrobkal.models.nonlinear import NonlinearModel
from jrobkal.numerics.nodes import REGISTERED
from jrobkal.numerics.trees import is_traced
from jrobkal.storage.fingerprints import sample_values
from jrobkal.storage.tags import TAGS

# Containers and objects may be nested this deeply.
MOST_LEVELS = 100


def stored_name(cls: type) -> str:
    """Return the tag of one of the library's classes, or the full name of a user's."""
    return TAGS.get(cls, f"{cls.__module__}.{cls.__qualname__}")


def fields_of(value: Any) -> dict[str, Any]:
    """Return the fields of a named tuple or of a dataclass."""
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.init}


def _encode_array(value: Any, arrays: list[np.ndarray]) -> dict[str, int]:
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufc":
        raise ValueError(f"save cannot store an array of {value.dtype}")
    arrays.append(np.asarray(value))
    return {"array" if isinstance(value, jax.Array) else "numpy": len(arrays) - 1}


def encode(value: Any, arrays: list[np.ndarray], level: int = 0) -> dict[str, Any]:
    """Describe the value, and append its arrays to the list."""
    if level > MOST_LEVELS:
        raise ValueError(f"save cannot store a value that is nested over {MOST_LEVELS} levels deep")
    if isinstance(value, jax.Array | NonlinearModel) and is_traced(value):
        raise ValueError("save cannot be traced; call it outside jit, vmap and grad")

    def inner(item: Any) -> dict[str, Any]:
        return encode(item, arrays, level + 1)

    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value, arrays)
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return {"plain": value}
    if type(value) in (list, tuple):
        return {type(value).__name__: [inner(item) for item in value]}
    if type(value) is dict:
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if type(value) in REGISTERED.values() and not isinstance(value, Result):
        fields = fields_of(value)
        if isinstance(value, Fit) and (statistics := statistics_of(value)) is not None:
            fields["statistics"] = statistics._asdict()
        if isinstance(value, NonlinearModel) and value.initial_mean.ndim == 1:
            fields["sample_values"] = sample_values(value)
        described = {name: inner(item) for name, item in fields.items()}
        return {"object": [stored_name(type(value)), described]}
    leaves = jax.tree.leaves(value)
    if not isinstance(value, Result) and not (leaves and leaves[0] is value):
        return {"foreign": [inner(leaf) for leaf in leaves]}
    if callable(value):
        return {"code": getattr(value, "__name__", type(value).__name__)}
    raise ValueError(
        "save takes models, methods, fits, online states, arrays and containers of them; "
        f"got {type(value).__name__}"
    )
