"""Gaussian hypotheses about a window of recent states, and how they merge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot, inner_products
from jrobkal.backend.loops import repeat
from jrobkal.numerics.arithmetic import gram, largest_deviation, ratio
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor, orthogonalize
from jrobkal.numerics.mixtures import average, pool
from jrobkal.numerics.nodes import exportable


@exportable
class Window(NamedTuple):
    """A Gaussian over the last ``n`` states, newest first.

    ``factor`` has ``n p`` rows but only the columns that the newest state needs. What is
    independent of that state, and so of all later readings, is kept only for each state by itself,
    in ``own`` ``(n, p, p)``.
    """

    mean: Array
    factor: Factor
    own: Array

    def newest(self, diffuse: Diffuse | None) -> Covariance:
        """Return the newest state's covariance, given the diffuse part of the whole window."""
        size = self.mean.shape[1]
        finite = Factor(self.factor.basis[:size], self.factor.weights)
        return Covariance(finite, diffuse and diffuse._replace(span=diffuse.span[:size]))

    def widened(self, by: Array) -> "Window":
        """Multiply the covariance by ``1 + by``, as far as later readings can see it."""
        basis, weights = self.factor
        added = jnp.minimum(by * weights, largest_deviation(by) ** 2)
        return self._replace(factor=Factor(basis, weights + added))

    def advanced(self, mean: Array, newest: Factor) -> "Window":
        """Return the window one step on. The new state's first sources are this window's own."""
        slots, size = self.mean.shape
        compact, orthogonal = orthogonalize(newest.basis, newest.weights, size)
        older = self.factor.basis[: (slots - 1) * size]
        width = len(self.factor.weights)
        # Regress the older states in one product. Subtracting what rounding left of the rows'
        # overlap makes that as accurate as taking them through Gram-Schmidt.
        weighted = orthogonal * newest.weights[None]
        inner = dot(older, weighted[:, :width].T)
        overlap = jnp.triu(dot(orthogonal, weighted.T), 1)

        def regress(j: Array | int, slopes: Array) -> Array:
            slope = ratio(inner[:, j] - inner_products(slopes, overlap[:, j]), compact.weights[j])
            return jnp.where((jnp.arange(size) == j)[None], slope[:, None], slopes)

        slopes = repeat(size, regress, jnp.zeros_like(inner))
        rest = jnp.pad(older, ((0, 0), (0, len(newest.weights) - width))) - dot(slopes, orthogonal)
        own = diagonal_blocks(Factor(rest, newest.weights), size)
        return Window(
            mean=jnp.vstack([mean, self.mean[:-1]]),
            factor=Factor(jnp.vstack([compact.basis, slopes]), compact.weights),
            own=jnp.concatenate([jnp.zeros_like(self.own[:1]), self.own[:-1] + own]),
        )


def diagonal_blocks(factor: Factor, size: int) -> Array:
    """Return the covariance of each state by itself."""
    blocks = factor.basis.reshape(len(factor.basis) // size, size, factor.basis.shape[1])
    return jax.vmap(gram, (0, None))(blocks, factor.weights)


def merge(log_weights: Array, windows: Window) -> Window:
    """Return the one window with the moments of a mixture of them."""
    mean, factor = pool(log_weights, windows.mean, windows.factor)
    return Window(mean, factor, average(jnp.exp(log_weights), windows.own))
