"""From ``fit``'s arguments to the numbers to estimate, and back."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.host import on_host
from jrobkal.data.inputs import working_dtype
from jrobkal.data.stacking import on_all_times, on_own_steps
from jrobkal.data.table import Table
from jrobkal.fitting import parameters, ready_made
from jrobkal.fitting.parameters import ParameterLayout, Parameters
from jrobkal.fitting.variances import LinearInVariances
from jrobkal.inference.aligned_data import AlignedData, align
from jrobkal.inference.arguments import checked_arguments
from jrobkal.inference.long_tables import as_batch
from jrobkal.methods.protocol import Method, is_kalman
from jrobkal.models.base import Model, elapsed_model, labeled_as, source_of, unlabeled, with_source
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.functions import Captured, capture
from jrobkal.numerics.trees import cast, is_traced

_find_scales = jax.jit(parameters.are_scales, static_argnums=2)


class Specification(NamedTuple):
    """An estimation problem.

    ``final_model`` builds what the user gets back from the estimates.
    ``first`` is the model at the starting values. ``method_at`` gives the method from the numbers,
    if its filter's likelihood is to be maximized. ``final_method`` is what the user then gets back.
    """

    given: Parameters
    layout: ParameterLayout
    aligned: AlignedData
    final_model: Callable[[Array], Model]
    first: Model
    method_at: Captured | None
    final_method: Callable[[Array], Method | None]


def _as_batch(table: Table, obs_dim: int | None) -> Table:
    """Return the data as ``(N, T, q)``. Two axes are steps and coordinates by default."""
    data = table.values
    if data.ndim == 1 or (data.ndim == 2 and obs_dim == 1 != data.shape[1] and table.index is None):
        data = data[..., None]
    if data.ndim not in (2, 3) or (obs_dim is None and data.shape[-1] > data.shape[-2]):
        raise ValueError(
            f"y has shape {data.shape}; give (T,), (T, q) with time first, or (N, T, q) for a batch"
        )
    present = (abs(on_host(data)) < np.inf).sum()
    if not is_traced(present) and present < 2:
        raise ValueError("y has fewer than two observed values, so there is nothing to fit")
    return table._replace(values=data if data.ndim == 3 else data[None])


def _corners(build: Callable[[Any], Model], layout: ParameterLayout, values: Any) -> list[Model]:
    """Build the model with no free variance, and then with each of them at 1."""
    corners = np.eye(len(layout.free) + 1, len(layout.free), -1, values.dtype)
    points = (parameters.with_entries(values, layout.free, corner) for corner in corners)
    return [build(layout.rebuild(point)) for point in points]


@lru_cache(32)
def _shared(
    build: ready_made.Builder, layout: ParameterLayout, dtype: Any
) -> tuple[Model, LinearInVariances]:
    """Build parts that hold no data once, for all the columns of a table."""
    corners = _corners(build, layout, np.zeros(len(layout.free), dtype))
    return corners[-1], LinearInVariances.through(cast(corners, dtype), layout.free)


def _picked(kind: type, built: Any) -> Any:
    """Return the model or the method from what ``build`` has returned."""
    is_pair = isinstance(built, tuple | list) and len(built) == 2
    found: dict[type, Any] = {
        k: x for x in (built if is_pair else [built]) for k in (Model, Method) if isinstance(x, k)
    }
    if Model not in found or len(found) != 1 + is_pair:
        raise ValueError(
            "build must be a function that takes params and returns a model, or (method, model)"
        )
    return found.get(kind)


def specify(build: Any, params: Any, table: Table, fixed: Any, method: Any = None) -> Specification:
    """Return the problem that these arguments of ``fit`` state."""
    guessed = params is None
    is_ready_made = ready_made.is_ready_made(build)
    if is_ready_made:
        batch, times = table, table.times
        if table.series is not None and ready_made.varies_in_time(build):
            batch = on_all_times(table, False)
            times = batch.times
        elif table.series is not None:
            batch, _, times = on_own_steps(table, (), True)
        order = batch.times and batch.times.order
        ys = _as_batch(batch, None).values[:, slice(None) if order is None else order]
        clock = None if times is None else times.clock
        build, params = ready_made.prepare(build, params, ys, clock, not jax.tree.leaves(fixed))
    elif not callable(build):
        raise ValueError("build must be a function that takes params and returns a model")
    dtype = working_dtype(table.values)
    layout, values = parameters.flatten(params, fixed, dtype)
    free = layout.free
    scales: Any = ready_made.variances(params)[list(free)] if is_ready_made else np.False_
    if not guessed and not is_traced(values):
        scales = scales & (np.asarray(values)[list(free)] > 0)
    is_plain = scales.all() and guessed and build.holds_no_data and len(free) == len(values)
    shared = None
    if is_plain and not is_staged(values):
        first, shared = _shared(build, layout, dtype)
        first = labeled_as(shared(on_host(values)), first)
    else:
        first = build(params)
    first, own_method = _picked(Model, first), _picked(Method, first)
    if own_method is not None and method is not None:
        raise ValueError("build returns a method, so leave out the argument method")
    table = _as_batch(as_batch(table, first)[0], first.obs_dim)
    aligned = align(table, first, ("N", "T"))

    def method_of(values: Array) -> Method | None:
        return method if own_method is None else _picked(Method, build(layout.rebuild(values)))

    def ready_method(values: Array) -> Method:
        given = aligned.method_by_step(method_of(values)), aligned.model_by_step(first)
        return cast(checked_arguments(*given, dtype, aligned.y.shape[1])[0], dtype)

    # Kalman's filter and the search have optimizers of their own.
    by_filter = method is not None and not is_kalman(method) and method.smoother != "search"
    method_at = capture(ready_method, values) if by_filter or own_method is not None else None
    model_at: Any
    is_linear = scales.all() and not isinstance(first.predict_first, tuple)
    if is_linear and shared:
        model_at = shared
    elif is_linear:
        corners = [
            unlabeled(aligned.model_by_step(model)) for model in _corners(build, layout, values)
        ]
        model_at = LinearInVariances.through(cast(corners, dtype), free)
    else:

        def by_values(values: Array) -> Model:
            return cast(
                captured(
                    aligned.model_by_step(_picked(Model, build(layout.rebuild(values)))), dtype
                ),
                dtype,
            )

        model_at = capture(by_values, values)
        scales = scales if guessed else _find_scales(model_at, values, free, method_at)

    def final_model(values: Array) -> Model:
        model: Model
        if shared and not is_traced(values):
            model = labeled_as(shared(on_host(values)), first)
        else:
            model = _picked(Model, build(cast(layout.rebuild(on_host(values)), dtype)))
        if aligned.elapsed:
            model = elapsed_model(model)
        named = aligned.columns and len(aligned.columns) > 1
        columns = tuple(map(str, aligned.columns or ())) if named else source_of(model).columns
        return with_source(model, columns=columns)

    places: Any = np.arange(len(values))
    armas = build.armas(layout.rebuild(places)) if is_ready_made else ()
    return Specification(
        Parameters(model_at, values, scales, free, armas),
        layout,
        aligned,
        final_model,
        first,
        method_at,
        lambda values: method_of(on_host(values)),
    )
