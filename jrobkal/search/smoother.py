"""The whole-series search from the data to the smoothed states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.driven import first_or_else, is_staged
from jrobkal.backend.host import array_namespace, compiled_unless_on_host, on_host
from jrobkal.backend.lengths import indexed_on_host, lengthened, padded_length
from jrobkal.data.inputs import working_dtype
from jrobkal.inference.augmented import with_diffuse_part
from jrobkal.inference.results import SmoothResult
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model, lengthened_model
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import is_valid, signal
from jrobkal.numerics.trees import cast
from jrobkal.search import sweeps
from jrobkal.search.scores import both_passes
from jrobkal.search.shocks import Readings, all_off, layouts, screened


class ShockEstimates(NamedTuple):
    """What the search has found of each shock, in arrays of shape ``(T, k + q)``.

    ``axes`` ``(k,)`` are the states that the jumps belong to.
    """

    on: Array
    size: Array
    variance: Array
    residual: Array
    probability: Array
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
        axes=layout.axes,
    )
    return jax.tree.map(lambda x: xp.where(valid, x, np.nan), result), shocks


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
    return task, sweeps.search(task, all_off(model, readings.y))


def sampled_outliers(method: Switching, model: Model, y: Any) -> tuple[Array, Array, Array]:
    """Return the screened readings, the jumps' directions, and draws of the shocks' variances."""
    task, found = _searched(method, model, y)
    variance, center = sweeps.drawn(task, found.shocks)
    # Factored covariances need no cap on a shock's variance.
    return task.readings.y[: len(y)], task.layout.directions, (variance + center**2)[:, : len(y)]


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
