"""Deciding which odd readings are real. Both the gross faults and the search's flags pass here."""

from typing import NamedTuple

import numpy as np

from jrobkal.cleaning import tails
from jrobkal.cleaning.codes import lies_outside
from jrobkal.cleaning.peaks import Peak, calendar_peaks, peak_sizes
from jrobkal.cleaning.runs import ALIKE, lasting_or_recurring

# A reading that the user has marked is a fault at this many times the size of the others.
_FAR_IF_MARKED = 4.0


class Context(NamedTuple):
    """What is known of each step beside its reading.

    Attributes:
        marked: Whether one of the user's dummies is on.
        local: The local time, or None without dates.
        step_days: The usual step, or None without dates.
    """

    marked: np.ndarray
    local: np.ndarray | None
    step_days: float | None


class Verdict(NamedTuple):
    """The readings that are ``kept``, and what of them belongs to the signal.

    Attributes:
        kept: Those that must not be replaced.
        temporary: Those of them that lie at another level for a while.
        peaks: The calendar's peaks.
        peak_sizes: What those add at each step.
    """

    kept: np.ndarray
    temporary: np.ndarray
    peaks: list[Peak]
    peak_sizes: np.ndarray


def _marked_and_plausible(y: np.ndarray, marked: np.ndarray) -> np.ndarray:
    if not marked.any() or marked.all():
        return marked & False
    usual = np.clip(y, -(size := np.median(np.abs(y[marked]))), size)
    plausible = np.r_[y[~marked], np.resize(usual[marked], len(y))]
    return marked & ~lies_outside(y, plausible, _FAR_IF_MARKED)


def verdict_on(
    y: np.ndarray, residuals: np.ndarray, suspects: np.ndarray, context: Context
) -> Verdict:
    """Judge the ``suspects`` of one column, by step."""
    marked, local, step_days = context
    known = np.isfinite(y)
    kept = tails.usual_sales(y)
    kept[known] |= _marked_and_plausible(y[known], marked[known])
    suspects = suspects & known & ~kept
    peaks = []
    sizes = np.zeros(len(y))
    if local is not None and step_days is not None:
        peaks = calendar_peaks(local[known], step_days, residuals[known], suspects[known])
        sizes = peak_sizes(peaks, local)
        kept |= (residuals * sizes > 0) & (np.abs(residuals) < ALIKE * np.abs(sizes))
    temporary = np.zeros(len(y), bool)
    daily = step_days is not None and step_days > 0.9
    temporary[known] = lasting_or_recurring(
        y[known], (residuals - sizes)[known], (suspects & ~kept)[known], daily
    )
    return Verdict(kept | temporary, temporary, peaks, sizes)
