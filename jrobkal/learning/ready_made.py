"""Starting values and builders for the ready-made models."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jrobkal.models import structural
from jrobkal.models.base import Model
from jrobkal.numerics.inputs import as_floats
from jrobkal.numerics.trees import is_traced

_CONSTRUCTORS = (
    structural.local_level,
    structural.local_linear_trend,
    structural.constant_velocity,
    structural.seasonal,
    structural.autoregressive,
)
# Arguments that describe the setting and are never estimated.
_SETTINGS = ("dt", "period", "harmonics", "dim", "predict_first")


def constructor_of(part: Any) -> Any:
    """The function behind a part."""
    return part.func if isinstance(part, partial) else part


def arguments_of(part: Any) -> dict[str, Any]:
    """The arguments that a part was given, by name."""
    signature = inspect.signature(constructor_of(part))
    return dict(signature.bind_partial(*getattr(part, "args", ()), **getattr(part, "keywords", {})).arguments)


def is_ready_made(build: Any) -> bool:
    """Whether this is a ready-made constructor, a ``partial`` of one, or a list of those."""
    parts = build if isinstance(build, list | tuple) else [build]
    return bool(parts) and all(any(constructor_of(part) is known for known in _CONSTRUCTORS) for part in parts)


@dataclasses.dataclass(frozen=True)
class _Builder:
    """A ``build`` that is equal from call to call, so that a second fit does not compile."""

    constructors: tuple[Callable[..., Any], ...]
    constants: tuple[tuple[tuple[str, Any], ...], ...]
    combined: bool

    def __call__(self, params: Any) -> Model:
        parts = zip(self.constructors, self.constants, params if self.combined else [params], strict=True)
        models = [constructor(**dict(constants), **estimated) for constructor, constants, estimated in parts]
        return structural.combine(*models) if self.combined else models[0]


def _noise_level(ys: Any) -> Any:
    """For each coordinate, a robust guess at the variance that each step adds. NumPy needs no compiling."""
    xp: Any = jnp if is_traced(ys) else np
    with warnings.catch_warnings():
        # Gaps can leave no two neighbors, and coarse rounding can make the median 0.
        warnings.simplefilter("ignore", RuntimeWarning)
        rows = xp.where(xp.isfinite(xp.asarray(ys)), xp.asarray(ys), np.nan)
        changes = xp.diff(rows, axis=1).reshape(-1, ys.shape[-1])
        robust = (xp.nanmedian(abs(changes - xp.nanmedian(changes, 0, keepdims=True)), 0) / 0.6745) ** 2 / 2
        fallback = xp.nanvar(rows, (0, 1))
    return xp.where(robust > 0, robust, xp.where((fallback > 0) & (fallback < np.inf), fallback, 1))


def variances(start: Any) -> Any:
    """Which of the numbers in the starting values that ``prepare`` guessed are variances."""
    leaves = jax.tree.leaves_with_path(start)
    return np.concatenate([np.full(np.size(x), path[-1].key.endswith("_var")) for path, x in leaves])


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def prepare(build: Any, params: Any, ys: Any) -> tuple[Callable[[Any], Model], Any, list[str]]:
    """The builder, starting values and names to hold for ready-made models on data ``(N, T, q)``."""
    combined = isinstance(build, list | tuple)
    parts = list(build) if combined else [build]
    starts = [{}] * len(parts) if params is None else list(params) if combined else [params]
    if len(starts) != len(parts) or not all(isinstance(start, dict) for start in starts):
        raise ValueError(
            "params must be a dict of the constructor's arguments, or a list with one for each constructor"
        )
    level = _noise_level(ys) if ys.shape[-1] > 1 else _noise_level(ys)[0]
    estimates, constants, held = [], [], []
    for position, (part, start) in enumerate(zip(parts, starts, strict=True)):
        signature = inspect.signature(constructor_of(part))
        given = arguments_of(part) | {name: start[name] for name in _SETTINGS if name in start}
        wanted = [name for name in signature.parameters if name not in given]
        guesses: dict[str, Any] = {
            name: level * (1 if name == "obs_var" else 0.1) for name in wanted if name.endswith("_var")
        }
        if "period" in wanted:
            raise ValueError("seasonal needs its period, as in functools.partial(rk.seasonal, 12)")
        if "dt" in wanted:
            given["dt"] = 1.0
        if constructor_of(part) is structural.constant_velocity:
            given.setdefault("dim", ys.shape[-1])
        if "accel_var" in guesses:
            guesses["accel_var"] = guesses["accel_var"] / as_floats("dt", given["dt"]).mean().astype(level.dtype) ** 3
        if "coefficients" in wanted:
            guesses["coefficients"] = np.array([0.5])
        if position and "obs_var" in guesses and "obs_var" not in start:
            # Only the sum of the parts' observation noises can be told from the data.
            del guesses["obs_var"]
            given["obs_var"] = 0.0
        guesses |= {name: as_floats(name, value) for name, value in start.items() if name not in given}
        for name in [name for name, value in given.items() if is_traced(value) or np.size(value) > 64]:
            guesses[name] = as_floats(name, given.pop(name))
            held.append(f"{position}.{name}" if combined else name)
        estimates.append(guesses)
        constants.append(tuple((name, _hashable(np.asarray(value).tolist())) for name, value in given.items()))
    builder = _Builder(tuple(map(constructor_of, parts)), tuple(constants), combined)
    return builder, estimates if combined else estimates[0], held
