"""Time stamps and durations as numbers. The unit is the day."""

import datetime
from typing import Any

import numpy as np
from jax import Array

from jrobkal.backend.host import on_host
from jrobkal.data.inputs import nonnegative
from jrobkal.data.parsing import days_in_text
from jrobkal.numerics.trees import is_traced

_DAY = np.timedelta64(1, "D")


def _plain(item: Any) -> Any:
    """Return one stamp or duration in NumPy's type, with a time zone converted to UTC."""
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    if type(item).__name__ == "NaTType" or item is None:
        return None
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "us")


def as_times(value: Any) -> np.ndarray | None:
    """Return the value as ``datetime64`` or ``timedelta64``, or None if it holds no times."""
    if is_traced(value) or isinstance(value, Array | float | int):
        return None
    if hasattr(value, "to_timestamp") and hasattr(value, "freq") and np.ndim(value):
        value = value.to_timestamp()
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = getattr(value, "dt", value).tz_convert(None)
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        # Months and years have no fixed length, and so no ratio to a day.
        is_coarse = array.dtype in ("datetime64[M]", "datetime64[Y]")
        return array.astype("datetime64[D]") if is_coarse else array
    if array.dtype.kind != "O" or not array.size:
        return None
    last = array.flat[-1]
    is_period = hasattr(last, "to_timestamp")
    if not is_period and not isinstance(last, datetime.date | datetime.timedelta):
        return None
    kind = "timedelta64[us]" if isinstance(last, datetime.timedelta) else "datetime64[us]"
    return np.array([_plain(item) for item in array.flat], kind).reshape(array.shape)


def in_days(times: np.ndarray) -> np.ndarray:
    """Convert durations, or stamps counted from the first one, to days. NaT becomes NaN."""
    return (times - times.flat[0] if times.dtype.kind == "M" else times) / _DAY


def usual_gap(gaps: np.ndarray) -> float:
    """Return the lower median of the positive gaps, or 1 if there is none."""
    positive = gaps[gaps > 0]
    middle = (len(positive) - 1) // 2
    return float(np.partition(positive, middle)[middle]) if len(positive) else 1.0


def as_duration(value: Any) -> Any:
    """Return a duration in days. Anything else is left as it is."""
    if isinstance(value, str):
        return days_in_text("a duration", value)
    times = as_times(value)
    if times is None or times.dtype.kind != "m" or times.ndim:
        return value
    return float(in_days(times))


def as_steps(dt: Any) -> Any:
    """Return the time that leads to each reading.

    Durations and stamps are converted to days, and numbers are left as they are.

    Nothing says what leads to the first stamp, or to a first duration that is missing, so that is
    the usual gap.
    """
    if isinstance(dt, str):
        return as_duration(dt)
    times = as_times(dt)
    if times is None or not times.size:
        return dt
    if times.dtype.kind == "M" and times.ndim != 1:
        raise ValueError(
            f"dt has time stamps of shape {times.shape}; give one for each reading, or a duration"
        )
    if not times.ndim:
        return float(in_days(times))
    if times.dtype.kind == "M":
        # pandas' stamps are also the labels by which the verbs sort the rows.
        order = np.argsort(times, kind="stable") if hasattr(dt, "isna") else np.arange(len(times))
        gaps = as_steps(np.diff(times[order], prepend=np.array("NaT", times.dtype)))
        return gaps[np.argsort(order)]
    gaps = in_days(times)
    if (gaps < 0).any():
        raise ValueError(
            f"dt goes back in time at step {int(np.argmax(gaps < 0))}; sort the readings by time "
            "first"
        )
    gaps[0] = usual_gap(gaps) if np.isnan(gaps[0]) else gaps[0]
    return gaps


def read_dt(dt: Any) -> Array:
    """Return a constructor's ``dt``, checked: a number, or ``(T,)``."""
    step = on_host(nonnegative("dt", as_steps(dt)))
    if step.ndim > 1:
        raise ValueError(f"dt has shape {step.shape}; give a number, or (T,) for irregular times")
    return step


def is_one(dt: Any) -> Any:
    """Tell whether ``dt`` is the single number 1, which stands for a model in discrete time.

    The answer is traced if ``dt`` is.
    """
    if isinstance(dt, Array) and is_traced(dt):
        return dt.ndim == 0 and dt == 1
    if not isinstance(dt, Array | np.ndarray | np.generic | int | float):
        return False
    return np.ndim(dt) == 0 and as_times(dt) is None and np.asarray(dt).item() == 1


def is_unit_step(dt: Any) -> bool:
    """Tell whether ``dt`` is known to be the single number 1."""
    return not is_traced(dt) and bool(is_one(dt))


def is_duration(value: Any) -> bool:
    """Tell whether this is a single duration, and not a bare number."""
    return as_duration(value) is not value
