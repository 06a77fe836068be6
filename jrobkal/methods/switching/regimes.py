"""The classes of histories, and the law of each regime. The package's docstring has the model."""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import dot, total
from jrobkal.methods.switching import rates
from jrobkal.numerics.arithmetic import largest_deviation, length, ratio
from jrobkal.numerics.covariance import Form

NORMAL, AO, IO = REGIMES = range(3)

# Histories are merged when they end alike. A jump keeps a class of its own until two readings
# have confirmed it, and each length of burst keeps one, or the level from before the burst would
# be averaged away by the time the readings return to it.
QUIET, JUMPED, CONFIRMED, HIDDEN, BURST = range(5)

# These were chosen as round numbers on scalar simulations and a borehole log; they are not derived.
# Sizes are in standard deviations of the innovation, so no constant depends on the data's units.
# An AO is Cauchy and an IO has two degrees of freedom: with that difference, a lone reading's
# pull on the estimate is bounded however far out it lies.
AO_SCALE = 8.0
AO_FREEDOM = 1.0
IO_SCALE = 3.0
IO_FREEDOM = 2.0
# Most readings within a burst lie near the previous one, within a few deviations plus a tenth of
# it.
ECHO_SHARE = 0.8
ECHO_SCALE = 2.5
ECHO_DRIFT = 0.1
# The variance by which a trend may go on while an AO hides it.
HIDDEN_VARIANCE = 3.0
# The share of bad rows in which sensors of the same thing agree: so small that their agreement
# reveals a jump at once, and yet a spike in all of them is undone when they return.
COMMON_SHARE = 1e-3
# The share of jumps that only one sensor sees.
SPARSE_SHARE = 0.2

# A hidden state's unit jump may have about this many times its predicted variance. One that would
# need far more is cut back to that variance itself.
PLAUSIBLE_JUMP = 6.0
# The log of 0, finite so that differences of it are not NaN.
IMPOSSIBLE = -1e34


class Rates(NamedTuple):
    """The method's constants."""

    ao_rate: Array
    io_rate: Array
    ao_persistence: Array
    io_persistence: Array


class Classes(NamedTuple):
    """Each class's latest ``regime``, and ``successor[regime, class]``."""

    regime: np.ndarray
    successor: np.ndarray

    def parents(self, target: int) -> np.ndarray:
        """Return the classes from which the target can be reached."""
        return np.flatnonzero(self.successor[self.regime[target]] == target)


@cache
def classes(lag: int) -> Classes:
    """Return the classes that are worth telling apart when decisions fall after ``lag`` steps."""
    runs = max(2, lag - 1)
    bursts = BURST + np.arange(runs)
    after_normal = [QUIET, CONFIRMED, QUIET, CONFIRMED] + [QUIET] * runs
    after_ao = [BURST, HIDDEN, HIDDEN, BURST + 1, *np.minimum(bursts + 1, bursts[-1])]
    regime = [NORMAL, IO, NORMAL, AO] + [AO] * runs
    return Classes(np.array(regime), np.array([after_normal, after_ao, [JUMPED] * (BURST + runs)]))


def longest_burst(lag: int) -> int:
    """Return after how many rejections on end a sensor that nothing replaces is believed again."""
    return max(lag, 3)


COUNTS = 4


def counted(counts: Array, regime: np.ndarray, parent: np.ndarray) -> Array:
    """Update a history's counts when this regime follows this class.

    They count the bursts, the runs of jumps, the steps that prolonged a burst, and the steps of the
    present burst.
    """
    bad = regime == AO
    jumps = (regime == IO) & (parent != JUMPED) & (parent != HIDDEN)
    begins = bad & (parent < HIDDEN)
    prolongs = bad & (parent >= HIDDEN)
    added = np.stack(np.broadcast_arrays(begins, jumps, prolongs, bad), -1)
    kept = np.where(np.arange(COUNTS) < 3, 1 - 1 / rates.HORIZON, added)
    return kept.astype(counts.dtype) * counts + added.astype(counts.dtype)


def log_of(probability: Array) -> Array:
    """Return the logarithm, with ``IMPOSSIBLE`` for that of 0."""
    never = probability < jnp.finfo(probability.dtype).tiny ** 0.5
    return jnp.where(never, IMPOSSIBLE, jnp.log(jnp.where(never, 1, probability)))


def log_priors(
    given: Rates, counts: Array, exposure: Array, longest: int, rejectable: Array
) -> Array:
    """Return the log-probability of each regime after each class, as ``(3, classes)``."""
    index = np.arange(len(counts))
    bursts, jumps, prolonged, age = counts.T
    ao_runs = bursts + rates.borrowed(jumps)
    io_runs = jumps + rates.borrowed(bursts)
    ao = rates.capped_rate(given.ao_rate, ao_runs, exposure, rates.HIGHEST_READING_RATE)
    io = rates.capped_rate(given.io_rate, io_runs, exposure, rates.HIGHEST_JUMP_RATE)
    # The burst that is going on has no say, or it would vouch for itself.
    ended = jnp.maximum(bursts - 1, 0), jnp.maximum(prolonged - age + 1, 0)
    ao = jnp.where(index >= BURST, rates.burst_persistence(given.ao_persistence, *ended), ao)
    ao *= jnp.minimum(rejectable, jnp.clip(longest - age, 0, 1))
    # A burst must end with a return. If none comes, its readings were real from the first.
    io = jnp.where(index > BURST, 0, io)
    io = jnp.where((index == JUMPED) | (index == HIDDEN), given.io_persistence, io)
    return log_of(jnp.stack([(1 - ao) * (1 - io), ao, (1 - ao) * io]))


