"""``clean``."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jrobkal.cleaning import choice, events
from jrobkal.cleaning.result import Cleaned, ColumnGroup
from jrobkal.cleaning.seasons import Season, seasons_of, suggested_periods, usual_period
from jrobkal.cleaning.timeline import Timeline, keeps_its_own_time, timeline_of
from jrobkal.inference.arguments import read_series
from jrobkal.inference.search.smoother import smooth_whole
from jrobkal.inference.tables import effects
from jrobkal.learning import misfit, ready_made
from jrobkal.learning.fitted import Fit
from jrobkal.methods.switching import switching
from jrobkal.models.base import Model, parts_of
from jrobkal.models.linear import LinearModel
from jrobkal.models.names import state_names
from jrobkal.models.system import signal as signal_of
from jrobkal.numerics.containers import column_names, index_of, named_columns
from jrobkal.numerics.inputs import as_floats, checked
from jrobkal.numerics.times import as_times, in_days
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Duration, Series

# The normal law's 97.5% quantile.
_BAND = 1.959963984540054
_FEWEST = 3


def _read_columns(y: Any) -> tuple[np.ndarray, list[Any]]:
    """Return the readings ``(T, q)`` in their own precision, and the coordinates' names."""
    data = as_floats("y", y)
    if is_traced(data):
        raise ValueError(
            "clean chooses a model and builds a table, so it cannot be traced; use fit and smooth"
        )
    data = np.asarray(data)[:, None] if data.ndim == 1 else np.asarray(data)
    if (
        data.ndim != 2
        or not data.shape[1]
        or (data.shape[1] > len(data) and named_columns(y) is None)
    ):
        raise ValueError(f"y has shape {data.shape}; give (T,), or (T, q) with time first")
    names = column_names(y) if len(column_names(y) or ()) == data.shape[1] else None
    names = names or (["y"] if data.shape[1] == 1 else list(range(data.shape[1])))
    if len(set(names)) < len(names):
        raise ValueError(f"the columns of y need different names; got {names}")
    return np.where(np.isfinite(data), data, np.nan), names


def _read_periods(period: Any, timeline: Timeline) -> list[float]:
    if (durations := as_times(period)) is not None:
        if timeline.days is None or durations.dtype.kind != "m":
            raise ValueError(
                "period must be a number of steps, or a duration if y has a dated index"
            )
        period = (in_days(durations) / timeline.days).round(6)
    span = timeline.times[-1] + 1
    checked(
        "period",
        period,
        lambda x: (x >= 2) & (x < span),
        f"at least 2, and below the {span:g} steps of y",
    )
    return [float(each) for each in np.atleast_1d(period)]


def _is_regression(model: Any) -> bool:
    """Tell whether this is a regression without noise, which can only be meant as a part."""
    alone = isinstance(model, Model) and [part.label for part in parts_of(model)] == ["regression"]
    return alone and not np.any(model.obs_cov)


def _explained(
    y: np.ndarray,
    names: list[Any],
    timeline: Timeline,
    fit: Fit,
    causes: list[str],
    correlated: bool = False,
) -> tuple[ColumnGroup, list[np.ndarray]]:
    """Smooth with the fit, and describe what it shows.

    The arrays that follow the description are the signal, its standard deviation and the cleaned
    readings, by row.
    """
    method, model, data = read_series(fit.method, fit.model, y)
    out, shocks = smooth_whole(method, model, data)  # type: ignore[arg-type]
    moments = (out.obs_mean, out.signal_cov)
    parts = parts_of(fit.model)
    noise = np.diagonal(np.asarray(model.obs_cov), axis1=-2, axis2=-1)
    if correlated and isinstance(model, LinearModel):
        without_noise = dataclasses.replace(model, observation=model.observation.at[..., -1].set(0))
        moments = signal_of(without_noise, out.mean, out.cov)
        noise = noise + np.asarray(model.initial_cov)[-1, -1]
        parts = (*parts[:-1], parts[-1]._replace(label="correlated noise"))
    signal = np.asarray(moments[0], y.dtype)
    variances = np.maximum(np.diagonal(np.asarray(moments[1]), 0, 1, 2), 0)
    suspicion = np.asarray(shocks.probability)[:, -len(names) :]
    found = events.bad_readings(names, y - signal, variances + noise, suspicion)
    found += events.jumps(state_names(parts, names), shocks)
    # A jump within a gap is dated by the first reading that shows it.
    order = np.argsort(timeline.steps)
    rows = order[np.searchsorted(timeline.steps[order], [event.step for event in found])]
    found = [event._replace(step=int(row)) for event, row in zip(found, rows, strict=True)]
    components = {}
    if isinstance(model, LinearModel) and len(parts) > 1:
        each = effects(
            parts, np.asarray(model.observation), np.asarray(out.mean), np.asarray(out.cov)
        )
        components = {label: means[timeline.steps] for label, (means, _) in each.items()}
    title = " + ".join(part.label for part in parts)
    arrays = signal, np.sqrt(variances), np.where((suspicion > 0.5) | np.isnan(y), signal, y)
    return ColumnGroup(names, title, components, found, causes), [x[timeline.steps] for x in arrays]


