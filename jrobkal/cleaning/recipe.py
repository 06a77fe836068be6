"""``clean``."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jrobkal.backend.host import beside, repeating
from jrobkal.backend.threads import with_current_settings
from jrobkal.cleaning import choice
from jrobkal.cleaning.explanation import Explanation, explained
from jrobkal.cleaning.result import Cleaned
from jrobkal.cleaning.scales import Scale, scales_for
from jrobkal.cleaning.seasons import USUAL, suggested_periods
from jrobkal.cleaning.series import Series, for_rows
from jrobkal.data.index import check_no_stray
from jrobkal.data.inputs import checked, warn, working_dtype
from jrobkal.data.inputs import choice as one_of
from jrobkal.data.table import Table, coordinate_names, read_table
from jrobkal.data.times import as_duration, is_duration
from jrobkal.fitting import ready_made
from jrobkal.fitting.fit import Plan
from jrobkal.fitting.fitted import Fit, in_dtype
from jrobkal.methods.switching import switching
from jrobkal.models.base import Model, parts_of, periods_of, with_source
from jrobkal.numerics import types
from jrobkal.numerics.progress import showing_passes
from jrobkal.numerics.trees import is_traced

_FEWEST = 3
# From this many series on, it pays to compile the whole search and to use several threads.
_MANY = 100
_MOST_THREADS = 4


class _Job(NamedTuple):
    """One fit's work: some ``columns`` of the ``rows`` that have one ``id``.

    ``chooses`` says that the series' parts are additions to a model that is still to be chosen.
    """

    id: Any
    rows: Any
    columns: slice
    series: Series
    chooses: bool
    period: Any
    plan: Plan
    dtype: Any


def _read(y: Any, coordinates: int | None) -> Table:
    """Return the readings as ``(T, q)`` in their own precision, with a name for each column."""
    table = read_table(y, "y", coordinates)
    if is_traced(table.values):
        raise ValueError(
            "clean chooses a model and builds a table, so it cannot be traced; use fit and smooth"
        )
    data = np.asarray(table.values)
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or not data.shape[1] or (data.shape[1] > len(data) and not table.columns):
        raise ValueError(f"y has shape {data.shape}; give (T,), or (T, q) with time first")
    names = coordinate_names(table.columns, data.shape[1])
    if len(set(names)) < len(names):
        raise ValueError(f"the columns of y need different names; got {names}")
    return table._replace(values=np.where(np.isfinite(data), data, np.nan), columns=names)


def _periods(period: Any, series: Series) -> list[float] | None:
    """Return the periods that the user gave, in steps."""
    if period is None:
        return None
    periods = list(period) if np.ndim(period) or isinstance(period, list | tuple) else [period]
    for i, each in enumerate(periods):
        if is_duration(each):
            if series.clock is None or series.clock.days is None:
                raise ValueError(
                    "period must be a number of steps, or a duration if y has a dated index"
                )
            periods[i] = series.clock.in_steps(as_duration(each))
    span = series.step_times[-1] + 1
    requirement = f"at least 2, and below the {span:g} steps of y"
    checked("period", periods, lambda x: (x >= 2) & (x < span), requirement)
    return [float(each) for each in periods]


def _is_regression(model: Any) -> bool:
    """Tell whether this is a regression without noise, which can only be meant as a part."""
    alone = isinstance(model, Model) and [part.label for part in parts_of(model)] == ["regression"]
    return alone and not np.any(np.asarray(model.obs_cov))


def _given_periods(parts: list[Any], period: Any) -> list[float]:
    """Return the periods that the user gave in steps, by themselves or in parts."""
    own = [ready_made.arguments_of(x).get("period") for x in parts if not isinstance(x, Model)]
    own += [each for x in parts if isinstance(x, Model) for each in periods_of(x)]
    own += list(period) if isinstance(period, list | tuple) else [period]
    return [float(x) for x in own if isinstance(x, int | float)]


def _jobs(table: Table, model: Any, period: Any) -> list[_Job]:
    """Split the table into its series, and those into their columns unless a model joins them."""
    parts = []
    if model is not None:
        parts = list(model) if isinstance(model, Sequence) else [model]
    chooses = model is None or _is_regression(model)
    names = table.columns or []
    groups = [slice(i, i + 1) for i in range(len(names))] if chooses else [slice(None)]
    whole: dict[Any, Any] = {None: slice(None)}
    every = table.series or whole
    jobs = []
    for name, rows in every.items():
        own = table
        given = parts
        if table.series is not None:
            own = table.part(rows)
            given = [for_rows(part, rows, len(table.values)) for part in parts]
        if own.times is not None:
            own = own._replace(times=own.times.suiting(_given_periods(given, period)))
        dtype = working_dtype(own.values)
        for column, count in zip(names, np.isfinite(own.values).sum(0), strict=True):
            if count < _FEWEST:
                where = repr(column) if name is None else f"{column!r} of {name!r}"
                raise ValueError(
                    f"{where} has fewer than {_FEWEST} readings, so there is nothing to clean"
                )
        for columns in groups:
            values = own.values[:, columns].astype(float)
            series = Series(own._replace(values=values, columns=names[columns]), given)
            if series.is_irregular and own.times is not None:
                check_no_stray(own.times)
            jobs.append(_Job(name, rows, columns, series, chooses, period, Plan(), dtype))
    return jobs


def _possible_periods(job: _Job) -> list[float]:
    """Return the periods of all seasons that the model may come to have."""
    clock = job.series.clock
    dated = clock is not None and clock.days is not None
    usual = suggested_periods(clock) if clock and dated else list(USUAL)
    own = _given_periods(job.series.parts, None)
    return [*usual, *own, *(_periods(job.period, job.series) or ())]


def _candidate(job: _Job, transform: str | None, uses_profiles: bool) -> choice.Candidate:
    """Fit the parts that the user gave, or choose them."""
    series = job.series
    chooser = choice.Chooser(series, _periods(job.period, series), job.plan, uses_profiles)
    options = scales_for(series.table.values, transform, (series.table.columns or ["y"])[0])
    if job.chooses:
        return chooser.best(options)
    view = choice.View(series, options[0])
    seasons = [] if job.period is None else [each.part for each in chooser.seasons(view)]
    return choice.fitted_parts(view, series.parts + seasons, job.plan)


def _raw_fit(job: _Job) -> Fit:
    """Fit the data as it is, with neither a transformation nor a profile."""
    with jax.enable_x64(True), beside(job.series.table.values):
        return in_dtype(_candidate(job, None, False).fitted.fit, job.dtype)


def _clean_one(transform: str | None, job: _Job) -> tuple[Explanation, Fit | Callable[[], Fit]]:
    """Clean one group of columns, and return its fit or the way to get one for the raw data."""
    with jax.enable_x64(True):
        series = job.series.without_faults(_possible_periods(job))
        job = job._replace(series=series)
        if job.chooses or not all(isinstance(part, Model) for part in series.parts):
            view, _, fitted, plan, fading = choice.with_changing_noise(
                _candidate(job, transform, True)
            )
            fit = fitted.fit
            explanation = explained(view, fit, fitted.warnings, plan, fading, job.chooses)
        else:
            model = with_source(series.timed(series.parts[0]), from_clean=True)
            fit = Fit(None, model, switching(), jnp.array(True), jnp.zeros(0))
            view = choice.View(series, Scale())
            explanation = explained(view, fit, [], job.plan, None, False)
        if view.scale.name is None and view.profile is None:
            return explanation, in_dtype(fit, job.dtype)
    return explanation, partial(_raw_fit, job)


def _clean_all(jobs: list[_Job], transform: str | None, progress: bool | None) -> list[Any]:
    if len(jobs) == 1:
        with showing_passes(progress):
            return [_clean_one(transform, jobs[0])]
    many = len(jobs) >= _MANY
    if many:
        longest = max(len(job.series.step_times) for job in jobs)
        jobs = [job._replace(plan=job.plan._replace(longest=longest)) for job in jobs]
    pool = ThreadPoolExecutor(min(_MOST_THREADS, (os.cpu_count() or 1) + 1))
    with showing_passes(progress, len(jobs)) as bar, repeating(many):
        try:
            # The first series compiles what the others need. XLA then runs many side by side.
            results = [_clean_one(transform, jobs[0])]
            bar.update()
            waiting = [partial(_clean_one, transform, job) for job in jobs[1:]]
            if many:
                waiting = [partial(pool.submit(with_current_settings(x)).result) for x in waiting]
            for result in waiting:
                results.append(result())
                bar.update()
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def clean(
    y: types.Series,
    model: Model | Callable[..., Model] | Sequence[Callable[..., Model] | Model] | None = None,
    *,
    period: types.Duration | Sequence[types.Duration] | None = None,
    transform: Literal["auto", "log", "sqrt"] | None = "auto",
    progress: bool | None = None,
) -> Cleaned:
    """Find the signal in a series, its bad readings and its jumps.

    It chooses a scale, a level or a trend, and seasons. It fits them robustly, and smooths with the
    whole series in hand. Where the model does not suit the data, it warns and names the cause. It
    computes in float64, whatever JAX is set to.

    Args:
        y: The readings. Their times may be uneven, unsorted or repeated. Each id of a long table
            is cleaned by itself, and so is each column unless ``model`` joins them.
        model: What `fit` takes as ready-made, or a `Model` to use as it is. It replaces the
            choice, except that a `regression` alone is added to it.
        period: The length of a season, or several, in usual steps or as a duration such as
            ``"7D"``. By default dates suggest the hour, day, week and year, and those that the
            data supports are used. Without dates 4, 7, 12, 24 and 52 steps are tried.
        transform: The scale to model the data on. ``"auto"`` chooses it by likelihood, unless
            ``model`` replaces the choice. All results are in the data's own terms.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.

    Examples:
        >>> noise = jax.random.normal(jax.random.key(0), (60,))
        >>> result = rk.clean(noise.at[10].add(15).at[40:].add(8))
        >>> result.events()[["step", "kind", "name"]].values.tolist()
        [[10, 'reading', 'y'], [40, 'jump', 'level']]
    """
    table = _read(y, getattr(model, "obs_dim", None) if not _is_regression(model) else None)
    if transform is not None:
        one_of("transform", transform, ("auto", "log", "sqrt"))
    if not (model is None or isinstance(model, Model) or ready_made.is_ready_made(model)):
        raise ValueError(
            "model must be a Model, a ready-made constructor such as local_level, a "
            "functools.partial of one, or a list of those. For a builder of your own, pass "
            "fit(build, params, y).model"
        )
    if isinstance(model, Model) and not _is_regression(model):
        if period is not None:
            raise ValueError(
                "period cannot be added to a finished model; combine the model with "
                "seasonal(...) instead"
            )
        if transform not in ("auto", None):
            raise ValueError("a finished model is used as it is; transform the data yourself")
    with beside(table.values):
        jobs = _jobs(table, model, period)
        results = _clean_all(jobs, transform, progress)
    arrays = np.empty((4, *table.values.shape), table.values.dtype)
    ranks = np.empty(len(table.values), int)
    groups = []
    fits = []
    for job, ((group, *values), fit) in zip(jobs, results, strict=True):
        arrays[:, job.rows, job.columns] = values
        ranks[job.rows] = job.series.timeline.steps
        groups.append(group if table.series is None else group.among(job.id, job.rows))
        fits.append(fit)
        named = [] if table.series is None else [job.id]
        if len(group.columns) < len(table.columns or ()):
            named.append(group.columns[0])
        for text in group.warnings:
            warn("".join(f"{name}: " for name in named) + text, RuntimeWarning)
    signal, lower, upper, cleaned = arrays
    return Cleaned(
        table.values, signal, lower, upper, cleaned, table.index, groups, ranks, fits, table.times
    )
