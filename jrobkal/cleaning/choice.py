"""Choosing a scale, and among a level, a trend, seasons and a part that fades."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jrobkal.backend.host import on_host
from jrobkal.cleaning import profiles, scales
from jrobkal.cleaning.profiles import Profile
from jrobkal.cleaning.scales import Scale
from jrobkal.cleaning.seasons import CONVINCING, Season, seasons_of, suggested_periods, usual_period
from jrobkal.cleaning.series import Series
from jrobkal.fitting import misfit
from jrobkal.fitting.fit import Fitted, Plan, fit_checked
from jrobkal.fitting.fitted import with_model
from jrobkal.fitting.robust import RobustFit
from jrobkal.models.base import Model, with_source
from jrobkal.models.structural import autoregressive, local_level, local_linear_trend
from jrobkal.search import noise_level
from jrobkal.search.scores import Passes, both_passes
from jrobkal.search.shocks import layouts

_ITERATIONS = 300
# Errors are noise if they fade within this many steps, and this share of the series. Slower ones
# are signal.
_LONGEST_ECHO = 20
_ECHO_SHARE = 0.02
# Departures from a daily profile fade over about ten hours.
_TEMPORARY_DAYS = 0.4
# They are left out of the model if they gain under this share of the noise's variance in a step.
_IDLE = 0.005
# In log-probability per step. Two fits that flag different outliers can differ by this much for
# that alone.
_CLEARLY = 0.01
_FEWEST_CYCLES = 8
_JUMPS_APART = 1000
_COLLAPSED = 0.25
# The quiet noise is this quantile of the stretches' variances, times a factor against its bias.
_QUIET = 0.1, 1.5
# Beyond this many steps, running a model takes much longer than compiling it.
_LONG = 50_000


class View(NamedTuple):
    """The series as a model sees it: on a scale, and without its daily profile if it has one."""

    series: Series
    scale: Scale
    profile: Profile | None = None

    @property
    def table(self) -> Any:
        """The transformed data."""
        values = self.scale.forward(self.series.table.values)
        if self.profile is not None:
            values = values - self.profile.values[:, None]
        return self.series.table._replace(values=values)


class Candidate(NamedTuple):
    """Ready-made parts and their fit. ``fading`` is the role of a last part that fades, if any."""

    view: View
    parts: list[Any]
    fitted: Fitted
    plan: Plan
    fading: str | None = None

    @property
    def robust_fit(self) -> RobustFit:
        """The details of the robust fit."""
        assert self.fitted.robust_fit is not None
        return on_host(self.fitted.robust_fit)

    def passes(self, steps: int | None = None) -> Passes:
        """Run both passes with the fit's outliers, on all readings or on the first ``steps``."""
        problem = self.fitted.problem
        assert problem is not None
        problem = on_host(problem)
        answer = self.robust_fit.answer
        model = problem.model(answer.iterate.values)
        y: Any = np.array(problem.readings.y)
        y[len(y) if steps is None else steps :] = np.inf
        layout = layouts(model, problem.readings)
        return both_passes(model, problem.readings._replace(y=y), layout.directions, answer.shocks)


def fitted_parts(view: View, parts: list[Any], plan: Plan, fading: str | None = None) -> Candidate:
    """Return the default fit of these parts."""
    timed = [view.series.timed(part) for part in parts]
    build = timed if len(timed) > 1 else timed[0]
    fitted = fit_checked(build, None, view.table, None, None, (), _ITERATIONS, False, plan)
    fit = with_model(fitted.fit, with_source(fitted.fit.model, from_clean=True))
    return Candidate(view, parts, fitted._replace(fit=fit), plan, fading)


