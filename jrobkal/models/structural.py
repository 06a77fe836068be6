"""Ready-made models, and their sums."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jrobkal.models.base import check_model, varying
from jrobkal.models.checks import covariance, in_common_dtype
from jrobkal.models.linear import LinearModel, linear_model
from jrobkal.models.steady import explodes, stationary_cov
from jrobkal.models.system import model_at
from jrobkal.numerics.inputs import as_floats, checked, count, finite, nonnegative, scalar
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Matrix, NumberPerStep, VaryingMatrix, Vector


def _dimension(*variances: Any) -> int:
    """The number of series that the variances describe."""
    shapes = [as_floats("a variance", value).shape for value in variances]
    return max((shape[-1] for shape in shapes if shape), default=1)


def _typed(model: LinearModel, *arguments: Any) -> LinearModel:
    """The model in the dtype of the user's arguments, not that of the constants added to them."""
    return in_common_dtype({"model": model}, *arguments)["model"]


def _kron(outer: Array, block: Any) -> Array:
    """The Kronecker product of the last two axes."""
    return jnp.vectorize(jnp.kron, signature="(a,b),(c,d)->(m,n)")(*_on_one_time_axis([outer, block], 2))


def _two_by_two(*entries: Array) -> Array:
    """Matrices from their four entries, row by row."""
    return jnp.stack(entries, -1).reshape(*entries[0].shape, 2, 2)


def local_level(
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
) -> LinearModel:
    """A random walk seen through noise. Vectors or matrices of variances give several levels.

    Examples:
        >>> rk.local_level(state_var=[1.0, 2.0], obs_var=4.0).state_dim
        2
    """
    dim = _dimension(state_var, obs_var)
    noises = covariance("state_var", state_var, dim), covariance("obs_var", obs_var, dim)
    model = linear_model(np.eye(dim), np.eye(dim), *noises, initial_mean, initial_cov, predict_first=predict_first)
    return _typed(model, state_var, obs_var, initial_mean, initial_cov)


def local_linear_trend(
    level_var: VaryingMatrix,
    slope_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
) -> LinearModel:
    """A level that drifts by a slope, both random walks. Each series' states are (level, slope).

    Examples:
        >>> rk.local_linear_trend(0.3, 0.02, obs_var=1.0).state_dim
        2
    """
    dim = _dimension(level_var, slope_var, obs_var)
    level, slope = covariance("level_var", level_var, dim), covariance("slope_var", slope_var, dim)
    model = linear_model(
        np.kron(np.eye(dim), [[1, 1], [0, 1]]),
        np.kron(np.eye(dim), [[1, 0]]),
        _added([_kron(level, np.diag([1.0, 0.0])), _kron(slope, np.diag([0.0, 1.0]))], 2),
        covariance("obs_var", obs_var, dim),
        initial_mean,
        initial_cov,
        predict_first=predict_first,
    )
    return _typed(model, level_var, slope_var, obs_var, initial_mean, initial_cov)


def constant_velocity(
    dt: NumberPerStep,
    accel_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    dim: int | None = None,
    predict_first: bool = True,
) -> LinearModel:
    """Positions observed, velocities hidden, driven by continuous white-noise acceleration.

    The states are ``(x, vx, y, vy, ...)``.

    Args:
        dt: The time between readings; ``(T,)`` for irregular ones, ``dt[t]`` leading to ``y[t]``.
        accel_var: The variance that a velocity gains in one unit of time.
        obs_var: The variance of a position reading.
        initial_mean: As in ``linear_model``.
        initial_cov: As in ``linear_model``.
        dim: The number of axes: by default the size of the variances, or 2 if they are numbers.
        predict_first: As in ``linear_model``.

    Examples:
        >>> rk.constant_velocity(0.5, accel_var=1.0, obs_var=4.0, dim=3).state_dim
        6
    """
    if dim is None:
        sized = any(as_floats("a variance", value).ndim for value in (accel_var, obs_var))
        dim = _dimension(accel_var, obs_var) if sized else 2
    axes = jnp.eye(count("dim", dim, 1))
    step = nonnegative("dt", dt)
    if step.ndim > 1:
        raise ValueError(f"dt has shape {step.shape}; give a number, or (T,) for irregular times")
    gained, one = _two_by_two(step**3 / 3, step**2 / 2, step**2 / 2, step), jnp.ones_like(step)
    model = linear_model(
        _kron(axes, _two_by_two(one, step, jnp.zeros_like(step), one)),
        np.kron(np.eye(dim), [[1, 0]]),
        _kron(covariance("accel_var", accel_var, dim), gained),
        covariance("obs_var", obs_var, dim),
        initial_mean,
        initial_cov,
        predict_first=predict_first,
    )
    return _typed(model, dt, accel_var, obs_var, initial_mean, initial_cov)


