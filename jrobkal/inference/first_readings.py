"""Finding bad readings among those that identify the start.

Nothing can contradict the first readings when they arrive, but later ones can. So Kalman's filter
runs beside the method for ``max(6, 3p)`` readings, with its mean and its whitened innovations
``L y`` kept as linear functions of them. With ``A = L' L`` and ``u = A y``, reading ``j`` lies
``u_j / sqrt(A_jj)`` standard deviations from what all the others say of it.

Bad readings are replaced by that, the worst first. If one of those that the method had to trust is
suspect, the method starts again from Kalman's belief on the mended readings.

So few readings can outvote the truth, as in an early burst. After a diffuse start the same is
therefore done again with those that end at reading 30, and with the earlier ones taken as missing.
The method starts from that belief if it has been surprised for over half of that time, with hardly
a break.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, invert, total
from jrobkal.backend.batches import for_whole_batch, shortcut, unless
from jrobkal.backend.time_loops import scan_of_a_batch
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import System
from jrobkal.numerics.arithmetic import gram, length, root
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.time_axis import PerStep, at_step
from jrobkal.numerics.trees import zeros_for

# A reading is bad beyond so many standard deviations. One that was trusted does more harm, so its
# limit is lower: the root of the first number, plus the second times the log of how many there are.
_BAD = 3.5
_SUSPECT = 5.4, 1.8
# Where the rest fit worse than this, as across a jump, both limits rise in proportion.
_MISFIT = 1.5
# Of two readings that only contradict each other, the later one is taken to be bad.
_BENEFIT_OF_DOUBT = 0.98
_MOST_BAD = 12
# Many sensors get fewer steps, since ``L`` grows with the square of the readings.
_MOST_READINGS = 2048
# A prior is as good as diffuse for a reading whose variance it multiplies by this.
_WIDE = 1e3
# The later look ends at this reading, or at twice the first one's length.
_LATER = 30
# A reading is a surprise beyond so many standard deviations.
_SURPRISE = 3.0
# Any other reading cancels so many surprises.
_REASSURANCE = 3
# A derivative keeps its results for blocks of at least so many steps.
_BLOCK = 32


@exportable
class FirstReadings(NamedTuple):
    """Kalman's filter as a linear function of the ``readings``, whose first entry is 1.

    The functions of this file that others call take and give a stack of them, one for each look.

    Attributes:
        readings: With 0 where they are missing or still to come.
        trusted: 1 for those that nothing could contradict.
        mean: ``mean @ readings`` is the filtered mean before the last step.
        cov: Its covariance.
        white: ``L``.
        taken: The number of places that are taken. Below 1 it counts the readings to pass over.
        last: The step that took the last place, or -1 until then.
    """

    readings: Array
    trusted: Array
    mean: Array
    cov: Covariance
    white: Array
    taken: Array
    last: Array


class Restart(NamedTuple):
    """Whether a new start is ``needed`` before the ``step``, and from which ``belief``.

    ``mended`` are the first readings, of which those that are ``bad`` have been replaced.
    """

    needed: Array
    step: Array
    belief: Belief
    mended: Array
    bad: Array


def checks_start(method: Method, model: Model) -> bool:
    """Tell whether the first readings are to be kept."""
    return isinstance(model, LinearModel) and method.checks_start(model)


def _lengths(states: int, sensors: int) -> tuple[int, int]:
    """Return the number of steps with a reading that a look takes, and that the later one skips."""
    steps = min(max(6, 3 * states), max(3, _MOST_READINGS // sensors))
    return steps, max(_LATER - steps, steps)


def no_readings(model: Model, cov: Covariance) -> FirstReadings:
    """Return the state before step 0, given the prior covariance."""
    steps, skipped = _lengths(model.state_dim, model.obs_dim)
    size = 1 + steps * model.obs_dim
    constant = jnp.eye(1, size, dtype=model.initial_mean.dtype)[0]
    mean = jnp.outer(model.initial_mean, constant)
    white = jnp.zeros((size, size), mean.dtype)

    def look(taken: Array) -> FirstReadings:
        return FirstReadings(constant, 0 * constant, mean, cov, white, taken, jnp.int32(-1))

    return jax.vmap(look)(jnp.array([1, 1 - skipped * model.obs_dim], np.int32)[: looks(model)])


def looks(model: Model) -> int:
    """Return the number of looks."""
    return 1 if model.unknown is None else 2


def closed(first: FirstReadings) -> FirstReadings:
    """Return the state with all its places taken."""
    full = jnp.full_like(first.taken, first.readings.shape[-1])
    return first._replace(taken=full, last=jnp.zeros_like(first.last))


def counted_doubts(doubts: Array, estimate: Estimate, observed: Array, is_early: Array) -> Array:
    """Add a step to the evidence for each look that ``is_early``.

    The first look counts the discounted readings, and the later one the surprises in a row.
    """
    limits = _SURPRISE * root(diagonal(estimate.innovation_cov))
    surprises = jnp.any(jnp.abs(jnp.where(observed, estimate.innovation, 0)) > limits)
    balance = jnp.where(surprises, 1, jnp.where(observed.any(), -_REASSURANCE, 0))
    each = jnp.stack([jnp.where(jnp.any(estimate.weight < 1), 1, 0), balance])[: len(doubts)]
    return jnp.maximum(doubts + jnp.where(is_early, each, 0).astype(doubts.dtype), 0)


def given_doubts(restart: Restart, doubts: Array) -> Restart:
    """Call off the restarts that the method's own ``counted_doubts`` do not ask for.

    A method that has discounted no reading is Kalman's filter, and needs none.
    """
    enough = doubts > np.array([0, _LATER // 2], np.int32)[: len(doubts)]
    return restart._replace(needed=restart.needed & enough)


def _with_reading(first: FirstReadings, system: System, y: Array, observed: Array) -> FirstReadings:
    """Take one step, unless all places are taken."""
    size = len(first.readings)
    places = first.taken + jnp.arange(len(y), dtype=jnp.int32)
    has_reading = observed.any()
    observed &= (places > 0) & (places < size)
    index = jnp.arange(size, dtype=jnp.int32)
    picks = ((places[:, None] == index[None]) & observed[:, None]).astype(y.dtype)

    step = system.linear_covariances(first.cov, observed)
    constant, transition = system.propagate(first.mean[:, 0])
    slopes = transition.times(first.mean[:, 1:])
    expected = jnp.column_stack([system.observe(constant)[0], dot(step.observation, slopes)])
    innovations = picks - jnp.where(observed[:, None], expected, 0)
    mean = jnp.column_stack([constant, slopes]) + dot(step.gain.matrix, innovations)

    fresh = diagonal(step.obs_cov) + system.disturbance(step.observation)
    is_wide = step.predicted.finite.mapped(step.observation).variances() > _WIDE * fresh
    trusted = (step.gain.identifying | jnp.any(observed & is_wide)).astype(y.dtype)
    count = first.taken + jnp.where(has_reading & (first.last < 0), jnp.int32(len(y)), 0)
    is_full = count >= size
    following = mean, step.filtered.compressed(first.cov.finite.spare)
    # Over the skipped steps a wholly diffuse start would only decay into rounding.
    unknown = system.model.unknown
    waits = unknown is not None and (first.taken < 1) & jnp.all(unknown > 0.5)
    mean, cov = optax.tree.where(is_full | waits, (first.mean, first.cov), following)
    return FirstReadings(
        readings=first.readings + dot(picks.T, jnp.where(observed, y, 0)),
        trusted=first.trusted + trusted * picks.sum(0),
        mean=mean,
        cov=cov,
        white=first.white + dot(picks.T, dot(step.gain.whiten, innovations)),
        taken=count,
        last=jnp.where(is_full & (first.last < 0), system.index, first.last),
    )


_with_readings = jax.vmap(_with_reading, (0, None, None, None))


def _take_step(first: FirstReadings, series: tuple, step: Array) -> FirstReadings:
    return _with_readings(first, *at_step(series, step))


@jax.custom_jvp
def _until_full(first: FirstReadings, series: tuple) -> FirstReadings:
    def goes_on(carry: tuple[Array, FirstReadings]) -> Array:
        return (carry[0] < len(series[1].values)) & ~for_whole_batch(jnp.all(carry[1].last >= 0))

    def advance(carry: tuple[Array, FirstReadings]) -> tuple[Array, FirstReadings]:
        return carry[0] + 1, _take_step(carry[1], series, carry[0])

    return loops.while_loop(goes_on, advance, (jnp.int32(0), first))[1]


@_until_full.defjvp
def _until_full_jvp(primals: tuple, tangents: tuple) -> tuple[FirstReadings, FirstReadings]:
    # A loop that stops early cannot be transposed.
    def in_blocks(first: FirstReadings, series: tuple) -> FirstReadings:
        steps = len(series[1].values)
        size = min(max(math.isqrt(steps), _BLOCK), steps)

        def advance(first: FirstReadings, step: Array) -> tuple[FirstReadings, None]:
            following = _take_step(first, series, jnp.minimum(step, steps - 1))
            return optax.tree.where(step < steps, following, first), None

        @partial(jax.checkpoint, prevent_cse=False)
        def block(first: FirstReadings, index: Array) -> tuple[FirstReadings, None]:
            go_on = partial(loops.scan, advance, xs=index)
            return unless(jnp.all(first.last >= 0), lambda x: go_on(x)[0], first), None

        index = jnp.arange(steps + -steps % size, dtype=jnp.int32).reshape(-1, size)
        return loops.scan(block, first, index)[0]

    return jax.jvp(in_blocks, primals, tangents)


def _search(first: FirstReadings, rounds: int) -> tuple[Array, Array]:
    """Return the places of the bad readings, or 0, and whether a trusted one is suspect."""
    white = first.white
    own = total(white * white, 0)
    index = jnp.arange(len(own), dtype=jnp.int32)
    suspect = root(_SUSPECT[0] + _SUSPECT[1] * jnp.log(jnp.maximum(first.trusted.sum(), 1)))
    limit = jnp.where(first.trusted > 0, jnp.minimum(suspect, _BAD), _BAD)
    informative = jnp.any(white != 0, axis=1).sum()

    def allowed_misfit(number: Array | int) -> Array:
        return _MISFIT * root(jnp.maximum(informative - number, 1).astype(own.dtype))

    def leave_out_worst(carry: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], tuple]:
        readings, basis, information, _ = carry
        # Readings that were left out count as 0, so that their size costs the others no digits.
        unit = jnp.abs(readings).max()
        errors = dot(white, readings / unit)
        errors -= dot(basis.T, dot(basis, errors))
        scale = jnp.where(
            (information > 1e-4 * own) & (index > 0), inverse_deviations(information), 0
        )
        z = jnp.abs(dot(white.T, errors)) * scale
        place = lax.argmax(jnp.where(first.trusted > 0, _BENEFIT_OF_DOUBT * z, z), 0, np.int32)
        pick = jnp.where((index == place) & (index > 0), jnp.ones_like(z), 0)
        column = dot(white, pick * scale)
        column -= dot(basis.T, dot(basis, column))
        basis = jnp.where((jnp.arange(rounds + 1) == turn)[:, None], column[None], basis)
        sizes = unit * jnp.stack(
            [total(z * pick / limit), (z * first.trusted).max(), length(errors)]
        )
        # Readings that all fit from the start hide nothing.
        fits = (turn == 0) & (sizes[0] <= 1) & (sizes[2] <= allowed_misfit(0))
        following = readings * (1 - pick), basis, information - dot(white.T, column) ** 2, fits
        return following, (place, sizes)

    def next_round(carry: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], tuple]:
        idle = carry, (jnp.int32(0), jnp.zeros(3, own.dtype))
        return shortcut(
            carry[-1],
            lambda: idle,
            lambda: optax.tree.where(carry[-1], idle, leave_out_worst(carry, turn)),
        )

    start = first.readings, jnp.zeros((rounds + 1, len(own)), own.dtype), own, jnp.array(False)
    places, sizes = scan_of_a_batch(next_round, start, jnp.arange(rounds + 1), rounds + 1)[1]
    worst, among_trusted, rest = sizes.T

    def number_beyond(limit: Array | float) -> Array:
        # Bad readings can mask each other, so the last one beyond the limit decides.
        return jnp.where(worst[:-1] > limit, jnp.arange(1, rounds + 1), 0).max()

    number = number_beyond(1.0)
    misfit = jnp.maximum(rest[number] / allowed_misfit(number), 1)
    number = number_beyond(misfit)
    places = jnp.where(jnp.arange(rounds) < number, places[:-1], 0)
    was_trusted = jnp.any((places[:, None] == index[None]) & (first.trusted > 0)[None])
    return places, was_trusted | (among_trusted[number] > suspect * misfit)


def _mended(first: FirstReadings, places: Array) -> tuple[Array, Array]:
    """Replace the readings at these places by least squares, and mark them."""
    index = jnp.arange(len(first.readings), dtype=jnp.int32)
    picks = ((places[:, None] == index[None]) & (index > 0)[None]).astype(first.white.dtype)
    bad = picks.sum(0) > 0
    others = jnp.where(bad, 0, first.readings)
    columns = dot(picks, first.white.T)
    information = gram(columns) + jnp.diag(1 - picks.sum(1))
    values = -dot(invert(information), dot(columns, dot(first.white, others)))
    return others + dot(picks.T, values), bad


def _judged(first: FirstReadings) -> Restart:
    """Find the bad readings, and replace them."""
    rounds = min(max((len(first.readings) - len(first.mean)) // 3, 2), _MOST_BAD)
    places, needed = _search(lax.stop_gradient(first), rounds)

    def once(_: None, given: tuple[Array, Array]) -> tuple[None, tuple[Array, Array]]:
        now, places = first._replace(readings=given[0]), given[1]
        as_they_are = now.readings, jnp.zeros(len(now.readings), bool)
        return None, shortcut(
            jnp.all(places == 0), lambda: as_they_are, lambda: _mended(now, places)
        )

    # As a loop of one step it can be a kernel, which skips the series without a bad reading.
    _, results = scan_of_a_batch(once, None, (first.readings[None], places[None]), 1)
    mended, bad = (x[0] for x in results)
    belief = Belief(dot(first.mean, mended), first.cov)
    return Restart(needed, first.last, belief, mended[1:], bad[1:])


@jax.jit
def judged(first: FirstReadings) -> Restart:
    """Judge each look. Only the method's doubts decide whether the later one is needed."""
    # One look at a time leaves ``L`` the same for all series of a batch.
    each = loops.scan(lambda _, look: (None, _judged(look)), None, first)[1]
    return each._replace(needed=each.needed | (np.arange(len(each.needed)) > 0))


