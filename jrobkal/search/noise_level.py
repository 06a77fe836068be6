"""The noise's real size at each step, relative to the model's.

While a model is being fitted, outliers are judged against this. A variance that outliers have
inflated then does not hide them, and a noisy stretch is not taken for a run of them, which would
shrink the variances until everything is an outlier.
"""

import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, padded
from jrobkal.search.shocks import Readings
from jrobkal.search.windows import quantile_neighbors

# The median of χ² with one degree of freedom.
_MEDIAN = 0.4549364231195724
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


def noise_factors(readings: Readings, squares: Array) -> tuple[Array, Array]:
    """Return each step's noise factor, and the ratio of the noisiest stretch to the quietest."""
    y = readings.y
    xp = array_namespace(y)
    overall, local = _noise_levels(readings, squares)
    known = xp.nan_to_num(local)
    quietest = xp.where(local > 0, local, np.inf).min(0)

    def overlapping(x: Array) -> Array:
        return xp.stack([x[i : len(x) - _OVERLAP + 1 + i] for i in range(_OVERLAP)])

    # One excursion also fills a stretch or two, but not all that overlap.
    lasting = overlapping(known > MOST_CONTRAST * quietest[None]).all(0)
    beyond_doubt = overlapping(padded(lasting, _OVERLAP - 1, _OVERLAP - 1)).any(0)
    covering = overlapping(xp.where(beyond_doubt, known, known / _CHANCE)).max((0, 2))
    factor = xp.maximum(xp.repeat(covering, _STRIDE)[: len(y)], overall.max())
    contrast = (known.max(0) / quietest).max()
    return xp.maximum(factor, float(np.finfo(y.dtype).eps)), contrast
