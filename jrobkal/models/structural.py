"""Ready-made models."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.containers import column_names, is_categorical
from jrobkal.data.inputs import as_floats, checked, count, finite, scalar
from jrobkal.data.times import as_duration, is_one, is_unit_step, read_dt
from jrobkal.models.checks import (
    by_step,
    covariance,
    in_common_dtype,
    is_per_reading,
    reading_noise,
)
from jrobkal.models.combination import added, block_diagonal, on_one_time_axis
from jrobkal.models.labels import keeps_labels
from jrobkal.models.linear import LinearModel, linear_model
from jrobkal.models.names import Part, one_part
from jrobkal.models.steady import explodes, stationary_cov
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Duration, Matrix, Regressors, TimeSteps, VaryingMatrix, Vector

# Each covariance of such a season takes 72 MB, and a filter returns two for each step.
_LONGEST_SEASON = 3000


def series_counts(*variances: Any, dt: Any = 1.0) -> list[int]:
    """Return the numbers of series that the variances describe.

    The last is the readings', and may be by step.
    """
    shapes = [as_floats("a variance", value).shape for value in variances]
    *of_states, of_readings = shapes
    timed = not is_unit_step(dt) and of_readings == read_dt(dt).shape
    by_reading = is_per_reading(variances[-1]) and of_readings[1:] in ((), (1,))
    if (timed and of_readings not in of_states) or by_reading:
        shapes = of_states
    return [shape[-1] for shape in shapes if shape]


def _dimension(*variances: Any, dt: Any = 1.0) -> int:
    """Return the number of series.

    If the states' variances tell it, a longer vector for the readings is taken to be by step.
    """
    sizes = series_counts(*variances, dt=dt)
    return next((size for size in sizes if size > 1), 1)


def noise_by_step(obs_var: Any, dim: int) -> Any:
    """Return the readings' covariance, checked under its name here."""
    reading_noise("obs_var", obs_var, dim)
    return by_step("obs_var", obs_var, dim)


def finished(model: LinearModel, names: tuple[Part], *arguments: Any) -> LinearModel:
    """Give the model its names, and the dtype of the user's arguments."""
    return dataclasses.replace(in_common_dtype(model, *arguments), _names=names)


def kron(outer: Any, block: Any) -> Array:
    """Return the Kronecker product of the last two axes."""
    outer, block = on_one_time_axis([outer, block], 2)
    products = outer[..., :, None, :, None] * block[..., None, :, None, :]
    *time, a, b, c, d = products.shape
    return products.reshape(*time, a * b, c * d)


def _over(dt: Any, cov: Array) -> Array:
    """Return what a covariance per unit of time adds up to in each step."""
    return cov if is_unit_step(dt) else kron(cov, read_dt(dt)[..., None, None])


def _two_by_two(*entries: Array) -> Array:
    """Build matrices from their four entries, row by row."""
    return array_namespace(*entries).stack(entries, -1).reshape(*entries[0].shape, 2, 2)


def integrated(step: Array) -> tuple[Array, Array]:
    """Return ``F`` and ``Q`` of the state (integral of a unit Brownian motion, that motion)."""
    one = array_namespace(step).ones_like(step)
    transition = _two_by_two(one, step, 0 * one, one)
    return transition, _two_by_two(step**3 / 3, step**2 / 2, step**2 / 2, step)


