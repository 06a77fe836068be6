"""Smoothing as a chain of links, each a state given the one after it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.lengths import scan_first
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import root
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.factors import Factor, compress


class Link(NamedTuple):
    """A state given the next one: ``mean + slope @ (next - anchor)``, with the covariance ``residual``."""

    mean: Array
    anchor: Array
    slope: Array
    residual: Factor


def regress(cov: Covariance, transition: Array, noise: Factor, vast: Array, amplitude: float) -> tuple[Array, Factor]:
    """The ``slope`` and ``residual`` of a state given ``transition @ state + noise``."""
    gain, rest = kalman.update(cov, transition, noise, jnp.ones(len(transition), bool), amplitude)
    return gain.matrix, rest.bounded(vast)


def follow_back(mean: Array, cov: Factor, link_at: Any, inputs: Any, length: Array | None) -> tuple[Array, Array]:
    """All means and covariances, from the last step's and ``link_at(inputs[t])`` for the others.

    In a padded series the last step is the last of ``length``, and is repeated from there on.
    """

    def retreat(later: tuple[Array, Factor], now: Any) -> tuple[tuple[Array, Factor], tuple[Array, Array]]:
        link: Link = link_at(now)
        mean = link.mean + dot(link.slope, later[0] - link.anchor)
        cov = compress(later[1].mapped(link.slope).plus(link.residual))
        return (mean, cov), (mean, cov.dense())

    def ending_with(earlier: Array, last: Array) -> Array:
        whole = jnp.concatenate([earlier, last[None]])
        if length is None:
            return whole
        return jnp.where(lax.broadcasted_iota(length.dtype, whole.shape, 0) < length - 1, whole, last[None])

    def loop(last: tuple[Array, Factor], inputs: Any) -> tuple[Array, Array]:
        return scan_first(retreat, last, inputs, None if length is None else length - 1, reverse=True)[1]

    means, covs = one_kernel(loop, (mean, compress(cov)), inputs)
    return ending_with(means, mean), ending_with(covs, cov.dense())


def draw_back(mean: Array, cov: Factor, link_at: Any, inputs: Any, key: Array, draws: int) -> Array:
    """Paths ``(draws, T, p)`` along the same chain: each state is drawn given the one after it."""

    def noise(factor: Factor, key: Array) -> Array:
        normals = jax.random.normal(key, (draws, len(factor.weights)), mean.dtype)
        return dot(normals * root(factor.weights)[None], factor.basis.T)

    def retreat(later: Array, now: tuple[Any, Array]) -> tuple[Array, Array]:
        link: Link = link_at(now[0])
        states = link.mean[None] + dot(later - link.anchor[None], link.slope.T) + noise(link.residual, now[1])
        return states, states

    keys = jax.random.split(key, len(jax.tree.leaves(inputs)[0]) + 1)
    last = mean[None] + noise(cov, keys[-1])
    earlier = loops.scan(retreat, last, (inputs, keys[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]]).swapaxes(0, 1)
