"""Models of a moving target. A tracker builds one for each reading, so that must be quick."""

import dataclasses
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.inputs import count, finite, scalar
from jrobkal.data.times import read_dt
from jrobkal.models.base import labeled_as
from jrobkal.models.checks import covariance
from jrobkal.models.labels import keeps_labels
from jrobkal.models.linear import LinearModel, linear_model
from jrobkal.models.names import one_part
from jrobkal.models.structural import finished, integrated, kron, noise_by_step, series_counts
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Matrix, Number, TimeSteps, VaryingMatrix, Vector

# One call moves all arrays to the device, several times sooner than ``device_put`` does.
_placed = jax.jit(lambda arrays: arrays)


def _turning(step: Array, rate: Array, dim: int) -> Array:
    """Return what a turn adds to ``F``. The form with ``sinc`` is smooth at a rate of 0."""
    xp = array_namespace(step, rate)
    angle = rate.astype(step.dtype) * step
    along = xp.stack([step * (xp.sinc(angle / np.pi) - 1), xp.cos(angle) - 1], -1)
    sideways = step * xp.sin(angle / 2) * xp.sinc(angle / (2 * np.pi))
    across = xp.stack([sideways, xp.sin(angle)], -1)
    plane = np.pad(
        np.array([np.eye(2), [[0, -1], [1, 0]]], np.float32), [(0, 0), *[(0, dim - 2)] * 2]
    )
    blocks = (xp.stack([0 * x, x], -1) for x in (along, across))
    own, other = map(kron, plane, blocks)
    return own + other


def _dynamics(step: Array, acceleration: Array, turn_rate: Any) -> tuple[Array, Array]:
    """Return ``F`` and ``Q``."""
    dim = acceleration.shape[-1]
    transition, gained = integrated(step)
    transition = kron(np.eye(dim, dtype=np.float32), transition)
    if turn_rate is not None:
        transition = transition + _turning(step, turn_rate, dim)
    return transition, kron(acceleration, gained)


def _in_full(
    dt: Any, accel_var: Any, obs_var: Any, mean: Any, cov: Any, dim: Any, first: bool, turn: Any
) -> tuple[LinearModel, Array, Any]:
    """Check the arguments. Return the model, and what ``_dynamics`` needs besides the step."""
    if dim is None:
        sizes = series_counts(accel_var, obs_var, dt=dt)
        dim = sizes[0] if sizes else 2
    dim = count("dim", dim, 1 if turn is None else 2)
    acceleration = covariance("accel_var", accel_var, dim)
    rate = None if turn is None else on_host(scalar("turn_rate", finite("turn_rate", turn)))
    transition, noise = _dynamics(read_dt(dt), acceleration, rate)
    observation = np.kron(np.eye(dim), [[1, 0]])
    model = linear_model(
        transition, observation, noise, noise_by_step(obs_var, dim), mean, cov, predict_first=first
    )
    names = one_part("position", ["position", "velocity"], dim)
    return finished(model, names, dt, accel_var, obs_var, mean, cov, turn), acceleration, rate


def _key(value: Any) -> tuple[Any, ...]:
    """Return a small argument's type and value. A ``TypeError`` says that it has no such key."""
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.size <= 256:
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes(), getattr(value, "weak_type", False)
    if isinstance(value, float | int | None):
        return type(value), value
    raise TypeError


@lru_cache(64)
def _remembered(key: Any) -> list[Any]:
    """Return the place for what the last call with this key has checked."""
    return []


def _kinematic(dt: Any, *others: Any) -> LinearModel:
    """Build the model. If only a number ``dt`` is new, the other arguments are not read again."""
    try:
        step: Any = np.asarray(dt, jax.dtypes.canonicalize_dtype(np.result_type(dt)))
        key: Any = type(dt), step.dtype, _key(others), jax.enable_x64.value
        known = _remembered(key)
    except (TypeError, ValueError):
        return _in_full(dt, *others)[0]
    if known and step.dtype.kind == "f" and not step.ndim and 0 <= step < 1e9:
        model, acceleration, rate = known
        dynamics = _dynamics(step, acceleration, rate)
        transition, noise = (x.astype(model.state_cov.dtype) for x in dynamics)
        model = dataclasses.replace(model, transition=transition, state_cov=noise)
        return labeled_as(_placed(model), model)
    model, *rest = _in_full(dt, *others)
    if not step.ndim and not is_traced(model):
        # NumPy's copies outlive a model that is donated.
        known[:] = labeled_as(jax.tree.map(np.array, model), model), *rest
    return model


@keeps_labels
def constant_velocity(
    dt: TimeSteps,
    accel_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    dim: int | None = None,
    predict_first: bool = True,
) -> LinearModel:
    """Build a model of observed positions and hidden velocities, with white-noise acceleration.

    The states are ``(x, vx, y, vy, ...)``.

    Args:
        dt: The time between readings, as in `local_level`; ``dt[t]`` leads to ``y[t]``.
        accel_var: The variance that a velocity gains in one unit of time.
        obs_var: The variance of a position reading, as in `local_level`.
        initial_mean: As in ``linear_model``.
        initial_cov: As in ``linear_model``.
        dim: The number of axes: by default the size of the variances, or 2 if they are numbers.
        predict_first: As in ``linear_model``.

    Examples:
        >>> rk.constant_velocity(0.5, accel_var=1.0, obs_var=4.0, dim=3).state_dim
        6
    """
    return _kinematic(dt, accel_var, obs_var, initial_mean, initial_cov, dim, predict_first, None)


@keeps_labels
def coordinated_turn(
    dt: TimeSteps,
    accel_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    turn_rate: Number,
    dim: int | None = None,
    predict_first: bool = True,
) -> LinearModel:
    """Build `constant_velocity`'s model for a target that turns at a known rate.

    ``turn_rate`` is in radians for each unit of time, from the first axis toward the second. Any
    further axis goes straight. The state noise is that of `constant_velocity`.

    Examples:
        >>> quarter = rk.coordinated_turn(1.0, 0.1, 4.0, turn_rate=jnp.pi / 2)
        >>> (quarter.transition @ jnp.array([0.0, 1.0, 0.0, 0.0])).round(3).tolist()
        [0.637, 0.0, 0.637, 1.0]
    """
    prior = initial_mean, initial_cov
    return _kinematic(dt, accel_var, obs_var, *prior, dim, predict_first, turn_rate)
