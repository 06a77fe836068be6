"""Gaussian maximum likelihood, through the gradient of Kalman's filter."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.batches import sum_over_rows
from jrobkal.inference.forward import forward, prepare
from jrobkal.learning import descent, parameters
from jrobkal.learning.parameters import Parameters
from jrobkal.methods.kalman import kalman
from jrobkal.models.base import shortened

_STEPS_AT_ONCE = 2**14


def _loss(given: Parameters, ys: Array, moves: Array) -> Array:
    model = shortened(given.model_at(parameters.moved(given.start, given.free, given.scales, moves)), ys.shape[1])

    def log_likelihood(y: Array) -> Array:
        return forward(kalman(), model, prepare(kalman(), model), y, jnp.isfinite(y), frugal=True).log_likelihood

    total = sum_over_rows(log_likelihood, ys, _STEPS_AT_ONCE // ys.shape[1])
    # Variances that have underflowed would explain any data at no cost.
    noisy = model.state_cov.max() + model.obs_cov.max() > float(jnp.finfo(total.dtype).tiny) ** 0.75
    return jnp.where(given.keeps_start(model) & noisy, -total / jnp.isfinite(ys).sum().astype(total.dtype), jnp.inf)


@jax.jit
def _segment(
    given: Parameters, ys: Array, optimizer: descent.Optimizer | None, search: descent.Search, until: Array
) -> descent.Search:
    return descent.optimize(partial(_loss, given, ys), optimizer, search, until)


def estimate(
    given: Parameters, ys: Array, optimizer: descent.Optimizer | None, iterations: int, progress: bool | None
) -> tuple[Array, descent.Search]:
    """The parameters' numbers, and the search that found them."""
    search = descent.begin(optimizer, jnp.zeros(len(given.free), ys.dtype), iterations)
    search = descent.drive(partial(_segment, given, ys, optimizer), search, (given, ys), progress)
    return parameters.moved(given.start, given.free, given.scales, search.best), search
