"""A mixture filter for additive and innovation outliers at once, with a fixed lag."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.methods import regimes
from jrobkal.methods.protocol import Belief, Fields, Linking, Step
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.gaussian import Link, Spread, Unknown, condition, link
from jrobkal.numerics.inputs import checked, count, scalar
from jrobkal.numerics.mixture import Window, average, block_moments, largest_deviation, merge, pool
from jrobkal.numerics.small import dot
from jrobkal.numerics.trees import static


class Carry(NamedTuple):
    """One hypothesis for each class of ``regimes``, stacked; the rest is shared.

    ``untested`` falls from 1 to 0 as later readings put the earliest ones to the test.
    """

    log_weights: Array
    windows: Window
    outliers: Array
    innovations: Array
    unknown: Unknown | None
    vast: Array
    untested: Array


class Outlook(NamedTuple):
    """How one hypothesis sees the new reading."""

    predicted: Array
    spread: Spread
    innovation: Array
    expected: Array
    reading: Spread
    log_densities: Array
    unit_jump: Array
    jump_variance: Array
    inherited: Array
    identifying: Array


class Switching(Linking):
    """What ``switching`` returns."""

    ao_rate: Array
    io_rate: Array
    ao_persistence: Array
    io_persistence: Array
    lag: int = static()

    changes_cov: ClassVar[bool] = True
    _SHARES: ClassVar[tuple[str, ...]] = ("ao_rate", "io_rate", "ao_persistence", "io_persistence")

    @property
    def delay(self) -> int:
        """``lag``."""
        return self.lag

    def _start(self, prior: Belief) -> Carry:
        assert prior.spread is not None
        size, slots, dtype = len(prior.mean), self.lag + 1, prior.mean.dtype
        hypotheses, readings = len(regimes.classes(self.lag).regime), len(prior.spread.finite.weights) - size
        older = ((0, self.lag * size), (0, 0))
        factor = Factor(jnp.pad(prior.spread.finite.basis, older), prior.spread.finite.weights)
        blocks = jnp.zeros((slots, size, size), dtype)
        window = Window(jnp.tile(prior.mean, (slots, 1)), factor, blocks, blocks[1:])
        unknown = prior.spread.unknown
        return Carry(
            jnp.where(jnp.arange(hypotheses) == regimes.QUIET, 0, regimes.IMPOSSIBLE).astype(dtype),
            jax.tree.map(lambda x: jnp.broadcast_to(x, (hypotheses, *x.shape)), window),
            jnp.zeros((hypotheses, slots, 2), dtype),
            jnp.zeros((hypotheses, readings), dtype),
            None if unknown is None else unknown.spanning(jnp.pad(unknown.span, older)),
            jnp.zeros((), dtype),
            jnp.ones((), dtype),
        )

    def _advance(self, carry: Carry, step: Step) -> tuple[Carry, Fields]:
        classes = regimes.classes(self.lag)
        index = np.arange(len(classes.regime))
        look = jax.vmap(partial(_outlook, step, carry.unknown))(
            carry.windows, carry.innovations, jnp.asarray(index >= regimes.BURST)
        )

        priors = regimes.log_priors(self.ao_rate, self.io_rate, self.ao_persistence, self.io_persistence, len(index))
        # A reading that identifies the state cannot be doubted: there is nothing to compare it with.
        trusting = np.where(np.array(regimes.REGIMES) == regimes.NORMAL, 0, regimes.IMPOSSIBLE).astype(priors.dtype)
        joint = carry.log_weights + jnp.where(look.identifying[0], trusting[:, None], priors) + look.log_densities.T
        # Early on, a lasting surprise more likely means that a reading believed untested was bad. A
        # jump could not undo that in the hidden states, so the IO widens the past's covariance instead.
        doubt = jnp.where(step.frame.step == 0, 0, carry.untested)
        inherited = average(jnp.exp(carry.log_weights), look.inherited)
        untested = jnp.where(look.identifying[0], 1, carry.untested * inherited)

        def gather(targets: np.ndarray) -> tuple[Any, ...]:
            """Merge the parents of these classes, weighted by how well each explains the reading."""
            lists = [classes.parents(target) for target in targets]
            parents = np.array([np.resize(each, max(map(len, lists))) for each in lists])
            real = np.arange(parents.shape[1]) < np.array([len(each) for each in lists])[:, None]
            branches = jnp.where(real, joint[classes.regime[targets, None], parents], -jnp.inf)
            size = jnp.where(targets[:, None] == regimes.JUMPED, look.jump_variance[parents], 0)
            widening, size = doubt * size, (1 - doubt) * size
            size += jnp.where(targets[:, None] == regimes.HIDDEN, regimes.HIDDEN_VARIANCE, 0)
            jumps = jnp.minimum(size[..., None] * look.unit_jump[parents], largest_deviation(size) ** 2)
            taken = jax.tree.map(lambda x: x[parents], (carry.windows, carry.outliers, look.innovation))
            return jax.vmap(partial(_descend, step, carry.unknown))(branches, jumps, widening, *taken)

        # The first two classes have many parents and the others at most three.
        groups = gather(index[: regimes.CONFIRMED]), gather(index[regimes.CONFIRMED :])
        log_weights, windows, observations, outliers, innovations, unknown = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), *groups
        )
        believed = step.observed & (classes.regime != regimes.AO)[:, None]
        windows, unknown = jax.vmap(partial(_update, step))(
            windows, unknown, observations[0], observations[1], believed
        )

        now = (classes.regime[:, None] == [regimes.AO, regimes.IO]) & step.observed.any()
        outliers = jnp.concatenate([now[:, None].astype(outliers.dtype), outliers[:, :-1]], 1)
        log_weights = jnp.maximum(log_weights, regimes.IMPOSSIBLE)
        unknown, vast = jax.tree.map(lambda x: x[regimes.QUIET], unknown), step.frame.vast(step.observed)
        following = Carry(jax.nn.log_softmax(log_weights), windows, outliers, innovations, unknown, vast, untested)
        fields = _prediction(carry.log_weights, look, step.observed, vast) | self._recall(following, 0)
        return following, fields | {"log_likelihood": jax.nn.logsumexp(log_weights)}

    def _moments(self, carry: Carry, newest: Array | int, slots: int) -> tuple[Window, Unknown | None]:
        """The mixture over ``slots`` consecutive states, with its whole covariance in the blocks."""
        windows, size = carry.windows, carry.windows.mean.shape[-1]

        def take(x: Array, rows: int = 1, axis: int = 1, fewer: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(x, newest * rows, slots * rows - fewer, axis)

        factor = Factor(take(windows.factor.basis, size), windows.factor.weights)
        cross = take(windows.cross, fewer=1) if slots > 1 else windows.cross[:, :0]
        merged = merge(carry.log_weights, Window(take(windows.mean), factor, take(windows.own), cross))
        own, cross = block_moments(merged.factor, size)
        unknown = None if carry.unknown is None else carry.unknown.spanning(take(carry.unknown.span, size, 0))
        return merged._replace(own=merged.own + own, cross=merged.cross + cross), unknown

    def _recall(self, carry: Carry, age: Array | int) -> Fields:
        moments, unknown = self._moments(carry, age, 1)
        unsettled = Spread(Factor(moments.factor.basis[:, :0], moments.factor.weights[:0]), unknown)
        cov = moments.own[0] if unknown is None else moments.own[0] + unsettled.dense(carry.vast)
        ao, io = jnp.minimum(average(jnp.exp(carry.log_weights), carry.outliers[:, age]), 1)
        fields = {"mean": moments.mean[0], "cov": cov, "identified": unsettled.identified()}
        return fields | {"ao_probability": ao, "io_probability": io, "weight": 1 - ao}

    def _linking(self) -> "Switching":
        return dataclasses.replace(self, lag=max(self.lag, 1))

    def _link(self, carry: Carry, age: Array | int) -> Link:
        pair, unknown = self._moments(carry, age - 1, 2)
        cov = jnp.block([[pair.own[0], pair.cross[0]], [pair.cross[0].T, pair.own[1]]])
        size, factor = pair.mean.shape[1], factorize(cov, strict=False)
        silent = Factor(factor.basis[:size, :0], factor.weights[:0])
        # A covariance that has been a matrix is only known to the root of the precision.
        amplitude = 4 * float(jnp.finfo(cov.dtype).eps) ** 0.5
        slope, residual = link(Spread(factor, unknown), jnp.eye(size, dtype=cov.dtype), silent, carry.vast, amplitude)
        return Link(pair.mean[1], pair.mean[0], slope[size:], Factor(residual.basis[size:], residual.weights))


def _outlook(step: Step, unknown: Unknown | None, window: Window, previous: Array, in_burst: Array) -> Outlook:
    predicted, transition = step.frame.propagate(window.mean[0])
    innovation, observation = step.frame.innovate(predicted, step.y, step.observed)
    spread = Spread(window.factor, unknown).rows(0, len(predicted)).mapped(transition).plus(step.frame.added_noise())
    gain, _ = condition(spread, observation, step.frame.obs_noise, step.observed)
    densities, variance = regimes.log_densities(gain.whiten, innovation, previous, in_burst)
    jump = regimes.unit_jump(dot(gain.whiten, observation), transition, step.frame.state_noise)
    reading = spread.mapped(observation).plus(step.frame.obs_noise)
    expected, densities = step.frame.expect(predicted), densities + gain.log_scale
    fresh = step.frame.added_noise().mapped(observation).plus(step.frame.obs_noise)
    inherited = regimes.inherited_share(gain.whiten, fresh)
    return Outlook(
        predicted, spread, innovation, expected, reading, densities, jump, variance, inherited, gain.identifying
    )


def _descend(
    step: Step,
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
    predicted, transition = step.frame.propagate(merged.mean[0])

    joint, noise = Spread(merged.factor, unknown), step.frame.added_noise()
    noise = Factor(noise.basis, noise.weights + jump[0] * step.frame.state_noise.weights)
    newest = joint.rows(0, size).mapped(transition)
    unknown = newest.above(joint.rows(0, (slots - 1) * size)).unknown
    moved = merged.advanced(
        predicted, newest.finite.plus(noise).plus(Factor(jnp.eye(size, dtype=jump.dtype), jump[1:]))
    )
    reading = step.frame.innovate(predicted, step.y, step.observed)
    return jax.nn.logsumexp(branches), moved, reading, outliers, innovation, unknown


def _update(
    step: Step, window: Window, unknown: Unknown | None, innovation: Array, observation: Array, believed: Array
) -> tuple[Window, Unknown | None]:
    gain, spread = condition(Spread(window.factor, unknown), observation, step.frame.obs_noise, believed)
    mean = window.mean + dot(gain.matrix, innovation).reshape(window.mean.shape)
    return window._replace(mean=mean, factor=spread.finite), spread.unknown


def _prediction(log_weights: Array, look: Outlook, observed: Array, vast: Array) -> Fields:
    """The one-step prediction of the mixture, should the step be free of outliers."""

    def moments(means: Array, spreads: Spread) -> tuple[Array, Array]:
        mean, factor = pool(log_weights, means, spreads.finite)
        return mean, Spread(factor, jax.tree.map(lambda x: x[0], spreads.unknown)).dense(vast)

    predicted, predicted_cov = moments(look.predicted, look.spread)
    innovation = average(jnp.exp(log_weights), look.innovation)
    return {
        "predicted_mean": predicted,
        "predicted_cov": predicted_cov,
        "innovation": jnp.where(observed, innovation, jnp.nan),
        "innovation_cov": moments(look.expected, look.reading)[1],
    }


def switching(
    lag: int = 4, *, ao_rate: Any = 0.02, io_rate: Any = 0.01, ao_persistence: Any = None, io_persistence: Any = 0.2
) -> Switching:
    """The filter for bad readings and real jumps at once, even where they coincide.

    Each step is normal, an AO or an IO, with heavy-tailed sizes. A few weighted Gaussian
    hypotheses are tracked, one for each way in which the recent history can end. The result is
    their mixture's mean and covariance ``lag`` steps later, with ``ao_probability``,
    ``io_probability`` and the mixture's ``log_likelihood``.

    Args:
        lag: The delay. Make it longer than the bursts to be ignored; 0 is a true filter.
        ao_rate: The probability that a burst of one or more bad readings starts.
        io_rate: The probability of a jump.
        ao_persistence: The probability that a burst goes on. By default 0.3 up to a lag of 4,
            and beyond it rising so that the mean burst grows in proportion to the lag.
        io_persistence: The probability that one jump follows another, as in a trend.

    Example:
        >>> y = [0.0] * 6 + [30.0] + [0.0] * 6 + [30.0] * 6
        >>> out = rk.filter(rk.switching(), rk.local_level(1.0, 1.0), y)
        >>> int(out.ao_probability.argmax()), int(out.io_probability.argmax())
        (6, 13)
    """
    lag = count("lag", lag)
    rates = {
        "ao_rate": ao_rate,
        "io_rate": io_rate,
        "ao_persistence": 1 - 0.7 * 4 / max(lag, 4) if ao_persistence is None else ao_persistence,
        "io_persistence": io_persistence,
    }
    valid = {name: checked(name, x, lambda x: (x >= 0) & (x < 1), "in [0, 1)") for name, x in rates.items()}
    return Switching(**{name: scalar(name, x) for name, x in valid.items()}, lag=lag)
