"""The Gaussian problem on which Kalman's filter gives a robust filter's results.

Smoothing that problem gives the Rauch-Tung-Striebel pass over the filter's results. It can use the
augmented start, whereas the filter's own first estimates may have lost their digits.

Most methods only change a reading, or its variance, before Kalman's update. Any other shift ``s``
of the mean is an exponential tilt: multiplying the state's density by ``exp(g' x)``, with
``g = P⁻¹ s``, moves its mean by ``s`` and keeps its covariance.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.inference import first_readings
from jrobkal.inference.backward import regression_tolerance
from jrobkal.inference.filter_pass import as_result, final_estimates
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.forward import ForwardPass, forward_pass
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.estimate import Belief, Estimate, record_of, reported, with_record
from jrobkal.methods.protocol import Method, is_kalman, proposal_of, shifts_along_gain, trusts_start
from jrobkal.methods.step import Step, system_of
from jrobkal.methods.update import Correction, Update, covariances_of, noise_of, widening_of
from jrobkal.models.base import Model
from jrobkal.models.by_step import signal
from jrobkal.models.linear import LinearModel
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import ratio, sandwich
from jrobkal.numerics.factors import Factor, regress_rows
from jrobkal.numerics.nodes import field

SMOOTHED_FIELDS = ("mean", "weight", "obs_weight", "switched")


class Gaussian(NamedTuple):
    """The equivalent problem.

    Attributes:
        model: The model, with the noise that the method has in effect used.
        y: The readings that it has in effect used.
        tilts: Each step's ``g``, or None if the method needs none.
        obs_weight: The method's weights.
        accurate: Whether its filter has kept its digits.
    """

    model: Model
    y: Array
    tilts: Array | None
    obs_weight: Array
    accurate: Array


class _Record(NamedTuple):
    """One step of the equivalent problem. A field is None if it is the original problem's."""

    y: Array
    obs_cov: Array | None = None
    tilt: Array | None = None
    offset: Array | None = None
    widening: Array | None = None


def _only_corrects(method: Method) -> bool:
    """Tell whether each step of the method corrects one update of Kalman's."""
    return type(method).advance_memory is Method.advance_memory


def has_equivalent(method: Method, model: Model) -> bool:
    """Tell whether the method's covariances are known to be Kalman's for some variances."""
    return isinstance(model, LinearModel) and (
        _only_corrects(method) or has_schedule(method, model)
    )


def needs_tilts(method: Method) -> bool:
    """Tell whether the method may shift the mean in any direction."""
    return not shifts_along_gain(method)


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


def _tilt_for(update: Update, shift: Array) -> tuple[Array, Array]:
    """Return ``g = P⁻¹ shift``, and the part of the shift in which the state has no variance."""
    identity = jnp.eye(len(shift), dtype=shift.dtype)
    no_noise = Factor(identity[:, :0], shift[:0])
    every_state = jnp.ones(len(shift), bool)
    predicted = covariances_of(update).predicted
    gain, _ = kalman.update(predicted, identity, no_noise, every_state, regression_tolerance(shift))
    return dot(gain.whiten.T, dot(gain.whiten, shift)), shift - dot(gain.matrix, shift)


class _Recording(Method):
    """A method that runs the ``inner`` one, and records each step of the equivalent problem."""

    inner: Method

    def checks_start(self, model: Model) -> bool:
        return self.inner.checks_start(model)

    def initial_memory(self, prior: Belief) -> Any:
        return self.inner.initial_memory(prior)

    def advance_memory(self, memory: Any, step: Step) -> tuple[Any, Estimate]:
        update, correction, remember = proposal_of(self.inner, memory, step.part("inner"))
        trusts = trusts_start(self.inner)
        belief, estimate = update.apply(correction, trust_start=trusts)
        if correction.cov is not None:
            return remember(belief), estimate
        trusted = trusts & covariances_of(update).gain.identifying
        noise = noise_of(correction)
        if needs_tilts(self.inner):
            # The tilt does the whole shift, so the reading must agree with the shifted mean.
            shift = jnp.where(trusted, 0, jnp.asarray(correction.shift, step.y.dtype))
            y, _ = system_of(step).observe(belief.mean)
            record = _Record(y, None, *_tilt_for(update, shift))
        elif noise is None:
            expected, _ = system_of(step).observe(update.predicted_mean)
            record = _Record(expected + _innovation_for(update, correction.shift))
        else:
            record = _Record(step.y)
        y = jnp.where(trusted | ~step.observed, step.y, record.y)
        if noise is not None:
            y = jnp.where(trusted | noise.used, y, jnp.inf)
            record = record._replace(obs_cov=jnp.where(trusted, update.obs_cov, noise.cov))
        if (widening := widening_of(correction)) is not None:
            record = record._replace(widening=jnp.where(trusted, 0, widening.dense()))
        return remember(belief), with_record(estimate, record._replace(y=y))


