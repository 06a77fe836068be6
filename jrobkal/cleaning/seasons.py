"""The seasons that a series may have, from its index and its data."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jrobkal.models.structural import seasonal

# Up to this period each step gets its own effect. Beyond it the cost calls for harmonics.
_LONGEST_FREE = 24
_MOST_HARMONICS = 10
_DAY = 86_400.0
_CYCLES = (3_600.0, _DAY, 7 * _DAY, 365.25 * _DAY)
# Without dates, the steps may still be quarters, days, months, hours or weeks.
_USUAL = (4.0, 7.0, 12.0, 24.0, 52.0)
# A log-likelihood ratio that chance gives about once in a million series.
CONVINCING = 12.0


class Season(NamedTuple):
    """A part for ``fit``, and the log-likelihood that it promises to gain."""

    part: Any
    evidence: float


def suggested_periods(index: Any) -> list[float]:
    """The hour, day, week and year in steps of a dated index, where they span at least four steps."""
    if index is None or len(index) < 3:
        return []
    stamps = index.to_timestamp() if hasattr(index, "to_timestamp") and hasattr(index, "freq") else index
    if stamps.dtype.kind != "M":
        if getattr(stamps, "inferred_type", None) not in ("date", "datetime"):
            return []
        stamps = stamps.astype("datetime64[s]")
    gap = float(np.median(np.asarray((stamps[1:] - stamps[:-1]).total_seconds())))
    if not gap > 0:
        return []
    if gap >= 28 * _DAY:
        months = round(gap / (365.25 / 12 * _DAY))
        return [12 / months] if months <= 6 else []
    if gap == _DAY and not (np.asarray(stamps.day_of_week) >= 5).any():
        return [5.0, 365.25 * 5 / 7]
    return [cycle / gap for cycle in _CYCLES if cycle / gap >= 4]


def harmonics_shown(y: np.ndarray, period: float, most: int) -> tuple[int, float]:
    """How many harmonics of the period pay for themselves in the series' changes, and what they gain.

    The changes over a lag have no level in them, and are clipped so that outliers have little say.
    A harmonic's power is measured against the frequencies beside it, since noise is seldom white.
    """
    changes = np.diff(y)
    known = np.isfinite(changes)
    if known.sum() < 2 * period - 1:
        return 0, 0.0
    low, middle, high = np.quantile(changes[known], [0.05, 0.5, 0.95])
    changes, steps = np.clip(changes[known], 2 * low - middle, 2 * high - middle), np.flatnonzero(known)
    changes -= changes.mean()

    def power(frequencies: np.ndarray) -> np.ndarray:
        return np.abs(np.exp(-2j * np.pi * np.outer(frequencies, steps)) @ changes) ** 2

    reach = int(np.clip(len(y) / period - 1, 1, 8))
    beside = np.r_[-reach:0, 1 : reach + 1] / len(y)
    gains = [0.0]
    for harmonic in range(1, most + 1):
        background = power(harmonic / period + beside).mean()
        ratio = power(np.array([harmonic / period]))[0] / background if background > 0 else 0.0
        # The log-likelihood ratio of a Fourier coefficient, less Schwarz's price for its two numbers.
        gains.append((2 * reach + 1) * np.log1p(ratio / (2 * reach)) - 0.5 * np.log(len(y)))
    return int(np.argmax(np.cumsum(gains))), float(np.cumsum(gains).max())


def usual_period(y: np.ndarray) -> list[float]:
    """For a series without dates: the usual period that it shows best, if it does so beyond doubt."""
    evidence = {period: harmonics_shown(y, period, min(_MOST_HARMONICS, int(period / 2)))[1] for period in _USUAL}
    best = max(evidence, key=evidence.__getitem__)
    return [best] if evidence[best] > CONVINCING else []


def seasons_of(y: np.ndarray, periods: list[float], *, given: bool) -> list[Season]:
    """A season for each period that the data shows, or that was ``given``."""
    seasons, shorter = [], 0.0
    for period in sorted(set(periods)):
        # A longer season leaves the shorter one's frequencies to it.
        most = min(_MOST_HARMONICS, int(period / 2), int(np.ceil(period / shorter)) - 1 if shorter else _MOST_HARMONICS)
        shown, evidence = harmonics_shown(y, period, most)
        if shown or given:
            free = period <= _LONGEST_FREE and period % 1 == 0 and not shorter
            part = partial(seasonal, int(period)) if free else partial(seasonal, period, harmonics=max(shown, 1))
            seasons.append(Season(part, np.inf if given else evidence))
            shorter = period
    return seasons
