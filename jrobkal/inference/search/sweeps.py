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
from jrobkal.inference.search import bursts, moves, temper
from jrobkal.inference.search import scores as passes
from jrobkal.inference.search.prior import (
    Prior,
    log_odds,
    log_prior,
    prior_of,
    shock,
    starts,
    with_learned_sizes,
)
from jrobkal.inference.search.scores import BLOCK, Scores
from jrobkal.inference.search.sites import Layout, Readings, Sites, cap
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model
from jrobkal.models.system import matrices_at
from jrobkal.numerics.arithmetic import ratio

MOST_SWEEPS = 120
DRAWS = 32
# A pass's own covariances cost as much as its filter and vary little, so only some passes add theirs.
_COV_STRIDE = 4
# Blocks judge with slightly different rates, and could undo each other's close calls for ever. So each
# sweep with only small gains raises the least gain that counts. Averaging takes up what is left.
_HYSTERESIS = 0.25
# A jump that has inflated the state variance still shows at about this many standard errors.
_SUSPECT = 2.3
# The steps of an additive recurrence that fills the unit square evenly (powers of the plastic number).
_STRIDES = 0.7548776662466927, 0.5698402909980532


class Orders(NamedTuple):
    """How to sweep. These are arrays, so that all kinds of sweep share their compiled code.

    Attributes:
        active: Whether to search at all.
        sampling: Pick moves by their probability, and add the pass to the tally.
        fitting: Judge sites by the noise that the data shows, not by the model's.
        checks_noise: The same, but only where the data shows clearly more.
        bold: Make no move, but try the jumps that the model may have absorbed.
    """

    active: Any = np.True_
    sampling: Any = np.False_
    fitting: Any = np.False_
    checks_noise: Any = np.False_
    bold: Any = np.False_


class Tally(NamedTuple):
    """Sums over the sweeps that sampled, of deviations from the ``first`` mean and of their products."""

    first: Array
    mean: Array
    cov: Array
    probability: Array


class State(NamedTuple):
    """The sites, with each shock's posterior mean and variance at the latest pass.

    ``tried`` is ``bursts.convert``'s, ``contrast`` is ``temper``'s, and ``quiet`` counts the last sweeps with no move.
    """

    sites: Sites
    size: Array
    uncertainty: Array
    tried: Array
    log_prior: Array
    contrast: Array
    least_gain: Array
    sweeps: Array
    quiet: Array
    tally: Tally


def _in_blocks(x: Array, offset: Array, shift: int = 0) -> Array:
    """``(blocks, BLOCK, ...)``, where the first block begins ``offset + shift`` steps before step 0."""
    blocks = -(-len(x) // BLOCK) + 1
    padded = jnp.pad(x, [(BLOCK + 1, 2 * BLOCK + 1)] + [(0, 0)] * (x.ndim - 1))
    return lax.dynamic_slice_in_dim(padded, BLOCK + 1 - offset - shift, blocks * BLOCK).reshape(
        blocks, BLOCK, *x.shape[1:]
    )


def _blocks(prior: Prior, sites: Sites, scores: Scores, offset: Array) -> moves.Block:
    """Each block's sites, scores and prior."""
    cut, width, dtype = partial(_in_blocks, offset=offset), len(prior.rate), prior.rate.dtype
    rows, columns = np.indices((BLOCK, BLOCK))
    band = cut(scores.information)[:, np.minimum(rows, columns), np.abs(rows - columns)]
    information = jnp.where((rows <= columns)[None, :, :, None, None], band, band.mT).swapaxes(2, 3)

    flags, edge = sites.on.astype(dtype), np.arange(BLOCK)[None, :, None]
    elsewhere = [x.sum(0)[None] - cut(x).sum(1) for x in (starts(sites.on).astype(dtype), flags)]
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
        sites=jax.tree.map(lambda x: flat(cut(x)), sites),
        scale=flat(cut(prior.scale)),
        freedom=jnp.tile(prior.freedom, (len(odds), BLOCK)),
        odds=flat(odds),
        coupling=adjacent[None] * jnp.tile(neighbor, (1, BLOCK))[:, None] + together[None],
    )


def _leaders(priority: Array, doublings: Array) -> Array:
    """The blocks with the highest priority within ``2**doublings`` blocks."""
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


def _refreshed(prior: Prior, sites: Sites, size: Array, own: Array) -> tuple[Sites, Array]:
    """The shocks adapted to their estimated sizes, and whether any was far from that."""
    on = sites.on & (prior.scale > 0)
    scale, variance = jnp.where(on, prior.scale, 1), jnp.where(on, sites.variance, 1)
    uncertainty = jnp.maximum(
        1 / jnp.maximum(own, 1e-9 / scale) - variance, variance / (4 * cap(size))
    )
    fresh = Sites(
        *(jnp.where(on, x, 0) for x in shock(size, uncertainty, scale, prior.freedom[None]))
    )
    # A shock that is too tight, or off center, leaks into its neighbors.
    leak = (size - sites.center) * uncertainty / variance
    return fresh, (on & (leak**2 > uncertainty) & (uncertainty < variance / 16)).any()


