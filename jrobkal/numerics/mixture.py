"""Gaussian hypotheses about a window of recent states, and how they merge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.numerics.factors import Factor, orthogonalize
from jrobkal.numerics.small import dot, symmetrize


class Window(NamedTuple):
    """A Gaussian over the last ``n`` states, newest first.

    ``factor`` has ``n p`` rows but only the columns that the newest state needs. What is
    independent of that state, and so of all later readings, is kept only for each state
    (``own``, ``(n, p, p)``) and for each with the next older one (``cross``, ``(n - 1, p, p)``).
    """

    mean: Array
    factor: Factor
    own: Array
    cross: Array

    def absorbing(self, factor: Factor) -> "Window":
        """The window with the given factor, compressed to ``p`` columns."""
        count, size = self.mean.shape
        compact, rest = orthogonalize(factor.basis, factor.weights, size)
        own, cross = block_moments(Factor(rest.at[:size].set(0), factor.weights), count)
        return Window(self.mean, compact, self.own + own, self.cross + cross)


def block_moments(factor: Factor, count: int) -> tuple[Array, Array]:
    """The covariance's diagonal blocks, and those to their right."""
    blocks = factor.basis.reshape(count, -1, factor.basis.shape[1])
    product = jax.vmap(lambda a, b: dot(a * factor.weights, b.T))
    return symmetrize(product(blocks, blocks)), product(blocks[:-1], blocks[1:])


def largest_deviation(like: Array) -> float:
    """A cap on standard deviations, so that absurd readings cannot overflow a variance."""
    return float(jnp.finfo(like.dtype).max) ** 0.37


def average(weights: Array, stack: Array) -> Array:
    """The weighted sum over the leading axis."""
    return dot(stack.reshape(len(stack), -1).T, weights).reshape(stack.shape[1:]) if stack.size else stack.sum(0)


def pool(log_weights: Array, means: Array, factors: Factor) -> tuple[Array, Factor]:
    """The mean and the covariance of a mixture, whose weights sum to 1."""
    weights, limit = jnp.exp(log_weights), largest_deviation(means)
    mean = average(weights, means)
    deviations = jnp.clip(jnp.exp(0.5 * log_weights)[:, None] * (means - mean).reshape(len(means), -1), -limit, limit)
    within = Factor(jnp.hstack(list(factors.basis)), (weights[:, None] * factors.weights).ravel())
    return mean, within.plus(Factor(deviations.T, jnp.ones_like(weights)))


def merge(log_weights: Array, windows: Window) -> Window:
    """The one window with the moments of a mixture of them."""
    weights = jnp.exp(log_weights)
    mean, factor = pool(log_weights, windows.mean, windows.factor)
    return Window(mean, factor, average(weights, windows.own), average(weights, windows.cross))
