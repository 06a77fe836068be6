"""One step of the mixture: predict, weigh each hypothesis in each regime, merge, and update."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import total
from jrobkal.methods.estimate import Estimate
from jrobkal.methods.switching import evidence, noise, rates, regimes, sensors
from jrobkal.methods.switching.evidence import Prediction
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.mixture import Window, merge
from jrobkal.methods.switching.regimes import CONFIRMED, QUIET, Rates
from jrobkal.models.base import reading_difference, unwrapped_near
from jrobkal.models.system import System
from jrobkal.numerics.arithmetic import largest_deviation, ratio
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.gain import inverse_deviations, is_impossible
from jrobkal.numerics.mixtures import average, pool
from jrobkal.numerics.sequential import SequentialUpdate, update_sequentially

# A jump is kept, not forgotten, from about these odds on; below them its share falls with this
# power.
_CREDIBLE = 0.5
_SHARPNESS = 4
# A prediction with this many times the quiet one's variance rests on a jump's size.
_WIDE = 10
# A reading so many standard deviations off is a fill value. The least weight of a jump to it would
# still move the estimates.
_ABSURD = 1e12


class _Branch(NamedTuple):
    """What a hypothesis hands on to a class, where it is averaged with the other parents'."""

    jump: Array
    widening: Array
    good: Array
    outliers: Array
    history: Array


def _kept_share(normal: Array, seen: Prediction) -> Array:
    """Return the log of the share of the class ``CONFIRMED`` that joins the quiet class.

    ``normal`` are the log-weights in the normal regime.

    Merging every unlikely jump would add to the variance at each step, which swamps a small state
    noise. So one is kept if it is credible, or as far as it does not widen the prediction.
    """
    variances = jax.vmap(Factor.variances)(seen.cov.finite.factored())
    apart = jnp.abs(seen.mean[CONFIRMED] - seen.mean[QUIET])
    wider = variances[CONFIRMED] + jnp.minimum(apart, largest_deviation(variances)) ** 2
    harmless = jnp.where(wider > variances[QUIET], ratio(variances[QUIET], wider), 1).min()
    log_odds = normal[CONFIRMED] - normal[QUIET]
    credible = jax.nn.log_sigmoid(_SHARPNESS * (log_odds - np.log(_CREDIBLE).item()))
    return jnp.maximum(regimes.log_of(harmless), credible)