@keeps_labels
def local_level(
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
    dt: TimeSteps = 1.0,
) -> LinearModel:
    """Build a random walk seen through noise. Vectors of variances give several levels.

    Args:
        state_var: The variance that the level gains in one unit of time.
        obs_var: The variance of a reading. ``(T, 1)``, ``(T, q)`` or a dated pandas series gives
            each reading its own, which may be NaN where the reading is missing.
        initial_mean: As in `linear_model`.
        initial_cov: As in `linear_model`.
        predict_first: As in `linear_model`.
        dt: The time that leads to each reading: a number or ``(T,)``; or durations or the
            readings' time stamps, for which the unit of time is the day.

    Examples:
        >>> rk.local_level(state_var=[1.0, 2.0], obs_var=4.0).state_names
        ('level_0', 'level_1')
    """
    matrices = replicated(np.eye(1), np.ones(1), np.ones(1), state_var, obs_var, dt)
    model = linear_model(*matrices, initial_mean, initial_cov, predict_first=predict_first)
    names = one_part("level", ["level"], model.obs_dim)
    return finished(model, names, state_var, obs_var, initial_mean, initial_cov)


@keeps_labels
def local_linear_trend(
    level_var: VaryingMatrix,
    slope_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
    dt: TimeSteps = 1.0,
) -> LinearModel:
    """Build a level that drifts by a slope. Both are random walks.

    ``dt`` and ``obs_var`` are as in `local_level`. With the single number 1 for ``dt``, traced or
    not, this is the textbook's model in discrete time. With anything else it is exact in continuous
    time, where the slope's noise also reaches the level within a step.

    Examples:
        >>> rk.local_linear_trend(0.3, 0.02, obs_var=1.0).state_names
        ('level', 'slope')
    """
    dim = _dimension(level_var, slope_var, obs_var, dt=dt)
    level = covariance("level_var", level_var, dim)
    slope = covariance("slope_var", slope_var, dim)
    discrete = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 1.0])
    transition, gained = discrete if is_unit_step(dt) else integrated(read_dt(dt))
    if is_traced(dt):
        gained = jnp.where(is_one(dt), discrete[1].astype(gained.dtype), gained)
    model = linear_model(
        kron(np.eye(dim, dtype=np.float32), transition),
        np.kron(np.eye(dim), [[1, 0]]),
        added([kron(_over(dt, level), np.diag([1.0, 0.0])), kron(slope, gained)], 2),
        noise_by_step(obs_var, dim),
        initial_mean,
        initial_cov,
        predict_first=predict_first,
    )
    names = one_part("trend", ["level", "slope"], dim)
    return finished(model, names, level_var, slope_var, obs_var, initial_mean, initial_cov)


def replicated(
    transition: Any,
    observation: Any,
    noisy: Any,
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix,
    dt: Any = 1.0,
) -> tuple[Any, Any, Any, Any]:
    """Return the matrices of a component that each series has a copy of.

    ``noisy`` is its covariance for a ``state_var`` of 1, or the diagonal of that.
    """
    dim = _dimension(state_var, obs_var, dt=dt)
    axes = np.eye(dim, dtype=np.float32)
    shape = np.diag(noisy) if noisy.ndim == 1 else noisy
    state_cov = kron(_over(dt, covariance("state_var", state_var, dim)), shape)
    return (
        kron(axes, transition),
        kron(axes, observation[None]),
        state_cov,
        noise_by_step(obs_var, dim),
    )


def _lagged(name: str, size: int) -> list[str]:
    return [f"{name}_lag{lag}" if lag else name for lag in range(size)]


def _sinusoids(period: Any, pairs: int, dt: Any) -> Array:
    """Return the transition of that many harmonics."""
    if is_unit_step(dt):
        cycle = checked("period", period, lambda x: x >= 2 * pairs, "at least twice harmonics")
    else:
        cycle = checked("period", period, lambda x: x >= 1e-30, "positive")
    cycle = on_host(scalar("period", cycle))
    step = read_dt(dt)
    xp = array_namespace(cycle, step)
    # Without its whole turns, a rotation that returns to its start is exactly the identity.
    turns = [harmonic * step.astype(cycle.dtype) / cycle % 1 for harmonic in range(1, pairs + 1)]
    angles = [2 * math.pi * each for each in turns]
    rotations = block_diagonal(
        [_two_by_two(xp.cos(x), xp.sin(x), -xp.sin(x), xp.cos(x)) for x in angles]
    )
    if is_traced(period) or (is_traced(step) and not is_unit_step(dt)):
        return rotations
    # At the Nyquist frequency the second sinusoid would never be seen.
    steps = 1 if is_unit_step(dt) else np.asarray(step)
    unseen = np.all(2 * pairs * steps / float(period) % 1 == 0)
    return rotations[..., :-1, :-1] if unseen else rotations