def _criterion(candidate: Candidate, given: int, price: float) -> float:
    """Score a fit by the log-probability of the readings after the first ``given`` ones.

    Diffuse likelihoods with different numbers of unknown states have different units. Given enough
    readings to identify the states of both, they can be compared. Each parameter costs ``price``.
    """
    series, scale, _ = candidate.view
    answer = candidate.robust_fit.answer
    y = series.timeline.by_step(series.table.values[:, 0])
    present = np.flatnonzero(np.isfinite(y))
    opening = candidate.passes(present[given - 1] + 1).forward.start
    criterion = answer.iterate.log_likelihood - opening.log_likelihood + answer.log_prior
    criterion += scale.log_slope(y[present[given:]]).sum()
    if opening.is_diffuse.any():
        # After a gap in a season's first cycle, a later reading identifies a state. Its term in the
        # likelihood has no unit, so it gets the density of a typical reading.
        filtered, start, _ = candidate.passes().forward
        inverse_deviation = np.median(filtered.whiten[filtered.whiten > 0])
        identified_later = opening.is_diffuse.sum() - start.is_diffuse.sum()
        criterion += identified_later * (np.log(inverse_deviation) - 0.5)
    return float(criterion) - price * len(answer.iterate.move)


def _criterion_gain(rich: Candidate, simple: Candidate, price: float | None = None) -> float:
    """Return how much more probable the richer model is, or -inf if the data cannot tell.

    By default each parameter has Schwarz's price.
    """
    given = max(each.fitted.fit.model.state_dim for each in (simple, rich))
    count = np.isfinite(rich.view.series.table.values).sum()
    if count < given + 4:
        return -np.inf
    # A fit with too many outliers has fallen back on none, and so forgone what they would gain.
    if simple.robust_fit.too_many and not rich.robust_fit.too_many:
        return np.inf
    price = 0.5 * np.log(count) if price is None else price
    return _criterion(rich, given, price) - _criterion(simple, given, price)


def _better(simple: Candidate, parts: list[Any]) -> Candidate:
    """Return the richer model of these parts, if Schwarz's criterion prefers it.

    It is first fitted with the simple model's outliers, which is quick. It gets a search of its own
    if that is promising, or if there are jumps that it might explain otherwise. An added season
    always gets one, since it may show outliers that the simple model took for noise.
    """
    if simple.robust_fit.too_many:
        rich = fitted_parts(simple.view, parts, simple.plan)
        return rich if _criterion_gain(rich, simple) > 0 else simple
    answer = simple.robust_fit.answer
    rich = fitted_parts(simple.view, parts, simple.plan._replace(earlier=answer, searches=False))
    # A trend can take the place of jumps only if they are many for the length of the series.
    steps = len(simple.view.series.step_times)
    has_jumps = answer.shocks.on[:, :-1].sum() >= 2 + steps // _JUMPS_APART
    adds_season = len(parts) > len(simple.parts)
    if not (adds_season or has_jumps) and _criterion_gain(rich, simple) < 0:
        return simple
    plan = simple.plan._replace(earlier=None if has_jumps else rich.robust_fit.answer)
    rich = fitted_parts(simple.view, parts, plan)._replace(plan=simple.plan)
    return rich if _criterion_gain(rich, simple) > 0 else simple


def _with_correlated_noise(best: Candidate) -> Candidate:
    """Try a model whose noise is autoregressive.

    Errors that last a few steps, as from a sensor that averages, would otherwise pass for a signal
    without any noise.
    """
    steps = len(best.view.series.step_times)
    longest = min(_LONGEST_ECHO, _ECHO_SHARE * steps)
    if longest < 4:
        return best
    parts = [local_linear_trend, *best.parts[1:], autoregressive]
    other = fitted_parts(best.view, parts, best.plan, "correlated noise")
    trend, *_, errors = on_host(other.fitted.fit.params)
    fades = 0 < errors["coefficients"][0] < 1 - 1 / longest
    is_noise = fades and errors["state_var"] > trend["level_var"]
    # Readings without any noise are the less plausible story, so they must fit clearly better.
    return other if is_noise and _criterion_gain(other, best, 0) >= -_CLEARLY * steps else best


