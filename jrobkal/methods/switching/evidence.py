"""How well one hypothesis explains the reading in each regime."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot, total
from jrobkal.methods.switching import regimes
from jrobkal.methods.switching.mixture import Window
from jrobkal.methods.switching.sensors import Row
from jrobkal.models.system import System
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.sequential import update_sequentially

# Below any Student density, yet far enough from ``IMPOSSIBLE`` to keep the digits that rank
# hypotheses.
_NEVER = -1e4


class Prediction(NamedTuple):
    """The next state and reading, with ``F`` and ``Z``, and the two noises that they imply."""

    mean: Array
    cov: Covariance
    transition: Array
    observation: Array
    innovation: Array
    obs_mean: Array
    signal_cov: Covariance
    added_noise: Form
    obs_noise: Form
    disturbance: Array


class Evidence(NamedTuple):
    """How well one hypothesis explains a reading.

    It holds the log-density in each regime, each sensor's probability of being good in the normal
    regime, and the law of a jump.
    """

    log_densities: Array
    good: Array
    unit_jump: Array
    jump_variance: Array
    inherited: Array
    identifying: Array


def predict(
    system: System, y: Array, observed: Array, diffuse: Diffuse | None, window: Window
) -> Prediction:
    """Predict the next state and reading from the window's newest state."""
    last = window.newest(diffuse)
    system = system.moving_from(window.mean[0], last.finite)
    mean, transition = system.propagate(window.mean[0])
    cov = last.moved(transition).plus(system.added_noise())
    system = system.reading_at(mean, cov.finite)
    innovation, observation = system.innovate(mean, y, observed)
    return Prediction(
        mean=mean,
        cov=cov,
        transition=transition.dense(),
        observation=observation,
        innovation=innovation,
        obs_mean=system.observe(mean)[0],
        signal_cov=cov.mapped(observation),
        added_noise=system.added_noise(),
        obs_noise=system.obs_noise,
        disturbance=system.disturbance(observation),
    )


def _mixed(share: Array | float, rare: Array, usual: Array) -> Array:
    log_share = regimes.log_of(jnp.asarray(share, rare.dtype))
    return jnp.logaddexp(log_share + rare, jnp.log1p(-share) + usual)


def _with_sensors(
    observed: Array,
    row: Row,
    seen: Prediction,
    suspicion: Array,
    of_leads: Array,
    distance: Array,
) -> tuple[Array, Array]:
    """Extend the log-densities of the leading sensors to the whole row.

    The second result is each sensor's probability of being good.
    """
    sequence = update_sequentially(
        seen.cov,
        seen.observation,
        seen.obs_noise,
        seen.innovation,
        observed,
        row.order,
        suspicion,
        regimes.share_used,
        seen.disturbance,
    )

    def summed(values: Array, where: Array) -> Array:
        return total(jnp.where(where, values, 0))

    each, good = regimes.single_reading(sequence.z, suspicion * row.rejectable)
    good = jnp.where(sequence.informs, good, 1)
    # A row in which every sensor is bad is an AO.
    some_good = jnp.where(observed.any(), jnp.minimum(summed(good, observed), 1), 1)
    normal = total(sequence.log_scale) + summed(each, sequence.informs)
    normal += jnp.maximum(regimes.log_of(some_good), _NEVER)

    agreeing = row.log_scale + summed(regimes.single_reading(row.z, row.suspicion)[0], row.checks)
    wild = regimes.log_student(row.z, jnp.maximum(distance, regimes.AO_SCALE), regimes.AO_FREEDOM)
    disagreeing = row.log_scale + summed(wild, row.checks)
    bad = of_leads[regimes.AO] + _mixed(regimes.COMMON_SHARE, agreeing, disagreeing)

    # A jump that only one sensor sees: it has a jump's density, and the others keep theirs.
    lenient = regimes.single_reading(sequence.z, suspicion)[0]
    alone = jnp.where(row.leads, 1 - row.covered, 0)
    others = summed(lenient[None], sequence.informs[None] & ~jnp.eye(len(lenient), dtype=bool))
    swapped = regimes.log_student(sequence.z, regimes.IO_SCALE, regimes.IO_FREEDOM) + others
    log_shares = regimes.log_of(ratio(alone, total(alone)))
    sparse = total(sequence.log_scale) + jax.nn.logsumexp(swapped + log_shares)
    several_lead = total(row.leads.astype(alone.dtype)) > 1
    share = jnp.where(several_lead, regimes.SPARSE_SHARE * jnp.minimum(total(alone), 1), 0)
    jumped = _mixed(share, sparse, of_leads[regimes.IO] + agreeing)
    return jnp.stack([normal, bad, jumped]), good


def weigh(
    system: System,
    observed: Array,
    row: Row,
    seen: Prediction,
    suspicion: Array,
    previous: Array,
    in_burst: Array,
) -> Evidence:
    """Weigh the evidence for a hypothesis.

    ``suspicion`` is its prior probability that each sensor is bad, and ``previous`` is its last
    innovation.
    """
    gain, _ = kalman.update(
        seen.cov, seen.observation, seen.obs_noise, row.leads, disturbance=seen.disturbance
    )
    densities, distance, variance = regimes.log_densities(
        gain.whiten, seen.innovation, previous, in_burst
    )
    densities = densities + gain.log_scale
    good = row.good
    if len(observed) > 1:
        densities, good = _with_sensors(observed, row, seen, suspicion, densities, distance)
    fresh = seen.added_noise.mapped(seen.observation).plus(seen.obs_noise)
    return Evidence(
        log_densities=densities,
        good=good,
        unit_jump=regimes.unit_jump(
            dot(gain.whiten, seen.observation),
            seen.transition,
            system.state_noise,
            seen.cov.finite.variances(),
        ),
        jump_variance=variance,
        inherited=regimes.inherited_share(gain.whiten, fresh),
        identifying=gain.identifying,
    )
