"""The χ² gate of target tracking."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jrobkal.calibration.chi_square import exceeds, limits, read_level
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.sensor_faults import exclusion_weights, is_out_of_reach, is_refuted, pull_of
from jrobkal.methods.update import Correction, Update, widened
from jrobkal.models.base import Model
from jrobkal.numerics.nodes import field
from jrobkal.numerics.types import Number


class Gate(Resistant):
    """What ``gate`` returns."""

    quantile: Array = field(bounds=(0, 1))
    soft: bool = field(static=True, default=False)
    reopen: bool = field(static=True, default=False)
    excludes: bool = field(static=True, default=False)

    changes_cov: ClassVar[bool] = True
    shifts_along_gain: ClassVar[bool] = True
    prepares_from_all_steps: ClassVar[bool] = False

    def checks_start(self, model: Model) -> bool:
        """Leave the textbook's gate as it is."""
        return self.reopen and model.unknown is not None

    def prepare_run(self, model: Model, once: None) -> Array:
        """Return the largest distance that passes, for each number of observed coordinates."""
        return limits(self.quantile, model.obs_dim)

    def correct(self, update: Update) -> Correction:
        """Take Kalman's update with the readings that pass."""

        def fails(distance: Array, _: Array, left: Array) -> Array:
            return exceeds(distance, left, update.run_constants, self.soft)

        singly = self.excludes and len(update.observed) > 1
        if not singly:
            weights = 1 - fails(update.distance, update.distance, update.observed)
            correction = update.partial(weights)
        else:
            weights = exclusion_weights(update, fails)
            correction = update.downweighted(weights)
        if not self.reopen:
            return correction
        doubts = jnp.where(update.observed, 1 - weights, 0)
        rejected = doubts >= jnp.minimum(doubts.max(), 0.5)
        # More doubt cannot help if the sensors disagree.
        widens = is_out_of_reach(update, rejected & update.observed)
        if singly:
            widens &= ~is_refuted(update, pull_of(update, rejected), update.observed & ~rejected)
        return widened(correction, jnp.where(widens, doubts.max(), 0))

    def tuning_surrogate(self) -> Self:
        """Return the method with a soft edge, since a hard one has no gradient."""
        return dataclasses.replace(self, soft=True)


def gate(quantile: Number = 0.999, *, reopen: bool = True) -> Gate:
    """Build the filter that treats a reading as missing if it fails a χ² test.

    The test compares ``e' Δ⁻¹ e`` with this quantile of the χ² law, whose degrees of freedom are
    the coordinates that were observed. If several fail it, the one that fits the others worst is
    excluded, and the rest are tested again.

    Args:
        quantile: The level of the test.
        reopen: Double the covariance after each rejection, so that a lost track comes back within
            a few steps. False gives the textbook's gate, which takes all readings or none,
            and can lock out for good.

    Examples:
        >>> rk.filter(rk.gate(), rk.local_level(1.0, 1.0), [0.0, 100.0, 1.0]).weight.tolist()
        [1.0, 0.0, 1.0]
    """
    return Gate(read_level(quantile), reopen=bool(reopen), excludes=bool(reopen))
