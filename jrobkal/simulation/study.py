"""Comparing methods over many replicates."""

import operator
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jrobkal.backend import loops
from jrobkal.backend.devices import first_devices, mesh_of, moved_to, room_on
from jrobkal.backend.driven import is_staged
from jrobkal.data.inputs import checked, count, read_key
from jrobkal.inference.arguments import checked_arguments
from jrobkal.inference.results import FilterResult, SmoothResult
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.progress import progress_bar
from jrobkal.numerics.trees import Static, zeros_for
from jrobkal.numerics.types import Series
from jrobkal.simulation.checkpoint import Checkpoint
from jrobkal.simulation.chunks import Design, chunk_that_fits, sharded_chunk
from jrobkal.simulation.metrics import read_metrics
from jrobkal.simulation.moments import Moments, pooled
from jrobkal.simulation.report import Study
from jrobkal.simulation.rivals import as_rival
from jrobkal.simulation.simulate import Outliers, Simulation, read_scenarios, simulate

Metric: TypeAlias = Callable[[FilterResult, Simulation], Array]


def _read_methods(
    methods: Any, model: Model, filter_model: Any, key: Array, steps: int
) -> tuple[tuple[tuple[Any, Any], ...], tuple[Model, ...] | None]:
    """Return the ``methods`` and the ``signals`` of a ``Design``."""
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError("methods must be a dict by name, such as {'kalman': kalman()}")
    own = filter_model
    if not isinstance(own, Mapping):
        own = dict.fromkeys(methods, filter_model)
    if strangers := set(own) - set(methods):
        raise ValueError(f"filter_model names {sorted(strangers)}, which methods does not have")
    pairs: list[tuple[Any, Any]] = []
    models = []
    dtype = model.state_cov.dtype
    for name, method in methods.items():
        assumed = model if own.get(name) is None else own[name]
        check_model(assumed, steps, "the study has")
        if assumed.obs_dim != model.obs_dim:
            raise ValueError("filter_model must observe as many coordinates as model")
        models.append(assumed)
        if callable(method) and not isinstance(method, Method):
            like = jax.ShapeDtypeStruct((steps, model.obs_dim), dtype)
            rival = as_rival(
                method, assumed, like, lambda: simulate(model, key, steps).observations
            )
            pairs.append((rival, None))
        else:
            pairs.append(checked_arguments(method, assumed, dtype, steps, "the study has"))
    if all(each.state_dim == model.state_dim for each in models):
        return tuple(pairs), None
    return tuple(pairs), tuple(captured(each, dtype) for each in models)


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
    requirement = f"steps from 0 to {steps - 1}"
    checked("exclude", exclude, lambda x: (x >= 0) & (x < steps) & (x % 1 == 0), requirement)
    kept[np.asarray(exclude, int)] = False
    if not kept.any():
        raise ValueError("exclude leaves no step to average over")
    return kept


def _each_device(moments: Moments) -> list[Moments]:
    return [jax.tree.map(operator.itemgetter(i), moments) for i in range(len(moments.count))]


def _pool_on_host(
    run: Any, firsts: range, progress: bool | None, file: Checkpoint | None
) -> Moments:
    """Pool in float64, while the next chunk is already running."""
    earlier = None if file is None else file.read()
    result = [] if earlier is None else [earlier]
    firsts = range(0 if earlier is None else int(earlier.count), firsts.stop, firsts.step)
    pending = run(np.uint32(firsts.start)) if firsts else None
    with progress_bar(firsts.stop, " replicates", progress) as bar:
        bar.update(firsts.start)
        for first in firsts:
            done = pending
            pending = run(np.uint32(first + firsts.step)) if first != firsts[-1] else None
            moments = jax.tree.map(partial(np.asarray, dtype=np.float64), done)
            result = [reduce(pooled, result + _each_device(moments))]
            if file is not None:
                file.write(result[0], is_last=pending is None)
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
    metrics: str | Sequence[str | Mapping[str, Metric]] | Mapping[str, Metric] = (),
    checkpoint: str | os.PathLike[str] | None = None,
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
            If one has another number of states, all errors are those of the signal ``Z x + d``.
        exclude: Steps to leave out of the averages.
        chunk_size: The replicates that a device holds at once.
        devices: A list or a number of devices; by default all, on all hosts that
            ``jax.distributed`` has joined. Each process must then make the same call. Up to a
            process's own number of devices, each runs the whole study by itself.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.
        metrics: Any of ``"mae"``, ``"coverage"``, ``"nees"`` and ``"detection"``, or a dict of
            functions of ``(filter_result, simulation)``. Each returns a number, or one for each
            step. Read them with `Study.metric`.
        checkpoint: A file that keeps the progress, from which the same call resumes.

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
    pairs, signals = _read_methods(methods, model, filter_model, key, steps)
    design = Design(
        methods=pairs,
        model=captured(model, model.state_cov.dtype),
        scenarios=tuple(named.values()),
        key=key,
        kept=kept,
        replicates=np.uint32(replicates),
        metrics=read_metrics(metrics, model, steps),
        signals=signals,
    )

    staged = is_staged(design)
    mesh = mesh_of(chosen, staged)
    workers = 1 if mesh is None else mesh.size
    if chunk_size is None:
        own_device = next(x for x in chosen if x.process_index == jax.process_index())
        chunk_size = chunk_that_fits(design, room_on(own_device))
    size = min(count("chunk_size", chunk_size, 1), -(-replicates // workers))
    firsts = range(0, replicates, size * workers)
    if staged and checkpoint is not None:
        raise ValueError("a study with a checkpoint cannot be traced; call it outside jit")
    if staged:
        moments = _pool_in_trace(partial(sharded_chunk, design, size=size, mesh=mesh), firsts)
    else:
        # What a method cannot give is NaN, which is no fault.
        has_functions = any(assumed is None for _, assumed in design.methods)
        quiet = jax.debug_nans(False) if design.metrics.names or has_functions else nullcontext()
        names = Static((tuple(named), tuple(methods)))
        file = None if checkpoint is None else Checkpoint(checkpoint, (design, names))
        with moved_to(mesh, design) as design, quiet:
            run = partial(sharded_chunk, design, size=size, mesh=mesh)
            moments = _pool_on_host(run, firsts, progress, file)
    done, mean, scatter, by_step = moments
    errors = Moments(done, mean.pop("errors"), scatter.pop("errors"), by_step)
    others = Moments(done, mean, scatter, None)
    return Study(errors, tuple(named), tuple(methods), replicates, others, design.metrics.columns)
