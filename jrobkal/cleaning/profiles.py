"""The daily profile of hourly or finer data.

Such data has a sharp daily shape, which follows the local clock and may differ between weekdays,
Saturdays and Sundays. Harmonics cannot hold it. So each time of day gets the mean of that time on
nearby days of the same type, once the level and the spikes are taken out.

A day's own readings never enter its profile. The profile's error is therefore part of what is left,
and that tells which kind of profile suits the data.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Each weekday's type, from Monday on, and the number of days to either side that are looked at.
_ALIKE = (0,) * 7
_WEEKENDS = (0, 0, 0, 0, 0, 1, 2)
_KINDS = ((_ALIKE, 31), (_ALIKE, 10), (_WEEKENDS, 31), (_WEEKENDS, 14), (tuple(range(7)), 45))
_TITLES = {1: "daily profile", 3: "profiles of weekdays and weekends", 7: "weekly profile"}
_FEWEST_SLOTS = 12
_MOST_SLOTS = 1440
_FEWEST_DAYS = 3
# A value this many robust deviations from the median of its time and type of day is a spike.
_SPIKE = 4.0
# A day is a holiday if another type of day leaves less than this share of its errors.
_HOLIDAY = 0.6
# A richer profile must lower the typical error by this share.
_CLEARLY = 0.02


class Profile(NamedTuple):
    """A profile, and what a forecast needs to continue it.

    Attributes:
        values: Its value at each reading.
        slots: Each reading's time of day, in steps.
        share: The share of the remaining noise's variance that is the profile's own error.
        last_week: Its latest values, by weekday and time of day.
        title: Its name in a summary.
        log_error: The logarithm of the typical error that it leaves.
    """

    values: np.ndarray
    slots: np.ndarray
    share: float
    last_week: np.ndarray
    title: str
    log_error: float

    def at(self, local: np.ndarray) -> np.ndarray:
        """Return the latest profile at these local times."""
        days, slots = _days_and_slots(local, self.last_week.shape[1])
        return self.last_week[days % 7, slots]


def _days_and_slots(local: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's day, counted from a Monday, and its place among the day's slots."""
    days = local.astype("datetime64[D]")
    # Stamps that jitter around a slot's beginning still belong to it.
    slots = np.floor((local - days) / np.timedelta64(1, "D") * count + 0.25).astype(int)
    return days.astype(int) + 3 + slots // count, slots % count


