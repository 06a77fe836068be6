"""From the forward pass's estimates to a filter's result."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.precision import full_precision
from jrobkal.inference.forward import (
    forward_pass,
)
from jrobkal.inference.results import FilterResult
from jrobkal.methods.estimate import (
    ABSENT,
    Estimate,
    reported,
)
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model


def recent_estimates(method: Method, memory: Any) -> Estimate:
    """Return the revised fields of the last ``delay + 1`` steps, oldest first."""
    with full_precision():
        return jax.vmap(partial(method.recall_estimate, memory))(jnp.arange(method.delay, -1, -1))


def final_estimates(
    method: Method, last: Any, at_the_time: Estimate, recalled: Estimate, length: Array | None
) -> Estimate:
    """Revise each step's fields by what was recalled ``delay`` steps later, or at the end."""

    def align(delayed: Array, tail: Array) -> Array:
        if length is None:
            return jnp.concatenate([delayed[method.delay :], tail[1:]])[-len(delayed) :]
        longer = jnp.concatenate([delayed, tail[1:]])
        return lax.dynamic_update_slice_in_dim(longer, tail[1:], length, 0)[method.delay :]

    if method.delay:
        tail = Estimate(**reported(recent_estimates(method, last), reported(recalled)))
        recalled = jax.tree.map(align, recalled, tail)
    return at_the_time.updated(recalled)


def as_result(estimate: Estimate, observed: Array) -> FilterResult:
    """Return one step's estimate, or a stack of them, as a result.

    Missing readings get an ``obs_weight`` of 0.
    """
    weights = estimate.obs_weight
    if weights is None and estimate.weight is not None:
        weights = estimate.weight
        if weights.shape != observed.shape:
            own_axes = range(observed.ndim - 1, weights.ndim)
            # Even a mean over no axis is a reduction, which would keep a long series out of the
            # single kernel.
            weights = (weights.mean(own_axes) if own_axes else weights)[..., None]
        if estimate.switched is not None:
            weights = jnp.where(estimate.switched[..., None], 1, weights)
    obs_weight = ABSENT if weights is None else jnp.where(observed, weights, 0)
    estimate = dataclasses.replace(estimate, obs_weight=obs_weight, belief=ABSENT)
    return FilterResult(**reported(estimate))


def without_steps(verb: Callable[..., Any], method: Method, model: Model, y: Array) -> Any:
    """Return the empty result of a series with no steps, shaped after a run of one step."""
    longer = jax.tree.map(
        lambda x: jnp.ones((1, *x.shape[1:]), x.dtype) if x.ndim and not len(x) else x,
        (method, model, y),
    )
    shapes = jax.eval_shape(verb, *longer)
    return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]) if x.ndim else (), x.dtype), shapes)


def filter_pass(
    method: Method, model: Model, y: Array, **options: Any
) -> tuple[FilterResult, Array]:
    """Run ``forward_pass`` with these options, and return the result and its ``accurate``.

    The result lacks a ``provisional_mean`` that would equal ``mean``.
    """
    if not len(y):
        return without_steps(filter_pass, method, model, y)[0], jnp.array(True)

    def keep(estimate: Estimate, recalled: Estimate) -> tuple[Estimate, Estimate]:
        return dataclasses.replace(estimate, belief=ABSENT), recalled

    run = forward_pass(method, model, y, keep, **options)
    at_the_time, recalled = run.kept
    final = final_estimates(method, run.memory, at_the_time, recalled, options.get("length"))
    result = dataclasses.replace(
        as_result(final, jnp.isfinite(y)),
        provisional_mean=at_the_time.mean if method.delay else ABSENT,
        log_likelihood=at_the_time.log_likelihood.sum(),
    )
    return result, run.accurate