class _Replay(Method):
    """A method whose ``correct`` repeats the final estimates of one with a memory of its own."""

    mean: Array = field(per_step=True)
    is_kalman: Array = field(per_step=True)

    def correct(self, update: Update) -> Correction:
        shift = self.mean - update.predicted_mean
        return Correction(jnp.where(self.is_kalman, update.shift, shift))


def _mended(run: ForwardPass, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the readings, their weights, and the steps that a new start has left to Kalman."""
    if run.restart is None:
        return y, weights, jnp.zeros(len(y), bool)
    y, bad, earlier = first_readings.by_step(run.restart, y)
    return (
        y,
        jnp.where(earlier[:, None], (jnp.isfinite(y) & ~bad).astype(y.dtype), weights),
        earlier,
    )


def _replayed(method: Method, model: Model, y: Array, length: Array | None, form: type) -> Gaussian:
    def keep(*both: Estimate) -> tuple[Estimate, ...]:
        return tuple(Estimate(**reported(each, SMOOTHED_FIELDS)) for each in both)

    # No variance could cover the rounding of so large a reading, and its tilt would overflow.
    precision = jnp.finfo(y.dtype)
    y = jnp.where(jnp.abs(y) > float(precision.max) ** 0.5 / float(precision.eps), jnp.inf, y)
    run = forward_pass(method, model, y, keep, length=length)
    at_the_time, recalled = run.kept
    final = final_estimates(method, run.memory, at_the_time, recalled, length)
    result = as_result(final, jnp.isfinite(y))
    y, weights, earlier = _mended(run, y, result.obs_weight)
    # The replay trusts the first readings, so it must not see one that the method doubted.
    estimated, _ = signal(model, result.mean)
    y = jnp.where(jnp.isfinite(y) & (weights < 1) & ~earlier[:, None], estimated, y)
    replay = _Replay(jnp.where(earlier[:, None], 0, result.mean), earlier)
    gaussian = equivalent_problem(replay, model, y, length, form)
    assert gaussian is not None
    return gaussian._replace(obs_weight=weights)


def equivalent_problem(
    method: Method, model: Model, y: Array, length: Array | None, form: type
) -> Gaussian | None:
    """Run a method that ``has_equivalent``. Return None if it sets covariances of its own.

    ``length`` and ``form`` are as in ``forward_pass``.
    """
    assert isinstance(model, LinearModel)
    observed = jnp.isfinite(y)
    if is_kalman(method):
        return Gaussian(model, y, None, observed.astype(y.dtype), jnp.array(True))
    if not _only_corrects(method):
        return _replayed(method, model, y, length, form)

    def keep(estimate: Estimate, _: Estimate) -> tuple[_Record, Estimate]:
        return record_of(estimate), Estimate(weight=estimate.weight, obs_weight=estimate.obs_weight)

    run = forward_pass(_Recording(method), model, y, keep, form=form, length=length)
    record, weights = run.kept
    if record is None:
        return None
    y, weights, earlier = _mended(run, y, as_result(weights, observed).obs_weight)

    def unless_earlier(x: Array, otherwise: Any = 0) -> Array:
        return jnp.where(earlier.reshape(-1, *[1] * (x.ndim - 1)), otherwise, x)

    y = jnp.where(observed, unless_earlier(record.y, y), jnp.inf)
    _, _, tilts, offsets, widening = jax.tree.map(unless_earlier, record)
    if record.obs_cov is not None:
        # The padding must hold a valid covariance too.
        used = (jnp.isfinite(y).any(1) & ~earlier)[:, None, None]
        given = jnp.broadcast_to(model.obs_cov, record.obs_cov.shape)
        model = dataclasses.replace(model, obs_cov=jnp.where(used, record.obs_cov, given))
    if offsets is not None:
        offsets += jnp.broadcast_to(model.state_offset, offsets.shape)
        model = dataclasses.replace(model, state_offset=offsets)
    if widening is not None:
        # It reaches the next state as more noise would.
        transitions = jnp.broadcast_to(model.transition, widening.shape)
        noise = jax.vmap(sandwich)(transitions, jnp.pad(widening[:-1], ((1, 0), (0, 0), (0, 0))))
        noise += jnp.broadcast_to(model.state_cov, noise.shape)
        model = dataclasses.replace(model, state_cov=noise)
    return Gaussian(model, y, tilts, weights, run.accurate)


def with_learned_noise(method: Any, model: Model, y: Array) -> tuple[Method, Model]:
    """Replace ``adaptive`` by its inner method, on the model with the noise that it learns."""
    if method.smoother != "inner" or not len(y):
        return method, model
    deviations = jnp.sqrt(run_filter(method, model, y, ("noise_scale",)).noise_scale)
    scales = deviations[:, :, None] * deviations[:, None]
    obs_cov = jnp.broadcast_to(model.obs_cov.astype(scales.dtype), scales.shape) * scales
    return with_learned_noise(method.method, dataclasses.replace(model, obs_cov=obs_cov), y)
