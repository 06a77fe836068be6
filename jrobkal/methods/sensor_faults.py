"""Finding the sensors that are at fault, and telling their fault from the estimate's."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.backend.loops import repeat
from jrobkal.methods.update import Update, covariances_of
from jrobkal.numerics.arithmetic import largest_deviation, length, ratio
from jrobkal.numerics.gain import inverse_deviations

# Trusted sensors see a move of the state if it changes them by this share of its size.
_SEEN = 0.5


def exclusion_weights(update: Update, fails: Callable[[Array, Array, Array], Array]) -> Array:
    """Drop the sensor with the largest leave-one-out residual for as long as the rest fail a test.

    Navigation calls this fault detection and exclusion. ``fails(distance, residual, left)`` is 1 or
    0, given the distance of the sensors that are ``left`` and that residual in standard deviations.
    """
    whiten = covariances_of(update).gain.whiten
    own = total(whiten * whiten, 0)
    limit = ratio(largest_deviation(own), inverse_deviations(ratio(1.0, own)))
    innovation = jnp.where(own > 0, jnp.clip(update.innovation, -limit, limit), 0)
    index = jnp.arange(len(own))

    def exclude_worst(_: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        whiten, left, failed, weights = carry
        # A dropped reading counts as 0, so that its size costs the others no digits.
        errors = dot(whiten, jnp.where(left, innovation, 0))
        scales = jnp.where(left, inverse_deviations(total(whiten * whiten, 0)), 0)
        residuals = jnp.abs(dot(whiten.T, errors)) * scales
        is_worst = left & (index == jnp.argmax(jnp.where(left, residuals, -1)))
        failed *= fails(length(errors), residuals.max(), left)
        column = dot(whiten, jnp.where(is_worst, scales, 0))
        whiten -= jnp.outer(column, dot(whiten.T, column))
        return whiten, left & ~is_worst, failed, jnp.where(is_worst, 1 - failed, weights)

    start: tuple[Array, ...] = whiten, update.observed, jnp.ones((), own.dtype), jnp.ones_like(own)
    return repeat(len(own), exclude_worst, start, longest=2)[-1]


def in_deviations(update: Update, move: Array) -> Array:
    """Return a move of the state in the standard deviations of its prediction."""
    return move * inverse_deviations(covariances_of(update).predicted.finite.variances())


def pull_of(update: Update, rejected: Array) -> Array:
    """Return the direction in which the rejected readings would move the state."""
    limit = largest_deviation(update.innovation)
    pull = dot(update.gain, jnp.where(rejected, jnp.clip(update.innovation, -limit, limit), 0))
    return ratio(pull, jnp.abs(in_deviations(update, pull)).max())


def is_refuted(update: Update, pull: Array, trusted: Array) -> Array:
    """Tell whether the trusted sensors would show an error of the estimate in this direction."""
    variances = covariances_of(update).predicted.finite.mapped(update.observation).variances()
    seen = jnp.where(trusted, dot(update.observation, pull) * inverse_deviations(variances), 0)
    return total(seen * seen) > (_SEEN * jnp.abs(in_deviations(update, pull)).max()) ** 2


def is_out_of_reach(update: Update, rejected: Array) -> Array:
    """Tell whether a wider prediction could still reach one of the rejected readings."""
    reach = jnp.minimum(jnp.abs(update.innovation), largest_deviation(update.innovation))
    return jnp.any(rejected & (reach**2 > diagonal(update.innovation_cov)))
