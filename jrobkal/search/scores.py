"""The two passes given the shocks that are on, and the score of every candidate shock."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, dot, matmul, total
from jrobkal.backend.eager_control import first_or_else
from jrobkal.backend.host import compiled_for_host, padded
from jrobkal.inference.augmented import (
    Augmented,
    Start,
    augmented_pass,
    fresh_noise,
)
from jrobkal.inference.backward import (
    Adjoint,
    Disturbances,
    Filtered,
    backward_pass,
    smoothing_keeps_digits,
)
from jrobkal.methods.estimate import ABSENT
from jrobkal.models.base import Model
from jrobkal.models.by_step import all_matrices
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import Jump
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix, stays_semidefinite
from jrobkal.numerics.time_axis import PerStep
from jrobkal.search.shocks import Readings, Shocks
from jrobkal.search.windows import ahead

# Shocks are judged together in blocks of this many steps.
BLOCK = 4


class Scores(NamedTuple):
    """What a sweep needs of both passes: above all, the candidate shocks' ``u`` and ``D``.

    Attributes:
        score: ``u``, of shape ``(T, n)``.
        information: ``D`` between a step's shocks and those of that and the following steps, of
            shape ``(BLOCK, n, n, T)``.
        own: Each shock's own ``D``, of shape ``(T, n)``.
        squares: The squared standardized innovations.
        memory: About how many steps the filter remembers.
    """

    score: Array
    information: Array
    own: Array
    squares: Array
    memory: Array

    @property
    def jumps(self) -> int:
        """How many of a step's shocks are jumps."""
        return self.score.shape[1] - self.squares.shape[1]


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

    ``mean`` has the smoothed means. ``back`` keeps the scores of the readings only.
    """

    forward: Augmented
    back: Backward
    scores: Scores
    mean: Array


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


def filter_with_shocks(
    model: Model, readings: Readings, directions: Array, shocks: Shocks, form: type = Matrix
) -> tuple[Augmented, Callable[..., Any]]:
    """Run the augmented filter with the shocks, and also return its ``backward_pass``."""
    count = len(directions)
    # Readings without noise get as much of it as the recursion's rounding.
    eps = float(jnp.finfo(readings.y.dtype).eps)
    noise = fresh_noise(*all_matrices(lax.stop_gradient(model), len(readings.y)))
    noise += readings.resolution[None]
    floor = 16 * eps * jnp.where(noise == 0, 1, noise) + readings.resolution[None]
    floor += readings.extra_noise
    shocks = shocks._replace(variance=shocks.variance + padded(floor, count, 0, 1))
    model, y, jumps = with_shocks(model, readings.y, directions, shocks)
    options: dict[str, Any] = {"length": readings.length, "jumps": jumps}
    forward = augmented_pass(model, y, form=form, for_scores=True, **options)

    # The padding's means are zero, where a nonlinear model may have no finite Jacobian.
    real = jnp.arange(len(y), dtype=jnp.int32) < readings.length
    mean = forward.filtered.mean
    filtered = forward.filtered._replace(mean=jnp.where(real[:, None, None], mean, mean[:1]))
    return forward, partial(backward_pass, model, filtered, **options)


@compiled_for_host
def both_passes(model: Model, readings: Readings, directions: Array, shocks: Shocks) -> Passes:
    """Run the forward and the backward pass. The search and the fit share this one program."""
    forward, go_back = filter_with_shocks(model, readings, directions, shocks)
    filtered, start, _ = forward
    constant = isinstance(model, LinearModel) and model.transition.ndim == 2

    def keep(_: Filtered, back: Disturbances) -> Backward:
        return Backward(
            adjoint=back.filtered,
            predicted=back.predicted,
            score=jnp.vstack([dot(directions, back.predicted.r), back.score]),
            cross=jnp.hstack([dot(directions, back.predicted.n).T, back.cross]),
            information=back.information,
            transition=None if constant else back.transition.matrix,
        )

    back = go_back(keep)

    # Putting in the start first leaves one column to smooth.
    state = matmul(filtered.mean, start.estimate)
    r = matmul(back.adjoint.r, start.estimate)
    smoothed = state + jax.vmap(dot)(filtered.cov.finite.dense(), r)
    given = lax.stop_gradient((model, directions, filtered, start, back))
    scores = _scores(*given, readings.length)
    # What only the scores needed is dropped, to spare memory.
    filtered = filtered._replace(kappa=ABSENT, innovation_cov=ABSENT, log_scale=ABSENT)
    back = back._replace(score=back.score[:, len(directions) :], cross=ABSENT)
    return Passes(forward._replace(filtered=filtered), back, scores, smoothed)


def _each(a: Array, b: Array) -> Array:
    """Multiply the matrices of each step. Time is the last axis, along which this vectorizes."""
    return total(a[:, :, None] * b[None], 1)


def _scores(
    model: Model,
    directions: Array,
    filtered: Filtered,
    start: Start,
    back: Backward,
    length: Array,
) -> Scores:
    """Return the candidate shocks' scores and information, given that the start is estimated."""
    steps, size, _ = filtered.mean.shape
    jumps = len(directions)
    gain, observation, cross, of_readings = (
        jnp.moveaxis(x, 0, -1)
        for x in (filtered.gain, filtered.observation, back.cross, back.information)
    )
    directions = jnp.broadcast_to(directions.T[..., None], (size, jumps, steps))
    upper = _each(directions.swapaxes(0, 1), cross)
    lower = jnp.hstack([upper[:, jumps:].swapaxes(0, 1), of_readings])
    band = [jnp.vstack([upper, lower])]

    def later(x: Array, lag: int) -> Array:
        # All lags share one padded copy.
        return padded(x, 0, BLOCK, 2)[..., lag : lag + steps]

    # This is what each shock leaves in the filter's error. It is followed from step to step.
    left = jnp.hstack([directions - _each(gain, _each(observation, directions)), -gain])
    for lag in range(1, BLOCK):
        if back.transition is None:
            assert isinstance(model, LinearModel)
            left = matmul(model.transition, left.reshape(size, -1)).reshape(left.shape)
        else:
            left = _each(later(jnp.moveaxis(back.transition, 0, -1), lag - 1), left)
        band.append(_each(left.swapaxes(0, 1), later(cross, lag)))
        left -= _each(later(gain, lag), _each(later(observation, lag), left))

    if len(start.estimate) > 1:
        along = matmul(back.score, start.cov.basis).T
        explained = (along * start.cov.weights[:, None, None]).swapaxes(0, 1)
        band = [each - _each(explained, later(along, lag)) for lag, each in enumerate(band)]
    residuals = matmul(filtered.innovation, start.estimate)
    seen = length.astype(gain.dtype) * min(model.obs_dim, model.state_dim)
    return Scores(
        score=matmul(back.score, start.estimate),
        information=jnp.stack(band),
        own=jnp.maximum(jnp.diagonal(band[0]), 0),
        squares=ratio(residuals**2, diagonal(filtered.innovation_cov)),
        memory=seen / (observation * gain.swapaxes(0, 1)).sum(),
    )