def with_changing_noise(best: Candidate) -> Candidate:
    """Fit again if some stretches are much noisier than others, whose noise is then the model's.

    One variance for all would let the noisy ones drown what the quiet ones show of the signal.
    """
    robust_fit = best.robust_fit
    if robust_fit.too_many or robust_fit.answer.contrast < noise_level.MOST_CONTRAST:
        return best
    assert best.fitted.problem is not None
    readings = on_host(best.fitted.problem.readings)
    passes = best.passes()
    residuals = readings.y - (passes.forward.filtered.observation * passes.mean[:, None]).sum(2)
    variances = np.diagonal(best.fitted.fit.model.obs_cov, 0, -2, -1)
    noise: Any = np.broadcast_to(
        variances.reshape(-1, readings.y.shape[1]).mean(0), residuals.shape
    )
    local = noise_level.local_factors(readings, residuals, noise)
    if not (local > 0).any(0).all():
        return best
    quiet = np.minimum(
        _QUIET[1] * np.nanquantile(np.where(local > 0, local, np.nan), _QUIET[0], 0), 1
    )
    extra = noise_level.extra_noise(local / quiet, noise * quiet)
    if not extra.any():
        return best
    again = fitted_parts(best.view, best.parts, best.plan._replace(extra_noise=extra), best.fading)
    return again._replace(fitted=again.fitted._replace(warnings=best.fitted.warnings))


def _has_broken(season: Season, fitted: Candidate) -> bool:
    """Tell whether most readings at some point of the season are flagged.

    That happens when the season's pattern changes at a stroke.
    """
    times = fitted.view.series.step_times
    bad = np.asarray(fitted.robust_fit.answer.shocks.on)[: len(times), -1]
    phases = (times % season.period).astype(int)
    flagged = np.bincount(phases, bad)
    return bool((flagged > np.maximum(np.bincount(phases) / 2, _FEWEST_CYCLES)).any())


def _promising_scales(best: Candidate, others: list[Scale]) -> list[Scale]:
    """Return the other scales that the innovations speak for."""
    series = best.view.series
    # Readings that a regressor moves far are few, and on the wrong scale they pass for outliers.
    if not others or series.parts:
        return others
    y = series.timeline.by_step(series.table.values[:, 0])
    # Where a series collapses for a while, its season does too. The innovations then mislead.
    if len(best.parts) > 1 and np.nanquantile(y, 0.05) < _COLLAPSED * np.nanmedian(y):
        return others
    passes = best.passes()
    signal = (passes.forward.filtered.observation[:, 0] * passes.mean).sum(1)[: len(y)]
    squares = np.asarray(passes.scores.squares)[: len(y), 0]
    used = np.isfinite(y) & (squares > 0)
    used[: best.fitted.fit.model.state_dim] = False
    if used.sum() < 8:
        return []
    levels = np.clip(signal[used], y[y > 0].min(), np.nanmax(y))
    return [x for x in others if scales.expected_gain(levels, squares[used], x) > 1]


def _profile_criterion(view: View) -> float:
    """Return the log-likelihood per reading that a profile's errors imply, up to a constant."""
    if view.profile is None:
        return -np.inf
    price = _CLEARLY * (view.scale.name is not None)
    slopes = view.scale.log_slope(view.series.table.values)
    return float(np.nanmean(slopes)) - view.profile.log_error - price


