"""``filter_batch``."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.algebra import LARGE
from jrobkal.backend.batches import for_whole_batch, map_in_tiles
from jrobkal.backend.devices import Placement, map_over_shards, placement
from jrobkal.backend.time_loops import has_lanes
from jrobkal.data.stacking import layout_of
from jrobkal.data.table import read_batch
from jrobkal.inference.aligned_data import align
from jrobkal.inference.arguments import check_own_covariances, checked_arguments
from jrobkal.inference.filter_pass import filter_pass
from jrobkal.inference.forms import in_fastest_form, suits_matrices
from jrobkal.inference.forward import numbers_carried
from jrobkal.inference.long_tables import as_batch, on_all_series_times, with_blank_series
from jrobkal.inference.results import FilterResult, check_reported, only, read_fields
from jrobkal.inference.schedule import Table, has_schedule, tabulate
from jrobkal.inference.working_precision import working_precision
from jrobkal.methods.parts import prepare
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model, periods_of
from jrobkal.models.validity import is_valid
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Batch

# The step of a method whose memory has more numbers than this is too large for a kernel.
_MOST_CARRIED = 250


class Prepared(NamedTuple):
    """What the series of a batch share. ``table`` is None unless they share their covariances."""

    constants: Constants
    table: Table | None


def prepare_batches(
    method: Method, model: Model, steps: int, dtype: Any, with_table: bool
) -> Prepared:
    """Compute once what several batches without gaps share."""
    method, model = cast((method, model), dtype)
    constants = prepare(method, model)
    if not (with_table and has_schedule(method, model)):
        return Prepared(constants, None)
    form = Matrix if suits_matrices(method, model, dtype) else Factor
    observed = jnp.ones((steps, model.obs_dim), bool)
    return Prepared(constants, tabulate(method, model, constants, form, observed))


def run_batch(
    method: Method,
    model: Model,
    ys: Array,
    fields: tuple[str, ...],
    complete: bool,
    where: Placement,
    ready: Prepared | None = None,
) -> FilterResult:
    """Do what ``filter_batch`` does on checked arguments.

    ``complete`` rules out gaps, and ``ready`` is from ``prepare_batches``.
    """
    matrices = suits_matrices(method, model, ys.dtype)

    def run(form: type) -> tuple[FilterResult, Array]:
        fits = complete and matrices == (form is Matrix)
        given = ready if ready is None or fits else ready._replace(table=None)
        return _filter_batch(method, model, given, ys, fields, complete, where, form)

    return in_fastest_form(run, matrices)


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _filter_batch(
    method: Method,
    model: Model,
    ready: Prepared | None,
    ys: Array,
    fields: tuple[str, ...],
    complete: bool,
    where: Placement,
    form: type,
) -> tuple[FilterResult, Array]:
    """Return the result, and whether it has kept its digits."""
    method, model = cast((method, model), ys.dtype)
    run = partial(_on_one_device, fields, complete, where.local, form)
    result, accurate = map_over_shards(run, (method, model, ready), ys, where)
    return result, accurate.all() & (form is Factor or is_valid(model, clearly=True))


def _on_one_device(
    fields: tuple[str, ...],
    complete: bool,
    tiled: bool,
    form: type,
    given: tuple[Method, Model, Prepared | None],
    ys: Array,
) -> tuple[FilterResult, Array]:
    """Map the forward pass over the series. They share their covariances where they can."""
    method, model, ready = given
    constants, table = ready or Prepared(prepare(method, model), None)
    if has_schedule(method, model) and ys.size > 0 and table is None:
        observed = jnp.ones(ys.shape[1:], bool) if complete else jnp.isfinite(ys).any(0)
        table = tabulate(method, model, constants, form, observed)
    run, shared = partial(_each_series, fields, complete, form), (method, model, constants, table)
    if not tiled:
        return run(shared, ys)
    carried = numbers_carried(method, model, complete and has_schedule(method, model))
    in_lanes = has_lanes() and carried <= _MOST_CARRIED and model.state_dim <= LARGE
    return map_in_tiles(run, shared, ys, model.state_dim, in_lanes)


def _each_series(
    fields: tuple[str, ...],
    complete: bool,
    form: type,
    shared: tuple[Method, Model, Constants, Table | None],
    ys: Array,
) -> tuple[FilterResult, Array]:
    method, model, constants, table = shared

    def one_series(options: dict[str, Any], y: Array) -> tuple[FilterResult, Array]:
        result, accurate = filter_pass(method, model, y, form=form, constants=constants, **options)
        return only(result, fields), accurate

    separately = jax.vmap(partial(one_series, {"complete": complete}))
    together = jax.vmap(partial(one_series, {"table": table}))
    if table is None or complete:
        return (separately if table is None else together)(ys)
    same_gaps = jnp.all(jnp.isfinite(ys) == table.steps.covariances.observed[None])
    return loops.cond(for_whole_batch(same_gaps), together, separately, ys)


@jax.jit
def _is_complete(ys: Array) -> Array:
    # A sum is the fastest pass over the data. Should it overflow, the general path is taken.
    return jnp.isfinite(ys.sum())


def filter_batch(
    method: Method, model: Model, ys: Batch, *, fields: str | Iterable[str] = ("mean",)
) -> FilterResult:
    """Filter many series. This is faster than ``jax.vmap``, since they share what they can.

    Series that are sharded over devices are filtered where they lie, and so is the result sharded.

    Args:
        method: One method for all series.
        model: One model for all series.
        ys: ``(N, T, q)``, or ``(N, T)`` if ``q`` is 1. A long table on an index of ids and times
            gives a series for each id, in sorted order, on the times in the result's ``index``.
            Each series takes its own steps.
        fields: The fields to compute, each with a leading axis ``N``. The others are None.

    Examples:
        >>> rk.filter_batch(rk.rls_ao(), rk.local_level(1.0, 1.0), jnp.zeros((3, 5))).mean.shape
        (3, 5, 1)
    """
    names = read_fields(fields)
    table = read_batch(ys, "ys", getattr(model, "obs_dim", None))
    batch, stack = as_batch(table, model, method)
    layout = stack and layout_of(table, stack, periods_of(model))
    batch = batch if layout is None else with_blank_series(batch, layout)
    with working_precision(align(batch, model, ("N", "T"), "ys"), model, method) as given:
        aligned, in_dtype = given
        data = jnp.asarray(aligned.y)
        by_step = aligned.method_by_step(method), aligned.model_by_step(model)
        method, model = checked_arguments(*by_step, data.dtype, data.shape[1], "ys has")
        complete = data if is_traced(data) else _is_complete(data)
        known = not is_traced(complete) and bool(complete)
        result = in_dtype(run_batch(method, model, data, names, known, placement(data)))
    check_own_covariances(method, result)
    check_reported(result, names)
    if layout is not None:
        return on_all_series_times(result, layout)
    return dataclasses.replace(aligned.by_row(result, 1), index=aligned.table.index)
