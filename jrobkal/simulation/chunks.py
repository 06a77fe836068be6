"""One chunk of a study: draw, filter and reduce, on each device."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import total
from jrobkal.backend.devices import Placement, on_each_device
from jrobkal.inference.batch import run_batch
from jrobkal.inference.forward import numbers_carried
from jrobkal.inference.results import FilterResult
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, reading_difference, state_difference
from jrobkal.models.system import signal
from jrobkal.numerics.trees import cast
from jrobkal.simulation.metrics import Metrics, Run, measure
from jrobkal.simulation.moments import Moments, mean_over, summarize
from jrobkal.simulation.simulate import Scenario, Simulation, draw_replicates, leaves_gaps, realize

# A CPU's cache holds about so many numbers. A step holds a method's memory before and after.
_NUMBERS_AT_ONCE = 2**18
_COPIES = 2
_NO_METRICS = Metrics()


class Design(NamedTuple):
    """What a study compares.

    ``methods`` pairs each method with its model, and each function of ``y`` with None.
    ``signals`` has the model behind each of them, if the errors are to be the signal's.
    """

    methods: tuple[tuple[Any, Any], ...]
    model: Model
    scenarios: tuple[Scenario, ...]
    key: Array
    kept: Any
    replicates: Any
    metrics: Metrics = _NO_METRICS
    signals: tuple[Model, ...] | None = None


def chunk_that_fits(design: Design, room: int) -> int:
    """Return how many replicates to take at once, on a device with this ``room_on``."""
    model = design.model
    gaps = any(map(leaves_gaps, design.scenarios))
    methods = [pair for pair in design.methods if isinstance(pair[0], Method)]
    carried = max(
        (numbers_carried(*pair, has_schedule(*pair) and not gaps) for pair in methods), default=0
    )
    covariances = model.state_dim**2 if design.metrics.fields and model.state_dim > 1 else 0
    series = len(design.kept) * (model.state_dim + model.obs_dim + covariances)
    numbers = _NUMBERS_AT_ONCE * room // len(design.scenarios)
    # Below 16 the batch no longer fills a register, which only a method's large memory is worth.
    fewest = np.clip(16 * numbers // max(_COPIES * carried, 1), 1, 16)
    return int(max(fewest, numbers // max(series, _COPIES * carried)))


def _scored(design: Design, number: int, series: Simulation, complete: bool) -> tuple[Array, Array]:
    """Run one method on a batch.

    The results are each step's squared errors of the filter and of the prediction ``(N, 2, T)``,
    and what the metrics measure ``(N, columns, 3)``.
    """
    method, assumed = design.methods[number]
    model = cast(design.model, series.states.dtype)
    if isinstance(method, Method):
        fields = tuple(dict.fromkeys(("mean", "predicted_mean", *design.metrics.fields)))
        results = run_batch(method, assumed, series.observations, fields, complete, Placement())
    else:
        results = jax.vmap(method)(series.observations)

    def errors(simulation: Simulation, mean: Array, cov: Array | None) -> tuple[Array, Any]:
        if design.signals is None:
            return state_difference(model, mean, simulation.states), cov
        exact = jnp.zeros((*mean.shape, mean.shape[1]), mean.dtype)
        assumed = cast(design.signals[number], mean.dtype)
        ours, spread = signal(assumed, mean, exact if cov is None else cov)
        states = simulation.states
        true, _ = signal(model, states, jnp.zeros((*states.shape, states.shape[1]), mean.dtype))
        return reading_difference(model, ours, true), None if cov is None else spread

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


def chunk(design: Design, first: Array, size: int) -> Moments:
    """Simulate and filter ``size`` replicates.

    All scores begin with the axes scenario and method. ``errors`` goes on with filter or
    prediction, ``differences`` with the other method, and ``metrics`` as in ``metrics.measure``.
    """
    model = cast(design.model, design.model.state_cov.dtype)
    indices = first + jnp.arange(size, dtype=first.dtype)
    counted = indices < design.replicates
    draws = draw_replicates(model, design.key, len(design.kept), indices)
    order: list[int] = []
    groups = []
    # Scenarios are filtered as one batch, so that a method compiles once. Gaps would slow the rest.
    for complete in (True, False):
        group = [i for i, x in enumerate(design.scenarios) if leaves_gaps(x) != complete]
        if not group:
            continue
        each = [jax.vmap(partial(realize, model, design.scenarios[i]))(draws) for i in group]
        series = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
        methods = []
        for number in range(len(design.methods)):
            scores = _scored(design, number, series, complete)
            squares, measured = (x.reshape(len(group), size, *x.shape[1:]) for x in scores)
            kept = jnp.where(design.kept[None, None, None], squares, 0).sum(-1)
            mse = kept / design.kept.sum().astype(kept.dtype)
            by_step = mean_over(squares, counted)
            methods.append((mse[:, :, None], measured[:, :, None], by_step[:, None, None]))
        order += group
        groups.append(jax.tree.map(lambda *x: jnp.concatenate(x, 2), *methods))
    mse, measured, by_step = jax.tree.map(lambda *x: jnp.concatenate(x)[np.argsort(order)], *groups)
    differences = mse[:, :, :, None, 0] - mse[:, :, None, :, 0]
    totals = {"errors": mse, "differences": differences, "metrics": measured}
    return summarize(totals, by_step[:, 0], counted)


@partial(jax.jit, static_argnames=("size", "mesh"))
def sharded_chunk(design: Design, first: Array, size: int, mesh: Any) -> Moments:
    """Run ``size`` replicates on each device, and give every process all devices' moments."""

    def on_device(given: tuple[Design, Array], device: Array | int) -> Moments:
        return chunk(given[0], given[1] + jnp.asarray(device, first.dtype) * size, size)

    return on_each_device(on_device, (design, first), mesh)
