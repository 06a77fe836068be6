"""Smoothing with the chosen model, and saying what it shows in the data's own terms."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jrobkal.backend.host import on_host
from jrobkal.cleaning import events, faults, tails
from jrobkal.cleaning.choice import View
from jrobkal.cleaning.events import Event
from jrobkal.cleaning.forecast_origin import ForecastOrigin
from jrobkal.cleaning.profiles import Profile
from jrobkal.cleaning.result import ColumnGroup
from jrobkal.cleaning.verdict import Context, Verdict, verdict_on
from jrobkal.data.table import column_order
from jrobkal.fitting.fit import Plan
from jrobkal.fitting.fitted import Fit
from jrobkal.inference.aligned_data import align
from jrobkal.inference.arguments import checked_arguments
from jrobkal.inference.tables import effects
from jrobkal.models.base import Model, parts_of
from jrobkal.models.by_step import signal as signal_of
from jrobkal.models.linear import LinearModel, with_idle_states
from jrobkal.models.names import Part, state_names
from jrobkal.numerics.gain import BAND
from jrobkal.search.smoother import ShockEstimates, smooth_whole


class Explanation(NamedTuple):
    """A group of columns with its events, and the arrays of `Cleaned` for its rows."""

    group: ColumnGroup
    signal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cleaned: np.ndarray


def _jumps(
    view: View,
    names: list[str],
    shocks: ShockEstimates,
    signal: np.ndarray,
    noise: Any,
    temporary: int | None,
) -> list[Event]:
    """List the jumps in the data's terms. ``temporary`` is the state whose jumps fade."""
    found = []
    for event, axis in events.jumps(names, shocks):
        after = signal[event.step].mean()
        own = float(np.mean(noise[event.step]))
        if view.scale.name is not None:
            size = view.scale.back(after, own) - view.scale.back(after - event.size, own)
            event = event._replace(size=float(size), stderr=event.stderr * abs(size / event.size))
        found.append(event._replace(kind="temporary") if axis == temporary else event)
    return found


def _unusual(residuals: np.ndarray, profile: Profile | None, steps: np.ndarray) -> np.ndarray:
    """Mark the shocks that the tails of their kind's residuals cannot explain."""
    columns = list(residuals.T)
    if profile is not None:
        slots = np.zeros(len(residuals), int)
        slots[steps] = profile.slots
        columns = [tails.by_time_of_day(x, slots) if np.isfinite(x).any() else x for x in columns]
    return np.column_stack([tails.beyond_the_tail(x) for x in columns])


def _components(
    model: Model, parts: list[Part], mean: np.ndarray, cov: np.ndarray
) -> dict[str, np.ndarray]:
    """Return what each part adds to the signal, on the model's scale."""
    if not isinstance(model, LinearModel):
        return {}
    terms = {}
    for label, (values, _) in effects(parts, model.observation, mean, cov).items():
        if label != "correlated noise":
            terms["level" if label == "trend" else label] = values
    if np.any(model.obs_offset):
        terms["offset"] = np.broadcast_to(model.obs_offset, (len(mean), model.obs_dim))
    return terms


def _verdict(
    view: View, steps: np.ndarray, y: np.ndarray, expected: np.ndarray, suspects: np.ndarray
) -> Verdict:
    """Judge the search's flags in a single column. Several sensors contradict each other better."""
    series = view.series
    if y.shape[1] > 1:
        nothing = np.zeros(len(y), bool)
        return Verdict(nothing, nothing, [], np.zeros(len(y)))
    # The model's steps may be others than the series' own. A hole goes with the row before it.
    own = np.full(len(y), -1)
    own[steps] = series.timeline.steps
    own = np.maximum.accumulate(own)
    marked, local, step_days = series.context
    context = Context(marked[own], None if local is None else local[own], step_days)
    return verdict_on(y[:, 0], (y - expected)[:, 0], suspects[:, 0], context)


