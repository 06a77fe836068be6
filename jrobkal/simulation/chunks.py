"""One chunk of a study: draw, filter and reduce, on each device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jrobkal.inference.filtering import run_batch
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.numerics.trees import cast
from jrobkal.numerics.xla import total
from jrobkal.simulation.moments import Moments, summarize
from jrobkal.simulation.simulate import Scenario, draw_replicates, leaves_gaps, realize

AXIS = "replicates"


class Design(NamedTuple):
    """What a study compares: ``methods`` pairs each method with the model that it is given."""

    methods: tuple[tuple[Any, Model], ...]
    model: Model
    scenarios: tuple[Scenario, ...]
    key: Array
    kept: Any
    replicates: Any


def _estimates(output: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """The filtered and the predicted means in what a user's function returned."""
    mean, predicted = output, None
    # An array has a ``mean`` too, but that one is a function.
    if hasattr(output, "mean") and not callable(output.mean):
        mean, predicted = output.mean, getattr(output, "predicted_mean", None)
    if np.shape(mean) != shape and not (shape[1] == 1 and np.shape(mean) == shape[:1]):
        raise ValueError(f"a function in methods returned shape {np.shape(mean)}; it must return the states, {shape}")
    mean = mean if hasattr(mean, "reshape") else np.asarray(mean)
    return mean.reshape(shape), np.full(shape, np.nan) if predicted is None else predicted


def _call(function: Callable[..., Any], model: Model, y: Array) -> tuple[Array, Array]:
    shape = len(y), model.state_dim
    try:
        return cast(_estimates(function(model, y), shape), y.dtype)
    except jax.errors.JAXTypeError:
        # Code that needs the values themselves, such as NumPy's, gets one series at a time.
        def on_host(model: Model, y: Array) -> tuple[np.ndarray, ...]:
            return tuple(np.asarray(x, y.dtype) for x in _estimates(function(model, np.asarray(y)), shape))

        return jax.pure_callback(
            on_host, (jax.ShapeDtypeStruct(shape, y.dtype),) * 2, model, y, vmap_method="sequential"
        )


def _run(method: Any, model: Model, ys: Array, complete: bool) -> tuple[Array, Array]:
    if not isinstance(method, Method):
        return jax.vmap(partial(_call, method, model))(ys)
    fields = run_batch(method, model, ys, ("mean", "predicted_mean"), complete)
    return fields["mean"], fields["predicted_mean"]


def chunk(design: Design, first: Array, size: int) -> Moments:
    """The moments of ``size`` replicates, with axes (scenario, method, filter or prediction)."""
    model, indices = cast(design.model, design.model.state_cov.dtype), first + jnp.arange(size, dtype=first.dtype)
    draws = draw_replicates(model, design.key, len(design.kept), indices)
    order: list[int] = []
    parts: list[Moments] = []
    # Scenarios are filtered as one batch, so that a method compiles once. Gaps would slow the rest.
    for complete in (True, False):
        group = [i for i, scenario in enumerate(design.scenarios) if leaves_gaps(scenario) != complete]
        if not group:
            continue
        series = [jax.vmap(partial(realize, model, design.scenarios[i]))(draws) for i in group]
        states, ys = (jnp.concatenate([getattr(each, name) for each in series]) for name in ("states", "observations"))

        def moments(estimate: Array, states: Array = states) -> Moments:
            errors = total((estimate - states) ** 2).reshape(-1, size, len(design.kept))
            return summarize(errors, indices < design.replicates, design.kept)

        table = [_stack([moments(x) for x in _run(*pair, ys, complete)], 1) for pair in design.methods]
        order, parts = order + group, [*parts, _stack(table, 1)]
    arrays = (jnp.concatenate(arrays)[np.argsort(order)] for arrays in zip(*(part[1:] for part in parts), strict=True))
    return Moments(parts[0].count, *arrays)


def _stack(moments: list[Moments], axis: int) -> Moments:
    return Moments(
        moments[0].count, *(jnp.stack(arrays, axis) for arrays in zip(*(m[1:] for m in moments), strict=True))
    )


@partial(jax.jit, static_argnames=("size", "mesh"))
def sharded_chunk(design: Design, first: Array, size: int, mesh: Mesh | None) -> Moments:
    """``size`` replicates on each device. Every process gets all devices' moments, stacked."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], chunk(design, first, size))

    def on_device(design: Design, first: Array) -> Moments:
        return lax.all_gather(chunk(design, first + lax.axis_index(AXIS).astype(first.dtype) * size, size), AXIS)

    everywhere = PartitionSpec()
    return jax.shard_map(on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        design, first
    )
