"""One Kalman smoothing pass, given the sites that are on.

The forward recursion is the textbook's, on dense matrices. The backward one has no inverse
(Durbin and Koopman 2012, Time Series Analysis by State Space Methods, sections 4.4 and 4.5):

    u = Δ⁻¹ e − M' r        D = Δ⁻¹ + M' N M
    r ← F' (r + Z' u)       N ← F' (N + Z' D Z − Z' M' N − N M Z) F

An unknown start ``δ`` is exact by augmentation (there, section 5.7): each mean carries columns that
say how it depends on ``δ``, which is estimated by least squares after the forward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot, invert, matmul, product
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.shifts import Transition
from jrobkal.inference.search.sites import Layout, Readings, Sites
from jrobkal.models.base import Model
from jrobkal.models.dense import constant_transition
from jrobkal.models.system import VAST, unfactored_systems
from jrobkal.numerics.arithmetic import symmetrize
from jrobkal.numerics.time_axis import PerStep, scan_steps

# Sites are judged together in blocks of this many steps.
BLOCK = 4


class Filtered(NamedTuple):
    """Each step's forward quantities. Means and innovations have a column for 1 and one for each of ``δ``.

    ``transition`` has no time axis if it is the same at every step.
    """

    mean: Array
    cov: Array
    innovation: Array
    innovation_cov: Array
    precision: Array
    log_det: Array
    gain: Array
    transition: Any
    observation: Array


class Start(NamedTuple):
    """``(1, δ)`` at its estimate, the covariance of that, and the series' log-likelihood."""

    estimate: Array
    cov: Array
    log_likelihood: Array


class Scores(NamedTuple):
    """``u`` ``(T, n)``, and ``D`` ``(T, BLOCK, n, n)`` between each step's sites and those of the following steps."""

    score: Array
    information: Array


def run_forward(model: Model, readings: Readings, layout: Layout, sites: Sites) -> Filtered:
    """Kalman's filter with the shocks of the sites that are on."""
    jumps, dtype = len(layout.axes), readings.y.dtype
    directions, eps = layout.directions, float(jnp.finfo(dtype).eps)
    in_state = sites.variance[:, :jumps], matmul(sites.center[:, :jumps], directions)
    # Readings without noise get as much as the recursion's rounding, which keeps Δ positive.
    floor = 16 * eps * lax.stop_gradient(layout.unit[:, jumps:]) + readings.resolution[None]
    mean, cov = model.initial_mean[:, None], model.initial_cov
    if model.unknown is not None:
        # Finite variance on top of an unknown start changes nothing, and makes the first Δ positive.
        mean = jnp.hstack([mean, jnp.diag(model.unknown)])
        cov = cov + jnp.diag(lax.stop_gradient(model.unknown * layout.start))

    def step(constant: Transition | None, carry: tuple[Array, Array], now: tuple[Any, ...]) -> tuple[Any, Filtered]:
        (mean, cov), (system, y, live, jump_var, jump, noise, bias) = carry, now
        predicted, jacobian = system.propagate(mean[:, 0])
        transition, observed = constant or Transition(jacobian), jnp.isfinite(y)
        moved = (predicted + jump)[:, None]
        if mean.shape[1] > 1:
            moved = jnp.hstack([moved, system.moved_columns(transition, mean[:, 1:])])
        prior = system.predicted_cov(transition, cov) + product(directions.T * jump_var[None], directions)
        innovation, observation = system.innovate(moved[:, 0], y, observed)
        observation = jnp.where(observed[:, None], observation, 0)
        first = jnp.arange(mean.shape[1])[None] == 0
        innovation = jnp.where(first, (innovation - bias)[:, None], -product(observation, moved))
        obs_cov = jnp.where(observed[:, None] & observed[None], system.model.obs_cov, 0) + jnp.diag(noise)
        cross = product(observation, prior)
        innovation_cov = product(cross, observation.T) + obs_cov
        precision, log_det = invert(innovation_cov)
        gain = product(precision, cross).T
        updated = moved + product(gain, innovation), symmetrize(prior - product(gain, cross))
        # Past the end, an explosive model must not overflow.
        mean, cov = jnp.where(live, updated[0], mean), jnp.where(live, updated[1], cov)
        own = None if constant else jacobian
        return (mean, cov), Filtered(mean, cov, innovation, innovation_cov, precision, log_det, gain, own, observation)

    observed, steps = jnp.isfinite(readings.y), len(readings.y)
    noise = jnp.where(observed, sites.variance[:, jumps:] + floor, 1)
    live = jnp.arange(steps, dtype=jnp.int32) < readings.length
    rows = readings.y, live, *in_state, noise, jnp.where(observed, sites.center[:, jumps:], 0)

    def loop(
        start: tuple[Array, Array], model: Model, constant: Transition | None, rows: tuple[Array, ...]
    ) -> Filtered:
        inputs = unfactored_systems(model, steps), *map(PerStep, rows)
        return scan_steps(partial(step, constant), start, inputs, steps, frugal=True)[1]

    constant = constant_transition(model)
    filtered = one_kernel(loop, (mean, cov), model, constant, rows)
    return filtered._replace(transition=constant or Transition(filtered.transition))