def advance(
    memory: Memory, given: Rates, system: System, y: Array, observed: Array
) -> tuple[Memory, Estimate]:
    """Return the next memory, and the step's prediction and likelihood."""
    lag = memory.windows.mean.shape[1] - 1
    longest = regimes.longest_burst(lag)
    classes = regimes.classes(lag)
    weights = jnp.exp(memory.log_weights)
    index = np.arange(len(weights))
    _, untested, exposure = memory.shared
    previous, counts = jnp.split(memory.history, [len(y)], 1)
    sensor_record = sensors.Record(*memory.sensors[: sensors.ROWS])
    noise_record = memory.sensors[sensors.ROWS :]
    modeled_noise = system.obs_noise.variances()
    system = system.with_noise_scale(noise.scale(noise_record))

    # Each hypothesis predicts the reading.
    seen = jax.vmap(partial(evidence.predict, system, y, observed, memory.diffuse))(memory.windows)
    likeliest = seen.mean[jnp.argmax(weights)]
    seen = seen._replace(mean=unwrapped_near(system.model, seen.mean, likeliest[None]))
    variances = jax.vmap(Factor.variances)(seen.signal_cov.finite.factored())
    variances += jax.vmap(Factor.variances)(seen.obs_noise.factored())

    arbitrary = jax.tree.map(lambda x: x[QUIET], seen.signal_cov).is_infinite()
    kappa = system.kappa(observed)
    scales = inverse_deviations(jnp.where(arbitrary[None], kappa, variances))
    absurd = jnp.all(jnp.abs(seen.innovation) * scales > _ABSURD, 0) & (given.ao_rate > 0)
    observed &= ~absurd
    seen = seen._replace(innovation=jnp.where(absurd[None], 0, seen.innovation))

    # The sensors are judged by each other once, for all hypotheses. A prediction that rests on a
    # diffuse direction is arbitrary, and must have no say in that.
    row = sensors.read_row(
        sensor_record,
        given.ao_rate,
        longest,
        observation=average(weights, seen.observation),
        noise=system.obs_noise,
        innovation=average(weights, seen.innovation),
        variances=jnp.where(arbitrary, jnp.inf, average(weights, variances)),
        observed=observed,
    )
    # After a jump in a hidden state, how far the next reading may lie is itself a guess, so it is
    # not doubted.
    sureness = jnp.minimum(ratio(_WIDE * variances[None, QUIET], variances), 1)
    suspicion = jnp.where(row.leads[None], sureness, 1) ** 2 * row.suspicion[None]

    # Each hypothesis is weighed in each regime.
    weigh = jax.vmap(partial(evidence.weigh, system, observed, row))
    each = weigh(seen, suspicion, previous, jnp.asarray(index >= regimes.BURST))
    rejectable = jnp.where(observed, row.rejectable, 1).min()
    priors = regimes.log_priors(given, counts, exposure, longest, rejectable)
    # A reading that identifies the state cannot be doubted: there is nothing to compare it with.
    judged = observed.any() & ~each.identifying[0]
    is_normal = np.array(regimes.REGIMES) == regimes.NORMAL
    trusting = np.where(is_normal, 0, regimes.IMPOSSIBLE).astype(y.dtype)
    priors = jnp.where(judged, priors, trusting[:, None])
    joint = memory.log_weights[None] + priors + each.log_densities.T

    # The pairs that lead to one class are merged, and updated with the reading.
    log_weights, merged, windows, diffuse = _merge_classes(
        memory, system, observed, row, seen, each, joint
    )
    update = jax.vmap(partial(_update, system, y, observed, row.order))
    windows, diffuse, impossible = update(windows, diffuse, merged.good)
    # With all angles on one turn, the hypotheses can be averaged as they are.
    likeliest = windows.mean[jnp.argmax(log_weights)]
    windows = windows._replace(mean=unwrapped_near(system.model, windows.mean, likeliest[None]))

    # What this step has shown of each sensor goes into its records.
    in_regime = classes.regime[:, None] == np.array(regimes.REGIMES)
    shares = jnp.where(in_regime, jax.nn.softmax(log_weights)[:, None], 0)
    believed = total(shares[:, :, None] * merged.good[:, None], 0)
    sensor_record = sensors.updated(sensor_record, row, observed, longest, shares.sum(0), believed)
    # The quiet hypothesis has not taken the noise for jumps.
    noise_record = noise.updated(
        noise_record,
        innovation=seen.innovation[QUIET],
        signal=variances[QUIET] - system.obs_noise.variances(),
        noise=modeled_noise,
        counts=observed & judged & (given.ao_rate + given.io_rate > 0),
    )

    bad = jnp.where(observed[None], 1 - merged.good, absurd[None].astype(y.dtype)).max(
        1, keepdims=True
    )
    jumped = in_regime[:, regimes.IO, None].astype(y.dtype)
    outliers = jnp.hstack([bad, jumped, merged.good])
    unjudged = jnp.where(observed.any(), 1, untested)
    untested = jnp.where(judged, untested * average(weights, each.inherited), unjudged)
    exposure = (1 - 1 / rates.HORIZON) * exposure + judged.astype(y.dtype)
    following = Memory(
        log_weights=jax.nn.log_softmax(log_weights),
        windows=windows,
        outliers=jnp.concatenate([outliers[:, None], merged.outliers[:, :-1]], 1),
        history=merged.history,
        diffuse=jax.tree.map(lambda x: x[QUIET], diffuse),
        shared=jnp.stack([kappa, untested, exposure]),
        sensors=jnp.vstack([*sensor_record, noise_record]),
    )
    # Outliers are measured in the noise's deviations, so where there is no noise they explain
    # nothing.
    log_likelihood = jnp.where(impossible[QUIET], -jnp.inf, jax.nn.logsumexp(log_weights))
    return following, _report(memory.log_weights, seen, system, observed, kappa, log_likelihood)


def _merge_classes(
    memory: Memory,
    system: System,
    observed: Array,
    row: sensors.Row,
    seen: Prediction,
    each: evidence.Evidence,
    joint: Array,
) -> tuple[Array, _Branch, Window, Diffuse | None]:
    """Return each class's log-weight, and the merger of its parents one step on.

    ``joint`` is the log-weight of each hypothesis in each regime, of shape ``(3, classes)``.
    """
    classes = regimes.classes(memory.windows.mean.shape[1] - 1)
    index = np.arange(len(classes.regime))
    counts = memory.history[:, len(observed) :]
    kept = jnp.where(index == CONFIRMED, _kept_share(joint[regimes.NORMAL], seen), 0)
    _, untested, _ = memory.shared
    # Before step 0 there is only the prior, which is not in doubt.
    doubted = jnp.where(system.index == 0, 0, untested)

    def gather(targets: np.ndarray) -> tuple[Any, ...]:
        """Merge the parents of these classes, weighted by how well each explains the reading."""
        lists = [classes.parents(target) for target in targets]
        lengths = np.array([len(some) for some in lists])
        parents = np.array([np.resize(some, lengths.max()) for some in lists])
        real = np.arange(lengths.max()) < lengths[:, None]
        regime = classes.regime[targets, None]
        branches = jnp.where(real, joint[regime, parents], -jnp.inf)
        forgotten = jnp.where(targets[:, None] == QUIET, kept[parents], 0)
        log_shares = jax.nn.log_softmax(branches + forgotten)

        size = jnp.where(regime == regimes.IO, each.jump_variance[parents], 0)
        hidden = jnp.where(targets[:, None] == regimes.HIDDEN, regimes.HIDDEN_VARIANCE, 0)
        jump = ((1 - doubted) * size + hidden)[..., None] * each.unit_jump[parents]
        good = jnp.where(regime[..., None] == regimes.IO, row.good[None, None], each.good[parents])
        counted = regimes.counted(counts[parents], regime, parents)
        handed = _Branch(
            jump=jnp.minimum(jump, largest_deviation(size) ** 2),
            widening=doubted * size,
            good=jnp.where((regime[..., None] != regimes.AO) & observed[None, None], good, 0),
            outliers=memory.outliers[parents],
            history=jnp.concatenate([seen.innovation[parents], counted], 2),
        )
        windows = jax.tree.map(lambda x: x[parents], memory.windows)
        merged = jax.vmap(partial(_merge, system, memory.diffuse))(log_shares, handed, windows)
        return jnp.maximum(jax.nn.logsumexp(branches, 1), regimes.IMPOSSIBLE), *merged

    # The first two classes have many parents and the others at most three.
    groups = gather(index[:CONFIRMED]), gather(index[CONFIRMED:])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)


