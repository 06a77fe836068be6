"""Telling a burst of bad readings from a level that jumps away and back.

Both explain the readings in between, so the evidence lies in the return: after a burst the level
is where it was, which two free jumps would match only by chance.
"""

import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, only_where, padded, running_max, select
from jrobkal.backend.loops import cond
from jrobkal.methods.switching.regimes import ECHO_SHARE
from jrobkal.numerics.arithmetic import ratio
from jrobkal.search.prior import Prior, fitted_shock, starts
from jrobkal.search.shocks import Layout, Shocks
from jrobkal.search.windows import ahead, any_in_row, nearby_max

# A level that stays away for longer was a level. Bursts whose readings disagree have no such limit.
LONGEST = 48
# The probability of a length falls with this power. A geometric law would rule out long bursts.
_LENGTH_POWER = 2.5
_SHORT = 3
_AROUND = 3 * LONGEST


def rearrange(
    layout: Layout, prior: Prior, shocks: Shocks, size: Array, uncertainty: Array, tried: Array
) -> tuple[Shocks, Array]:
    """Make the changes that reach beyond a block, and mark the steps at which they begin.

    ``size`` and ``uncertainty`` ``(T, n)`` are the shocks' posterior means and variances. A burst
    does not begin at a step that was ``tried`` before, or the search could undo it for ever.
    """
    has_huge = (shocks.center != 0).any()
    unchanged = shocks, array_namespace(size).zeros_like(tried)
    slid = cond(has_huge, lambda: _slide(layout, shocks, size), lambda: unchanged)
    return select(slid[1].any(), slid, _convert(layout, prior, shocks, size, uncertainty, tried))


def _return_gains(
    layout: Layout, prior: Prior, on: Array, sizes: Array, variances: Array, first: Array
) -> Array:
    """Return the gain of a burst from each ``first`` step, as ``(first, LONGEST, k)``."""
    xp = array_namespace(sizes)
    jumps = len(layout.axes)
    dtype = sizes.dtype
    lengths = np.arange(1, LONGEST + 1, dtype=first.dtype)

    def at_end(x: Array) -> Array:
        return padded(x, 0, LONGEST)[first[:, None] + lengths[None]]

    def summed(x: Array) -> Array:
        running = xp.cumsum(x, 0)
        return at_end(running) - (running - x)[first, None]

    span = lengths.astype(dtype)[None, :, None]
    net = summed(sizes)
    spread = variances[first, None] + at_end(variances) + span * layout.drift[None, None]
    scale = xp.maximum(prior.scale[first, None, :jumps], np.finfo(dtype).tiny)
    # The evidence is the normal density of the return, over the Cauchy density of a free jump from
    # the farthest point.
    depth = running_max(xp.abs(net - at_end(sizes)), 1)
    evidence = xp.log1p(depth**2 / scale)
    evidence += 0.5 * (xp.log(0.5 * np.pi * scale / spread) - net**2 / spread)

    seeing = layout.loadings != 0
    rates = xp.log(xp.maximum(prior.rate, 1e-30))
    burst = xp.where(seeing, rates[jumps:, None], 0).sum(0) + xp.log1p(-prior.persistence[-1])
    # Among many jumps, as in a square wave, two more are no surprise.
    runs = starts(on).astype(dtype)
    counted = xp.cumsum(padded(runs, _AROUND + 1, _AROUND), 0)
    others = (counted[first + 2 * _AROUND + 1] - counted[first])[:, None] - summed(runs)
    odds = (burst - 2 * rates[:jumps])[None, None] - xp.log1p(xp.maximum(others, 0))
    # A high persistence, which a long lag implies, asks for long bursts.
    goes_on = xp.maximum(prior.persistence[-1] / (1 - ECHO_SHARE), 1e-30)
    geometric = xp.log1p(-goes_on) + (span - 1) * xp.log(goes_on)
    odds += xp.maximum(-_LENGTH_POWER * xp.log(span), geometric)
    # Where the level wanders as much as the noise, a long excursion is its own doing more often
    # than a sensor's.
    wandering = ratio(layout.drift[None], layout.unit[first, :jumps])
    odds -= xp.maximum(span - _SHORT, 0) * wandering[:, None]
    possible = on[first, None] & at_end(on) & (seeing.any(0) & (prior.rate[-1] > 0))[None, None]
    return xp.where(possible & (spread > 0), evidence + odds, 0)


