"""How likely each shock is to be on, and how large it then is.

Along time, the shocks of one sensor or one direction are a Markov chain with ``switching``'s rate
and persistence. A rate is only a first guess, which the series' own outliers soon outweigh. Sizes
follow ``switching``'s Student laws, each taken as the normal law that suits the size best. Their
scale is a first guess too, which a sensor with many mild outliers lowers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.inference.search.shocks import Layout, Shocks, cap
from jrobkal.methods.switching import Switching, regimes
from jrobkal.methods.switching.rates import HIGHEST_JUMP_RATE, HIGHEST_READING_RATE, updated_rate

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
    """The prior of each of a step's ``n`` shocks. ``scale`` is a shock's smallest variance."""

    rate: Array
    persistence: Array
    highest: Array
    freedom: Array
    together: Array
    scale: Array


def prior_of(method: Switching, layout: Layout) -> Prior:
    """Return the prior that the method's constants give."""
    jumps = len(layout.axes)
    dtype = layout.unit.dtype
    is_jump = np.arange(layout.unit.shape[1]) < jumps
    alike = (is_jump[:, None] == is_jump) & ~np.eye(len(is_jump), dtype=bool)

    def by_kind(jump: Array | float, reading: Array | float) -> Array:
        return jnp.where(is_jump, jump, reading).astype(dtype)

    # A hidden state's jump adds up over the steps, so a smaller one matters as much.
    visible = jnp.pad(
        (layout.loadings != 0).any(0), (0, len(is_jump) - jumps), constant_values=True
    )
    scale = jnp.where(visible, by_kind(regimes.IO_SCALE, regimes.AO_SCALE) ** 2, 1)
    return Prior(
        rate=by_kind(method.io_rate, method.ao_rate),
        # Bursts whose readings echo each other are left to ``bursts.py``.
        persistence=by_kind(
            method.io_persistence, (1 - regimes.ECHO_SHARE) * method.ao_persistence
        ),
        highest=by_kind(HIGHEST_JUMP_RATE, HIGHEST_READING_RATE),
        freedom=by_kind(regimes.IO_FREEDOM, regimes.AO_FREEDOM),
        together=jnp.asarray(_TOGETHER * alike / np.maximum(alike.sum(1), 1), dtype),
        scale=jnp.where(
            by_kind(method.io_rate, method.ao_rate)[None] > 0, scale[None] * layout.unit, 0
        ),
    )


def starts(on: Array) -> Array:
    """Return the shocks at which a run begins."""
    return on & ~jnp.pad(on, ((1, 0), (0, 0)))[:-1]


def updated_persistence(given: Array, runs: Array, count: Array) -> Array:
    """Return the persistence after seeing this many runs, of ``count`` shocks in all."""
    persistence = (jnp.maximum(count - runs, 0) + _PRIOR_RUNS * given) / (count + _PRIOR_RUNS)
    return jnp.minimum(persistence, jnp.maximum(_HIGHEST_PERSISTENCE, given))


def log_odds(prior: Prior, runs: Array, count: Array) -> tuple[Array, Array]:
    """Return the log-odds of a lone shock, and what each neighbor in time adds."""
    rate = updated_rate(prior.rate, runs, (prior.scale > 0).sum(0).astype(runs.dtype))
    rate = jnp.clip(rate, 1e-30, jnp.maximum(prior.highest, prior.rate))
    persistence = updated_persistence(prior.persistence, runs, count)
    alone = jnp.log(rate) + jnp.log1p(-persistence) - 2 * jnp.log1p(-rate)
    return alone, jnp.maximum(jnp.log(persistence), _NEVER) - jnp.log1p(-rate) - alone


def best_variance(size: Array, scale: Array, freedom: Array) -> Array:
    """Return the variance that makes a shock of this size most probable, with its ``size_cost``."""
    return jnp.maximum(scale, size * size / (1 + freedom))


def size_cost(variance: Array, scale: Array, freedom: Array) -> Array:
    """Return what makes a normal law of the best variance fall off like Student's."""
    return 0.5 * freedom * jnp.log(variance / scale)


def with_learned_sizes(
    prior: Prior, shocks: Shocks, score: Array, information: Array, jumps: int
) -> Prior:
    """Move each sensor's scale to where its readings make it most probable."""
    dtype = score.dtype
    halvings = np.arange(_MOST_HALVINGS + 1)
    # Each shock's ``u`` and ``D`` as they would be with the shock off.
    rest = jnp.maximum(1 - shocks.variance * information, 1 / (16 * cap(score)))
    u = (score + information * shocks.center) / rest
    d = jnp.maximum(information, 0) / rest
    usable = (d * prior.scale > 1e-3) & (np.arange(score.shape[1]) >= jumps)[None]
    u, d, scale = (jnp.where(usable, x, 1) for x in (u, d, prior.scale))
    alone, _ = log_odds(
        prior, starts(shocks.on).sum(0).astype(dtype), shocks.on.sum(0).astype(dtype)
    )

    def evidence(factor: Array) -> Array:
        # Beyond this size every scale has the same tail, and the square could overflow.
        size = jnp.minimum(jnp.abs(u / d), 30 * jnp.sqrt(scale))
        variance = best_variance(size, factor * scale, prior.freedom[None])
        gain = 0.5 * ((size * d) ** 2 / (d + 1 / variance) - jnp.log1p(variance * d))
        gain -= size_cost(variance, factor * scale, prior.freedom[None])
        return jnp.where(usable, jax.nn.softplus(alone[None] + gain), 0)

    factors = jnp.asarray(0.5**halvings, dtype)
    each = jax.vmap(evidence)(factors)
    best = ((each - each[:1]).sum(1) + jnp.log(factors)[:, None]).argmax(0)
    return prior._replace(scale=prior.scale * factors[best][None])


def fitted_shock(size: Array, uncertainty: Array, scale: Array, freedom: Array) -> Shocks:
    """Return a shock that is on, given its estimated size and that estimate's variance.

    The variance is a power of 2 times the scale, so that small changes in the data leave it alone.
    """
    wanted = best_variance(size, scale, freedom)
    largest = cap(size) * uncertainty
    variance = scale * jnp.exp2(jnp.round(jnp.log2(jnp.minimum(wanted, largest) / scale)))
    return Shocks(variance, jnp.where(wanted > largest, size, 0))


def log_prior(prior: Prior, shocks: Shocks) -> Array:
    """Return the log-probability of these shocks over that of none.

    It includes what capping their variances has left out of the likelihood.
    """
    on = shocks.on
    dtype = shocks.variance.dtype
    scale, variance = (jnp.where(on & (x > 0), x, 1) for x in (prior.scale, shocks.variance))
    freedom = prior.freedom[None]
    flags = on.astype(dtype)
    true = jnp.maximum(variance, best_variance(shocks.center, scale, freedom))
    sizes = size_cost(true, scale, freedom) + 0.5 * (
        jnp.log(true / variance) + shocks.center**2 / true
    )
    runs = starts(on).sum(0).astype(dtype)
    count = flags.sum(0)
    # Each run was judged after about half of the others.
    alone, neighbor = log_odds(prior, jnp.maximum(runs - 1, 0) / 2, jnp.maximum(count - 1, 0) / 2)
    together = 0.5 * (flags[:, :, None] * prior.together[None] * flags[:, None]).sum()
    return (
        (count * alone + (count - runs) * neighbor).sum() + together - jnp.where(on, sizes, 0).sum()
    )
