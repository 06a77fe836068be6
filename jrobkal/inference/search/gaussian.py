"""Kalman's smoother for a large model: one pass of the search with no site on, checked for lost digits."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, product
from jrobkal.backend.sums import total
from jrobkal.inference.search import passes
from jrobkal.inference.search.passes import Backward, Filtered, Start
from jrobkal.inference.search.sites import Layout, Readings, all_off, layout_of
from jrobkal.models.base import Model
from jrobkal.models.system import VAST, is_clearly_valid, matrices_at
from jrobkal.numerics.arithmetic import root, symmetrize
from jrobkal.numerics.dense import Matrix, keeps_digits, largest_variances, least_variances

# A prior with this many times the noise's variance would cost four digits in the backward pass.
_WIDE = 100.0


def _without_wide_priors(model: Model, typical: Array) -> tuple[Model, Array]:
    """The model with its wide priors taken as unknown, and their precisions, which least squares handles exactly."""
    variances, unknown = diagonal(model.initial_cov), 0 * typical if model.unknown is None else model.unknown
    alone = total(jnp.abs(model.initial_cov)) == variances
    wide = alone & (variances > _WIDE * typical) & (unknown < 0.5)
    # The pass gives an unknown state the variance ``typical`` by itself.
    excess = jnp.where(wide, variances - typical, 0)
    narrow = dataclasses.replace(
        model,
        initial_cov=model.initial_cov - jnp.diag(jnp.where(wide, variances, 0)),
        unknown=jnp.where(wide, 1, unknown),
    )
    return narrow, jnp.where(wide, 1 / jnp.where(wide, excess, 1), 0)


def _is_sound(model: Model, readings: Readings, layout: Layout, filtered: Filtered, start: Start) -> Array:
    """Whether the forward pass and the estimate of the start have kept half of their digits."""

    def at(step: Array, y: Array, now: Filtered) -> Array:
        _, observation, state_cov, obs_cov = matrices_at(model, step)
        least = jnp.minimum(least_variances(observation, state_cov, obs_cov), 1 / diagonal(now.precision))
        largest = diagonal(now.innovation_cov) + largest_variances(Matrix(now.cov), observation)
        return keeps_digits(largest, jnp.where(jnp.isfinite(y), least, jnp.inf))

    steps = jnp.arange(len(readings.y), dtype=jnp.int32)
    sound = jax.vmap(at)(steps, readings.y, filtered._replace(transition=None)).all() & is_clearly_valid(model)
    if model.unknown is None:
        return sound
    columns, variances = filtered.innovation[..., 1:], diagonal(start.cov)[1:]
    information = (columns[:, :, None] * filtered.precision[..., None] * columns[:, None]).sum((0, 1, 2))
    # The readings must outweigh the variance that stands in for an infinite one.
    pinned = keeps_digits(
        jnp.ones_like(variances),
        VAST * layout.unit[:, len(layout.axes) :].max() / jnp.where(model.unknown > 0.5, variances, 0),
    )
    return sound & pinned & keeps_digits(information * variances, jnp.ones_like(variances))


def gaussian_pass(model: Model, y: Array, length: Array) -> tuple[Array, Array, Array]:
    """The smoothed means and covariances, and whether they are sound."""
    readings = Readings(y, length, jnp.zeros(y.shape, bool), jnp.zeros(y.shape[1], y.dtype))
    layout = lax.stop_gradient(layout_of(model, readings))
    model, known = _without_wide_priors(model, layout.start)
    filtered = passes.run_forward(model, readings, layout, all_off(model, y))
    start = passes.estimate_start(model, readings, layout, filtered, known)

    def smoothed(now: Filtered, back: Backward) -> tuple[Array, Array, Array]:
        columns = now.mean + product(now.cov, back.r)
        given_start = now.cov - product(product(now.cov, back.n), now.cov)
        cov = symmetrize(given_start + product(product(columns, start.cov), columns.T))
        own = Matrix(now.cov).variances()
        largest = own * (1 + total(root(own * Matrix(back.n).variances())) ** 2)
        sound = keeps_digits(largest, jnp.where(largest == 0, 1, Matrix(cov).variances()))
        return total(columns * start.estimate[None]), cov, sound

    mean, cov, sound = passes.scan_back(layout, filtered, smoothed)
    sound = (
        sound.all()
        & jnp.isfinite(mean).all()
        & _is_sound(*lax.stop_gradient((model, readings, layout, filtered, start)))
    )
    return mean, cov, sound
