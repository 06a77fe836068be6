"""From ``fit``'s arguments to the numbers to estimate, and back."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jrobkal.backend.driven import is_staged
from jrobkal.backend.host import (
    namespace,
    on_host,
)
from jrobkal.inference.arguments import read_observations
from jrobkal.learning import parameters, ready_made
from jrobkal.learning.parameters import Layout, Parameters
from jrobkal.learning.variances import LinearInVariances
from jrobkal.models.base import Model, parts_of, with_parts
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.functions import capture, with_values
from jrobkal.numerics.inputs import as_floats, working_dtype
from jrobkal.numerics.trees import cast, is_traced


class Posed(NamedTuple):
    """An estimation problem with its data ``(N, T, q)``.

    ``final_model`` turns the estimates into the model that the user gets back.
    """

    given: Parameters
    layout: Layout
    ys: Any
    final_model: Callable[[Array], Model]


@dataclasses.dataclass(frozen=True)
class _ReadyModel:
    """A ready-made model's builder. It reads only its arguments, so it is traced just once."""

    build: ready_made.Builder
    layout: Layout

    def __call__(self, known: Any, values: Array) -> Model:
        model = self.build(self.layout.rebuild(values), cast(known, values.dtype))
        return with_parts(cast(model, values.dtype), parts_of(model))


_find_scales = jax.jit(parameters.are_scales, static_argnums=2)


def _read_series(y: Any, obs_dim: int | None) -> Any:
    """Return the data as ``(N, T, q)``. Two axes are steps and coordinates by default."""
    data = as_floats("y", y)
    if data.ndim == 1 or (
        data.ndim == 2 and obs_dim == 1 and data.shape[1] != 1 and not hasattr(y, "iloc")
    ):
        data = data[..., None]
    if data.ndim not in (2, 3) or (obs_dim is None and data.shape[-1] > data.shape[-2]):
        raise ValueError(
            f"y has shape {data.shape}; give (T,), (T, q) with time first, or (N, T, q) for a batch"
        )
    if not is_traced(present := namespace(data).isfinite(data).sum()) and present < 2:
        raise ValueError("y has fewer than two observed values, so there is nothing to fit")
    return data if data.ndim == 3 else data[None]


def pose(build: Any, params: Any, y: Any, fixed: Any) -> Posed:
    """Return the problem that these arguments of ``fit`` state."""
    if not ready_made.is_ready_made(build):
        return _from_function(build, params, y, fixed)
    prepared = ready_made.prepare(build, params, _read_series(y, None))
    start = prepared.start
    masks = zip(
        parameters.fixed_masks(start, fixed),
        parameters.fixed_masks(start, prepared.held),
        strict=True,
    )
    fixed = jax.tree.unflatten(
        jax.tree.structure(start), [bool(held.all()) or own for own, held in masks]
    )
    return _from_parts(prepared, params is None, y, fixed)


def _from_function(build: Any, params: Any, y: Any, fixed: Any) -> Posed:
    if not callable(build) or not isinstance(model := build(params), Model):
        raise ValueError("build must be a function that takes params and returns a model")
    ys = read_observations(_read_series(y, model.obs_dim), model, ("N", "T"))
    layout, values = parameters.flatten(params, fixed, dtype := working_dtype(ys))
    model_at = capture(
        lambda values: cast(captured(build(layout.rebuild(values)), dtype), dtype), values
    )

    def own(values: Array) -> Model:
        return with_parts(cast(final := build(layout.rebuild(values)), dtype), parts_of(final))

    return Posed(
        Parameters(model_at, values, _find_scales(model_at, values, layout.free), layout.free),
        layout,
        ys,
        own,
    )


def _linear(ready: _ReadyModel, known: Any, values: Any) -> LinearInVariances:
    """Find how the model depends on its free variances, by building it with each at 0 and 1."""
    free = ready.layout.free
    corners = np.eye(len(free) + 1, len(free), -1, values.dtype)
    models = [ready(known, parameters.with_entries(values, free, x)) for x in corners]
    return LinearInVariances.through(models, free)


@lru_cache(32)
def _linear_alone(ready: _ReadyModel, dtype: Any) -> LinearInVariances:
    """Do the same for parts that hold no data, which a table's columns can then share."""
    known: list[Any] = [{}] * len(ready.build.constructors)
    return on_host(_linear(ready, known, np.zeros(len(ready.layout.free), dtype)))


def _from_parts(prepared: ready_made.Prepared, guessed: bool, y: Any, fixed: Any) -> Posed:
    builder, known, start, _ = prepared
    layout, values = parameters.flatten(start, fixed, working_dtype(as_floats("y", y)))
    ready = _ReadyModel(builder, layout)
    scales = ready_made.variances(start)[list(layout.free)]
    if not guessed and not is_traced(values):
        scales &= np.asarray(values)[list(layout.free)] > 0
    alone = len(layout.free) == len(values) and not any(known) and not is_staged(values)
    if not (guessed and alone):
        # This names a bad value, or a bad shape.
        builder(start, known)
    model_at: Any = None
    if scales.all():
        model_at = _linear_alone(ready, values.dtype) if alone else _linear(ready, known, values)
        model = model_at.base
    if model_at is None or isinstance(model.predict_first, tuple):
        model_at = with_values(ready, known)
        model = builder(start, known)
        if not guessed:
            scales = _find_scales(model_at, values, layout.free)
    ys = read_observations(_read_series(y, model.obs_dim), model, ("N", "T"))
    given = Parameters(model_at, values, scales, layout.free)

    def final_model(values: Array) -> Model:
        return ready(known, on_host(values))

    return Posed(given, layout, ys, final_model)
