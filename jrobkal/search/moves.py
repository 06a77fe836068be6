"""Changing the shocks of each block of steps, by the exact gain of each choice."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jrobkal.backend.algebra import matmul
from jrobkal.backend.host import array_namespace, padded, select
from jrobkal.search.prior import best_variance, fitted_shock, size_cost, uncapped_cost
from jrobkal.search.shocks import Shocks, cap, turned_on, without_own


class Blocks(NamedTuple):
    """The ``m`` candidate shocks of each of ``B`` blocks, with their ``u``, ``D`` and prior.

    ``odds`` are the log-odds given the shocks outside, and ``coupling`` what each pair within adds.
    """

    score: Array
    information: Array
    shocks: Shocks
    scale: Array
    freedom: Array
    odds: Array
    coupling: Array


class Moves(NamedTuple):
    """Each block's shocks after its move, the move's gain, and each shock's probability."""

    shocks: Shocks
    gain: Array
    changes: Array
    probability: Array


def _turned_off(u: Array, d: Array, variance: Array, center: Array) -> tuple[Array, Array, Array]:
    """Return the change in log-likelihood when a shock is turned off.

    The other two results say how far ``u`` and ``D`` then move along the shock's column of ``D``.
    """
    xp = array_namespace(u)
    uncentered, rest = without_own(u, d, variance, center)
    change = -center * (u + 0.5 * center * d)
    change -= 0.5 * (xp.log(rest) + variance * uncentered**2 / rest)
    return change, center + variance * uncentered / rest, variance / rest


def lone_gain(u: Array, d: Array, scale: Array, freedom: Array) -> Array:
    """Return the gain of turning on a single shock, without its prior odds."""
    variance = best_variance(u / (d + 1e-3 / scale), scale, freedom)
    return turned_on(u, d, variance) - size_cost(variance, scale, freedom)


def _pair_sizes(
    u: tuple[Array, Array], d: tuple[Array, Array], cross: Array, x: tuple[Array, Array]
) -> tuple[Array, ...]:
    """Return two shocks' posterior means, and the second one's ``u`` and ``D`` given the first."""
    first = d[0] + 1 / x[0]
    score = u[1] - cross * u[0] / first
    rounding = 64 * float(np.finfo(first.dtype).eps) * d[1]
    information = array_namespace(first).maximum(d[1] - cross * cross / first, rounding)
    second = score / (information + 1 / x[1])
    return (u[0] - cross * second) / first, second, score, information


