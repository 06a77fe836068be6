"""Series with their true states, and a method's loss on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.batches import map_in_groups
from jrobkal.backend.devices import room_factor
from jrobkal.inference.filter_pass import filter_pass
from jrobkal.inference.forward import numbers_carried
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.parts import prepare
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, state_difference
from jrobkal.numerics.nodes import Node, field

Loss = Callable[[FilterResult, Array], Array]

_NUMBERS_AT_ONCE = 2**20
_INTERMEDIATES = 4
# Without a gradient to keep, at least this many series are filtered at once.
_FEWEST_AT_ONCE = 64


class Sample(Node):
    """Series ``(N, T, q)``, and what a loss compares their results with, such as the states."""

    states: Array
    observations: Array
    complete: bool = field(static=True)


def squared_error(model: Model, result: FilterResult, states: Array) -> Array:
    """Return one series' MSE, over the states that are known."""
    known = jnp.isfinite(states)
    errors = state_difference(model, result.mean, jnp.where(known, states, 0))
    steps = jnp.maximum(known.any(-1).sum(), 1).astype(errors.dtype)
    return jnp.sum(jnp.where(known, errors, 0) ** 2) / steps


def losses(
    method: Method, model: Model, sample: Sample, loss: Loss, has_gradient: bool = True
) -> Array:
    """Return each series' loss. A gradient holds only as many series at once as fit."""
    constants = prepare(method, model)

    @jax.vmap
    def each(series: tuple[Array, Array]) -> Array:
        states, y = series
        options: dict[str, Any] = {"complete": sample.complete, "constants": constants}
        result, _ = filter_pass(method, model, y, checkpointed=True, **options)
        return jnp.mean(loss(with_provisional(result), states))

    steps = sample.observations.shape[1]
    rows = sample.states, sample.observations
    shared = has_schedule(method, model) and sample.complete
    # A gradient keeps several intermediate results for each number that a step hands on.
    carried = numbers_carried(method, model, shared) * (1 if shared else _INTERMEDIATES)
    at_once = _NUMBERS_AT_ONCE * room_factor(sample.states) // (steps * max(carried, 1))
    at_once = at_once if has_gradient else max(at_once, _FEWEST_AT_ONCE)
    return map_in_groups(each, rows, at_once)
