"""How likely each shock is to be on, and how large it then is.

Along time, the shocks of one sensor or one direction are a Markov chain with ``switching``'s rate
and persistence. A rate is only a first guess, which the series' own outliers soon outweigh. Sizes
follow ``switching``'s Student laws, each taken as the normal law that suits the size best. Their
scale is a first guess too, which a sensor with many mild outliers lowers.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jrobkal.backend.algebra import matmul
from jrobkal.backend.host import array_namespace, padded
from jrobkal.methods.switching import Switching, regimes
from jrobkal.methods.switching.rates import HIGHEST_JUMP_RATE, HIGHEST_READING_RATE, capped_rate
from jrobkal.search.scores import Scores
from jrobkal.search.shocks import Layout, Shocks, cap, turned_on, without_own
from jrobkal.search.windows import column_sums

# A given persistence counts as this many outliers seen.
_PRIOR_RUNS = 10.0
_HIGHEST_PERSISTENCE = 0.7
# A step at which one shock is on often has more: all others of its kind together gain these
# log-odds.
_TOGETHER = 3.0
_NEVER = -1e4
# A bad reading's variance may be halved this often, which leaves about three deviations. Each
# halving is taken as half as likely, so that one or two outliers change nothing.
_MOST_HALVINGS = 3


class Prior(NamedTuple):
    """The prior of each of a step's ``n`` shocks.

    Attributes:
        rate: The probability that a run of shocks begins.
        persistence: The probability that it goes on.
        highest: The limit on a rate that is learned.
        freedom: The degrees of freedom of a shock's size.
        together: The log-odds that each pair of shocks at one step gains.
        scale: Each step's smallest variance of a shock, or 0 where there can be none.
        exposure: The number of steps at which there can be one.
    """

    rate: Array
    persistence: Array
    highest: Array
    freedom: Array
    together: Array
    scale: Array
    exposure: Array

    def rescaled(self, factors: Array) -> "Prior":
        """Multiply the scale of each of the ``n`` shocks by a factor."""
        return self._replace(scale=self.scale * factors[None])


def prior_of(method: Switching, layout: Layout) -> Prior:
    """Return the prior that the method's constants give."""
    xp = array_namespace(layout.unit)
    jumps = len(layout.axes)
    dtype = layout.unit.dtype
    is_jump = np.arange(layout.unit.shape[1]) < jumps
    alike = (is_jump[:, None] == is_jump) & ~np.eye(len(is_jump), dtype=bool)

    def by_kind(jump: Array | float, reading: Array | float) -> Array:
        return xp.where(is_jump, jump, reading).astype(dtype)

    # A hidden state's jump adds up over the steps, so a smaller one matters as much.
    visible = padded((layout.loadings != 0).any(0), 0, len(is_jump) - jumps, fill=True)
    scale = xp.where(visible, by_kind(regimes.IO_SCALE, regimes.AO_SCALE) ** 2, 1)
    rate = by_kind(method.io_rate, method.ao_rate)
    scale = xp.where(rate > 0, scale, 0)[None] * layout.unit
    return Prior(
        rate=rate,
        # Bursts whose readings echo each other are left to ``bursts.py``.
        persistence=by_kind(
            method.io_persistence, (1 - regimes.ECHO_SHARE) * method.ao_persistence
        ),
        highest=by_kind(HIGHEST_JUMP_RATE, HIGHEST_READING_RATE),
        freedom=by_kind(regimes.IO_FREEDOM, regimes.AO_FREEDOM),
        together=xp.asarray(_TOGETHER * alike / np.maximum(alike.sum(1), 1), dtype),
        scale=scale,
        exposure=column_sums((scale > 0).astype(dtype)),
    )


def starts(on: Array) -> Array:
    """Mark the shocks at which a run begins, in an array of shape ``(..., T, n)``."""
    return on & ~padded(on, 1, 0, -2)[..., :-1, :]


def updated_persistence(given: Array, runs: Array, count: Array) -> Array:
    """Return the persistence after seeing this many runs, of ``count`` shocks in all."""
    xp = array_namespace(given, runs)
    persistence = (xp.maximum(count - runs, 0) + _PRIOR_RUNS * given) / (count + _PRIOR_RUNS)
    return xp.minimum(persistence, xp.maximum(_HIGHEST_PERSISTENCE, given))


