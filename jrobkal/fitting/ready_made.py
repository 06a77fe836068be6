"""Starting values and builders for the ready-made models."""

import dataclasses
import inspect
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.calendar import Clock
from jrobkal.data.inputs import as_floats
from jrobkal.data.times import as_duration, as_steps, is_duration
from jrobkal.models import kinematics, structural
from jrobkal.models.arma import arma, invertible_arma, is_stationary
from jrobkal.models.base import Model, varying
from jrobkal.models.checks import is_per_reading
from jrobkal.models.combination import combine
from jrobkal.models.labels import BY_STEP
from jrobkal.models.linear import LinearModel
from jrobkal.models.structural import checked_regressors
from jrobkal.numerics.trees import is_traced

_CONSTRUCTORS = (
    structural.local_level,
    structural.local_linear_trend,
    kinematics.constant_velocity,
    kinematics.coordinated_turn,
    structural.seasonal,
    structural.autoregressive,
    structural.regression,
    arma,
)
# Arguments that describe the setting and are never estimated.
_SETTINGS = ("dt", "period", "harmonics", "dim", "predict_first", "x", "names")


def constructor_of(part: Any) -> Any:
    """Return the function behind a part."""
    return part.func if isinstance(part, partial) else part


def arguments_of(part: Any) -> dict[str, Any]:
    """Return the arguments that a part was given, by name."""
    signature = inspect.signature(constructor_of(part))
    bound = signature.bind_partial(*getattr(part, "args", ()), **getattr(part, "keywords", {}))
    return dict(bound.arguments)


def is_ready_made(build: Any) -> bool:
    """Tell whether this is a ready-made constructor, or a ``partial`` of one.

    A list of those counts too, and may include finished models.
    """
    given = build if isinstance(build, list | tuple) else [build]
    constructors = [constructor_of(x) for x in given if not isinstance(x, LinearModel)]
    known = [any(x is each for each in _CONSTRUCTORS) for x in constructors]
    return bool(known) and all(known)


def varies_in_time(build: Any) -> bool:
    """Tell whether any of these ready-made parts may have an argument for each step."""
    parts = build if isinstance(build, list | tuple) else [build]
    given = (arguments_of(x).get(y) for x in parts if not isinstance(x, Model) for y in BY_STEP)
    return any(x is not None and np.ndim(x) for x in given) or any(
        varying(x) for x in parts if isinstance(x, Model)
    )


def noise_level(ys: Any) -> Any:
    """Guess robustly the variance that each step adds to each coordinate."""
    ys = on_host(ys)
    xp = array_namespace(ys)
    with warnings.catch_warnings():
        # Gaps can leave no two neighbors, and coarse rounding can make the median 0.
        warnings.simplefilter("ignore", RuntimeWarning)
        rows = xp.where(xp.isfinite(ys), ys, np.nan)
        changes = xp.diff(rows, axis=1).reshape(-1, ys.shape[-1])
        distances = abs(changes - xp.nanmedian(changes, 0, keepdims=True))
        robust = (xp.nanmedian(distances, 0) / 0.6745) ** 2 / 2
        fallback = xp.nanvar(rows, (0, 1))
    return xp.where(robust > 0, robust, xp.where((fallback > 0) & (fallback < np.inf), fallback, 1))


def variances(start: Any) -> Any:
    """Mark the numbers in the starting values that are variances, and not entries of a matrix."""
    leaves = jax.tree.leaves_with_path(start)
    marks = [
        np.full(np.size(x), path[-1].key.endswith("_var") and np.ndim(x) < 2) for path, x in leaves
    ]
    return np.concatenate(marks)


def _settings(part: Any, start: dict[str, Any], ys: Any, clock: Clock | None) -> dict[str, Any]:
    """Return the arguments that are not estimated."""
    constructor = constructor_of(part)
    given = arguments_of(part) | {name: start[name] for name in _SETTINGS if name in start}
    if constructor is structural.seasonal and "period" not in given:
        raise ValueError("seasonal needs its period, as in functools.partial(rk.seasonal, 12)")
    if constructor is structural.regression and "x" not in given:
        raise ValueError(
            "regression needs its regressors, as in functools.partial(rk.regression, x)"
        )
    is_kinematic = constructor in (kinematics.constant_velocity, kinematics.coordinated_turn)
    if is_kinematic or constructor is structural.regression:
        given.setdefault("dim", ys.shape[-1])
    if is_kinematic:
        given.setdefault("dt", 1.0)
    if is_duration(given.get("period")) and "dt" not in given and clock and clock.days:
        given["period"] = clock.in_steps(as_duration(given["period"]))
    noise = given.get("obs_var", 0.0)
    if np.shape(noise) == ys.shape[1:2] != ys.shape[2:] and not is_per_reading(noise):
        given["obs_var"] = as_floats("obs_var", noise)[:, None]
    return given


