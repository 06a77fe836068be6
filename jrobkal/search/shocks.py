"""Where shocks can occur in a model, how large they typically are, and which are on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import matmul
from jrobkal.backend.eager_control import frozen
from jrobkal.backend.host import array_namespace, compiled_unless_on_host, padded
from jrobkal.inference.augmented import fresh_noise
from jrobkal.models.base import Model
from jrobkal.models.by_step import all_matrices
from jrobkal.numerics.arithmetic import ratio
from jrobkal.search.windows import quantile_neighbors

# A velocity's smallest jump has this many times the variance that a filter leaves in it.
_SHOWS = 12.0


class Readings(NamedTuple):
    """A series whose first ``length`` steps are real. ``absurd`` readings have been made gaps.

    Gaps are inf, since ``jax_debug_nans`` would stop on the padding's NaN.

    ``resolution`` is the variance of each coordinate's rounding. ``varies`` marks the readings
    that neither repeat the previous one nor are at rest. ``extra_noise`` is the variance that each
    reading has beyond the model's.
    """

    y: Array
    length: Array
    absurd: Array
    resolution: Array
    varies: Array
    extra_noise: Array


class Layout(NamedTuple):
    """The ``n = k + q`` shocks of each step: ``k`` jumps of the states ``axes``, then the readings.

    A jump moves the state along its row of ``directions`` ``(k, p)``.

    ``unit`` ``(T, n)`` is the variance of a shock that moves a reading by one deviation of its
    fresh noise, and 0 where there is no shock. ``loadings`` ``(q, k)`` are the jumps' effects on
    the readings, and ``drift`` ``(k,)`` is the variance that their states gain in a step.
    """

    axes: Array
    directions: Array
    unit: Array
    loadings: Array
    drift: Array


class Shocks(NamedTuple):
    """Each candidate shock's law ``N(center, variance)``, ``(T, n)``. A variance of 0 means off.

    A huge variance would drown the others in rounding. So it is capped, and the shock is centered
    on its estimate instead, which has the same limit.
    """

    variance: Array
    center: Array

    @property
    def on(self) -> Array:
        """Which shocks are on."""
        return self.variance > 0


def cap(like: Array) -> float:
    """Return the largest ratio of a shock's variance to that of its estimate.

    Turning it off loses as many digits.
    """
    return 2.0**14 if jnp.finfo(like.dtype).bits > 32 else 2.0**8


def without_own(u: Array, d: Array, variance: Array, center: Array) -> tuple[Array, Array]:
    """Return ``v`` and ``s`` such that a shock, were it off, would have ``v / s`` and ``D / s``.

    Those are its score and its information.
    """
    share = array_namespace(u).maximum(1 - variance * d, 1 / (16 * cap(u)))
    return u + d * center, share


def turned_on(u: Array, d: Array, variance: Array) -> Array:
    """Return the change in log-likelihood when a shock is turned on."""
    return 0.5 * (u * u / (d + 1 / variance) - array_namespace(u).log1p(variance * d))


def jump_count(model: Model) -> int:
    """Return ``k``, the number of states that may jump.

    That is a level and a slope behind each reading, or all of a small state.
    """
    if model.state_dim > 3 and model.obs_dim == 1:
        return 2
    return min(model.state_dim, max(3, 2 * model.obs_dim))


def all_off(model: Model, y: Array) -> Shocks:
    """Return shocks that are all off."""
    zeros: Any = np.zeros((*y.shape[:-1], jump_count(model) + model.obs_dim), y.dtype)
    return Shocks(zeros, zeros)


def over_series(function: Callable[..., Any], readings: Readings, *others: Any) -> Any:
    """Call the function on one series, or map it over a batch of shape ``(N, T, q)``."""
    return (jax.vmap(function) if readings.y.ndim == 3 else function)(readings, *others)


def repeats(y: Array) -> Array:
    """Mark the readings that equal the previous one, in an array of shape ``(..., T, q)``."""
    later = y[..., 1:, :]
    return padded((later == y[..., :-1, :]) & array_namespace(y).isfinite(later), 1, 0, -2)


def at_rest(y: Array) -> Array:
    """Mark the readings that have the value of most readings, such as the 0 between sales."""
    xp = array_namespace(y)
    observed = xp.isfinite(y)
    usual = y == quantile_neighbors(xp.where(observed, y, np.nan), 0.5, -2)[0][..., None, :]
    return usual & (2 * usual.sum(-2, keepdims=True) > observed.sum(-2, keepdims=True))


@compiled_unless_on_host
def screened(y: Array, length: Array) -> Readings:
    """Set aside the readings that are so large that they would drown the others' noise."""
    xp = array_namespace(y)
    values = frozen(xp.where(xp.isfinite(y), y, np.nan))
    info = np.finfo(y.dtype)
    low = xp.abs(quantile_neighbors(values, 0.25, -2)[1])
    high = xp.abs(quantile_neighbors(values, 0.75, -2)[0])
    # Where most readings are 0, nothing says how large the others may be.
    limit = xp.where(low + high > 0, (low + high) / info.eps, float(info.max) ** 0.4)
    absurd = xp.abs(values) > limit[..., None, :]
    y = xp.where(absurd | xp.isnan(values), np.inf, y)
    return Readings(
        y=y,
        length=xp.broadcast_to(length, y.shape[:-2]),
        absurd=absurd,
        resolution=(4 * info.eps * xp.nan_to_num(xp.minimum(low, high))) ** 2,
        varies=xp.isfinite(y) & ~repeats(y) & ~at_rest(frozen(y)),
        extra_noise=xp.zeros_like(y),
    )


