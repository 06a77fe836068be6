"""Dates and durations that are written as text or as digits."""

import re
from typing import Any

import numpy as np

from jrobkal.data.containers import import_pandas

YEAR = 365.25
_LONG_UNITS = {"y": YEAR, "year": YEAR, "quarter": YEAR / 4, "month": YEAR / 12}
_DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}\b")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])$|Q([1-4])[ -]?(\d{4})$", re.IGNORECASE)
_LIKE_A_DATE = re.compile(
    rf"\d{{4}}([/.M-]\d{{1,2}}|(\d\d){{0,2}}$|[ -]({_MONTHS}))|"
    rf"(\d{{1,2}}[ .-]*)?({_MONTHS})\w*\W+\d",
    re.IGNORECASE,
)
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$")


def _parsed(text: Any, **options: Any) -> Any:
    zoned = bool(_ZONE.search(text[0]))
    return import_pandas().to_datetime(text, errors="coerce", utc=zoned, **options)


def _day_or_month_first(name: str, text: Any) -> Any:
    """Read dates such as 31/01/2020 in the one order that suits them all."""
    parts = text.str.extract(r"(\d+)[/.-](\d+)[/.-](\d+)(.*)")
    year = parts[2].where(parts[2].str.len() != 2, "20" + parts[2])
    year = year.where(~(parts[2].str.len().eq(2) & (parts[2] > "68")), "19" + parts[2])
    spelled = (year + "-" + parts[month] + "-" + parts[1 - month] + parts[3] for month in (1, 0))
    indexes = map(import_pandas().Index, spelled)
    day_first, month_first = (_parsed(x, format="mixed", yearfirst=True) for x in indexes)
    # pandas would swap a month beyond 12 with the day.
    possible = [parts[m].astype(float).max() <= 12 for m in (1, 0)]
    if all(possible) and not day_first.equals(month_first):
        example = text[int(np.argmax(day_first != month_first))]
        raise ValueError(
            f"{name} has dates such as {example!r}, whose day and month are ambiguous; convert "
            "them with pandas.to_datetime(..., format=...)"
        )
    if not any(possible):
        raise ValueError(f"{name} mixes dates that begin with the day and with the month")
    return day_first if possible[0] else month_first


def dates_in_text(name: str, labels: Any) -> Any:
    """Return the pandas index of these dates, or None if the first one looks like no date."""
    pandas = import_pandas()
    text = pandas.Index(labels, dtype=object).fillna("").astype(str).str.strip()
    first = next((each for each in text if each), "")
    if _QUARTER.match(first):
        parts = text.str.extract(_QUARTER)
        year = parts[0].fillna(parts[3])
        month = parts[1].fillna(parts[2]).map({"1": "01", "2": "04", "3": "07", "4": "10"})
        dates = pandas.to_datetime(pandas.Index(year + "-" + month), format="%Y-%m")
    elif _DAY_OR_MONTH_FIRST.match(first):
        dates = _day_or_month_first(name, text)
    elif not _LIKE_A_DATE.match(first):
        return None
    elif first.isdigit():
        # Other digits, such as the numbers of products, are no dates.
        numbers = pandas.to_numeric(text, errors="coerce")
        if numbers.dtype.kind == "i" and are_years(np.asarray(numbers)):
            return numbers
        return dates_in_digits(np.asarray(numbers)) if numbers.dtype.kind == "i" else None
    else:
        spelled = text.str.replace(r"^(\d{4})M(\d+)$", r"\1-\2", regex=True)
        dates = _parsed(spelled, format="ISO8601")
        if dates.hasnans:
            # In "Jan-20" the digits are the year.
            short = re.fullmatch(r"[A-Za-z]{3}-\d\d", first)
            dates = _parsed(spelled, format="%b-%y" if short else "mixed")
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise ValueError(
            f"{name} has no date at row {row}, but {labels[row]!r}; mend or drop that row"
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
    """Return the length of a duration such as "7D", "12h" or "1 year"."""
    if match := re.fullmatch(r"([\d.]*) ?(y|year|quarter|month)s?", text.strip().lower()):
        return float(match[1] or 1) * _LONG_UNITS[match[2]]
    pandas = import_pandas()
    try:
        # pandas reads digits without a unit as nanoseconds.
        duration = pandas.Timedelta(re.sub(r"^(?=[A-Za-z])", "1", text.strip()))
        if re.search("[A-Za-z:]", text):
            return duration / pandas.Timedelta(days=1)
    except ValueError:
        pass
    raise ValueError(
        f'{name} must be a number or a duration such as "7D" or "1 year"; got {text!r}'
    )