def _with_suspects(prior: Prior, sites: Sites, score: Array, own: Array, jumps: int) -> Sites:
    """The sites, and the jumps that stand out most from their surroundings."""
    possible = ~sites.on & (own * prior.scale > 1e-3) & (np.arange(score.shape[1]) < jumps)[None]
    scale, own = jnp.where(possible, prior.scale, 1), jnp.where(possible, own, 1)
    squares = jnp.where(possible, score**2 / own, 0)
    nearby = lax.reduce_window(squares.max(1), -jnp.inf, lax.max, (4 * BLOCK + 1,), (1,), "SAME")[
        :, None
    ]
    suspect = (squares >= nearby) & (squares > jnp.maximum(_SUSPECT**2, squares.max() / 2))
    return optax.tree.where(suspect, shock(score / own, 1 / own, scale, prior.freedom[None]), sites)


def _moved(
    model: Model,
    places: Layout,
    prior: Prior,
    orders: Orders,
    state: State,
    scores: Scores,
    memory: Array,
    noise: Array,
) -> tuple[State, Array]:
    """The state after one move in each block that may act, and each site's probability."""
    (steps, width), dtype, jumps = scores.score.shape, scores.score.dtype, len(places.axes)
    own = diagonal(scores.information[:, 0])
    deviation = jnp.sqrt(noise)[:, None]
    sites = Sites(state.sites.variance, state.sites.center / deviation)
    scores = scores._replace(score=scores.score / deviation)
    size = sites.center + sites.variance * scores.score
    uncertainty = jnp.maximum(sites.variance * (1 - sites.variance * own), 0)
    # Mild outliers belong in the average. The search keeps to those that are beyond doubt.
    prior = optax.tree.where(
        orders.sampling, with_learned_sizes(prior, sites, scores.score, own, jumps), prior
    )

    offset = jnp.array([0, 2, 1, 3], jnp.int32)[state.sweeps % BLOCK]
    blocks = _blocks(prior, sites, scores, offset)
    place = jnp.asarray(np.arange(len(blocks.score)) * _STRIDES[0] % 1, dtype)
    draws = (place + state.sweeps.astype(dtype) * (0.5 * 5**0.5 - 0.5)) % 1
    move = jax.vmap(moves.choose, (0, None, 0, None))(
        blocks, state.sweeps // 2, draws, orders.sampling
    )

    gain = jnp.where(move.changes & (move.gain > state.least_gain), move.gain, 0)
    order = 1 + (place * 7 + state.sweeps.astype(dtype) * _STRIDES[1]) % 1
    # One outlier gives at most about a quarter of its own gain to sites far away, such as a season later.
    priority = jnp.where(
        orders.sampling,
        jnp.where(move.changes, order, 0),
        jnp.where(gain >= gain.max() / 4, gain, 0),
    )
    # Blocks interact over the filter's memory, and more care ends a search that goes in circles.
    doublings = (
        jnp.clip(jnp.ceil(jnp.log2(memory / BLOCK)), 0, 16).astype(jnp.int32) + state.sweeps // 40
    )
    acts = _leaders(priority, jnp.where(orders.sampling, 0, doublings))

    def by_step(x: Array) -> Array:
        return lax.dynamic_slice_in_dim(x.reshape(-1, width), offset, steps)

    fresh, unsettled = _refreshed(prior, sites, size, own)
    acting = by_step(jnp.broadcast_to(acts[:, None], move.probability.shape))
    following = optax.tree.where(acting, jax.tree.map(by_step, move.sites), fresh)
    drift = diagonal(matrices_at(model, 0)[2])[places.axes]
    calm = ~acts.any() & ~unsettled

    def convert() -> tuple[Sites, Array]:
        slid = bursts.slide(places, fresh, size)
        converted = bursts.convert(places, prior, fresh, size, uncertainty, drift, state.tried)
        return optax.tree.where(slid[1].any(), slid, converted)

    unchanged = following, jnp.zeros_like(state.tried)
    following, begun = loops.cond(calm & ~orders.sampling, convert, lambda: unchanged)
    following = optax.tree.where(
        orders.bold, _with_suspects(prior, fresh, scores.score, own, jumps), following
    )
    return state._replace(
        sites=Sites(following.variance, following.center * deviation),
        log_prior=log_prior(prior, following),
        size=size * deviation,
        uncertainty=uncertainty,
        tried=state.tried | begun,
        least_gain=state.least_gain
        + jnp.where(acts.any() & (gain.max() < 10 * (1 + state.least_gain)), _HYSTERESIS, 0),
        sweeps=state.sweeps + 1,
        quiet=jnp.where(orders.bold, 2, jnp.where(calm & ~begun.any(), state.quiet + 1, 0)),
    ), by_step(move.probability)


