"""Calling a hook on a method and on the methods among its fields."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.precision import full_precision
from jrobkal.methods import step
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.models.by_step import marked_model
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.nodes import CACHE_KEY, exportable
from jrobkal.numerics.time_axis import PerStep

exportable(Constants)


@cache
def _names(kind: Any) -> tuple[list[str], list[str]]:
    """Return a class's fields that are not static, and those that may have a time axis."""
    fields = [x for x in dataclasses.fields(kind) if x.init and not x.metadata.get("static")]
    return [x.name for x in fields], [x.name for x in fields if x.metadata.get("per_step")]


def parts(method: Any) -> dict[str, Method]:
    """Return the methods among the fields that are not static, by name."""
    names, _ = _names(method.__class__)
    fields = {name: getattr(method, name) for name in names}
    return {name: x for name, x in fields.items() if isinstance(x, Method)}


def with_parts(method: Method) -> list[Method]:
    """Return the method and, to any depth, its parts."""
    return [method, *(inner for part in parts(method).values() for inner in with_parts(part))]


def _each(hook: Callable[[Method, Any], Any], method: Method, given: Constants | None) -> Constants:
    inner = {
        name: _each(hook, part, given and given.parts[name]) for name, part in parts(method).items()
    }
    with full_precision():
        return Constants(hook(method, given and given.own), inner)


def prepare_once(method: Method, model: Model) -> Constants:
    """Call ``Method.prepare_once`` on the method and on its parts."""
    return _each(lambda part, _: part.prepare_once(model), method, None)


def prepare_run(method: Method, model: Model, once: Constants) -> Constants:
    """Call ``Method.prepare_run`` on the method and on its parts."""
    return _each(lambda part, own: part.prepare_run(model, own), method, once)


def prepare(method: Method, model: Model) -> Constants:
    """Return the method's constants for a run on this model."""

    def both_stages(method: Method, model: Model) -> Constants:
        return prepare_run(method, model, prepare_once(method, model))

    return one_kernel(both_stages)(method, model)


def prepare_step(method: Method, run: Constants, covariances: CovarianceStep) -> Constants:
    """Call ``Method.prepare_step`` on the method and on its parts."""
    return _each(
        lambda part, own: step.prepare_step(part.prepare_step, own, covariances), method, run
    )


def _own_varying(method: Any) -> dict[str, Array]:
    values = {name: getattr(method, name) for name in _names(method.__class__)[1]}
    return {name: x for name, x in values.items() if x is not None and np.ndim(x)}


def varying_fields(method: Method) -> list[tuple[str, Array]]:
    """Return the names and values of the fields that have a time axis."""
    return [item for part in with_parts(method) for item in _own_varying(part).items()]


def _holds_models(value: Any) -> bool:
    items = value if type(value) in (list, tuple) else [value]
    return bool(items) and all(isinstance(item, Model) for item in items)


def _own_models(method: Any) -> dict[str, Any]:
    values = {name: getattr(method, name) for name in _names(method.__class__)[0]}
    return {name: x for name, x in values.items() if _holds_models(x)}


def is_model(node: Any) -> bool:
    """Tell whether a node of a method is a model."""
    return isinstance(node, Model)


def models(method: Method) -> list[Model]:
    """Return the models in the fields of the method and of its parts."""
    fields = [x for part in with_parts(method) for x in _own_models(part).values()]
    return jax.tree.leaves(fields, is_model) if fields else []


def _changed(method: Method, changes_of: Callable[[Method], dict[str, Any]]) -> Method:
    inner = {name: (part, _changed(part, changes_of)) for name, part in parts(method).items()}
    changes = {name: new for name, (old, new) in inner.items() if new is not old}
    changes |= changes_of(method)
    if not changes:
        return method
    changed = dataclasses.replace(method, **changes)
    if CACHE_KEY in vars(method):
        vars(changed)[CACHE_KEY] = vars(method)[CACHE_KEY]
    return changed


def map_varying(function: Callable[[Array], Any], method: Method) -> Method:
    """Return the method with the function applied to each field that has a time axis."""
    return _changed(method, lambda part: {k: function(x) for k, x in _own_varying(part).items()})


def map_models(function: Callable[[Model], Model], method: Method) -> Method:
    """Return the method with the function applied to each of its ``models``."""

    def changes_of(part: Method) -> dict[str, Any]:
        own = _own_models(part)
        return own and jax.tree.map(function, own, is_leaf=is_model)

    return _changed(method, changes_of)


def marked(method: Method) -> Method:
    """Return the method with its time axes marked for ``scan_steps`` and ``at_step``."""
    return map_models(marked_model, map_varying(PerStep, method))
