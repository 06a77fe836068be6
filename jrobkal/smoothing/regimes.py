"""The backward pass over the regimes of ``imm``.

The filter leaves a normal law ``(m_i, P_i)`` with a probability ``μ_i`` for each regime ``i``. If
the next state is ``x`` in regime ``j``, this step's regime has the probability

    w_i ∝ μ_i Π_ij N(x; F_j m_i + c_j, F_j P_i F_j' + Q_j)

and its state is given by the step of Rauch, Tung and Striebel. ``sample`` draws from that law.
``smooth`` averages it over sigma points of ``x``, and keeps one normal law for each regime. That
is the expectation correction of Barber (2006, Journal of Machine Learning Research 7).
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.backend.kernel import one_kernel
from jrobkal.inference import first_readings
from jrobkal.inference.backward import Filtered, regression
from jrobkal.inference.filter_pass import as_result
from jrobkal.inference.forward import forward_pass
from jrobkal.inference.padding import Padded
from jrobkal.inference.results import SmoothResult
from jrobkal.methods.estimate import Belief, Estimate, record_of, with_record
from jrobkal.methods.imm import Imm
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Step, system_of
from jrobkal.models.base import Model, reading_difference, state_difference, unwrapped_near
from jrobkal.models.by_step import signal
from jrobkal.models.system import System, prior, systems
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.mixtures import logs, moments, pool
from jrobkal.numerics.stacks import map_alike
from jrobkal.numerics.time_axis import PerStep, scan_steps, time_series, with_slices
from jrobkal.numerics.trees import cast


class _Recording(Method):
    """A method that runs the ``inner`` one, and records each regime's filtered belief."""

    inner: Imm

    changes_cov = True

    def checks_start(self, model: Model) -> bool:
        return self.inner.checks_start(model)

    def initial_memory(self, prior: Belief) -> Any:
        return self.inner.initial_memory(prior)

    def advance_memory(self, memory: Any, step: Step) -> tuple[Any, Estimate]:
        memory, estimate, (means, covs) = self.inner.advance_regimes(memory, step.part("inner"))
        assert covs is not None
        kappa = jnp.full(len(means), system_of(step).kappa(step.observed))
        return memory, with_record(estimate, Filtered(means[..., None], covs, kappa))


class _Earlier(NamedTuple):
    """This step's law, given ``n`` points for the next state in each regime.

    The axes are the next regime, this regime and, except for the covariances, the point.
    """

    log_weights: Array
    means: Array
    covs: Factor


def _forward(method: Imm, model: Model, y: Array, length: Array | None) -> tuple[Any, Array]:
    """Return each step's beliefs and probabilities of the regimes, and the readings' weights."""
    restart = None
    observed = jnp.isfinite(y)
    if first_readings.checks_start(method, model):
        # A new start would leave the beliefs before it wrong, so the first readings are mended.
        restart = first_readings.restart_for(
            model, prior(model), systems(model, len(y)), y, observed
        )
        is_first = np.arange(len(restart.needed)) == 0
        y, bad, _ = first_readings.by_step(restart._replace(needed=restart.needed & is_first), y)
        restart = restart._replace(needed=restart.needed & ~is_first)
        observed &= ~bad

    def keep(estimate: Estimate, _: Estimate) -> tuple[Any, Estimate]:
        weights = Estimate(weight=estimate.weight, obs_weight=estimate.obs_weight)
        return (record_of(estimate), estimate.regime_probability), weights

    filtered, weights = forward_pass(
        _Recording(method), model, y, keep, length=length, restart=restart
    ).kept
    return filtered, as_result(weights, observed).obs_weight


def _given_next(system: System, has_next: Array, points: Array, now: Filtered) -> _Earlier:
    """Condition one regime's belief on each point, for a next step under this system."""
    system = system.moving_from(now.mean[:, 0], now.cov.finite)
    anchor, gain, residual = regression(now, system, has_next, True)
    surprises = jnp.where(has_next, state_difference(system.model, points, anchor.T), 0)
    densities = gain.log_scale - 0.5 * jax.vmap(gain.distance)(surprises) ** 2
    return _Earlier(densities, now.mean.T + dot(surprises, gain.matrix.T), residual.compressed())


