"""The rhythm of a dated index: whether it is even, and how it goes on."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jrobkal.inference.tables import import_pandas
from jrobkal.models.base import Model, timed_fields
from jrobkal.numerics.times import as_times, in_days, usual_gap
from jrobkal.numerics.trees import is_traced

# A time this near to its place, in steps, counts as on it. That covers jitter and daylight saving
# time.
_SLACK = 0.12
_MONTH = 365.25 / 12


class Clock(NamedTuple):
    """Each row's time in usual steps from the earliest.

    A step is ``size`` of the ``unit``: day, month or workday.
    """

    times: np.ndarray
    unit: str
    size: float

    @property
    def is_even(self) -> bool:
        """Whether each row comes one step after the previous one."""
        return bool((np.abs(np.diff(self.times) - 1) <= _SLACK).all())

    @property
    def is_on_grid(self) -> bool:
        """Whether the rows, in some order, are whole and nonzero numbers of steps apart."""
        gaps = np.diff(np.sort(self.times))
        return bool((np.abs(gaps - np.maximum(np.round(gaps), 1)) <= _SLACK).all())

    @property
    def days(self) -> float:
        """The mean length of a step."""
        return self.size * {"day": 1, "month": _MONTH, "workday": 7 / 5}[self.unit]


def clock_of(index: Any) -> Clock | None:
    """Return the clock of an index of stamps, periods or durations, and None for any other."""
    if (
        index is None
        or len(index) < 2
        or index.dtype.kind in "iufb"
        or (stamps := as_times(index)) is None
    ):
        return None
    days = in_days(stamps)
    if np.isnan(days).any():
        return Clock(days, "day", 1.0)
    days -= days.min()
    gaps = np.diff(np.sort(days))
    size = usual_gap(gaps)
    fixed = Clock(days / size, "day", size)
    if stamps.dtype.kind == "m":
        return fixed
    if size >= 28 and (gaps % 7 != 0).any():
        whole = np.round(days / _MONTH)
        if (np.abs(days / _MONTH - whole) <= _SLACK).all():
            months = usual_gap(np.diff(np.sort(whole)))
            return Clock(whole / months, "month", months)
    if abs(size - 1) < _SLACK and fixed.is_on_grid and not fixed.is_even:
        local = as_times(index.tz_localize(None)) if getattr(index, "tz", None) else stamps
        dates = np.asarray(local).astype("datetime64[D]")
        workdays = np.busday_count(dates.min(), dates)
        if np.is_busday(dates).all() and (workdays != np.round(days)).any():
            return Clock(workdays.astype(float), "workday", 1.0)
    return fixed


def warn_if_uneven(index: Any, model: Model, stacklevel: int) -> None:
    """Warn where a model that takes even steps meets readings that are not evenly spaced."""
    if index is None or timed_fields(model, inputs=True):
        return
    if (clock := clock_of(index)) is not None and not clock.is_even:
        step = int(np.argmax(~(np.abs(np.diff(clock.times) - 1) <= _SLACK))) + 1
        warnings.warn(
            f"the time index is uneven, first at {index[step]}, but the model takes equal steps. "
            "Sort the readings and build the model with dt=y.index, or put NaN in the gaps with "
            "y.asfreq(...); clean does this by itself",
            stacklevel=stacklevel + 1,
        )


def goes_on_as_usual(index: Any, model: Model) -> bool:
    """Tell whether the model's steps past the data have the usual length of the data's steps."""
    timed = timed_fields(model)
    if not timed or is_traced(timed) or (clock := clock_of(index)) is None or clock.is_even:
        return True
    usual = int(np.argmin(np.abs(np.diff(clock.times) - 1))) + 1
    return all(
        np.allclose(x[len(index) :], x[usual], rtol=1e-3, atol=0) for x in map(np.asarray, timed)
    )


def continued(index: Any, steps: int) -> Any:
    """Return the labels that follow an index at its usual step, or None if it has no such step."""
    if index is None or len(index) == 0:
        return None
    pandas = import_pandas()
    ahead = range(1, steps + 1)
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pandas.DatetimeIndex) and (frequency := index.freq or index.inferred_freq):
        return pandas.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    if (
        index.dtype.kind in "iuf"
        and len(index) > 1
        and (gaps := np.diff(index)).min() * gaps.max() > 0
    ):
        gap = gaps[np.argsort(np.abs(gaps))[(len(gaps) - 1) // 2]]
        return pandas.Index(index[-1] + gap * np.array(ahead), name=index.name)
    if (clock := clock_of(index)) is None or np.isnan(clock.times).any():
        return None
    plain_dates = not hasattr(index[-1], "hour") and hasattr(index[-1], "year")
    last = pandas.Timestamp(index[-1]) if hasattr(index[-1], "year") else index[-1]
    if clock.unit == "month":
        ends = pandas.DatetimeIndex(list(index)).is_month_end.all()
        offset = pandas.offsets.MonthEnd if ends else lambda count: pandas.DateOffset(months=count)
        labels = [last + offset(i * int(clock.size)) for i in ahead]
    elif clock.unit == "workday":
        labels = [last + pandas.offsets.BDay(i) for i in ahead]
    elif clock.size % 1 == 0 and hasattr(last, "year"):
        labels = [last + pandas.DateOffset(days=i * int(clock.size)) for i in ahead]
    else:
        labels = [last + i * pandas.Timedelta(days=clock.size).round("us") for i in ahead]
    return pandas.Index(
        [label.date() for label in labels] if plain_dates else labels, name=index.name
    )
