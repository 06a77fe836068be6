"""Outliers for ``simulate``, ``study`` and ``tune``. A scenario is a tuple of them.

Steps count from 0, and a span ``start, stop`` excludes ``stop``. A size is a number for every
coordinate alike, or a vector. Simulations are differentiable in sizes and scales, but not in rates.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.data.inputs import as_floats, checked, finite, nonnegative, probability, scalar
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Matrix, Number, Vector
from jrobkal.simulation import contamination
from jrobkal.simulation.contamination import Outlier

__all__ = [
    "additive",
    "hold",
    "innovation",
    "jumps",
    "missing",
    "readings",
    "shift",
    "spikes",
    "substitutive",
    "trend",
]


def _rate(rate: Any) -> Array:
    return scalar("rate", probability("rate", rate))


def _inflation(rate: Any, scale: Any, df: Any, kind: str, length: Any = None) -> Outlier:
    if df is not None:
        df = checked("df", df, lambda x: (x > 0) & (x < np.inf), "positive and finite")
        df = scalar("df", df)
    rate, scale = probability("rate", rate), nonnegative("scale", scale)
    if length is None:
        return contamination.Inflation(rate, scale, df, kind)
    length = checked("length", length, lambda x: (x >= 1) & (x < np.inf), "at least 1 and finite")
    length = scalar("length", length)
    # The clean stretches between the patches last at least one step.
    leaves_room = rate <= length / (length + 1) + 1e-6
    if not is_traced(leaves_room) and not np.all(leaves_room):
        raise ValueError(f"patches of length {length} cannot reach the rate {rate}; raise length")
    return contamination.Patches(jnp.where(leaves_room, rate, jnp.nan), scale, df, kind, length)


def _steps(name: str, at: Any) -> Array:
    """Read whole steps. A traced one that is invalid becomes -1, and then gives NaN."""
    given = as_floats(name, at)
    valid = checked(
        name, given, lambda x: (x >= 0) & (x < 2**31) & (x % 1 == 0), "whole steps from 0 on"
    )
    steps = jnp.where(jnp.isnan(valid), -1, valid) if is_traced(given) else given
    if steps.ndim > 1:
        raise ValueError(f"{name} has shape {steps.shape}; give a step or a list of steps")
    return jnp.asarray(steps.astype(np.int32))


def _span(start: Any, stop: Any) -> Array:
    if not is_traced((start, stop)) and not stop > start:
        raise ValueError(
            f"stop must be greater than start, as in range(start, stop); got {start} and {stop}"
        )
    return jnp.stack(
        [scalar("start", _steps("start", start)), scalar("stop", _steps("stop", stop))]
    )


def additive(
    rate: Vector, scale: Vector, df: Number | None = None, *, length: Number | None = None
) -> Outlier:
    """Make a step's observation noise ``scale`` times as large, with probability ``rate``.

    With ``df`` it is then also Student's t; ``additive(1, 1, df=3)`` gives heavy tails throughout.
    A vector of rates hits each coordinate by itself, and ``scale`` may be a vector too.

    With ``length`` the outliers come in patches of that mean length, from a stationary Markov chain
    with two states. ``rate`` stays the share of the steps that are hit.
    """
    return _inflation(rate, scale, df, "ao", length)


def innovation(rate: Vector, scale: Vector, df: Number | None = None) -> Outlier:
    """Do what ``additive`` does to the state noise, so that the outlier lasts."""
    return _inflation(rate, scale, df, "io")


def substitutive(rate: Number, draw: Callable[[Array, tuple[int, ...]], Array] | Vector) -> Outlier:
    """Replace a reading by one that ignores the state, with probability ``rate``.

    ``draw(key, shape)`` returns the ``(T, q)`` candidates, as ``jax.random.cauchy`` does. A number
    or a vector in its place is a stuck sensor.
    """
    if callable(draw):
        return contamination.Substitution(_rate(rate), draw)
    return contamination.Substitution(_rate(rate), finite("draw", draw))


def missing(rate: Vector) -> Outlier:
    """Drop a whole reading with probability ``rate``.

    A vector of rates drops each coordinate by itself.
    """
    return contamination.Dropout(probability("rate", rate))


def spikes(at: Vector, size: Matrix) -> Outlier:
    """Add ``size`` to the readings at the given steps.

    ``size`` is a number, a vector, or a row for each step. With one coordinate, a vector gives
    each step its own size.
    """
    return contamination.Placed(_steps("at", at), finite("size", size), "ao")


def shift(at: Vector, size: Matrix) -> Outlier:
    """Add ``size``, shaped as in ``spikes``, to the state at the given steps."""
    return contamination.Placed(_steps("at", at), finite("size", size), "io")


def trend(start: Number, stop: Number, slope: Vector) -> Outlier:
    """Add ``slope`` to the state at each step from ``start`` up to ``stop``."""
    return contamination.Trend(_span(start, stop), finite("slope", slope))


def hold(start: Number, stop: Number, level: Vector) -> Outlier:
    """Hold the state at exactly ``level`` from ``start`` up to ``stop``.

    It then moves on from there.
    """
    return contamination.Hold(_span(start, stop), finite("level", level))


def _function(function: Any, arguments: str) -> Any:
    if not callable(function):
        raise ValueError(f"function must be a function of {arguments}; got {function!r}")
    return function


def readings(function: Callable[[Array, Array], tuple[Array, Array]]) -> Outlier:
    """Change the readings by a mechanism of your own.

    ``function(key, y)`` gets the ``(T, q)`` readings after the built-in outliers have acted. It
    returns the new readings, and ``(T,)`` booleans for the steps that it hit. A lost reading stays
    lost.

    Examples:
        >>> def saturate(key, y):
        ...     return jnp.minimum(y, 1.0), (y > 1.0).any(1)
        >>> scenario = rk.outliers.readings(saturate)
        >>> series = rk.simulate(rk.local_level(1.0, 1.0), jax.random.key(1), 99, scenario)
        >>> bool(series.observations.max() <= 1)
        True
    """
    return contamination.OwnReadings(_function(function, "(key, y)"))


def jumps(function: Callable[[Array, tuple[int, int]], tuple[Array, Array]]) -> Outlier:
    """Push the state by a mechanism of your own.

    ``function(key, shape)`` returns the pushes of that shape ``(T, p)``, and ``(T,)`` booleans for
    the steps that it hit.
    """
    return contamination.OwnJumps(_function(function, "(key, shape)"))