def _replicated(
    transition: Any, observation: Any, noisy: Any, state_var: VaryingMatrix, obs_var: VaryingMatrix
) -> tuple[Any, ...]:
    """The matrices of a component that each series has a copy of."""
    dim = _dimension(state_var, obs_var)
    axes, state_cov = jnp.eye(dim), _kron(covariance("state_var", state_var, dim), np.diag(noisy))
    return _kron(axes, transition), _kron(axes, observation[None]), state_cov, covariance("obs_var", obs_var, dim)


def seasonal(
    period: float,
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix = 0.0,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    harmonics: int | None = None,
    predict_first: bool = True,
) -> LinearModel:
    """A slowly changing pattern that repeats after ``period`` steps and sums to zero over them.

    Without ``harmonics`` the states are the last ``period - 1`` effects, newest first. With it
    they are that many pairs of sinusoids, which is much faster for a long period and allows one
    that is not whole.

    Examples:
        >>> rk.seasonal(52.18, state_var=1e-4, harmonics=3).state_dim
        6
    """
    if harmonics is None:
        size = count("period (unless harmonics is given)", period, 2) - 1
        transition: Any = np.eye(size, k=-1) - np.eye(size, 1)
        observation = noisy = np.eye(size)[0]
    else:
        pairs = count("harmonics", harmonics, 1)
        cycle = scalar("period", checked("period", period, lambda x: x >= 2 * pairs, "at least twice harmonics"))
        angles = 2 * math.pi * jnp.arange(1, pairs + 1, dtype=cycle.dtype) / cycle
        # At the Nyquist frequency the second sinusoid would never be seen.
        size = 2 * pairs - int(not is_traced(period) and period == 2 * pairs)
        rotations = _two_by_two(jnp.cos(angles), jnp.sin(angles), -jnp.sin(angles), jnp.cos(angles))
        transition = _block_diagonal(list(rotations))[:size, :size]
        observation, noisy = np.tile([1.0, 0.0], pairs)[:size], np.ones(size)
    matrices = _replicated(transition, observation, noisy, state_var, obs_var)
    model = linear_model(*matrices, initial_mean, initial_cov, predict_first=predict_first)  # type: ignore[call-arg]
    return _typed(model, state_var, obs_var, initial_mean, initial_cov)


def autoregressive(
    coefficients: Vector,
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix = 0.0,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
) -> LinearModel:
    """``x[t] = Σ coefficients[i] x[t-1-i] + v[t]``. The states are the last values, newest first.

    Without a prior it starts from its stationary law, or unknown if it has none.

    Examples:
        >>> round(float(rk.autoregressive([0.5], state_var=3.0).initial_cov[0, 0]), 3)
        4.0
    """
    weights = jnp.atleast_1d(finite("coefficients", coefficients))
    if weights.ndim != 1 or not len(weights):
        raise ValueError(f"coefficients has shape {weights.shape}; give a vector with one entry for each lag")
    first = np.eye(len(weights))[0]
    companion = jnp.eye(len(weights), k=-1, dtype=weights.dtype).at[0].set(weights)
    matrices = _replicated(companion, first, first, state_var, obs_var)
    model = linear_model(*matrices, initial_mean, initial_cov, predict_first=predict_first)  # type: ignore[call-arg]
    if initial_cov is None:
        now = model_at(model, 0)
        wanders = explodes(companion, rate=-1e-6)
        cov = stationary_cov(jnp.where(wanders, 0, now.transition), jnp.where(wanders, 0, now.state_cov))
        unknown = jnp.full(model.state_dim, wanders, cov.dtype) if is_traced(wanders) or wanders else None
        model = dataclasses.replace(model, initial_cov=cov, unknown=unknown)
    return _typed(model, coefficients, state_var, obs_var, initial_mean, initial_cov)


