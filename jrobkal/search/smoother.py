"""The whole-series search from the data to the smoothed states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.eager_control import first_or_else, frozen, is_staged, until_done
from jrobkal.backend.host import array_namespace, compiled_unless_on_host, on_host, padded, select
from jrobkal.backend.lengths import indexed_on_host, lengthened, padded_length
from jrobkal.data.inputs import working_dtype
from jrobkal.inference.augmented import with_diffuse_part
from jrobkal.inference.results import SmoothResult
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model, lengthened_model, reading_difference
from jrobkal.models.by_step import signal
from jrobkal.models.linear import LinearModel
from jrobkal.models.validity import is_valid
from jrobkal.numerics.trees import cast
from jrobkal.search import noise_level, sweeps
from jrobkal.search.scores import both_passes
from jrobkal.search.shocks import Readings, all_off, layouts, screened


class ShockEstimates(NamedTuple):
    """What the search has found of each shock, in arrays of shape ``(T, k + q)``.

    ``extra_noise`` is as in ``Readings``. ``axes`` ``(k,)`` are the states that jump.
    """

    on: Array
    size: Array
    variance: Array
    residual: Array
    probability: Array
    extra_noise: Array
    axes: Array


def placed(tree: Any, dtype: Any, compiled: bool) -> Any:
    """Cast the tree, and put it where the search is to run: with NumPy if it can, or with JAX."""
    hosted = tree if compiled else on_host(tree)
    if not compiled and array_namespace(*jax.tree.leaves(hosted)) is np:
        return cast(hosted, dtype, np)
    return jax.tree.map(jnp.asarray, cast(tree, dtype))


def padded_readings(y: Any, steps: int, compiled: bool) -> Readings:
    """Return the series ``(..., T, q)`` in the working dtype, with gaps up to ``steps``."""
    longer = lengthened(y, steps, y.ndim - 2, np.inf)
    return screened(*placed((longer, np.int32(y.shape[-2])), working_dtype(y), compiled))


def rates_only(method: Switching) -> Switching:
    """Return the method's rates alone. Its static fields must not tell compilations apart."""
    return dataclasses.replace(method, lag=0, checks_noise=False)


@compiled_unless_on_host
def _summary(
    task: sweeps.Task, found: sweeps.PosteriorMode, average: sweeps.PosteriorMoments
) -> tuple[SmoothResult, ShockEstimates]:
    method, model, readings, layout, _ = task
    mean, cov, identified, probability, _ = average
    xp = array_namespace(mean)
    jumps = probability[:, : len(layout.axes)]
    bad = xp.where(readings.absurd, 1, probability[:, len(layout.axes) :])
    obs_mean, signal_cov = signal(model, mean, cov)
    result = SmoothResult(
        mean=mean,
        cov=cov,
        obs_mean=obs_mean,
        signal_cov=signal_cov,
        obs_weight=xp.where(xp.isfinite(readings.y), 1 - bad, 0),
        ao_probability=bad.max(1),
        io_probability=jumps.max(1),
    )

    def with_start() -> SmoothResult:
        # This program is compiled already, and under jit XLA drops its unused backward pass.
        filtered, start, _ = both_passes(model, readings, layout.directions, found.shocks).forward
        return with_diffuse_part(model, filtered.mean, start, result)

    if isinstance(model, LinearModel):
        result = first_or_else(result, identified, with_start)
    valid = is_valid(model) & ~xp.isnan(xp.stack(jax.tree.leaves(method))).any()
    shocks = ShockEstimates(
        on=found.shocks.on,
        size=found.size,
        variance=found.uncertainty,
        residual=xp.where(layout.unit > 0, found.residual, np.inf),
        probability=xp.hstack([jumps, bad]),
        extra_noise=readings.extra_noise,
        axes=layout.axes,
    )
    return jax.tree.map(lambda x: xp.where(valid, x, np.nan), result), shocks


class _Turn(NamedTuple):
    found: sweeps.PosteriorMode
    extra_noise: Array
    count: Any
    goes_on: Any


def _extra_noise(task: sweeps.Task, found: sweeps.PosteriorMode) -> Array:
    method, model, readings, layout, _ = task
    xp = array_namespace(readings.y)
    mean = both_passes(model, readings, layout.directions, found.shocks).mean
    expected, _ = signal(model, mean)
    y = xp.where(xp.isfinite(readings.y), readings.y, expected)
    # Without outliers to look for, this is Kalman's smoother.
    noise = xp.where(method.ao_rate + method.io_rate > 0, model.obs_cov.diagonal(0, -2, -1), 0)
    noise = xp.broadcast_to(noise, y.shape)
    local = noise_level.local_factors(readings, reading_difference(model, y, expected), noise)
    return noise_level.extra_noise(local, noise)


def _searched(
    method: Switching, model: Model, y: Any, longest: int | None = None
) -> tuple[sweeps.Task, sweeps.PosteriorMode]:
    staged = is_staged((method, model, y))
    steps = len(y) if staged else padded_length(len(y), longest)
    readings = padded_readings(y, steps, staged)
    options = sweeps.Options(checks_noise=np.array(method.checks_noise))
    given = rates_only(method), lengthened_model(model, steps), readings
    method, model, readings = placed(given, readings.y.dtype, staged)
    task = sweeps.Task(method, model, readings, layouts(model, readings), options)
    off = all_off(model, readings.y)
    by_shock = off.variance
    nothing: Any = np.zeros((), by_shock.dtype)
    unsearched = sweeps.PosteriorMode(off, by_shock, by_shock, by_shock, nothing, nothing)

    def with_noise(extra: Array) -> sweeps.Task:
        noisier = readings._replace(extra_noise=extra)
        return task._replace(readings=noisier, layout=layouts(model, noisier))

    def search(turn: _Turn) -> _Turn:
        """Search, and ask for one more turn if a sensor has been noisier than the model says."""
        given = frozen(with_noise(turn.extra_noise))
        found = sweeps.search(given, off)
        extra = select(turn.count == 0, _extra_noise(given, found), turn.extra_noise)
        return _Turn(found, extra, turn.count + 1, (turn.count == 0) & (extra > 0).any())

    start = _Turn(unsearched, readings.extra_noise, np.int32(0), np.True_)
    found, extra, *_ = until_done(lambda turn: turn.goes_on, search, start, task)
    return with_noise(extra), found


def sampled_outliers(method: Switching, model: Model, y: Any) -> tuple[Any, ...]:
    """Return the padded model and readings, the jumps' directions, and draws of the variances."""
    task, found = _searched(method, model, y)
    variance, center = sweeps.drawn(task, found.shocks)
    # Factored covariances need no cap on a shock's variance.
    variance = (
        variance + center**2 + padded(task.readings.extra_noise, len(task.layout.axes), 0, 1)[None]
    )
    return task.model, task.readings, task.layout.directions, variance


def smooth_whole(
    method: Switching, model: Model, y: Any, longest: int | None = None
) -> tuple[SmoothResult, ShockEstimates]:
    """Smooth a series of at least one step, and also return its most probable shocks.

    ``longest`` is as in ``padded_length``.
    """
    task, found = _searched(method, model, y, longest)
    result, shocks = _summary(task, found, sweeps.average(task, found.shocks))
    result, by_step = jax.tree.map(
        lambda x: indexed_on_host(x, slice(len(y))), (result, shocks[:-1])
    )
    return result, ShockEstimates._make((*by_step, shocks.axes))
