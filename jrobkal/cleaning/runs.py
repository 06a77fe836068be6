"""Telling a fault from a real level. A fault is rare and brief; what lasts or recurs is signal."""

from typing import Any

import numpy as np

from jrobkal.cleaning.tails import typical_change

# In readings. Real sensors' faults, codes aside, are shorter.
LONGEST_FAULT = 12
# Runs recur if they make up this share of the readings.
_MOST_READINGS = 0.04
# So do this many runs that hold this share of the series' total. A run of days is rarely a fault.
_MOST_RUNS = 8
_MOST_RUNS_OF_DAYS = 3
_MOST_OF_TOTAL = 0.02
# Scattered faults meet in runs too. A length counts if chance expects fewer such runs than this.
_BY_CHANCE = 0.05
# A series switches by itself if it takes so many steps of this many times its typical change.
_OWN_STEPS = 4
_ABRUPT = 16.0
_REACH = 2 * LONGEST_FAULT
# Departures are alike within this factor.
ALIKE = 3.0


def runs_of(flags: np.ndarray) -> np.ndarray:
    """Return the start and the stop of each run of flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _marked(runs: np.ndarray, length: int) -> np.ndarray:
    edges = np.zeros(length + 1, int)
    np.add.at(edges, runs.ravel(), np.resize([1, -1], runs.size))
    return edges.cumsum()[:-1] > 0


def _with_like_neighbours(suspects: np.ndarray, away: np.ndarray) -> np.ndarray:
    """Let each run reach as far as the readings lie half as far off, flagged or not."""
    reached = suspects.copy()
    for start, stop in runs_of(suspects):
        least = 0.5 * np.median(away[start:stop])
        for side in (slice(stop, stop + _REACH), slice(max(start - _REACH, 0), start)):
            order = 1 if side.start == stop else -1
            reached[side][::order] |= np.logical_and.accumulate(away[side][::order] > least)
    return reached


def _like_own_steps(y: np.ndarray, away: np.ndarray, runs: np.ndarray, good: np.ndarray) -> Any:
    """Mark the runs whose depth the good readings often cover in one step, as at a switch."""
    moves = np.sort(np.abs(np.diff(y))[good[1:] & good[:-1]])
    depths = np.array([np.median(away[start:stop]) for start, stop in runs])
    alike = np.searchsorted(moves, 2 * depths) - np.searchsorted(moves, depths / 2)
    return (alike >= _OWN_STEPS) & (depths > _ABRUPT * typical_change(y))


def _on_one_side(y: np.ndarray, away: np.ndarray, suspects: np.ndarray, daily: bool) -> np.ndarray:
    runs = runs_of(_with_like_neighbours(suspects & (away > 0), away))
    lengths = runs[:, 1] - runs[:, 0]
    rate = min(len(runs), 2 * (lengths == 1).sum() + 1) / len(y)
    runs, lengths = runs[lengths > 1], lengths[lengths > 1]
    # Nothing shows that the last readings come back, so they may be a jump.
    lasts = (lengths > LONGEST_FAULT) | (runs[:, 1] == len(y))
    kept = _marked(runs[lasts | _like_own_steps(y, away, runs, ~suspects)], len(y))
    # One long episode says nothing of the brief ones beside it.
    is_run = (len(y) * rate**lengths < _BY_CHANCE) & (~lasts | (lasts.sum() > 1))
    members = _marked(runs[is_run], len(y))
    are_many = is_run.sum() >= (_MOST_RUNS_OF_DAYS if daily else _MOST_RUNS)
    are_many &= away[members].sum() > _MOST_OF_TOTAL * np.abs(y).sum()
    # What rests at exactly 0 has nothing but its runs.
    recurs = are_many or members.mean() > _MOST_READINGS or np.mean(y == 0) > 0.5
    kept |= members & recurs
    # A spike on top of a level is still a spike.
    beside = np.pad(away, 1)
    kept &= away <= ALIKE * np.maximum(beside[:-2], beside[2:])
    if recurs and is_run.sum() >= _MOST_RUNS:
        # A machine may also run for a single reading, or for a part of one.
        kept |= suspects & (away > 0) & (away <= 1.5 * np.quantile(away[members], 0.9))
    return kept


def lasting_or_recurring(
    y: np.ndarray, residuals: np.ndarray, suspects: np.ndarray, daily: bool
) -> np.ndarray:
    """Mark the ``suspects`` that belong to a real level, among readings without gaps.

    ``daily`` says that the readings lie a day or more apart.
    """
    sides = (_on_one_side(y, x, suspects, daily) for x in (residuals, -residuals))
    above, below = sides
    return above | below