def _backward(
    given: Padded, step: Callable[..., Any], last: Any, keys: Any = None
) -> tuple[Any, Array, list[Model]]:
    """Scan ``step(later, earlier, key)`` back in time.

    ``earlier(points)`` is an ``_Earlier``.
    The readings' weights and the regimes' models are returned too.
    """
    method: Any
    method, model = cast((given.method, given.model), given.y.dtype)
    steps, length = len(given.y), given.length
    filtered, obs_weight = _forward(method, model, given.y, length)
    models = [dataclasses.replace(x, predict_first=True) for x in (model, *method.alternatives)]
    every = [systems(x, steps) for x in models]
    # The last real step has no next one, so whatever stands there is not used.
    following = jax.tree.map(lambda x: jnp.roll(x, -1, 0), time_series(every))
    has_next = jnp.arange(steps, dtype=jnp.int32) < (steps if length is None else length) - 1

    def advance(later: Any, inputs: tuple[Any, ...]) -> Any:
        (now, probabilities), slices, has_next, key = inputs

        def under(system: System, points: Array) -> _Earlier:
            return jax.vmap(partial(_given_next, system, has_next, points))(now)

        def earlier(points: Array) -> _Earlier:
            each = map_alike(under, with_slices(every, slices), points)
            chances = jnp.where(has_next, method.joint(probabilities), probabilities[:, None])
            weights = logs(chances).T[..., None] + each.log_weights
            return each._replace(log_weights=jax.nn.log_softmax(weights, 1))

        return step(later, earlier, key)

    def loop(last: Any, inputs: tuple[Any, ...]) -> Any:
        return scan_steps(advance, last, PerStep(inputs), steps, length=length, reverse=True)[1]

    return one_kernel(loop)(last, (filtered, following, has_next, keys)), obs_weight, models


def _merged(model: Model, log_weights: Array, means: Array, covs: Factor) -> tuple[Array, Factor]:
    """Return the moments of one regime's share of an ``_Earlier``, whose weights sum to 1."""
    points = means.reshape(-1, means.shape[-1])
    points = unwrapped_near(model, points, points[:1])
    nothing = Factor(points[:, :, None][:, :, :0], points[:, :0])
    mean, between = pool(log_weights.ravel(), points, nothing)
    _, within = pool(jax.nn.logsumexp(log_weights, 1), jnp.zeros_like(means[:, 0]), covs)
    return mean, within.plus(between).compressed()


@jax.jit
def smooth_regimes(given: Padded) -> SmoothResult:
    """Return the moments of the mixture over the regimes, given all readings."""
    model, dtype = given.model, given.y.dtype
    count, size = len(vars(given.method)["alternatives"]) + 1, model.state_dim

    def step(later: tuple[Array, Array, Factor], earlier: Any, _: None) -> tuple[Any, Any]:
        log_probabilities, means, covs = later
        roots = size**0.5 * jax.vmap(Factor.square_root)(covs).mT
        each = earlier(means[:, None] + jnp.concatenate([roots, -roots], 1))
        joint = log_probabilities[:, None, None] + each.log_weights
        totals = jax.nn.logsumexp(joint, (0, 2))
        merged = jax.vmap(partial(_merged, model), 1)(joint - totals[None, :, None], *each[1:])
        result = jax.nn.log_softmax(totals), *merged
        return result, (jnp.exp(result[0]), merged[0], jax.vmap(Factor.dense)(merged[1]))

    zeros = jnp.zeros((count, size, size), dtype)
    last = zeros[:, 0, 0], zeros[:, 0], Factor(zeros, zeros[:, 0])
    (probabilities, means, covs), obs_weight, models = _backward(given, step, last)
    model = models[0]
    signals, spreads = map_alike(signal, models, means.swapaxes(0, 1), covs.swapaxes(0, 1))

    def mixed(weights: Array, means: Array, covs: Array, signals: Array, spreads: Array) -> Any:
        shift, signal_cov = moments(
            weights, reading_difference(model, signals, signals[:1]), spreads
        )
        mean, cov = moments(weights, unwrapped_near(model, means, means[:1]), covs)
        return SmoothResult(mean=mean, cov=cov, obs_mean=signals[0] + shift, signal_cov=signal_cov)

    result = jax.vmap(mixed, (0, 0, 0, 1, 1))(probabilities, means, covs, signals, spreads)
    return dataclasses.replace(result, obs_weight=obs_weight, regime_probability=probabilities)


@partial(jax.jit, static_argnames="draws")
def sample_regimes(given: Padded, key: Array, draws: int) -> Array:
    """Draw each step's regime and state, given those of the step after it."""
    size, dtype = given.model.state_dim, given.y.dtype
    count = len(vars(given.method)["alternatives"]) + 1
    each_draw = jnp.arange(draws)

    def step(later: tuple[Array, Array], earlier: Any, key: Array) -> tuple[Any, Array]:
        following, states = later
        each = earlier(jnp.broadcast_to(states, (count, draws, size)))
        regime_key, state_key = jax.random.split(key)
        regimes = jax.random.categorical(regime_key, each.log_weights[following, :, each_draw])
        roots = jax.vmap(jax.vmap(Factor.square_root))(each.covs)[following, regimes]
        noise = jax.vmap(dot)(roots, jax.random.normal(state_key, (draws, size), dtype))
        states = each.means[following, regimes, each_draw] + noise
        return (regimes.astype(jnp.int32), states), states

    last = jnp.zeros(draws, jnp.int32), jnp.zeros((draws, size), dtype)
    return _backward(given, step, last, jax.random.split(key, len(given.y)))[0].swapaxes(0, 1)
