"""Telling a bad reading from the heavy tail or the skew of the noise.

The search takes the noise to be normal, which keeps the signal robust. But much real noise has
heavy tails, and a reading in them is no fault. So each side of the residuals gets a tail of its
own, which is fitted to the quantiles that outliers cannot reach.
"""

import numpy as np

# The shares of residuals beyond the quantiles that describe a tail.
_INNER = 0.3
_OUTER = 0.08
# A tail is followed until it expects this many readings further out in the whole series.
_EXPECTED = 1.5
# For the normal law, the outer stretch of a tail is this many times as long as the inner one.
_NORMAL_GROWTH = 1.68
# In a short series that ratio is mostly chance. It counts half in a series of this length.
_HALF_TRUSTED = 300
_FEWEST = 30
# Outliers that make up between these shares would reach the quantiles. They are known by a gap of
# this factor between their sizes and the others'.
_FEWEST_BAD = 0.02
_MOST_BAD = 0.3
_GAP = 1.8
# Counts vary about as Poisson's law says. Whole numbers with under this share of that are rounded.
_LEAST_DISPERSION = 0.1
# The bad readings among counts need not be whole numbers.
_FEWEST_WHOLE = 0.75
# Intermittent data has this share of zeros. A sale is usual up to so many times the median one.
_FEWEST_ZEROS = 0.3
_LARGEST_SALE = 3.0
# Fewer sales than this say too little of their tail to refute more than the largest.
_MANY_SALES = 100


def _without_far_cluster(residuals: np.ndarray) -> np.ndarray:
    """Drop the upper residuals that are many and lie beyond a gap. A tail has no such gap."""
    ordered = np.sort(residuals - np.median(residuals))
    first = int((1 - _MOST_BAD) * len(ordered))
    inside = ordered[first : len(ordered) - max(int(_FEWEST_BAD * len(ordered)), 3) + 1]
    gaps = (inside[1:] > _GAP * inside[:-1]) & (inside[:-1] > 0)
    return np.sort(residuals)[: first + 1 + int(gaps.argmax())] if gaps.any() else residuals


def _upper_fence(residuals: np.ndarray) -> float:
    """Continue the upper tail exponentially, and further where it is heavier than a normal one."""
    middle, inner, outer = np.quantile(residuals, [0.5, 1 - _INNER, 1 - _OUTER])
    reach = np.log(_OUTER * len(residuals) / _EXPECTED) / np.log(_INNER / _OUTER)
    growth = (outer - inner) / (_NORMAL_GROWTH * (inner - middle)) if inner > middle else 1
    trust = len(residuals) / (len(residuals) + _HALF_TRUSTED)
    return outer + reach * (outer - inner) * np.clip(growth, 1, 3) ** trust


def beyond_the_tail(residuals: np.ndarray) -> np.ndarray:
    """Mark the residuals that the tails through their own quantiles cannot explain."""
    known = residuals[np.isfinite(residuals)]
    if len(known) < _FEWEST:
        return np.ones(len(residuals), bool)
    known = -_without_far_cluster(-_without_far_cluster(known))
    return (residuals > _upper_fence(known)) | (-residuals > _upper_fence(-known))


def by_time_of_day(residuals: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Measure each residual by the others of its hour, since nights are often quieter than days."""
    hours = slots * 24 // (slots.max() + 1)
    known = np.isfinite(residuals)
    usual = np.quantile(np.abs(residuals[known]), 1 - _INNER)
    measured = residuals.copy()
    for hour in np.unique(hours):
        near = np.abs(residuals[known & (np.abs((hours - hour + 12) % 24 - 12) <= 1)])
        if len(near) >= _FEWEST:
            own = max(np.quantile(near, 1 - _INNER), 0.1 * usual, 1e-300)
            measured[hours == hour] /= own / max(usual, 1e-300)
    return measured


def typical_change(y: np.ndarray) -> float:
    """Return the deviation of the noise that the smaller changes between readings imply, or 0."""
    changes = np.abs(np.diff(y[np.isfinite(y)]))
    return float(np.quantile(changes[changes > 0], 0.35)) / 0.64 if changes.any() else 0.0


def are_counts(y: np.ndarray) -> bool:
    """Tell whether the readings count something."""
    known = y[np.isfinite(y)]
    varies = typical_change(y) ** 2 > _LEAST_DISPERSION * np.median(known)
    return bool(varies and np.mean((known >= 0) & (known % 1 == 0)) >= _FEWEST_WHOLE)


def usual_sales(y: np.ndarray) -> np.ndarray:
    """In intermittent data such as sales or rain, mark the zeros and the amounts of a usual size.

    The amounts' tail is followed in logarithms, since it is often long.
    """
    known = y[np.isfinite(y)]
    sales = np.sort(known[known > 0])
    is_intermittent = np.mean(known == 0) >= _FEWEST_ZEROS and np.mean(known < 0) <= _FEWEST_BAD
    if (
        not (is_intermittent and len(sales))
        or typical_change(y) <= np.median(sales) / _LARGEST_SALE
    ):
        return np.zeros(len(y), bool)
    middle, high = np.quantile(sales, [0.5, 0.85], method="lower")
    fence = max(_LARGEST_SALE * np.median(sales), high * (high / middle) ** 3)
    if len(sales) < _MANY_SALES:
        # The sales that are spared must still be of the others' order of magnitude.
        fence = max(fence, 1.5 * sales[:-1][sales[:-1] < 20 * fence].max(initial=0))
    return (y >= 0) & (y <= fence)


def closures(y: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Mark the stretches in which a count stops, as when a shop closes. They belong to the data.

    Such a stretch is a run of suspect readings, gaps and zeros, in which a zero is suspect and
    there is another.
    """
    odd = suspect | np.isnan(y) | (y == 0)
    runs = np.cumsum(~odd)
    zeros, suspects = (np.bincount(runs, x)[runs] for x in (y == 0, suspect & (y == 0)))
    return odd & (zeros >= 2) & (suspects >= 1) & are_counts(y)
