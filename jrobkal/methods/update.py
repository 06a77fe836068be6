"""Kalman's update, and the correction that a method makes of it.

    x = x⁻ + M e          Σ = P − M Z P

A method decides what to add in place of ``M e``, and ``Update.apply`` does the rest.
``numerics/kalman.py`` has the arithmetic of the covariances.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jrobkal.backend.algebra import dot, ldl, total
from jrobkal.backend.derivatives import without_nan_derivatives
from jrobkal.methods.clipping_error import filtered_clipping_error
from jrobkal.methods.estimate import (
    ABSENT,
    NEEDS_OWN_COV,
    Belief,
    Estimate,
    dense_covariances,
    factor_of,
)
from jrobkal.numerics import kalman
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.nodes import Node, field
from jrobkal.numerics.types import Number


class EffectiveNoise(NamedTuple):
    """The ``V`` for which Kalman's update gives a correction, and the coordinates that it uses."""

    cov: Array
    used: Array


class Correction(Node):
    """What a method makes of one reading.

    Attributes:
        shift: Added to the predicted mean.
        weight: The share of the reading that was trusted, for the result's ``weight``.
        obs_weight: The same for each coordinate; by default ``weight`` for all.
        cov: The filtered covariance, in place of Kalman's. The method must set ``changes_cov``.
            While part of the start is unknown, Kalman's is kept.
        log_likelihood: The reading's log-density, in place of the normal one.
    """

    shift: Float[Array, " p"]
    weight: Number = 1.0
    obs_weight: Number | Float[Array, " q"] | None = None
    cov: Float[Array, "p p"] | None = None
    log_likelihood: Number | None = None
    # None stands for Kalman's covariance.
    _filtered: Covariance | None = None
    _noise: EffectiveNoise | None = None
    # ``K`` and ``h`` of ``clipping_error.py``, if an outlier is a jump.
    _if_jump: tuple[Array, Array] | None = None
    # What has been added to the covariance that Kalman's update gives with that noise.
    _widening: Form | None = None


def _is_negligible(weight: Array) -> Array:
    """Tell whether a weight changes nothing. Dividing by such a weight could overflow."""
    return weight < jnp.finfo(weight.dtype).eps ** 3


