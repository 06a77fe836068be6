"""The χ² gate of target tracking."""

import dataclasses
from typing import ClassVar, Self

from jax import Array

from jrobkal.calibration.chi_square import exceeds, limits, read_level
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Correction, Update
from jrobkal.models.base import Model
from jrobkal.numerics.nodes import field
from jrobkal.numerics.types import Number


class Gate(Method):
    """What ``gate`` returns."""

    quantile: Array = field(bounds=(0, 1))
    soft: bool = field(static=True, default=False)

    changes_cov: ClassVar[bool] = True

    def prepare_run(self, model: Model, once: None) -> Array:
        """Return the largest distance that passes, for each number of observed coordinates."""
        return limits(self.quantile, model.obs_dim)

    def correct(self, update: Update) -> Correction:
        """Take all of Kalman's update, or none of it."""
        rejected = exceeds(update.distance, update.observed, update.run_constants, self.soft)
        return update.partial(1 - rejected)

    def tuning_surrogate(self) -> Self:
        """Return the method with a soft edge, since a hard one has no gradient."""
        return dataclasses.replace(self, soft=True)


def gate(quantile: Number = 0.999) -> Gate:
    """Build the filter that treats a reading as missing if it fails a χ² test.

    The test compares ``e' Δ⁻¹ e`` with this quantile of the χ² law, whose degrees of freedom are
    the coordinates that were observed. After a real jump it rejects every reading, until the
    growing covariance reaches them. It can lock out for good.

    Examples:
        >>> rk.filter(rk.gate(), rk.local_level(1.0, 1.0), [0.0, 100.0, 1.0]).weight.tolist()
        [1.0, 0.0, 1.0]
    """
    return Gate(read_level(quantile))
