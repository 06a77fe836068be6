"""Comparing methods over many replicates."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jrobkal.backend import loops
from jrobkal.backend.devices import first_devices, mesh_of, moved_to, room_on
from jrobkal.backend.driven import is_staged
from jrobkal.data.inputs import checked, count, read_key
from jrobkal.inference.arguments import ready
from jrobkal.inference.results import FilterResult, SmoothResult
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.progress import progress_bar
from jrobkal.numerics.trees import zeros_for
from jrobkal.numerics.types import Series
from jrobkal.simulation.chunks import Design, chunk_that_fits, sharded_chunk
from jrobkal.simulation.moments import Moments, pooled
from jrobkal.simulation.report import Study
from jrobkal.simulation.rivals import as_rival
from jrobkal.simulation.simulate import Outliers, read_scenarios, simulate


def _read_methods(
    methods: Any, model: Model, filter_model: Any, key: Array, steps: int
) -> tuple[tuple[Any, Any], ...]:
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError("methods must be a dict by name, such as {'kalman': kalman()}")
    own = (
        filter_model if isinstance(filter_model, Mapping) else dict.fromkeys(methods, filter_model)
    )
    if strangers := set(own) - set(methods):
        raise ValueError(f"filter_model names {sorted(strangers)}, which methods does not have")
    pairs: list[tuple[Any, Any]] = []
    dtype = model.state_cov.dtype
    for name, method in methods.items():
        assumed = model if own.get(name) is None else own[name]
        check_model(assumed, steps, "the study has")
        if (assumed.state_dim, assumed.obs_dim) != (model.state_dim, model.obs_dim):
            raise ValueError(
                "filter_model must have as many states and observed coordinates as model"
            )
        if callable(method) and not isinstance(method, Method):
            like = jax.ShapeDtypeStruct((steps, model.obs_dim), dtype)
            pairs.append(
                (
                    as_rival(
                        method, assumed, like, lambda: simulate(model, key, steps).observations
                    ),
                    None,
                )
            )
        else:
            pairs.append(ready(method, assumed, dtype, steps, "the study has"))
    return tuple(pairs)


def _read_devices(devices: Any) -> list[Any]:
    available = jax.devices()
    if isinstance(devices, int) and not 1 <= devices <= len(available):
        raise ValueError(f"devices is {devices}, but JAX sees {len(available)}")
    if devices is None or devices == len(available):
        return available
    chosen = first_devices(devices) if isinstance(devices, int) else list(devices)
    if not chosen:
        raise ValueError("devices is empty; pass None for all of them")
    if not any(device.process_index == jax.process_index() for device in chosen):
        raise ValueError(
            "devices has none of this process's; pass some of jax.local_devices(), or None for all"
        )
    return chosen


def _kept_steps(exclude: Any, steps: int) -> np.ndarray:
    kept = np.ones(steps, bool)
    checked(
        "exclude",
        exclude,
        lambda x: (x >= 0) & (x < steps) & (x % 1 == 0),
        f"steps from 0 to {steps - 1}",
    )
    kept[np.asarray(exclude, int)] = False
    if not kept.any():
        raise ValueError("exclude leaves no step to average over")
    return kept


def _each_device(moments: Moments) -> list[Moments]:
    return [Moments(*row) for row in zip(*moments, strict=True)]


def _pool_on_host(run: Any, firsts: range, progress: bool | None) -> Moments:
    """Pool in float64, while the next chunk is already running."""
    result: list[Moments] = []
    pending = run(np.uint32(0))
    with progress_bar(firsts.stop, " replicates", progress) as bar:
        for first in firsts:
            done = pending
            pending = run(np.uint32(first + firsts.step)) if first != firsts[-1] else None
            moments = jax.tree.map(partial(np.asarray, dtype=np.float64), done)
            result = [reduce(pooled, result + _each_device(moments))]
            bar.update(int(moments.count.sum()))
    return result[0]


def _pool_in_trace(run: Any, firsts: range) -> Moments:
    def add(moments: Moments, first: Array) -> tuple[Moments, None]:
        return reduce(pooled, _each_device(jax.checkpoint(run)(first)), moments), None

    nothing = _each_device(zeros_for(run, np.uint32(0)))[0]
    return loops.scan(add, nothing, jnp.asarray(np.asarray(firsts), jnp.uint32))[0]


def study(
    methods: Mapping[str, Method | Callable[[Model, Array], Series | FilterResult | SmoothResult]],
    model: Model,
    scenarios: Mapping[str, Outliers],
    key: PRNGKeyArray,
    *,
    steps: int,
    replicates: int,
    filter_model: Model | Mapping[str, Model] | None = None,
    exclude: Sequence[int] = (),
    chunk_size: int | None = None,
    devices: int | Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run every method in every scenario on common random numbers.

    Memory does not grow with ``replicates``. Replicate ``i`` is what ``simulate`` gives for
    ``jax.random.fold_in(key, i)``, so neither the chunk size nor the devices affect the result
    beyond rounding.

    Args:
        methods: By name, each a method or a function ``(model, y)`` that returns the ``(T, p)``
            estimates or a result with a ``mean``.
        model: The model to simulate.
        scenarios: By name, each a tuple of ``outliers``.
        key: A JAX random key.
        steps: The length of each series.
        replicates: The number of series.
        filter_model: The model to filter with, if not ``model``; or such models by method name.
        exclude: Steps to leave out of the averages.
        chunk_size: The replicates that a device holds at once.
        devices: A list or a number of devices; by default all, on all hosts that
            ``jax.distributed`` has joined. Each process must then make the same call. Up to a
            process's own number of devices, each runs the whole study by itself.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.

    Examples:
        >>> methods = {"kalman": rk.kalman(), "rls": rk.rls_ao()}
        >>> scenarios = {"spikes": (rk.outliers.additive(0.1, 20.0),)}
        >>> model = rk.local_level(1.0, 1.0, 0.0, 1.0)
        >>> key = jax.random.key(0)
        >>> result = rk.study(methods, model, scenarios, key, steps=50, replicates=200)
        >>> mse = result.mse["spikes"]
        >>> bool(mse["rls"] < mse["kalman"] / 5)
        True
    """
    steps = count("steps", steps, 1)
    replicates = count("replicates", replicates, 1)
    if replicates >= 2**31:
        raise ValueError("replicates must be below 2**31; pool several studies with different keys")
    check_model(model, steps, "the study has")
    chosen = _read_devices(devices)
    kept = _kept_steps(exclude, steps)
    key = read_key(key)
    named = read_scenarios(scenarios, model, key, steps)
    pairs = _read_methods(methods, model, filter_model, key, steps)
    design = Design(
        pairs,
        captured(model, model.state_cov.dtype),
        tuple(named.values()),
        key,
        kept,
        np.uint32(replicates),
    )

    staged = is_staged(design)
    mesh = mesh_of(chosen, staged)
    workers = 1 if mesh is None else mesh.size
    fitting = chunk_that_fits(
        design, room_on(next(x for x in chosen if x.process_index == jax.process_index()))
    )
    size = min(
        fitting if chunk_size is None else count("chunk_size", chunk_size, 1),
        -(-replicates // workers),
    )
    firsts = range(0, replicates, size * workers)
    if staged:
        moments = _pool_in_trace(partial(sharded_chunk, design, size=size, mesh=mesh), firsts)
    else:
        # A function that gives no predictions has NaN for their MSE, which is no fault.
        quiet = (
            jax.debug_nans(False)
            if any(pair[1] is None for pair in design.methods)
            else nullcontext()
        )
        with moved_to(mesh, design) as design, quiet:
            moments = _pool_on_host(
                partial(sharded_chunk, design, size=size, mesh=mesh), firsts, progress
            )
    return Study(moments, tuple(named), tuple(methods), replicates)
