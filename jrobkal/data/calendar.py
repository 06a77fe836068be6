"""The rhythm of a series' times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jrobkal.data.parsing import YEAR
from jrobkal.data.times import in_days, usual_gap

# A time this near to its place, in steps, counts as on it. That covers jitter and daylight saving
# time.
_SLACK = 0.12
_DAYS = {"day": 1, "month": YEAR / 12, "workday": 7 / 5}
# Holes are filled with missing readings as long as that makes the series at most this many times as
# long, or leaves it short.
_MOST_FILLED = 10
_SHORT = 2_000
# A week's pattern is proven by this span, with readings on this share of its workdays.
_PROVING_DAYS = np.timedelta64(15, "D")
_PROVING_SHARE = 0.7


class Clock(NamedTuple):
    """The ``gaps`` between sorted times, in usual steps.

    A usual step is ``size`` of the ``unit``: day, month, workday, or number for an index of those.
    Workdays are the days of the ``weekmask``, and ``size`` then counts in fifths of a week.
    """

    gaps: np.ndarray
    unit: str
    size: float
    weekmask: str = "1111100"

    @property
    def uneven(self) -> np.ndarray:
        """Which gaps are not one step."""
        return np.abs(self.gaps - 1) > _SLACK

    @property
    def is_on_grid(self) -> bool:
        """Whether all gaps are whole steps, and few enough to be filled with missing readings."""
        whole = np.abs(self.gaps - np.maximum(np.round(self.gaps), 1)) <= _SLACK
        return bool(whole.all() and self.gaps.sum() <= max(_MOST_FILLED * len(whole), _SHORT))

    @property
    def days(self) -> float | None:
        """The mean length of a step, or None if the times are plain numbers."""
        return self.size * _DAYS[self.unit] if self.unit in _DAYS else None

    def in_steps(self, days: float) -> float:
        """Return a duration in steps."""
        assert self.days is not None
        steps = days / self.days
        # Months and workdays have their mean lengths, and time stamps their jitter.
        is_whole = abs(steps - round(steps)) < 1e-3 * min(steps, 100)
        return float(round(steps)) if is_whole else steps


def clock_of(times: np.ndarray, local: Callable[[], np.ndarray], weekmask: Any = None) -> Clock:
    """Find the rhythm of at least two sorted times.

    ``local`` gives them by the local clock, and ``weekmask`` the workdays if they are known.
    """
    differences = np.diff(times)
    if times.dtype.kind not in "mM":
        size = usual_gap(differences)
        return Clock(differences / size, "number", size)
    gaps = in_days(differences)
    size = usual_gap(gaps)
    fixed = Clock(gaps / size, "day", size)
    if times.dtype.kind == "m":
        return fixed
    if size > 27 and (np.round(gaps) % 7 != 0).any():
        months = np.cumsum(gaps) / _DAYS["month"]
        if (np.abs(months - np.round(months)) <= _SLACK).all():
            whole = np.diff(np.round(months), prepend=0)
            return Clock(whole / usual_gap(whole), "month", usual_gap(whole))
    if 1 - _SLACK < size < 7 and fixed.uneven.any() and Clock(gaps, "day", 1.0).is_on_grid:
        return _workday_clock(local().astype("datetime64[D]"), weekmask) or fixed
    return fixed


def _workday_clock(dates: np.ndarray, weekmask: Any) -> Clock | None:
    """Return the clock of dates that leave out some weekdays, or None if they leave out none."""
    present = np.isin(np.arange(7), (dates.astype(int) + 3) % 7)
    if weekmask is not None:
        mask = np.busdaycalendar(weekmask).weekmask
    else:
        # Only a weekend needs no proof. Other days must be absent week after week.
        expected = np.busday_count(dates[0], dates[-1], present)
        is_proven = np.ptp(dates) >= _PROVING_DAYS and len(dates) > _PROVING_SHARE * expected
        mask = present if is_proven else np.arange(7) < (7 if present[5:].any() else 5)
    workdays = np.busday_count(dates[:-1], dates[1:], mask)
    if (workdays == np.diff(dates).astype(int)).all():
        return None
    return Clock(workdays.astype(float), "workday", 5 / mask.sum(), "".join(map(str, 1 * mask)))
