"""Telling a burst of bad readings from a level that jumps away and back.

Both explain the readings in between, so the evidence lies in the return: after a burst the level
is where it was, which two free jumps would match only by chance.
"""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jrobkal.inference.search.prior import Prior, fitted_shock, starts
from jrobkal.inference.search.shocks import Layout, Shocks
from jrobkal.methods.switching.regimes import ECHO_SHARE
from jrobkal.numerics.arithmetic import ratio

# A level that stays away for longer was a level. Bursts whose readings disagree have no such limit.
LONGEST = 48
# The probability of a length falls with this power. A geometric law would rule out long bursts.
_LENGTH_POWER = 2.5
_SHORT = 3
_AROUND = 3 * LONGEST


def convert(
    layout: Layout,
    prior: Prior,
    shocks: Shocks,
    size: Array,
    uncertainty: Array,
    drift: Array,
    tried: Array,
) -> tuple[Shocks, Array]:
    """Turn the most convincing returns into bursts, and mark the steps at which they begin.

    ``size`` and ``uncertainty`` ``(T, n)`` are the shocks' posterior means and variances, and
    ``drift`` ``(k,)`` is the variance that each jumping state gains in a step. A burst does not
    begin at a step that was ``tried`` before, or the search could undo it for ever.
    """
    steps = len(size)
    jumps = len(layout.axes)
    dtype = size.dtype
    on = shocks.on[:, :jumps]
    sizes = size[:, :jumps]
    variances = uncertainty[:, :jumps]
    lengths = np.arange(1, LONGEST + 1)

    def at_end(x: Array) -> Array:
        """Return the entry at the other end of each excursion, as ``(T, LONGEST, k)``."""
        return jnp.pad(x, ((0, LONGEST), (0, 0)))[np.arange(steps)[:, None] + lengths]

    last = at_end(sizes)
    span = jnp.asarray(lengths, dtype)[None, :, None]
    running = jnp.cumsum(sizes, 0)
    net = at_end(running) - (running - sizes)[:, None]
    spread = variances[:, None] + at_end(variances) + span * drift[None, None]
    scale = jnp.maximum(prior.scale[:, None, :jumps], jnp.finfo(dtype).tiny)
    # The normal density of the return over the Cauchy density of a free jump from the farthest
    # point.
    depth = lax.cummax(jnp.abs(net - last), 1)
    evidence = jnp.log1p(depth**2 / scale) + 0.5 * (
        jnp.log(0.5 * jnp.pi * scale / spread) - net**2 / spread
    )

    seeing = layout.loadings != 0
    rates = jnp.log(jnp.maximum(prior.rate, 1e-30))
    burst = jnp.where(seeing, rates[jumps:, None], 0).sum(0) + jnp.log1p(-prior.persistence[-1])
    # Among many jumps, as in a square wave, two more are no surprise.
    runs = starts(on).astype(dtype)
    around = lax.reduce_window(runs, 0.0, lax.add, (2 * _AROUND + 1, 1), (1, 1), "SAME")
    own = at_end(jnp.cumsum(runs, 0)) - (jnp.cumsum(runs, 0) - runs)[:, None]
    odds = (burst - 2 * rates[:jumps])[None, None] - jnp.log1p(
        jnp.maximum(around[:, None] - own, 0)
    )
    # A high persistence, which a long lag implies, asks for long bursts.
    goes_on = jnp.maximum(prior.persistence[-1] / (1 - ECHO_SHARE), 1e-30)
    odds += jnp.maximum(
        -_LENGTH_POWER * jnp.log(span), jnp.log1p(-goes_on) + (span - 1) * jnp.log(goes_on)
    )
    # Where the level wanders as much as the noise, a long excursion is its own doing more often
    # than a sensor's.
    odds -= jnp.maximum(span - _SHORT, 0) * ratio(drift[None], layout.unit[:, :jumps])[:, None]
    possible = (
        (on & ~tried[:, None])[:, None]
        & at_end(on)
        & (seeing.any(0) & (prior.rate[-1] > 0))[None, None]
    )
    gains = jnp.where(possible & (spread > 0), evidence + odds, 0).reshape(steps, -1)

    best = gains.max(1)
    choice = gains.argmax(1)
    rivals = lax.reduce_window(best, -jnp.inf, lax.max, (2 * LONGEST + 1,), (1,), "SAME")
    index = jnp.arange(steps, dtype=choice.dtype)
    begun = lax.cummax(jnp.where((best > 0) & (best >= rivals), index, -1))
    length = choice[begun] // jumps + 1
    axis = choice[begun] % jumps
    inside = (begun >= 0) & (index < begun + length)
    ends = (begun >= 0) & (index == begun + length)

    along = axis[:, None] == jnp.arange(jumps, dtype=axis.dtype)[None]
    offset = (
        jnp.where(along, running - (running - sizes)[begun], 0).sum(1)[:, None]
        * layout.loadings.T[axis]
    )
    bad = inside[:, None] & seeing.T[axis] & (prior.scale[:, jumps:] > 0)
    wanted = fitted_shock(
        size[:, jumps:] + offset,
        layout.unit[:, jumps:],
        prior.scale[:, jumps:],
        prior.freedom[None, jumps:],
    )
    # Other directions' jumps only served to trace the excursion.
    related = (seeing.T[axis][:, :, None] & seeing[None]).any(1) | ~seeing.any(0)[None]
    dropped = jnp.pad((inside | ends)[:, None] & related, ((0, 0), (0, len(seeing))))
    kept = Shocks(*(jnp.where(dropped, 0, x) for x in shocks))
    placed = Shocks(*(jnp.pad(x, ((0, 0), (jumps, 0))) for x in wanted))
    return optax.tree.where(jnp.pad(bad, ((0, 0), (jumps, 0))), placed, kept), index == begun


def slide(layout: Layout, shocks: Shocks, size: Array) -> tuple[Shocks, Array]:
    """Move a huge jump over a bad reading beside it that only undoes it, and mark those steps.

    A block's moves would do that too, but for huge shocks their gains drown in rounding.
    """
    jumps = len(layout.axes)
    seeing = (layout.loadings != 0)[None]
    effects = size[:, None, :jumps] * layout.loadings[None]
    huge = (shocks.center[:, :jumps] != 0) & seeing.any(1)
    moved = jnp.zeros(len(size), bool)

    def shifted(x: Array, by: int) -> Array:
        """Return each step's entry from ``by`` steps earlier."""
        return jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))[1 - by : 1 - by + len(x)]

    # A jump that came a step early is undone at its own step; one that came late is anticipated
    # before it.
    for direction, back in ((1, 0), (-1, 1)):
        bad, errors = (shifted(x[:, jumps:], back)[..., None] for x in (shocks.on, size))
        cancels = bad & (jnp.abs(errors + direction * effects) < 0.01 * jnp.abs(effects))
        free = shifted(~shocks.on[:, :jumps] & (layout.unit[:, :jumps] > 0), -direction)
        goes = huge & free & (cancels | ~seeing).all(1) & ~moved[:, None]
        cleared = jnp.hstack([goes, shifted((goes[:, None] & seeing).any(2), -back)])
        carried = (
            jnp.pad(jnp.where(goes, x[:, :jumps], 0), ((0, 0), (0, seeing.shape[1])))
            for x in shocks
        )
        shocks = Shocks(
            *(
                jnp.where(cleared, 0, x) + shifted(y, direction)
                for x, y in zip(shocks, carried, strict=True)
            )
        )
        moved |= goes.any(1)
    return shocks, moved