def log_student(
    distance: Array, scale: Array | float, freedom: float, dim: Array | float = 1.0, most: int = 1
) -> Array:
    """Return the log-density of an isotropic Student law, less the normal law's constant.

    It has ``dim`` dimensions, and ``most`` is a static bound on them.
    """
    dims = np.arange(most + 1, dtype=distance.dtype)
    constants = [
        math.lgamma((freedom + k) / 2) - math.lgamma(freedom / 2) - k / 2 * math.log(freedom / 2)
        for k in range(most + 1)
    ]
    constant = total(jnp.where(dims == dim, np.array(constants, dims.dtype), 0))
    spread = length(jnp.stack([jnp.ones_like(distance), distance / (scale * freedom**0.5)], -1))
    return constant - dim * jnp.log(scale) - (freedom + dim) * jnp.log(spread)


def single_reading(z: Array, suspicion: Array) -> tuple[Array, Array]:
    """Return a standardized residual's log-density, and the probability that it is good."""
    squares = jnp.minimum(jnp.abs(z), largest_deviation(z)) ** 2
    good = jnp.log1p(-suspicion) - 0.5 * squares
    bad = log_of(suspicion) + log_student(z, AO_SCALE, AO_FREEDOM)
    return jnp.logaddexp(good, bad), jnp.where(suspicion > 0, jax.nn.sigmoid(good - bad), 1)


def sharpened(good: Array) -> Array:
    """Turn the probability that a reading is good into the share of it to use.

    The odds are squared, so that slight doubt does not keep a wide prior wide.
    """
    return good**2 / (good**2 + (1 - good) ** 2)


def share_used(suspicion: Array, z: Array) -> Array:
    """Return the share of a reading to use, given the sensor's prior and its residual."""
    return sharpened(single_reading(z, suspicion)[1])


def _informative(whitened: Array) -> Array:
    """Return how many rows of a whitening, or of a product with one, are not zero."""
    return total((total(jnp.abs(whitened)) > 0).astype(whitened.dtype))


def inherited_share(whiten: Array, fresh_noise: Form) -> Array:
    """Return the share of the innovation's variance that is not this step's noise."""
    fresh = ratio(total(fresh_noise.mapped(whiten).variances()), _informative(whiten))
    return jnp.maximum(1 - fresh, 0)


def log_densities(
    whiten: Array, innovation: Array, previous: Array, in_burst: Array
) -> tuple[Array, ...]:
    """Return the innovation's log-density in each regime, its length, and an IO's variance.

    The densities lack ``Gain.log_scale``.
    """
    dim = _informative(whiten)
    most = len(whiten)
    largest = float(jnp.finfo(whiten.dtype).max) * 1e-3

    def size(vector: Array) -> Array:
        return length(jnp.clip(dot(whiten, vector), -largest, largest))

    distance = size(innovation)
    lone = log_student(distance, AO_SCALE, AO_FREEDOM, dim, most)
    reach = length(jnp.stack([jnp.full_like(distance, ECHO_SCALE), ECHO_DRIFT * size(previous)]))
    echo = log_student(size(innovation - previous), reach, AO_FREEDOM, dim, most)
    burst = jnp.logaddexp(np.log(1 - ECHO_SHARE).item() + lone, np.log(ECHO_SHARE).item() + echo)
    squared = jnp.minimum(distance, largest_deviation(distance)) ** 2
    jump = log_student(distance, IO_SCALE, IO_FREEDOM, dim, most)
    # A Student law is a scale mixture, and the reading tells which scale it came from.
    variance = (IO_FREEDOM * IO_SCALE**2 + squared) / (IO_FREEDOM + dim)
    return jnp.stack([-0.5 * squared, jnp.where(in_burst, burst, lone), jump]), distance, variance


def unit_jump(sensitivity: Array, transition: Array, state_noise: Form, variances: Array) -> Array:
    """Return a jump that moves the reading by about one deviation, given ``whiten @ Z``.

    Half of it goes where the state noise goes, which reaches hidden velocities. The other half
    moves each observed state by itself, so that a level can jump even if its noise is tiny.
    A state that the readings hardly show would need an absurd jump to move them at once. Its jump
    is therefore limited by its predicted variance, one of the ``variances``.

    Returns the multiple of the state noise, followed by each state's own variance.
    """
    information = total(sensitivity.T**2)
    dim = _informative(sensitivity)
    sharing = total((information > 0).astype(sensitivity.dtype))
    # Noise that enters a hidden state shows only a step later.
    at_once = state_noise.mapped(sensitivity).variances()
    later = state_noise.mapped(dot(sensitivity, transition)).variances()
    multiple = ratio(dim, total(at_once + later))
    # Each state's jump, over its variance. Only what exceeds the observed states' is suspect.
    sizes = multiple * ratio(state_noise.variances(), variances)
    excess = sizes.max() - jnp.where(information == 0, 0, sizes).max()
    inverse = 1 / jnp.maximum(excess, 1)
    multiple *= jnp.minimum(inverse + (PLAUSIBLE_JUMP * inverse) ** 16, 1)
    return jnp.concatenate([multiple[None], ratio(0.5 * dim, sharing * information)])
