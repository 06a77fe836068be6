"""From ``fit``'s arguments to the numbers to estimate, and back."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jrobkal.backend.lengths import namespace
from jrobkal.inference.arguments import read_observations
from jrobkal.learning import parameters, ready_made
from jrobkal.learning.padding import with_padding, without_padding
from jrobkal.learning.parameters import Layout, Parameters
from jrobkal.models.base import Model, parts_of, shortened, with_parts
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.functions import call, capture, with_values
from jrobkal.numerics.inputs import as_floats, working_dtype
from jrobkal.numerics.trees import Static, cast, is_traced


class Posed(NamedTuple):
    """An estimation problem with its data ``(N, T, q)``.

    ``final_model`` and ``final_params`` turn the estimates into what the user gets back.
    """

    given: Parameters
    layout: Layout
    ys: Any
    final_model: Callable[[Array], Model]
    final_params: Callable[[Any], Any] = lambda params: params


@dataclasses.dataclass(frozen=True)
class _ReadyModel:
    """A ready-made model's builder. It reads only its arguments, so it is traced just once."""

    build: ready_made.Builder
    layout: Layout

    def __call__(self, known: Any, values: Array) -> Model:
        return cast(
            self.build(self.layout.rebuild(values), cast(known, values.dtype)), values.dtype
        )


@partial(jax.jit, static_argnums=0)
def _traced_parts(model_at: _ReadyModel, known: Any, values: Array) -> Any:
    """Return the names that ``jit`` drops."""
    return Static(parts_of(model_at.build(model_at.layout.rebuild(values), known)))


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
    prepared = ready_made.prepare(build, params, ys := _read_series(y, None))
    start = prepared.start
    masks = zip(
        parameters.fixed_masks(start, fixed),
        parameters.fixed_masks(start, prepared.held),
        strict=True,
    )
    fixed = jax.tree.unflatten(
        jax.tree.structure(start), [bool(held.all()) or own for own, held in masks]
    )
    if (padded := with_padding(prepared, ys)) is not None:
        # An error is to speak of the user's own shapes, and some time axes cannot be padded.
        with suppress(ValueError):
            posed = _from_parts(padded[0], params is None, y, fixed)
            return posed._replace(
                final_model=lambda values: shortened(posed.final_model(values), padded[1]),
                final_params=partial(without_padding, start=start),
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


def _from_parts(prepared: ready_made.Prepared, guessed: bool, y: Any, fixed: Any) -> Posed:
    builder, known, start, held = prepared
    if held or not guessed:
        # Outside jit, so that a bad value is named.
        builder(start, known)
    layout, values = parameters.flatten(start, fixed, working_dtype(as_floats("y", y)))
    model_at = with_values(ready := _ReadyModel(builder, layout), known)
    names = _traced_parts(ready, known, values).value
    model = call(model_at, values)
    ys = read_observations(_read_series(y, model.obs_dim), model, ("N", "T"))
    scales = (
        ready_made.variances(start)[list(layout.free)]
        if guessed
        else _find_scales(model_at, values, layout.free)
    )
    given = Parameters(model_at, values, scales, layout.free)
    return Posed(given, layout, ys, lambda values: with_parts(call(model_at, values), names))