@jax.jit
def restart_for(model: Model, cov: Covariance, every: System, y: Array, observed: Array) -> Restart:
    """Judge the first readings of a whole series."""
    return judged(_until_full(no_readings(model, cov), (every, PerStep(y), PerStep(observed))))


def judged_so_far(
    first: FirstReadings, system: System, y: Array, observed: Array
) -> tuple[FirstReadings, Restart]:
    """Take one online step. Once all places are taken, a CPU skips the work."""

    def idle(first: FirstReadings) -> tuple[FirstReadings, Restart]:
        return first, zeros_for(judged, first)._replace(step=first.last)

    def busy(first: FirstReadings) -> tuple[FirstReadings, Restart]:
        first = _with_readings(first, system, y, observed)
        return first, judged(first)

    return shortcut(jnp.all(first.last >= 0), idle, busy, first)


def by_step(restart: Restart, y: Array) -> tuple[Array, Array, Array]:
    """Return the series as it was mended, its bad readings, and the steps before the restart.

    The readings that the later look has skipped are missing if that look was needed.
    """
    observed = jnp.isfinite(y)
    # A series may end before all places are taken. Only the first look then counts.
    is_later = (len(restart.step) > 1) & restart.needed[-1] & (restart.step[-1] >= 0)
    skipped = _lengths(restart.belief.mean.shape[-1], y.shape[1])[1]
    restart = jax.tree.map(lambda x: jnp.where(is_later, x[-1], x[0]), restart)
    mended, bad = (x.reshape(-1, y.shape[1]) for x in (restart.mended, restart.bad))
    place = jnp.cumsum(observed.any(1)) - 1 - jnp.where(is_later, skipped, 0)
    is_skipped = (place < 0)[:, None]
    place = jnp.clip(place, 0, len(bad) - 1)
    earlier = (jnp.arange(len(y), dtype=jnp.int32) < restart.step) | (restart.step < 0)
    earlier &= restart.needed
    bad = (bad[place] | is_skipped) & observed & earlier[:, None]
    return jnp.where(bad, jnp.where(is_skipped, jnp.inf, mended[place]), y), bad, earlier
