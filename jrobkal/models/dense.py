"""One step of a linear model's covariances, on plain matrices."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import SMALL
from jrobkal.backend.batches import unless
from jrobkal.backend.shifts import Transition, transition_of
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.settling import marked_settling, while_settling
from jrobkal.models.system import System
from jrobkal.numerics import dense
from jrobkal.numerics.dense import DenseCovariance, Identified, Infinite, Matrix, least_variances
from jrobkal.numerics.kalman import CovarianceStep


def suits_matrices(model: Model, dtype: Any, eager: bool = False) -> bool:
    """Whether plain matrices are worth a try. Float32 has no digits to spare.

    A small model gains only if its covariances never converge, and too little to compile both ways, as tracing must.
    """
    if not isinstance(model, LinearModel) or jnp.finfo(dtype).bits <= 32:
        return False
    return model.state_dim > (2 if eager and not is_time_invariant(model) else SMALL)


def constant_transition(model: Model) -> Transition | None:
    """``F``, if it is the same at every step."""
    return transition_of(model.transition) if isinstance(model, LinearModel) and model.transition.ndim == 2 else None


class DenseState(NamedTuple):
    """What a step hands on."""

    predicted: Any
    filtered: Any


class DenseRecursion:
    """``System.linear_covariances`` on matrices. ``in_place`` is as in ``unless``."""

    def __init__(self, model: Model, in_place: bool) -> None:
        assert isinstance(model, LinearModel)
        self.model, self.in_place, self.transition = model, in_place, constant_transition(model)
        matrices = model.observation, model.state_cov, model.obs_cov
        self.least = least_variances(*matrices) if all(x.ndim == 2 for x in matrices) else None

    def prior(self) -> DenseState:
        """The state before step 0."""
        model, unknown = self.model, None
        if model.unknown is not None:
            marks = (model.unknown > 0.5).astype(model.initial_cov.dtype)
            unknown = Infinite(jnp.diag(marks), marks, marks.sum(), jnp.array(False))
        first = DenseCovariance(Matrix(model.initial_cov), unknown, jnp.array(True))
        return DenseState(first, first)

    def advance(self, last: DenseState, system: System, observed: Array) -> CovarianceStep:
        """Predict, then update."""
        model, sound, start = system.model, last.filtered.sound, None
        assert isinstance(model, LinearModel)
        moving, matrices = self.transition or Transition(model.transition), (model.observation, model.obs_cov)

        def identify(before: Identified) -> Identified:
            moved = before.filtered._replace(matrix=system.moved_cov(moving, before.filtered.matrix))
            return dense.identify(moved.without_rounding(), model.observation, observed)

        if last.filtered.unknown is not None:
            nothing = jnp.zeros((model.obs_dim, model.obs_dim + model.state_dim), model.obs_cov.dtype)
            earlier = Identified(last.predicted.unknown, last.filtered.unknown, nothing, jnp.array(True))
            start = unless(last.predicted.identified(), identify, earlier, self.in_place)
            sound &= start.clear
        finite = Matrix(system.predicted_cov(moving, last.filtered.finite.matrix))
        least = least_variances(model.observation, model.state_cov, model.obs_cov) if self.least is None else self.least
        gain, updated, kept_digits = dense.update(finite, *matrices, least, start and start.columns, observed)
        predicted: Any = DenseCovariance(finite, start and start.predicted, sound)
        filtered: Any = DenseCovariance(updated, start and start.filtered, sound & kept_digits)
        noise = Matrix(model.state_cov)
        vast = system._replace(state_noise=cast(Any, noise)).vast(observed)
        step = CovarianceStep(predicted, model.observation, system.obs_noise, observed, gain, filtered, vast)
        if start is None:
            return step

        def goes_on(_: Array) -> Array:
            return while_settling(step, noise, Matrix(system.added_cov())).gain.identifying

        doubted = start.filtered.settling | gain.identifying
        return marked_settling(step, unless(~doubted, goes_on, doubted, in_place=False))
