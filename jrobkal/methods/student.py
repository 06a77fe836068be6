"""A Student weight for each sensor."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.backend.loops import fori_loop
from jrobkal.data.inputs import positive
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.step import Correction, Update, covariances_of
from jrobkal.models.base import Model
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.types import Number

_ROUNDS = 4
# A disturbance often hits all sensors, so a typical other residual counts as this much of one's
# own. Chosen on simulated noise that is heavy-tailed jointly, and for each coordinate by itself.
_SHARED = 0.3


def _innovation_variances(update: Update) -> Array:
    """Return the diagonal of ``Δ``, with 0 where it is infinite: such a reading is no surprise."""
    predicted = covariances_of(update).predicted.mapped(update.observation)
    variances = predicted.finite.variances() + diagonal(update.obs_cov)
    return jnp.where(predicted.is_infinite(), 0, variances)


class Student(Resistant):
    """What ``student`` returns."""

    df: Array

    changes_cov: ClassVar[bool] = True
    # Sensors can contradict each other even while they identify the start.
    _trusts_start: ClassVar[bool] = False

    def checks_start(self, model: Model) -> bool:
        """Judge the first readings under any prior, since a wide one lets a bad one in."""
        return True

    def _weights(self, residuals: Array, variances: Array, observed: Array) -> Array:
        """Return ``(ν + 1) / (ν + z²)``, the expected Student precision, but at most 1."""
        limit = float(jnp.finfo(residuals.dtype).eps) ** -2
        excess = jnp.minimum(jnp.abs(residuals) * inverse_deviations(variances), limit) ** 2 - 1
        present = observed.astype(excess.dtype)
        slope = 1 / (self.df + 1)
        own = present / (1 + slope * excess)
        others = total(present) - present
        # The others' mean weight is not swayed by one outlier among them, as their mean square
        # would be.
        mean_weight = jnp.maximum(ratio(total(own) - own, others), 1 / limit)
        typical = jnp.where(others > 0, 1 / mean_weight - 1, 0)
        shared = _SHARED * jnp.minimum(typical, jnp.maximum(excess, 9))
        return 1 / jnp.maximum(1 + slope * excess + shared, 1)

    def correct(self, update: Update) -> Correction:
        """Weigh each coordinate by its residual from the last estimate, and update again."""
        noise = diagonal(update.obs_cov)

        def again(turn: Array, weights: Array) -> Array:
            # Under a wide prior an outlier first drags all residuals along, so the early rounds
            # square the contrast.
            contrast = ratio(weights, jnp.where(update.observed, weights, 0).max())
            trial = update.downweighted(jnp.where(turn < _ROUNDS - 1, contrast * weights, weights))
            residuals = update.innovation - dot(update.observation, trial.shift)
            return self._weights(residuals, noise, update.observed)

        lenient = self._weights(update.innovation, _innovation_variances(update), update.observed)
        return update.downweighted(fori_loop(1, _ROUNDS, again, lenient))


def student(df: Number = 4.0) -> Student:
    """Build the filter for bad readings in single sensors: each coordinate's noise is Student's t.

    Each coordinate's variance is divided by its own weight, which is found by iterating the
    update. It has no delay, and like `wolf` it is slow to follow a real jump.

    Args:
        df: The degrees of freedom. Fewer reject more; ``inf`` gives Kalman's filter.

    Examples:
        >>> sensors = rk.linear_model(1.0, [[1.0], [1.0], [1.0]], 1.0, 1.0)
        >>> rk.filter(rk.student(), sensors, [[0.1, 90.0, -0.1]]).obs_weight.round(1).tolist()
        [[1.0, 0.0, 1.0]]
    """
    return Student(positive("df", df))
