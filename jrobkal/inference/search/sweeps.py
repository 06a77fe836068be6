"""One sweep, which is a pass and a move in every block; and the loops of sweeps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jrobkal.backend import driven, loops
from jrobkal.backend.algebra import diagonal, matmul
from jrobkal.backend.batches import for_whole_batch, over_series
from jrobkal.inference.search import bursts, moves, noise_level
from jrobkal.inference.search.prior import (
    Prior,
    fitted_shock,
    log_odds,
    log_prior,
    prior_of,
    starts,
    with_learned_sizes,
)
from jrobkal.inference.search.scores import (
    BLOCK,
    Scores,
    run_backward,
    run_forward,
    shock_scores,
    smoothed_cov,
    smoothed_mean,
)
from jrobkal.inference.search.shocks import Layout, Readings, Shocks, cap
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model
from jrobkal.models.system import matrices_at
from jrobkal.numerics.arithmetic import ratio

MOST_SWEEPS = 120
DRAWS = 32
# A pass's own covariances cost as much as its filter and vary little, so only some passes add
# theirs.
_COV_STRIDE = 4
# Blocks judge with slightly different rates, and could undo each other's close calls for ever. So
# each sweep with only small gains raises the least gain that counts. Averaging takes up what is
# left.
_HYSTERESIS = 0.25
# A jump that has inflated the state variance still shows at about this many standard errors.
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
    """

    active: Any = np.True_
    sampling: Any = np.False_
    fitting: Any = np.False_
    checks_noise: Any = np.False_
    tries_jumps: Any = np.False_


class Sums(NamedTuple):
    """Sums over the sampling sweeps, of deviations from the ``first`` mean and their products."""

    first: Array
    mean: Array
    cov: Array
    probability: Array


class State(NamedTuple):
    """The shocks, with each shock's posterior mean and variance at the latest pass.

    ``tried`` is ``bursts.convert``'s, ``contrast`` is ``noise_level``'s, and ``quiet`` counts the
    last sweeps with no move.
    """

    shocks: Shocks
    size: Array
    uncertainty: Array
    tried: Array
    log_prior: Array
    contrast: Array
    least_gain: Array
    sweeps: Array
    quiet: Array
    sums: Sums


