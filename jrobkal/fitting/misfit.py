"""Saying why a model does not suit the data."""

from typing import Any

import numpy as np

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.fitting.robust import RobustFit
from jrobkal.models.base import Model
from jrobkal.search.noise_level import MOST_CONTRAST

# Continuous noise repeats no value. Beyond this share, rounding or filling shapes the variances.
_MOST_REPEATED = 0.3


def is_constant(ys: Any) -> bool:
    """Tell whether each coordinate of each series has a single value."""
    ys = on_host(ys)
    xp = array_namespace(ys)
    seen = xp.isfinite(ys)
    return bool((xp.where(seen, ys, -np.inf).max(1) <= xp.where(seen, ys, np.inf).min(1)).all())


def is_noiseless(model: Model) -> np.ndarray:
    """Tell for each coordinate whether the model takes its readings as exact."""
    return (np.asarray(model.obs_cov).diagonal(0, -2, -1).reshape(-1, model.obs_dim) == 0).all(0)


NOISELESS = (
    "the noise variance is estimated at 0, so the signal passes through the readings and nothing "
    "gets cleaned but outliers. If the data is smooth, add a trend or a season; if you know the "
    "noise, hold obs_var fixed"
)


def causes(robust_fit: RobustFit, start: Model, model: Model) -> list[str]:
    """Return what a user should know about a robust fit."""
    found = []
    contrast = float(robust_fit.answer.contrast)
    if robust_fit.repeated > _MOST_REPEATED:
        found.append(
            f"{float(robust_fit.repeated):.0%} of the readings are repeated values, as in rounded, "
            "counted, filled or stuck data, so only changes far beyond the usual ones count as "
            "outliers. Mark filled or stuck readings as NaN"
        )
    if robust_fit.too_many:
        found.append(
            "too many outliers for this model: bad readings or jumps would be the rule, not "
            "exceptions, so the Gaussian fit is returned and nothing is flagged. Add a trend or "
            "a season, or take logarithms"
        )
    elif contrast > MOST_CONTRAST:
        found.append(
            f"the noise changes: it is about {contrast**0.5:.0f} times as large in one stretch as "
            "in another. The bands of smooth and clean follow that, but one fitted variance "
            "cannot. Take logarithms, or filter with adaptive"
        )
    if (is_noiseless(model) & ~is_noiseless(start)).any():
        found.append(NOISELESS)
    return found
