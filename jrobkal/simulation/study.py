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
from jrobkal.backend.eager_control import is_staged
from jrobkal.data.inputs import checked, count, read_key
from jrobkal.inference.arguments import checked_arguments
from jrobkal.inference.results import FilterResult, SmoothResult
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.trees import Static
from jrobkal.numerics.types import Series
from jrobkal.simulation.checkpoint import Checkpoint
from jrobkal.simulation.chunks import ByScenario, Design, chunk_that_fits, every_pair
from jrobkal.simulation.estimators import as_estimator
from jrobkal.simulation.grid import read_grid
from jrobkal.simulation.metrics import read_metrics
from jrobkal.simulation.moments import Moments
from jrobkal.simulation.pooling import pool_in_trace, pool_on_host
from jrobkal.simulation.report import Study
from jrobkal.simulation.simulate import Outliers, Simulation, read_scenarios, simulate

Metric: TypeAlias = Callable[[FilterResult, Simulation], Array]


Contender: TypeAlias = Method | Callable[[Model, Array], Series | FilterResult | SmoothResult]


def _check_methods(methods: Any, cells: Sequence[Any]) -> None:
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError("methods must be a dict by name, such as {'kalman': kalman()}")
    for name, method in methods.items():
        if isinstance(method, Mapping) and (odd := set(method) ^ set(cells)):
            cell = next(x for x in (*cells, *method) if x in odd)
            raise ValueError(
                f"methods[{name!r}] {'has no cell' if cell in cells else 'has the unknown cell'} "
                f"{cell!r}; give a method for each of the keys {list(cells)}"
            )


def _read_methods(
    methods: Any, cells: Sequence[Any], model: Model, filter_model: Any, key: Array, steps: int
) -> tuple[tuple[Any, ...], tuple[Model, ...] | None]:
    """Return the ``methods`` and the ``signals`` of the ``Design`` for this model's cells."""
    own = filter_model
    if not isinstance(own, Mapping):
        own = dict.fromkeys(methods, filter_model)
    if strangers := set(own) - set(methods):
        raise ValueError(f"filter_model names {sorted(strangers)}, which methods does not have")
    pairs: list[Any] = []
    models = []
    dtype = model.state_cov.dtype

    def paired(method: Any, assumed: Model) -> tuple[Any, Any]:
        if isinstance(method, Method) or not callable(method):
            return checked_arguments(method, assumed, dtype, steps, "the study has")
        like = jax.ShapeDtypeStruct((steps, model.obs_dim), dtype)
        return as_estimator(
            method, assumed, like, lambda: simulate(model, key, steps).observations
        ), None

    for name, method in methods.items():
        assumed = model if own.get(name) is None else own[name]
        check_model(assumed, steps, "the study has")
        if assumed.obs_dim != model.obs_dim:
            raise ValueError("filter_model must observe as many coordinates as model")
        models.append(assumed)
        if isinstance(method, Mapping):
            pairs.append(ByScenario(tuple(paired(method[cell], assumed) for cell in cells)))
        else:
            pairs.append(paired(method, assumed))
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
    methods: Mapping[str, Contender | Mapping[Any, Contender]],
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
            estimates or a result with a ``mean``. A dict in its place has one for each cell, keyed
            as the results are.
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

    models = list(model.values()) if isinstance(model, Mapping) else [model]
    if not models:
        raise ValueError("model is an empty dict; give a model, or one for each key")
    for each_model in models:
        check_model(each_model, steps, "the study has")
    outliers = [tuple(read_scenarios(scenarios, x, key, steps).values()) for x in models]
    cells, _ = read_grid(model, scenarios, levels, ())
    _check_methods(methods, cells)

    def design_for(number: int, model: Model) -> Design:
        own = cells[number * len(outliers[0]) :][: len(outliers[0])]
        pairs, signals = _read_methods(methods, own, model, filter_model, key, steps)
        contenders = [
            y for x in methods.values() for y in (x.values() if isinstance(x, Mapping) else [x])
        ]
        return Design(
            methods=pairs,
            model=captured(model, model.state_cov.dtype),
            scenarios=outliers[number],
            key=key,
            kept=kept,
            replicates=np.uint32(replicates),
            metrics=read_metrics(metrics, [model, *(signals or ())], steps, contenders),
            signals=signals,
        )

    designs = [design_for(*x) for x in enumerate(models)]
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
        has_functions = any(pair[1] is None for x in designs for _, pair in every_pair(x))
        quiet = jax.debug_nans(False) if columns or has_functions else nullcontext()
        names = Static((cells, tuple(methods)))
        file = None if checkpoint is None else Checkpoint(checkpoint, (*designs, names))
        with moved_to(mesh, designs) as designs, quiet:
            moments = pool_on_host(designs, replicates, size, mesh, progress, file)
    done, mean, scatter, by_step = moments
    errors = Moments(done, mean.pop("errors"), scatter.pop("errors"), by_step)
    others = Moments(done, mean, scatter, None)
    return Study(errors, cells, tuple(methods), replicates, others, columns, levels)
