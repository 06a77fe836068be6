"""The two passes given the shocks that are on, and the score of every candidate shock."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, dot, matmul, product
from jrobkal.backend.host import (
    compiled_for_host,
    padded,
    remembered,
)
from jrobkal.inference.augmented import Augmented, Start, augmented_pass, fresh_noise
from jrobkal.inference.backward import Adjoint, Disturbances, Filtered, backward_pass
from jrobkal.inference.search.shocks import Readings, Shocks
from jrobkal.inference.search.windows import ahead
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import Jump, all_matrices
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix
from jrobkal.numerics.time_axis import PerStep

# Shocks are judged together in blocks of this many steps.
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
        predicted: ``r`` and ``N`` of the predicted state.
        score: ``u`` of each candidate shock, in the columns of the augmented filter.
        cross: The covariance of the predicted state's ``r`` with each ``u``.
        information: ``D`` of the readings.
        transition: ``F`` of the next step, or None if it is the same at every step.
    """

    adjoint: Adjoint
    predicted: Adjoint
    score: Array
    cross: Array
    information: Array
    transition: Array | None


class Passes(NamedTuple):
    """What both passes find, given the shocks that are on.

    Attributes:
        mean: The smoothed means.
        squares: The squared standardized innovations.
        memory: About how many steps the filter remembers.
    """

    forward: Augmented
    back: Backward
    scores: Scores
    mean: Array
    squares: Array
    memory: Array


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


def run_forward(
    model: Model, readings: Readings, directions: Array, shocks: Shocks
) -> tuple[Augmented, Model, Jump]:
    """Run the augmented filter with the shocks, and also return the model and jumps it used."""
    count = len(directions)
    # Readings without noise get as much of it as the recursion's rounding.
    eps = float(jnp.finfo(readings.y.dtype).eps)
    noise = fresh_noise(*all_matrices(lax.stop_gradient(model), len(readings.y)))
    noise += readings.resolution[None]
    floor = 16 * eps * jnp.where(noise == 0, 1, noise) + readings.resolution[None]
    shocks = shocks._replace(variance=shocks.variance + padded(floor, count, 0, 1))
    model, y, jumps = with_shocks(model, readings.y, directions, shocks)
    forward = augmented_pass(
        model,
        y,
        form=Matrix,
        length=readings.length,
        checkpointed=True,
        jumps=jumps,
        for_scores=True,
    )
    return forward, model, jumps


# A search that makes no move, and a fit that takes turns with it, ask for the same passes again.
@remembered
@compiled_for_host
def both_passes(model: Model, readings: Readings, directions: Array, shocks: Shocks) -> Passes:
    """Run the forward and the backward pass. The search and the fit share this one program."""
    forward, model, jumps = run_forward(model, readings, directions, shocks)
    filtered, start, _ = forward
    constant = isinstance(model, LinearModel) and model.transition.ndim == 2

    def keep(_: Filtered, back: Disturbances) -> Backward:
        return Backward(
            adjoint=back.filtered,
            predicted=back.predicted,
            score=jnp.vstack([product(directions, back.predicted.r), back.score]),
            cross=jnp.hstack([product(directions, back.predicted.n).T, back.cross]),
            information=back.information,
            transition=None if constant else back.transition.matrix,
        )

    # The padding's means are zero, where a nonlinear model may have no finite Jacobian.
    real = jnp.arange(len(readings.y), dtype=jnp.int32) < readings.length
    mean = jnp.where(real[:, None, None], filtered.mean, filtered.mean[:1])
    back = backward_pass(
        model, filtered._replace(mean=mean), keep, length=readings.length, jumps=jumps
    )

    # Putting in the start first leaves one column to smooth.
    r = back.adjoint.r
    state, r, residuals = (
        (x * start.estimate[None, None]).sum(2) for x in (filtered.mean, r, filtered.innovation)
    )
    believed = (filtered.observation * filtered.gain.mT).sum()
    seen = readings.length.astype(believed.dtype) * min(model.obs_dim, model.state_dim)
    return Passes(
        forward=forward,
        back=back,
        scores=_shock_scores(*lax.stop_gradient((model, directions, filtered, start, back))),
        mean=state + _each(filtered.cov.finite.dense(), r),
        squares=lax.stop_gradient(ratio(residuals**2, diagonal(filtered.innovation_cov))),
        memory=seen / believed,
    )


def _shock_scores(
    model: Model, directions: Array, filtered: Filtered, start: Start, back: Backward
) -> Scores:
    """Return the candidate shocks' scores and information, given that the start is estimated."""
    steps, size, _ = filtered.mean.shape
    jumps = len(directions)
    directions = jnp.broadcast_to(directions.T, (steps, size, jumps))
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
        left = _each(ahead(transitions, lag - 1), left)
        band.append(_each(left.mT, ahead(back.cross, lag)))
        seen = _each(ahead(filtered.observation, lag), left)
        left = left - _each(ahead(filtered.gain, lag), seen)
    if len(start.estimate) > 1:
        along = matmul(back.score, start.cov.basis)
        explained = along * start.cov.weights[None, None]
        band = [each - _each(explained, ahead(along, lag).mT) for lag, each in enumerate(band)]
    return Scores(matmul(back.score, start.estimate), jnp.stack(band, 1))


@compiled_for_host
def smoothed_cov(passes: Passes) -> Array:
    """Return each step's smoothed covariance."""
    filtered, start, _ = passes.forward
    covs = filtered.cov.finite.dense()
    smoothed = jax.vmap(Adjoint.smoothed)(passes.back.adjoint, filtered.mean, covs)
    return jax.vmap(start.moments)(smoothed)[1]
