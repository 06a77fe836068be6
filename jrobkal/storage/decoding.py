"""A value from the description that ``encoding.py`` defines."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jrobkal.fitting.fitted import Fit, Statistics, with_statistics
from jrobkal.inference.online import OnlineState
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_shapes
from jrobkal.models.nonlinear import NonlinearModel
from jrobkal.numerics.nodes import REGISTERED
from jrobkal.storage.encoding import MOST_LEVELS, fields_of, stored_name
from jrobkal.storage.fingerprints import same_values, sample_values
from jrobkal.storage.renames import current_fields, current_name
from jrobkal.storage.states import converted, with_stacked_looks
from jrobkal.storage.tags import CLASSES, TAGS

NO_TEMPLATE = object()
# Format 2 named a class by its module.
_BY_MODULE = {f"{cls.__module__}.{cls.__qualname__}": cls for cls in TAGS}


def _class_named(name: str, like: Any) -> type:
    cls = CLASSES.get(name) or _BY_MODULE.get(current_name(name))
    if like is not NO_TEMPLATE:
        stored = name.rpartition(".")[2] if cls is None else cls.__name__
        if type(like).__name__ != stored:
            raise ValueError(f"it holds a {stored} where like has a {type(like).__name__}")
        return type(like)
    if cls is not None:
        return cls
    # A user's class must have been defined in this process. A notebook may have done so twice.
    known = [cls for cls in REGISTERED.values() if stored_name(cls) == name]
    if not known:
        raise ValueError(
            f"it holds a {name}, which is not defined here; import that class, or pass like"
        )
    return known[-1]


def _check_contents(value: Any) -> None:
    """Raise unless one of the library's objects holds numbers, in shapes that fit together."""
    if type(value) not in TAGS or not isinstance(value, Model | Method):
        return
    declared = dataclasses.fields(value)
    hash(tuple(getattr(value, each.name) for each in declared if each.metadata.get("static")))
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"its {type(value).__name__} holds text in place of numbers")
    if isinstance(value, Model):
        check_shapes(value)


class Decoder:
    """Rebuilds one file's value.

    Attributes:
        other_functions: The names of the stored functions that differ from those of ``like``.
    """

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.other_functions: list[str] = []
        self.unused = dict(enumerate(arrays))
        self.level = 0

    def decode(self, description: dict[str, Any], like: Any = NO_TEMPLATE) -> Any:
        """Return the value. ``like`` supplies what a file cannot hold."""
        if self.level > MOST_LEVELS:
            raise ValueError(f"it is nested over {MOST_LEVELS} levels deep")
        if len(description) != 1:
            raise ValueError("it is damaged")
        ((kind, content),) = description.items()
        if kind in ("code", "foreign") and (like is NO_TEMPLATE or like is None):
            raise ValueError(
                "it holds a function or a class of your own, so pass like: a value built in the "
                "same way"
            )
        self.level += 1
        value = self._of_kind(kind, content, like)
        self.level -= 1
        return value

    def _of_kind(self, kind: str, content: Any, like: Any) -> Any:
        match kind, content:
            case "plain", None | bool() | int() | float() | str():
                return content
            case "float", "inf" | "-inf" | "nan":
                return float(content)
            case "array" | "numpy", int():
                # Each array serves once, so that a small description cannot ask for many copies.
                array = self.unused.pop(content)
                # Where JAX is set to 32 bits, it would round float64.
                exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                return jax.device_put(array) if kind == "array" and exact else array
            case "list", list():
                return self._items(content, like)
            case "tuple", list():
                return tuple(self._items(content, like))
            case "dict", list():
                return self._dict(content, like if type(like) is dict else {})
            case "object", [str() as name, dict() as fields]:
                return self._object(name, fields, like)
            case "foreign", list():
                leaves, structure = jax.tree.flatten(like)
                return jax.tree.unflatten(structure, self._items(content, leaves))
            case "code", str() | dict():
                return like
        raise ValueError(f"it holds something unknown, of the kind {kind!r}")

    def _items(self, content: list[Any], like: Any) -> list[Any]:
        if like is NO_TEMPLATE:
            return [self.decode(item) for item in content]
        if not isinstance(like, list | tuple) or len(like) != len(content):
            raise ValueError(f"it holds {len(content)} items where like has something else")
        return [self.decode(item, template) for item, template in zip(content, like, strict=True)]

    def _dict(self, content: list[Any], templates: dict[Any, Any]) -> dict[Any, Any]:
        pairs = [(self.decode(key), item) for key, item in content]
        return {key: self.decode(item, templates.get(key, NO_TEMPLATE)) for key, item in pairs}

    def _object(self, name: str, described: dict[str, Any], like: Any) -> Any:
        cls = _class_named(name, like)
        templates = {} if like is NO_TEMPLATE else fields_of(like)
        # Names are no part of the pytree, so a template need not share them.
        templates.pop("_names", None)
        templates.pop("_source", None)
        fields = {
            key: self.decode(item, templates.get(key, NO_TEMPLATE))
            for key, item in current_fields(cls, described).items()
        }
        statistics = fields.pop("statistics", None) if cls is Fit else None
        samples = fields.pop("sample_values", None) if cls is NonlinearModel else None
        try:
            value = cls(**fields)
        except TypeError as error:
            raise ValueError(
                f"its {cls.__name__} has the fields {list(fields)}, which that class does not take"
            ) from error
        _check_contents(value)
        if cls is OnlineState:
            return with_stacked_looks(value) if "excess" in fields else converted(value)
        if samples is not None:
            self._compare_functions(samples, value, like)
        return value if statistics is None else with_statistics(value, Statistics(**statistics))

    def _compare_functions(self, stored: dict[str, Any], model: NonlinearModel, like: Any) -> None:
        try:
            now = sample_values(model)
        except (TypeError, ValueError, LookupError) as error:
            raise ValueError("the functions of like do not fit the stored model") from error
        self.other_functions += [
            name for name in stored if not same_values(stored[name], now[name])
        ]
        for name in ("residual_fn", "state_residual_fn"):
            if getattr(model, name) is None and getattr(like, name, None) is not None:
                self.other_functions.append(name)
