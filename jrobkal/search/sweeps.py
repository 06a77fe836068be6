"""The sweeps of the search and of the sampler. Each is both passes and a move in every block."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jrobkal.backend import eager_control
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.host import array_namespace, compiled_if_repeated, only_where, select
from jrobkal.backend.loops import cond
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model, state_difference
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.progress import count_pass
from jrobkal.search import blocks, bursts, noise_level
from jrobkal.search.moves import Moves
from jrobkal.search.prior import (
    Prior,
    fitted_shock,
    learned_size_factors,
    log_prior,
    prior_of,
)
from jrobkal.search.scores import BLOCK, Scores, both_passes, smoothed_cov
from jrobkal.search.shocks import (
    Layout,
    Readings,
    Shocks,
    cap,
    over_series,
    without_own,
)
from jrobkal.search.windows import any_in_row, nearby_max

_MOST_SWEEPS = 120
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
    """How to search. These are arrays, so that all kinds of search share their compiled code.

    Attributes:
        fitting: Judge shocks by the noise that the data shows, not by the model's.
        checks_noise: The same, but only where the data shows clearly more.
        tries_jumps: Make no move, but try the jumps that the model may have absorbed.
        tries_readings: Do the same with bad readings.
    """

    fitting: Any = np.False_
    checks_noise: Any = np.False_
    tries_jumps: Any = np.False_
    tries_readings: Any = np.False_


class Task(NamedTuple):
    """What all sweeps over a series share."""

    method: Switching
    model: Model
    readings: Readings
    layout: Layout
    options: Options


class _Standardized(NamedTuple):
    """The shocks and their scores, in units of the noise's ``deviation``.

    Attributes:
        deviation: The noise's standard deviation at each step, relative to the model's.
        contrast: As in ``noise_level.noise_factors``.
        size: The shocks' posterior means.
    """

    shocks: Shocks
    scores: Scores
    deviation: Array
    contrast: Array
    size: Array

    @property
    def uncertainty(self) -> Array:
        """The shocks' posterior variances."""
        variance = self.shocks.variance
        return array_namespace(variance).maximum(variance * (1 - variance * self.scores.own), 0)


class _Search(NamedTuple):
    """The state of a search.

    Attributes:
        standardized: The latest sweep's scores. They still hold unless the shocks have ``moved``.
        size_factors: As in ``prior.learned_size_factors``.
        tried: As in ``bursts.rearrange``.
        least_gain: What a move must gain.
        quiet: The number of sweeps since the last move.
    """

    shocks: Shocks
    standardized: _Standardized
    moved: Array
    size_factors: Array
    tried: Array
    least_gain: Array
    sweeps: Array
    quiet: Array


class PosteriorMode(NamedTuple):
    """The most probable shocks, with their posterior means and variances.

    Attributes:
        residual: Each shock's estimate without its prior, over that estimate's deviation.
        contrast: As in ``noise_level.noise_factors``.
    """

    shocks: Shocks
    size: Array
    uncertainty: Array
    residual: Array
    contrast: Array
    log_prior: Array


class PosteriorMoments(NamedTuple):
    """The states' moments and the shocks' probabilities over the draws, and each draw's shocks.

    Unless the start is ``identified``, ``cov`` is only the finite part.
    """

    mean: Array
    cov: Array
    identified: Array
    probability: Array
    drawn: Any


def _standardize(task: Task, shocks: Shocks, scores: Scores) -> _Standardized:
    """Measure the shocks and their scores by the noise that the options ask for."""
    xp = array_namespace(scores.score)
    options = task.options
    as_modeled = xp.ones_like(scores.squares[:, 0]), xp.ones_like(scores.memory)
    factors = partial(noise_level.noise_factors, task.readings, scores.squares)
    noise, contrast = cond(options.fitting | options.checks_noise, factors, lambda: as_modeled)
    noise = xp.where(options.checks_noise, xp.maximum(noise / noise_level.CLEARLY, 1), noise)
    deviation = xp.column_stack([xp.sqrt(noise)] * scores.score.shape[1])
    shocks = Shocks(shocks.variance, shocks.center / deviation)
    scores = scores._replace(score=scores.score / deviation)
    size = shocks.center + shocks.variance * scores.score
    return _Standardized(shocks, scores, deviation, contrast, size)


