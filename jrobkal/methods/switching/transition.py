"""One step of the mixture: weigh each hypothesis in each regime, merge, predict, update."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.methods.estimate import Estimate
from jrobkal.methods.switching import regimes
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.mixture import Window, average, largest_deviation, merge, pool
from jrobkal.models.system import System
from jrobkal.numerics import kalman
from jrobkal.numerics.covariance import Covariance, Unknown
from jrobkal.numerics.factors import Factor


class _Prediction(NamedTuple):
    """How one hypothesis sees the new reading."""

    mean: Array
    cov: Covariance
    innovation: Array
    obs_mean: Array
    innovation_cov: Covariance
    log_densities: Array
    unit_jump: Array
    jump_variance: Array
    inherited: Array
    identifying: Array


def advance(memory: Memory, priors: Array, system: System, y: Array, observed: Array) -> tuple[Memory, Estimate]:
    """The next memory, and the step's prediction and likelihood. ``priors`` are the regimes' by class."""
    classes = regimes.classes(memory.windows.mean.shape[1] - 1)
    index = np.arange(len(classes.regime))
    each = jax.vmap(partial(_predict, system, y, observed, memory.unknown))(
        memory.windows, memory.innovations, jnp.asarray(index >= regimes.BURST)
    )

    # A reading that identifies the state cannot be doubted: there is nothing to compare it with.
    trusting = np.where(np.array(regimes.REGIMES) == regimes.NORMAL, 0, regimes.IMPOSSIBLE).astype(priors.dtype)
    joint = memory.log_weights[None] + jnp.where(each.identifying[0], trusting[:, None], priors) + each.log_densities.T
    # Before step 0 there is only the prior, which is not in doubt.
    untested = jnp.where(system.index == 0, 0, memory.untested)

    def gather(targets: np.ndarray) -> tuple[Any, ...]:
        """Merge the parents of these classes, weighted by how well each explains the reading."""
        lists = [classes.parents(target) for target in targets]
        parents = np.array([np.resize(some, max(map(len, lists))) for some in lists])
        real = np.arange(parents.shape[1]) < np.array([len(some) for some in lists])[:, None]
        branches = jnp.where(real, joint[classes.regime[targets, None], parents], -jnp.inf)
        size = jnp.where(targets[:, None] == regimes.JUMPED, each.jump_variance[parents], 0)
        widening, size = untested * size, (1 - untested) * size
        size += jnp.where(targets[:, None] == regimes.HIDDEN, regimes.HIDDEN_VARIANCE, 0)
        jumps = jnp.minimum(size[..., None] * each.unit_jump[parents], largest_deviation(size) ** 2)
        taken = jax.tree.map(lambda x: x[parents], (memory.windows, memory.outliers, each.innovation))
        return jax.vmap(partial(_merge, system, y, observed, memory.unknown))(branches, jumps, widening, *taken)

    # The first two classes have many parents and the others at most three.
    groups = gather(index[: regimes.CONFIRMED]), gather(index[regimes.CONFIRMED :])
    log_weights, windows, (surprises, observations), outliers, innovations, unknown = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), *groups
    )
    believed = observed[None] & (classes.regime != regimes.AO)[:, None]
    windows, unknown = jax.vmap(partial(_update, system))(windows, unknown, surprises, observations, believed)

    now = (classes.regime[:, None] == [regimes.AO, regimes.IO]) & observed.any()
    log_weights, vast = jnp.maximum(log_weights, regimes.IMPOSSIBLE), system.vast(observed)
    following = Memory(
        jax.nn.log_softmax(log_weights),
        windows,
        jnp.concatenate([now[:, None].astype(outliers.dtype), outliers[:, :-1]], 1),
        innovations,
        jax.tree.map(lambda x: x[regimes.QUIET], unknown),
        vast,
        jnp.where(each.identifying[0], 1, memory.untested * average(jnp.exp(memory.log_weights), each.inherited)),
    )
    return following, _report(memory.log_weights, each, observed, vast, jax.nn.logsumexp(log_weights))


def _predict(
    system: System, y: Array, observed: Array, unknown: Unknown | None, window: Window, previous: Array, in_burst: Array
) -> _Prediction:
    mean, transition = system.propagate(window.mean[0])
    innovation, observation = system.innovate(mean, y, observed)
    cov = Covariance(window.factor, unknown).rows(0, len(mean)).mapped(transition).plus(system.added_noise())
    gain, _ = kalman.update(cov, observation, system.obs_noise, observed)
    densities, variance = regimes.log_densities(gain.whiten, innovation, previous, in_burst)
    return _Prediction(
        mean=mean,
        cov=cov,
        innovation=innovation,
        obs_mean=system.observe(mean)[0],
        innovation_cov=cov.mapped(observation).plus(system.obs_noise),
        log_densities=densities + gain.log_scale,
        unit_jump=regimes.unit_jump(dot(gain.whiten, observation), transition, system.state_noise),
        jump_variance=variance,
        inherited=regimes.inherited_share(gain.whiten, system.added_noise().mapped(observation).plus(system.obs_noise)),
        identifying=gain.identifying,
    )


def _merge(
    system: System,
    y: Array,
    observed: Array,
    unknown: Unknown | None,
    branches: Array,
    jumps: Array,
    widenings: Array,
    windows: Window,
    outliers: Array,
    innovations: Array,
) -> tuple[Any, ...]:
    """Merge one class's parents, and move the result one step on."""
    log_shares = jax.nn.log_softmax(branches)
    jump, widening, outliers, innovation = (
        average(jnp.exp(log_shares), x) for x in (jumps, widenings, outliers, innovations)
    )
    merged = merge(log_shares, windows).widened(widening)
    slots, size = merged.mean.shape
    predicted, transition = system.propagate(merged.mean[0])

    joint, noise = Covariance(merged.factor, unknown), system.added_noise()
    noise = Factor(noise.basis, noise.weights + jump[0] * system.state_noise.weights)
    newest = joint.rows(0, size).mapped(transition)
    unknown = newest.above(joint.rows(0, (slots - 1) * size)).unknown
    moved = merged.advanced(
        predicted, newest.finite.plus(noise).plus(Factor(jnp.eye(size, dtype=jump.dtype), jump[1:]))
    )
    return jax.nn.logsumexp(branches), moved, system.innovate(predicted, y, observed), outliers, innovation, unknown


def _update(
    system: System, window: Window, unknown: Unknown | None, innovation: Array, observation: Array, believed: Array
) -> tuple[Window, Unknown | None]:
    gain, cov = kalman.update(Covariance(window.factor, unknown), observation, system.obs_noise, believed)
    mean = window.mean + dot(gain.matrix, innovation).reshape(window.mean.shape)
    return window._replace(mean=mean, factor=cov.finite), cov.unknown


def _report(log_weights: Array, each: _Prediction, observed: Array, vast: Array, log_likelihood: Array) -> Estimate:
    """The one-step prediction of the mixture, should the step be free of outliers."""

    def moments(means: Array, covs: Covariance) -> tuple[Array, Array]:
        mean, factor = pool(log_weights, means, covs.finite)
        return mean, Covariance(factor, jax.tree.map(lambda x: x[0], covs.unknown)).dense(vast)

    mean, cov = moments(each.mean, each.cov)
    return Estimate(
        predicted_mean=mean,
        predicted_cov=cov,
        innovation=jnp.where(observed, average(jnp.exp(log_weights), each.innovation), jnp.nan),
        innovation_cov=moments(each.obs_mean, each.innovation_cov)[1],
        log_likelihood=log_likelihood,
    )
