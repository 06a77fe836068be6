"""Cutting the steps into blocks, and deciding which blocks move."""

import operator
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from jax import Array

from jrobkal.backend import driven
from jrobkal.backend.host import array_namespace, padded, rows_where, with_rows
from jrobkal.inference.search import moves
from jrobkal.inference.search.moves import Blocks, Moves
from jrobkal.inference.search.prior import Prior, log_odds, starts
from jrobkal.inference.search.scores import BLOCK, Scores
from jrobkal.inference.search.shocks import Shocks
from jrobkal.inference.search.windows import ahead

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
    # NumPy's own sum over a short middle axis is several times slower.
    return reduce(operator.add, (x[:, i] for i in range(BLOCK)))


def _beyond_doubt(prior: Prior, shocks: Shocks, score: Array, own: Array, sensors: int) -> Array:
    """Mark the bad readings that lie far out, alone, and between two good readings."""
    xp = array_namespace(score)
    rest = 1 - shocks.variance * own
    far = (score + own * shocks.center) ** 2 > _FAR**2 * own * rest
    hit = reduce(operator.or_, shocks.on.T)[:, None]
    good = (prior.scale > 0) & ~hit
    is_reading = np.arange(score.shape[1]) >= score.shape[1] - sensors
    return xp.asarray(is_reading)[None] & far & ahead(good, 1) & ahead(good, -1)


def block_moves(
    prior: Prior,
    shocks: Shocks,
    scores: Scores,
    offset: Array,
    turn: Array,
    draws: Array,
    sampling: Array,
    sensors: int,
) -> Moves:
    """Find a move for each block. ``turn``, ``draws`` and ``sampling`` are ``moves.choose``'s."""
    xp = array_namespace(scores.score)
    steps, width = scores.score.shape
    dtype = scores.score.dtype
    count = block_count(steps)
    cut = partial(in_blocks, offset=offset)
    flags = shocks.on.astype(dtype)
    own = xp.maximum(scores.information[:, 0].diagonal(0, 1, 2), 0)
    # A block's prior is learned from the shocks of all other blocks.
    within = (_block_sums(cut(x)) for x in (starts(shocks.on).astype(dtype), flags))
    alone, neighbor = log_odds(prior, *(x.sum(0)[None] - x for x in within))
    edge = np.arange(BLOCK)[None, :, None]
    outside = xp.where(edge == 0, cut(ahead(flags, -1)), 0)
    outside += xp.where(edge == BLOCK - 1, cut(ahead(flags, 1)), 0)
    odds = alone[:, None] + outside * neighbor[:, None]
    freedom = xp.broadcast_to(prior.freedom, odds.shape)

    exists = ~shocks.on & (own * prior.scale > 1e-3)
    lone = moves.lone_gain(scores.score, own, xp.where(exists, prior.scale, 1), prior.freedom[None])
    singles = xp.where(cut(exists), xp.exp(xp.minimum(odds + cut(lone), 0)), 0).reshape(count, -1)
    together = singles.sum(1)
    in_doubt = shocks.on & ~_beyond_doubt(prior, shocks, scores.score, own, sensors)
    tried = cut(in_doubt).reshape(count, -1).any(1) | (together > _PLAUSIBLE)
    tried |= sampling & (draws < _SAFETY * together)
    rows = rows_where(tried)
    score, variance, center, scale = map(cut, (scores.score, *shocks, prior.scale))
    unmoved = Shocks(variance.reshape(count, -1), center.reshape(count, -1))

    first = (rows.astype(offset.dtype) * BLOCK - offset)[:, None, None]
    step = first + np.minimum(_ROWS, _COLUMNS)[None].astype(offset.dtype)
    band = scores.information[xp.clip(step, 0, steps - 1), np.abs(_ROWS - _COLUMNS)[None]]
    information = xp.where((_ROWS <= _COLUMNS)[None, :, :, None, None], band, band.mT)
    size = BLOCK * width
    score, variance, center, scale, freedom, odds = (
        x[rows].reshape(-1, size) for x in (score, variance, center, scale, freedom, odds)
    )
    same_step = np.eye(BLOCK, dtype=bool)[:, None, :, None]
    coupling = xp.where(same_step, prior.together[None, :, None], 0).reshape(1, size, size)
    along = xp.tile(neighbor[rows], (1, BLOCK))[:, None]
    blocks = Blocks(
        score=score,
        information=information.swapaxes(2, 3).reshape(-1, size, size),
        shocks=Shocks(variance, center),
        scale=scale,
        freedom=freedom,
        odds=odds,
        coupling=xp.where(_adjacent(width)[None], along, coupling),
    )
    found = moves.choose(blocks, turn, draws[rows], sampling)
    usual = xp.where(unmoved.on, 1, singles / (1 + together[:, None]))
    return Moves(
        shocks=Shocks(
            *(with_rows(x, tried, new) for x, new in zip(unmoved, found.shocks, strict=True))
        ),
        gain=with_rows(xp.zeros_like(together), tried, found.gain),
        changes=with_rows(xp.zeros_like(tried), tried, found.changes),
        probability=with_rows(usual, tried, found.probability),
    )


def leaders(priority: Array, doublings: Array) -> Array:
    """Mark the blocks with the highest priority within ``2**doublings`` blocks."""
    xp = array_namespace(priority)
    index = xp.arange(len(priority), dtype=np.int32)

    def widen(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        reach, before, after = carry
        earlier = before[xp.maximum(index - reach, 0)]
        later = after[xp.minimum(index + reach, len(index) - 1)]
        return 2 * reach, xp.maximum(before, earlier), xp.maximum(after, later)

    start: Any = np.int32(1), ahead(priority, -1), ahead(priority, 1)
    _, before, after = driven.until_done(
        lambda carry: carry[0] < 1 << doublings, widen, start, doublings
    )
    return (priority > before) & (priority >= after)
