"""Changing the shocks of one block of steps, by the exact gain of each choice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jrobkal.backend.algebra import diagonal
from jrobkal.inference.search.prior import best_variance, fitted_shock, size_cost
from jrobkal.inference.search.shocks import Shocks, cap


class Block(NamedTuple):
    """The ``m`` candidate shocks of a block, with their ``u``, ``D`` and prior.

    ``odds`` are the log-odds given the shocks outside, and ``coupling`` what each pair within adds.
    """

    score: Array
    information: Array
    shocks: Shocks
    scale: Array
    freedom: Array
    odds: Array
    coupling: Array


class Move(NamedTuple):
    """The block's shocks after the chosen move, the move's gain, and each shock's probability."""

    shocks: Shocks
    gain: Array
    changes: Array
    probability: Array


def _turned_off(u: Array, d: Array, variance: Array, center: Array) -> tuple[Array, Array, Array]:
    """Return the change in log-likelihood when a shock is turned off.

    The other two results say how far ``u`` and ``D`` then move along the shock's column of ``D``.
    """
    rest = jnp.maximum(1 - variance * d, 1 / (16 * cap(u)))
    uncentered = u + d * center
    change = -center * (u + 0.5 * center * d) - 0.5 * (
        jnp.log(rest) + variance * uncentered**2 / rest
    )
    return change, center + variance * uncentered / rest, variance / rest


def _turned_on(u: Array, d: Array, variance: Array) -> Array:
    """Return the change in log-likelihood."""
    return 0.5 * (u * u / (d + 1 / variance) - jnp.log1p(variance * d))


def _pair_sizes(
    u: tuple[Array, Array], d: tuple[Array, Array], cross: Array, x: tuple[Array, Array]
) -> tuple[Array, ...]:
    """Return two shocks' posterior means, and the second one's ``u`` and ``D`` given the first."""
    first = d[0] + 1 / x[0]
    score = u[1] - cross * u[0] / first
    information = jnp.maximum(
        d[1] - cross * cross / first, 64 * float(jnp.finfo(first.dtype).eps) * d[1]
    )
    second = score / (information + 1 / x[1])
    return (u[0] - cross * second) / first, second, score, information


def _pairs(
    u: Array, d: Array, scale: Array, freedom: Array, i: np.ndarray, j: np.ndarray
) -> tuple[Array, ...]:
    """Evaluate turning on shocks ``i`` and ``j`` together.

    The results are the gain without their prior odds, their two sizes, and their two informations.
    """
    own = diagonal(d)
    alone = u / (own + 1e-3 / scale)
    us = (u[i], u[j])
    ds = (own[i], own[j])
    wide = alone[i] ** 2 + alone[j] ** 2
    rough = _pair_sizes(us, ds, d[i, j], (scale[i] + wide, scale[j] + wide))
    x = best_variance(rough[0], scale[i], freedom[i]), best_variance(rough[1], scale[j], freedom[j])
    first, second, score, information = _pair_sizes(us, ds, d[i, j], x)
    gain = _turned_on(u[i], own[i], x[0]) + _turned_on(score, information, x[1])
    gain -= size_cost(x[0], scale[i], freedom[i]) + size_cost(x[1], scale[j], freedom[j])
    return gain, first, second, own[i] - d[i, j] ** 2 / (own[j] + 1 / x[1]), information


