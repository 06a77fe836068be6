"""Looking at an array's neighboring steps, and reducing arrays that have a row for each step."""

import operator
from functools import reduce

from jax import Array

from jrobkal.backend.algebra import matmul
from jrobkal.backend.host import array_namespace, padded


def ahead(x: Array, steps: int) -> Array:
    """Return each step's entry from that many steps later, or earlier if ``steps`` is negative.

    Beyond the ends the entries are zero.
    """
    if steps < 0:
        return padded(x, -steps, 0)[: len(x)]
    return padded(x, 0, steps)[steps:]


def nearby_max(x: Array, reach: int) -> Array:
    """Return the largest entry within ``reach`` steps of each step."""
    xp = array_namespace(x)
    x = padded(x, reach, reach, fill=-xp.inf)
    covered = 1
    while covered <= 2 * reach:
        more = min(covered, 2 * reach + 1 - covered)
        x = xp.maximum(x[:-more], x[more:])
        covered += more
    return x


def quantile_neighbors(x: Array, share: float, axis: int) -> tuple[Array, Array]:
    """Return the entries just below and just above a quantile, skipping NaN."""
    xp = array_namespace(x)
    ordered = xp.sort(x, axis)
    place = share * xp.maximum((~xp.isnan(x)).sum(axis, keepdims=True) - 1, 0).astype(x.dtype)
    below = xp.take_along_axis(ordered, xp.floor(place).astype(xp.int32), axis)
    above = xp.take_along_axis(ordered, xp.ceil(place).astype(xp.int32), axis)
    return below.squeeze(axis), above.squeeze(axis)


def any_in_row(flags: Array) -> Array:
    """Return ``flags.any(1)``, which NumPy is slow to do for many short rows."""
    return reduce(operator.or_, flags.T) if flags.shape[1] <= 8 else flags.any(1)


def column_sums(x: Array) -> Array:
    """Sum over the first axis. NumPy's own sum over many short rows is ten times slower."""
    return matmul(array_namespace(x).ones(len(x), x.dtype), x)
