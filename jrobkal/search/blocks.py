"""Cutting the steps into blocks, and deciding which blocks move."""

import operator
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from jax import Array

from jrobkal.backend import eager_control
from jrobkal.backend.host import array_namespace, only_where, padded
from jrobkal.search import moves
from jrobkal.search.moves import Blocks, Moves
from jrobkal.search.prior import Prior, log_odds, starts
from jrobkal.search.scores import BLOCK, Scores
from jrobkal.search.shocks import Shocks
from jrobkal.search.windows import ahead, any_in_row, column_sums

# Pairs of shocks are tried only in a block that has a doubtful shock on, or in which single shocks
# have at least these odds together. Most blocks have neither, and NumPy then skips them.
_PLAUSIBLE = 0.1
# A reading this many standard deviations from what the others say is bad beyond doubt.
_FAR = 6.0
# A sampling sweep also tries a block if it draws a quantile below this multiple of those odds.
_SAFETY = 1.5
_ROWS, _COLUMNS = np.indices((BLOCK, BLOCK))


def block_count(steps: int) -> int:
    """Return how many blocks cover the steps, wherever the first one begins."""
    return -(-steps // BLOCK) + 1


def in_blocks(x: Array, offset: Array) -> Array:
    """Cut ``(T, n)`` into ``(B, BLOCK, n)``. The first block begins ``offset`` steps early."""
    count = block_count(len(x))
    x = _window(padded(x, BLOCK, 2 * BLOCK), BLOCK - offset, count * BLOCK)
    return x.reshape(count, BLOCK, x.shape[1])


def by_step(x: Array, offset: Array, shape: tuple[int, ...]) -> Array:
    """Undo ``in_blocks``, for an array of this shape."""
    return _window(x.reshape(-1, shape[1]), offset, shape[0])


def _window(x: Any, start: Any, length: int) -> Array:
    if array_namespace(x, start) is np:
        return x[int(start) : int(start) + length]
    return x[start + np.arange(length, dtype=start.dtype)]


@cache
def _adjacent(width: int) -> np.ndarray:
    """Mark the pairs of a block's shocks that are of one kind, and one step apart."""
    return np.kron(np.abs(_ROWS - _COLUMNS) == 1, np.eye(width)) > 0


def _block_sums(x: Array) -> Array:
    # NumPy's own sum over a short axis is several times slower.
    return reduce(operator.add, (x[:, i] for i in range(x.shape[1])))


def _in_doubt(prior: Prior, shocks: Shocks, scores: Scores) -> Array:
    """Mark the steps that have a shock on, unless it is a reading that is bad beyond doubt.

    Such a reading lies far out, and between two good ones.
    """
    xp = array_namespace(scores.score)
    steps, width = scores.score.shape
    is_reading = np.arange(width) >= scores.jumps
    hit = any_in_row(shocks.on)

    def in_doubt(step: Array, u: Array, own: Array, variance: Array, center: Array) -> Array:
        certain = xp.asarray(is_reading)[None] & ((step > 0) & (step < steps - 1))[:, None]
        certain &= (u + own * center) ** 2 > _FAR**2 * own * (1 - variance * own)
        for neighbor in (xp.maximum(step - 1, 0), xp.minimum(step + 1, steps - 1)):
            certain &= (prior.scale[neighbor] > 0) & ~hit[neighbor, None]
        return ((variance > 0) & ~certain).any(1)

    given = xp.arange(steps, dtype=np.int32), scores.score, scores.own, *shocks
    return only_where(hit, in_doubt, given, hit)


def block_moves(
    prior: Prior,
    shocks: Shocks,
    scores: Scores,
    offset: Array,
    turn: Array,
    draws: Array | None,
) -> Moves:
    """Find a move for each block. ``turn`` and ``draws`` are as in ``moves.choose``."""
    xp = array_namespace(scores.score)
    steps, width = scores.score.shape
    dtype = scores.score.dtype
    count = block_count(steps)
    size = BLOCK * width
    cut = partial(in_blocks, offset=offset)
    flags = cut(shocks.on.astype(dtype))

    # A block's prior is learned from the shocks of all other blocks.
    within = _block_sums(cut(starts(shocks.on).astype(dtype))), _block_sums(flags)
    alone, neighbor = log_odds(prior, *(column_sums(x)[None] - x for x in within))
    first_step = alone + ahead(flags[:, -1], -1) * neighbor
    last_step = alone + ahead(flags[:, 0], 1) * neighbor
    odds = xp.hstack([first_step, *[alone] * (BLOCK - 2), last_step])

    score, own, variance, center, scale = (
        cut(x).reshape(count, size) for x in (scores.score, scores.own, *shocks, prior.scale)
    )
    freedom = xp.tile(prior.freedom[None], (count, BLOCK))
    exists = (variance == 0) & (own * scale > 1e-3)
    lone = moves.lone_gain(score, own, xp.where(exists, scale, 1), freedom)
    singles = xp.where(exists, xp.exp(xp.minimum(odds + lone, 0)), 0)
    together = column_sums(singles.T)
    in_doubt = cut(_in_doubt(prior, shocks, scores)[:, None])[:, :, 0]
    tried = any_in_row(in_doubt) | (together > _PLAUSIBLE)
    if draws is not None:
        tried |= draws < _SAFETY * together

    def chosen(block: Array, neighbor: Array, *rows: Array) -> Moves:
        score, variance, center, scale, freedom, odds = rows
        first = (block * BLOCK - offset)[:, None, None]
        step = first + np.minimum(_ROWS, _COLUMNS)[None].astype(offset.dtype)
        band = scores.information[np.abs(_ROWS - _COLUMNS)[None], :, :, xp.clip(step, 0, steps - 1)]
        information = xp.where((_ROWS <= _COLUMNS)[None, :, :, None, None], band, band.mT)
        same_step = np.eye(BLOCK, dtype=bool)[:, None, :, None]
        coupling = xp.where(same_step, prior.together[None, :, None], 0).reshape(1, size, size)
        along = xp.tile(neighbor, (1, BLOCK))[:, None]
        blocks = Blocks(
            score=score,
            information=information.swapaxes(2, 3).reshape(-1, size, size),
            shocks=Shocks(variance, center),
            scale=scale,
            freedom=freedom,
            odds=odds,
            coupling=xp.where(_adjacent(width)[None], along, coupling),
        )
        return moves.choose(blocks, turn, None if draws is None else draws[block])

    unmoved = Moves(
        shocks=Shocks(variance, center),
        gain=xp.zeros_like(together),
        changes=xp.zeros_like(tried),
        probability=xp.where(variance > 0, 1, singles / (1 + together[:, None])),
    )
    numbers = xp.arange(count, dtype=offset.dtype)
    given = numbers, neighbor, score, variance, center, scale, freedom, odds
    return only_where(tried, chosen, given, unmoved)


def local_maxima(priority: Array, doublings: Array) -> Array:
    """Mark the blocks with the highest priority within ``2**doublings`` blocks."""
    xp = array_namespace(priority)
    index = xp.arange(len(priority), dtype=np.int32)

    def widen(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        reach, before, after = carry
        earlier = before[xp.maximum(index - reach, 0)]
        later = after[xp.minimum(index + reach, len(index) - 1)]
        return 2 * reach, xp.maximum(before, earlier), xp.maximum(after, later)

    start: Any = np.int32(1), ahead(priority, -1), ahead(priority, 1)
    _, before, after = eager_control.until_done(
        lambda carry: carry[0] < 1 << doublings, widen, start, doublings
    )
    return (priority > before) & (priority >= after)