class Update(Node):
    """The Kalman update that a method is asked to correct.

    While part of the start is unknown, its variances show as 10¹² times the noise's.

    Attributes:
        predicted_mean: ``x⁻``.
        innovation: ``e``, with 0 where the reading is missing.
        run_constants: From `Method.prepare_run`.
        step_constants: From `Method.prepare_step`.
    """

    predicted_mean: Float[Array, " p"]
    innovation: Float[Array, " q"]
    run_constants: PyTree
    step_constants: PyTree
    _covariances: CovarianceStep
    _magnitude: Array
    _shared: bool = field(static=True, default=False)
    _is_users: bool = field(static=True, default=False)
    _has_heavy_tails: bool = field(static=True, default=False)
    _excess: Array | None = None
    # The predicted reading, if it is not the verb's model that predicts it.
    _expected: Array | None = None

    @property
    def predicted_cov(self) -> Float[Array, "p p"]:
        """``P``."""
        return self._covariances.predicted.dense(self._covariances.kappa)

    @property
    def observation(self) -> Float[Array, "q p"]:
        """``Z``; in a nonlinear model, the Jacobian at ``predicted_mean``."""
        return self._covariances.observation

    @property
    def obs_cov(self) -> Float[Array, "q q"]:
        """``V``."""
        return self._covariances.obs_cov

    @property
    def innovation_cov(self) -> Float[Array, "q q"]:
        """``Δ``, for the missing coordinates too."""
        return self._covariances.innovation_cov()

    @property
    def gain(self) -> Float[Array, "p q"]:
        """``M``, with zero columns for the missing coordinates."""
        return self._covariances.gain.matrix

    @property
    def observed(self) -> Bool[Array, " q"]:
        """Which coordinates were observed."""
        return self._covariances.observed

    @property
    def shift(self) -> Float[Array, " p"]:
        """Kalman's correction ``M e``."""
        return dot(self.gain, self.innovation)

    @property
    def distance(self) -> Float[Array, ""]:
        """The innovation in standard deviations, ``sqrt(e' Δ⁻¹ e)``."""
        return self._covariances.gain.distance(self.innovation)

    def partial(self, weight: Number) -> Correction:
        """Take the share ``weight`` of Kalman's correction and of its gain in certainty."""
        share = self._read("partial takes one number", weight, ())
        step = self._covariances
        before = step.predicted
        after = step.filtered
        blend = after.finite.scaled(share).plus(before.finite.scaled(1 - share))
        # That is Kalman's update with Δ / share in place of Δ.
        used = step.observed & ~_is_negligible(share)
        extra = (1 / jnp.where(used.any(), share, 1) - 1) * self.innovation_cov
        noise = EffectiveNoise(jnp.where(used[:, None] & used[None], self.obs_cov + extra, 0), used)
        filtered = Covariance(blend, after.diffuse)
        return Correction(share * self.shift, share, _filtered=filtered, _noise=noise)

    def downweighted(self, weight: Number | Float[Array, " q"]) -> Correction:
        """Do Kalman's update with the reading's variance divided by ``weight``. 0 means missing.

        With a weight for each coordinate, ``V[i, j]`` is divided by the mean of the two weights.
        That keeps ``V`` a covariance, and lets a coordinate fade out smoothly even where its noise
        is correlated with the others'.
        """
        step = self._covariances
        rule = "downweighted takes a number, or one for each coordinate"
        weights = self._read(rule, weight, (), step.observed.shape)
        used = step.observed & ~_is_negligible(weights)
        if weights.ndim == 0:
            noise = step.obs_noise.scaled(1 / jnp.where(used.any(), weights, 1))
            overall = weights
        else:
            kept = jnp.where(used, weights, 1)
            pairs = used[:, None] & used[None]
            factors = 2 / (kept[:, None] + kept[None])
            noise = step.obs_noise.like(jnp.where(pairs, self.obs_cov * factors, 0))
            overall = 1 - total(jnp.where(step.observed, 1 - weights, 0)) / sensors_present(self)
        # More noise can only raise the variances that Kalman's update found.
        real = step.gain.variances
        gain, filtered = kalman.update(
            step.predicted, step.observation, noise, used, disturbance=real
        )
        return Correction(
            shift=dot(gain.matrix, self.innovation),
            weight=overall,
            obs_weight=weights,
            _filtered=filtered,
            _noise=EffectiveNoise(noise.dense(), used),
        )

    def apply(self, correction: Correction, *, trust_start: bool = True) -> tuple[Belief, Estimate]:
        """Return the belief after this correction, and the step's results.

        A reading that identifies an unknown start gets Kalman's update instead, since nothing can
        contradict it. A method that lets sensors contradict each other passes
        ``trust_start=False``.
        """
        if not isinstance(correction, Correction):
            raise ValueError(f"correct must return a Correction; got {type(correction).__name__}")
        step = self._covariances
        size = self.observed.shape
        rule = "correct must return a Correction with a shift for each state"
        shift = self._read(rule, correction.shift, self.predicted_mean.shape)
        weight = jnp.asarray(correction.weight, shift.dtype)
        obs_weight = correction.obs_weight
        if obs_weight is not None:
            rule = "obs_weight is a number, or one for each coordinate"
            obs_weight = self._read(rule, obs_weight, (), size)
        filtered = self._filtered(correction, trust_start)
        normal = step.gain.log_density(self.innovation, self._magnitude, self._has_heavy_tails)
        density = correction.log_likelihood
        if density is not None:
            density = self._read("log_likelihood is one number", density, ())
        if trust_start and step.predicted.diffuse is not None:
            trusted = optax.tree.ones_like((weight, obs_weight))
            shift, (weight, obs_weight), filtered, density = optax.tree.where(
                step.gain.identifying,
                (self.shift, trusted, step.filtered, None if density is None else normal),
                (shift, (weight, obs_weight), filtered, density),
            )
        belief = Belief(self.predicted_mean + shift, None if self._shared else filtered)
        estimate = Estimate(
            mean=belief.mean,
            predicted_mean=self.predicted_mean,
            innovation=jnp.where(self.observed, self.innovation, jnp.nan),
            weight=weight,
            obs_weight=None if obs_weight is None else jnp.broadcast_to(obs_weight, size),
            log_likelihood=normal if density is None else density,
            belief=belief,
            predicted_obs_mean=ABSENT if self._expected is None else self._expected,
        )
        if self._excess is not None:
            if_outlier = correction._if_jump or (None, shift)
            excess = filtered_clipping_error(self._excess, step, weight, *if_outlier)
            estimate = dataclasses.replace(estimate, _excess=excess)
        if self._shared:
            return belief, estimate
        return belief, estimate.updated(dense_covariances(step._replace(filtered=filtered)))

    def _filtered(self, correction: Correction, trust_start: bool) -> Covariance:
        """Return the covariance that a correction leaves, in the shape of Kalman's."""
        step = self._covariances
        kalmans = step.filtered
        if correction.cov is None and correction._filtered is None:
            return kalmans
        if self._shared:
            raise ValueError(NEEDS_OWN_COV)
        if correction.cov is None:
            assert correction._filtered is not None
            diffuse = kalmans.diffuse if trust_start else correction._filtered.diffuse
            return Covariance(correction._filtered.finite, diffuse).compressed(len(self.observed))
        size = len(self.predicted_mean)
        cov = self._read("a Correction's cov is a matrix", correction.cov, (size, size))
        # The stand-in for an infinite variance has left the user's arithmetic no digits.
        is_known = step.predicted.identified()
        own = factor_of(
            "a Correction's cov", jnp.where(is_known, cov, jnp.eye(size, dtype=cov.dtype)), size
        )
        finite = optax.tree.where(is_known, kalmans.finite.holding(own), kalmans.finite)
        return Covariance(finite, kalmans.diffuse)

    def _read(self, rule: str, value: Any, *shapes: tuple[int, ...]) -> Array:
        """Return a method's number or array in the working dtype, if it has one of these shapes."""
        array = jnp.asarray(value, self.innovation.dtype)
        if self._is_users:
            array = without_nan_derivatives(array, ~self.observed.all())
        if array.shape == (1,) and shapes[0] == () and (1,) not in shapes:
            array = array[0]
        if array.shape not in shapes:
            raise ValueError(f"{rule}, of shape {shapes[-1]}; got shape {array.shape}")
        return array


