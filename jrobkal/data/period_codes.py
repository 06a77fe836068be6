"""Whole numbers such as 202152 or 19954, which are a year and a period of it."""

import re
from typing import Any, NamedTuple

import numpy as np

from jrobkal.data.parsing import YEAR, are_years

_BY_NAME = {"week|wk": 52, "quarter|qtr": 4, "half|semester": 2}


class PeriodCodes(NamedTuple):
    """Codes ``year * base + period``, with ``per_year`` periods in a usual year."""

    base: int
    per_year: int

    @property
    def days(self) -> float:
        """The length of a period."""
        return {52: 7.0, 365: 1.0}.get(self.per_year, YEAR / self.per_year)

    def gaps(self, codes: np.ndarray) -> np.ndarray:
        """Count the periods between sorted codes. Only the codes can show that a year has more."""
        years, periods = np.divmod(codes, self.base)
        to_the_end = np.maximum(self.per_year - periods[:-1], 0)
        across = to_the_end + (np.diff(years) - 1) * self.per_year + np.maximum(periods[1:], 1)
        return np.where(np.diff(years) > 0, across, np.diff(periods))

    def later(self, last: int, gap: int, steps: int) -> np.ndarray:
        """Return the codes that follow the last one."""
        year, period = divmod(last, self.base)
        years, periods = np.divmod(
            min(period, self.per_year) - 1 + gap * np.arange(1, steps + 1), self.per_year
        )
        return (year + years) * self.base + periods + 1


def named_periods(name: Any) -> int | None:
    """Return the number of periods in a year, if the name of an index tells it."""
    return next((n for word, n in _BY_NAME.items() if re.search(word, str(name), re.I)), None)


def period_codes(values: np.ndarray, name: Any) -> PeriodCodes | None:
    """Recognize codes of periods. A plain count would run past the last period of a year."""
    for base, usual, most in ((10, 4, 4), (100, 52, 53), (1000, 365, 366)):
        if values.dtype.kind != "i" or not are_years(values // base):
            continue
        periods = values % base
        per_year = named_periods(name) or (13 if base == 100 and periods.max() == 13 else usual)
        first = 0 if per_year == 52 else 1
        if first <= periods.min() and periods.max() <= min(most, per_year + 1):
            is_shown = named_periods(name) or np.ptp(values // base)
            return PeriodCodes(base, per_year) if is_shown else None
    return None
