"""Kalman's update for readings that may be bad, taking one coordinate after the other.

Given the earlier ones, coordinate ``j`` has the residual ``r``, its variance ``f`` and the gain ``k``. If it
is used with probability ``w``, the mixture of using and ignoring it has the moments

    x ← x + w k r          P ← P − w f k k' + w (1 − w) r² k k'

As in ``kalman.update``, rows say how each error depends on independent sources. One more source for each
coordinate, along ``k`` and with the variance ``w (1 − w) (f + r²)``, makes up that covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import dot, inner_products
from jrobkal.backend.loops import repeat
from jrobkal.backend.sums import total
from jrobkal.numerics.arithmetic import largest_deviation, ratio, root
from jrobkal.numerics.covariance import Covariance, drop_rounding, without_false_span
from jrobkal.numerics.factors import Factor, rounding_floor


class Turns(NamedTuple):
    """The change of the mean and the new covariance; then each coordinate given the earlier ones.

    ``z`` is ``r / sqrt(f)`` and ``log_scale`` the normal density's constant. Both are 0 where a coordinate is
    missing. One that ``identifies`` an unknown direction is used in full, and its ``z`` is 0.
    ``contradiction`` is the residual of one that has no variance, less what rounding may have hidden.
    """

    shift: Array
    cov: Covariance
    z: Array
    log_scale: Array
    informs: Array
    identifies: Array
    contradiction: Array


def update_in_turn(
    predicted: Covariance,
    observation: Array,
    noise: Factor,
    innovation: Array,
    observed: Array,
    order: Array,
    given: Array,
    weigh: Callable[[Array, Array], Array],
) -> Turns:
    """The update with ``w = weigh(given[j], z[j])``. The rows of the permutation ``order`` pick the coordinates."""
    count, size, dtype = len(observation), len(predicted.finite.basis), observation.dtype
    largest, picked = largest_deviation(innovation), jnp.where(observed[None], order, 0)
    seen = predicted.rows(0, observation.shape[1]).mapped(dot(picked, observation))
    errors, given = seen.finite.plus(noise.mapped(picked)), dot(order, given)
    unknown, width = seen.above(predicted).unknown, len(errors.weights) + count
    sources = jnp.vstack([errors.basis, jnp.pad(predicted.finite.basis, ((0, 0), (0, len(noise.weights))))])
    blocks = [jnp.pad(sources, ((0, 0), (0, count))), jnp.pad(dot(picked, innovation), (0, size))[:, None]]
    rows = jnp.hstack(blocks if unknown is None else [*blocks, unknown.span])
    floor, index = rounding_floor(errors.basis, errors.weights), jnp.arange(count + size)
    unknown_floor = None if unknown is None else jnp.finfo(dtype).eps * total(unknown.span**2)

    def learn(j: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, weights, found = carry
        cov, lowest, identifies = inner_products(rows[:, :width], rows[j, :width] * weights), floor[j], jnp.array(False)
        row = rows[j]
        if unknown_floor is not None:
            infinite = inner_products(rows[:, width + 1 :], rows[j, width + 1 :])
            identifies = infinite[j] > unknown_floor[j]
            cov, lowest = jnp.where(identifies, infinite, cov), jnp.where(identifies, 0, lowest)
            row = without_false_span(row, identifies, width + 1)
        variance, residual = jnp.where(cov[j] <= lowest, 0, cov[j]), rows[j, width]
        z = jnp.where(identifies, 0, jnp.clip(residual * root(ratio(1.0, variance)), -(largest**2), largest**2))
        share = jnp.where(identifies, 1, weigh(given[j], z))
        gain, own = jnp.where(index > j, ratio(cov, cov[j], lowest), 0), jnp.arange(rows.shape[1]) == width - count + j
        doubt = share * (1 - share) * (variance + jnp.minimum(jnp.abs(residual), largest) ** 2)
        excess = jnp.where(variance == 0, jnp.maximum(jnp.abs(residual) - 8 * root(floor[j]), 0), 0)
        facts = jnp.stack([z, variance, identifies.astype(dtype), excess])
        return (
            rows + jnp.outer(gain, jnp.where(own, 1, -share * row)),
            jnp.where(own[:width], doubt, weights),
            jnp.where((index[:count] == j)[:, None], facts[None], found),
        )

    start = rows, jnp.pad(errors.weights, (0, count)), jnp.zeros((count, 4), dtype)
    rows, weights, found = repeat(count, learn, start, longest=2)
    z, variances, identifies, contradiction = dot(order.T, found).T
    if predicted.unknown is not None:
        rank = lax.stop_gradient(predicted.unknown.rank - total(identifies))
        span = drop_rounding(rows[count:, width + 1 :], predicted.unknown.span)
        unknown = predicted.unknown._replace(span=jnp.where(rank > 0, span, 0), rank=rank)
    return Turns(
        shift=-rows[count:, width],
        cov=Covariance(Factor(rows[count:, :width], weights), unknown),
        z=z,
        log_scale=-0.5 * jnp.log(jnp.where(variances == 0, 1, 2 * jnp.pi * variances)),
        informs=(variances > 0) & (identifies == 0),
        identifies=identifies > 0,
        contradiction=contradiction,
    )
