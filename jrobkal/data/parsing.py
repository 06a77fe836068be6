"""Asking pandas for the dates and durations that are written as text or as digits."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from jrobkal.data.containers import import_pandas

YEAR = 365.25
# The days in the units for which pandas has no fixed length.
_LONG_UNITS = {"y": YEAR, "year": YEAR, "quarter": YEAR / 4, "month": YEAR / 12, "week": 7.0}
_SHORT_YEAR = re.compile(r"^(\d\d?\W\w+\W|[A-Za-z]+\W(?:\d\d?,? )?)(\d\d)\b(?!:|,? \d{4})")
# pandas guesses no format for most spellings of a month.
_MONTHS = (
    "%b %Y",
    "%b-%Y",
    "%b-%y",
    "%b %y",
    "%b/%Y",
    "%b/%y",
    "%Y %b",
    "%Y-%b",
    "%m/%Y",
    "%m-%Y",
    "%YM%m",
)
_TWELVE_HOURS = re.compile(r"\b\d\d?((?::\d\d){0,2}(?:\.\d+)? ?)[AP]M\b", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.+Z -]*")
_WEEK = re.compile(r"\d{4}-?W\d\d")
_DATE_LIKE = re.compile(
    r"\d.*\b(1[5-9]|2[01])\d\d\b|\b(1[5-9]|2[01])\d\d\b.*\d|\d\W\w+\W\d+ \d+:\d"
)
_QUARTER = r"^(?:(\d{4})[ -]?(Q[1-4])|(Q[1-4])[ -]?(\d{4}))$"


def _formats(example: str) -> list[str]:
    """Return the formats in which pandas can read this date."""
    if _ISO.fullmatch(example):
        return ["ISO8601"]
    guess = import_pandas().tseries.api.guess_datetime_format
    # pandas guesses no year of two digits.
    spelled, is_short = _SHORT_YEAR.subn(r"\g<1>20\2", example)
    # Of a clock of twelve hours it guesses only the morning's hours.
    spelled = _TWELVE_HOURS.sub(r"10\1AM", spelled)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess(spelled, dayfirst=False), guess(spelled, dayfirst=True)]
    found = [x.replace("%Y", "%y") if is_short else x for x in guesses if x and "%Y" in x]
    found = found or list(_MONTHS)
    # "May" could also begin the months' full names, or their short ones.
    found += [x.replace(*pair) for x in found for pair in (("%B", "%b"), ("%b", "%B"))]
    found += [x.replace("%d-%m-%y", "%y-%m-%d") for x in found]
    found = [x for x in dict.fromkeys(found) if not re.match(r"%Y\W%d\W%m", x)]
    is_iso = any(x.startswith("%Y-%m") and "%p" not in x for x in found)
    return ["ISO8601"] if is_iso else found


def _in_format(text: Any, spelling: str) -> Any:
    pandas = import_pandas()
    try:
        # pandas 2 warns where pandas 3 raises.
        with warnings.catch_warnings(action="error", category=FutureWarning):
            return pandas.to_datetime(text, format=spelling, errors="coerce")
    except (ValueError, FutureWarning):
        # The offsets from UTC differ. Each date keeps its own, and with it its local clock.
        dates = np.empty(len(text), object)
        for rows in pandas.RangeIndex(len(text)).groupby(text.str[-6:]).values():
            dates[rows] = pandas.to_datetime(text[rows], format=spelling, errors="coerce")
        return pandas.Index(dates, dtype=object)


def _looks_like_a_date(label: str) -> bool:
    if re.match(r"(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}),? \d", label):
        return True
    if not _DATE_LIKE.search(label):
        return False
    with warnings.catch_warnings(action="ignore"):
        pandas = import_pandas()
        return not pandas.isna(pandas.to_datetime(label, format="mixed", errors="coerce"))


def _times_of_day(text: Any) -> Any:
    """Read times without dates, unless their order shows that they span several days."""
    stamps = import_pandas().to_datetime(text, format="mixed", errors="coerce")
    is_one_day = stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing
    return stamps - stamps.normalize() if is_one_day and len(text) > 2 else None


def dates_in_text(name: str, labels: Any) -> Any:
    """Read all labels in one format, or return None if the first one is no date."""
    pandas = import_pandas()
    text = pandas.Index(labels, dtype=object).fillna("").astype(str).str.strip()
    first = next((each for each in text if each), "")
    if first.isdigit():
        # Other digits, such as the numbers of products, are no dates.
        numbers = pandas.to_numeric(text, errors="coerce")
        if numbers.dtype.kind != "i":
            return None
        return numbers if are_years(np.asarray(numbers)) else dates_in_digits(np.asarray(numbers))
    if _TIME_OF_DAY.fullmatch(first):
        return _times_of_day(text)
    if _WEEK.fullmatch(first):
        readings = {"": _in_format(text.str.replace("-", "") + "1", "%GW%V%u")}
    elif re.match(_QUARTER, first.upper()):
        quarters = text.str.upper().str.replace(_QUARTER, r"\1\4\2\3", regex=True)
        known = quarters.where(quarters.str.match(_QUARTER))
        readings = {"": pandas.PeriodIndex(known, freq="Q").to_timestamp()}
    else:
        readings = {spelling: _in_format(text, spelling) for spelling in _formats(first)}
    spelling, dates = min(readings.items(), key=lambda item: item[1].isna().sum())
    if dates.isna().all():
        if _looks_like_a_date(first):
            raise ValueError(
                f"{name} has dates such as {first!r}, in a format that pandas cannot guess; "
                "convert them with pandas.to_datetime(..., format=...)"
            )
        return None
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise ValueError(
            f"{name} has no date in the format of {first!r} at row {row}, but {labels[row]!r}; "
            "mend or drop that row"
        )
    if any(not other.hasnans and not other.equals(dates) for other in readings.values()):
        raise ValueError(
            f"{name} has dates such as {first!r}, whose day and month are ambiguous; convert "
            "them with pandas.to_datetime(..., format=...)"
        )
    if "%y" in spelling and dates.min().year // 100 != dates.max().year // 100:
        raise ValueError(
            f"{name} has years of two digits, as in {first!r}, whose order depends on their "
            f"century; write all four digits"
        )
    return dates


def are_years(numbers: np.ndarray) -> bool:
    """Tell whether whole numbers look like years."""
    return bool(numbers.min() >= 1500 and numbers.max() <= 2200)


def dates_in_digits(numbers: np.ndarray) -> Any:
    """Return the pandas index of numbers such as 20240131 or 202401, or else None."""
    for scale, spelling in ((10_000, "%Y%m%d"), (100, "%Y%m")):
        if are_years(numbers // scale):
            dates = import_pandas().to_datetime(
                numbers.astype(str), format=spelling, errors="coerce"
            )
            return None if dates.hasnans else dates
    return None


def days_in_text(name: str, text: str) -> float:
    """Return the length of a duration such as "7D", "2 weeks", or the frequency "MS"."""
    pandas = import_pandas()
    # pandas 2 would take this for a month.
    text = re.sub(r"^([\d.]* ?)m$", r"\1min", text.strip())
    if match := re.fullmatch(rf"([\d.]*) ?({'|'.join(_LONG_UNITS)})s?", text.lower()):
        return float(match[1] or 1) * _LONG_UNITS[match[2]]
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        offset = pandas.tseries.frequencies.to_offset(text)
        if unit := re.match(r"(?:Business)?(Year|Quarter|Month|Week)", type(offset).__name__):
            return offset.n * _LONG_UNITS[unit[1].lower()]
    with suppress(ValueError):
        # pandas reads digits without a unit as nanoseconds.
        if re.search("[A-Za-z:]", text):
            return pandas.Timedelta(re.sub(r"^(?=[A-Za-z])", "1", text)) / pandas.Timedelta(days=1)
    raise ValueError(
        f'{name} must be a number or a duration such as "7D" or "1 year"; got {text!r}'
    )
