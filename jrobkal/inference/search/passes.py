"""One Kalman smoothing pass, given the sites that are on.

The forward recursion is the textbook's, on dense matrices. The backward one has no inverse
(Durbin and Koopman 2012, Time Series Analysis by State Space Methods, sections 4.4 and 4.5):

    u = Δ⁻¹ e − M' r        D = Δ⁻¹ + M' N M
    r ← F' (r + Z' u)       N ← F' (N + Z' D Z − Z' M' N − N M Z) F

An unknown start ``δ`` is exact by augmentation (there, section 5.7): each mean carries columns that
say how it depends on ``δ``, which is estimated by least squares after the forward pass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot, invert, matmul
from jrobkal.backend.kernel import one_kernel
from jrobkal.inference.search.sites import Layout, Readings, Sites
from jrobkal.models.base import Model
from jrobkal.models.system import VAST, unfactored_systems
from jrobkal.numerics.arithmetic import symmetrize
from jrobkal.numerics.time_axis import PerStep, scan_steps

# Sites are judged together in blocks of this many steps.
BLOCK = 4


class Filtered(NamedTuple):
    """Each step's forward quantities. Means and innovations have a column for 1 and one for each of ``δ``."""

    mean: Array
    cov: Array
    innovation: Array
    innovation_cov: Array
    precision: Array
    log_det: Array
    gain: Array
    transition: Array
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
    size, jumps, dtype = model.state_dim, len(layout.axes), readings.y.dtype
    directions, eps = layout.directions, float(jnp.finfo(dtype).eps)
    in_state = sites.variance[:, :jumps], matmul(sites.center[:, :jumps], directions)
    # Readings without noise get as much as the recursion's rounding, which keeps Δ positive.
    floor = 16 * eps * lax.stop_gradient(layout.unit[:, jumps:]) + readings.resolution[None]
    mean, cov = model.initial_mean[:, None], model.initial_cov
    if model.unknown is not None:
        # Finite variance on top of an unknown start changes nothing, and makes the first Δ positive.
        mean = jnp.hstack([mean, jnp.diag(model.unknown)])
        cov = cov + jnp.diag(lax.stop_gradient(model.unknown * layout.start))

    def step(carry: tuple[Array, Array], now: tuple[Any, ...]) -> tuple[tuple[Array, Array], Filtered]:
        (mean, cov), (system, y, live, jump_var, jump, noise, bias) = carry, now
        predicted, transition = system.propagate(mean[:, 0])
        moved = dot(transition, jnp.hstack([mean[:, 1:], cov]))
        predicted, on_start, observed = predicted + jump, moved[:, :-size], jnp.isfinite(y)
        prior = (
            dot(moved[:, -size:], transition.T) + system.added_cov() + dot(directions.T * jump_var[None], directions)
        )
        innovation, observation = system.innovate(predicted, y, observed)
        observation = jnp.where(observed[:, None], observation, 0)
        seen = dot(observation, jnp.hstack([on_start, prior]))
        innovation, cross = jnp.hstack([(innovation - bias)[:, None], -seen[:, :-size]]), seen[:, -size:]
        obs_cov = jnp.where(observed[:, None] & observed[None], system.model.obs_cov, 0) + jnp.diag(noise)
        innovation_cov = dot(cross, observation.T) + obs_cov
        precision, log_det = invert(innovation_cov)
        gain = dot(precision, cross).T
        updated = (
            jnp.hstack([predicted[:, None], on_start]) + dot(gain, innovation),
            symmetrize(prior - dot(gain, cross)),
        )
        # Past the end, an explosive model must not overflow.
        mean, cov = jnp.where(live, updated[0], mean), jnp.where(live, updated[1], cov)
        return (mean, cov), Filtered(
            mean, cov, innovation, innovation_cov, precision, log_det, gain, transition, observation
        )

    observed, steps = jnp.isfinite(readings.y), len(readings.y)
    noise = jnp.where(observed, sites.variance[:, jumps:] + floor, 1)
    live = jnp.arange(steps, dtype=jnp.int32) < readings.length
    rows = readings.y, live, *in_state, noise, jnp.where(observed, sites.center[:, jumps:], 0)

    def loop(start: tuple[Array, Array], model: Model, rows: tuple[Array, ...]) -> Filtered:
        return scan_steps(step, start, (unfactored_systems(model, steps), *map(PerStep, rows)), steps, frugal=True)[1]

    return one_kernel(loop, (mean, cov), model, rows)


def estimate_start(model: Model, readings: Readings, layout: Layout, filtered: Filtered) -> Start:
    """The unknown start by least squares, and the exact diffuse log-likelihood."""
    dtype = readings.y.dtype
    estimate, cov, log_det = jnp.ones(1, dtype), jnp.zeros((1, 1), dtype), jnp.zeros((), dtype)
    if model.unknown is not None:
        columns = filtered.innovation.reshape(-1, model.state_dim + 1)
        weighted = matmul(filtered.precision, filtered.innovation).reshape(columns.shape)
        normal = symmetrize(matmul(columns[:, 1:].T, weighted[:, 1:]))
        # What the readings leave open gets the variance with which the filters report it.
        noise = lax.stop_gradient(layout.unit[:, len(layout.axes) :].max())
        ridge = jnp.where(model.unknown > 0.5, 1 / (VAST * jnp.where(noise > 0, noise, 1)), 1)
        inverse, log_det = invert(normal + jnp.diag(ridge))
        start = -matmul(inverse, matmul(weighted[:, 1:].T, columns[:, 0]))
        # A second round, from the residuals, restores the digits that a large level costs.
        start -= matmul(inverse, matmul(weighted[:, 1:].T, columns[:, 0] + matmul(columns[:, 1:], start)))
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


def run_backward(layout: Layout, filtered: Filtered) -> Backward:
    """The backward recursion."""

    def loop(directions: Array, filtered: Filtered) -> Backward:
        def step(carry: tuple[Array, Array], now: Filtered) -> tuple[tuple[Array, Array], Backward]:
            (r, n), z, f = carry, now.observation, now.transition
            pulled = dot(now.gain.T, jnp.hstack([r, n]))
            score, pull = dot(now.precision, now.innovation) - pulled[:, : r.shape[1]], pulled[:, r.shape[1] :].T
            information = now.precision + dot(now.gain.T, pull)
            cross = dot(z.T, information) - pull
            before = jnp.hstack([r + dot(z.T, score), symmetrize(n + dot(cross - pull, z))])
            of_jumps, moved = dot(directions, before), dot(f.T, before)
            scores = jnp.vstack([of_jumps[:, : r.shape[1]], score])
            crosses = jnp.hstack([of_jumps[:, r.shape[1] :].T, cross])
            return (moved[:, : r.shape[1]], dot(moved[:, r.shape[1] :], f)), Backward(
                r, n, scores, crosses, information
            )

        start = jnp.zeros_like(filtered.mean[0]), jnp.zeros_like(filtered.cov[0])
        unused: dict[str, Any] = dict.fromkeys(("mean", "cov", "innovation_cov", "log_det"))
        return loops.scan(step, start, filtered._replace(**unused), reverse=True)[1]

    return one_kernel(loop, layout.directions, filtered)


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
    for lag in range(1, BLOCK):
        left = _each(_ahead(filtered.transition, lag), left)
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
