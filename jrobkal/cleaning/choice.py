"""Choosing among a level, a trend and seasons."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jrobkal.backend import driven
from jrobkal.cleaning.seasons import season_parts
from jrobkal.inference.search.sites import Sites, layouts
from jrobkal.learning.fit import Fitted, fit_checked
from jrobkal.learning.scoring import Problem
from jrobkal.models.structural import local_level, local_linear_trend

_ITERATIONS = 300


class Candidate(NamedTuple):
    """Ready-made parts, and their fit."""

    parts: list[Any]
    fitted: Fitted


def fitted_parts(parts: list[Any], y: np.ndarray) -> Candidate:
    """The default fit of these parts."""
    return Candidate(
        parts, fit_checked(parts if len(parts) > 1 else parts[0], None, y, None, None, (), _ITERATIONS, False)
    )


@driven.piece
def _opening(problem: Problem, values: Any, places: Any, sites: Sites, steps: Any) -> Any:
    """The log-likelihood of the first ``steps`` steps."""
    early = (jnp.arange(problem.readings.y.shape[1], dtype=jnp.int32) < steps)[None, :, None]
    readings = problem.readings._replace(y=jnp.where(early, problem.readings.y, jnp.nan))
    return dataclasses.replace(problem, readings=readings).likelihood(values, places, sites)[0]


def _merit(candidate: Candidate, y: np.ndarray, given: int) -> float:
    """Schwarz's criterion, outliers included, for the readings after the first ``given`` ones.

    Diffuse likelihoods with different numbers of unknown states have different units. Given enough
    readings to identify the states of both, they can be compared.
    """
    problem, outcome = candidate.fitted.problem, candidate.fitted.outcome
    assert problem is not None and outcome is not None
    answer, present = outcome.answer, np.flatnonzero(np.isfinite(y))
    places = layouts(problem.model(answer.ascent.values), problem.readings)
    opening = _opening(problem, answer.ascent.values, places, answer.sites, np.int32(present[given - 1] + 1))
    price = 0.5 * len(problem.free) * np.log(len(present))
    return float(answer.ascent.log_likelihood) - float(opening) + float(answer.log_prior) - price


def _better(simple: Candidate, rich: list[Any], y: np.ndarray) -> Candidate:
    """The richer model, if the data is long enough to judge it and prefers it."""
    other = fitted_parts(rich, y)
    given = max(each.fitted.fit.model.state_dim for each in (simple, other))
    if np.isfinite(y).sum() < given + 4:
        return simple
    return other if _merit(other, y, given) > _merit(simple, y, given) else simple


def choose(y: np.ndarray, periods: list[float], *, given: bool) -> Candidate:
    """The best model for one coordinate ``(T,)``. Periods that were ``given`` are always in it."""
    seasons = season_parts(y, periods, given=given)
    best = fitted_parts([local_level, *(seasons if given else [])], y)
    if np.nanmin(y) == np.nanmax(y):
        return best
    for season in [] if given else seasons:
        best = _better(best, [*best.parts, season], y)
    return _better(best, [local_linear_trend, *best.parts[1:]], y)
