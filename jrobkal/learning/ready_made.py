"""Starting values and builders for the ready-made models."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jrobkal.backend.host import namespace
from jrobkal.models import structural
from jrobkal.models.base import Model, parts_of, with_parts
from jrobkal.models.checks import is_per_reading
from jrobkal.models.combination import combine
from jrobkal.models.linear import LinearModel
from jrobkal.models.structural import checked_regressors
from jrobkal.numerics.containers import column_names
from jrobkal.numerics.inputs import as_floats
from jrobkal.numerics.times import as_duration, as_steps
from jrobkal.numerics.trees import is_traced

_CONSTRUCTORS = (
    structural.local_level,
    structural.local_linear_trend,
    structural.constant_velocity,
    structural.seasonal,
    structural.autoregressive,
    structural.regression,
)
# Arguments that describe the setting and are never estimated.
_SETTINGS = ("dt", "period", "harmonics", "dim", "predict_first", "x", "names")
# Larger arguments are passed as data, since a constant would have to be hashed and compiled in.
_LARGEST_CONSTANT = 64


def constructor_of(part: Any) -> Any:
    """Return the function behind a part."""
    return part.func if isinstance(part, partial) else part


def arguments_of(part: Any) -> dict[str, Any]:
    """Return the arguments that a part was given, by name."""
    signature = inspect.signature(constructor_of(part))
    return dict(
        signature.bind_partial(
            *getattr(part, "args", ()), **getattr(part, "keywords", {})
        ).arguments
    )


def is_by_step(name: str, value: Any, steps: int) -> bool:
    """Tell whether a constructor's argument has a row for each of the data's steps."""
    if not name.endswith("_var"):
        return name == "x"
    shape = as_floats(name, value).shape
    return len(shape) == 3 or (name == "obs_var" and (is_per_reading(value) or shape == (steps,)))


def is_ready_made(build: Any) -> bool:
    """Tell whether this is a ready-made constructor, or a ``partial`` of one.

    A list of those counts too, and may include finished models.
    """
    parts = (
        [x for x in build if not isinstance(x, LinearModel)]
        if isinstance(build, list | tuple)
        else [build]
    )
    return bool(parts) and all(
        any(constructor_of(part) is known for known in _CONSTRUCTORS) for part in parts
    )


@dataclasses.dataclass(frozen=True)
class Builder:
    """A ``build`` that is equal from call to call, so that a second fit does not compile.

    A constructor of None stands for a finished model. Those, and regressors, are passed as
    ``known``.
    """

    constructors: tuple[Callable[..., Any] | None, ...]
    constants: tuple[tuple[tuple[str, Any], ...], ...]
    combined: bool

    def __call__(self, params: Any, known: Sequence[Any]) -> Model:
        """Return the model."""
        parts = zip(
            self.constructors,
            self.constants,
            params if self.combined else [params],
            known,
            strict=True,
        )
        models = [
            with_parts(data, dict(constants)["names"])
            if make is None
            else make(**dict(constants), **estimated, **data)
            for make, constants, estimated, data in parts
        ]
        return combine(*models) if self.combined else models[0]


def _noise_level(ys: Any) -> Any:
    """Guess robustly the variance that each step adds to each coordinate."""
    xp = namespace(ys)
    with warnings.catch_warnings():
        # Gaps can leave no two neighbors, and coarse rounding can make the median 0.
        warnings.simplefilter("ignore", RuntimeWarning)
        rows = xp.where(xp.isfinite(xp.asarray(ys)), xp.asarray(ys), np.nan)
        changes = xp.diff(rows, axis=1).reshape(-1, ys.shape[-1])
        robust = (
            xp.nanmedian(abs(changes - xp.nanmedian(changes, 0, keepdims=True)), 0) / 0.6745
        ) ** 2 / 2
        fallback = xp.nanvar(rows, (0, 1))
    return xp.where(robust > 0, robust, xp.where((fallback > 0) & (fallback < np.inf), fallback, 1))


def variances(start: Any) -> Any:
    """Mark the numbers in the starting values that are variances, and not entries of a matrix."""
    leaves = jax.tree.leaves_with_path(start)
    marks = [
        np.full(np.size(x), path[-1].key.endswith("_var") and np.ndim(x) < 2) for path, x in leaves
    ]
    return np.concatenate(marks)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _settings(part: Any, start: dict[str, Any], ys: Any) -> dict[str, Any]:
    """Return the arguments that are not estimated, as plain numbers."""
    constructor = constructor_of(part)
    steps = ys.shape[1]
    given = arguments_of(part) | {name: start[name] for name in _SETTINGS if name in start}
    if constructor is structural.seasonal and "period" not in given:
        raise ValueError("seasonal needs its period, as in functools.partial(rk.seasonal, 12)")
    if constructor is structural.regression:
        if "x" not in given:
            raise ValueError(
                "regression needs its regressors, as in functools.partial(rk.regression, x)"
            )
        names = given.get("names") or column_names(given["x"])
        given |= {"names": names and [str(name) for name in names], "x": as_floats("x", given["x"])}
    if constructor in (structural.constant_velocity, structural.regression):
        given.setdefault("dim", ys.shape[-1])
    if constructor is not structural.autoregressive:
        given["dt"] = as_steps(given.get("dt", 1.0))
    if "period" in given:
        given["period"] = as_duration(given["period"])
    if "obs_var" in given and is_by_step(
        "obs_var", given["obs_var"], steps if steps != ys.shape[-1] else -1
    ):
        noise = as_floats("obs_var", given["obs_var"])
        given["obs_var"] = noise[:, None] if noise.ndim == 1 else noise
    return given


def _guesses(constructor: Any, given: dict[str, Any], level: Any) -> dict[str, Any]:
    """Return a starting value for each variance and coefficient that is not given."""
    wanted = [name for name in inspect.signature(constructor).parameters if name not in given]
    dt = as_floats("dt", given.get("dt", 1.0)).mean().astype(level.dtype)
    shares = {"obs_var": 1, "accel_var": 0.1 / dt**3, "slope_var": 0.1 / dt**3}
    guesses = {name: level * shares.get(name, 0.1 / dt) for name in wanted if name.endswith("_var")}
    if constructor is structural.regression and "state_var" in guesses:
        squares = (given["x"].reshape(len(given["x"]), -1) ** 2).mean(0).astype(level.dtype)
        guesses["state_var"] = (
            0.1 * guesses["state_var"].mean() / (squares + (squares == 0).astype(level.dtype))
        )
    return guesses | ({"coefficients": np.array([0.5])} if "coefficients" in wanted else {})


class Prepared(NamedTuple):
    """A builder, its ``known`` argument, the starting values, and the names of those to hold."""

    builder: Builder
    known: list[Any]
    start: Any
    held: list[str]


def prepare(build: Any, params: Any, ys: Any) -> Prepared:
    """Return how to fit ready-made models to data ``(N, T, q)``."""
    combined = isinstance(build, list | tuple)
    parts = list(build) if combined else [build]
    starts = [{}] * len(parts) if params is None else list(params) if combined else [params]
    if len(starts) != len(parts) or not all(isinstance(start, dict) for start in starts):
        raise ValueError(
            "params must be a dict of the constructor's arguments, or a list with one for each "
            "constructor"
        )
    level = _noise_level(ys) if ys.shape[-1] > 1 else _noise_level(ys)[0]
    first = next(i for i, part in enumerate(parts) if not isinstance(part, Model))
    estimates: list[dict[str, Any]] = []
    constants: list[tuple[tuple[str, Any], ...]] = []
    known: list[Any] = []
    held = []
    for position, (part, start) in enumerate(zip(parts, starts, strict=True)):
        if isinstance(part, Model):
            estimates = [*estimates, {}]
            constants = [*constants, (("names", parts_of(part)),)]
            known = [*known, part]
            continue
        given = _settings(part, start, ys)
        known.append({"x": checked_regressors(given["x"])} if "x" in given else {})
        if position > first and "obs_var" not in start:
            # Only the sum of the parts' observation noises can be told from the data.
            given.setdefault("obs_var", np.zeros(ys.shape[-1]) if ys.shape[-1] > 1 else 0.0)
        guesses = _guesses(constructor_of(part), given, level)
        guesses |= {
            name: as_floats(name, value) for name, value in start.items() if name not in given
        }
        given.pop("x", None)
        for name in [name for name in given if name != "names" and _is_data(given[name])]:
            guesses[name] = as_floats(name, given.pop(name))
            held.append(f"{position}.{name}" if combined else name)
        estimates.append(guesses)
        constants.append(
            tuple((name, _hashable(np.asarray(value).tolist())) for name, value in given.items())
        )
    constructors = tuple(
        None if isinstance(part, Model) else constructor_of(part) for part in parts
    )
    return Prepared(
        Builder(constructors, tuple(constants), combined),
        known,
        estimates if combined else estimates[0],
        held,
    )


def _is_data(value: Any) -> bool:
    return is_traced(value) or np.size(value) > _LARGEST_CONSTANT
