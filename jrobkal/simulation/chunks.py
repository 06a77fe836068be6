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
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, state_difference
from jrobkal.numerics.trees import cast
from jrobkal.simulation.moments import Moments, summarize
from jrobkal.simulation.simulate import Scenario, draw_replicates, leaves_gaps, realize

# A CPU's cache holds about so many numbers. A step holds a method's memory before and after.
_NUMBERS_AT_ONCE = 2**18
_COPIES = 2


class Design(NamedTuple):
    """What a study compares.

    ``methods`` pairs each method with its model, and each function of ``y`` with None.
    """

    methods: tuple[tuple[Any, Any], ...]
    model: Model
    scenarios: tuple[Scenario, ...]
    key: Array
    kept: Any
    replicates: Any


def chunk_that_fits(design: Design, room: int) -> int:
    """Return how many replicates to take at once, on a device with this ``room_on``."""
    model = design.model
    gaps = any(map(leaves_gaps, design.scenarios))
    methods = [pair for pair in design.methods if isinstance(pair[0], Method)]
    carried = max(
        (numbers_carried(*pair, has_schedule(*pair) and not gaps) for pair in methods), default=0
    )
    series = len(design.kept) * (model.state_dim + model.obs_dim)
    # Below 16 the batch no longer fills a register, which only a method's large memory is worth.
    fewest = np.clip(
        16 * _NUMBERS_AT_ONCE * room // max(len(design.scenarios) * _COPIES * carried, 1), 1, 16
    )
    return int(
        max(
            fewest,
            _NUMBERS_AT_ONCE * room // (len(design.scenarios) * max(series, _COPIES * carried)),
        )
    )


def _run(method: Any, model: Model, ys: Array, complete: bool) -> tuple[Array, Array]:
    if not isinstance(method, Method):
        return jax.vmap(method)(ys)
    result = run_batch(method, model, ys, ("mean", "predicted_mean"), complete, Placement())
    return result.mean, result.predicted_mean


def chunk(design: Design, first: Array, size: int) -> Moments:
    """Simulate and filter ``size`` replicates.

    The moments have the axes scenario, method, and filter or prediction.
    """
    model = cast(design.model, design.model.state_cov.dtype)
    indices = first + jnp.arange(size, dtype=first.dtype)
    draws = draw_replicates(model, design.key, len(design.kept), indices)
    order: list[int] = []
    parts: list[Moments] = []
    # Scenarios are filtered as one batch, so that a method compiles once. Gaps would slow the rest.
    for complete in (True, False):
        group = [
            i for i, scenario in enumerate(design.scenarios) if leaves_gaps(scenario) != complete
        ]
        if not group:
            continue
        series = [jax.vmap(partial(realize, model, design.scenarios[i]))(draws) for i in group]
        states, ys = (
            jnp.concatenate([getattr(each, name) for each in series])
            for name in ("states", "observations")
        )

        def moments(estimate: Array, states: Array = states) -> Moments:
            errors = total(state_difference(model, estimate, states) ** 2).reshape(
                -1, size, len(design.kept)
            )
            return summarize(errors, indices < design.replicates, design.kept)

        table = [
            _stack([moments(x) for x in _run(*pair, ys, complete)], 1) for pair in design.methods
        ]
        order = order + group
        parts = [*parts, _stack(table, 1)]
    arrays = (
        jnp.concatenate(arrays)[np.argsort(order)]
        for arrays in zip(*(part[1:] for part in parts), strict=True)
    )
    return Moments(parts[0].count, *arrays)


def _stack(moments: list[Moments], axis: int) -> Moments:
    return Moments(
        moments[0].count,
        *(jnp.stack(arrays, axis) for arrays in zip(*(m[1:] for m in moments), strict=True)),
    )


@partial(jax.jit, static_argnames=("size", "mesh"))
def sharded_chunk(design: Design, first: Array, size: int, mesh: Any) -> Moments:
    """Run ``size`` replicates on each device, and give every process all devices' moments."""

    def on_device(given: tuple[Design, Array], device: Array | int) -> Moments:
        return chunk(given[0], given[1] + jnp.asarray(device, first.dtype) * size, size)

    return on_each_device(on_device, (design, first), mesh)
