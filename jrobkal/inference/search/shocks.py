"""Where shocks can occur in a model, how large they typically are, and which are on."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, matmul
from jrobkal.backend.batches import over_series
from jrobkal.inference.augmented import fresh_noise
from jrobkal.models.base import Model
from jrobkal.models.linear import is_time_invariant
from jrobkal.models.system import matrices_at
from jrobkal.numerics.arithmetic import ratio


class Readings(NamedTuple):
    """A series whose first ``length`` steps are real. ``absurd`` readings have been made gaps.

    Gaps are inf, since ``jax_debug_nans`` would stop on the padding's NaN.

    ``resolution`` is the variance of each coordinate's rounding.
    """

    y: Array
    length: Array
    absurd: Array
    resolution: Array


class Layout(NamedTuple):
    """The ``n = k + q`` shocks of each step: ``k`` jumps of the states ``axes``, then the readings.

    A jump moves the state along its row of ``directions`` ``(k, p)``.

    ``unit`` ``(T, n)`` is the variance of a shock that moves a reading by one deviation of its
    fresh noise, and 0 where there is no shock. ``loadings`` ``(q, k)`` are the jumps' effects on
    the readings.
    """

    axes: Array
    directions: Array
    unit: Array
    loadings: Array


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


def jump_count(model: Model) -> int:
    """Return ``k``, the number of states that may jump.

    That is a level and a slope behind each reading, or all of a small state.
    """
    return (
        min(model.state_dim, max(3, 2 * model.obs_dim))
        if model.state_dim <= 3 or model.obs_dim > 1
        else 2
    )


def all_off(model: Model, y: Array) -> Shocks:
    """Return shocks that are all off."""
    zeros: Any = np.zeros((*y.shape[:-1], jump_count(model) + model.obs_dim), y.dtype)
    return Shocks(zeros, zeros)


def screened(y: Array, length: Array) -> Readings:
    """Set aside the readings that are so large that they would drown the others' noise."""
    values = lax.stop_gradient(jnp.where(jnp.isfinite(y), y, jnp.nan))
    eps = float(jnp.finfo(y.dtype).eps)
    low, high = jnp.nanquantile(
        values, jnp.array([0.25, 0.75], y.dtype), axis=0, keepdims=True, method="nearest"
    )
    size = jnp.nan_to_num(jnp.minimum(jnp.abs(low), jnp.abs(high)))
    # Where most readings are 0, nothing says how large the others may be.
    limit = jnp.where(
        jnp.abs(low) + jnp.abs(high) > 0,
        (jnp.abs(low) + jnp.abs(high)) / eps,
        float(jnp.finfo(y.dtype).max) ** 0.4,
    )
    absurd = jnp.abs(values) > limit
    return Readings(
        jnp.where(absurd | jnp.isnan(values), jnp.inf, y), length, absurd, (4 * eps * size[0]) ** 2
    )


def layout_of(model: Model, readings: Readings) -> Layout:
    """Return the shocks of this model."""
    steps = len(readings.y)
    index = jnp.arange(len(readings.y), dtype=jnp.int32)
    live = (index < readings.length)[:, None]

    def at(step: Array) -> tuple[Array, ...]:
        transition, observation, state_cov, obs_cov = matrices_at(model, step)
        later = matmul(observation, transition)
        fresh = fresh_noise(transition, observation, state_cov, obs_cov) + readings.resolution
        drift = jnp.abs(diagonal(transition) - 1)
        return (
            jnp.where(fresh == 0, 1, fresh),
            observation**2,
            later**2,
            state_cov,
            observation,
            drift,
        )

    noise, *each = jax.vmap(at)(index[:1] if is_time_invariant(model) else index)
    count = jnp.maximum(readings.length, 1).astype(noise.dtype)

    def mean(x: Array) -> Array:
        return (
            x[0]
            if len(x) == 1
            else jnp.where(live.reshape(steps, *[1] * (x.ndim - 1)), x, 0).sum(0) / count
        )

    direct, delayed, state_cov, observation, drift = map(mean, each)
    state_noise = diagonal(state_cov)
    seen = jnp.where((direct.sum(0) > 0)[None], direct, delayed)
    # The variance that moves a typical one of the readings that see the state by one deviation.
    unit = ratio((seen > 0).sum(0).astype(noise.dtype), (seen / mean(noise)[:, None]).sum(0))

    # A shock to a state with a unit root lasts, unlike one to a season. Other states jump only
    # where a reading has no such state behind it.
    # A regressor's coefficient, whose effect varies, is left to its own noise.
    steady = (jnp.abs(direct - observation**2) <= 1e-3 * direct).all(0)
    lasting = (drift < 1e-6) & (unit > 0) & steady
    uncovered = ~((seen > 0) & lasting[None]).any(1)
    rank = jnp.where(
        lasting,
        2,
        ((seen > 0) & uncovered[:, None]).any(0).astype(int) * (state_noise > 0).astype(int),
    )
    axes = jnp.argsort(-rank, stable=True)[: jump_count(model)]
    jumps = jnp.where(live & (rank[axes] > 0)[None], unit[axes][None], 0)
    # A velocity jumps at some time within the step, and takes the position along as its noise does.
    drags = ((direct.sum(0) == 0) & (state_noise > 0))[:, None]
    directions = jnp.where(
        drags, ratio(state_cov, state_noise[:, None]), jnp.eye(len(unit), dtype=unit.dtype)
    )[axes]
    return Layout(
        axes,
        directions,
        jnp.hstack([jumps, jnp.where(jnp.isfinite(readings.y), noise, 0)]),
        observation[:, axes],
    )


@jax.jit
def layouts(model: Model, readings: Readings) -> Layout:
    """Return the shocks of this model in each of the series."""
    return over_series(partial(layout_of, model), readings)
