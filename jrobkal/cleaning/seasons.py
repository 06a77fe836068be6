"""The seasons that a series may have, from its index and its data."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jrobkal.data.calendar import Clock
from jrobkal.models.structural import seasonal

# Up to this period each step gets its own effect. Beyond it the cost calls for harmonics.
_LONGEST_FREE = 24
_MOST_HARMONICS = 10
_CYCLES = (1 / 24, 1.0, 7.0, 365.25)
# Without dates, the steps may still be quarters, days, months, hours or weeks.
USUAL = (4.0, 7.0, 12.0, 24.0, 52.0)
# A log-likelihood ratio that chance gives about once in a million series.
CONVINCING = 12.0
# A spike lies this many times as far from its neighbors as three quarters of the readings do.
_SPIKE = 4.0


class Season(NamedTuple):
    """A part for ``fit``, its period and states, and the log-likelihood that it may gain."""

    part: Any
    period: float
    states: int
    evidence: float


def suggested_periods(clock: Clock) -> list[float]:
    """Return the hour, day, week and year in steps, if they have at least four."""
    return [period for period in map(clock.in_steps, _CYCLES) if period >= 4]


def _are_spikes(y: np.ndarray) -> np.ndarray:
    """Mark the readings that lie far from the median of the seven around them."""
    known = np.isfinite(y)
    windows = sliding_window_view(np.pad(y[known], 3, "reflect"), 7)
    distances = np.abs(y[known] - np.median(windows, 1))
    spikes = np.zeros(len(y), bool)
    spikes[known] = distances > _SPIKE * np.quantile(distances, 0.75)
    return spikes


def _harmonics(y: np.ndarray, times: np.ndarray, period: float, most: int) -> tuple[int, float]:
    """Count the period's harmonics that the series' changes support, and sum their gains.

    The changes over a lag have no level in them, and are clipped so that outliers have little say.
    A harmonic's power is measured against the frequencies beside it, since noise is seldom white.
    """
    changes = np.diff(y)
    known = np.isfinite(changes)
    if known.sum() < min(2 * period - 1, 4 * _MOST_HARMONICS) or times[-1] < 2 * period - 1:
        return 0, 0.0
    low, middle, high = np.quantile(changes[known], [0.05, 0.5, 0.95])
    changes = np.clip(changes[known], 2 * low - middle, 2 * high - middle)
    steps = times[:-1][known]
    changes -= changes.mean()

    reach = int(np.clip(times[-1] / period - 1, 1, 8))
    beside = np.exp(-2j * np.pi * np.outer(np.arange(1, reach + 1) / times[-1], steps))
    beside = np.vstack([beside, beside.conj()])
    turn = np.exp(-2j * np.pi * steps / period)
    gains = [0.0]
    for _ in range(most):
        # Each harmonic in turn is moved to the frequency 0.
        changes = changes * turn
        background = np.mean(np.abs(beside @ changes) ** 2)
        ratio = abs(changes.sum()) ** 2 / background if background > 0 else 0.0
        # The log-likelihood ratio of a Fourier coefficient, less Schwarz's price for its two
        # numbers.
        gains.append((2 * reach + 1) * np.log1p(ratio / (2 * reach)) - 0.5 * np.log(len(y)))
    return int(np.argmax(np.cumsum(gains))), float(np.cumsum(gains).max())


def harmonics_shown(
    y: np.ndarray, times: np.ndarray, period: float, most: int
) -> tuple[int, float]:
    """Return ``_harmonics`` of the series with or without its spikes, whichever shows more."""
    plain = _harmonics(y, times, period, most)
    if plain[1] > CONVINCING:
        return plain
    spikes = _are_spikes(y)
    if not spikes.any():
        return plain
    screened = _harmonics(np.where(spikes, np.nan, y), times, period, most)
    return screened if screened[1] > plain[1] else plain


def usual_period(y: np.ndarray, times: np.ndarray) -> list[float]:
    """Find the usual period that a series without dates shows best, if it is beyond doubt."""
    # Spikes blur the periods unequally, so a multiple of the true one could win.
    both = y, np.where(_are_spikes(y), np.nan, y) if np.isfinite(y).sum() > 3 else y
    evidence = {
        period: max(
            _harmonics(x, times, period, min(_MOST_HARMONICS, int(period / 2)))[1] for x in both
        )
        for period in USUAL
    }
    best = max(evidence, key=evidence.__getitem__)
    return [best] if evidence[best] > CONVINCING else []


def seasons_of(
    y: np.ndarray, times: np.ndarray, periods: list[float], *, given: bool
) -> list[Season]:
    """Return a season for each period that the data shows, or that was ``given``."""
    seasons = []
    shorter = 0.0
    for period in sorted(set(periods)):
        most = min(_MOST_HARMONICS, int(period / 2))
        if shorter:
            # A longer season leaves the shorter one's frequencies to it.
            most = min(most, int(np.ceil(period / shorter)) - 1)
        shown, evidence = harmonics_shown(y, times, period, most)
        if not (shown or given):
            continue
        if period <= _LONGEST_FREE and period % 1 == 0 and not shorter:
            part = partial(seasonal, int(period))
            states = int(period) - 1
        else:
            part = partial(seasonal, period, harmonics=max(shown, 1))
            states = 2 * max(shown, 1)
        seasons.append(Season(part, period, states, np.inf if given else evidence))
        shorter = period
    return seasons
