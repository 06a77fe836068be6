"""Quantiles of the χ² law."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaln

from jrobkal.numerics.roots import bisect, implicit_root


def quantiles(level: Array, most: int) -> Array:
    """Return the quantile for each of 1 to ``most`` degrees of freedom.

    The quantiles are differentiable in ``level``.
    """
    halves = jnp.arange(most // 2 + 1, dtype=level.dtype) + 1

    def quantile(freedom: Array) -> Array:
        powers = freedom / 2 - halves

        def excess(radius: Array) -> Array:
            # For whole degrees of freedom the tail is a finite sum.
            half = 0.5 * radius * radius
            terms = jnp.exp(powers * jnp.log(half) - half - gammaln(jnp.maximum(powers, 0) + 1))
            tail = jnp.where(powers >= 0, terms, 0).sum() + freedom % 2 * erfc(radius / 2**0.5)
            return jnp.log(tail) - jnp.log1p(-level)

        high = jnp.sqrt(freedom) + jnp.sqrt(-2 * jnp.log1p(-level)) + 1
        return (
            implicit_root(excess, lambda: bisect(excess, jnp.zeros_like(high), high, 10), high) ** 2
        )

    return jax.vmap(quantile)(jnp.arange(1, most + 1, dtype=level.dtype))
