"""Medians of many short samples at once."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.switch import PLAIN

Pair = tuple[Array, Array]

_LONGEST_NETWORK = 16


@jax.custom_jvp
def _ordered(a: Array, b: Array) -> Pair:
    return jnp.minimum(a, b), jnp.maximum(a, b)


@_ordered.defjvp
def _ordered_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    # The built-in rule asks which input equals the minimum, and finds none if XLA has rounded that
    # input anew.
    swap = primals[1] < primals[0]
    a, b = tangents
    return _ordered(*primals), (jnp.where(swap, b, a), jnp.where(swap, a, b))


def _sorted(rows: list[Array]) -> list[Array]:
    """Sort by Batcher's network (Knuth's algorithm 5.2.2M), which vectorizes."""
    top = 1 << max(len(rows) - 1, 1).bit_length() - 1
    stride = top
    while stride:
        span = top
        offset = 0
        distance = stride
        while distance:
            for i in range(len(rows) - distance):
                if i & stride == offset:
                    rows[i], rows[i + distance] = _ordered(rows[i], rows[i + distance])
            distance = span - stride
            offset = stride
            span = span // 2
        stride //= 2
    return rows


def median(samples: Array) -> Array:
    """Return the median over the first axis, skipping NaN. It is NaN if nothing is left."""
    if len(samples) > _LONGEST_NETWORK or PLAIN:
        return jnp.nanmedian(samples, 0)
    missing = jnp.isnan(samples)
    present = reduce(jnp.add, [(~row).astype(jnp.int32) for row in missing])
    rows = _sorted(list(jnp.where(missing, jnp.inf, samples)))
    lower = upper = rows[0]
    for i in range(1, len(rows) // 2 + 1):
        lower = jnp.where(present > 2 * i, rows[i], lower)
        upper = jnp.where(present >= 2 * i, rows[i], upper)
    return jnp.where(present > 0, 0.5 * lower + 0.5 * upper, jnp.nan)