def _merge(
    system: System, diffuse: Diffuse | None, log_shares: Array, handed: _Branch, windows: Window
) -> tuple[_Branch, Window, Diffuse | None]:
    """Merge one class's parents, and move the result one step on."""
    branch = jax.tree.map(partial(average, jnp.exp(log_shares)), handed)
    merged = merge(log_shares, windows).widened(branch.widening)
    jump = branch.jump
    slots, size = merged.mean.shape
    system = system.moving_from(merged.mean[0], merged.newest(None).finite)
    predicted, transition = system.propagate(merged.mean[0])
    added = system.added_noise().factored()
    multiple = jump[0] * system.state_noise.factored().weights
    added = Factor(added.basis, added.weights + jnp.pad(multiple, (0, len(added.weights) - size)))
    newest = merged.newest(diffuse).moved(transition)
    own_jumps = Factor(jnp.eye(size, dtype=jump.dtype), jump[1:])
    sources = newest.finite.factored().plus(added).plus(own_jumps)
    if diffuse is not None and newest.diffuse is not None:
        older = diffuse.span[: (slots - 1) * size]
        diffuse = diffuse._replace(span=jnp.vstack([newest.diffuse.span, older]))
    return branch, merged.advanced(predicted, sources), diffuse


def _update(
    system: System,
    y: Array,
    observed: Array,
    order: Array,
    window: Window,
    diffuse: Diffuse | None,
    good: Array,
) -> tuple[Window, Diffuse | None, Array]:
    predicted = Covariance(window.factor, diffuse)
    shares = regimes.sharpened(good)
    states = window.mean.shape[1]

    def update(system: System) -> tuple[SequentialUpdate, Array, Array]:
        innovation, observation = system.innovate(window.mean[0], y, observed)
        given = predicted, observation, system.obs_noise, innovation, shares > 0, order, shares
        disturbance = system.disturbance(observation)
        sequence = update_sequentially(*given, lambda share, _: share, disturbance)
        return sequence, innovation, observation

    def correct(system: System) -> tuple[Array, Form]:
        sequence = update(system)[0]
        basis, weights = sequence.cov.finite.factored()
        return window.mean[0] + sequence.shift[:states], Factor(basis[:states], weights)

    newest = window.newest(None).finite
    sequence, innovation, observation = update(system.iterated(window.mean[0], newest, correct))
    mean = window.mean + sequence.shift.reshape(window.mean.shape)
    size = system.magnitude(window.mean[0], observation) + jnp.abs(innovation)
    impossible = is_impossible(sequence.contradiction, size, 0.0)
    window = window._replace(mean=mean, factor=sequence.cov.finite.factored())
    return window, sequence.cov.diffuse, impossible


def _report(
    log_weights: Array,
    seen: Prediction,
    system: System,
    observed: Array,
    kappa: Array,
    log_likelihood: Array,
) -> Estimate:
    """Return the one-step prediction of the mixture, should the step be free of outliers."""

    def moments(means: Array, covs: Covariance) -> tuple[Array, Covariance]:
        mean, factor = pool(log_weights, means, covs.finite.factored())
        return mean, Covariance(factor, jax.tree.map(lambda x: x[0], covs.diffuse))

    mean, cov = moments(seen.mean, seen.cov)
    likeliest = jnp.argmax(log_weights)
    reference = jnp.broadcast_to(seen.obs_mean[likeliest], seen.obs_mean.shape)
    readings = reading_difference(system.model, seen.obs_mean, reference)
    _, signal_cov = moments(readings, seen.signal_cov)
    obs_noise = system.obs_noise
    if getattr(system.model, "linearization", None) == "unscented":
        obs_noise = jax.tree.map(lambda x: x[likeliest], seen.obs_noise)
    return Estimate(
        predicted_mean=mean,
        predicted_cov=cov.dense(kappa),
        innovation=jnp.where(observed, average(jnp.exp(log_weights), seen.innovation), jnp.nan),
        innovation_cov=signal_cov.with_noise(obs_noise.dense(), kappa),
        log_likelihood=log_likelihood,
    )
