"""The model at one step, as the filter uses it: its prediction, its innovation and their noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, inner_products, total
from jrobkal.backend.eager_control import frozen
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.shifts import Transition, transition_of
from jrobkal.models.base import Model, reading_difference, state_difference
from jrobkal.models.by_step import (
    all_matrices,
    marked_model,
    model_at,
)
from jrobkal.models.linear import LinearModel
from jrobkal.models.linearization import Line
from jrobkal.models.settling import while_settling
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import root
from jrobkal.numerics.covariance import KAPPA, Covariance, Form
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.gain import loadings, magnitude_weights
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.matrices import Matrix
from jrobkal.numerics.time_axis import PerStep

_FIRST_STEPS = 64


@jax.custom_jvp
def _under_derivative(size: Array, cov: Form) -> Array:
    """Return 0, or the ``size``, which is not negative, if the covariance has a derivative."""
    return jnp.minimum(size, 0)


_under_derivative.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))


def _with_nugget(noise: Factor, fresh: Array, disturbance: Array, cov: Form) -> Factor:
    """Give a single noiseless sensor a tiny variance, where the covariance has a derivative.

    Such a sensor lets some states' variances die out, as in an ARMA model. Once they are 0, a
    factor holds only the diagonal of their derivative, which can then grow without bound.
    """
    eps = float(jnp.finfo(fresh.dtype).eps)
    # A reading that no state noise reaches is a constraint, and must stay exact.
    is_needed = jnp.all(noise.weights == 0) & (fresh > eps**0.5 * disturbance)
    size = lax.stop_gradient(jnp.where(is_needed, eps**1.25 * fresh, 0))
    return Factor(noise.basis, noise.weights + _under_derivative(size, cov))


class Jump(NamedTuple):
    """A normal shock that is added to the predicted state."""

    mean: Array
    cov: Factor


class System(NamedTuple):
    """The model at one step.

    Attributes:
        model: The model, with this step's matrices.
        index: The step's number.
        factors: ``Q`` and ``V`` as factors, or None if the run uses plain matrices.
        loadings: The model's ``loadings``.
        magnitudes: Their ``magnitude_weights``.
        constant: ``F``, if it is the same at every step.
        jump: A shock that the search for outliers has placed here.
        dynamics: The transition's line about a belief, where its tangent does not serve.
        reading: The same for the observation.
    """

    model: Model
    index: Array  # type: ignore[assignment]
    factors: tuple[Factor, Factor] | None
    loadings: Array
    magnitudes: Array
    constant: Transition | None = None
    jump: Jump | None = None
    dynamics: Line | None = None
    reading: Line | None = None

    @property
    def state_noise(self) -> Form:
        """``Q`` in the run's form."""
        return Matrix(self.model.state_cov) if self.factors is None else self.factors[0]

    @property
    def obs_noise(self) -> Form:
        """``V`` in the run's form."""
        return Matrix(self.model.obs_cov) if self.factors is None else self.factors[1]

    def _held(self) -> Array | None:
        """Mark the states whose prior already describes this step, so that they do not move."""
        if self.model.predict_first is True:
            return None
        return (self.index == 0) & ~np.array(self.model.predict_first)

    def with_obs_noise(self, noise: Form) -> "System":
        """Return the system with another ``V``, which is in the run's form."""
        factors: Any = self.factors and (self.factors[0], noise)
        model = dataclasses.replace(self.model, obs_cov=noise.dense())
        return self._replace(model=model, factors=factors)

    def with_noise_scale(self, scale: Array) -> "System":
        """Multiply each sensor's variance by a factor, and keep the correlations."""
        return self.with_obs_noise(self.obs_noise.mapped(jnp.diag(root(scale))))

    def moving_from(self, mean: Array, cov: Form) -> "System":
        """Linearize the transition about the last state's belief."""
        return self._replace(dynamics=self.model._line(False, mean, cov, self.index))

    def reading_at(self, mean: Array, cov: Form) -> "System":
        """Linearize the observation about a belief in this step's state."""
        line = self.model._line(True, mean, cov, self.index)
        if line is None or line.noise is None:
            return self._replace(reading=line)
        noisier = self.with_obs_noise(self.obs_noise.plus(line.noise).compressed())
        return noisier._replace(reading=line)

    def iterated(
        self, mean: Array, cov: Form, correct: Callable[["System"], tuple[Array, Form]]
    ) -> "System":
        """Linearize the observation about a prediction, and then about each correction of it."""
        rounds = getattr(self.model, "iterations", 1)
        if rounds > 1:

            def again(_: Array, belief: tuple[Array, Form]) -> tuple[Array, Form]:
                mean, cov = correct(self.reading_at(*belief))
                return mean, cov.compressed()

            mean, cov = loops.fori_loop(1, rounds, again, (mean, cov.compressed()))
        return self.reading_at(mean, cov)

    def _on_line(self, line: Line, state: Array) -> tuple[Array, Array]:
        away = state_difference(self.model, state, line.point)
        return line.value + dot(line.slope, away), line.slope

    def propagate(self, mean: Array) -> tuple[Array, Transition]:
        """Return ``F x + c`` and ``F``."""
        if self.dynamics is None:
            predicted, jacobian = self.model._propagate(mean, self.index)
        else:
            predicted, jacobian = self._on_line(self.dynamics, mean)
        held = self._held()
        if held is not None:
            predicted = jnp.where(held, mean, predicted)
        if self.jump is not None:
            predicted += self.jump.mean
        return predicted, (self.constant or Transition(jacobian))._replace(held=held)

    def added_noise(self) -> Form:
        """Return the covariance that this step adds to the state's."""
        noise = self.state_noise
        if self.dynamics is not None:
            noise = noise.plus(self.dynamics.noise)
        held = self._held()
        if held is not None and held.ndim:
            noise = noise.mapped(jnp.diag((~held).astype(self.model.state_cov.dtype)))
        elif held is not None:
            noise = noise.scaled((~held).astype(self.model.state_cov.dtype))
        return noise if self.jump is None else noise.plus(self.jump.cov)

    def observe(self, state: Array) -> tuple[Array, Array]:
        """Return ``Z x + d`` and ``Z``."""
        if self.reading is not None:
            return self._on_line(self.reading, state)
        return self.model._observe(state, self.index)

    def innovate(self, predicted: Array, y: Array, observed: Array) -> tuple[Array, Array]:
        """Return the innovation, which is zero where ``y`` is missing, and ``Z``."""
        expected, observation = self.observe(predicted)
        # Missing values are replaced before any arithmetic, or they would poison gradients.
        residual = reading_difference(self.model, jnp.where(observed, y, expected), expected)
        if self.model._unstated is not None:
            residual = jnp.where((self.model._unstated > 0) & observed, jnp.nan, residual)
        # The headroom keeps a gain of up to a million from overflowing before a method can clip.
        largest = float(jnp.finfo(y.dtype).max) * 1e-6
        return jnp.where(observed, jnp.clip(residual, -largest, largest), 0), observation

    def magnitude(self, state: Array, observation: Array) -> Array:
        """Bound the numbers that have gone into each predicted reading, and so their rounding."""
        weights = jnp.abs(observation) + self.magnitudes
        return lax.stop_gradient(inner_products(weights, jnp.abs(state)))

    def disturbance(self, observation: Array) -> Array:
        """Return roughly the variance that the state noise gives each reading."""
        weights = jnp.where(observation == 0, self.loadings, observation)
        variances = self.state_noise.variances()
        return lax.stop_gradient(inner_products(weights * weights, variances))

    def kappa(self, observed: Array) -> Array:
        """Return the variance that stands for an infinite one in the results."""
        noise = total(diagonal(self.model.state_cov))
        noise += total(jnp.where(observed, diagonal(self.model.obs_cov), 0))
        return KAPPA * jnp.where(noise == 0, 1, noise)

    def covariances(
        self, predicted: Covariance, observation: Array, observed: Array
    ) -> CovarianceStep:
        """Update the predicted covariance."""
        disturbance = self.disturbance(observation)
        noise = self.obs_noise
        if isinstance(noise, Factor) and len(observed) == 1:
            fresh = self.state_noise.mapped(observation).variances()
            noise = _with_nugget(noise, fresh, disturbance, predicted.finite)
        gain, filtered = kalman.update(
            predicted, observation, noise, observed, disturbance=disturbance
        )
        step = CovarianceStep(
            predicted=predicted,
            observation=observation,
            obs_cov=self.model.obs_cov,
            obs_noise=self.obs_noise,
            observed=observed,
            gain=gain,
            filtered=filtered,
            kappa=self.kappa(observed),
        )
        return while_settling(step, self.state_noise, self.added_noise().variances())

    def linear_covariances(self, last: Covariance, observed: Array) -> CovarianceStep:
        """Predict and update in a linear model, whose matrices do not depend on the mean."""
        assert isinstance(self.model, LinearModel)
        _, transition = self.propagate(self.model.initial_mean)
        predicted = kalman.predict(last, transition, self.added_noise())
        return self.covariances(predicted, self.model.observation, observed)


