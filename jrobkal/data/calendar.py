"""The rhythm of a series' times. Each interval is the nearest whole number of usual steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jrobkal.data import timetable
from jrobkal.data.parsing import YEAR
from jrobkal.data.times import in_days, usual_gap
from jrobkal.data.timetable import Timetable

# A time this near to its place, in steps, counts as on it. That covers jitter and daylight saving
# time.
_SLACK = 0.12
# Times are uneven if this share of their intervals lies this far from a whole number of steps.
_MANY = 0.15
_FAR = 0.25
# If as many are not exact, no clock has set the times, and more than a few far ones are too many.
_EXACT = 0.015
_FEW = 2
# A shorter interval may have lent some of its length to a neighbour.
_SHORTENED = 0.6
_DAYS = {"day": 1, "month": YEAR / 12}
_CYCLE_DAYS = {"W": 7, "M": YEAR / 12, "Y": YEAR}
# Holes are filled with missing readings as long as that makes the series at most this many times as
# long, or leaves it short.
_MOST_FILLED = 10
_SHORT = 2_000


class Clock(NamedTuple):
    """The ``gaps`` between sorted times, in usual steps, and the same as whole ``steps``.

    ``steps`` is None if the times lie on no grid. A usual step is ``size`` of the ``unit``: day,
    month, or number for an index of those. With a ``timetable`` the gaps count its open slots.
    """

    gaps: np.ndarray
    steps: np.ndarray | None
    unit: str
    size: float
    timetable: Timetable | None = None

    @property
    def uneven(self) -> np.ndarray:
        """Which gaps are not one step."""
        return np.abs(self.gaps - 1) > _SLACK

    @property
    def is_on_grid(self) -> bool:
        """Whether all gaps are whole steps, and few enough to be filled with missing readings."""
        steps = self.steps
        return steps is not None and steps.sum() <= max(_MOST_FILLED * len(steps), _SHORT)

    @property
    def spacing(self) -> float | None:
        """The days from a reading to the next, or None if the times are plain numbers."""
        return self.size * _DAYS[self.unit] if self.unit in _DAYS else None

    @property
    def days(self) -> float | None:
        """The mean length of a step, with its share of the closed hours."""
        if self.timetable is None:
            return self.spacing
        return _CYCLE_DAYS[self.timetable.cycle] / len(self.timetable.slots)

    def in_steps(self, days: float) -> float:
        """Return a duration in steps."""
        assert self.days is not None
        steps = days / self.days
        if self.timetable is not None and self.timetable.per_day > 1 and days < 7:
            steps = days / self.size if days < 1 else days * self.timetable.per_day
        # Months and workdays have their mean lengths, and time stamps their jitter.
        is_whole = abs(steps - round(steps)) < 1e-3 * min(steps, 100)
        return float(round(steps)) if is_whole else steps


def _whole_steps(gaps: np.ndarray) -> np.ndarray | None:
    steps = np.round(gaps)
    off = np.abs(gaps - steps)
    far = np.sum((off > _FAR) | (steps < 1))
    if far > _MANY * len(gaps) or (far > _FEW and np.mean(off > _EXACT) > _MANY):
        return None
    for i in np.flatnonzero(gaps < _SHORTENED):
        # A reading that is late or early lengthens one interval, and shortens the other.
        other = max((j for j in (i - 1, i + 1) if 0 <= j < len(gaps)), key=off.__getitem__)
        if gaps[i] > 0 and (off[other] > _FAR or steps[i] < 1):
            steps[i], steps[other] = 1, np.round(gaps[i] + gaps[other]) - 1
    return steps.astype(int) if steps.min() >= 1 else None


def even_clock(intervals: np.ndarray, unit: str, length: float = 1.0) -> Clock:
    """Return the clock of these intervals, each of which counts in ``length`` units."""
    size = usual_gap(intervals)
    single = intervals[np.abs(intervals / size - 1) < _FAR]
    if len(single) and np.mean(single == size) < 0.5:
        # The mean cancels the stamps' jitter, which a long hole would multiply.
        size = float(single.mean())
    gaps = intervals / size
    return Clock(gaps, _whole_steps(gaps), unit, size * length)


def _monthly_clock(days: np.ndarray, local: np.ndarray) -> Clock | None:
    months = np.cumsum(days) / _DAYS["month"]
    if (np.abs(months - np.round(months)) <= _SLACK).all():
        return even_clock(np.diff(np.round(months), prepend=0), "month")
    # Days such as each first Monday wander further, but keep to one part of the month.
    own = local.astype("M8[M]")
    if np.ptp(local - own) < np.timedelta64(8, "D") and np.diff(own).all():
        return even_clock(np.diff(own).astype(float), "month")
    return None


def clock_of(
    times: np.ndarray, local: Callable[[], np.ndarray], weekmask: Any, closes: bool
) -> Clock:
    """Find the rhythm of at least two sorted times.

    ``local`` gives them by the local clock, and ``weekmask`` the workdays if they are known.
    Unless the series ``closes``, slots that never have a reading are holes too.
    """
    if times.dtype.kind not in "mM":
        return even_clock(np.diff(times), "number")
    days = in_days(np.diff(times))
    fixed = even_clock(days, "day")
    size = fixed.size
    if times.dtype.kind == "m":
        return fixed
    is_exact = np.allclose(fixed.gaps, np.round(fixed.gaps), 0, _EXACT)
    if size > 27:
        is_weekly = is_exact and not (np.round(days) % 7).any()
        return (None if is_weekly else _monthly_clock(days, local())) or fixed
    found = None
    if size > 4 and not is_exact:
        found = timetable.by_date(local(), size)
    if found is None and closes and size < 7 and fixed.uneven.any():
        # Days of the week, such as Mondays and Thursdays, need not lie evenly apart.
        if size > 1 - _SLACK and np.mean(np.abs(days - np.round(days)) > _SLACK) <= _MANY:
            size = 1.0
        if size == 1 or (size < 0.5 and fixed.uneven.mean() < 0.55):
            found = timetable.weekly(local(), size, weekmask)
    if found is None or (steps := np.diff(found.numbers)).min() < 1:
        return fixed
    return Clock(steps.astype(float), steps, "day", size, found)