@keeps_labels
def seasonal(
    period: Duration,
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix = 0.0,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    harmonics: int | None = None,
    predict_first: bool = True,
    dt: TimeSteps = 1.0,
) -> LinearModel:
    """Build a slowly changing pattern that repeats after ``period``, and sums to zero over it.

    Without ``harmonics`` the states are the last ``period - 1`` effects, newest first, and the
    period is at most 3,000. With it they are that many pairs of sinusoids, which is much faster for
    a long period, and allows one that is not whole and a ``dt`` as in `local_level`.

    Examples:
        >>> rk.seasonal(52.18, state_var=1e-4, harmonics=3).state_dim
        6
    """
    period = as_duration(period)
    label = "season" if is_traced(period) or np.ndim(period) else f"season of {float(period):g}"
    if harmonics is None:
        if not is_unit_step(dt):
            raise ValueError(
                "a season with an effect for each step needs equal steps; give harmonics to use dt"
            )
        size = count("period (unless harmonics is given)", period, 2) - 1
        if size >= _LONGEST_SEASON:
            raise ValueError(
                f"period is {size + 1:,}, but a season with an effect for each step may have at "
                f"most {_LONGEST_SEASON:,}; give harmonics, such as harmonics=10"
            )
        transition: Any = np.eye(size, k=-1) - np.eye(size, 1)
        observation = np.eye(size)[0]
        noisy = np.eye(size)[0]
        states = _lagged("season", size)
    else:
        pairs = count("harmonics", harmonics, 1)
        if 2 * pairs > _LONGEST_SEASON:
            raise ValueError(f"harmonics is {pairs:,}; give at most {_LONGEST_SEASON // 2:,}")
        transition = _sinusoids(period, pairs, dt)
        size = transition.shape[-1]
        label = f"{label} ({pairs} harmonic{'s' * (pairs > 1)})"
        observation = np.tile([1.0, 0.0], pairs)[:size]
        noisy = np.ones(size)
        states = [f"season_{wave}{i + 1}" for i in range(pairs) for wave in ("cos", "sin")][:size]
    matrices = replicated(transition, observation, noisy, state_var, obs_var, dt)
    model = linear_model(*matrices, initial_mean, initial_cov, predict_first=predict_first)
    names = one_part(label, states, model.obs_dim)
    return finished(model, names, state_var, obs_var, initial_mean, initial_cov)


@jax.jit
def stationary_start(transition: Array, state_cov: Array) -> tuple[Array, Array]:
    """Return the stationary covariance, and 1 for each state if there is none."""
    transition, state_cov = (x.reshape(-1, *x.shape[-2:])[0] for x in (transition, state_cov))
    wanders = explodes(transition, rate=-1e-6)
    cov = stationary_cov(jnp.where(wanders, 0, transition), jnp.where(wanders, 0, state_cov))
    return cov, jnp.full(len(cov), wanders, cov.dtype)


