"""The noise's real size at each step, relative to the model's.

While a model is being fitted, outliers are judged against this. A variance that outliers have
inflated then does not hide them, and a noisy stretch is not taken for a run of them, which would
shrink the variances until everything is an outlier.
"""

import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, padded, running_max
from jrobkal.search.shocks import Readings
from jrobkal.search.windows import quantile_neighbors

# The median of χ² with one degree of freedom.
_MEDIAN = 0.4549364231195724
# That of the lesser of a residual's square and half the square of its change.
_MEDIAN_OF_LESSER = 0.167
# A sensor has become noisier where all stretches that overlap have this many times its variance.
_NOISIER = 3.0
# A stretch has this many steps, so bursts of up to half as many do not move its median.
_STRETCH = 48
_STRIDE = 12
_OVERLAP = _STRETCH // _STRIDE
# Such a median errs by a third. A stretch counts as noisier only beyond about two of those errors.
_CHANCE = 1.8
# Unless it keeps this many times the quietest's variance. Chance alone gives about 10 in 100,000
# steps.
MOST_CONTRAST = 25.0
# The overall median errs by about half this factor in a short series.
CLEARLY = 1.3
# With fewer changes than this, and than half of the readings, they are the exceptions in constant
# data, not its noise.
_FEWEST = 8


def _noise_levels(readings: Readings, squares: Array) -> tuple[Array, Array]:
    """Estimate the variance of the standardized innovations, overall and for each stretch.

    Readings that repeat or are at rest are left out, since such data has a median of 0 whatever its
    noise. A stretch with too few readings gives NaN.
    """
    y = readings.y
    xp = array_namespace(y)
    usable = xp.where(readings.varies, squares, np.nan)
    stretches = -(-len(y) // _STRIDE) + _OVERLAP - 1
    longer = padded(usable, _STRETCH - _STRIDE, 2 * _STRETCH, fill=np.nan)
    windows = longer[_STRIDE * np.arange(stretches)[:, None] + np.arange(_STRETCH)]
    overall = 0.5 * xp.add(*quantile_neighbors(usable, 0.5, 0)) / _MEDIAN
    local = 0.5 * xp.add(*quantile_neighbors(windows, 0.5, 1)) / _MEDIAN

    fewest = xp.clip(xp.isfinite(y).sum(0) // 2, _FEWEST // 2 + 1, _FEWEST)
    overall = xp.where(xp.isfinite(usable).sum(0) >= fewest, overall, 1)
    local = xp.where(xp.isfinite(windows).sum(1) >= _STRETCH // 2, local, np.nan)
    return overall, local


def _overlapping(x: Array) -> Array:
    return array_namespace(x).stack([x[i : len(x) - _OVERLAP + 1 + i] for i in range(_OVERLAP)])


def noise_factors(readings: Readings, squares: Array) -> tuple[Array, Array]:
    """Return each step's noise factor, and the ratio of the noisiest stretch to the quietest."""
    y = readings.y
    xp = array_namespace(y)
    overall, local = _noise_levels(readings, squares)
    known = xp.nan_to_num(local)
    quietest = xp.where(local > 0, local, np.inf).min(0)

    # One excursion also fills a stretch or two, but not all that overlap.
    lasting = _overlapping(known > MOST_CONTRAST * quietest[None]).all(0)
    beyond_doubt = _overlapping(padded(lasting, _OVERLAP - 1, _OVERLAP - 1)).any(0)
    covering = _overlapping(xp.where(beyond_doubt, known, known / _CHANCE)).max((0, 2))
    factor = xp.maximum(xp.repeat(covering, _STRIDE)[: len(y)], overall.max())
    contrast = (known.max(0) / quietest).max()
    return xp.maximum(factor, float(np.finfo(y.dtype).eps)), contrast


def local_factors(readings: Readings, residuals: Array, noise: Array) -> Array:
    """Return each stretch's variance over the ``noise``, or 0 if it has too few readings.

    The ``residuals`` are from a robust signal. A sensor that is off by a constant is not noisy, so
    the changes between them count.
    """
    xp = array_namespace(residuals)
    seen = xp.isfinite(readings.y) & (noise > 0)
    z = xp.where(seen, residuals, 0) / xp.sqrt(xp.where(seen, noise, 1))
    z = xp.clip(z, -1e6, 1e6)
    before = xp.take_along_axis(z, _last_seen(seen), 0)
    squares = xp.where(seen, xp.minimum(z**2, 0.5 * (z - before) ** 2), np.nan)
    return xp.nan_to_num(_noise_levels(readings, squares)[1]) * (_MEDIAN / _MEDIAN_OF_LESSER)


def extra_noise(local: Array, noise: Array) -> Array:
    """Return the variance that each reading has beyond the ``noise``, where that lasts."""
    xp = array_namespace(local)
    lasting = _overlapping(local > _NOISIER).all(0)
    covered = _overlapping(padded(lasting, _OVERLAP - 1, _OVERLAP - 1)).any(0)
    # A stretch that lies across a change has a lower median, so the second largest counts.
    factors = xp.sort(_overlapping(xp.where(covered, local, 0)), 0)[-2]
    factors = xp.repeat(xp.maximum(factors, 1), _STRIDE, 0)[: len(noise)]
    return (factors - 1) * noise


def _last_seen(seen: Array) -> Array:
    """Return for each step the latest earlier one that has a reading."""
    xp = array_namespace(seen)
    steps = xp.where(seen, xp.arange(len(seen), dtype=np.int32)[:, None], 0)
    return padded(running_max(steps), 1, 0)[:-1]
