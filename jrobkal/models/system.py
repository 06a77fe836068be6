"""A model's system matrices at one step."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot
from jrobkal.backend.batches import for_whole_batch, shortcut
from jrobkal.backend.shifts import Transition
from jrobkal.backend.sums import total
from jrobkal.models.base import Model, varying
from jrobkal.models.linear import LinearModel
from jrobkal.models.settling import while_settling
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import symmetrize
from jrobkal.numerics.covariance import Covariance, Unknown
from jrobkal.numerics.factors import INDEFINITE, Factor, factorize
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.time_axis import PerStep, at_step

Kind = TypeVar("Kind", bound=Model)

# An unknown state is reported with this multiple of the noise variance: a million standard
# deviations, which no one takes for an estimate, and whose square float32 still holds.
VAST = 1e12


class System(NamedTuple):
    """The model at step ``index``, with its noises factored."""

    model: Model
    state_noise: Factor
    obs_noise: Factor
    index: Array  # type: ignore[assignment]

    def _moves(self, moved: Array, still: Array | float) -> Array:
        """Without ``predict_first`` the prior already describes step 0. The first axis is the states'."""
        first = self.model.predict_first
        if isinstance(first, tuple):
            return jnp.where((self.index > 0) | np.reshape(first, (-1, *[1] * (moved.ndim - 1))), moved, still)
        return moved if first else jnp.where(self.index == 0, still, moved)

    def propagate(self, mean: Array) -> tuple[Array, Array]:
        """``F x + c``, and ``F``."""
        predicted, transition = self.model._propagate(mean, self.index)
        return self._moves(predicted, mean), self._moves(transition, jnp.eye(len(mean), dtype=mean.dtype))

    def moved_columns(self, transition: Transition, columns: Array) -> Array:
        """``F`` times these columns, as far as this step applies it."""
        return self._moves(transition.times(columns), columns)

    def moved_cov(self, transition: Transition, cov: Array) -> Array:
        """Likewise ``F Σ F'``. Parts that differ in ``predict_first`` start independent, so rows decide."""
        return self._moves(transition.sandwich(cov), cov)

    def predicted_cov(self, transition: Transition, cov: Array) -> Array:
        """Likewise ``F Σ F' + Q``."""

        def in_full(transition: Transition, cov: Array) -> Array:
            return self.moved_cov(transition, cov) + self.added_cov()

        if transition.parts is None or self.model.predict_first is True:
            return in_full(transition, cov)
        # Only step 0 is special, and to choose at every step would take as long as the product in parts.
        plain = partial(in_full, Transition(transition.matrix))
        return shortcut(self.index > 0, lambda cov: transition.sandwich(cov) + self.model.state_cov, plain, cov)

    def added_noise(self) -> Factor:
        """``Q``, as far as this step adds it."""
        if isinstance(self.model.predict_first, tuple):
            return Factor(self._moves(self.state_noise.basis, 0.0), self.state_noise.weights)
        return Factor(self.state_noise.basis, self._moves(self.state_noise.weights, 0.0))

    def added_cov(self) -> Array:
        """The same as a matrix."""
        return self._moves(self.model.state_cov, 0.0)

    def observe(self, state: Array) -> tuple[Array, Array]:
        """``Z x + d``, and ``Z``."""
        return self.model._observe(state, self.index)

    def innovate(self, predicted: Array, y: Array, observed: Array) -> tuple[Array, Array]:
        """The innovation, zero where ``y`` is missing, and ``Z``."""
        expected, observation = self.observe(predicted)
        # Missing values are replaced before any arithmetic, or they would poison gradients.
        residual = self.model._residual(jnp.where(observed, y, expected), expected)
        if self.model._unstated is not None:
            residual = jnp.where(self.model._unstated > 0, jnp.where(observed, jnp.nan, residual), residual)
        # Leaves headroom, so that a gain of up to a million cannot overflow before the correction is clipped.
        largest = float(jnp.finfo(y.dtype).max) * 1e-6
        return jnp.where(observed, jnp.clip(residual, -largest, largest), 0), observation

    def vast(self, observed: Array) -> Array:
        """The variance that stands in for an infinite one."""
        noise = self.state_noise.trace() + total(jnp.where(observed, self.obs_noise.variances(), 0))
        return VAST * jnp.where(noise == 0, 1, noise)

    def covariances(self, last: Covariance, transition: Array, observation: Array, observed: Array) -> CovarianceStep:
        """Predict, then update, the last step's covariance."""
        predicted = kalman.predict(last, transition, self.added_noise())
        gain, filtered = kalman.update(predicted, observation, self.obs_noise, observed)
        step = CovarianceStep(predicted, observation, self.obs_noise, observed, gain, filtered, self.vast(observed))
        return while_settling(step, self.state_noise, self.added_noise())

    def linear_covariances(self, last: Covariance, observed: Array) -> CovarianceStep:
        """The same for a linear model, whose matrices need no mean."""
        assert isinstance(self.model, LinearModel)
        return self.covariances(last, self.propagate(self.model.initial_mean)[1], self.model.observation, observed)


