"""Choosing among a level, a trend and seasons."""

from typing import Any, NamedTuple

import numpy as np

from jrobkal.cleaning.seasons import CONVINCING, Season
from jrobkal.cleaning.timeline import Timeline
from jrobkal.inference.search.scores import both_passes
from jrobkal.inference.search.shocks import Shocks, layouts
from jrobkal.learning import misfit
from jrobkal.learning.fit import Fitted, Plan, fit_checked
from jrobkal.learning.robust import Outcome
from jrobkal.learning.scoring import Problem
from jrobkal.models.structural import autoregressive, local_level, local_linear_trend

_ITERATIONS = 300
# Errors are noise if they fade within this many steps, and this share of the series. Slower ones
# are signal.
_LONGEST_ECHO = 20
_ECHO_SHARE = 0.02
# In log-probability per step. Two fits that flag different outliers can differ by this much for
# that alone.
_CLEARLY = 0.01
_FEWEST_CYCLES = 8


class Candidate(NamedTuple):
    """Ready-made parts, and their fit. With ``correlated``, the last state is noise."""

    parts: list[Any]
    fitted: Fitted
    correlated: bool = False


def fitted_parts(parts: list[Any], y: np.ndarray, timeline: Timeline) -> Candidate:
    """Return the default fit of these parts."""
    timed = [timeline.arranged(part) for part in parts]
    build = timed if len(timed) > 1 else timed[0]
    return Candidate(
        parts,
        fit_checked(
            build, None, y, None, None, (), _ITERATIONS, False, Plan(13 if len(parts) > 1 else 2)
        ),
    )


def _opening(problem: Problem, values: Any, layout: Any, shocks: Shocks, steps: Any) -> Any:
    """Return the log-likelihood of the first ``steps`` steps."""
    early = (np.arange(len(problem.readings.y)) < steps)[:, None]
    readings = problem.readings._replace(y=np.where(early, problem.readings.y, np.inf))
    return both_passes(problem.model(values), readings, layout, shocks).forward.start.log_likelihood


def _outcome(candidate: Candidate) -> Outcome:
    assert candidate.fitted.outcome is not None
    return candidate.fitted.outcome


def _merit(candidate: Candidate, y: np.ndarray, given: int, price: float) -> float:
    """Score a fit by the log-probability of the readings after the first ``given`` ones.

    Each parameter costs ``price``.

    Diffuse likelihoods with different numbers of unknown states have different units. Given enough
    readings to identify the states of both, they can be compared.
    """
    problem = candidate.fitted.problem
    assert problem is not None
    answer = _outcome(candidate).answer
    present = np.flatnonzero(np.isfinite(y))
    layout = layouts(problem.model(answer.ascent.values), problem.readings)
    opening = _opening(
        problem, answer.ascent.values, layout, answer.shocks, np.int32(present[given - 1] + 1)
    )
    return (
        float(answer.ascent.log_likelihood)
        - float(opening)
        + float(answer.log_prior)
        - price * len(problem.free)
    )


def _advantage(rich: Candidate, simple: Candidate, y: np.ndarray, price: float) -> float:
    """Return how much more probable the richer model is, or -inf if the data cannot tell."""
    given = max(each.fitted.fit.model.state_dim for each in (simple, rich))
    if np.isfinite(y).sum() < given + 4:
        return -np.inf
    # A Gaussian fit that stands in for a crowded one has forgone what its outliers would gain.
    if _outcome(simple).crowded:
        return -np.inf if _outcome(rich).crowded else np.inf
    return _merit(rich, y, given, price) - _merit(simple, y, given, price)


def _better(simple: Candidate, parts: list[Any], y: np.ndarray, timeline: Timeline) -> Candidate:
    """Return the richer model of these parts, if Schwarz's criterion prefers it."""
    rich = fitted_parts(parts, y, timeline)
    return rich if _advantage(rich, simple, y, 0.5 * np.log(np.isfinite(y).sum())) > 0 else simple


def _with_correlated_noise(best: Candidate, y: np.ndarray, timeline: Timeline) -> Candidate:
    """Try a model whose noise is autoregressive.

    Errors that last a few steps, as from a sensor that averages, would otherwise pass for a signal
    without any noise.
    """
    longest = min(_LONGEST_ECHO, _ECHO_SHARE * len(y))
    if longest < 4 or timeline.dt is not None:
        return best
    other = fitted_parts([local_linear_trend, *best.parts[1:], autoregressive], y, timeline)
    trend, *_, errors = other.fitted.fit.params
    is_noise = (
        0 < errors["coefficients"][0] < 1 - 1 / longest and errors["state_var"] > trend["level_var"]
    )
    # Readings without any noise are the less plausible story, so they must fit clearly better.
    if not is_noise or _advantage(other, best, y, 0) < -_CLEARLY * len(y):
        return best
    warnings = [text for text in other.fitted.warnings if text != misfit.NOISELESS]
    return Candidate(other.parts, other.fitted._replace(warnings=warnings), correlated=True)


def _has_broken(season: Season, fitted: Candidate, timeline: Timeline) -> bool:
    """Tell whether most readings at some point of the season are flagged.

    That happens when the season's pattern changes at a stroke.
    """
    bad = np.asarray(_outcome(fitted).answer.shocks.on)[: len(timeline.rows), -1]
    phases = (timeline.times % season.period).astype(int)
    flagged = np.bincount(phases, bad)
    visits = np.bincount(phases)
    return bool((flagged > np.maximum(visits / 2, _FEWEST_CYCLES)).any())


def choose(y: np.ndarray, seasons: list[Season], given: list[Any], timeline: Timeline) -> Candidate:
    """Return the best model for one coordinate ``(T,)``, with the parts that are ``given``."""
    best = fitted_parts(
        [local_level, *(each.part for each in seasons if each.evidence > CONVINCING), *given],
        y,
        timeline,
    )
    if np.nanmin(y) == np.nanmax(y):
        return best
    for season in (each for each in seasons if each.evidence <= CONVINCING):
        best = _better(best, [*best.parts, season.part], y, timeline)
    best = _better(best, [local_linear_trend, *best.parts[1:]], y, timeline)
    for season in (
        each for each in seasons if each.part in best.parts and _has_broken(each, best, timeline)
    ):
        cause = f"the season of {season.period:g} steps changes abruptly, "
        cause += "so that regular readings look bad"
        if season.evidence < np.inf:
            best = choose(y, [each for each in seasons if each is not season], given, timeline)
            cause += "; it is left out, and counts as noise"
        best.fitted.warnings.append(f"{cause}. Clean the stretches apart")
        return best
    return (
        _with_correlated_noise(best, y, timeline)
        if misfit.NOISELESS in best.fitted.warnings
        else best
    )