@keeps_labels
def autoregressive(
    coefficients: Vector,
    state_var: VaryingMatrix,
    obs_var: VaryingMatrix = 0.0,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    predict_first: bool = True,
) -> LinearModel:
    """Build the model ``x[t] = Σ coefficients[i] x[t-1-i] + v[t]``.

    The states are the last values, newest first.

    Without a prior it starts from its stationary law, or unknown if it has none.

    Examples:
        >>> round(float(rk.autoregressive([0.5], state_var=3.0).initial_cov[0, 0]), 3)
        4.0
    """
    weights = on_host(finite("coefficients", coefficients))
    xp = array_namespace(weights)
    weights = xp.atleast_1d(weights)
    if weights.ndim != 1 or not len(weights):
        raise ValueError(
            f"coefficients has shape {weights.shape}; give a vector with one entry for each lag"
        )
    first = np.eye(len(weights))[0]
    companion = xp.vstack([weights, np.eye(len(weights) - 1, len(weights), dtype=weights.dtype)])
    matrices = replicated(companion, first, first, state_var, obs_var)
    model = linear_model(*matrices, initial_mean, initial_cov, predict_first=predict_first)
    if initial_cov is None:
        cov, unknown = stationary_start(model.transition, model.state_cov)
        if not is_traced(unknown) and not np.any(np.asarray(unknown)):
            unknown = None
        model = dataclasses.replace(model, initial_cov=cov, unknown=unknown)
    names = one_part("autoregression", _lagged("autoregression", len(weights)), model.obs_dim)
    return finished(model, names, coefficients, state_var, obs_var, initial_mean, initial_cov)


def checked_regressors(x: Any) -> Array:
    """Return ``(T, k)``."""
    if is_categorical(x):
        raise ValueError(
            "x is categorical, so its codes are no amounts. Give each category an effect with "
            "pandas.get_dummies(x, drop_first=True), or take one slope with x.astype(float)"
        )
    requirement = "finite (fill its gaps, with 0 where the reading is missing)"
    values = checked("x", x, lambda x: abs(x) < np.inf, requirement)
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise ValueError(f"x has shape {values.shape}; give (T,), or (T, k) with time first")
    return on_host(values)[:, None] if values.ndim == 1 else on_host(values)


@keeps_labels
def regression(
    x: Regressors,
    state_var: VaryingMatrix = 0.0,
    obs_var: VaryingMatrix = 0.0,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    dim: int = 1,
    names: Sequence[str] | None = None,
    dt: TimeSteps = 1.0,
) -> LinearModel:
    """Build the effect ``x[t] @ coefficients`` of known regressors.

    It serves as a part for `combine`, `fit` and `clean`.

    The states are the coefficients. For a forecast, let ``x`` run past the data.

    Args:
        x: ``(T, k)``, ``(T,)`` or a data frame. A pandas index lines it up with the readings.
        state_var: The variance that each coefficient gains in one unit of time: a number or
            ``(k,)``.
        obs_var: As in `local_level`.
        initial_mean: As in `linear_model`; by default the coefficients are unknown.
        initial_cov: As in `linear_model`.
        dim: The number of observed coordinates, each with coefficients of its own.
        names: The coefficients' names; by default the frame's columns.
        dt: As in `local_level`.

    Examples:
        >>> price = rk.regression([0.0, 1.0, 2.0], names=["price"])
        >>> model = rk.combine(rk.local_level(0.0, 1.0), price)
        >>> out = rk.smooth(rk.kalman(), model, [5.0, 8.0, 11.0])
        >>> out.mean[0].round(6).tolist(), model.state_names
        ([5.0, 3.0], ('level', 'price'))
    """
    values = checked_regressors(x)
    dim = count("dim", dim, 1)
    size = values.shape[1]
    axes = np.eye(dim, dtype=np.float32)
    labels = names or column_names(x) or [f"x{i}" for i in range(size)]
    if isinstance(labels, str) or len(labels) != size:
        raise ValueError(
            f"names must be a list with a name for each of the {size} regressors; got {names!r}"
        )
    noises = (
        kron(axes, _over(dt, covariance("state_var", state_var, size))),
        noise_by_step(obs_var, dim),
    )
    model = linear_model(
        np.eye(dim * size), kron(axes, values[:, None]), *noises, initial_mean, initial_cov
    )
    part = one_part("regression", [str(label) for label in labels], dim)
    return finished(model, part, x, state_var, obs_var, initial_mean, initial_cov)
