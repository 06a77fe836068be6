"""The contamination that ``worst_case`` finds."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jrobkal.inference.filter_pass import filter_pass
from jrobkal.methods.kalman import kalman
from jrobkal.models.base import Model
from jrobkal.simulation.contamination import Disturbance, Outlier, falls


def predicted_readings(model: Model, y: Array, complete: bool = False) -> Array:
    """Return what Kalman's filter predicts for each reading, from the ones before it."""
    result, _ = filter_pass(kalman(), model, y, complete=complete)
    return y - result.innovation


class OffsetPrediction(Outlier):
    """Readings replaced by their prediction from the uncontaminated past, plus an ``offset``.

    Such a reading is independent of the state's error, as the paper's neighborhood requires.
    """

    _LABEL: ClassVar[str] = "Decoy"
    rate: Array
    offset: Array

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        return to._replace(hit=to.hit | falls(key, self.rate, to.hit.shape))

    def _afterwards(self, model: Model, y: Array, key: Array, complete: bool) -> tuple[Array, bool]:
        if self.offset.shape != y.shape[1:]:
            raise ValueError(
                f"this worst case has an offset of shape {self.offset.shape}, but the model "
                f"observes {y.shape[1]} coordinate(s)"
            )
        substitutes = predicted_readings(model, y, complete) + self.offset[None]
        return jnp.where(falls(key, self.rate, (len(y),))[:, None], substitutes, y), False