def _arma_start(given: dict[str, Any], start: dict[str, Any]) -> dict[str, Any]:
    """Return the starting values of an ``arma``, and take its orders out of what is ``given``."""
    start = dict(start)
    for name in ("ar", "ma"):
        if type(given.get(name)) is int:
            start.setdefault(name, given.pop(name))
        if name in given:
            continue
        if name not in start or (type(start[name]) is int and start[name] < 0):
            raise ValueError(
                f"arma needs the order {name}, as in functools.partial(rk.arma, ar=2, ma=1), or "
                "starting values"
            )
        if type(start[name]) is int:
            # No factor of these two polynomials cancels.
            start[name] = 0.2 ** np.arange(1, start[name] + 1)
        if not np.size(start[name]):
            given[name] = ()
        elif name == "ma" and not is_traced(start) and not is_stationary(-np.ravel(start[name])):
            raise ValueError(f"the starting values ma={start[name]} are not invertible")
    # White noise in the readings is one more moving average, which the data cannot tell apart.
    if "obs_var" not in start:
        given.setdefault("obs_var", 0.0)
    return start


def _guesses(constructor: Any, given: dict[str, Any], level: Any) -> dict[str, Any]:
    """Return a starting value for each variance and coefficient that is not given."""
    wanted = [name for name in inspect.signature(constructor).parameters if name not in given]
    dt = as_floats("dt", as_steps(given.get("dt", 1.0))).mean().astype(level.dtype)
    shares: dict[str, Any] = (
        {"state_var": 1}
        if constructor is arma
        else {"obs_var": 1, "accel_var": 0.1 / dt**3, "slope_var": 0.1 / dt**3}
    )
    guesses = {name: level * shares.get(name, 0.1 / dt) for name in wanted if name.endswith("_var")}
    if constructor is structural.regression and "state_var" in guesses:
        squares = (checked_regressors(given["x"]) ** 2).mean(0).astype(level.dtype)
        squares += (squares == 0).astype(level.dtype)
        guesses["state_var"] = 0.1 * guesses["state_var"].mean() / squares
    return guesses | ({"coefficients": np.array([0.5])} if "coefficients" in wanted else {})


@dataclasses.dataclass(frozen=True)
class Builder:
    """Ready-made parts with their given arguments, as a function of the estimated ones.

    A finished model stands for itself. Two builders are equal if all their arguments are numbers.
    """

    parts: tuple[Any, ...]
    given: tuple[tuple[tuple[str, Any], ...], ...]
    combined: bool

    def __call__(self, params: Any) -> Model:
        """Return the model."""
        each = zip(self.parts, self.given, params if self.combined else [params], strict=True)
        models: list[Any] = [
            part if isinstance(part, Model) else part(**dict(given), **estimated)
            for part, given, estimated in each
        ]
        return combine(*models) if self.combined else models[0]

    def armas(self, places: Any) -> tuple[Any, ...]:
        """Return those of ``Parameters``, given each parameter's place in the vector."""
        return tuple(
            tuple(tuple(np.ravel(own.get(name, ())).tolist()) for name in ("ar", "ma", "state_var"))
            for part, own in zip(self.parts, places if self.combined else [places], strict=True)
            if part is arma
        )

    @property
    def holds_no_data(self) -> bool:
        """Whether the builder is hashable, so that what it builds can be remembered."""
        plain = all(isinstance(x, int | float | tuple) for each in self.given for _, x in each)
        has_model = any(isinstance(x, Model) for x in self.parts)
        return plain and not has_model and not is_traced(self.given)


def prepare(
    build: Any, params: Any, ys: Any, clock: Clock | None, all_free: bool
) -> tuple[Builder, Any]:
    """Return the builder of ready-made parts, and starting values for the data ``(N, T, q)``."""
    combined = isinstance(build, list | tuple)
    parts = list(build) if combined else [build]
    starts: list[Any] = [{}] * len(parts)
    if params is not None:
        starts = list(params) if combined else [params]
    if len(starts) != len(parts) or not all(isinstance(start, dict) for start in starts):
        raise ValueError(
            "params must be a dict of the constructor's arguments, or a list with one for each "
            "constructor"
        )
    count = ys.shape[-1]
    level = noise_level(ys) if count > 1 else noise_level(ys)[0]
    first = next(i for i, part in enumerate(parts) if not isinstance(part, Model))
    estimated = []
    settings = []
    for position, (part, start) in enumerate(zip(parts, starts, strict=True)):
        given: dict[str, Any] = {}
        guesses = {}
        if not isinstance(part, Model):
            given = _settings(part, start, ys, clock)
            if position > first and "obs_var" not in start:
                # Only the sum of the parts' observation noises can be told from the data.
                given.setdefault("obs_var", (0.0,) * count if count > 1 else 0.0)
            if constructor_of(part) is arma:
                start = _arma_start(given, start)
            guesses = _guesses(constructor_of(part), given, level)
            guesses |= {x: as_floats(x, value) for x, value in start.items() if x not in given}
        estimated.append(guesses)
        settings.append(tuple(given.items()))
    # An optimizer stalls at the edge of the invertible region. So a step may cross that edge and
    # be reflected, unless that would change a value that is held.
    constructors = [
        invertible_arma if x is arma and not (all_free and "state_var" in free) else x
        for x, free in zip(map(constructor_of, parts), estimated, strict=True)
    ]
    builder = Builder(tuple(constructors), tuple(settings), combined)
    return builder, estimated if combined else estimated[0]