def restricted(update: Update, kept: Array) -> Update:
    """Return the update with only these of its readings."""
    step = update._covariances
    used = step.observed & kept
    # Fewer readings can only raise the variances that Kalman's update found.
    gain, filtered = kalman.update(
        step.predicted, step.observation, step.obs_noise, used, disturbance=step.gain.variances
    )
    return dataclasses.replace(
        update,
        innovation=jnp.where(used, update.innovation, 0),
        _covariances=step._replace(observed=used, gain=gain, filtered=filtered),
    )


def covariances_of(update: Update) -> CovarianceStep:
    """Return the update's covariances in the form in which they were computed."""
    return update._covariances


def noise_of(correction: Correction) -> EffectiveNoise | None:
    """Return the noise behind a correction that changes the covariance."""
    return correction._noise


def widened(correction: Correction, share: Array) -> Correction:
    """Let the covariance that a correction leaves grow by this share."""
    assert correction._filtered is not None
    finite, diffuse = correction._filtered
    filtered = Covariance(finite.scaled(1 + share), diffuse)
    return dataclasses.replace(correction, _filtered=filtered, _widening=finite.scaled(share))


def widening_of(correction: Correction) -> Form | None:
    """Return what a correction adds to the covariance beyond its ``noise_of``."""
    return correction._widening


def noise_whitener(update: Update) -> Array:
    """Return the matrix that measures the observed coordinates in the deviations of their noise."""
    pairs = update.observed[:, None] & update.observed[None]
    _, decorrelate, variances = ldl(jnp.where(pairs, update.obs_cov, 0))
    return inverse_deviations(variances)[:, None] * decorrelate


def sensors_present(update: Update) -> Array:
    """Count the observed coordinates, but at least 1."""
    return jnp.maximum(total(update.observed.astype(update.obs_cov.dtype)), 1)
