"""``clean``."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jrobkal.cleaning import choice, components, events
from jrobkal.cleaning.result import Cleaned, Piece
from jrobkal.cleaning.seasons import Season, seasons_of, suggested_periods, usual_period
from jrobkal.inference.arguments import index_of, read_observations, ready
from jrobkal.inference.search.smoother import smooth_whole
from jrobkal.learning import misfit, ready_made
from jrobkal.learning.fit import Fit
from jrobkal.methods.switching import switching
from jrobkal.models.base import Model
from jrobkal.models.system import signal as signal_of
from jrobkal.numerics.inputs import as_floats, checked
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Series

# The normal law's 97.5% quantile.
_BAND = 1.959963984540054
_FEWEST = 3


def _read_columns(y: Any) -> tuple[np.ndarray, list[Any]]:
    """The readings ``(T, q)`` in their own precision, and the coordinates' names."""
    data = as_floats("y", y)
    if is_traced(data):
        raise ValueError("clean chooses a model and builds a table, so it cannot be traced; use fit and smooth")
    data = np.asarray(data)[:, None] if data.ndim == 1 else np.asarray(data)
    if data.ndim != 2 or not data.shape[1] or (data.shape[1] > len(data) and not hasattr(y, "columns")):
        raise ValueError(f"y has shape {data.shape}; give (T,), or (T, q) with time first")
    single = [getattr(y, "name", None) or "y"]
    names = list(y.columns) if hasattr(y, "columns") else single if data.shape[1] == 1 else list(range(data.shape[1]))
    if len(set(names)) < len(names):
        raise ValueError(f"the columns of y need different names; got {names}")
    return np.where(np.isfinite(data), data, np.nan), names


def _read_periods(period: Any, steps: int) -> list[float]:
    checked("period", period, lambda x: (x >= 2) & (x < steps), f"at least 2, and below the {steps} steps of y")
    return [float(each) for each in np.atleast_1d(period)]


def _explained(
    y: np.ndarray, names: list[Any], fit: Fit, parts: list[Any], causes: list[str], correlated: bool = False
) -> tuple[Piece, list[np.ndarray]]:
    """Smooth with the fit. Also returns the signal, its standard deviation and the cleaned readings."""
    data = read_observations(y, fit.model)
    method, model = ready(fit.method, fit.model, data.dtype, len(data))
    out, shocks = smooth_whole(method, model, data)  # type: ignore[arg-type]
    moments = out.obs_mean, out.signal_cov
    if correlated:
        without_noise = dataclasses.replace(model, observation=model.observation.at[..., -1].set(0))
        moments = signal_of(without_noise, out.mean, out.cov)
    signal, variances = np.asarray(moments[0], y.dtype), np.maximum(np.diagonal(np.asarray(moments[1]), 0, 1, 2), 0)
    suspicion = np.asarray(shocks.probability)[:, -len(names) :]
    noise = np.diagonal(np.asarray(model.obs_cov), axis1=-2, axis2=-1)
    described = (
        components.describe(parts, fit.params if isinstance(fit.params, list) else [fit.params], names) if parts else []
    )
    if correlated:
        described[-1] = described[-1]._replace(label="correlated noise")
        noise = noise + np.asarray(model.initial_cov)[-1, -1]
    states = [name for part in described for name in part.states] or [f"state {i}" for i in range(model.state_dim)]
    found = events.bad_readings(names, y - signal, variances + noise, suspicion) + events.jumps(states, shocks)
    title = " + ".join(part.label for part in described) or "the given model"
    piece = Piece(names, title, components.contributions(described, model, np.asarray(out.mean)), found, causes)
    return piece, [signal, np.sqrt(variances), np.where((suspicion > 0.5) | np.isnan(y), signal, y)]


def clean(
    y: Series,
    model: Model | Callable[..., Model] | Sequence[Callable[..., Model]] | None = None,
    *,
    period: float | Sequence[float] | None = None,
) -> Cleaned:
    """Find the signal in a series, its bad readings and its jumps.

    It chooses among a level, a trend and seasons, fits them robustly, and smooths with the whole
    series in hand. It warns, with the cause, where the model does not suit the data.

    Args:
        y: The readings, at even steps. Several columns are cleaned each by itself, unless ``model`` joins them.
        model: In place of the choice: what `fit` takes as ready-made, or a `Model` to use as it is.
        period: The length of a season in steps, or several. By default a dated pandas index
            suggests the hour, day, week and year, and those that the data supports are used.

    Examples:
        >>> noise = jax.random.normal(jax.random.key(0), (60,))
        >>> result = rk.clean(noise.at[10].add(15).at[40:].add(8))
        >>> result.events()[["step", "kind", "name"]].values.tolist()
        [[10, 'reading', 'y'], [40, 'jump', 'level']]
    """
    (data, names), index = _read_columns(y), index_of(y)
    periods = suggested_periods(index) if period is None else _read_periods(period, len(data))

    def seasons_in(column: np.ndarray) -> list[Season]:
        return seasons_of(column, periods or usual_period(column), given=period is not None)

    if isinstance(model, Model):
        if period is not None:
            raise ValueError("period cannot be added to a finished model; combine the model with seasonal(...) instead")
        fits = [Fit(None, model, switching(), jnp.array(True), jnp.zeros(0))]
        explained = [_explained(data, names, fits[0], [], [])]
    else:
        if model is not None and not ready_made.is_ready_made(model):
            raise ValueError(
                "model must be a Model, a ready-made constructor such as local_level, a functools.partial of one, or "
                "a list of those. For a builder of your own, pass fit(build, params, y).model"
            )
        for name, column in zip(names, data.T, strict=True):
            if np.isfinite(column).sum() < _FEWEST:
                raise ValueError(f"{name!r} has fewer than {_FEWEST} observed values, so there is nothing to clean")
        if model is None:
            groups = [([name], data[:, i : i + 1]) for i, name in enumerate(names)]
            chosen = [choice.choose(column[:, 0], seasons_in(column[:, 0])) for _, column in groups]
        else:
            parts = list(model) if isinstance(model, Sequence) else [model]
            seasons = [] if period is None else [each.part for each in seasons_in(data[:, 0])]
            groups, chosen = [(names, data)], [choice.fitted_parts(parts + seasons, data)]
        fits = [each.fitted.fit for each in chosen]
        explained = [
            _explained(values, columns, each.fitted.fit, each.parts, each.fitted.warnings, each.correlated)
            for (columns, values), each in zip(groups, chosen, strict=True)
        ]
    pieces = [piece for piece, _ in explained]
    for piece in pieces:
        misfit.warn([f"{piece.columns[0]}: {text}" if len(pieces) > 1 else text for text in piece.warnings], 2)
    signal, deviation, cleaned = (np.hstack(each) for each in zip(*(arrays for _, arrays in explained), strict=True))
    fit = fits[0] if len(fits) == 1 else dict(zip(names, fits, strict=True))
    return Cleaned(data, signal, signal - _BAND * deviation, signal + _BAND * deviation, cleaned, fit, index, pieces)