def _in_blocks(x: Array, offset: Array, shift: int = 0) -> Array:
    """Cut steps into blocks, of which the first begins ``offset + shift`` steps before step 0."""
    blocks = -(-len(x) // BLOCK) + 1
    padded = jnp.pad(x, [(BLOCK + 1, 2 * BLOCK + 1)] + [(0, 0)] * (x.ndim - 1))
    return lax.dynamic_slice_in_dim(padded, BLOCK + 1 - offset - shift, blocks * BLOCK).reshape(
        blocks, BLOCK, *x.shape[1:]
    )


def _blocks(prior: Prior, shocks: Shocks, scores: Scores, offset: Array) -> moves.Block:
    """Return each block's shocks, scores and prior."""
    cut = partial(_in_blocks, offset=offset)
    width = len(prior.rate)
    dtype = prior.rate.dtype
    rows, columns = np.indices((BLOCK, BLOCK))
    band = cut(scores.information)[:, np.minimum(rows, columns), np.abs(rows - columns)]
    information = jnp.where((rows <= columns)[None, :, :, None, None], band, band.mT).swapaxes(2, 3)

    flags = shocks.on.astype(dtype)
    edge = np.arange(BLOCK)[None, :, None]
    elsewhere = [x.sum(0)[None] - cut(x).sum(1) for x in (starts(shocks.on).astype(dtype), flags)]
    alone, neighbor = jax.vmap(partial(log_odds, prior))(*elsewhere)
    outside = jnp.where(edge == 0, cut(flags, shift=1), 0) + jnp.where(
        edge == BLOCK - 1, cut(flags, shift=-1), 0
    )
    odds = alone[:, None] + outside * neighbor[:, None]
    adjacent = jnp.asarray(np.kron(np.abs(rows - columns) == 1, np.eye(width)), dtype)
    together = jnp.kron(jnp.eye(BLOCK, dtype=dtype), prior.together)

    def flat(x: Array) -> Array:
        return x.reshape(len(x), -1)

    return moves.Block(
        score=flat(cut(scores.score)),
        information=information.reshape(-1, *adjacent.shape),
        shocks=jax.tree.map(lambda x: flat(cut(x)), shocks),
        scale=flat(cut(prior.scale)),
        freedom=jnp.tile(prior.freedom, (len(odds), BLOCK)),
        odds=flat(odds),
        coupling=adjacent[None] * jnp.tile(neighbor, (1, BLOCK))[:, None] + together[None],
    )


def _leaders(priority: Array, doublings: Array) -> Array:
    """Return the blocks with the highest priority within ``2**doublings`` blocks."""
    index = jnp.arange(len(priority), dtype=jnp.int32)

    def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reach, before, after = carry
        earlier = jnp.where(index >= reach, jnp.roll(before, reach), 0)
        later = jnp.where(index + reach < len(index), jnp.roll(after, -reach), 0)
        return 2 * reach, jnp.maximum(before, earlier), jnp.maximum(after, later)

    padded = jnp.pad(priority, 1)
    start = jnp.int32(1), padded[:-2], padded[2:]
    _, before, after = loops.while_loop(lambda carry: carry[0] < 1 << doublings, widen, start)
    return (priority > before) & (priority >= after)


def _refreshed(prior: Prior, shocks: Shocks, size: Array, own: Array) -> tuple[Shocks, Array]:
    """Return the shocks adapted to their estimated sizes, and whether any was far from that."""
    on = shocks.on & (prior.scale > 0)
    scale = jnp.where(on, prior.scale, 1)
    variance = jnp.where(on, shocks.variance, 1)
    uncertainty = jnp.maximum(
        1 / jnp.maximum(own, 1e-9 / scale) - variance, variance / (4 * cap(size))
    )
    fresh = Shocks(
        *(jnp.where(on, x, 0) for x in fitted_shock(size, uncertainty, scale, prior.freedom[None]))
    )
    # A shock that is too tight, or off center, leaks into its neighbors.
    leak = (size - shocks.center) * uncertainty / variance
    return fresh, (on & (leak**2 > uncertainty) & (uncertainty < variance / 16)).any()


def _with_suspects(prior: Prior, shocks: Shocks, score: Array, own: Array, jumps: int) -> Shocks:
    """Return the shocks, and the jumps that stand out most from their surroundings."""
    possible = ~shocks.on & (own * prior.scale > 1e-3) & (np.arange(score.shape[1]) < jumps)[None]
    scale = jnp.where(possible, prior.scale, 1)
    own = jnp.where(possible, own, 1)
    squares = jnp.where(possible, score**2 / own, 0)
    nearby = lax.reduce_window(squares.max(1), -jnp.inf, lax.max, (4 * BLOCK + 1,), (1,), "SAME")[
        :, None
    ]
    suspect = (squares >= nearby) & (squares > jnp.maximum(_SUSPECT**2, squares.max() / 2))
    return optax.tree.where(
        suspect, fitted_shock(score / own, 1 / own, scale, prior.freedom[None]), shocks
    )


def _moved(
    model: Model,
    layout: Layout,
    prior: Prior,
    options: Options,
    state: State,
    scores: Scores,
    memory: Array,
    noise: Array,
) -> tuple[State, Array]:
    """Return the state after one move in each block that may act, and each shock's probability."""
    steps, width = scores.score.shape
    dtype = scores.score.dtype
    jumps = len(layout.axes)
    own = diagonal(scores.information[:, 0])
    deviation = jnp.sqrt(noise)[:, None]
    shocks = Shocks(state.shocks.variance, state.shocks.center / deviation)
    scores = scores._replace(score=scores.score / deviation)
    size = shocks.center + shocks.variance * scores.score
    uncertainty = jnp.maximum(shocks.variance * (1 - shocks.variance * own), 0)
    # Mild outliers belong in the average. The search keeps to those that are beyond doubt.
    prior = optax.tree.where(
        options.sampling, with_learned_sizes(prior, shocks, scores.score, own, jumps), prior
    )

    offset = jnp.array([0, 2, 1, 3], jnp.int32)[state.sweeps % BLOCK]
    blocks = _blocks(prior, shocks, scores, offset)
    place = jnp.asarray(np.arange(len(blocks.score)) * _STRIDES[0] % 1, dtype)
    draws = (place + state.sweeps.astype(dtype) * (0.5 * 5**0.5 - 0.5)) % 1
    move = jax.vmap(moves.choose, (0, None, 0, None))(
        blocks, state.sweeps // 2, draws, options.sampling
    )

    gain = jnp.where(move.changes & (move.gain > state.least_gain), move.gain, 0)
    order = 1 + (place * 7 + state.sweeps.astype(dtype) * _STRIDES[1]) % 1
    # One outlier gives at most about a quarter of its own gain to shocks far away, such as a season
    # later.
    priority = jnp.where(
        options.sampling,
        jnp.where(move.changes, order, 0),
        jnp.where(gain >= gain.max() / 4, gain, 0),
    )
    # Blocks interact over the filter's memory, and more care ends a search that goes in circles.
    doublings = (
        jnp.clip(jnp.ceil(jnp.log2(memory / BLOCK)), 0, 16).astype(jnp.int32) + state.sweeps // 40
    )
    acts = _leaders(priority, jnp.where(options.sampling, 0, doublings))

    def by_step(x: Array) -> Array:
        return lax.dynamic_slice_in_dim(x.reshape(-1, width), offset, steps)

    fresh, unsettled = _refreshed(prior, shocks, size, own)
    acting = by_step(jnp.broadcast_to(acts[:, None], move.probability.shape))
    following = optax.tree.where(acting, jax.tree.map(by_step, move.shocks), fresh)
    drift = diagonal(matrices_at(model, 0)[2])[layout.axes]
    calm = ~acts.any() & ~unsettled

    def convert() -> tuple[Shocks, Array]:
        slid = bursts.slide(layout, fresh, size)
        converted = bursts.convert(layout, prior, fresh, size, uncertainty, drift, state.tried)
        return optax.tree.where(slid[1].any(), slid, converted)

    unchanged = following, jnp.zeros_like(state.tried)
    following, begun = loops.cond(calm & ~options.sampling, convert, lambda: unchanged)
    following = optax.tree.where(
        options.tries_jumps, _with_suspects(prior, fresh, scores.score, own, jumps), following
    )
    return state._replace(
        shocks=Shocks(following.variance, following.center * deviation),
        log_prior=log_prior(prior, following),
        size=size * deviation,
        uncertainty=uncertainty,
        tried=state.tried | begun,
        least_gain=state.least_gain
        + jnp.where(acts.any() & (gain.max() < 10 * (1 + state.least_gain)), _HYSTERESIS, 0),
        sweeps=state.sweeps + 1,
        quiet=jnp.where(options.tries_jumps, 2, jnp.where(calm & ~begun.any(), state.quiet + 1, 0)),
    ), by_step(move.probability)


def _sweep(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    options: Options,
    state: State,
) -> State:
    # A shock's variance is a fixed multiple of its unit, and follows the model's gradient with it.
    unit = jnp.where(layout.unit > 0, layout.unit, 1)
    shocks = Shocks(
        state.shocks.variance * jnp.exp(jnp.log(unit) - lax.stop_gradient(jnp.log(unit))),
        state.shocks.center,
    )
    filtered, start, _ = run_forward(model, readings, layout, shocks)
    back = run_backward(model, readings, layout, shocks, filtered)
    scores = shock_scores(*lax.stop_gradient((model, layout, filtered, start, back)))
    believed = (filtered.observation * filtered.gain.mT).sum((1, 2))
    memory = (
        readings.length.astype(believed.dtype)
        * min(model.obs_dim, model.state_dim)
        / believed.sum()
    )
    residuals = lax.stop_gradient(matmul(filtered.innovation, start.estimate))
    squares = ratio(residuals**2, lax.stop_gradient(diagonal(filtered.innovation_cov)))
    as_modeled = jnp.ones_like(believed), jnp.ones_like(memory)
    noise, contrast = loops.cond(
        options.fitting | options.checks_noise,
        noise_level.noise_factors,
        lambda *_: as_modeled,
        lax.stop_gradient(readings.y),
        squares,
    )
    noise = jnp.where(options.checks_noise, jnp.maximum(noise / noise_level.CLEARLY, 1), noise)
    given = (
        model,
        layout,
        prior_of(method, layout),
        options,
        state._replace(contrast=contrast),
        scores,
        memory,
        noise,
    )
    following, probability = _moved(*lax.stop_gradient(given))

    def count(sums: Sums) -> Sums:
        mean = smoothed_mean(filtered, start, back)
        first = jnp.where(state.sweeps == 0, lax.stop_gradient(mean), sums.first)
        away = mean - first
        products = sums.cov + away[:, :, None] * away[:, None]

        def with_own_cov() -> Array:
            return products + _COV_STRIDE * smoothed_cov(filtered, start, back)

        cov = loops.cond(
            for_whole_batch(state.sweeps % _COV_STRIDE == 0), with_own_cov, lambda: products
        )
        return Sums(first, sums.mean + away, cov, sums.probability + probability)

    return following._replace(
        sums=loops.cond(options.sampling, count, lambda sums: sums, state.sums)
    )


@jax.jit
def sweep(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    options: Options,
    state: State,
) -> State:
    """Sweep each series once. The readings, layout and state have a leading axis for them."""
    return over_series(
        lambda readings, layout, state: _sweep(method, model, readings, layout, options, state),
        readings,
        layout,
        state,
    )


def _begin(model: Model, shocks: Shocks) -> State:
    """Build the state before the first sweep from NumPy's zeros, which need no compiling."""
    series, steps, width = shocks.variance.shape
    size = model.state_dim

    def zeros(*shape: int, dtype: Any = shocks.variance.dtype) -> Any:
        return np.zeros((series, *shape), dtype)

    return State(
        shocks=shocks,
        size=zeros(steps, width),
        uncertainty=zeros(steps, width),
        tried=zeros(steps, dtype=bool),
        log_prior=zeros(),
        contrast=zeros(),
        least_gain=zeros() + _HYSTERESIS,
        sweeps=zeros(dtype=np.int32),
        quiet=zeros(dtype=np.int32),
        sums=Sums(
            zeros(steps, size), zeros(steps, size), zeros(steps, size, size), zeros(steps, width)
        ),
    )


@jax.jit
def _goes_on(active: Array, state: State) -> Array:
    # Two quiet sweeps have tried both ways of cutting the steps into blocks.
    return active & ((state.quiet < 2) & (state.sweeps < MOST_SWEEPS)).any()


def search(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    shocks: Shocks,
    options: Options,
) -> State:
    """Return the most probable shocks that moves reach from these."""
    inputs = driven.frozen((method, model, readings, layout, options))
    return driven.until_done(
        partial(_goes_on, options.active), partial(sweep, *inputs), _begin(model, shocks), inputs
    )


def sampled(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    shocks: Shocks,
    checks_noise: Any,
) -> Shocks:
    """Return the shocks that ``average`` passes through, along a new first axis."""
    inputs = driven.frozen(
        (method, model, readings, layout, Options(sampling=np.True_, checks_noise=checks_noise))
    )
    return driven.collected(
        DRAWS, partial(sweep, *inputs), _begin(model, shocks), lambda state: state.shocks, inputs
    )


def average(
    method: Switching,
    model: Model,
    readings: Readings,
    layout: Layout,
    shocks: Shocks,
    checks_noise: Any,
) -> Sums:
    """Return the sums over ``DRAWS`` sweeps that sample, starting from these shocks."""
    inputs = method, model, readings, layout, Options(sampling=np.True_, checks_noise=checks_noise)
    return driven.times(DRAWS, partial(sweep, *inputs), _begin(model, shocks), inputs).sums
