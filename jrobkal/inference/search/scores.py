"""The two passes given the shocks that are on, and the score of every candidate shock."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import dot, matmul, product
from jrobkal.inference.augmented import Augmented, Start, augmented_pass
from jrobkal.inference.backward import Adjoint, Disturbances, Filtered, backward_pass
from jrobkal.inference.search.shocks import Layout, Readings, Shocks
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import Jump
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix
from jrobkal.numerics.time_axis import PerStep

# ShockEstimates are judged together in blocks of this many steps.
BLOCK = 4

_each = jax.vmap(dot)


class Scores(NamedTuple):
    """The candidate shocks' ``u`` and ``D``.

    Attributes:
        score: ``u``, of shape ``(T, n)``.
        information: ``D`` between a step's shocks and those of that and the following steps, of
            shape ``(T, BLOCK, n, n)``.
    """

    score: Array
    information: Array


class Backward(NamedTuple):
    """What the search keeps of each step of the backward pass.

    Attributes:
        adjoint: ``r`` and ``N`` of the filtered state.
        score: ``u`` of each candidate shock, in the columns of the augmented filter.
        cross: The covariance of the predicted state's ``r`` with each ``u``.
        information: ``D`` of the readings.
        transition: ``F`` of the next step, or None if it is the same at every step.
    """

    adjoint: Adjoint
    score: Array
    cross: Array
    information: Array
    transition: Array | None


def with_shocks(
    model: Model, y: Array, directions: Array, shocks: Shocks
) -> tuple[Model, Array, Jump]:
    """Return the model, the readings and the jumps that include these shocks."""
    jump_variance, noise = jnp.split(shocks.variance, [len(directions)], 1)
    jump_size, bias = jnp.split(shocks.center, [len(directions)], 1)
    added = jax.vmap(jnp.diag)(noise)
    model = dataclasses.replace(model, obs_cov=jnp.broadcast_to(model.obs_cov, added.shape) + added)
    mean: Any = PerStep(matmul(jump_size, directions))
    variance: Any = PerStep(jump_variance)
    return model, y - bias, Jump(mean, Factor(directions.T, variance))


def _shocked(
    model: Model, readings: Readings, layout: Layout, shocks: Shocks
) -> tuple[Model, Array, Jump]:
    """Do the same, and give readings without noise as much of it as the recursion's rounding."""
    jumps = len(layout.axes)
    eps = float(jnp.finfo(readings.y.dtype).eps)
    floor = 16 * eps * lax.stop_gradient(layout.unit[:, jumps:]) + readings.resolution[None]
    shocks = shocks._replace(variance=shocks.variance + jnp.pad(floor, ((0, 0), (jumps, 0))))
    return with_shocks(model, readings.y, layout.directions, shocks)


def run_forward(model: Model, readings: Readings, layout: Layout, shocks: Shocks) -> Augmented:
    """Run the augmented filter on plain matrices, with the shocks that are on."""
    model, y, jumps = _shocked(model, readings, layout, shocks)
    return augmented_pass(
        model,
        y,
        form=Matrix,
        length=readings.length,
        checkpointed=True,
        jumps=jumps,
        for_scores=True,
    )


def run_backward(
    model: Model, readings: Readings, layout: Layout, shocks: Shocks, filtered: Filtered
) -> Backward:
    """Run the backward pass after ``run_forward``."""
    model, _, jumps = _shocked(model, readings, layout, shocks)
    constant = isinstance(model, LinearModel) and model.transition.ndim == 2

    def keep(_: Filtered, back: Disturbances) -> Backward:
        return Backward(
            adjoint=back.filtered,
            score=jnp.vstack([product(layout.directions, back.predicted.r), back.score]),
            cross=jnp.hstack([product(layout.directions, back.predicted.n).T, back.cross]),
            information=back.information,
            transition=None if constant else back.transition.matrix,
        )

    # The padding's means are zero, where a nonlinear model may have no finite Jacobian.
    real = jnp.arange(len(readings.y), dtype=jnp.int32) < readings.length
    mean = jnp.where(real[:, None, None], filtered.mean, filtered.mean[:1])
    filtered = filtered._replace(mean=mean)
    return backward_pass(model, filtered, keep, length=readings.length, jumps=jumps)


def _ahead(x: Array, steps: int) -> Array:
    """Return each step's entry from that many steps later, with zeros past the end."""
    return jnp.concatenate([x[steps:], jnp.zeros_like(x[:steps])])


def shock_scores(
    model: Model, layout: Layout, filtered: Filtered, start: Start, back: Backward
) -> Scores:
    """Return the candidate shocks' scores and information, given that the start is estimated."""
    steps, size, _ = filtered.mean.shape
    jumps = len(layout.axes)
    directions = jnp.broadcast_to(layout.directions.T, (steps, size, jumps))
    upper = _each(directions.mT, back.cross)
    lower = jnp.concatenate([upper[:, :, jumps:].mT, back.information], 2)
    band = [jnp.concatenate([upper, lower], 1)]
    # This is what each shock leaves in the filter's error. It is followed from step to step.
    left = directions - _each(filtered.gain, _each(filtered.observation, directions))
    left = jnp.concatenate([left, -filtered.gain], 2)
    transitions = back.transition
    if transitions is None:
        assert isinstance(model, LinearModel)
        transitions = jnp.broadcast_to(model.transition, (steps, size, size))
    for lag in range(1, BLOCK):
        left = _each(_ahead(transitions, lag - 1), left)
        band.append(_each(left.mT, _ahead(back.cross, lag)))
        seen = _each(_ahead(filtered.observation, lag), left)
        left = left - _each(_ahead(filtered.gain, lag), seen)
    if len(start.estimate) > 1:
        along = matmul(back.score, start.cov.basis)
        explained = along * start.cov.weights[None, None]
        band = [each - _each(explained, _ahead(along, lag).mT) for lag, each in enumerate(band)]
    return Scores(matmul(back.score, start.estimate), jnp.stack(band, 1))


def smoothed_mean(filtered: Filtered, start: Start, back: Backward) -> Array:
    """Return each step's smoothed mean."""
    # Putting in the start first leaves one column to smooth.
    estimate = start.estimate[:, None]
    adjoint = back.adjoint._replace(r=matmul(back.adjoint.r, estimate))
    mean = matmul(filtered.mean, estimate)
    return jax.vmap(Adjoint.smoothed)(adjoint, mean, filtered.cov.finite.dense()).mean[..., 0]


def smoothed_cov(filtered: Filtered, start: Start, back: Backward) -> Array:
    """Return each step's smoothed covariance."""
    smoothed = jax.vmap(Adjoint.smoothed)(back.adjoint, filtered.mean, filtered.cov.finite.dense())
    return jax.vmap(start.moments)(smoothed)[1]
