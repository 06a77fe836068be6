"""One chunk of a study: draw, filter and reduce, on each device."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend.algebra import total
from jrobkal.backend.devices import Placement, on_each_device
from jrobkal.backend.footprint import Footprint, footprint
from jrobkal.inference.batch import Prepared, prepare_batches, run_batch
from jrobkal.inference.forward import numbers_carried
from jrobkal.inference.results import FilterResult
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, reading_difference, state_difference
from jrobkal.models.by_step import signal
from jrobkal.numerics.stacks import alike, in_order, map_alike, map_each, map_stacked, rows_of
from jrobkal.numerics.trees import cast
from jrobkal.simulation.metrics import Metrics, Run, measure
from jrobkal.simulation.moments import Moments, mean_over, summarize
from jrobkal.simulation.simulate import (
    Scenario,
    Simulation,
    draw_replicates,
    leaves_gaps,
    realize_each,
)

# A CPU's cache holds about so many numbers. A step holds a method's memory before and after.
_NUMBERS_AT_ONCE = 2**18
_COPIES = 2
# A chunk may take this share of an accelerator's memory. While its series are drawn, it holds them
# about this many times: as normals, as disturbances, and as states and readings.
_MEMORY_SHARE = 0.5
_SERIES_COPIES = 3
# Some of a GPU's kernels index an array with 32 bits.
_LARGEST_ARRAY = 2**31 - 1
# A table of covariances is kept between chunks if each of its matrices has at most so many numbers.
_LARGEST_TABLE = 2**22
_NO_METRICS = Metrics()


class ByScenario(NamedTuple):
    """A contender that has a method and its model for each scenario."""

    pairs: tuple[tuple[Any, Any], ...]


class Design(NamedTuple):
    """What a study compares on one model.

    ``methods`` pairs each method with its model, and each function of ``y`` with None. An entry may
    also be ``ByScenario``.
    ``signals`` has the model behind each of them, if the errors are to be the signal's.
    """

    methods: tuple[Any, ...]
    model: Model
    scenarios: tuple[Scenario, ...]
    key: Array
    kept: Any
    replicates: Any
    metrics: Metrics = _NO_METRICS
    signals: tuple[Model, ...] | None = None


Shared: TypeAlias = list[list[Any]]
"""For each group of designs that are ``alike``, what each method has prepared, stacked."""


def every_pair(design: Design) -> list[tuple[int, tuple[Any, Any]]]:
    """Return each method with its model, after the number of its contender."""
    each = (x.pairs if isinstance(x, ByScenario) else [x] for x in design.methods)
    return [(number, pair) for number, pairs in enumerate(each) for pair in pairs]


def _fitting_cache(designs: Sequence[Design]) -> int:
    series = carried = 0
    for group in alike(designs):
        design = designs[group[0]]
        model = design.model
        cells = len(group) * len(design.scenarios)
        gaps = any(map(leaves_gaps, design.scenarios))
        methods = [pair for _, pair in every_pair(design) if isinstance(pair[0], Method)]
        each = (numbers_carried(*pair, has_schedule(*pair) and not gaps) for pair in methods)
        carried += cells * _COPIES * max(each, default=0)
        covariances = model.state_dim**2 if design.metrics.fields and model.state_dim > 1 else 0
        series += cells * len(design.kept) * (model.state_dim + model.obs_dim + covariances)
    # Below 16 the batch no longer fills a register, which only a large memory is worth.
    fewest = np.clip(16 * _NUMBERS_AT_ONCE // max(carried, 1), 1, 16)
    return int(max(fewest, _NUMBERS_AT_ONCE // max(series, carried)))


def _footprint(design: Design) -> Footprint:
    """Return what one series takes in one scenario, with the method that needs most."""
    steps = len(design.kept)
    dtype = design.model.state_cov.dtype
    p, q = design.model.state_dim, design.model.obs_dim
    states, readings, start = (
        jax.ShapeDtypeStruct(x, dtype) for x in ((steps, p), (steps, q), (p,))
    )
    hits = jax.ShapeDtypeStruct((steps,), bool)
    series: Any = Simulation._make((states, readings, hits, hits, start))
    complete = not any(map(leaves_gaps, design.scenarios))
    pairs = every_pair(design)
    each = [
        footprint(partial(_scored, design, number, complete, (pair, None)), series)
        for number, pair in (pairs[group[0]] for group in alike([x for _, x in pairs]))
    ]
    held = steps * (p + q) * dtype.itemsize
    peak = max(_SERIES_COPIES * held, held + max(x.peak for x in each))
    return Footprint(max(steps * max(p, q), *(x.largest for x in each)), peak)


def chunk_that_fits(designs: Sequence[Design], memory: int | None) -> int:
    """Return how many replicates to take at once, on a device with this ``memory_of``."""
    if memory is None:
        return _fitting_cache(designs)
    largest = peak = 0
    for group in alike(designs):
        design = designs[group[0]]
        cells = len(group) * len(design.scenarios)
        needs = _footprint(design)
        normals = len(design.kept) * (design.model.state_dim + design.model.obs_dim)
        largest = max(largest, normals, cells * needs.largest)
        peak += cells * needs.peak
    return max(1, min(int(_MEMORY_SHARE * memory) // peak, _LARGEST_ARRAY // largest))


@jax.jit
def shared_by_chunks(designs: Sequence[Design]) -> Shared:
    """Calibrate each method and compute its covariances, once for the whole study."""

    def of_one(design: Design) -> list[Any]:
        steps = len(design.kept)
        dtype = design.model.state_cov.dtype
        complete = not all(map(leaves_gaps, design.scenarios))

        def prepared(pair: Any) -> Any:
            if isinstance(pair, ByScenario):
                return map_each(prepared, pair.pairs)
            method, model = pair
            if not isinstance(method, Method):
                return None
            is_small = steps * (model.state_dim + model.obs_dim) ** 2 <= _LARGEST_TABLE
            return prepare_batches(method, model, steps, dtype, complete and is_small)

        return [*map(prepared, design.methods)]

    return [map_stacked(of_one, [designs[i] for i in group]) for group in alike(designs)]


def _scored(
    design: Design,
    number: int,
    complete: bool,
    contender: tuple[Any, Prepared | None],
    series: Simulation,
) -> tuple[Array, Array]:
    """Run one method on a batch.

    The results are each step's squared errors of the filter and of the prediction ``(N, 2, T)``,
    and what the metrics measure ``(N, columns, 3)``.
    """
    (method, assumed), ready = contender
    model = cast(design.model, series.states.dtype)
    ys = series.observations
    if isinstance(method, Method):
        fields = tuple(dict.fromkeys(("mean", "predicted_mean", *design.metrics.fields)))
        results = run_batch(method, assumed, ys, fields, complete, Placement(), ready)
    else:
        results = jax.vmap(method)(ys)

    def errors(simulation: Simulation, mean: Array, cov: Array | None) -> tuple[Array, Any]:
        if design.signals is None:
            return state_difference(model, mean, simulation.states), cov
        ours, spread = signal(cast(design.signals[number], mean.dtype), mean, cov)
        return reading_difference(model, ours, signal(model, simulation.states)[0]), spread

    def one(result: FilterResult, simulation: Simulation) -> tuple[Array, Array]:
        run = Run(result, simulation, *errors(simulation, result.mean, result.cov))
        both = run.errors, errors(simulation, result.predicted_mean, None)[0]
        squares = jnp.stack([total(x**2) for x in both])
        if not design.metrics.names:
            return squares, jnp.zeros((0, 3), squares.dtype)
        return squares, measure(
            design.metrics, method, model, design.kept, bool(design.signals), run
        )

    return jax.vmap(one)(results, series)


def _in_scenarios(
    design: Design, number: int, ready: Any, group: list[int], complete: bool, series: Simulation
) -> tuple[Array, Array]:
    """Return what one contender has ``_scored`` in a group of scenarios, which lie on axis 0."""
    entry = design.methods[number]
    score = partial(_scored, design, number, complete)
    if isinstance(entry, ByScenario):
        return map_alike(score, [(entry.pairs[i], ready and ready[i]) for i in group], series)
    flat = score((entry, ready), jax.tree.map(lambda x: lax.collapse(x, 0, 2), series))
    return jax.tree.map(lambda x: x.reshape(*series.ao.shape[:2], *x.shape[1:]), flat)


def _moments(design: Design, ready: list[Any], indices: Array) -> Moments:
    """Simulate and filter these replicates of one model.

    All scores begin with the axes scenario and method. ``errors`` goes on with filter or
    prediction, ``differences`` with the other method, and ``metrics`` as in ``metrics.measure``.
    ``pairs`` has the other method, the column, and then the numerator or denominator of each.
    """
    model = cast(design.model, design.model.state_cov.dtype)
    counted = indices < design.replicates
    draws = draw_replicates(model, design.key, len(design.kept), indices)
    every = jax.vmap(partial(realize_each, model, design.scenarios), out_axes=1)(draws)
    groups = []
    scores = []
    # Scenarios are filtered as one batch, so that a method compiles once. Gaps would slow the rest.
    for complete in (True, False):
        group = [i for i, x in enumerate(design.scenarios) if leaves_gaps(x) != complete]
        if not group:
            continue
        series = rows_of(every, group)
        methods = []
        for number, prepared in enumerate(ready):
            squares, measured = _in_scenarios(design, number, prepared, group, complete, series)
            kept = jnp.where(design.kept[None, None, None], squares, 0).sum(-1)
            mse = kept / design.kept.sum().astype(kept.dtype)
            by_step = mean_over(squares, counted)
            methods.append((mse[:, :, None], measured[:, :, None], by_step[:, None, None]))
        groups.append(group)
        scores.append(jax.tree.map(lambda *x: jnp.concatenate(x, 2), *methods))
    mse, measured, by_step = in_order(groups, scores)
    differences = mse[:, :, :, None, 0] - mse[:, :, None, :, 0]
    totals = {"errors": mse, "differences": differences, "metrics": measured}
    if design.metrics.names:
        totals["pairs"] = (
            measured[:, :, :, None, :, :2, None] - measured[:, :, None, :, :, None, :2]
        )
    return summarize(totals, by_step[:, 0], counted)


def chunk(designs: Sequence[Design], shared: Shared | None, first: Array, size: int) -> Moments:
    """Run ``size`` replicates of each cell. The scores have a row for each model and scenario."""
    indices = first + jnp.arange(size, dtype=first.dtype)
    common: dict[str, Any] = {x: getattr(designs[0], x) for x in ("key", "kept", "replicates")}

    def of_one(design: Design, ready: list[Any]) -> Moments:
        # With one key for all models, their normals are drawn once.
        return _moments(design._replace(**common), ready, indices)

    groups = alike(designs)
    shared = shared or [[None] * len(designs[0].methods)] * len(groups)
    each = [
        map_stacked(of_one, [designs[i] for i in group], ready)
        for group, ready in zip(groups, shared, strict=True)
    ]
    dtype = np.result_type(*(x.count.dtype for x in each))
    count, *rest = in_order(groups, cast(each, dtype))
    return Moments(count[0], *jax.tree.map(lambda x: lax.collapse(x, 0, 2), rest))


@partial(jax.jit, static_argnames=("size", "mesh"))
def sharded_chunk(
    designs: Sequence[Design], shared: Shared | None, first: Array, size: int, mesh: Any
) -> Moments:
    """Run ``size`` replicates on each device, and give every process all devices' moments."""

    def on_device(given: tuple[Any, Any, Array], device: Array | int) -> Moments:
        return chunk(*given[:2], given[2] + jnp.asarray(device, first.dtype) * size, size)

    return on_each_device(on_device, (designs, shared, first), mesh)
