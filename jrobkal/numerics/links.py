"""Smoothing as a chain of links, each a state given the one after it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot
from jrobkal.numerics import kalman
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


def follow_back(mean: Array, cov: Factor, link_at: Any, inputs: Any) -> tuple[Array, Array]:
    """All means and covariances, from the last step's and ``link_at(inputs[t])`` for the others."""

    def retreat(later: tuple[Array, Factor], now: Any) -> tuple[tuple[Array, Factor], tuple[Array, Array]]:
        link: Link = link_at(now)
        mean = link.mean + dot(link.slope, later[0] - link.anchor)
        cov = compress(later[1].mapped(link.slope).plus(link.residual))
        return (mean, cov), (mean, cov.dense())

    means, covs = loops.scan(retreat, (mean, compress(cov)), inputs, reverse=True)[1]
    return jnp.concatenate([means, mean[None]]), jnp.concatenate([covs, cov.dense()[None]])
