"""Replacing a function of a normal state by a line and a noise, on which any method can run.

The extended filter takes the tangent at the mean. The unscented one takes the regression line
through sigma points. For ``x ~ N(m, L L')``, ``c = max(p, 3)`` and ``g±ⱼ = g(m ± √c Lⱼ)``:

    mean    ḡ = w g(m) + Σ sⱼ / c,    with sⱼ = (g+ⱼ + g−ⱼ) / 2 and w = 1 − p / c
    slope   A Lⱼ = (g+ⱼ − g−ⱼ) / (2 √c)
    noise   Ω = w (g(m) − ḡ)(g(m) − ḡ)' + Σ (sⱼ − ḡ)(sⱼ − ḡ)' / c

See García-Fernández, Svensson, Morelande and Särkkä (2015), Posterior linearization filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot, total
from jrobkal.backend.loops import repeat
from jrobkal.numerics.arithmetic import root
from jrobkal.numerics.factors import Factor, orthogonalize
from jrobkal.numerics.gain import inverse_deviations

Difference = Callable[[Array, Array], Array]


class Line(NamedTuple):
    """The function ``value + slope (x − point)``, plus an error with the covariance ``noise``."""

    point: Array
    value: Array
    slope: Array
    noise: Factor | None


def regression_line(
    function: Callable[[Array], Array], mean: Array, cov: Factor, difference: Difference
) -> Line:
    """Return the line through the sigma points. ``difference`` subtracts the function's values."""
    size = len(mean)
    spread = max(size, 3)
    (lower, variances), _ = orthogonalize(cov.basis, cov.weights, size)
    offsets = (lower * root(spread * variances)[None]).T
    values = jax.vmap(function)(mean[None] + jnp.vstack([0 * offsets[:1], offsets, -offsets]))
    center = values[0]
    ahead, behind = jnp.split(jax.vmap(difference, (0, None))(values[1:], center).T, 2, 1)
    bends = 0.5 * (ahead + behind)
    shift = total(bends) / spread
    along = 0.5 * (ahead - behind) * inverse_deviations(spread * variances)[None]

    def substitute(turn: Array | int, slope: Array) -> Array:
        """Solve ``slope @ lower = along`` for one more column, from the last to the first."""
        j = size - 1 - turn
        column = along[:, j] - dot(slope, lower[:, j])
        return jnp.where((jnp.arange(size) == j)[None], column[:, None], slope)

    weights = jnp.array([1 - size / spread] + [1 / spread] * size, mean.dtype)
    noise = Factor(jnp.hstack([-shift[:, None], bends - shift[:, None]]), weights)
    return Line(mean, center + shift, repeat(size, substitute, jnp.zeros_like(along)), noise)
