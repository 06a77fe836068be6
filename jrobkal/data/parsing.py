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
_QUARTER = r"^(?:(\d{4})[ -]?(Q[1-4])|(Q[1-4])[ -]?(\d{4}))$"


def _formats(example: str) -> list[str]:
    """Return the formats in which pandas can read this date."""
    guess = import_pandas().tseries.api.guess_datetime_format
    # pandas guesses no year of two digits.
    spelled, is_short = _SHORT_YEAR.subn(r"\g<1>20\2", example)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess(spelled, dayfirst=False), guess(spelled, dayfirst=True)]
    found = [x.replace("%Y", "%y") if is_short else x for x in guesses if x and "%Y" in x]
    found = found or list(_MONTHS)
    # "May" could also begin the months' full names, or their short ones.
    found += [x.replace(*pair) for x in found for pair in (("%B", "%b"), ("%b", "%B"))]
    found += [x.replace("%d-%m-%y", "%y-%m-%d") for x in found]
    found = [x for x in dict.fromkeys(found) if not re.match(r"%Y\W%d", x)]
    return ["ISO8601"] if any(x.startswith("%Y-%m") for x in found) else found


def _in_format(text: Any, spelling: str) -> Any:
    pandas = import_pandas()
    try:
        return pandas.to_datetime(text, format=spelling, errors="coerce")
    except ValueError:
        # The offsets from UTC differ. Each date keeps its own, and with it its local clock.
        dates = np.empty(len(text), object)
        for rows in pandas.RangeIndex(len(text)).groupby(text.str[-6:]).values():
            dates[rows] = pandas.to_datetime(text[rows], format=spelling, errors="coerce")
        return pandas.Index(dates, dtype=object)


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
    if re.match(_QUARTER, first.upper()):
        quarters = text.str.upper().str.replace(_QUARTER, r"\1\4\2\3", regex=True)
        known = quarters.where(quarters.str.match(_QUARTER))
        readings = {"": pandas.PeriodIndex(known, freq="Q").to_timestamp()}
    else:
        readings = {spelling: _in_format(text, spelling) for spelling in _formats(first)}
    spelling, dates = min(readings.items(), key=lambda item: item[1].isna().sum())
    if dates.isna().all():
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
    text = text.strip()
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