def _size_factors(
    learns: Array, prior: Prior, standardized: _Standardized, earlier: Array
) -> Array:
    """Learn the sizes of mild outliers anew, or keep the ``earlier`` factors."""

    def learned() -> Array:
        return select(
            learns, learned_size_factors(prior, standardized.shocks, standardized.scores), earlier
        )

    return cond(for_whole_batch(~learns), lambda: earlier, learned)


def _refreshed(prior: Prior, standardized: _Standardized) -> tuple[Shocks, Array]:
    """Adapt the shocks to their estimated sizes, and tell whether any was far from that."""
    xp = array_namespace(standardized.size)

    def refresh(
        variance: Array, center: Array, size: Array, own: Array, scale: Array
    ) -> tuple[Shocks, Array]:
        on = (variance > 0) & (scale > 0)
        scale = xp.where(on, scale, 1)
        variance = xp.where(on, variance, 1)
        uncertainty = 1 / xp.maximum(own, 1e-9 / scale) - variance
        uncertainty = xp.maximum(uncertainty, variance / (4 * cap(size)))
        fresh = fitted_shock(size, uncertainty, scale, prior.freedom[None])
        # A shock that is too tight, or off center, leaks into its neighbors.
        leak = (size - center) * uncertainty / variance
        leaks = on & (leak**2 > uncertainty) & (uncertainty < variance / 16)
        return Shocks(*(xp.where(on, x, 0) for x in fresh)), leaks

    on = standardized.shocks.on
    given = *standardized.shocks, standardized.size, standardized.scores.own, prior.scale
    fresh, leaks = only_where(any_in_row(on), refresh, given, (standardized.shocks, on))
    return fresh, leaks.any()


def _with_suspects(prior: Prior, shocks: Shocks, scores: Scores, of_jumps: Array) -> Shocks:
    """Add the jumps, or else the bad readings, that stand out most from their surroundings."""
    score = scores.score
    xp = array_namespace(score)
    wanted = (np.arange(score.shape[1]) < scores.jumps)[None] == of_jumps
    possible = ~shocks.on & (scores.own * prior.scale > 1e-3) & wanted
    scale = xp.where(possible, prior.scale, 1)
    own = xp.where(possible, scores.own, 1)
    squares = xp.where(possible, score**2 / own, 0)
    largest = squares.max(1)
    nearby = xp.where(of_jumps, nearby_max(largest, 2 * BLOCK), nearby_max(largest, 1))[:, None]
    suspect = (squares >= nearby) & (squares > xp.maximum(_SUSPECT**2, squares.max() / 2))
    # A single bad reading cannot inflate the noise enough to hide in it.
    suspect &= of_jumps | (suspect.sum() >= 2)
    return select(suspect, fitted_shock(score / own, 1 / own, scale, prior.freedom[None]), shocks)


def _offset(sweeps: Array) -> Array:
    """Return how early the first block begins, which changes from sweep to sweep."""
    return array_namespace(sweeps).asarray([0, 2, 1, 3], np.int32)[sweeps % BLOCK]


def _after_moves(moves: Moves, acts: Array, offset: Array, others: Shocks) -> Shocks:
    """Return the moved shocks in the blocks that act, and the ``others`` elsewhere."""
    by_step = partial(blocks.by_step, offset=offset, shape=others.variance.shape)
    acting = by_step(array_namespace(acts).broadcast_to(acts[:, None], moves.probability.shape))
    return select(acting, Shocks(*map(by_step, moves.shocks)), others)