def _convert(
    layout: Layout, prior: Prior, shocks: Shocks, size: Array, uncertainty: Array, tried: Array
) -> tuple[Shocks, Array]:
    """Turn the most convincing returns into bursts."""
    xp = array_namespace(size)
    jumps = len(layout.axes)
    on = shocks.on[:, :jumps]
    sizes = size[:, :jumps]
    index = xp.arange(len(size), dtype=np.int32)

    def best_return(first: Array) -> tuple[Array, Array]:
        gains = _return_gains(layout, prior, on, sizes, uncertainty[:, :jumps], first)
        gains = gains.reshape(-1, LONGEST * jumps)
        return gains.max(1), gains.argmax(1).astype(np.int32)

    none = xp.zeros_like(size[:, 0]), 0 * index
    best, choice = only_where(any_in_row(on) & ~tried, best_return, (index,), none)
    begun = running_max(xp.where((best > 0) & (best >= nearby_max(best, LONGEST)), index, -1))
    length = choice[begun] // jumps + 1
    axis = choice[begun] % jumps
    inside = (begun >= 0) & (index < begun + length)
    ends = (begun >= 0) & (index == begun + length)

    running = xp.cumsum(sizes, 0)
    offset = (running - (running - sizes)[begun])[index, axis, None] * layout.loadings.T[axis]
    seeing = layout.loadings != 0
    bad = inside[:, None] & seeing.T[axis] & (prior.scale[:, jumps:] > 0)
    wanted = fitted_shock(
        size[:, jumps:] + offset,
        layout.unit[:, jumps:],
        prior.scale[:, jumps:],
        prior.freedom[None, jumps:],
    )
    # Other directions' jumps only served to trace the excursion.
    related = (seeing.T[axis][:, :, None] & seeing[None]).any(1) | ~seeing.any(0)[None]
    dropped = padded((inside | ends)[:, None] & related, 0, len(seeing), 1)
    kept = Shocks(*(xp.where(dropped, 0, x) for x in shocks))
    placed = Shocks(*(padded(x, jumps, 0, 1) for x in wanted))
    return select(padded(bad, jumps, 0, 1), placed, kept), index == begun


def _slide(layout: Layout, shocks: Shocks, size: Array) -> tuple[Shocks, Array]:
    """Move a huge jump over a bad reading beside it that only undoes it, and mark those steps.

    A block's moves would do that too, but for huge shocks their gains drown in rounding.
    """
    xp = array_namespace(size)
    jumps = len(layout.axes)
    seeing = (layout.loadings != 0)[None]
    effects = size[:, None, :jumps] * layout.loadings[None]
    huge = (shocks.center[:, :jumps] != 0) & seeing.any(1)
    moved = xp.zeros(len(size), bool)
    # A jump that came a step early is undone at its own step. One that came late is anticipated
    # before it.
    for direction, back in ((1, 0), (-1, 1)):
        bad, errors = (ahead(x[:, jumps:], -back)[..., None] for x in (shocks.on, size))
        cancels = bad & (xp.abs(errors + direction * effects) < 0.01 * xp.abs(effects))
        free = ahead(~shocks.on[:, :jumps] & (layout.unit[:, :jumps] > 0), direction)
        goes = huge & free & (cancels | ~seeing).all(1) & ~moved[:, None]
        cleared = xp.hstack([goes, ahead((goes[:, None] & seeing).any(2), back)])
        leaving = padded(goes, 0, seeing.shape[1], 1)
        shocks = Shocks(
            *(xp.where(cleared, 0, x) + ahead(xp.where(leaving, x, 0), -direction) for x in shocks)
        )
        moved = moved | goes.any(1)
    return shocks, moved