def _without_empty_weeks(days: np.ndarray) -> np.ndarray:
    """Number the days anew, so that a long pause takes no room. Their weekdays stay."""
    return 7 * np.unique(days // 7, return_inverse=True)[1] + days % 7


def _weekly_mean(grid: np.ndarray) -> np.ndarray:
    """Return the mean over the week around each slot, skipping NaN."""
    flat = grid.ravel()
    present = np.flatnonzero(np.isfinite(flat))
    width = min(7 * grid.shape[1], present[-1] + 1 - present[0])
    first = np.clip(np.arange(len(flat)) - width // 2, present[0], present[-1] + 1 - width)
    sums, counts = (np.r_[0, np.cumsum(x)] for x in (np.nan_to_num(flat), np.isfinite(flat)))
    means = (sums[first + width] - sums[first]) / (counts[first + width] - counts[first])
    return means.reshape(grid.shape)


def _nearby_sums(grid: np.ndarray, reach: int) -> np.ndarray:
    """Sum over the ``2 reach + 1`` nearest days."""
    sums = np.cumsum(np.pad(grid, ((1, 0), (0, 0))), 0)
    width = min(2 * reach + 1, len(grid))
    first = np.clip(np.arange(len(grid)) - reach, 0, len(grid) - width)
    return sums[first + width] - sums[first]


def _without_spikes(grid: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Make those values NaN that lie far from the same time on nearby days of their type."""
    errors = np.empty_like(grid)
    for kind in np.unique(types):
        days = grid[types == kind]
        width = min(9, len(days))
        ordered = np.sort(sliding_window_view(days, width, 0))
        count = np.isfinite(ordered).sum(2, keepdims=True)
        middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], 2), 2)
        first = np.clip(np.arange(len(days)) - width // 2, 0, len(days) - width)
        errors[types == kind] = days - middle.mean(2)[first]
    sizes = np.where(errors == 0, np.nan, np.abs(errors))
    spread = 1.48 * np.fmax(np.nanmedian(sizes, 0), np.nanmedian(sizes))
    return np.where(np.abs(errors) > _SPIKE * spread, np.nan, grid)


def _means(grid: np.ndarray, types: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's profile for each type, from the other days, and their number."""
    usable = _without_spikes(grid, types)
    members = [np.isfinite(usable) & (types == kind)[:, None] for kind in range(types.max() + 1)]
    values = [np.where(member, usable, 0) for member in members]
    sums = np.stack([_nearby_sums(x, reach) - x for x in values])
    counts = np.stack([_nearby_sums(x, reach) - x for x in np.array(members, float)])
    # A type that has too few days borrows from all days.
    overall = np.nan_to_num(sums.sum(0) / counts.sum(0))
    return np.where(counts > 0, sums / counts, overall), np.maximum(counts, 1)


def _smoothed(profiles: np.ndarray, reach: int) -> np.ndarray:
    """Average over neighboring times of day, with triangular weights."""
    for _ in range(2 if reach else 0):
        wrapped = np.concatenate([profiles[..., -reach:], profiles, profiles[..., :reach]], -1)
        profiles = sliding_window_view(wrapped, 2 * reach + 1, -1).mean(-1)
    return profiles


def _without_seams(profile: np.ndarray, grid: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """Bend each day's ends, if smooth data would otherwise jump where two types of day meet.

    The step at each midnight becomes the median step at the same midnight of the other weeks.
    """
    steps, given = (x[1:, 0] - x[:-1, -1] for x in (grid, profile))
    wanted = given.copy()
    for day in range(len(steps)):
        others = np.flatnonzero((weekdays[1:] == weekdays[day + 1]) & np.isfinite(steps))
        others = others[(others != day) & (np.abs(others - day) < 64)]
        if len(others) >= 2:
            wanted[day] = np.median(steps[others])
    if not np.nanmean((steps - wanted) ** 2) < np.nanmean((steps - given) ** 2):
        return profile
    fading = np.maximum(1 - 2 * np.arange(grid.shape[1]) / grid.shape[1], 0)
    halves = 0.5 * np.r_[0, wanted - given, 0]
    return profile + np.outer(halves[:-1], fading) - np.outer(halves[1:], fading[::-1])


def _log_error(errors: np.ndarray) -> float:
    """Measure what is left both by its size and by that of its changes."""
    sizes = (np.abs(x[np.isfinite(x)]) for x in (errors.ravel(), np.diff(errors.ravel())))
    means = [np.minimum(x, np.quantile(x, 0.95)).mean() for x in sizes if len(x)]
    return float(np.mean(np.log(np.maximum(means, 1e-300))))


def slots_per_day(step_days: float | None, local: np.ndarray) -> int | None:
    """Return the number of slots in a day, or None if the times are too coarse or too few."""
    if step_days is None or local.dtype.kind != "M" or round(1 / step_days) < _FEWEST_SLOTS:
        return None
    slots = min(round(1 / step_days), _MOST_SLOTS)
    days = np.ptp(_without_empty_weeks(_days_and_slots(local, slots)[0])) + 1
    days = min(days, np.ptp(local) / np.timedelta64(1, "D") + step_days)
    return slots if days + 1e-6 >= _FEWEST_DAYS and days * slots < 20 * len(local) else None


def profile_of(y: np.ndarray, local: np.ndarray, count: int, required: bool) -> Profile | None:
    """Find the best profile with ``count`` slots a day, or None if the data shows none."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Whole days or times of day may be missing.
        warnings.simplefilter("ignore", RuntimeWarning)
        return _profile_of(y, local, count, required)


def _profile_of(y: np.ndarray, local: np.ndarray, count: int, required: bool) -> Profile | None:
    days, slots = _days_and_slots(local, count)
    days = _without_empty_weeks(days)
    weekdays = np.arange(days.min(), days.max() + 1) % 7
    days -= days.min()
    every = np.arange(len(weekdays))
    cells = (days * count + slots)[np.isfinite(y)]
    sums, counts = (np.bincount(cells, x, len(every) * count) for x in (y[np.isfinite(y)], None))
    grid = (sums / counts).reshape(-1, count)
    # The level is found twice, since gaps and spikes bias it while the profile is still in it.
    bounded = np.clip(grid, *np.nanquantile(grid, [0.001, 0.999]))
    detrended = grid - _weekly_mean(bounded)
    rough = _means(detrended, np.array(_WEEKENDS)[weekdays], 31)[0]
    rough = rough[np.array(_WEEKENDS)[weekdays], every]
    rest = grid - rough
    detrended = grid - _weekly_mean(np.clip(rest, *np.nanquantile(rest, [0.005, 0.995])))

    best = None
    for kinds, reach in _KINDS:
        usual = np.array(kinds)[weekdays]
        if np.bincount(usual, minlength=max(kinds) + 1).min() < 2:
            continue
        profiles, _ = _means(detrended, usual, reach)
        types = usual
        if kinds != _ALIKE:
            errors = np.nansum(np.abs(detrended[None] - profiles), 2)
            is_holiday = errors[-1] < _HOLIDAY * errors[usual, every]
            types = np.where(is_holiday & (usual < kinds[5]), kinds[6], usual)
        profiles, others = _means(detrended, types, reach)
        log_error = _log_error(detrended - profiles[types, every])
        if best is None or log_error < best[0] - _CLEARLY:
            best = log_error, kinds, types, profiles, others[types, every]
    if best is None:
        return None
    _, kinds, types, profiles, others = best
    reaches = [0, *(2**k for k in range(8) if 2**k <= count / 16)]
    scores = [_log_error(detrended - _smoothed(profiles[types, every], x)) for x in reaches]
    if min(scores) > _log_error(detrended) - _CLEARLY and not required:
        return None
    reach = reaches[int(np.argmin(scores))]
    profiles = _smoothed(profiles, reach)
    values = _without_seams(profiles[types, every], detrended, weekdays)
    return Profile(
        values=values[days, slots],
        slots=slots,
        share=float(np.mean(1 / (1 + others * (1 + 2 * reach)))),
        last_week=profiles[np.array(kinds), -1],
        title=_TITLES[len(set(kinds))],
        log_error=min(scores),
    )
