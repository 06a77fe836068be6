"""The Gaussian problem on which Kalman's filter gives a robust filter's results.

Most robust filters only change a reading, or its variance, before Kalman's update. Smoothing that
Gaussian problem gives the Rauch-Tung-Striebel pass over their results, and lets it use the
augmented start and plain matrices.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.forward import as_result, forward_pass
from jrobkal.methods.acm import Acm
from jrobkal.methods.adaptive import Adaptive
from jrobkal.methods.estimate import Belief, Estimate, record_of, with_record
from jrobkal.methods.gate import Gate
from jrobkal.methods.huber import Huber
from jrobkal.methods.kalman import Kalman
from jrobkal.methods.protocol import Method, trusts_start
from jrobkal.methods.rls_ao import RlsAo
from jrobkal.methods.rls_io import RlsIo
from jrobkal.methods.step import Step, Update, covariances_of, noise_of, system_of
from jrobkal.methods.student import Student
from jrobkal.methods.wolf import Wolf
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.factors import regress_rows


class Gaussian(NamedTuple):
    """The equivalent model and readings, the method's weights, and whether it kept its digits."""

    model: Model
    y: Array
    obs_weight: Array
    accurate: Array


def has_equivalent(method: Method, model: Model) -> bool:
    """Tell whether the method is known to be Kalman's filter for other readings or variances."""
    known = type(method) in (Kalman, RlsAo, RlsIo, Acm, Wolf, Student, Gate, Huber)
    return known and isinstance(model, LinearModel)


def _innovation_for(update: Update, shift: Array) -> Array:
    """Return an innovation that Kalman's gain turns into this shift."""
    covariances = covariances_of(update)
    color = covariances.gain.color
    count = len(color)
    # The shift is regressed on the gain's columns.
    rows = jnp.vstack([dot(update.gain, color).T, shift[None]])
    weights = ratio(1.0, covariances.predicted.finite.variances())
    *_, combinations = regress_rows(rows, weights, count)
    return -dot(color, combinations[count, :count])


class _Recording(Method):
    """A method that runs the ``inner`` one, and records the reading and noise that it used."""

    inner: Method

    def advance_memory(self, memory: Belief, step: Step) -> tuple[Belief, Estimate]:
        update = step.part("inner").predict(memory)
        correction = self.inner.correct(update)
        trusts = trusts_start(self.inner)
        belief, estimate = update.apply(correction, trust_start=trusts)
        trusted = trusts & covariances_of(update).gain.identifying
        noise = noise_of(correction)
        if noise is None:
            expected, _ = system_of(step).observe(update.predicted_mean)
            changed = expected + _innovation_for(update, correction.shift)
            y = jnp.where(trusted | ~step.observed, step.y, changed)
            return belief, with_record(estimate, (y, None))
        y = jnp.where(trusted | noise.used, step.y, jnp.inf)
        return belief, with_record(estimate, (y, jnp.where(trusted, update.obs_cov, noise.cov)))


def equivalent_problem(
    method: Method, model: Model, y: Array, length: Array | None, form: type
) -> Gaussian:
    """Run a method that ``has_equivalent``. ``length`` and ``form`` are as in ``forward_pass``."""
    observed = jnp.isfinite(y)
    if isinstance(method, Kalman):
        return Gaussian(model, y, observed.astype(y.dtype), jnp.array(True))

    def keep(estimate: Estimate, _: Estimate) -> tuple[Any, Estimate]:
        return record_of(estimate), Estimate(weight=estimate.weight, obs_weight=estimate.obs_weight)

    run = forward_pass(_Recording(method), model, y, keep, form=form, length=length)
    (y, obs_cov), weights = run.kept
    if obs_cov is not None:
        # The padding must hold a valid covariance too.
        used = (observed & jnp.isfinite(y)).any(1)[:, None, None]
        obs_cov = jnp.where(used, obs_cov, jnp.broadcast_to(model.obs_cov, obs_cov.shape))
        model = dataclasses.replace(model, obs_cov=obs_cov)
    y = jnp.where(observed, y, jnp.inf)
    return Gaussian(model, y, as_result(weights, observed).obs_weight, run.accurate)


def with_learned_noise(method: Method, model: Model, y: Array) -> tuple[Method, Model]:
    """Replace ``adaptive`` by its inner method, on the model with the noise that it learns."""
    if not isinstance(method, Adaptive) or not len(y):
        return method, model
    deviations = jnp.sqrt(run_filter(method, model, y).noise_scale)
    scales = deviations[:, :, None] * deviations[:, None]
    obs_cov = jnp.broadcast_to(model.obs_cov.astype(scales.dtype), scales.shape) * scales
    return with_learned_noise(method.method, dataclasses.replace(model, obs_cov=obs_cov), y)