@cache
def _pairs_of(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the pairs among ``size`` shocks and "none", and mark the members of each pair."""
    i, j = (np.append(each, size) for each in np.triu_indices(size + 1, 1))
    index = np.arange(size + 1)
    return i, j, (i[:, None] == index) | (j[:, None] == index)


def _pair_gains(
    u: Array, own: Array, cross: Array, scale: Array, freedom: Array
) -> tuple[Array, ...]:
    """Evaluate turning on each pair of shocks together.

    The results are the gain without their prior odds, their two sizes, and their two informations.
    """
    i, j, _ = _pairs_of(u.shape[1] - 1)
    alone = u / (own + 1e-3 / scale)
    us, ds, scales, freedoms = ((x[:, i], x[:, j]) for x in (u, own, scale, freedom))
    # A first guess at the variances must be wide enough for either shock's size. The two have
    # different units, so each is measured by its own scale.
    relative = alone**2 / scale
    wide = 1 + relative[:, i] + relative[:, j]
    rough = _pair_sizes(us, ds, cross, (scales[0] * wide, scales[1] * wide))
    x = (
        best_variance(rough[0], scales[0], freedoms[0]),
        best_variance(rough[1], scales[1], freedoms[1]),
    )
    first, second, score, information = _pair_sizes(us, ds, cross, x)
    gain = turned_on(us[0], ds[0], x[0]) + turned_on(score, information, x[1])
    gain -= size_cost(x[0], scales[0], freedoms[0]) + size_cost(x[1], scales[1], freedoms[1])
    return gain, first, second, ds[0] - cross**2 / (ds[1] + 1 / x[1]), information


def choose(blocks: Blocks, turn: Array, draws: Array | None) -> Moves:
    """Choose each block's best move, or the one at the block's quantile in ``draws``.

    ``turn`` varies which of the shocks that are on are reconsidered.
    """
    xp = array_namespace(blocks.score)
    count, size = blocks.score.shape
    dtype = blocks.score.dtype
    block = xp.arange(count)
    index = xp.arange(size + 1)[None]
    # One more shock, with no effect and no cost, stands for "none".
    vectors = blocks.score, *blocks.shocks, blocks.scale, blocks.freedom, blocks.odds
    u, variance, center, scale, freedom, odds = padded(xp.stack(vectors), 0, 1, 2)
    matrices = xp.stack([blocks.information, blocks.coupling])
    d, coupling = padded(padded(matrices, 0, 1, 2), 0, 1, 3)
    on = variance > 0
    exists = scale > 0
    scale = xp.where(exists, scale, 1)
    given = odds + xp.where(on[:, None], coupling, 0).sum(2)

    # Any shock can be flipped by itself.
    own = xp.maximum(d.diagonal(0, 1, 2), 0)
    held = given - uncapped_cost(xp.where(on, variance, 1), center, scale, freedom)
    dropped = _turned_off(u, own, variance, center)[0] - held
    flips = xp.where(on, dropped, given + lone_gain(u, own, scale, freedom))
    flippable = on | (exists & (own * scale > 1e-3))
    lone_size = u / (own + 1e-3 / scale)
    lone_information = own

    # Two neighbors among the shocks that are on are turned off, and any two may take their place.
    rank = xp.cumsum(on, 1) - 1
    active = on.sum(1, keepdims=True)
    first = turn.astype(rank.dtype) % xp.maximum(active - 1, 1)
    redone = on & (rank >= first) & (rank <= first + 1)
    removed = [xp.argmax((on & (rank == first + k)) | (index == size), 1) for k in (0, 1)]
    loss = xp.zeros(count, dtype)
    for old in removed:
        column = d[block, old]
        change, along, spread = _turned_off(*(x[block, old] for x in (u, column, variance, center)))
        loss = loss - change
        u = u + along[:, None] * column
        d = d + spread[:, None, None] * column[:, :, None] * column[:, None]
    own = xp.maximum(d.diagonal(0, 1, 2), 0)
    given = given - xp.where(redone[:, None], coupling, 0).sum(2)
    free = redone | (index == size) | (~on & exists & (own * scale > 1e-3))

    # Each pair of free shocks is a move. Its gain counts from the pair that was turned off.
    i, j, members = _pairs_of(size)
    gains, *found = _pair_gains(u, own, d[:, i, j], scale, freedom)
    gains += given[:, i] + given[:, j] + coupling[:, i, j]
    stays = (i[None] == removed[0].astype(int)[:, None]) & (j[None] == removed[1][:, None])
    # Turning a huge shock off and on again leaves rounding, which must not pass for a gain.
    margin = 8 * float(np.finfo(dtype).eps) * cap(u) * xp.abs(loss)
    gains = xp.where(stays, 0, gains - (xp.where(stays, gains, 0).sum(1) + margin)[:, None])

    # One move is chosen among those pairs and the single flips.
    # Two shocks that the data cannot tell apart, such as a first reading and the jump after it,
    # could cancel at any size. Their gain would then be rounding.
    least = float(np.finfo(dtype).eps) ** 0.5
    distinct = stays | (d[:, i, j] ** 2 <= (1 - least) * own[:, i] * own[:, j])
    allowed = xp.hstack([free[:, i] & free[:, j] & distinct, flippable & ~redone & (active >= 2)])
    gains = xp.hstack([gains, flips])
    gains = xp.where(allowed & ~xp.isnan(gains), gains, -np.inf)
    weights = xp.exp(gains - gains.max(1, keepdims=True))
    weights /= weights.sum(1, keepdims=True)
    if draws is None:
        chosen = xp.argmax(gains, 1)
    else:
        chosen = xp.argmax((xp.cumsum(weights, 1) >= draws[:, None] * 0.999999) & (weights > 0), 1)

    # The shocks that it turns on get their estimated sizes.
    pair = xp.minimum(chosen, len(i) - 1)
    is_pair = (chosen < len(i))[:, None]
    left = is_pair & (index == xp.asarray(i)[pair, None])
    right = is_pair & (index == xp.asarray(j)[pair, None])
    flipped = index == chosen[:, None] - len(i)
    found = [x[block, pair][:, None] for x in found]
    sizes = xp.where(left, found[0], xp.where(right, found[1], lone_size))
    informations = xp.where(left, found[2], xp.where(right, found[3], lone_information))
    uncertainty = 1 / (xp.maximum(informations, 0) + 1e-9 / scale)
    cleared = (is_pair & redone) | flipped
    shocks = select(
        left | right | (flipped & ~on),
        fitted_shock(sizes, uncertainty, scale, freedom),
        Shocks(xp.where(cleared, 0, variance), xp.where(cleared, 0, center)),
    )
    shocks = Shocks(shocks.variance[:, :size], shocks.center[:, :size])

    # The probability of a shock is the weight of the moves that leave it on.
    of_flips = weights[:, len(i) :]
    placed = matmul(weights[:, : len(i)], xp.asarray(members, dtype))
    unmoved = xp.where(redone, of_flips.sum(1, keepdims=True), of_flips)
    probability = xp.where(on & ~redone, 1 - of_flips, placed + unmoved)
    changes = (shocks.on != on[:, :size]).any(1)
    return Moves(shocks, gains[block, chosen], changes, probability[:, :size])
