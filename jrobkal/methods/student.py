"""A Student weight for each sensor.

Such a filter would never find a lost track again. So once three rejected readings in a row have
pulled the same way, and no trusted one has refuted them, each further one multiplies the covariance
by 4. The track then comes back in a time that grows with the logarithm of the error.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.backend.loops import fori_loop
from jrobkal.data.inputs import positive
from jrobkal.methods.estimate import Belief
from jrobkal.methods.protocol import Proposal, Resistant
from jrobkal.methods.sensor_faults import in_deviations, is_out_of_reach, is_refuted, pull_of
from jrobkal.methods.step import Step
from jrobkal.methods.update import Correction, Update, covariances_of, widened
from jrobkal.models.base import Model
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.types import Number

_ROUNDS = 4
# A disturbance often hits all sensors, so a typical other residual counts as this much of one's
# own. Chosen on simulated noise that is heavy-tailed jointly, and for each coordinate by itself.
_SHARED = 0.3
# A reading is rejected below this weight.
_REJECTED = 0.2
_PATIENCE = 3
_LONGEST_DELAY = 12
_WIDENING = 4.0
# Two pulls agree if the cosine between them exceeds this.
_AGREEING = 0.5


@exportable
class Memory(NamedTuple):
    """The belief, the number of rejections in a row, and the direction of the last one's pull.

    After rejections that disagree, the number starts below 0.
    """

    belief: Belief
    rejections: Array
    pull: Array

    @staticmethod
    def of(belief: Belief) -> "Memory":
        """Return the memory without a rejection. The belief may be a stack."""
        pull = jnp.zeros_like(belief.mean)
        return Memory(belief, pull[..., 0], pull)


def _count_rejections(memory: Memory, update: Update, rejected: Array) -> tuple[Array, Array]:
    """Return the next ``rejections`` and ``pull``. Readings of other states change neither."""
    pull = jnp.where(rejected.any(), pull_of(update, rejected), memory.pull)
    now, before = (in_deviations(update, x) for x in (pull, memory.pull))
    agrees = total(now * before) > _AGREEING * jnp.sqrt(total(now * now) * total(before * before))
    count = jnp.where(agrees, memory.rejections, 0) + rejected.any().astype(pull.dtype)
    # Rejections that pull now this way and now that are noise, and they delay the next widening.
    turns = rejected.any() & ~agrees & (memory.rejections != 0)
    delayed = jnp.maximum(jnp.minimum(memory.rejections, 0) - _PATIENCE, -_LONGEST_DELAY)
    is_found = is_refuted(update, pull, update.observed & ~rejected)
    count = jnp.where(turns, delayed, count)
    return jnp.where(is_found, jnp.minimum(memory.rejections + 1, 0), count), pull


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
    shifts_along_gain: ClassVar[bool] = True

    def checks_start(self, model: Model) -> bool:
        """Judge the first readings under any prior, since a wide one lets a bad one in."""
        return True

    def initial_memory(self, prior: Belief) -> Memory:
        """Start without a rejection."""
        return Memory.of(prior)

    def _propose(self, memory: Memory, step: Step) -> Proposal:
        update = step.predict(memory.belief)
        correction = self.correct(update)
        rejected = update.observed & (jnp.asarray(correction.obs_weight) < _REJECTED)
        count, pull = _count_rejections(*lax.stop_gradient((memory, update)), rejected)
        is_lost = (count >= _PATIENCE) & is_out_of_reach(update, rejected)
        correction = widened(correction, is_lost.astype(count.dtype) * (_WIDENING - 1))
        return Proposal(update, correction, lambda belief: Memory(belief, count, pull))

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
    update. It has no delay. It takes a real jump for bad readings at first, and finds the track
    again within some steps.

    Args:
        df: The degrees of freedom. Fewer reject more; ``inf`` gives Kalman's filter.

    Examples:
        >>> sensors = rk.linear_model(1.0, [[1.0], [1.0], [1.0]], 1.0, 1.0)
        >>> rk.filter(rk.student(), sensors, [[0.1, 90.0, -0.1]]).obs_weight.round(1).tolist()
        [[1.0, 0.0, 1.0]]
    """
    return Student(positive("df", df))