@dataclasses.dataclass(frozen=True)
class Chooser:
    """The choice of a model for one column.

    Attributes:
        series: The column, with the parts to add to each model.
        periods: The periods that the user gave, in steps, or None.
        plan: How the fits are computed.
        uses_profiles: Whether a daily profile may take the place of seasons.
    """

    series: Series
    periods: list[float] | None
    plan: Plan
    uses_profiles: bool

    def _view(self, scale: Scale) -> View:
        """Return the series on this scale, and without its daily profile if it shows one."""
        series = self.series
        times = series.table.times
        clock = series.clock
        if not self.uses_profiles or times is None or clock is None:
            return View(series, scale)
        slots = profiles.slots_per_day(clock.spacing, times.local)
        if slots is None or not set(self.periods or ()) <= {clock.in_steps(1), clock.in_steps(7)}:
            return View(series, scale)
        y = scale.forward(series.table.values[:, 0])
        return View(series, scale, profiles.profile_of(y, times.local, slots, bool(self.periods)))

    def seasons(self, view: View) -> list[Season]:
        """Return the seasons that were given, or that the data may have."""
        series = self.series
        y = series.timeline.by_step(view.table.values[:, 0])
        if view.profile is not None or self.periods is not None:
            periods = [] if view.profile is not None else self.periods
        elif series.clock is not None and series.clock.days is not None:
            periods = suggested_periods(series.clock)
        else:
            periods = usual_period(y, series.step_times)
        return seasons_of(y, series.step_times, periods or [], given=self.periods is not None)

    def _first(self, view: View, seasons: list[Season]) -> Candidate:
        """Fit a level, with the seasons that are beyond doubt."""
        # All models that may be tried share their compiled code. But in a long series, a level's
        # idle slope would cost more than compiling a trend.
        is_long_level = len(self.series.step_times) > _LONG and not (seasons or self.series.parts)
        states = 1 if is_long_level else 2 + sum(season.states for season in seasons)
        states += sum(part.state_dim for part in self.series.parts if isinstance(part, Model))
        certain = [season.part for season in seasons if season.evidence > CONVINCING]
        parts = [local_level, *certain, *self.series.parts]
        plan = self.plan._replace(states=states)
        if view.profile is None:
            return fitted_parts(view, parts, plan)
        assert self.series.clock is not None
        echo = float(np.exp(-(self.series.clock.days or 0) / _TEMPORARY_DAYS))
        parts = [*parts, partial(autoregressive, (echo,))]
        return fitted_parts(view, parts, plan, "temporary change")

    def _structure(self, view: View, seasons: list[Season]) -> Candidate:
        """Return the best parts on one scale."""
        best = self._first(view, seasons)
        values = self.series.table.values
        if np.nanmin(values) == np.nanmax(values):
            return best
        if best.fading is not None:
            level, *_, temporary = on_host(best.fitted.fit.params)
            is_idle = temporary["state_var"] < _IDLE * level["obs_var"]
            return fitted_parts(view, best.parts[:-1], best.plan) if is_idle else best
        for season in (each for each in seasons if each.evidence <= CONVINCING):
            best = _better(best, [*best.parts, season.part])
        return _better(best, [local_linear_trend, *best.parts[1:]])

    def best(self, options: list[Scale]) -> Candidate:
        """Return the best model, on one of these scales."""
        view = self._view(options[0])
        if view.profile is not None:
            view = max([view, *map(self._view, options[1:])], key=_profile_criterion)
        seasons = self.seasons(view)
        best = self._structure(view, seasons)
        for scale in _promising_scales(best, options[1:] if view.profile is None else []):
            rescaled = fitted_parts(View(self.series, scale), best.parts, best.plan)
            # A transformation is one more parameter.
            price = 0.5 * np.log(len(self.series.step_times)) * (best.view.scale.name is None)
            if _criterion_gain(rescaled, best) > price:
                best = rescaled
        for season in (x for x in seasons if x.part in best.parts and _has_broken(x, best)):
            cause = f"the season of {season.period:g} steps changes abruptly, "
            cause += "so that regular readings look bad"
            if season.evidence < np.inf:
                best = self._structure(best.view, [x for x in seasons if x is not season])
                cause += "; it is left out, and counts as noise"
            best.fitted.warnings.append(f"{cause}. Clean the stretches apart")
            return best
        if misfit.NOISELESS in best.fitted.warnings and best.view.profile is None:
            best = _with_correlated_noise(best)
        if best.fading is not None and misfit.NOISELESS in best.fitted.warnings:
            best.fitted.warnings.remove(misfit.NOISELESS)
        return best