def estimate_start(
    model: Model, readings: Readings, layout: Layout, filtered: Filtered, known: Array | float = 0.0
) -> Start:
    """The unknown start by least squares, and the exact diffuse log-likelihood. ``known`` is its prior precision."""
    dtype = readings.y.dtype
    estimate, cov, log_det = jnp.ones(1, dtype), jnp.zeros((1, 1), dtype), jnp.zeros((), dtype)
    if model.unknown is not None:
        columns = filtered.innovation.reshape(-1, model.state_dim + 1)
        weighted = matmul(filtered.precision, filtered.innovation).reshape(columns.shape)
        normal = symmetrize(matmul(columns[:, 1:].T, weighted[:, 1:]))
        # What the readings leave open gets the variance with which the filters report it.
        noise = lax.stop_gradient(layout.unit[:, len(layout.axes) :].max())
        ridge = jnp.where(model.unknown > 0.5, 1 / (VAST * jnp.where(noise > 0, noise, 1)), 1)
        inverse, log_det = invert(normal + jnp.diag(jnp.where(known > 0, known, ridge)))
        start = -matmul(inverse, matmul(weighted[:, 1:].T, columns[:, 0]))
        # A second round, from the residuals, restores the digits that a large level costs.
        start -= matmul(
            inverse, matmul(weighted[:, 1:].T, columns[:, 0] + matmul(columns[:, 1:], start)) + known * start
        )
        estimate, cov = jnp.concatenate([estimate, start]), jnp.pad(inverse, ((1, 0), (1, 0)))
    residual = matmul(filtered.innovation, estimate)
    squares = (residual[:, :, None] * filtered.precision * residual[:, None]).sum()
    count = jnp.isfinite(readings.y).sum().astype(dtype)
    return Start(estimate, cov, -0.5 * (squares + filtered.log_det.sum() + log_det + count * jnp.log(2 * jnp.pi)))


class Backward(NamedTuple):
    """``r`` and ``N`` for the filtered state; each site's ``u``, its covariance with ``r``, the readings' ``D``."""

    r: Array
    n: Array
    score: Array
    cross: Array
    information: Array


def scan_back(layout: Layout, filtered: Filtered, keep: Callable[[Filtered, Backward], Any]) -> Any:
    """The backward recursion, with what ``keep`` makes of each step."""

    def step(constant: Transition | None, carry: tuple[Array, Array], now: Filtered) -> tuple[Any, Any]:
        (r, n), z, f, directions = carry, now.observation, constant or now.transition, layout.directions
        score, pull = product(now.precision, now.innovation) - product(now.gain.T, r), product(now.gain.T, n).T
        information = now.precision + product(now.gain.T, pull)
        cross = product(z.T, information) - pull
        before = r + product(z.T, score), symmetrize(n + product(cross - pull, z))
        scores = jnp.vstack([product(directions, before[0]), score])
        crosses = jnp.hstack([product(directions, before[1]).T, cross])
        earlier = f.times(before[0], transposed=True), f.sandwich(before[1], transposed=True)
        return earlier, keep(now, Backward(r, n, scores, crosses, information))

    def loop(constant: Transition | None, steps: Filtered) -> Any:
        start = jnp.zeros_like(steps.mean[0]), jnp.zeros_like(steps.cov[0])
        return loops.scan(partial(step, constant), start, steps, reverse=True)[1]

    if filtered.transition.matrix.ndim == 3:
        return one_kernel(loop, None, filtered)
    return one_kernel(loop, filtered.transition, filtered._replace(transition=None))


def run_backward(layout: Layout, filtered: Filtered) -> Backward:
    """All of each step's backward quantities."""
    return scan_back(layout, filtered, lambda _, back: back)


_each = jax.vmap(dot)


def _ahead(x: Array, steps: int) -> Array:
    """Each step's entry from that many steps later; zero past the end."""
    return jnp.concatenate([x[steps:], jnp.zeros_like(x[:steps])])


def scores(layout: Layout, filtered: Filtered, start: Start, back: Backward) -> Scores:
    """The sites' scores and information, with the start estimated."""
    steps, size, jumps = *filtered.cov.shape[:2], len(layout.axes)
    directions = jnp.broadcast_to(layout.directions.T, (steps, size, jumps))
    upper = _each(directions.mT, back.cross)
    lower = jnp.concatenate([upper[:, :, jumps:].mT, back.information], 2)
    band = [jnp.concatenate([upper, lower], 1)]
    # What each site's shock leaves in the filter's error, followed from step to step.
    left = directions - _each(filtered.gain, _each(filtered.observation, directions))
    left = jnp.concatenate([left, -filtered.gain], 2)
    transitions = jnp.broadcast_to(filtered.transition.matrix, filtered.cov.shape)
    for lag in range(1, BLOCK):
        left = _each(_ahead(transitions, lag), left)
        band.append(_each(left.mT, _ahead(back.cross, lag)))
        left = left - _each(_ahead(filtered.gain, lag), _each(_ahead(filtered.observation, lag), left))
    if len(start.estimate) > 1:
        explained = matmul(back.score, start.cov)
        band = [each - _each(explained, _ahead(back.score, lag).mT) for lag, each in enumerate(band)]
    return Scores(matmul(back.score, start.estimate), jnp.stack(band, 1))


def smoothed_mean(filtered: Filtered, start: Start, back: Backward) -> Array:
    """``x + Σ r``."""
    return matmul(filtered.mean, start.estimate) + (filtered.cov * matmul(back.r, start.estimate)[:, None]).sum(2)


def smoothed_cov(filtered: Filtered, start: Start, back: Backward) -> Array:
    """``Σ − Σ N Σ``, and what the start's uncertainty adds."""
    cov = filtered.cov - _each(filtered.cov, _each(back.n, filtered.cov))
    if len(start.estimate) > 1:
        mean = filtered.mean + _each(filtered.cov, back.r)
        cov = cov + _each(matmul(mean, start.cov), mean.mT)
    return symmetrize(cov)