def explained(
    view: View, fit: Fit, causes: list[str], plan: Plan, fading: str | None, chosen: bool
) -> Explanation:
    """Smooth with the fit. ``chosen`` says that ``clean`` chose the model, tails included."""
    series, scale, profile = view
    table = view.table
    aligned = align(table, fit.model)
    steps = np.arange(len(aligned.y)) if aligned.timeline is None else aligned.timeline.steps
    z = np.asarray(aligned.y)
    names = list(aligned.columns or ())
    method, model = checked_arguments(fit.method, aligned.model_by_step(fit.model), z.dtype, len(z))
    parts = list(parts_of(fit.model))
    size = model.state_dim
    model = on_host(model)
    padded_model = with_idle_states(model, plan.states) if isinstance(model, LinearModel) else model
    out, shocks = on_host(smooth_whole(method, padded_model, z, plan.longest))  # type: ignore[arg-type]
    mean: Any = np.asarray(out.mean)[:, :size]
    cov: Any = np.asarray(out.cov)[:, :size, :size]

    moments = out.obs_mean, out.signal_cov
    noise = np.broadcast_to(np.diagonal(model.obs_cov, axis1=-2, axis2=-1), z.shape)
    noise = noise + shocks.extra_noise
    if fading is not None:
        parts[-1] = parts[-1]._replace(label=fading)
    if fading == "correlated noise" and isinstance(model, LinearModel):
        without = model.observation * (np.arange(size) < size - 1)
        moments = signal_of(dataclasses.replace(model, observation=without), mean, cov)
        noise = noise + model.initial_cov[-1, -1]
    rest = np.asarray(moments[0])
    variances = np.maximum(np.diagonal(np.asarray(moments[1]), 0, 1, 2), 0)
    pattern = np.zeros_like(z)
    if profile is not None:
        pattern[steps, 0] = profile.values
        variances = variances + profile.share * noise
    signal = rest + pattern

    suspicion = np.array(shocks.probability[:, -len(names) :])
    residuals = np.array(shocks.residual)
    # Readings that only the average finds bad may still mask each other in the search's residuals.
    distances = (z - rest)[:, -1] / np.sqrt(np.maximum(variances + noise, 1e-300))[:, -1]
    is_masked = (suspicion[:, -1] > 0.5) & (np.abs(distances) > np.abs(residuals[:, -1]))
    residuals[is_masked, -1] = distances[is_masked]
    unusual = _unusual(residuals, profile, steps)
    y = np.full_like(z, np.nan)
    order = column_order(table.columns, [str(name) for name in names]) or list(range(len(names)))
    y[steps] = series.table.values[:, order]
    expected = scale.back(signal, noise)
    verdict = _verdict(view, steps, y, expected, suspicion > 0.5)
    closed = np.zeros(len(y), bool)
    if chosen:
        closed = tails.closures(y[:, 0], suspicion[:, 0] > 0.5)
        suspicion[:, 0] *= unusual[:, -1] & ~closed
    suspicion[verdict.kept] = 0
    spread = np.sqrt(variances + noise)
    stderr = spread
    if scale.name is not None:
        stderr = 0.5 * (scale.back(signal + spread) - scale.back(signal - spread))
    # The model took these readings for outliers, but they are signal.
    real = {"calendar peaks": verdict.peak_sizes[:, None], "temporary change": 0 * expected}
    away = y - expected - real["calendar peaks"]
    found = []
    for run in faults.stretches(verdict.temporary, away[:, 0]):
        found.append(events.stretch("temporary", names[0], run, away[:, 0], stderr[:, 0]))
        ends = (away[run, 0] + side * 3 * stderr[run, 0] for side in (-1, 1))
        own = np.arange(run[0], run[-1] + 1)
        real["temporary change"][own, 0] = np.interp(own, run, np.clip(found[-1].size, *ends))
    real = {label: x for label, x in real.items() if x.any()}
    lift = sum(real.values())
    expected = np.maximum(expected + lift, scale.lowest)
    found += events.bad_readings(names, y - expected, stderr, suspicion)
    if series.faults is not None:
        raw = y.copy()
        raw[steps] = np.fmax(series.faults, series.table.values)[:, order]
        for i, name in enumerate(names):
            away = (raw - expected)[:, i]
            runs = faults.stretches(np.isnan(y[:, i]), away)
            found += [events.stretch("reading", name, x, away, stderr[:, i]) for x in runs]
    temporary = size - 1 if fading == "temporary change" else None
    states = state_names(parts, names) + [""] * (padded_model.state_dim - size)
    if profile is not None:
        # Departures from a profile have heavy tails too, and most of them are no news.
        shocks = shocks._replace(on=shocks.on & unusual)
    found += _jumps(view, states, shocks, signal, noise, temporary)
    # A jump within a hole is dated by the first reading that shows it.
    in_time = np.argsort(steps)
    places = np.searchsorted(steps[in_time], [event.step for event in found])
    found = [x._replace(step=int(row)) for x, row in zip(found, in_time[places], strict=True)]

    terms = _components(model, parts, mean, cov)
    titles = [part.label for part in parts]
    if profile is not None:
        level, *others = terms.items()
        terms = dict([level, (profile.title, pattern), *others])
        titles.insert(1, profile.title)
    # On a transformed scale, each component is what it adds to those before it.
    totals = scale.back(np.cumsum(list(terms.values()) or [signal], 0), noise)
    back = np.argsort(order)
    added = np.diff(totals, axis=0, prepend=0)[:, steps][..., back]
    components = dict(zip(terms or ["signal"], added, strict=True))
    for label, values in real.items():
        components[label] = components.get(label, 0) + values[steps]
    titles += ["calendar peaks"] * bool(verdict.peaks)

    origin = ForecastOrigin(
        table,
        fit.model,
        mean[-1],
        cov[-1],
        scale,
        profile,
        shocks.extra_noise[-1],
        tuple(verdict.peaks),
    )
    title = " + ".join(titles) + scale.title
    group = ColumnGroup(list(table.columns or ()), title, components, found, causes, origin)
    band = [scale.back(signal + side * BAND * np.sqrt(variances), noise) for side in (-1, 1)]
    band = [np.maximum(x + lift, scale.lowest) for x in band]
    cleaned = np.where((suspicion > 0.5) | np.isnan(y), expected, y)
    present = np.flatnonzero(np.isfinite(y[:, 0]))
    cleaned[closed, 0] = np.interp(np.flatnonzero(closed), present, y[present, 0])
    return Explanation(group, *(x[steps][:, back] for x in (expected, *band, cleaned)))