def _marked(model: Kind) -> Kind:
    marks: dict[str, Any] = {name: PerStep(x) for name, x in varying(model).items()}
    return dataclasses.replace(model, **marks)


def model_at(model: Kind, index: Array | int) -> Kind:
    """The model with one step's matrices."""
    return at_step(_marked(model), index)


def system_at(model: Model, index: Array) -> System:
    """One step's system."""
    now = model_at(model, index)
    return System(now, factorize(now.state_cov), factorize(now.obs_cov), index)


def systems(model: Model, steps: int) -> System:
    """All steps' systems, as a tree for ``scan_steps``."""

    def factored(cov: Array) -> Any:
        return factorize(cov) if cov.ndim == 2 else PerStep(jax.vmap(factorize)(cov))

    index: Any = PerStep(jnp.arange(steps, dtype=jnp.int32))
    return System(_marked(model), factored(model.state_cov), factored(model.obs_cov), index)


def unfactored_systems(model: Model, steps: int) -> System:
    """The same without the factors, for work on dense matrices."""
    absent: Any = None
    index: Any = PerStep(jnp.arange(steps, dtype=jnp.int32))
    return System(_marked(model), absent, absent, index)


def prior(model: Model) -> Covariance:
    """The prior covariance, with as many sources as the filtered one that each step hands on."""
    cov = Covariance(factorize(model.initial_cov))
    if model.unknown is not None:
        unknown = (model.unknown > 0.5).astype(model.initial_cov.dtype)
        cov = Covariance(cov.finite, Unknown(jnp.diag(unknown), unknown.sum(), jnp.array(False)))
    return cov.resized(model.state_dim + model.obs_dim)


def matrices_at(model: Model, step: Array | int) -> tuple[Array, Array, Array, Array]:
    """``F``, ``Z``, ``Q`` and ``V`` of one step; for a nonlinear model, linearized at the prior mean."""
    now, index = model_at(model, step), jnp.asarray(step, jnp.int32)
    predicted, transition = now._propagate(model.initial_mean, index)
    return transition, now._observe(predicted, index)[1], now.state_cov, now.obs_cov


def is_valid(model: Model) -> Array:
    """Whether no entry is NaN and no covariance indefinite, which a traced model could not be checked for."""
    covs = lax.stop_gradient((model.state_cov, model.obs_cov, model.initial_cov))
    each = (jax.vmap(factorize)(cov.reshape(-1, *cov.shape[-2:])).weights for cov in covs)
    return jnp.array([~jnp.isnan(x).any() for x in (*each, model.initial_mean)]).all()


def is_clearly_valid(model: Model) -> Array:
    """A quicker test that implies ``is_valid``, and fails only the covariances that are nearly indefinite."""

    def is_semidefinite(cov: Array) -> Array:
        diagonal = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=bool), cov.shape)
        raised = jnp.where((cov == 0).all(-1, keepdims=True), 1, cov * (1 + INDEFINITE / 100))
        # Large covariances are mostly diagonal, and LAPACK's threads would slow the filter down.
        plain = for_whole_batch(jnp.where(diagonal, cov >= 0, cov == 0).all())
        return loops.cond(
            plain, lambda: plain, lambda: jnp.isfinite(jnp.linalg.cholesky(jnp.where(diagonal, raised, cov))).all()
        )

    covs = lax.stop_gradient((model.state_cov, model.obs_cov, model.initial_cov))
    return jnp.array([*map(is_semidefinite, covs), ~jnp.isnan(model.initial_mean).any()]).all()


def signal(model: Model, means: Array, covs: Array) -> tuple[Array, Array]:
    """``Z x + d`` and its covariance, for each step's state."""

    def observe(index: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        expected, observation = model_at(model, index)._observe(mean, index)
        return expected, symmetrize(dot(dot(observation, cov), observation.T))

    return jax.vmap(observe)(jnp.arange(len(means), dtype=jnp.int32), means, covs)
