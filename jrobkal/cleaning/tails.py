"""Telling a bad reading from the heavy tail or the skew of the noise.

The search takes the noise to be normal, which keeps the signal robust. But much real noise has
heavy tails, and a reading in them is no fault. So each side of the residuals gets a tail of its
own, which is fitted to the quantiles that outliers cannot reach.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The shares of residuals beyond the quantiles that describe a tail.
_INNER = 0.3
_OUTER = 0.08
# A tail is followed until it expects this many readings further out in the whole series.
_EXPECTED = 1.5
# For the normal law, the outer stretch of a tail is this many times as long as the inner one.
_NORMAL_GROWTH = 1.68
_FEWEST = 30
_CLOSED = 3


def _upper_fence(residuals: np.ndarray) -> float:
    """Continue the upper tail exponentially, and further where it is heavier than a normal one."""
    middle, inner, outer = np.quantile(residuals, [0.5, 1 - _INNER, 1 - _OUTER])
    reach = np.log(_OUTER * len(residuals) / _EXPECTED) / np.log(_INNER / _OUTER)
    growth = (outer - inner) / (_NORMAL_GROWTH * (inner - middle)) if inner > middle else 1
    return outer + reach * (outer - inner) * np.clip(growth, 1, 3)


def beyond_the_tail(residuals: np.ndarray) -> np.ndarray:
    """Mark the residuals that the tails through their own quantiles cannot explain."""
    known = residuals[np.isfinite(residuals)]
    if len(known) < _FEWEST:
        return np.ones(len(residuals), bool)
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
            measured[hours == hour] /= max(
                np.quantile(near, 1 - _INNER), 0.1 * usual, 1e-300
            ) / max(usual, 1e-300)
    return measured


def closures(y: np.ndarray) -> np.ndarray:
    """Mark the runs of exact zeros, as of a shop that is closed. They belong to the data."""
    zero = np.pad(y == 0, _CLOSED - 1)
    runs = sliding_window_view(zero, _CLOSED).all(1)
    return sliding_window_view(runs, _CLOSED).any(1)
