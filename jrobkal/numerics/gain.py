"""The Kalman gain, and the density of an innovation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.numerics.arithmetic import length, ratio, root

# The normal law's 97.5% quantile, which makes a 95% band.
BAND = 1.959963984540054
# In the robust density, this share of each standardized residual's law is Cauchy with this scale.
_BAD_SHARE = 0.05
_BAD_SCALE = 10.0
# A reading's rounding is traced back through this many states, such as a slope and its own slope.
_HIDDEN_LEVELS = 2


class Gain(NamedTuple):
    """The matrices that turn an innovation ``e`` into a correction and a likelihood.

    Attributes:
        matrix: The gain ``M``. Kalman's correction is ``M e``.
        decorrelate: ``decorrelate @ e`` are uncorrelated residuals. The row of a reading is zero
            if that reading is missing or identifies a diffuse direction.
        correlate: This matrix maps the residuals back to ``e``.
        variances: The variances of the residuals.
        scales: The inverses of their standard deviations, or 0 where they have no variance.
        rounding: The standard deviation that rounding may have hidden in each residual.
        log_scale: The logarithm of the density's normalizing constant.
        identifying: Whether a reading identified a diffuse direction.
    """

    matrix: Array
    decorrelate: Array
    correlate: Array
    variances: Array
    scales: Array
    rounding: Array
    log_scale: Array
    identifying: Array

    @property
    def whiten(self) -> Array:
        """``whiten @ e`` is standard normal, except for zeros where a residual has no variance."""
        return self.scales[:, None] * self.decorrelate

    @property
    def color(self) -> Array:
        """``color @ whiten @ e`` is ``e`` again."""
        return self.correlate * root(self.variances)[None]

    def distance(self, innovation: Array) -> Array:
        """Return the Mahalanobis length of an innovation."""
        return length(self.scales * dot(self.decorrelate, innovation))

    def log_density(self, innovation: Array, size: Array, heavy_tails: bool = False) -> Array:
        """Return the normal or the robust log-density. ``size`` is as in ``System.magnitude``."""
        residuals = dot(self.decorrelate, innovation)
        size = dot(jnp.abs(self.decorrelate), size + jnp.abs(innovation))
        noiseless = jnp.where(self.variances == 0, residuals, 0)
        impossible = is_impossible(noiseless, size, self.rounding)
        if heavy_tails:
            terms = jnp.logaddexp(*_good_and_bad(self.scales * self._robust_residuals(innovation)))
        else:
            terms = -0.5 * _squared(self.scales * residuals)
        terms = jnp.where(self.variances == 0, 0, terms)
        return jnp.where(impossible, -jnp.inf, self.log_scale + total(terms))

    def _robust_residuals(self, innovation: Array) -> Array:
        """Let each reading inform the later ones' residuals only as far as it looks good."""
        if len(innovation) == 1:
            return self.decorrelate[0] * innovation
        variances = dot(self.correlate * self.correlate, self.variances)
        good, bad = _good_and_bad(innovation * inverse_deviations(variances))
        share = jnp.where(self.identifying, 1, jax.nn.sigmoid(good - bad))
        own = diagonal(self.decorrelate) * (1 - share) * innovation
        return dot(self.decorrelate, share * innovation) + own


def _squared(z: Array) -> Array:
    # Absurd readings saturate, so that a sum of 10⁸ densities does not overflow.
    largest = float(jnp.finfo(z.dtype).max) ** 0.5 * 1e-4
    return jnp.clip(z, -largest, largest) ** 2


def _good_and_bad(z: Array) -> tuple[Array, Array]:
    """Return the logs of the robust density's two terms, less the normal law's constant."""
    cauchy = math.log(_BAD_SHARE * math.sqrt(2 / math.pi) / _BAD_SCALE)
    squares = _squared(z)
    return math.log1p(-_BAD_SHARE) - 0.5 * squares, cauchy - jnp.log1p(squares / _BAD_SCALE**2)


def inverse_deviations(variances: Array) -> Array:
    """Return ``variances ** -0.5``, or 0 where there is no variance."""
    return root(ratio(1.0, variances))


def log_scales(variances: Array) -> Array:
    """Return the log of each normal density's constant, or 0 where there is no variance."""
    return -0.5 * jnp.log(jnp.where(variances == 0, 1, 2 * jnp.pi * variances))


def loadings(transition: Array, observation: Array) -> Array:
    """Return how much each state moves each reading, directly or else through the transition.

    The arguments are ``|F|`` and ``|Z|``.
    """
    seen = observation
    for _ in range(_HIDDEN_LEVELS):
        seen = jnp.where(seen > 0, seen, dot(seen, transition))
    return seen


def magnitude_weights(seen: Array) -> Array:
    """Return ``W`` such that ``W |x|`` bounds the numbers behind each predicted reading.

    ``seen`` holds the ``loadings``. A state that is zero may hold the rounding error of the states
    that it was found from, so those count too. Each is converted to the reading's unit.
    """
    # This is the size in each state's unit that moves the readings as much as another state does.
    conversions = dot(ratio(1.0, seen).T, seen)
    return dot(seen, conversions)


def is_impossible(residuals: Array, size: Array, rounding: Array | float) -> Array:
    """Tell whether residuals that must be zero are too large to be rounding error.

    ``size`` bounds the numbers of which they are differences. Rounding adds up over the steps, so
    it may take half of the digits.
    """
    tolerance = float(jnp.finfo(size.dtype).eps) ** 0.5 * size + 8 * rounding
    return jnp.any(jnp.abs(residuals) > tolerance)