def choose(block: Block, turn: Array, draw: Array, sampling: Array) -> Move:
    """Choose the best move, or while ``sampling`` the one at the quantile ``draw``.

    ``turn`` varies which of the shocks that are on are reconsidered.
    """
    size = len(block.score)
    dtype = block.score.dtype
    # One more shock, with no effect and no cost, stands for "none".
    u, d, (variance, center), scale, freedom, odds, coupling = jax.tree.map(
        lambda x: jnp.pad(x, (0, 1)), block
    )
    index = jnp.arange(size + 1)
    on = variance > 0
    exists = scale > 0
    scale = jnp.where(scale > 0, scale, 1)
    given = odds + jnp.where(on[None], coupling, 0).sum(1)

    # Any shock can be flipped by itself.
    own = jnp.maximum(diagonal(d), 0)
    safe = jnp.where(on, variance, 1)
    lone = u / (own + 1e-3 / scale)
    wanted = best_variance(lone, scale, freedom)
    true = jnp.maximum(safe, best_variance(center, scale, freedom))
    held = given - size_cost(true, scale, freedom) - 0.5 * (jnp.log(true / safe) + center**2 / true)
    added = given + _turned_on(u, own, wanted) - size_cost(wanted, scale, freedom)
    flips = jnp.where(on, _turned_off(u, own, variance, center)[0] - held, added)
    flipped = fitted_shock(lone, 1 / (own + 1e-9 / scale), scale, freedom)
    flippable = on | (exists & (own * scale > 1e-3))

    # Two neighbors among the shocks that are on are turned off, and any two may take their place.
    rank = jnp.cumsum(on) - 1
    count = on.sum()
    first = turn.astype(rank.dtype) % jnp.maximum(count - 1, 1)
    redone = on & (rank >= first) & (rank <= first + 1)
    removed = [jnp.argmax((on & (rank == first + k)) | (index == size)) for k in (0, 1)]
    loss = jnp.zeros((), dtype)
    for old in removed:
        change, along, spread = _turned_off(u[old], d[old, old], variance[old], center[old])
        loss = loss - change
        u = u + along * d[old]
        d = d + spread * jnp.outer(d[old], d[old])
    d = jnp.where(index[:, None] == index[None], jnp.maximum(d, 0), d)
    given -= jnp.where(redone[None], coupling, 0).sum(1)
    free = redone | (index == size) | (~on & exists & (diagonal(d) * scale > 1e-3))
    i, j = (np.append(each, size) for each in np.triu_indices(size + 1, 1))
    gains, *found = _pairs(u, d, scale, freedom, i, j)
    gains += given[i] + given[j] + coupling[i, j]
    stays = (i == removed[0]) & (j == removed[1])
    # Turning a huge shock off and on again leaves rounding, which must not pass for a gain.
    margin = 8 * float(jnp.finfo(dtype).eps) * cap(u) * jnp.abs(loss)
    gains = jnp.where(stays, 0, gains - jnp.where(stays, gains, 0).sum() - margin)

    allowed = jnp.concatenate([free[i] & free[j], flippable & ~redone & (count >= 2)])
    gains = jnp.concatenate([gains, flips])
    gains = jnp.where(allowed & ~jnp.isnan(gains), gains, -jnp.inf)
    weights = jnp.exp(gains - gains.max())
    weights /= weights.sum()
    quantile = jnp.argmax((jnp.cumsum(weights) >= draw * 0.999999) & (weights > 0))
    chosen = jnp.where(sampling, quantile, jnp.argmax(gains))

    pair = jnp.minimum(chosen, len(i) - 1)
    is_pair = chosen < len(i)
    left = index == jnp.asarray(i)[pair]
    right = index == jnp.asarray(j)[pair]
    sizes, informations = (jnp.where(left, found[k][pair], found[k + 1][pair]) for k in (0, 2))
    placed = fitted_shock(sizes, 1 / (jnp.maximum(informations, 0) + 1e-9 / scale), scale, freedom)
    current = Shocks(variance, center)
    off = Shocks(0 * variance, 0 * variance)
    single = index == chosen - len(i)
    after_pair = optax.tree.where(left | right, placed, optax.tree.where(redone, off, current))
    after_flip = optax.tree.where(single, optax.tree.where(on, off, flipped), current)
    shocks = jax.tree.map(lambda x: x[:size], optax.tree.where(is_pair, after_pair, after_flip))

    of_pairs = weights[: len(i)]
    of_flips = weights[len(i) :]
    placed_share = jnp.zeros(size + 1, dtype).at[i].add(of_pairs).at[j].add(of_pairs)
    probability = jnp.where(
        on & ~redone, 1 - of_flips, placed_share + jnp.where(redone, of_flips.sum(), of_flips)
    )
    return Move(shocks, gains[chosen], (shocks.on != on[:size]).any(), probability[:size])
