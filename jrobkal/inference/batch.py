"""``filter_batch``."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch, map_in_tiles, tile_size
from jrobkal.backend.devices import Placement, map_over_shards, placement
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.lanes import scan_batch
from jrobkal.data.inputs import choice
from jrobkal.data.table import read_batch
from jrobkal.inference.arguments import ready
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.forward import advance, finish, first_memory
from jrobkal.inference.lineup import lined_up
from jrobkal.inference.results import SERIES_FIELDS, FilterResult, with_provisional
from jrobkal.inference.schedule import SharedStep, has_schedule, tabulate
from jrobkal.methods import parts
from jrobkal.methods.estimate import Estimate, reported
from jrobkal.methods.parts import prepare
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.models.system import systems
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.time_axis import PerStep, time_series, with_slices
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Batch


def _only(result: FilterResult, wanted: tuple[str, ...]) -> FilterResult:
    """Return those of the wanted fields that the method reports."""
    fields = vars(with_provisional(result))
    return FilterResult(**{name: fields[name] for name in wanted})


def _forward_batch(
    method: Method,
    model: Model,
    constants: Constants,
    wanted: tuple[str, ...],
    in_place: bool,
    table: SharedStep | None,
    ys: Array,
) -> FilterResult:
    """Filter each series, with the shared covariances in ``table`` or else with its own."""
    needed = {*wanted, "mean", "log_likelihood"}
    if "obs_weight" in wanted:
        needed |= {"weight", "switched"}

    def loop(start: Any, constants: Constants, inputs: Any, ys: Array) -> Any:
        def body(memory: Any, slices: list[Any], y: Array) -> tuple[Any, Any]:
            system, current, shared = with_slices(inputs, slices)
            observed = jnp.isfinite(y) if shared is None else shared.covariances.observed
            memory, estimate = advance(current, memory, system, constants, shared, y, observed)
            kept = estimate, current.recall_estimate(memory, current.delay)
            return memory, tuple(Estimate(**reported(each, needed)) for each in kept)

        return scan_batch(body, start, time_series(inputs), ys, in_place)

    def result(last: Any, kept: tuple[Estimate, Estimate], y: Array) -> FilterResult:
        at_the_time = kept[0] if table is None else table.dense.updated(kept[0])
        return _only(finish(method, last, (at_the_time, kept[1]), jnp.isfinite(y)), wanted)

    inputs = systems(model, ys.shape[1]), parts.marked(method), PerStep(table)
    start = first_memory(method, model, Factor if table is None else None)
    last, kept = one_kernel(loop, start, constants, inputs, ys)
    return jax.vmap(result)(last, kept, ys)


@partial(jax.jit, static_argnames=("fields", "complete", "where"))
def run_batch(
    method: Method,
    model: Model,
    ys: Array,
    fields: tuple[str, ...],
    complete: bool,
    where: Placement,
) -> FilterResult:
    """Do what ``filter_batch`` does on checked arguments. ``complete`` rules out gaps."""

    def on_shard(both: tuple[Method, Model], ys: Array) -> FilterResult:
        method, model = both
        constants = prepare(*both)
        if ys.size == 0:
            return jax.vmap(lambda y: _only(run_filter(method, model, y), fields))(ys)

        def in_tiles(run: Any, shared: bool) -> FilterResult:
            if not where.local:
                return run(ys)
            return map_in_tiles(run, ys, tile_size(model.state_dim, shared))

        run = partial(_forward_batch, method, model, constants, fields, where.cpu)
        separately = partial(run, None)
        if not has_schedule(method, model):
            return in_tiles(separately, False)
        observed = jnp.ones(ys.shape[1:], bool) if complete else jnp.isfinite(ys).any(0)
        together = partial(run, tabulate(method, model, constants, observed))

        def either(tile: Array) -> FilterResult:
            same_gaps = for_whole_batch(jnp.all(jnp.isfinite(tile) == observed[None]))
            return loops.cond(same_gaps, together, separately, tile)

        return in_tiles(together if complete else either, complete)

    return map_over_shards(on_shard, cast((method, model), ys.dtype), ys, where)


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
        fields: The fields to compute, each with a leading axis ``N``. The others are None.

    Examples:
        >>> rk.filter_batch(rk.rls_ao(), rk.local_level(1.0, 1.0), jnp.zeros((3, 5))).mean.shape
        (3, 5, 1)
    """
    fields = [fields] if isinstance(fields, str) else fields
    names = tuple(choice("fields", name, SERIES_FIELDS) for name in fields)
    table = read_batch(ys, "ys", getattr(model, "obs_dim", None))
    lineup = lined_up(table, model, ("N", "T"), "ys")
    data = jnp.asarray(lineup.y)
    method = lineup.method_by_step(method)
    model = lineup.model_by_step(model)
    method, model = ready(method, model, data.dtype, data.shape[1], "ys has")
    complete = data if is_traced(data) else _is_complete(data)
    known = not is_traced(complete)
    # The CPU's loop has a slow gradient, and with nothing traced none can follow.
    where = placement(data)
    where = where._replace(cpu=where.cpu and known and not is_traced((method, model)))
    result = run_batch(method, model, data, names, known and bool(complete), where)
    if lacking := [name for name in names if getattr(result, name) is None]:
        raise ValueError(f"fields asks for {lacking[0]!r}, which this method does not report")
    return dataclasses.replace(lineup.by_row(result, 1), index=lineup.table.index)