@compiled_for_host
def _cov_from_adjoints(passes: Passes) -> tuple[Array, Array]:
    filtered, start, _ = passes.forward
    adjoint = passes.back.adjoint
    before = filtered.cov.finite.dense()
    _, cov = jax.vmap(start.moments)(jax.vmap(Adjoint.smoothed)(adjoint, filtered.mean, before))
    # Each step's N carries the rounding of the next one's, from which it was found by subtraction.
    n = jnp.maximum(diagonal(adjoint.n), ahead(diagonal(adjoint.n), 1))
    # An average over a few draws needs only about four digits.
    share = 0.25 if jnp.finfo(cov.dtype).bits > 32 else 0.5
    accurate = smoothing_keeps_digits(diagonal(before), n, diagonal(cov), share)
    return cov, accurate & stays_semidefinite(cov[0])


@compiled_for_host
def _cov_from_factors(model: Model, readings: Readings, directions: Array, shocks: Shocks) -> Array:
    forward, go_back = filter_with_shocks(model, readings, directions, shocks, Factor)
    return go_back(lambda _, smoothed: forward.start.moments(smoothed)[1])


def smoothed_cov(passes: Passes, *arguments: Any) -> Array:
    """Return each step's smoothed covariance, given ``passes = both_passes(*arguments)``.

    If plain matrices have lost their digits, as over a long gap, both passes run again on factors.
    """
    return first_or_else(*_cov_from_adjoints(passes), partial(_cov_from_factors, *arguments))
