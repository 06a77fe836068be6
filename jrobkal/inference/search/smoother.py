"""The whole-series search from the data to the smoothed states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.batches import over_series
from jrobkal.backend.driven import is_staged
from jrobkal.backend.lengths import indexed_on_host, lengthened, padded_length
from jrobkal.inference.results import SmoothResult
from jrobkal.inference.search import sweeps
from jrobkal.inference.search.shocks import Layout, Readings, all_off, layouts, screened
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model, lengthened_model
from jrobkal.models.system import is_valid, signal
from jrobkal.numerics.trees import cast


class ShockEstimates(NamedTuple):
    """What the search has found of each shock, in arrays of shape ``(T, k + q)``.

    ``axes`` ``(k,)`` are the states that the jumps belong to.
    """

    on: Array
    size: Array
    variance: Array
    probability: Array
    axes: Array


_screened = jax.jit(lambda ys, length: over_series(lambda y: screened(y, length), ys))


def padded_readings(ys: Any, steps: int) -> Readings:
    """Return the series ``(N, T, q)``, with gaps appended up to ``steps``."""
    return _screened(lengthened(ys, steps, 1, np.inf), np.int32(ys.shape[1]))


def rates_only(method: Switching, dtype: Any) -> Switching:
    """Return the method's rates alone. Its static fields must not tell compilations apart."""
    return cast(dataclasses.replace(method, lag=0, checks_noise=False), dtype)


@jax.jit
def _summary(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    found: sweeps.State,
    sums: sweeps.Sums,
) -> tuple[SmoothResult, ShockEstimates]:
    readings, layout, found, sums = jax.tree.map(lambda x: x[0], (readings, layout, found, sums))
    axes = layout.axes
    away = sums.mean / sweeps.DRAWS
    mean = sums.first + away
    cov = sums.cov / sweeps.DRAWS - away[:, :, None] * away[:, None]
    # Rounding may leave a state that is known exactly with a variance just below 0.
    cov = jnp.where(jnp.eye(model.state_dim, dtype=bool)[None], jnp.maximum(cov, 0), cov)
    probability = jnp.clip(sums.probability / sweeps.DRAWS, 0, 1)
    jumps = probability[:, : len(axes)]
    bad = jnp.where(readings.absurd, 1, probability[:, len(axes) :])
    obs_mean, signal_cov = signal(model, mean, cov)
    result = SmoothResult(
        mean=mean,
        cov=cov,
        obs_mean=obs_mean,
        signal_cov=signal_cov,
        obs_weight=jnp.where(jnp.isfinite(readings.y), 1 - bad, 0),
        ao_probability=bad.max(1),
        io_probability=jumps.max(1),
    )
    valid = is_valid(model) & ~jnp.isnan(jnp.stack(jax.tree.leaves(method))).any()
    shocks = ShockEstimates(
        found.shocks.on, found.size, found.uncertainty, jnp.hstack([jumps, bad]), axes
    )
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), result), shocks


def _searched(
    method: Switching, model: Model, y: Any, steps: int
) -> tuple[tuple[Any, ...], sweeps.State, Any]:
    """Return what each sweep takes, the search's result, and the method's ``checks_noise``."""
    readings = padded_readings(indexed_on_host(y, None), steps)
    checks_noise = np.array(method.checks_noise)
    method = rates_only(method, readings.y.dtype)
    model = cast(lengthened_model(model, steps), readings.y.dtype)
    inputs = method, model, readings, layouts(model, readings)
    return (
        inputs,
        sweeps.search(
            *inputs, all_off(model, readings.y), sweeps.Options(checks_noise=checks_noise)
        ),
        checks_noise,
    )


def _run(
    method: Switching, model: Model, y: Any, steps: int
) -> tuple[SmoothResult, ShockEstimates]:
    (method, model, readings, layout), found, checks_noise = _searched(method, model, y, steps)
    sums = sweeps.average(method, model, readings, layout, found.shocks, checks_noise)
    return _summary(method, model, readings, layout, found, sums)


def sampled_outliers(method: Switching, model: Model, y: Any) -> tuple[Array, Array, Array]:
    """Return the screened readings, the jumps' directions, and draws of the shocks' variances."""
    steps = len(y) if is_staged((method, model, y)) else padded_length(len(y))
    (method, model, readings, layout), found, checks_noise = _searched(method, model, y, steps)
    variance, center = sweeps.sampled(method, model, readings, layout, found.shocks, checks_noise)
    # Factored covariances need no cap on a shock's variance.
    return readings.y[0, : len(y)], layout.directions[0], (variance + center**2)[:, 0, : len(y)]


_run_traced = jax.jit(_run, static_argnames="steps")


def smooth_whole(method: Switching, model: Model, y: Any) -> tuple[SmoothResult, ShockEstimates]:
    """Smooth a series of at least one step, and also return its most probable shocks."""
    if is_staged((method, model, y)):
        return _run_traced(method, model, y, len(y))
    result, shocks = _run(method, model, y, padded_length(len(y)))
    result, by_step = jax.tree.map(
        lambda x: indexed_on_host(x, slice(len(y))), (result, shocks[:-1])
    )
    return result, ShockEstimates._make((*by_step, shocks.axes))