def _on_one_time_axis(arrays: list[Any], axes: int) -> list[Array]:
    """In one dtype, and each array without a time axis repeated if another has one."""
    time = jnp.broadcast_shapes(*(x.shape[:-axes] for x in arrays))
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *(x.dtype for x in arrays)))
    return [jnp.broadcast_to(jnp.asarray(x, dtype), time + x.shape[-axes:]) for x in arrays]


def _added(arrays: list[Array], axes: int) -> Array:
    return jax.tree.reduce(jnp.add, _on_one_time_axis(arrays, axes))


def _side_by_side(arrays: list[Array], axes: int) -> Array:
    return jnp.concatenate(_on_one_time_axis(arrays, axes), -1)


def _block_diagonal(blocks: list[Array]) -> Array:
    blocks = _on_one_time_axis(blocks, 2)
    return (jax.vmap(jax.scipy.linalg.block_diag) if blocks[0].ndim == 3 else jax.scipy.linalg.block_diag)(*blocks)


def _starting_at_first_reading(model: LinearModel) -> LinearModel:
    if not model.predict_first:
        return model
    now = model_at(model, 0)
    mean, transition = now._propagate(model.initial_mean, jnp.int32(0))
    cov = transition @ model.initial_cov @ transition.T + now.state_cov
    unknown = None if model.unknown is None else (jnp.abs(transition) @ model.unknown > 0).astype(cov.dtype)
    return dataclasses.replace(model, initial_mean=mean, initial_cov=cov, unknown=unknown, predict_first=False)


def combine(*models: LinearModel) -> LinearModel:
    """The sum of independent linear models: states side by side, readings and their noises added.

    Examples:
        >>> rk.combine(rk.local_linear_trend(0.1, 0.01, 1.0), rk.seasonal(12, 0.01)).state_dim
        13
    """
    if not models or not all(isinstance(model, LinearModel) for model in models):
        raise ValueError("models must be one or more linear models, as in combine(level, season)")
    if len({model.obs_dim for model in models}) > 1:
        raise ValueError(
            f"models observe {[model.obs_dim for model in models]} coordinates; give them all the same number"
        )
    lengths = [len(values) for model in models for values in varying(model).values()]
    for model in models:
        check_model(model, lengths[0] if lengths else None, "another of the models has")
    predict_first = all(model.predict_first for model in models)
    parts = list(models) if predict_first else [_starting_at_first_reading(model) for model in models]

    def each(name: str) -> list[Array]:
        return [getattr(part, name) for part in parts]

    unknown = [jnp.zeros_like(part.initial_mean) if part.unknown is None else part.unknown for part in parts]
    combined = LinearModel(
        transition=_block_diagonal(each("transition")),
        observation=_side_by_side(each("observation"), 2),
        state_cov=_block_diagonal(each("state_cov")),
        obs_cov=_added(each("obs_cov"), 2),
        initial_mean=_side_by_side(each("initial_mean"), 1),
        initial_cov=_block_diagonal(each("initial_cov")),
        unknown=None if all(part.unknown is None for part in parts) else _side_by_side(unknown, 1),
        state_offset=_side_by_side(each("state_offset"), 1),
        obs_offset=_added(each("obs_offset"), 1),
        predict_first=predict_first,
    )
    return _typed(combined, models)