def log_odds(prior: Prior, runs: Array, count: Array) -> tuple[Array, Array]:
    """Return the log-odds of a lone shock, and what each neighbor in time adds.

    The arguments and the results have the shape ``(any, n)``.
    """
    xp = array_namespace(runs)
    rate = capped_rate(prior.rate[None], runs, prior.exposure[None], prior.highest[None])
    rate = xp.maximum(rate, 1e-30)
    persistence = updated_persistence(prior.persistence[None], runs, count)
    alone = xp.log(rate) + xp.log1p(-persistence) - 2 * xp.log1p(-rate)
    return alone, xp.maximum(xp.log(persistence), _NEVER) - xp.log1p(-rate) - alone


def best_variance(size: Array, scale: Array, freedom: Array) -> Array:
    """Return the variance that makes a shock of this size most probable, with its ``size_cost``."""
    xp = array_namespace(size)
    return xp.maximum(scale, size * size / (1 + freedom))


def size_cost(variance: Array, scale: Array, freedom: Array) -> Array:
    """Return what makes a normal law of the best variance fall off like Student's."""
    xp = array_namespace(variance)
    return 0.5 * freedom * xp.log(variance / scale)


def uncapped_cost(variance: Array, center: Array, scale: Array, freedom: Array) -> Array:
    """Return a shock's ``size_cost``, plus what capping its variance left out of the likelihood."""
    xp = array_namespace(variance)
    true = xp.maximum(variance, best_variance(center, scale, freedom))
    return size_cost(true, scale, freedom) + 0.5 * (xp.log(true / variance) + center**2 / true)


def learned_size_factors(prior: Prior, shocks: Shocks, scores: Scores) -> Array:
    """Return the factors on the scales that make each sensor's readings most probable."""
    score = scores.score
    jumps = scores.jumps
    xp = array_namespace(score)
    dtype = score.dtype
    counts = (column_sums(x.astype(dtype))[None] for x in (starts(shocks.on), shocks.on))
    alone, _ = log_odds(prior, *counts)
    columns = *shocks, score, scores.own, prior.scale, alone, prior.freedom[None]
    variance, center, u, d, scale, alone, freedom = (x[None, :, jumps:] for x in columns)
    uncentered, rest = without_own(u, d, variance, center)
    u = uncentered / rest
    d = d / rest
    usable = d * scale > 1e-3
    u, d, scale = (xp.where(usable, x, 1) for x in (u, d, scale))

    factors = xp.asarray(0.5 ** np.arange(_MOST_HALVINGS + 1), dtype)
    # Beyond this size every scale has the same tail, and the square could overflow.
    size = xp.minimum(xp.abs(u / d), 30 * xp.sqrt(scale))
    scale = factors[:, None, None] * scale
    variance = best_variance(size, scale, freedom)
    gain = turned_on(size * d, d, variance)
    gain += alone - size_cost(variance, scale, freedom)
    evidence = xp.where(usable, xp.maximum(gain, 0) + xp.log1p(xp.exp(-xp.abs(gain))), 0)
    best = ((evidence - evidence[:1]).sum(1) + xp.log(factors)[:, None]).argmax(0)
    return padded(factors[best], jumps, 0, fill=1)


def fitted_shock(size: Array, uncertainty: Array, scale: Array, freedom: Array) -> Shocks:
    """Return a shock that is on, given its estimated size and that estimate's variance.

    The variance is a power of 2 times the scale, so that small changes in the data leave it alone.
    """
    xp = array_namespace(size)
    wanted = best_variance(size, scale, freedom)
    largest = cap(size) * uncertainty
    variance = scale * xp.exp2(xp.round(xp.log2(xp.minimum(wanted, largest) / scale)))
    return Shocks(variance, xp.where(wanted > largest, size, 0))


def log_prior(prior: Prior, shocks: Shocks) -> Array:
    """Return the log-probability of these shocks over that of none."""
    xp = array_namespace(shocks.variance)
    on = shocks.on
    dtype = shocks.variance.dtype
    scale, variance = (xp.where(on & (x > 0), x, 1) for x in (prior.scale, shocks.variance))
    freedom = prior.freedom[None]
    flags = on.astype(dtype)
    sizes = uncapped_cost(variance, shocks.center, scale, freedom)
    runs = column_sums(starts(on).astype(dtype))[None]
    count = column_sums(flags)[None]
    # Each run was judged after about half of the others.
    alone, neighbor = log_odds(prior, xp.maximum(runs - 1, 0) / 2, xp.maximum(count - 1, 0) / 2)
    together = 0.5 * (matmul(flags, prior.together) * flags).sum()
    along_time = (count * alone + (count - runs) * neighbor).sum()
    return along_time + together - xp.where(on, sizes, 0).sum()
