"""Choosing among a level, a trend and seasons."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jrobkal.backend import driven
from jrobkal.cleaning.seasons import CONVINCING, Season
from jrobkal.cleaning.timeline import Timeline
from jrobkal.inference.search.sites import Sites, layouts
from jrobkal.learning import misfit
from jrobkal.learning.fit import Fitted, fit_checked
from jrobkal.learning.scoring import Problem
from jrobkal.models.structural import autoregressive, local_level, local_linear_trend

_ITERATIONS = 300
# Errors are noise if they fade within this many steps, and this share of the series. Slower ones are signal.
_LONGEST_ECHO, _ECHO_SHARE = 20, 0.02


class Candidate(NamedTuple):
    """Ready-made parts, and their fit. With ``correlated``, the last state is noise."""

    parts: list[Any]
    fitted: Fitted
    correlated: bool = False


def fitted_parts(parts: list[Any], y: np.ndarray, timeline: Timeline) -> Candidate:
    """The default fit of these parts."""
    timed = [timeline.arranged(part) for part in parts]
    build = timed if len(timed) > 1 else timed[0]
    return Candidate(parts, fit_checked(build, None, y, None, None, (), _ITERATIONS, False))


@driven.piece
def _opening(problem: Problem, values: Any, places: Any, sites: Sites, steps: Any) -> Any:
    """The log-likelihood of the first ``steps`` steps."""
    early = (jnp.arange(problem.readings.y.shape[1], dtype=jnp.int32) < steps)[None, :, None]
    readings = problem.readings._replace(y=jnp.where(early, problem.readings.y, jnp.nan))
    return dataclasses.replace(problem, readings=readings).likelihood(values, places, sites)[0]


def _merit(candidate: Candidate, y: np.ndarray, given: int, price: float) -> float:
    """The log-probability of the readings after the first ``given`` ones, less the ``price`` of each parameter.

    Diffuse likelihoods with different numbers of unknown states have different units. Given enough
    readings to identify the states of both, they can be compared.
    """
    problem, outcome = candidate.fitted.problem, candidate.fitted.outcome
    assert problem is not None and outcome is not None
    answer, present = outcome.answer, np.flatnonzero(np.isfinite(y))
    places = layouts(problem.model(answer.ascent.values), problem.readings)
    opening = _opening(problem, answer.ascent.values, places, answer.sites, np.int32(present[given - 1] + 1))
    return float(answer.ascent.log_likelihood) - float(opening) + float(answer.log_prior) - price * len(problem.free)


def _better(
    simple: Candidate, rich: list[Any], y: np.ndarray, timeline: Timeline, price: float | None = None
) -> Candidate:
    """The richer model, if the data is long enough to judge it and prefers it; by default at Schwarz's price."""
    other = fitted_parts(rich, y, timeline)
    given = max(each.fitted.fit.model.state_dim for each in (simple, other))
    if np.isfinite(y).sum() < given + 4:
        return simple
    # A Gaussian fit that stands in for a crowded one has forgone what its outliers would gain.
    if simple.fitted.outcome is not None and simple.fitted.outcome.crowded:
        return other if other.fitted.outcome is not None and not other.fitted.outcome.crowded else simple
    price = 0.5 * np.log(np.isfinite(y).sum()) if price is None else price
    return other if _merit(other, y, given, price) > _merit(simple, y, given, price) else simple


def _with_correlated_noise(best: Candidate, y: np.ndarray, timeline: Timeline) -> Candidate:
    """Errors that last a few steps, as from a sensor that averages, pass for a signal without any noise."""
    longest = min(_LONGEST_ECHO, _ECHO_SHARE * len(y))
    if longest < 4 or timeline.dt is not None:
        return best
    # Akaike's lower price, since readings without any noise are the less plausible story.
    other = _better(best, [local_linear_trend, *best.parts[1:], autoregressive], y, timeline, price=1)
    if other is best or not 0 < other.fitted.fit.params[-1]["coefficients"][0] < 1 - 1 / longest:
        return best
    warnings = [text for text in other.fitted.warnings if text != misfit.NOISELESS]
    return Candidate(other.parts, other.fitted._replace(warnings=warnings), correlated=True)


def choose(y: np.ndarray, seasons: list[Season], given: list[Any], timeline: Timeline) -> Candidate:
    """The best model for one coordinate ``(T,)``, with the parts that are ``given``."""
    best = fitted_parts(
        [local_level, *(each.part for each in seasons if each.evidence > CONVINCING), *given], y, timeline
    )
    if np.nanmin(y) == np.nanmax(y):
        return best
    for season in (each for each in seasons if each.evidence <= CONVINCING):
        best = _better(best, [*best.parts, season.part], y, timeline)
    best = _better(best, [local_linear_trend, *best.parts[1:]], y, timeline)
    return _with_correlated_noise(best, y, timeline) if misfit.NOISELESS in best.fitted.warnings else best
