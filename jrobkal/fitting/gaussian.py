"""Gaussian maximum likelihood: by Fisher scoring, or else through the gradient of Kalman's filter.

Scoring compiles sooner and takes fewer iterations, but its plain matrices can lose digits, and it
holds all steps at once. So it is tried first, and its result is checked. The gradient also serves
the likelihood of any other filter.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.batches import map_in_groups
from jrobkal.backend.devices import room_factor
from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.host import compiled_unless_on_host
from jrobkal.backend.lengths import lengthened, padded_length
from jrobkal.fitting import parameters, scoring
from jrobkal.fitting.fitted import from_hessian
from jrobkal.fitting.parameters import Parameters
from jrobkal.inference.filter_pass import filter_pass
from jrobkal.methods.kalman import kalman
from jrobkal.models.base import Model, lengthened_model
from jrobkal.models.linear import LinearModel
from jrobkal.models.validity import is_valid
from jrobkal.numerics import descent
from jrobkal.numerics.functions import Captured
from jrobkal.numerics.progress import showing_passes
from jrobkal.search.shocks import all_off, layouts

# The numbers that a CPU holds at once: of the innovations' derivatives, and of the states'
# covariances.
_SCORED_AT_ONCE = 2**22
_FILTERED_AT_ONCE = 2**18
# What the log-likelihood may still gain, by the bytes in a number. The gradient shows gains below
# its own rounding.
_TOLERANCE = {4: 1e-6, 8: 1e-10}


class Maximum(NamedTuple):
    """The estimated values and their loss, which is minus the log-likelihood per reading."""

    values: Array
    converged: Array
    loss: Array
    losses: Array


class _Batch(NamedTuple):
    """Series with ``length`` real steps, or None if all are real, and their number of readings.

    ``method_at`` is None for Kalman's filter.
    """

    ys: Array
    length: Array | None
    readings: Array
    method_at: Captured | None


def _loss(given: Parameters, batch: _Batch, at_once: int, moves: Array) -> Array:
    return _loss_at(given, batch, at_once, parameters.moved(given, moves))


def _loss_at(given: Parameters, batch: _Batch, at_once: int, values: Array) -> Array:
    model = given.model_at(values)
    method = kalman() if batch.method_at is None else batch.method_at(values)
    steps = batch.ys.shape[1]
    model = lengthened_model(model, steps)

    def log_likelihood(y: Array) -> Array:
        options = {"length": batch.length, "checkpointed": True}
        out, _ = filter_pass(method, model, y, **options)
        return out.log_likelihood

    numbers = steps * max(model.state_dim + model.obs_dim, 4) ** 2
    if len(batch.ys) == 1:
        total = log_likelihood(batch.ys[0])
    else:
        total = map_in_groups(jax.vmap(log_likelihood), batch.ys, at_once // numbers).sum()
    # Variances that have underflowed would explain any data at no cost.
    noisy = model.state_cov.max() + model.obs_cov.max() > float(jnp.finfo(total.dtype).tiny) ** 0.75
    return jnp.where(
        given.keeps_start(model) & noisy & ~jnp.isnan(total), -total / batch.readings, jnp.inf
    )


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
    method_at: Captured | None,
) -> Maximum:
    """Maximize the likelihood by L-BFGS or by a user's optimizer."""
    steps = ys.shape[1]
    # A method may have time axes of its own, or look ahead, so its series is not padded.
    if method_at is not None or is_staged((given, ys)):
        batch = _Batch(jax.device_put(ys), None, readings, method_at)
    else:
        # Repeated readings keep the covariances converged, where gaps would not.
        length: Any = np.int32(steps)
        batch = _Batch(
            jax.device_put(lengthened(ys, padded_length(steps), 1)), length, readings, None
        )
    segment = partial(_segment, given, batch, _FILTERED_AT_ONCE * room_factor(ys), optimizer)
    search = descent.begin(optimizer, jnp.zeros(len(given.free), given.start.dtype), iterations)
    search = descent.drive(segment, search, (given, ys, method_at), progress)
    values = parameters.moved(given, search.best)
    return Maximum(values, search.converged, search.loss, search.losses)


@jax.jit
def errors_by_filter(given: Parameters, ys: Array, method_at: Captured, values: Array) -> Array:
    """Return the standard errors from the Hessian of a filter's own likelihood."""
    batch = _Batch(ys, None, jnp.ones((), values.dtype), method_at)
    return from_hessian(lambda x: -_loss_at(given, batch, _FILTERED_AT_ONCE, x), given, values)


def suits_scoring(given: Parameters, model: Model, ys: Any) -> bool:
    """Tell whether the problem is small enough for scoring."""
    columns = model.obs_dim + (model.state_dim if isinstance(model, LinearModel) else 0)
    numbers = ys.size * len(given.free) * columns
    return len(given.free) <= scoring.MOST_SCORED and numbers <= _SCORED_AT_ONCE * room_factor(ys)


@compiled_unless_on_host
def _checked_maximum(
    problem: scoring.Problem, iterate: scoring.Iterate, tolerance: Array
) -> tuple[Maximum, Array]:
    converged = iterate.expected_gain <= tolerance
    loss = iterate.losses[iterate.iteration - 1]
    # The search sets absurd readings aside, but a Gaussian likelihood must count them.
    acceptable = converged & iterate.precise & ~problem.readings.absurd.any()
    acceptable &= is_valid(problem.model(iterate.values))
    return Maximum(iterate.values, converged, loss, iterate.losses), acceptable


def by_scoring(
    problem: scoring.Problem, iterations: int, progress: bool | None
) -> tuple[Maximum, Array]:
    """Maximize the likelihood by scoring, and tell whether the result is acceptable."""
    y = problem.readings.y
    tolerance = y.dtype.type(_TOLERANCE[y.dtype.itemsize])
    model = problem.model(problem.start)
    layout = layouts(model, problem.readings)
    start = scoring.begin(problem, iterations)
    with showing_passes(progress and not is_staged(problem)):
        iterate = scoring.maximize(problem, layout, all_off(model, y), start, np.False_, tolerance)
    found, acceptable = _checked_maximum(problem, iterate, tolerance)
    return found._replace(losses=descent.losses_so_far(found.losses, iterate.iteration)), acceptable