def _sweep(task: Task, given: Prior, state: _Search) -> _Search:
    """Make the best move in each block that may act."""
    count_pass()
    _, model, readings, layout, options = task
    xp = array_namespace(readings.y)
    jumps = len(layout.axes)

    def anew() -> _Standardized:
        passes = both_passes(model, readings, layout.directions, state.shocks)
        return _standardize(task, state.shocks, passes.scores)

    standardized = cond(for_whole_batch(~state.moved), lambda: state.standardized, anew)
    # Mild outliers must not inflate a fit's noise. A search by itself keeps to those that are
    # beyond doubt.
    learns = options.fitting & (state.sweeps % 2 == 0)
    size_factors = _size_factors(learns, given, standardized, state.size_factors)
    prior = given.rescaled(size_factors)

    offset = _offset(state.sweeps)
    moves = blocks.block_moves(
        prior, standardized.shocks, standardized.scores, offset, state.sweeps // 2, None
    )
    gain = xp.where(moves.changes & (moves.gain > state.least_gain), moves.gain, 0)
    # One outlier gives at most about a quarter of its own gain to shocks far away, such as a season
    # later.
    priority = xp.where(gain >= gain.max() / 4, gain, 0)
    # Blocks interact over the filter's memory, and more care ends a search that goes in circles.
    doublings = xp.clip(xp.nan_to_num(xp.ceil(xp.log2(standardized.scores.memory / BLOCK))), 0, 16)
    acts = blocks.local_maxima(priority, doublings.astype(np.int32) + state.sweeps // 40)
    fresh, unsettled = _refreshed(prior, standardized)
    moved = _after_moves(moves, acts, offset, fresh)

    quiet_now = ~acts.any() & ~unsettled
    moved, begun = cond(
        quiet_now & fresh.on[:, :jumps].any(),
        lambda: bursts.rearrange(
            layout, prior, fresh, standardized.size, standardized.uncertainty, state.tried
        ),
        lambda: (moved, xp.zeros_like(state.tried)),
    )
    tries = options.tries_jumps | options.tries_readings
    suspects = partial(_with_suspects, prior, fresh, standardized.scores, options.tries_jumps)
    moved = cond(tries, suspects, lambda: moved)

    shocks = Shocks(moved.variance, moved.center * standardized.deviation)
    differs = (shocks.variance != state.shocks.variance) | (shocks.center != state.shocks.center)
    small_gains = acts.any() & (gain.max() < 10 * (1 + state.least_gain))
    rise = _HYSTERESIS + xp.where(state.sweeps < _PATIENCE, 0, 0.5 * state.least_gain)
    return _Search(
        shocks=shocks,
        standardized=standardized,
        moved=differs.any(),
        size_factors=size_factors,
        tried=state.tried | begun,
        least_gain=state.least_gain + xp.where(small_gains, rise, 0),
        sweeps=state.sweeps + 1,
        quiet=xp.where(tries, 2, xp.where(quiet_now & ~begun.any(), state.quiet + 1, 0)),
    )


def _search(task: Task, shocks: Shocks) -> PosteriorMode:
    xp = array_namespace(task.readings.y)
    steps, width = shocks.variance.shape
    zeros = partial(xp.zeros, dtype=shocks.variance.dtype)
    prior = prior_of(task.method, task.layout)
    by_shock = zeros((steps, width))
    information = zeros((BLOCK, width, width, steps))
    unknown = Scores(by_shock, information, by_shock, zeros(task.readings.y.shape), zeros(()))
    start = _Search(
        shocks=shocks,
        standardized=_Standardized(shocks, unknown, by_shock, zeros(()), by_shock),
        moved=xp.asarray(True),
        size_factors=zeros(width) + 1,
        tried=zeros(steps) > 0,
        least_gain=zeros(()) + _HYSTERESIS,
        sweeps=xp.int32(0),
        quiet=xp.int32(0),
    )

    def goes_on(state: _Search) -> Array:
        # Two quiet sweeps have tried both ways of cutting the steps into blocks.
        return (state.quiet < 2) & (state.sweeps < _MOST_SWEEPS)

    last = eager_control.until_done(goes_on, partial(_sweep, task, prior), start, task)
    standardized = last.standardized
    own = standardized.scores.own
    uncentered, rest = without_own(standardized.scores.score, own, *standardized.shocks)
    final = Shocks(last.shocks.variance, last.shocks.center / standardized.deviation)
    return PosteriorMode(
        shocks=last.shocks,
        size=standardized.size * standardized.deviation,
        uncertainty=standardized.uncertainty,
        residual=ratio(uncentered, xp.sqrt(own * rest)),
        contrast=standardized.contrast,
        log_prior=log_prior(prior.rescaled(last.size_factors), final),
    )


@compiled_if_repeated
def search(task: Task, shocks: Shocks) -> PosteriorMode:
    """Return the most probable shocks that moves reach from these, in each of the series."""
    task, shocks = eager_control.frozen((task, shocks))

    def one(readings: Readings, layout: Layout, shocks: Shocks) -> PosteriorMode:
        return _search(task._replace(readings=readings, layout=layout), shocks)

    return over_series(one, task.readings, task.layout, shocks)


class _Sampler(NamedTuple):
    """The sampler's state. It sums the deviations from its ``first`` mean, and their products."""

    shocks: Shocks
    size_factors: Array
    sweeps: Array
    first: Array
    mean: Array
    cov: Array
    identified: Array
    probability: Array


def _draw(task: Task, given: Prior, state: _Sampler) -> _Sampler:
    """Add this pass to the sums, and then pick each block's move by its probability."""
    count_pass()
    _, model, readings, layout, _ = task
    xp = array_namespace(readings.y)
    # A shock's variance is a fixed multiple of its unit, and follows the model's gradient with it.
    unit = xp.where(layout.unit > 0, layout.unit, 1)
    shocks = state.shocks._replace(
        variance=state.shocks.variance * (unit / eager_control.frozen(unit))
    )
    arguments = model, readings, layout.directions, shocks
    passes = both_passes(*arguments)
    first = select(state.sweeps == 0, eager_control.frozen(passes.mean), state.first)
    away = state_difference(model, passes.mean, first)
    products = state.cov + away[:, :, None] * away[:, None]
    cov = cond(
        for_whole_batch(state.sweeps % _COV_STRIDE == 0),
        lambda: products + _COV_STRIDE * smoothed_cov(passes, *arguments),
        lambda: products,
    )

    standardized = _standardize(*eager_control.frozen((task, state.shocks, passes.scores)))
    size_factors = _size_factors(state.sweeps % 2 == 0, given, standardized, state.size_factors)
    prior = given.rescaled(size_factors)
    place = (np.arange(blocks.block_count(len(unit))) * _STRIDES[0] % 1).astype(unit.dtype)
    sweeps = state.sweeps.astype(unit.dtype)
    draws = (place + sweeps * (0.5 * 5**0.5 - 0.5)) % 1
    offset = _offset(state.sweeps)
    moves = blocks.block_moves(
        prior, standardized.shocks, standardized.scores, offset, state.sweeps // 2, draws
    )
    # Of two neighboring blocks that would change, only one does.
    order = xp.where(moves.changes, 1 + (place * 7 + sweeps * _STRIDES[1]) % 1, 0)
    acts = blocks.local_maxima(order, xp.int32(0))
    moved = _after_moves(moves, acts, offset, _refreshed(prior, standardized)[0])
    return _Sampler(
        shocks=Shocks(moved.variance, moved.center * standardized.deviation),
        size_factors=size_factors,
        sweeps=state.sweeps + 1,
        first=first,
        mean=state.mean + away,
        cov=cov,
        identified=~passes.forward.start.is_diffuse.any(),
        probability=state.probability + blocks.by_step(moves.probability, offset, unit.shape),
    )


def _average(task: Task, shocks: Shocks, keeps_draws: bool) -> PosteriorMoments:
    xp = array_namespace(task.readings.y)
    steps, width = shocks.variance.shape
    size = task.model.state_dim
    zeros = partial(xp.zeros, dtype=shocks.variance.dtype)
    start = _Sampler(
        shocks=shocks,
        size_factors=zeros(width) + 1,
        sweeps=xp.int32(0),
        first=zeros((steps, size)),
        mean=zeros((steps, size)),
        cov=zeros((steps, size, size)),
        identified=xp.asarray(True),
        probability=zeros((steps, width)),
    )
    draw = partial(_draw, task, eager_control.frozen(prior_of(task.method, task.layout)))
    sums, drawn = eager_control.times(
        _DRAWS, draw, start, task, lambda x: x.shocks if keeps_draws else None
    )
    away = sums.mean / _DRAWS
    cov = sums.cov / _DRAWS - away[:, :, None] * away[:, None]
    # Rounding may leave a state that is known exactly with a variance just below 0.
    cov = xp.where(np.eye(size, dtype=bool)[None], xp.maximum(cov, 0), cov)
    probability = xp.clip(sums.probability / _DRAWS, 0, 1)
    return PosteriorMoments(sums.first + away, cov, sums.identified, probability, drawn)


@compiled_if_repeated
def average(task: Task, shocks: Shocks) -> PosteriorMoments:
    """Sample from these shocks on, and average over the draws."""
    return _average(task, shocks, keeps_draws=False)


@compiled_if_repeated
def drawn(task: Task, shocks: Shocks) -> Shocks:
    """Return the shocks of the same draws, along a new first axis."""
    return _average(eager_control.frozen(task), shocks, keeps_draws=True).drawn
