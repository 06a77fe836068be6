"""Codes: values far outside a series, which a logger writes where it has no reading."""

import re

import numpy as np

from jrobkal.cleaning.runs import runs_of
from jrobkal.cleaning.tails import typical_change

# A code is this many times the series' own size. A customary one needs less among varying readings.
_FAR = 10.0
_FAR_IF_CUSTOMARY = 3.0
# The digits of customary codes: nines, and the limits of whole numbers of 8, 16 and 32 bits.
_CUSTOMARY = re.compile(r"\d?9{3,}8?|127|255|3276[78]|6553[56]|214748\d*|429496\d*")
_SMALLEST_CUSTOMARY = 99.0
# Beyond this size lie the fill values of file formats.
_FILL = 1e15
# Any other value that holds so many runs may be a machine's setting.
_RECURRING = 3


def _is_customary(value: float) -> bool:
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    is_known = value == -99 or abs(value) > _FILL or _CUSTOMARY.fullmatch(digits)
    return abs(value) >= _SMALLEST_CUSTOMARY and bool(is_known)


def lies_outside(values: np.ndarray, rest: np.ndarray, factor: float) -> np.ndarray:
    """Mark the values of ``factor`` times the size of the ``rest``, or far on its wrong side."""
    low, high = np.quantile(rest, [0.01, 0.99])
    is_negative = (low >= 0) & (values < -_FAR * typical_change(rest))
    return (np.abs(values) > factor * max(-low, high)) | is_negative


def _varies(rest: np.ndarray) -> bool:
    """Tell a sensor from a price or a setting, which keeps one value for long."""
    return bool(np.mean(np.diff(rest) != 0) > 0.5)


def _are_enough(rest: np.ndarray, y: np.ndarray) -> bool:
    return len(rest) >= max(3, 0.1 * len(y))


def _is_stuck_at(value: float, y: np.ndarray) -> bool:
    """Tell whether readings repeat this value in a row, and none of the others comes near it."""
    runs = int((np.diff(runs_of(y == value)) > 1).sum())
    is_alone = not ((y != value) & (np.abs(y - value) < 0.1 * abs(value))).any()
    return is_alone and runs > 0 and (runs < _RECURRING or value < 0)


def codes(y: np.ndarray) -> np.ndarray:
    """Mark codes such as −9999 and 6553.5 among readings without gaps, however many they are."""
    values = np.unique(y)
    # Only the extremes can lie outside the rest.
    extremes = np.unique(np.r_[values[:4], values[-4:]])
    is_customary = np.isin(y, [x for x in extremes if _is_customary(x)])
    is_stuck = np.isin(y, [x for x in extremes if _is_stuck_at(x, y)])
    found = np.zeros(len(y), bool)
    if _are_enough(rest := y[~is_customary], y) and is_customary.any():
        found = is_customary & lies_outside(y, rest, _FAR_IF_CUSTOMARY if _varies(rest) else _FAR)
    if _are_enough(rest := y[~is_stuck & ~found], y) and is_stuck.any() and _varies(rest):
        found |= is_stuck & lies_outside(y, rest, _FAR)
    return found
