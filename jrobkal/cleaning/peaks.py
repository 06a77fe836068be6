"""Peaks that follow the calendar, as on the first of each month or on one weekend of each year."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jrobkal.cleaning.runs import ALIKE
from jrobkal.data.containers import import_pandas

_FEWEST = 3
# A peak shows on this share of its days.
_MOSTLY = 0.7
# Chance expects fewer such sets of days than this, under one way of counting them.
_BY_CHANCE = 0.05
_MINUTES = 1440


class Peak(NamedTuple):
    """The ``size`` that is added wherever one ``rule`` of ``_places`` gives this ``place``."""

    rule: int
    place: int
    size: float
    step_days: float


def _places(local: np.ndarray, step_days: float) -> np.ndarray:
    """Return each time's place in its month, quarter or year, with a row for each way to count."""
    days = local.astype("M8[D]")
    months = days.astype("M8[M]")
    first, following = months.astype("M8[D]"), (months + 1).astype("M8[D]")
    month = months.astype(int) % 12
    if step_days > 27:
        return month[None]
    since, until = (days - first).astype(int), (following - days).astype(int)
    # Leap days do not move the later dates.
    of_year = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])[month] + since
    weekday = (days.astype(int) + 3) % 7
    weeks = [7 * ((of_year + shift) // 7) + weekday for shift in range(7)]
    if step_days > 1.5:
        return np.array([since // 7, until // 7, *weeks])
    on_workdays = [np.busday_count(*pair) for pair in ((first, days), (days, following))]
    # A payment that falls on a weekend may be made on the Friday before or the Monday after.
    paydays = [
        (weekday < 5) & (np.busday_offset(first + day, 0, roll) == days)
        for day in (9, 14, 19, 24)
        for roll in ("preceding", "following")
    ]
    monthly = [since, until, *(np.where(weekday < 5, x, -1) for x in on_workdays)]
    monthly += [7 * (since // 7) + weekday, 7 * ((until - 1) // 7) + weekday]
    quarterly = [np.where(x < 0, -1, 3 * x + month % 3) for x in monthly[:4]]
    pandas = import_pandas()
    years, own = np.unique(days.astype("M8[Y]"), return_inverse=True)
    easters = np.array([pandas.Timestamp(x) + pandas.offsets.Easter() for x in years], "M8[D]")
    yearly = [31 * month + since, *weeks, (days - easters[own]).astype(int) + 200]
    places = np.array([*monthly, *(np.where(x, 0, -1) for x in paydays), *quarterly, *yearly])
    if step_days > 0.9:
        return places
    slots = np.round((local - days) / np.timedelta64(1, "D") / max(step_days, 1 / _MINUTES))
    return np.where(places < 0, -1, places * (_MINUTES + 1) + slots.astype(int))


def _log_chance(hits: int, count: int, rate: float) -> float:
    """Bound the log-probability of at least so many hits."""
    ways = math.lgamma(count + 1) - math.lgamma(hits + 1) - math.lgamma(count - hits + 1)
    return ways + hits * math.log(rate)


def calendar_peaks(
    local: np.ndarray, step_days: float, residuals: np.ndarray, suspects: np.ndarray
) -> list[Peak]:
    """Find the places in the calendar at which ``suspects`` recur, among readings without gaps."""
    if suspects.sum() < _FEWEST or np.ptp(local) < np.timedelta64(28 * (_FEWEST - 1), "D"):
        return []
    places = _places(local, step_days)
    candidates = []
    for rule, row in enumerate(places):
        met, counts = np.unique(row[suspects & (row >= 0)], return_counts=True)
        for place in met[counts >= _FEWEST - 1]:
            own = row == place
            size = np.median(residuals[own & suspects])
            shows = residuals * size > size**2 / ALIKE
            hits, count = int((shows & own).sum()), int(own.sum())
            if hits < max(_FEWEST, _MOSTLY * count):
                continue
            chance = _log_chance(hits, count, shows.mean())
            if chance + math.log(len(row) / count) < math.log(_BY_CHANCE):
                candidates.append((chance, rule, int(place)))
    # Several rules may name nearly the same days, and the least likely by chance is the true one.
    found = []
    taken = np.zeros(len(local), bool)
    for _, rule, place in sorted(candidates):
        own = places[rule] == place
        if (own & suspects & ~taken).sum() >= _FEWEST - 1:
            found.append(Peak(rule, place, float(np.median(residuals[own])), step_days))
            taken |= own
    return found


def peak_sizes(peaks: Sequence[Peak], local: np.ndarray) -> np.ndarray:
    """Return what the peaks add at these times."""
    sizes = np.zeros(len(local))
    if peaks and len(local):
        places = _places(local, peaks[0].step_days)
        for rule, place, size, _ in reversed(peaks):
            sizes[places[rule] == place] = size
    return sizes