def _chosen(
    data: np.ndarray, names: list[Any], model: Any, period: Any, timeline: Timeline
) -> list[tuple[list[Any], np.ndarray, choice.Candidate]]:
    """Return the names, readings and fitted model of each group of columns."""
    periods = (
        suggested_periods(timeline.days) if period is None else _read_periods(period, timeline)
    )

    def seasons_in(column: np.ndarray) -> list[Season]:
        tried = (
            periods if period is not None or timeline.days else usual_period(column, timeline.times)
        )
        return seasons_of(column, timeline.times, tried, given=period is not None)

    for name, column in zip(names, data.T, strict=True):
        if np.isfinite(column).sum() < _FEWEST:
            raise ValueError(
                f"{name!r} has fewer than {_FEWEST} observed values, so there is nothing to clean"
            )
    if model is None or _is_regression(model):
        given = [] if model is None else [model]
        pairs = zip(names, data.T, strict=True)
        return [
            ([name], x[:, None], choice.choose(x, seasons_in(x), given, timeline))
            for name, x in pairs
        ]
    parts = list(model) if isinstance(model, Sequence) else [model]
    seasons = [] if period is None else [each.part for each in seasons_in(data[:, 0])]
    return [(names, data, choice.fitted_parts(parts + seasons, data, timeline))]


def clean(
    y: Series,
    model: Model | Callable[..., Model] | Sequence[Callable[..., Model] | Model] | None = None,
    *,
    period: Duration | Sequence[Duration] | None = None,
) -> Cleaned:
    """Find the signal in a series, its bad readings and its jumps.

    It chooses among a level, a trend and seasons, fits them robustly, and smooths with the whole
    series in hand. It warns, with the cause, where the model does not suit the data.

    Args:
        y: The readings. A dated pandas index may be uneven, unsorted or repeat itself. Several
            columns are cleaned each by itself, unless ``model`` joins them.
        model: In place of the choice: what `fit` takes as ready-made, or a `Model` to use as it is.
            A `regression` alone is added to the choice.
        period: The length of a season, in usual steps or as a duration; or several. By default a
            dated index suggests the hour, day, week and year, and those that the data supports are
            used. Without dates 4, 7, 12, 24 and 52 steps are tried.

    Examples:
        >>> noise = jax.random.normal(jax.random.key(0), (60,))
        >>> result = rk.clean(noise.at[10].add(15).at[40:].add(8))
        >>> result.events()[["step", "kind", "name"]].values.tolist()
        [[10, 'reading', 'y'], [40, 'jump', 'level']]
    """
    data, names = _read_columns(y)
    index = index_of(y)
    if not (model is None or isinstance(model, Model) or ready_made.is_ready_made(model)):
        raise ValueError(
            "model must be a Model, a ready-made constructor such as local_level, a "
            "functools.partial of one, or a list of those. For a builder of your own, pass "
            "fit(build, params, y).model"
        )
    given = [] if model is None else list(model) if isinstance(model, Sequence) else [model]
    timeline = timeline_of(None if any(map(keeps_its_own_time, given)) else index, len(data))
    by_step = timeline.spread(data)
    if isinstance(model, Model) and not _is_regression(model):
        if period is not None:
            raise ValueError(
                "period cannot be added to a finished model; combine the model with "
                "seasonal(...) instead"
            )
        fits = [Fit(None, timeline.arranged(model), switching(), jnp.array(True), jnp.zeros(0))]
        explained = [_explained(by_step, names, timeline, fits[0], [])]
    else:
        chosen = _chosen(by_step, names, model, period, timeline)
        fits = [best.fitted.fit for _, _, best in chosen]
        explained = [
            _explained(
                values, columns, timeline, best.fitted.fit, best.fitted.warnings, best.correlated
            )
            for columns, values, best in chosen
        ]
    groups = [group for group, _ in explained]
    for group in groups:
        misfit.warn(
            [f"{group.columns[0]}: {text}" if len(groups) > 1 else text for text in group.warnings],
            2,
        )
    signal, deviation, cleaned = (
        np.hstack(each) for each in zip(*(arrays for _, arrays in explained), strict=True)
    )
    fit = fits[0] if len(fits) == 1 else dict(zip(names, fits, strict=True))
    band = signal - _BAND * deviation, signal + _BAND * deviation
    return Cleaned(data, signal, *band, cleaned, fit, index, groups, timeline.steps)