def system_at(model: Model, index: Array) -> System:
    """Return one step's system, with factors."""
    now = model_at(model, index)
    factors = _factored(now.state_cov, now.obs_cov)
    return System(now, index, factors, *_loadings_and_magnitudes(model))


def systems(model: Model, steps: int, form: type = Factor, jumps: Jump | None = None) -> System:
    """Return all steps' systems, as a tree for ``scan_steps``.

    The time axes of ``jumps`` must be marked already.
    """
    factors = one_kernel(_factored)(model.state_cov, model.obs_cov) if form is Factor else None
    index: Any = PerStep(jnp.arange(steps, dtype=jnp.int32))
    constant = None
    if factors is None and isinstance(model, LinearModel) and model.transition.ndim == 2:
        constant = transition_of(model.transition)
    sizes = _loadings_and_magnitudes(model)
    return System(marked_model(model), index, factors, *sizes, constant, jumps)


def _factored(*covs: Array) -> Any:
    """Factor each covariance, and mark those that have a time axis."""
    return tuple(factorize(x) if x.ndim == 2 else PerStep(jax.vmap(factorize)(x)) for x in covs)


def _loadings_and_magnitudes(model: Model) -> tuple[Array, Array]:
    """Return the model's ``loadings`` and ``magnitude_weights``, as its first steps tell them."""
    first = (jnp.abs(x[:_FIRST_STEPS]).max(0) for x in all_matrices(frozen(model), 1)[:2])
    seen = loadings(*first)
    return seen, magnitude_weights(seen)


def prior(model: Model, form: type = Factor) -> Covariance:
    """Return the prior covariance, in the shape of the filtered one that each step hands on."""
    cov = model.initial_cov
    finite = one_kernel(factorize)(cov) if form is Factor else Matrix.of_prior(cov)
    diffuse = None if model.unknown is None else Diffuse.of((model.unknown > 0.5).astype(cov.dtype))
    return Covariance(finite, diffuse).compressed(model.obs_dim)
