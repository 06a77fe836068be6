"""What the labels of a table's rows say about time."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jrobkal.data.calendar import Clock, clock_of, even_clock
from jrobkal.data.containers import import_pandas, index_of
from jrobkal.data.parsing import are_years, dates_in_digits, dates_in_text
from jrobkal.data.period_codes import PeriodCodes, named_periods, period_codes
from jrobkal.data.times import as_times, in_days, usual_gap
from jrobkal.numerics.trees import is_traced

NO_KEY = np.iinfo(np.int64).min
_TIME_WORD = re.compile(
    r"^(t|ts|ds|ms)$|time|date|stamp|year|quarter|month|week|day|hour|minute|second|step|period",
    re.IGNORECASE,
)
_UNIX_TIMES = 10**8
# So many times are strays if their distance from the others is this share of the whole span.
_MOST_STRAYS = 5
_STRAY = 0.8


@dataclasses.dataclass(frozen=True, eq=False)
class Times:
    """The labels of a table's rows.

    Attributes:
        values: NumPy's stamps in UTC, its durations, or numbers.
        kind: "stamps", "zoned" stamps, "durations", "numbers" that are times, or "rows". The last
            are mere row numbers, which say nothing of the order of time.
        labels: The same as a pandas index.
        wall: The local clock, where the stamps have offsets of their own and no one zone.
        closes: Whether hours and weekdays that never have a reading are closed, and no holes.
    """

    values: np.ndarray
    kind: str
    labels: Any = None
    wall: np.ndarray | None = None
    closes: bool = True

    @cached_property
    def order(self) -> np.ndarray | None:
        """The rows in the order of time, or None if they stand in that order."""
        if self.kind == "rows" or (self.values[1:] >= self.values[:-1]).all():
            return None
        return np.argsort(self.values, kind="stable")

    @cached_property
    def in_order(self) -> "Times":
        """The same times, sorted."""
        return self if self.order is None else self[self.order]

    @cached_property
    def clock(self) -> Clock | None:
        """The rhythm of the sorted times."""
        if self.kind == "rows" or len(self.values) < 2:
            return None
        values = self.in_order.values
        if self.codes is not None:
            return even_clock(self.codes.gaps(values), "day", self.codes.days)
        weekmask = getattr(getattr(self.labels, "freq", None), "weekmask", None)
        if type(getattr(self.labels, "freq", None)).__name__ == "BusinessHour":
            weekmask = "1111100"
        return clock_of(values, lambda: self.in_order.local, weekmask, self.closes)

    @cached_property
    def codes(self) -> PeriodCodes | None:
        """How the numbers spell a year and a period of it, if they do."""
        return period_codes(self.values, self.labels.name) if self.kind == "numbers" else None

    @property
    def has_holes(self) -> bool:
        """Whether the times lie on a grid, and skip some of its steps."""
        clock = self.clock
        return clock is not None and clock.is_on_grid and bool(np.any(clock.steps != 1))

    def suiting(self, periods: Sequence[float]) -> "Times":
        """Return the times for seasons of these periods, which may count the closed hours too."""
        clock = self.clock if periods else None
        if clock is None or clock.timetable is None or clock.timetable.cycle != "W":
            return self
        open_slots = {len(clock.timetable.slots), clock.timetable.per_day}
        all_slots = {round(7 / clock.size), round(1 / clock.size)}
        if set(periods) & open_slots or not set(periods) & all_slots:
            return self
        return dataclasses.replace(self, closes=False)

    @cached_property
    def local(self) -> np.ndarray:
        """The stamps as the local clock shows them."""
        if self.wall is not None:
            return self.wall
        return np.asarray(self.labels.tz_localize(None)) if self.kind == "zoned" else self.values

    @cached_property
    def keys(self) -> np.ndarray:
        """Numbers by which to look the rows up. Stamps and durations count in microseconds."""
        if self.values.dtype.kind not in "mM":
            return self.values
        return self.values.astype(f"{self.values.dtype.kind}8[us]").view(np.int64)

    def __getitem__(self, rows: Any) -> "Times":
        wall = None if self.wall is None else self.wall[rows]
        return Times(self.values[rows], self.kind, self.labels[rows], wall, self.closes)

    def labels_for(self, keys: np.ndarray) -> Any:
        """Return a pandas index like this one, for other ``keys``."""
        pandas = import_pandas()
        unit = self.values.dtype.kind
        index = pandas.Index(
            keys.view(f"{unit}8[us]") if unit in "mM" else keys, name=self.labels.name
        )
        if self.kind == "zoned":
            return index.tz_localize("UTC").tz_convert(self.labels.tz)
        periods = isinstance(self.labels, pandas.PeriodIndex)
        return index.to_period(self.labels.freq) if periods else index


def check_no_stray(times: Times) -> None:
    """Raise if a few of the earliest or latest times lie far from all the others."""
    if times.clock is None:
        return
    gaps = times.clock.gaps
    widest = int(gaps.argmax())
    apart = min(widest + 1, len(gaps) - widest)
    if apart <= min(_MOST_STRAYS, len(gaps) / 10) and gaps[widest] > _STRAY * gaps.sum():
        place = widest if apart == widest + 1 else widest + 1
        row = place if times.order is None else int(times.order[place])
        raise ValueError(
            f"row {row} has the time {times.labels[row]}, which lies {gaps[widest]:,.0f} usual "
            "steps from the other rows; mend or drop it"
        )


def has_time_name(index: Any) -> bool:
    """Tell whether an index is named after a time."""
    return isinstance(index.name, str) and bool(_TIME_WORD.search(index.name))


def _of_whole_numbers(index: Any) -> Times:
    values = np.asarray(index, np.int64)
    # Row numbers mostly begin below any year, so a long index is rarely read in full.
    large = min(values[0], values[-1]) >= 1500
    is_coded = named_periods(index.name) is not None and large and period_codes(values, index.name)
    if is_coded:
        return Times(values, "numbers", index)
    if large and (dates := dates_in_digits(values)) is not None:
        return Times(np.asarray(dates), "stamps", dates.rename(index.name))
    is_time = has_time_name(index) or (large and (are_years(values) or values.min() >= _UNIX_TIMES))
    return Times(values, "numbers" if is_time else "rows", index)


def times_of(index: Any, name: str = "the index") -> Times | None:
    """Read a pandas index of one level. Labels that are neither times nor numbers give None."""
    if index is None or not len(index) or index.nlevels > 1:
        return None
    pandas = import_pandas()
    if isinstance(index, pandas.IntervalIndex):
        index = index.left
    elif isinstance(index, pandas.CategoricalIndex):
        index = pandas.Index(index.tolist(), name=index.name)
    if index.dtype == object:
        index = index.infer_objects()
    if index.inferred_type == "string":
        dates = dates_in_text(name, index)
        if dates is None:
            return None
        index = dates.rename(index.name)
    numeric = index.dtype.kind in "iuf"
    if not numeric and as_times(index.dropna()[-1:]) is None:
        return None
    if index.hasnans:
        raise ValueError(f"{name} has no time at row {int(np.argmax(index.isna()))}; drop that row")
    if index.dtype.kind == "f":
        return Times(np.asarray(index, float), "numbers", index)
    if numeric:
        return _of_whole_numbers(index)
    values = as_times(index)
    assert values is not None
    if values.dtype.kind == "m":
        return Times(values, "durations", index)
    zone = getattr(index[0], "tzinfo", None)
    if zone is None:
        return Times(values, "stamps", index)
    if isinstance(index, pandas.DatetimeIndex):
        return Times(values, "zoned", index)
    zone = index[int(values.argmax())].tzinfo
    labels = pandas.DatetimeIndex(values, tz="UTC", name=index.name).tz_convert(zone)
    return Times(values, "zoned", labels, as_times([x.replace(tzinfo=None) for x in index]))


def is_dated(value: Any) -> bool:
    """Tell whether this is a pandas object whose index holds times."""
    times = times_of(index_of(value))
    return times is not None and times.kind != "rows"


def _frequency(index: Any) -> Any:
    try:
        return type(index)(index, freq="infer").freq
    except ValueError:
        return None


def _later_dates(local: Any, clock: Clock | None, frequency: Any, steps: int) -> Any:
    """Continue stamps by their frequency or else by their clock."""
    pandas = import_pandas()
    last = local[-1]
    if frequency:
        return pandas.date_range(last, periods=steps + 1, freq=frequency)[1:]
    if clock is None:
        return None
    if clock.timetable is not None:
        later = pandas.DatetimeIndex(clock.timetable.later(steps)).as_unit(local.unit)
        return later if local.tz is None else _localized(later, local.tz)
    if clock.unit == "month":
        ends = local.is_month_end.all()
        offset = pandas.offsets.MonthEnd if ends else lambda count: pandas.DateOffset(months=count)
        return pandas.DatetimeIndex(
            [last + offset(i * round(clock.size)) for i in range(1, steps + 1)]
        )
    step = pandas.Timedelta(days=clock.size).round("us")
    return pandas.date_range(last, periods=steps + 1, freq=step)[1:]


def _localized(local: Any, zone: Any) -> Any:
    first = np.ones(len(local), bool)
    return local.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _later_stamps(times: Times, steps: int) -> Any:
    pandas = import_pandas()
    index, clock = times.labels, times.clock
    # A frequency that skips steps of the clock, such as holidays, would label the wrong ones.
    is_even = isinstance(index, pandas.DatetimeIndex) and not times.has_holes
    frequency = is_even and times.closes and (index.freq or _frequency(index))
    days = clock.spacing if clock else 1.0 * isinstance(frequency, pandas.offsets.Day)
    if times.kind == "zoned" and days and days > 0.9:
        # Days go by the local clock, which skips midnight where summer time begins then.
        local = pandas.DatetimeIndex(times.local)
        if (local.hour == 0).mean() >= 0.5 and local[-1].hour == 1:
            local = local - pandas.to_timedelta(np.where(local.hour == 1, 1, 0), "h")
        naive = Times(np.asarray(local), "stamps", local, closes=times.closes)
        return _localized(_later_dates(local, naive.clock, frequency, steps), index.tz)
    stamps = (
        index if isinstance(index, pandas.DatetimeIndex) else pandas.DatetimeIndex(times.values)
    )
    later = _later_dates(stamps, clock, frequency, steps)
    return later if later is None or hasattr(index[-1], "hour") else pandas.Index(later.date)


def continued(times: Times | None, steps: int) -> Any:
    """Return the labels that follow the latest time at its usual step, or None without one."""
    if times is None:
        return None
    pandas = import_pandas()
    times = times.in_order
    index = times.labels
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pandas.PeriodIndex):
        gap = int(usual_gap(np.diff(index.asi8))) if len(index) > 1 else index.freq.n
        later = pandas.PeriodIndex.from_ordinals(index.asi8[-1] + gap * ahead, freq=index.freq)
        if times.clock is not None and times.clock.timetable is not None:
            stamps = _later_dates(index.to_timestamp(), times.clock, None, steps)
            later = stamps.to_period(index.freq)
    elif times.kind in ("stamps", "zoned"):
        later = _later_stamps(times, steps)
    elif times.codes is not None:
        gap = int(usual_gap(times.codes.gaps(times.values)))
        later = pandas.Index(times.codes.later(int(times.values[-1]), gap, steps))
    else:
        gaps = np.diff(times.values)
        gaps = gaps[gaps.astype(bool)]
        if not len(gaps) or (times.kind == "rows" and gaps.min() * gaps.max() < 0):
            return None
        later = pandas.Index(
            times.values[-1] + gaps[np.argsort(abs(gaps))[(len(gaps) - 1) // 2]] * ahead
        )
    return None if later is None else later.rename(index.name)


def as_elapsed(dt: Any) -> Any:
    """Read ``dt`` as elapsed times, and return the gaps between them on those times as an index.

    The result is None if ``dt`` cannot be the index of any data.
    """
    if "pandas" not in sys.modules or is_traced(dt) or np.ndim(dt) != 1 or len(dt) < 2:
        return None
    pandas = import_pandas()
    if is_dated(dt):
        return None
    index = pandas.Index(dt if hasattr(dt, "isna") else np.asarray(dt), name="time")
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    plausible = isinstance(dt, pandas.Index) or (ordered and index[0] != index[-1])
    if not plausible or index.dtype.kind not in "iufm" or index.hasnans:
        return None
    values = np.asarray(index)
    values = in_days(values) if values.dtype.kind == "m" else values.astype(float)
    order = np.argsort(values, kind="stable")
    gaps = np.diff(values[order])
    return pandas.Series(np.r_[usual_gap(gaps), gaps][np.argsort(order)], index)


def gaps_by_row(times: Times) -> Any:
    """Return a pandas series of the usual steps that lead to each row. The earliest row gets 1."""
    assert times.clock is not None
    gaps = np.r_[1.0, times.clock.gaps]
    if times.order is not None:
        gaps = gaps[np.argsort(times.order)]
    return import_pandas().Series(gaps, times.labels)
