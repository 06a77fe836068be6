"""Times that repeat each week, month or year, such as opening hours or the 1st and the 15th.

A slot of the cycle that never has a reading is closed, and so is no hole.
"""

from typing import Any, NamedTuple

import numpy as np

_DAY = np.timedelta64(1, "D")
# NumPy counts days from a Thursday.
_MONDAY = np.datetime64("1969-12-29")
# Readings must fill this share of the open slots.
_FILLED = 0.7
# Slots are closed if chance expects fewer than this many to stay empty at each turn.
_BY_CHANCE = 0.01
# A closed weekday is proven by this span.
_PROVING_DAYS = 15
_MONTH_END = 31


class Timetable(NamedTuple):
    """The open ``slots`` of a ``cycle``, which is "W", "M" or "Y", in days from its beginning.

    ``numbers`` counts the slots up to each reading. ``per_day`` is their number on a full day.
    """

    cycle: str
    slots: np.ndarray
    numbers: np.ndarray
    per_day: int = 1

    def later(self, steps: int) -> np.ndarray:
        """Return the local times of the slots after the last reading."""
        cycles, places = np.divmod(self.numbers[-1] + 1 + np.arange(steps), len(self.slots))
        within = np.round(self.slots[places] * 86_400e3).astype("m8[ms]")
        if self.cycle == "W":
            return (_MONDAY + 7 * cycles + within).astype("M8[us]")
        first, following = (
            (cycles + i).astype(f"M8[{self.cycle}]").astype("M8[D]") for i in (0, 1)
        )
        beyond = np.maximum((first + within).astype("M8[D]") - following + 1, 0 * _DAY)
        return (first + within - beyond).astype("M8[us]")


def _numbers(cycles: np.ndarray, places: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    return cycles * is_open.sum() + (np.cumsum(is_open) - 1)[places]


def _missing(numbers: np.ndarray) -> float:
    """Return the share of the intervals that skip an open slot. A long outage is only one."""
    return float(np.mean(np.diff(numbers) > 1)) if len(numbers) > 1 else 0.0


def _is_proven(missing: float, slots: int, turns: float) -> bool:
    """Tell whether readings that are missing at random would have left none of the slots empty."""
    return turns >= 2 and missing < 1 - _FILLED and slots * missing**turns < _BY_CHANCE


def _times_of_day(days: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each reading's day and its slot of the day, and the slots' times of day.

    A day begins in its longest pause, so that it splits neither a night shift nor a jittery slot.
    """
    ordered = np.unique(days % 1)
    pauses = np.diff(ordered, append=ordered[0] + 1)
    if pauses.max() > 1.5 * size or size > 0.5:
        last = pauses.argmax()
    else:
        last = np.flatnonzero(pauses >= min(size / 2, pauses.max()))[-1]
    # Midnight serves as well if it lies in that pause.
    is_last = last == len(ordered) - 1
    begins = 0.0 if is_last else (ordered[last] + pauses[last] / 2 + 0.5) % 1 - 0.5
    day = np.floor(days - begins).astype(int)
    within = days - day
    ordered = np.unique(within)
    firsts = ordered[np.diff(ordered, prepend=-np.inf) > size / 2]
    slot = np.searchsorted(firsts, within, "right") - 1
    counts = np.bincount(slot)
    return day, slot, np.sort(within)[counts.cumsum() - (counts + 2) // 2]


def _open_weekdays(day: np.ndarray, weekmask: Any, has_hours: bool) -> np.ndarray:
    if weekmask is not None:
        return np.busdaycalendar(weekmask).weekmask
    day = np.unique(day)
    present = np.isin(np.arange(7), day % 7)
    if (
        np.ptp(day) >= _PROVING_DAYS
        and _missing(_numbers(day // 7, day % 7, present)) < 1 - _FILLED
    ):
        return present
    # Only a weekend needs no proof. Other days must be absent week after week.
    has_weekend = present[5:].any() or not (has_hours or np.ptp(day // 7))
    return np.arange(7) < (7 if has_weekend else 5)


def weekly(local: np.ndarray, size: float, weekmask: Any) -> Timetable | None:
    """Find the closed hours and weekdays of sorted times whose usual gap is ``size`` days.

    A ``weekmask`` says that the index's own frequency vouches for them.
    """
    day, slot, times = _times_of_day((local - _MONDAY) / _DAY, size)
    count = len(times)
    if count > 1.1 / size + 0.5:
        return None
    has_hours = count < round(1 / size)
    weekdays = _open_weekdays(day, weekmask, has_hours)
    is_open = np.repeat(weekdays, count)
    places = day % 7 * count + slot
    numbers = _numbers(day // 7, places, is_open)
    if not is_open[places].all() or (np.diff(numbers) < 1).any():
        return None
    # Some days may have hours of their own.
    seen = np.isin(np.arange(7 * count), places)
    own = _numbers(day // 7, places, seen)
    unfilled = 1 - (len(own) - 1) / (np.ptp(own) + 1)
    if count > 1 and _is_proven(unfilled, is_open.sum(), np.ptp(day) // 7):
        is_open, numbers = seen, own
    elif has_hours and weekmask is None:
        nights = len(np.unique(day)) - 1
        # One night is enough if the next day begins at the same hour, and lacks no reading.
        repeats = len(slot) > count and not _missing(numbers)
        if not (repeats or _is_proven(_missing(numbers) + 1 / len(slot), round(1 / size), nights)):
            return None
    if is_open.all() and not has_hours:
        return None
    return Timetable("W", (np.arange(7)[:, None] + times).ravel()[is_open], numbers, count)


def by_date(local: np.ndarray, size: float) -> Timetable | None:
    """Find the dates that sorted times keep in each month, or their restart at each new year."""
    dates = local.astype("M8[D]")
    time = float(np.median((local - dates) / _DAY))
    months, years = dates.astype("M8[M]"), dates.astype("M8[Y]")
    of_year = (dates - years).astype(int)
    if size % 1 == 0 and not (of_year % size).any() and years[0] != years[-1]:
        slots = np.arange(0, 365, size)
        numbers = years.astype(int) * len(slots) + of_year // int(size)
        return Timetable("Y", slots + time, numbers)
    is_end = (dates + 1).astype("M8[M]") != months
    days, places = np.unique(
        np.where(is_end, _MONTH_END, (dates - months).astype(int)), return_inverse=True
    )
    numbers = months.astype(int) * len(days) + places
    is_even = len(days) > 1 and abs(len(days) * size / 30.4 - 1) < 0.2
    if is_even and len(dates) > len(days) and _missing(numbers) < 1 - _FILLED:
        return Timetable("M", days + time, numbers)
    return None