def _sweep(
    method: Switching,
    model: Model,
    readings: Readings,
    places: Layout,
    orders: Orders,
    state: State,
) -> State:
    # A shock's variance is a fixed multiple of its unit, and follows the model's gradient with it.
    unit = jnp.where(places.unit > 0, places.unit, 1)
    sites = Sites(
        state.sites.variance * jnp.exp(jnp.log(unit) - lax.stop_gradient(jnp.log(unit))),
        state.sites.center,
    )
    filtered, start, _ = passes.run_forward(model, readings, places, sites)
    back = passes.run_backward(model, readings, places, sites, filtered)
    scores = passes.scores(*lax.stop_gradient((model, places, filtered, start, back)))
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
        orders.fitting | orders.checks_noise,
        temper.temper,
        lambda *_: as_modeled,
        lax.stop_gradient(readings.y),
        squares,
    )
    noise = jnp.where(orders.checks_noise, jnp.maximum(noise / temper.CLEARLY, 1), noise)
    given = (
        model,
        places,
        prior_of(method, places),
        orders,
        state._replace(contrast=contrast),
        scores,
        memory,
        noise,
    )
    following, probability = _moved(*lax.stop_gradient(given))

    def count(tally: Tally) -> Tally:
        mean = passes.smoothed_mean(filtered, start, back)
        first = jnp.where(state.sweeps == 0, lax.stop_gradient(mean), tally.first)
        away = mean - first
        products = tally.cov + away[:, :, None] * away[:, None]

        def with_own_cov() -> Array:
            return products + _COV_STRIDE * passes.smoothed_cov(filtered, start, back)

        cov = loops.cond(
            for_whole_batch(state.sweeps % _COV_STRIDE == 0), with_own_cov, lambda: products
        )
        return Tally(first, tally.mean + away, cov, tally.probability + probability)

    return following._replace(
        tally=loops.cond(orders.sampling, count, lambda tally: tally, state.tally)
    )


@jax.jit
def sweep(
    method: Switching,
    model: Model,
    readings: Readings,
    places: Layout,
    orders: Orders,
    state: State,
) -> State:
    """One sweep of each series; ``readings``, ``places`` and ``state`` have a leading axis for them."""
    return over_series(
        lambda readings, places, state: _sweep(method, model, readings, places, orders, state),
        readings,
        places,
        state,
    )


def _begin(model: Model, sites: Sites) -> State:
    """The state before the first sweep, of NumPy's zeros, which need no compiling."""
    (series, steps, width), size = sites.variance.shape, model.state_dim

    def zeros(*shape: int, dtype: Any = sites.variance.dtype) -> Any:
        return np.zeros((series, *shape), dtype)

    return State(
        sites=sites,
        size=zeros(steps, width),
        uncertainty=zeros(steps, width),
        tried=zeros(steps, dtype=bool),
        log_prior=zeros(),
        contrast=zeros(),
        least_gain=zeros() + _HYSTERESIS,
        sweeps=zeros(dtype=np.int32),
        quiet=zeros(dtype=np.int32),
        tally=Tally(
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
    places: Layout,
    sites: Sites,
    orders: Orders,
) -> State:
    """The most probable sites that moves reach from these."""
    inputs = driven.frozen((method, model, readings, places, orders))
    return driven.until_done(
        partial(_goes_on, orders.active), partial(sweep, *inputs), _begin(model, sites), inputs
    )


def sampled(
    method: Switching,
    model: Model,
    readings: Readings,
    places: Layout,
    sites: Sites,
    checks_noise: Any,
) -> Sites:
    """The sites that ``average`` passes through, along a new first axis."""
    inputs = driven.frozen(
        (method, model, readings, places, Orders(sampling=np.True_, checks_noise=checks_noise))
    )
    return driven.collected(
        DRAWS, partial(sweep, *inputs), _begin(model, sites), lambda state: state.sites, inputs
    )


def average(
    method: Switching,
    model: Model,
    readings: Readings,
    places: Layout,
    sites: Sites,
    checks_noise: Any,
) -> Tally:
    """The sums over ``DRAWS`` sweeps that sample, starting from these sites."""
    inputs = method, model, readings, places, Orders(sampling=np.True_, checks_noise=checks_noise)
    return driven.times(DRAWS, partial(sweep, *inputs), _begin(model, sites), inputs).tally