def _layout_of(model: Model, readings: Readings) -> Layout:
    """Return the shocks of this model."""
    xp = array_namespace(readings.y)
    live = (xp.arange(len(readings.y), dtype=np.int32) < readings.length)[:, None]
    transition, observations, state_covs, obs_cov = all_matrices(model, len(live))
    noise = fresh_noise(transition, observations, state_covs, obs_cov) + readings.resolution[None]
    noise = xp.where(noise == 0, 1, noise) + readings.extra_noise
    count = xp.maximum(readings.length, 1).astype(noise.dtype)

    def mean(x: Array) -> Array:
        if len(x) == 1:
            return x[0]
        return xp.where(live.reshape(-1, *[1] * (x.ndim - 1)), x, 0).sum(0) / count

    observation = mean(observations)
    direct = mean(observations**2)
    delayed = mean(matmul(observations, transition) ** 2)
    state_cov = mean(state_covs)
    own = mean(transition.diagonal(0, 1, 2))
    links = mean(xp.abs(transition)) > 0
    is_alone = (links | links.T).sum(0) == 1
    drift = mean(xp.abs(transition.diagonal(0, 1, 2) - 1))
    state_noise = state_cov.diagonal()
    seen = xp.where((direct.sum(0) > 0)[None], direct, delayed)
    # The variance that moves a typical one of the readings that see the state by one deviation.
    unit = ratio((seen > 0).sum(0).astype(noise.dtype), (seen / mean(noise)[:, None]).sum(0))

    # Where a velocity alone moves its position, the filter adds up its effect over about
    # (unit / Q)^(1/4) steps. A jump of a few times the variance that is then left already shows.
    drives = (state_cov**2 > 0.5 * xp.outer(state_noise, state_noise)) & (direct.sum(0) > 0)[None]
    left = _SHOWS * xp.maximum(ratio(state_noise, unit), 1e-12) ** 0.75 * unit
    is_velocity = (direct.sum(0) == 0) & drives.any(1)
    unit = xp.where(is_velocity, xp.clip(left, 1e-4 * unit, unit), unit)
    # A shock to a state with a unit root lasts, unlike one to a season, and so does one to a
    # velocity that is only damped. Other states jump only where a reading has no such state behind
    # it. A regressor's coefficient, whose effect varies, is left to its own noise.
    steady = (xp.abs(direct - observation**2) <= 1e-3 * direct).all(0)
    lasting = ((drift < 1e-6) | (is_velocity & (drift < 0.1))) & (unit > 0) & steady
    uncovered = ~((seen > 0) & lasting[None]).any(1)
    # Beside a level, a shock to a single state that fades by itself is a temporary change.
    fades = (own > 0) & (own < 1) & is_alone & (direct.sum(0) > 0) & (model.state_dim == 2)
    needed = ((seen > 0) & uncovered[:, None]).any(0) & (state_noise > 0)
    rank = xp.where(lasting, 2, (needed | fades).astype(int))
    axes = xp.argsort(-rank, stable=True)[: jump_count(model)]
    jumps = xp.where(live & (rank[axes] > 0)[None], unit[axes][None], 0)
    # A velocity jumps at some time within the step, and takes the position along as its noise does.
    drags = ((direct.sum(0) == 0) & (state_noise > 0))[:, None]
    identity = xp.eye(len(unit), dtype=unit.dtype)
    directions = xp.where(drags, ratio(state_cov, state_noise[:, None]), identity)[axes]
    return Layout(
        axes=axes,
        directions=directions,
        unit=xp.hstack([jumps, xp.where(xp.isfinite(readings.y), noise, 0)]),
        loadings=observation[:, axes],
        drift=state_noise[axes],
    )


@compiled_unless_on_host
def layouts(model: Model, readings: Readings) -> Layout:
    """Return the shocks of this model in each of the series."""
    return over_series(partial(_layout_of, model), readings)
