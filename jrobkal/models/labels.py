"""Keeping the labels of a constructor's arguments, so that verbs can line the data up with them."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.host import is_on_host
from jrobkal.data.alignment import axis_of, common_axis, taken
from jrobkal.data.containers import from_xarray, named_columns
from jrobkal.data.index import as_elapsed
from jrobkal.data.inputs import as_floats, lost_digits
from jrobkal.data.times import as_duration, is_duration
from jrobkal.models.base import Kind, Model, axis_length, labeled_as, with_source
from jrobkal.numerics.trees import cast, is_traced

Constructor = TypeVar("Constructor", bound=Callable[..., Model])

_BY_SENSOR = ("obs_var", "obs_cov", "obs_offset")
BY_STEP = ("dt", "x", "inputs", "state_offset", *_BY_SENSOR)
_NEVER_BY_STEP = ("initial_mean", "initial_cov", "params", "names", "state_names", "coefficients")


def has_time_axis(name: str, value: Any, steps: int | None, sizes: tuple[int, ...]) -> bool:
    """Tell whether an argument has a row for each step. ``sizes`` are the model's other lengths."""
    if name in _NEVER_BY_STEP or isinstance(value, str) or not hasattr(value, "__len__"):
        return False
    shape = np.shape(value) if name == "dt" else as_floats(name, value).shape
    plainly = name in ("dt", "x", "inputs") or len(shape) == 3 or steps not in sizes
    return shape[:1] == (steps,) and plainly


def _too_coarse(given: dict[str, Any], model: Model) -> str | None:
    """Name an argument that is so far from zero that float32 cannot resolve what matters in it."""
    for name in ("inputs", "x", "state_offset", "obs_offset", "initial_mean"):
        if given.get(name) is None or is_traced(given[name]) or not is_on_host(given[name]):
            continue
        values = np.asarray(as_floats(name, given[name]), float)
        if not values.size:
            continue
        if name in ("inputs", "x"):
            values = values.reshape(len(values), -1)
            changes = np.abs(np.diff(values, axis=0))
            usual = changes.sum(0) / np.maximum((changes > 0).sum(0), 1)
            found = lost_digits(name, np.abs(values).min(0), usual, "changes")
        else:
            cov = model.obs_cov if name == "obs_offset" else model.state_cov
            if not (is_on_host(cov) and is_on_host(model.initial_cov)):
                continue
            noise = np.asarray(cov).diagonal(0, -2, -1).reshape(-1, cov.shape[-1]).mean(0)
            if name == "initial_mean":
                noise = np.where(noise > 0, noise, np.asarray(model.initial_cov).diagonal())
            values = np.abs(values.reshape(-1, len(noise) if values.ndim else 1)).min(0)
            found = lost_digits(name, np.broadcast_to(values, noise.shape), np.sqrt(noise))
        if found:
            return found
    return None


def in_float64(constructor: Callable[..., Kind], *given: Any, **keywords: Any) -> Kind:
    """Build a model with all its digits. Where JAX would round them, it has NumPy's arrays."""
    if jax.enable_x64.value or is_staged((given, keywords)):
        return constructor(*given, **keywords)
    with jax.enable_x64(True):
        model = constructor(*given, **keywords)
        return labeled_as(jax.tree.map(np.asarray, cast(model, np.float64)), model)


def keeps_labels(constructor: Constructor) -> Constructor:
    """Make a constructor line up its dated arguments, and record its model's ``Source``."""
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def build(*arguments: Any, **keywords: Any) -> Model:
        given = {
            name: from_xarray(x)
            for name, x in signature.bind(*arguments, **keywords).arguments.items()
        }
        axes = {x: axis for x in BY_STEP if (axis := axis_of(x, given.get(x))) is not None}
        axis = None
        aligned = dict(given)
        if axes:
            axis, rows = common_axis(list(axes.values()))
            pairs = zip(axes, rows, strict=True)
            aligned |= {x: taken(given[x], each) for x, each in pairs if each is not None}
        model = constructor(**aligned)
        if coarse := _too_coarse(given, model):
            model = in_float64(constructor, **aligned)

        steps = axis_length(model)
        if axis is not None and len(axis.keys) == steps:
            sizes = model.state_dim, model.obs_dim
            bare = (has_time_axis(x, given[x], steps, sizes) for x in given if x not in axes)
            axis = axis._replace(also_bare=axis.also_bare or any(bare))
        else:
            axis = None
        tables = (named_columns(given.get(name)) or [] for name in _BY_SENSOR)
        table = next((x for x in tables if len(x) == model.obs_dim > 1 and steps), None)
        dt = given.get("dt", 1.0)
        in_days = is_duration(given.get("period")) and not is_traced(dt) and np.ndim(dt) == 0
        gaps = as_elapsed(dt)
        return with_source(
            model,
            axis=axis,
            columns=table and tuple(str(name) for name, _ in table),
            elapsed=None if gaps is None else build(**given | {"dt": gaps}),
            step_days=float(as_duration(dt)) if in_days else None,
            coarse=coarse,
        )

    return build  # type: ignore[return-value]
