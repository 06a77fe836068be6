"""The moments of a mixture, whose components lie along the leading axis."""

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import total
from jrobkal.numerics.arithmetic import largest_deviation
from jrobkal.numerics.factors import Factor


def average(weights: Array, stack: Array) -> Array:
    """Return the weighted sum over the leading axis."""
    return total(weights.reshape(-1, *[1] * (stack.ndim - 1)) * stack, 0)


def logs(weights: Array) -> Array:
    """Return the weights' logarithms, with a finite value and derivative at 0."""
    return jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.8))


def pool(log_weights: Array, means: Array, factors: Factor) -> tuple[Array, Factor]:
    """Return the mean and the covariance of a mixture, whose weights sum to 1."""
    weights = jnp.exp(log_weights)
    limit = largest_deviation(means)
    mean = average(weights, means)
    deviations = (means - mean[None]).reshape(len(means), -1)
    deviations = jnp.clip(jnp.exp(0.5 * log_weights)[:, None] * deviations, -limit, limit)
    within = Factor(
        factors.basis.swapaxes(0, 1).reshape(factors.basis.shape[1], -1),
        (weights[:, None] * factors.weights).ravel(),
    )
    return mean, within.plus(Factor(deviations.T, jnp.ones_like(weights)))


def moments(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """Do what ``pool`` does on plain matrices and weights."""
    nothing = Factor(covs[:, :, :0], means[:, :0])
    mean, between = pool(logs(weights), means, nothing)
    return mean, average(weights, covs) + between.dense()
