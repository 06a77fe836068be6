"""A model at one step, and the data-free half of that step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.gaussian import Gain, Spread, condition
from jrobkal.numerics.small import dot
from jrobkal.numerics.trees import PerStep, at_step
from jrobkal.numerics.xla import total

# An unknown state is reported with this multiple of the noise variance, to keep results finite.
_VAST = 1e12
_CONFOUNDED, _IMPROVING = 2.0, 0.99


class Geometry(NamedTuple):
    """The covariances and the gain of one Kalman step."""

    predicted: Spread
    observation: Array
    obs_noise: Factor
    observed: Array
    gain: Gain
    filtered: Spread
    vast: Array

    def covariances(self) -> dict[str, Array]:
        """The fields of a result that the data's values do not affect."""
        return {
            "cov": self.filtered.dense(self.vast),
            "predicted_cov": self.predicted.dense(self.vast),
            "innovation_cov": self.predicted.mapped(self.observation).plus(self.obs_noise).dense(self.vast),
            "identified": self.filtered.identified(),
        }


class Frame(NamedTuple):
    """A model's matrices at one step, with its noises factored."""

    model: Model
    state_noise: Factor
    obs_noise: Factor
    step: Array

    def _moves(self, moved: Array, still: Array | float) -> Array:
        """Without ``predict_first`` the prior already describes step 0."""
        return moved if self.model.predict_first else jnp.where(self.step == 0, still, moved)

    def propagate(self, mean: Array) -> tuple[Array, Array]:
        """The predicted mean and the transition matrix."""
        predicted, transition = self.model._propagate(mean, self.step)
        return self._moves(predicted, mean), self._moves(transition, jnp.eye(len(mean), dtype=mean.dtype))

    def added_noise(self) -> Factor:
        """The state noise that this step adds."""
        return Factor(self.state_noise.basis, self._moves(self.state_noise.weights, 0.0))

    def expect(self, state: Array) -> Array:
        """The reading that the state gives without noise."""
        return self.model._observe(state, self.step)[0]

    def innovate(self, predicted: Array, y: Array, observed: Array) -> tuple[Array, Array]:
        """The innovation, zero where ``y`` is missing, and the observation matrix."""
        expected, observation = self.model._observe(predicted, self.step)
        # Missing values are replaced before any arithmetic, or they would poison gradients.
        residual = self.model._residual(jnp.where(observed, y, expected), expected)
        # Leaves headroom, so that a gain above 1 cannot overflow before the correction is clipped.
        largest = float(jnp.finfo(y.dtype).max) * 1e-6
        return jnp.where(observed, jnp.clip(residual, -largest, largest), 0), observation

    def vast(self, observed: Array) -> Array:
        """The variance that stands in for an infinite one."""
        noise = self.state_noise.trace() + total(self.obs_noise.variances() * observed)
        return _VAST * jnp.where(noise == 0, 1, noise)

    def geometry(self, spread: Spread, transition: Array, observation: Array, observed: Array) -> Geometry:
        """Predict and update the covariance."""
        predicted = spread.mapped(transition).plus(self.added_noise()).compressed()
        gain, filtered = condition(predicted, observation, self.obs_noise, observed)
        if filtered.unknown is not None:
            doubtful = self._confounded(predicted, filtered, observation, observed) | ~observed.any()
            settling = filtered.unknown.settling & doubtful
            # After an identifying step, the next one decides whether that was enough.
            filtered = Spread(filtered.finite, filtered.unknown._replace(settling=settling | gain.identifying))
            gain = gain._replace(identifying=settling | gain.identifying)
        return Geometry(predicted, observation, self.obs_noise, observed, gain, filtered, self.vast(observed))

    def _confounded(self, predicted: Spread, filtered: Spread, observation: Array, observed: Array) -> Array:
        """Whether the states behind a reading are known far worse than their sum, and improving fast.

        A trend and a slow season are identified after a few steps in theory, but told apart only
        after most of a cycle. A correction clipped until then leaves an error that dwarfs every
        later height, and the filter never recovers.
        """
        loadings = observation * observation
        now = dot(loadings, filtered.finite.variances())
        before = dot(loadings, predicted.finite.variances() - self.added_noise().variances())
        reading = filtered.finite.mapped(observation).plus(self.obs_noise).variances()
        reading = reading + self.state_noise.mapped(observation).variances()
        return jnp.any(observed & (now > _CONFOUNDED * reading) & (now < _IMPROVING * before))

    def linear_geometry(self, spread: Spread, observed: Array) -> Geometry:
        """The same for a linear model, whose matrices need no mean."""
        assert isinstance(self.model, LinearModel)
        return self.geometry(spread, self.propagate(self.model.initial_mean)[1], self.model.observation, observed)


def frames(model: Model, steps: int) -> Frame:
    """All steps' frames, as a tree for ``scan_steps``."""

    def factored(cov: Array) -> Any:
        return factorize(cov) if cov.ndim == 2 else PerStep(jax.vmap(factorize)(cov))

    index: Any = PerStep(jnp.arange(steps, dtype=jnp.int32))
    return Frame(model._marked(), factored(model.state_cov), factored(model.obs_cov), index)


def frame_at(model: Model, index: Array) -> Frame:
    """One step's frame."""
    sliced = at_step(model._marked(), index)
    return Frame(sliced, factorize(sliced.state_cov), factorize(sliced.obs_cov), index)


def prior_spread(model: Model) -> Spread:
    """The prior, as wide as the filtered spread that each step hands on."""
    return model._prior().resized(model.state_dim + model.obs_dim)
