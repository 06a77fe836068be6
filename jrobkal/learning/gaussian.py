"""Gaussian maximum likelihood: by Fisher scoring, or else through the gradient of Kalman's filter.

Scoring compiles sooner and takes fewer iterations, but its plain matrices can lose digits, and it holds
all steps at once. Traced code would have to compile both ways, so it takes the second.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.batches import sum_over_rows
from jrobkal.backend.devices import room_factor
from jrobkal.backend.driven import is_staged
from jrobkal.backend.lengths import lengthened, namespace, padded_length
from jrobkal.inference.forward import attempt
from jrobkal.inference.preparation import prepare
from jrobkal.inference.search.sites import all_off
from jrobkal.learning import descent, parameters, scoring
from jrobkal.learning.parameters import Parameters
from jrobkal.methods.kalman import kalman
from jrobkal.models.base import Model, lengthened_model
from jrobkal.numerics.progress import progress_bar

# The numbers that a CPU holds at once: of the innovations' derivatives, and of the states' covariances.
_SCORED_AT_ONCE, _FILTERED_AT_ONCE = 2**22, 2**18
# What the log-likelihood may still gain, by the bytes in a number. The gradient shows gains below its own rounding.
_TOLERANCE = {4: 1e-6, 8: 1e-10}


class Maximum(NamedTuple):
    """The parameters' numbers; and minus the log-likelihood per reading, there and after each iteration."""

    values: Array
    converged: Array
    loss: Array
    losses: Array


class _Batch(NamedTuple):
    """Series of which the first ``length`` steps are real, or all, and the number of their readings."""

    ys: Array
    length: Array | None
    readings: Array


def _loss(given: Parameters, batch: _Batch, at_once: int, moves: Array) -> Array:
    model = given.model_at(parameters.moved(given.start, given.free, given.scales, moves))
    model = lengthened_model(model, steps := batch.ys.shape[1])

    def log_likelihood(y: Array) -> Array:
        constants = prepare(kalman(), model)
        return attempt(kalman(), model, constants, y, jnp.isfinite(y), batch.length, frugal=True)[0].log_likelihood

    total = sum_over_rows(log_likelihood, batch.ys, at_once // (steps * max(model.state_dim + model.obs_dim, 4) ** 2))
    # Variances that have underflowed would explain any data at no cost.
    noisy = model.state_cov.max() + model.obs_cov.max() > float(jnp.finfo(total.dtype).tiny) ** 0.75
    return jnp.where(given.keeps_start(model) & noisy, -total / batch.readings, jnp.inf)


@partial(jax.jit, static_argnums=2)
def _segment(
    given: Parameters,
    batch: _Batch,
    at_once: int,
    optimizer: descent.Optimizer | None,
    search: descent.Search,
    until: Array,
) -> descent.Search:
    return descent.optimize(partial(_loss, given, batch, at_once), optimizer, search, until)


def by_gradient(
    given: Parameters,
    ys: Any,
    readings: Array,
    optimizer: descent.Optimizer | None,
    iterations: int,
    progress: bool | None,
) -> Maximum:
    """By L-BFGS or a user's optimizer."""
    steps = ys.shape[1]
    # Repeated readings keep the covariances converged, where gaps would have them computed again.
    padded: Any = (ys, None) if is_staged((given, ys)) else (lengthened(ys, padded_length(steps), 1), np.int32(steps))
    batch = _Batch(jax.device_put(padded[0]), padded[1], readings)
    segment = partial(_segment, given, batch, _FILTERED_AT_ONCE * room_factor(ys), optimizer)
    search = descent.begin(optimizer, jnp.zeros(len(given.free), given.start.dtype), iterations)
    search = descent.drive(segment, search, (given, ys), progress)
    values = parameters.moved(given.start, given.free, given.scales, search.best)
    return Maximum(values, search.converged, search.loss, search.losses)


def suits_scoring(given: Parameters, model: Model, ys: Any) -> bool:
    """Whether scoring is worth a try."""
    numbers = ys.size * len(given.free) * (model.obs_dim + (0 if model.unknown is None else model.state_dim))
    small = len(given.free) <= scoring.MOST_SCORED and numbers <= _SCORED_AT_ONCE * room_factor(ys)
    return small and not is_staged((given, ys))


def by_scoring(problem: scoring.Problem, model: Model, iterations: int, progress: bool | None) -> Maximum | None:
    """The maximum, or None if it was not reached or is not precise. ``model`` is the one at the start."""
    y, absurd = problem.readings.y, problem.readings.absurd
    if namespace(absurd).asarray(absurd).any():
        return None
    tolerance, start = y.dtype.type(_TOLERANCE[y.dtype.itemsize]), scoring.begin(problem, iterations)
    with progress_bar(iterations, " iterations", progress) as bar:
        ascent = scoring.maximize(
            problem, all_off(model, y), start, np.False_, tolerance, lambda now: bar.update(int(now.iteration) - bar.n)
        )
    if not (float(ascent.promise) <= tolerance and ascent.precise):
        return None
    losses = descent.losses_so_far(ascent.losses, ascent.iteration)
    return Maximum(ascent.values, jax.device_put(np.True_), jax.device_put(np.asarray(losses)[-1]), losses)
