"""Kalman's update for readings that may be bad, one coordinate after the other.

Given the earlier ones, coordinate ``j`` has the residual ``r``, its variance ``f`` and the gain
``k``. If it is used with probability ``w``, the mixture of using and ignoring it has the moments

    x ← x + w k r          P ← P − w f k k' + w (1 − w) r² k k'

This is the Gram-Schmidt update of ``factors.py`` with each row operation scaled by ``w``. One more
source for each coordinate, along ``k`` and with the variance ``w (1 − w) (f + r²)``, completes the
covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.backend.loops import repeat
from jrobkal.numerics.arithmetic import largest_deviation, root
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.diffuse import eliminate
from jrobkal.numerics.factors import Factor, joint_rows, onto_constraints, regress_on_row
from jrobkal.numerics.gain import inverse_deviations, log_scales


class SequentialUpdate(NamedTuple):
    """The updated state, and what each coordinate showed given the earlier ones.

    Attributes:
        shift: The change of the mean.
        cov: The new covariance.
        z: ``r / sqrt(f)``, or 0 unless the coordinate ``informs``.
        log_scale: The log of the normal density's constant, or 0 where the coordinate is missing.
        informs: Which coordinates had a finite and positive variance.
        identifies: Which coordinates identified a diffuse direction. They are used in full.
        contradiction: The residual of a coordinate without variance, beyond rounding error.
    """

    shift: Array
    cov: Covariance
    z: Array
    log_scale: Array
    informs: Array
    identifies: Array
    contradiction: Array


def update_sequentially(
    predicted: Covariance,
    observation: Array,
    noise: Form,
    innovation: Array,
    observed: Array,
    order: Array,
    given: Array,
    weigh: Callable[[Array, Array], Array],
    disturbance: Array | None = None,
) -> SequentialUpdate:
    """Update with ``w = weigh(given[j], z[j])``, in the order of a permutation matrix's rows.

    ``disturbance`` is as in ``Form.conditioned``.
    """
    count = len(observation)
    dtype = observation.dtype
    largest = largest_deviation(innovation)
    picked = jnp.where(observed[None], order, 0)
    present = jnp.any(picked != 0, axis=1)
    observation = dot(picked, observation)
    given = dot(order, given)
    disturbance = None if disturbance is None else dot(order, disturbance)
    elimination, diffuse = eliminate(predicted.diffuse, observation, present)
    # The extra columns are the sources that the mixture adds, and then the residual.
    extra = jnp.pad(dot(picked, innovation)[:, None], ((0, 0), (count, 0)))
    errors = noise.factored().mapped(picked)
    finite = predicted.finite.factored()
    rows, weights, floor = joint_rows(
        finite, observation, errors, elimination, extra, disturbance=disturbance
    )
    first_added = len(weights)

    def weigh_one(j: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, weights, found = carry
        gain, variance = regress_on_row(rows, weights, j, floor)
        residual = rows[j, -1]
        z = jnp.clip(residual * inverse_deviations(variance), -(largest**2), largest**2)
        share = weigh(given[j], z)
        is_added = jnp.arange(rows.shape[1]) == first_added + j
        added = share * (1 - share) * (variance + jnp.minimum(jnp.abs(residual), largest) ** 2)
        excess = jnp.maximum(jnp.abs(residual) - 8 * root(floor[j]), 0)
        facts = jnp.stack([z, variance, jnp.where(variance == 0, excess, 0)])
        return (
            rows + jnp.outer(gain, jnp.where(is_added, 1, -share * rows[j])),
            jnp.where(is_added[:-1], added, weights),
            jnp.where((jnp.arange(count) == j)[:, None], facts[None], found),
        )

    start = rows, jnp.pad(weights, (0, count)), jnp.zeros((count, 3), dtype)
    rows, weights, found = repeat(count, weigh_one, start, longest=2)
    known = elimination.informs & (found[:, 1] == 0)
    filtered = onto_constraints(Factor(rows[count:, :-1], weights), observation, errors, known)
    z, variances, contradiction = dot(order.T, found).T
    log_scale = log_scales(variances)
    if elimination.log_scales is not None:
        log_scale += dot(order.T, elimination.log_scales)
    return SequentialUpdate(
        shift=-rows[count:, -1],
        cov=Covariance(filtered, diffuse),
        z=z,
        log_scale=log_scale,
        informs=variances > 0,
        identifies=dot(order.T, (present & ~elimination.informs).astype(dtype)) > 0,
        contradiction=contradiction,
    )
