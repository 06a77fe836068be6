"""Quantiles of the χ² law, and the test of an innovation against one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaln

from jrobkal.data.inputs import checked, scalar
from jrobkal.numerics.roots import bisect, implicit_root

# A soft test's verdict rises from 0 to 1 over about this share of the limit.
_SOFTNESS = 0.05


def limits(level: Array, most: int) -> Array:
    """Return the root of the quantile for each of 1 to ``most`` degrees of freedom.

    A Mahalanobis distance is compared with these roots. They are differentiable in ``level``.
    """
    halves = jnp.arange(most // 2 + 1, dtype=level.dtype) + 1

    def limit(freedom: Array) -> Array:
        powers = freedom / 2 - halves

        def excess(radius: Array) -> Array:
            # For whole degrees of freedom the tail is a finite sum.
            half = 0.5 * radius * radius
            terms = jnp.exp(powers * jnp.log(half) - half - gammaln(jnp.maximum(powers, 0) + 1))
            tail = jnp.where(powers >= 0, terms, 0).sum() + freedom % 2 * erfc(radius / 2**0.5)
            return jnp.log(tail) - jnp.log1p(-level)

        high = jnp.sqrt(freedom) + jnp.sqrt(-2 * jnp.log1p(-level)) + 1
        return implicit_root(excess, lambda: bisect(excess, jnp.zeros_like(high), high, 10), high)

    return jax.vmap(limit)(jnp.arange(1, most + 1, dtype=level.dtype))


def same_quantile(distance: Array, freedom: Array) -> Array:
    """Return the distance that is as rare in so many dimensions as this one is in one.

    That uses the cube roots of Wilson and Hilferty, and is within 3% up to five deviations.
    """
    spread = jnp.sqrt(freedom) * (1 - 2 / (9 * freedom)) + distance ** (2 / 3) - 7 / 9
    return jnp.where(freedom > 1, spread**1.5 / freedom**0.25, distance)


def read_level(quantile: Any) -> Array:
    """Read the level of a test."""
    return scalar(
        "quantile", checked("quantile", quantile, lambda x: (x > 0) & (x < 1), "in (0, 1)")
    )


def exceeds(distance: Array, observed: Array, all_limits: Array, soft: bool) -> Array:
    """Return 1 beyond the limit for the ``observed`` coordinates, and 0 within it.

    A ``soft`` test has a gradient. An invalid level that was traced gives NaN.
    """
    limit = all_limits[jnp.maximum(observed.sum(), 1) - 1]
    if soft:
        return jax.nn.sigmoid((distance / limit - 1) / _SOFTNESS)
    return (distance > limit).astype(distance.dtype) + 0 * limit
