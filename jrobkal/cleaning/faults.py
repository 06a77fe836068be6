"""Gross faults, which are set aside before any model sees them.

A logger's code or a probe out of its medium would otherwise decide the scale, the profile and the
variances. Each reading is compared with the median of its surroundings, in their robust deviations,
as in Hampel's filter. That is done in windows from the whole series down to a few readings.

A stretch that lies far off is a fault if it begins and ends abruptly, and neither a season nor a
regressor explains it. It must also be too brief and too rare to be a real level.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jrobkal.cleaning.codes import codes
from jrobkal.cleaning.runs import LONGEST_FAULT, runs_of
from jrobkal.cleaning.tails import are_counts, beyond_the_tail, typical_change, usual_sales
from jrobkal.cleaning.verdict import Context, verdict_on

# In deviations. A stretch reaches as far as its readings are odd.
_ODD = 3.0
_GROSS = 8.0
# The search judges single readings better.
_BEYOND_DOUBT = 25.0
_NARROWEST = 15
# An edge is abrupt if so many steps cover half of the stretch's depth.
_EDGE = 2
# A season explains a stretch if so many cycles to either side mostly show this share of it.
_CYCLES = 3
_RECURRING = 1 / 3
# So many first readings are faults if they lie this many times the rest's range outside it.
_HANDFUL = 6
_RANGES = 2.0


def _distances(y: np.ndarray, width: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each reading's distance from its window's median, and the window's deviation."""
    stride = max(width // 8, 1)
    firsts = np.unique(np.r_[0 : len(y) - width : stride, len(y) - width])
    windows = sliding_window_view(y, width)[firsts]
    medians = np.median(windows, 1)
    deviations = np.maximum(1.48 * np.median(np.abs(windows - medians[:, None]), 1), least)
    own = np.searchsorted(firsts, np.arange(len(y)) - width // 2).clip(max=len(firsts) - 1)
    return y - medians[own], deviations[own]


def _gross_stretches(y: np.ndarray, away: np.ndarray, deviations: np.ndarray) -> Iterator[slice]:
    z = np.abs(away) / deviations
    is_beyond = beyond_the_tail(away / deviations) & (z > _GROSS)
    for start, stop in runs_of(z > _ODD):
        own = slice(start, stop)
        if not is_beyond[own].any():
            continue
        sizes = np.abs(away[own])
        is_short = 1 < len(sizes) <= LONGEST_FAULT
        is_far = np.median(z[own]) > (_GROSS if len(sizes) > 1 else _BEYOND_DOUBT)
        is_abrupt = min(sizes[:_EDGE].max(), sizes[-_EDGE:].max()) > 0.5 * np.median(sizes)
        # A probe that is back in its medium takes some readings to settle.
        is_abrupt |= is_short and sizes[:_EDGE].max() > 0.5 * sizes.max() < np.median(sizes)
        # Beside a jump, the windows' medians jump too, though the readings do not.
        neighbours = y[[i for i in (start - 1, stop) if 0 <= i < len(y)], None]
        is_abrupt &= (np.median(np.abs(y[own] - neighbours), 1) > 0.5 * np.median(sizes)).all()
        if is_far and is_abrupt:
            yield own


def _recurs(times: np.ndarray, away: np.ndarray, own: slice, periods: Sequence[float]) -> bool:
    cycles = np.r_[-_CYCLES:0, 1 : _CYCLES + 1]
    for period in periods:
        wanted = times[own][:, None] + period * cycles
        others = np.searchsorted(times, wanted - 0.5).clip(max=len(times) - 1)
        exists = (np.abs(times[others] - wanted) <= 0.5) & (
            (others < own.start) | (others >= own.stop)
        )
        shows = away[others] / away[own][:, None] > _RECURRING
        if exists.any() and np.mean(shows[exists]) > 0.6:
            return True
    return False


def _bad_start(y: np.ndarray, least: float) -> int:
    """Count the first readings that lie far outside all the rest, as while a probe is put in."""
    for count in range(min(_HANDFUL, len(y) // 5), 0, -1):
        low, high = np.quantile(y[count:], [0.01, 0.99])
        low, high = min(low, y[count]), max(high, y[count])
        outside = np.maximum(low - y[:count], y[:count] - high).min()
        if outside > max(_RANGES * (high - low), _GROSS * least):
            return count
    return 0


def gross_faults(
    y: np.ndarray,
    times: np.ndarray,
    periods: Sequence[float],
    explained: np.ndarray,
    context: Context,
) -> np.ndarray:
    """Mark the faults in one column, by step.

    ``times`` and ``periods`` are in usual steps. A stretch is kept if a regressor has ``explained``
    the change to its first step.
    """
    faults = np.zeros(len(y), bool)
    known = np.isfinite(y)
    faults[known] = codes(y[known])
    least = typical_change(y[~faults])
    is_count = are_counts(y[~faults])
    width = int((known & ~faults).sum())
    if not least or width < _NARROWEST:
        return faults
    real = np.zeros(len(y), bool)

    def is_excused(steps: np.ndarray) -> bool:
        is_closure = is_count and np.count_nonzero(y[steps] == 0) > 1
        return bool(is_closure or explained[steps[:_EDGE]].any())

    # The widest window comes twice, since the worst faults may hide the next.
    for divisor in (1, *(4**i for i in range(12) if width // 4**i >= _NARROWEST)):
        steps = np.flatnonzero(known & ~faults)
        if len(steps) < _NARROWEST:
            return faults
        away, deviations = _distances(y[steps], max(len(steps) // divisor, _NARROWEST), least)
        found = list(_gross_stretches(y[steps], away, deviations))
        if not found:
            continue
        residuals = np.full(len(y), np.nan)
        odd = np.zeros(len(y), bool)
        residuals[steps], odd[steps] = away, np.abs(away) > _ODD * deviations
        kept = verdict_on(y + 0 * residuals, residuals, odd, context).kept
        for own in found:
            # Narrower windows see too little of a level to tell that it recurs.
            real[steps[own]] |= kept[steps[own]]
            is_rare = 0 < own.start < own.stop < len(steps) and not real[steps[own]].any()
            if is_rare and not (
                is_excused(steps[own]) or _recurs(times[steps], away, own, periods)
            ):
                faults[steps[own]] = True
    steps = np.flatnonzero(known & ~faults)
    first = steps[: _bad_start(y[steps], least)]
    faults[first] = not (
        is_excused(first) or usual_sales(y)[first].any() or context.marked[first].any()
    )
    return faults


def stretches(faults: np.ndarray, residuals: np.ndarray) -> list[np.ndarray]:
    """Return the steps of each run of faults on one side. A gap does not end a run."""
    steps = np.flatnonzero(np.isfinite(residuals))
    sides = ((faults & side)[steps] for side in (residuals > 0, residuals <= 0))
    return [steps[start:stop] for side in sides for start, stop in runs_of(side)]
