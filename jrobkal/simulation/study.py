"""Comparing methods over many replicates."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jrobkal.backend.devices import first_devices, least_memory, mesh_of, moved_to
from jrobkal.backend.driven import is_staged
from jrobkal.data.inputs import checked, count, read_key
from jrobkal.inference.arguments import checked_arguments
from jrobkal.inference.results import FilterResult, SmoothResult
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.trees import Static
from jrobkal.numerics.types import Series
from jrobkal.simulation.checkpoint import Checkpoint
from jrobkal.simulation.chunks import Design, chunk_that_fits
from jrobkal.simulation.grid import read_grid
from jrobkal.simulation.metrics import read_metrics
from jrobkal.simulation.moments import Moments
from jrobkal.simulation.pooling import pool_in_trace, pool_on_host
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


def study(
    methods: Mapping[str, Method | Callable[[Model, Array], Series | FilterResult | SmoothResult]],
    model: Model | Mapping[Any, Model],
    scenarios: Mapping[Any, Outliers],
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
    levels: str | Sequence[str] | None = None,
) -> Study:
    """Run every method in every scenario on common random numbers.

    Memory does not grow with ``replicates``. Replicate ``i`` is what ``simulate`` gives for
    ``jax.random.fold_in(key, i)``, so neither the chunk size nor the devices affect the result
    beyond rounding.

    Args:
        methods: By name, each a method or a function ``(model, y)`` that returns the ``(T, p)``
            estimates or a result with a ``mean``.
        model: The model to simulate; or for a grid, a dict of models.
        scenarios: By key, each a tuple of ``outliers``.
        key: A JAX random key.
        steps: The length of each series.
        replicates: The number of series.
        filter_model: The model to filter with, if not ``model``; or such models by method name.
            If one has another number of states, all errors are those of the signal ``Z x + d``.
        exclude: Steps to leave out of the averages.
        chunk_size: The replicates that a device holds at once. By default they fill about half
            of an accelerator's memory. The number is halved if the device runs out.
        devices: A list or a number of devices; by default all, on all hosts that
            ``jax.distributed`` has joined. Each process must then make the same call. Up to a
            process's own number of devices, each runs the whole study by itself.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.
        metrics: Any of ``"mae"``, ``"coverage"``, ``"nees"`` and ``"detection"``, or a dict of
            functions of ``(filter_result, simulation)``. Each returns a number, or one for each
            step. Read them with `Study.metric`.
        checkpoint: A file that keeps the progress, from which the same call resumes.
        levels: The names of a grid's variables. A cell's key is its model's key followed by its
            scenario's, and has a value for each name. Either key may be a tuple.

    Examples:
        >>> methods = {"kalman": rk.kalman(), "rls": rk.rls_ao()}
        >>> scenarios = {"spikes": (rk.outliers.additive(0.1, 20.0),)}
        >>> model = rk.local_level(1.0, 1.0, 0.0, 1.0)
        >>> key = jax.random.key(0)
        >>> result = rk.study(methods, model, scenarios, key, steps=50, replicates=200)
        >>> mse = result.mse["spikes"]
        >>> bool(mse["rls"] < mse["kalman"] / 5)
        True
        >>> models = {snr: rk.local_level(snr, 1.0, 0.0, 1.0) for snr in (0.1, 1.0)}
        >>> rates = {rate: rk.outliers.additive(rate, 20.0) for rate in (0.05, 0.1)}
        >>> size = {"steps": 50, "replicates": 200}
        >>> list(rk.study(methods, models, rates, key, **size, levels=("snr", "rate")).mse)
        [(0.1, 0.05), (0.1, 0.1), (1.0, 0.05), (1.0, 0.1)]
    """
    steps = count("steps", steps, 1)
    replicates = count("replicates", replicates, 1)
    if replicates >= 2**31:
        raise ValueError("replicates must be below 2**31; pool several studies with different keys")
    chosen = _read_devices(devices)
    kept = _kept_steps(exclude, steps)
    key = read_key(key)

    def design_for(model: Model) -> Design:
        check_model(model, steps, "the study has")
        named = read_scenarios(scenarios, model, key, steps)
        pairs, signals = _read_methods(methods, model, filter_model, key, steps)
        return Design(
            methods=pairs,
            model=captured(model, model.state_cov.dtype),
            scenarios=tuple(named.values()),
            key=key,
            kept=kept,
            replicates=np.uint32(replicates),
            metrics=read_metrics(metrics, [model, *(signals or ())], steps, methods.values()),
            signals=signals,
        )

    designs = [design_for(x) for x in (model.values() if isinstance(model, Mapping) else [model])]
    if not designs:
        raise ValueError("model is an empty dict; give a model, or one for each key")
    columns = designs[0].metrics.columns
    cells, levels = read_grid(model, scenarios, levels, columns)

    staged = is_staged(designs)
    mesh = mesh_of(chosen, staged)
    each = -(-replicates // (1 if mesh is None else mesh.size))
    if chunk_size is None:
        # Equal chunks leave the last one no idle places.
        chunk_size = -(-each // -(-each // chunk_that_fits(designs, least_memory(chosen))))
    size = min(count("chunk_size", chunk_size, 1), each)
    if staged and checkpoint is not None:
        raise ValueError("a study with a checkpoint cannot be traced; call it outside jit")
    if staged:
        moments = pool_in_trace(designs, replicates, size, mesh)
    else:
        # What a method cannot give is NaN, which is no fault.
        has_functions = any(assumed is None for _, assumed in designs[0].methods)
        quiet = jax.debug_nans(False) if columns or has_functions else nullcontext()
        names = Static((cells, tuple(methods)))
        file = None if checkpoint is None else Checkpoint(checkpoint, (*designs, names))
        with moved_to(mesh, designs) as designs, quiet:
            moments = pool_on_host(designs, replicates, size, mesh, progress, file)
    done, mean, scatter, by_step = moments
    errors = Moments(done, mean.pop("errors"), scatter.pop("errors"), by_step)
    others = Moments(done, mean, scatter, None)
    return Study(errors, cells, tuple(methods), replicates, others, columns, levels)
