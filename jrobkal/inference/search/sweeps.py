"""One sweep, which is both passes and a move in every block; and the loops of sweeps."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jrobkal.backend import driven
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.host import (
    array_namespace,
    compiled_if_repeated,
    select,
)
from jrobkal.backend.loops import cond
from jrobkal.inference.search import blocks, bursts, noise_level
from jrobkal.inference.search.prior import (
    Prior,
    fitted_shock,
    learned_size_factors,
    log_prior,
    prior_of,
)
from jrobkal.inference.search.scores import BLOCK, Scores, both_passes, smoothed_cov
from jrobkal.inference.search.shocks import Layout, Readings, Shocks, cap, over_series
from jrobkal.inference.search.windows import nearby_max
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model, state_difference
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.progress import count_pass

MOST_SWEEPS = 120
# The smoother and its sampled paths rest on the same draws.
_DRAWS = 32
# A pass's own covariances cost as much as its filter and vary little, so only some passes add
# theirs.
_COV_STRIDE = 4
# Blocks judge with slightly different rates, and could undo each other's close calls for ever. So
# each sweep with only small gains raises the least gain that counts. Averaging takes up what is
# left.
_HYSTERESIS = 0.25
# After this many sweeps it rises geometrically.
_PATIENCE = 12
# A shock that has inflated a variance still shows at about this many standard errors.
_SUSPECT = 2.3
# The steps of an additive recurrence that fills the unit square evenly (powers of the plastic
# number).
_STRIDES = 0.7548776662466927, 0.5698402909980532


class Options(NamedTuple):
    """How to sweep. These are arrays, so that all kinds of sweep share their compiled code.

    Attributes:
        active: Whether to search at all.
        sampling: Pick moves by their probability, and add the pass to the sums.
        fitting: Judge shocks by the noise that the data shows, not by the model's.
        checks_noise: The same, but only where the data shows clearly more.
        tries_jumps: Make no move, but try the jumps that the model may have absorbed.
        tries_readings: Do the same with bad readings.
    """

    active: Any = np.True_
    sampling: Any = np.False_
    fitting: Any = np.False_
    checks_noise: Any = np.False_
    tries_jumps: Any = np.False_
    tries_readings: Any = np.False_


class Task(NamedTuple):
    """What all sweeps of a search share."""

    method: Switching
    model: Model
    readings: Readings
    layout: Layout
    options: Options


class Sums(NamedTuple):
    """Sums over the sampling sweeps, of deviations from the ``first`` mean and their products."""

    first: Array
    mean: Array
    cov: Array
    probability: Array


class State(NamedTuple):
    """The shocks, with each shock's posterior mean and variance at the latest pass.

    ``residual`` is each shock's estimate without its prior, over that estimate's deviation.
    ``tried`` belongs to ``bursts.rearrange``, ``contrast`` to ``noise_level``, and ``size_factors``
    to ``prior``. ``quiet`` counts
    the last sweeps with no move.
    """

    shocks: Shocks
    size: Array
    uncertainty: Array
    residual: Array
    tried: Array
    contrast: Array
    least_gain: Array
    size_factors: Array
    sweeps: Array
    quiet: Array
    log_prior: Array
    sums: Sums


def _refreshed(prior: Prior, shocks: Shocks, size: Array, own: Array) -> tuple[Shocks, Array]:
    """Adapt the shocks to their estimated sizes, and tell whether any was far from that."""
    xp = array_namespace(size)
    on = shocks.on & (prior.scale > 0)
    scale = xp.where(on, prior.scale, 1)
    variance = xp.where(on, shocks.variance, 1)
    uncertainty = 1 / xp.maximum(own, 1e-9 / scale) - variance
    uncertainty = xp.maximum(uncertainty, variance / (4 * cap(size)))
    fresh = fitted_shock(size, uncertainty, scale, prior.freedom[None])
    # A shock that is too tight, or off center, leaks into its neighbors.
    leak = (size - shocks.center) * uncertainty / variance
    leaks = on & (leak**2 > uncertainty) & (uncertainty < variance / 16)
    return Shocks(*(xp.where(on, x, 0) for x in fresh)), leaks.any()


def _with_suspects(
    prior: Prior, shocks: Shocks, score: Array, own: Array, jumps: int, of_jumps: Array
) -> Shocks:
    """Add the jumps, or else the bad readings, that stand out most from their surroundings."""
    xp = array_namespace(score)
    wanted = (np.arange(score.shape[1]) < jumps)[None] == of_jumps
    possible = ~shocks.on & (own * prior.scale > 1e-3) & wanted
    scale = xp.where(possible, prior.scale, 1)
    own = xp.where(possible, own, 1)
    squares = xp.where(possible, score**2 / own, 0)
    largest = squares.max(1)
    nearby = xp.where(of_jumps, nearby_max(largest, 2 * BLOCK), nearby_max(largest, 1))[:, None]
    suspect = (squares >= nearby) & (squares > xp.maximum(_SUSPECT**2, squares.max() / 2))
    # A single bad reading cannot inflate the noise enough to hide in it.
    suspect &= of_jumps | (suspect.sum() >= 2)
    return select(suspect, fitted_shock(score / own, 1 / own, scale, prior.freedom[None]), shocks)


def _moved(
    task: Task, state: State, scores: Scores, memory: Array, squares: Array
) -> tuple[State, Array]:
    """Make one move in each block that may act, and also return each shock's probability.

    The last three arguments are those of ``Passes``.
    """
    xp = array_namespace(scores.score)
    method, _, readings, layout, options = task
    as_modeled = xp.ones_like(squares[:, 0]), xp.ones_like(memory)
    factors = partial(noise_level.noise_factors, readings.y, squares)
    noise, contrast = cond(options.fitting | options.checks_noise, factors, lambda: as_modeled)
    noise = xp.where(options.checks_noise, xp.maximum(noise / noise_level.CLEARLY, 1), noise)
    shape = scores.score.shape
    dtype = scores.score.dtype
    jumps = len(layout.axes)
    own = scores.information[:, 0].diagonal(0, 1, 2)
    deviation = xp.sqrt(noise)[:, None]
    shocks = Shocks(state.shocks.variance, state.shocks.center / deviation)
    scores = scores._replace(score=scores.score / deviation)
    size = shocks.center + shocks.variance * scores.score
    rest = 1 - shocks.variance * own
    uncertainty = xp.maximum(shocks.variance * rest, 0)
    given = prior_of(method, layout)
    # Mild outliers belong in the average, and must not inflate a fit's noise. The search by itself
    # keeps to those that are beyond doubt.
    learns = (options.sampling | options.fitting) & (state.sweeps % 2 == 0)
    learned = partial(learned_size_factors, given, shocks, scores.score, own, jumps)
    size_factors = cond(for_whole_batch(learns), learned, lambda: state.size_factors)
    prior = given._replace(scale=given.scale * size_factors[None])

    offset = xp.asarray([0, 2, 1, 3], np.int32)[state.sweeps % BLOCK]
    place = (np.arange(blocks.block_count(shape[0])) * _STRIDES[0] % 1).astype(dtype)
    sweeps = state.sweeps.astype(dtype)
    draws = (place + sweeps * (0.5 * 5**0.5 - 0.5)) % 1
    move = blocks.block_moves(
        prior, shocks, scores, offset, state.sweeps // 2, draws, options.sampling, shape[1] - jumps
    )
    gain = xp.where(move.changes & (move.gain > state.least_gain), move.gain, 0)
    order = xp.where(move.changes, 1 + (place * 7 + sweeps * _STRIDES[1]) % 1, 0)
    # One outlier gives at most about a quarter of its own gain to shocks far away, such as a season
    # later.
    priority = xp.where(options.sampling, order, xp.where(gain >= gain.max() / 4, gain, 0))
    # Blocks interact over the filter's memory, and more care ends a search that goes in circles.
    doublings = xp.clip(xp.nan_to_num(xp.ceil(xp.log2(memory / BLOCK))), 0, 16).astype(np.int32)
    acts = blocks.leaders(priority, xp.where(options.sampling, 0, doublings + state.sweeps // 40))

    by_step = partial(blocks.by_step, offset=offset, shape=shape)
    fresh, unsettled = _refreshed(prior, shocks, size, own)
    acting = by_step(xp.broadcast_to(acts[:, None], move.probability.shape))
    moved = select(acting, Shocks(*map(by_step, move.shocks)), fresh)
    calm = ~acts.any() & ~unsettled
    rearranged = partial(bursts.rearrange, layout, prior, fresh, size, uncertainty, state.tried)
    may_rearrange = calm & ~options.sampling & fresh.on[:, :jumps].any()
    moved, begun = cond(may_rearrange, rearranged, lambda: (moved, xp.zeros_like(state.tried)))
    suspects = partial(_with_suspects, prior, fresh, scores.score, own, jumps, options.tries_jumps)
    tries = options.tries_jumps | options.tries_readings
    moved = cond(tries, suspects, lambda: moved)

    small_gains = acts.any() & (gain.max() < 10 * (1 + state.least_gain))
    rise = _HYSTERESIS + xp.where(state.sweeps < _PATIENCE, 0, 0.5 * state.least_gain)
    quiet = xp.where(tries, 2, xp.where(calm & ~begun.any(), state.quiet + 1, 0))
    ends = options.fitting & ((quiet >= 2) | (state.sweeps + 1 >= MOST_SWEEPS))
    following = state._replace(
        shocks=Shocks(moved.variance, moved.center * deviation),
        size=size * deviation,
        uncertainty=uncertainty,
        residual=ratio(
            scores.score + own * shocks.center,
            xp.sqrt(xp.maximum(own, 0) * xp.maximum(rest, 1 / (16 * cap(own)))),
        ),
        tried=state.tried | begun,
        least_gain=state.least_gain + xp.where(small_gains, rise, 0),
        size_factors=size_factors,
        contrast=contrast,
        sweeps=state.sweeps + 1,
        quiet=quiet,
        log_prior=cond(ends, partial(log_prior, prior, moved), lambda: state.log_prior),
    )
    return following, by_step(move.probability)


def _sweep(task: Task, readings: Readings, layout: Layout, state: State) -> State:
    xp = array_namespace(readings.y)
    task = task._replace(readings=readings, layout=layout)
    options = task.options
    # A shock's variance is a fixed multiple of its unit, and follows the model's gradient with it.
    unit = xp.where(layout.unit > 0, layout.unit, 1)
    shocks = state.shocks._replace(variance=state.shocks.variance * (unit / driven.frozen(unit)))
    passes = both_passes(task.model, readings, layout.directions, shocks)

    given = (
        task,
        state,
        passes.scores,
        passes.memory,
        passes.squares,
    )
    following, probability = _moved(*driven.frozen(given))

    def count() -> Sums:
        sums = state.sums
        first = xp.where(state.sweeps == 0, driven.frozen(passes.mean), sums.first)
        away = state_difference(task.model, passes.mean, first)
        products = sums.cov + away[:, :, None] * away[:, None]
        cov = cond(
            for_whole_batch(state.sweeps % _COV_STRIDE == 0),
            lambda: products + _COV_STRIDE * smoothed_cov(passes),
            lambda: products,
        )
        return Sums(first, sums.mean + away, cov, sums.probability + probability)

    return following._replace(sums=cond(options.sampling, count, lambda: state.sums))


@compiled_if_repeated
def _sweep_all(task: Task, state: State) -> State:
    return over_series(partial(_sweep, task), task.readings, task.layout, state)


def sweep(task: Task, state: State) -> State:
    """Sweep each series once."""
    count_pass()
    return _sweep_all(task, state)


def _begin(model: Model, shocks: Shocks) -> State:
    """Build the state before the first sweep from NumPy's zeros, which need no compiling."""
    *series, steps, width = shocks.variance.shape
    size = model.state_dim

    def zeros(*shape: int, dtype: Any = shocks.variance.dtype) -> Any:
        return np.zeros((*series, *shape), dtype)

    means = zeros(steps, size)
    return State(
        shocks=shocks,
        size=zeros(steps, width),
        uncertainty=zeros(steps, width),
        residual=zeros(steps, width),
        tried=zeros(steps, dtype=bool),
        contrast=zeros(),
        least_gain=zeros() + _HYSTERESIS,
        size_factors=zeros(width) + 1,
        sweeps=zeros(dtype=np.int32),
        quiet=zeros(dtype=np.int32),
        log_prior=zeros(),
        sums=Sums(means, means, zeros(steps, size, size), zeros(steps, width)),
    )


def search(task: Task, shocks: Shocks) -> State:
    """Return the most probable shocks that moves reach from these."""
    task = driven.frozen(task)

    def goes_on(state: State) -> Array:
        # Two quiet sweeps have tried both ways of cutting the steps into blocks.
        return task.options.active & ((state.quiet < 2) & (state.sweeps < MOST_SWEEPS)).any()

    return driven.until_done(goes_on, partial(sweep, task), _begin(task.model, shocks), task)


def _sampling(task: Task) -> Task:
    return task._replace(options=task.options._replace(sampling=np.True_))


def average(task: Task, shocks: Shocks) -> State:
    """Run the sweeps that sample, and return the last state with their sums."""
    task = _sampling(task)
    return driven.times(_DRAWS, partial(sweep, task), _begin(task.model, shocks), task)[0]


def drawn(task: Task, shocks: Shocks) -> Shocks:
    """Return the shocks of the sweeps that sample, along a new first axis."""
    task = driven.frozen(_sampling(task))
    start = _begin(task.model, shocks)
    return driven.times(_DRAWS, partial(sweep, task), start, task, lambda x: x.shocks)[1]
