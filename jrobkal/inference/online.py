"""Filtering one reading at a time."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.inference.arguments import check_method, read_observations
from jrobkal.inference.forward import own_step, window
from jrobkal.inference.results import FilterResult
from jrobkal.methods.protocol import Belief, Method
from jrobkal.models.base import Model
from jrobkal.models.frames import frame_at, prior_spread
from jrobkal.numerics.kernel import one_kernel
from jrobkal.numerics.trees import at_step, cast, is_traced


class OnlineState(NamedTuple):
    """All that a filter remembers: a pytree of arrays of constant size.

    ``steps`` counts the readings taken. The rest is private to the method.
    """

    steps: Array
    calibration: Any
    carry: Any


@jax.jit
def _init(method: Method, model: Model) -> OnlineState:
    method = cast(method, model.state_cov.dtype)
    return OnlineState(
        jnp.int32(0), method._calibrate(model), method._start(Belief(model.initial_mean, prior_spread(model)))
    )


def init(method: Method, model: Model) -> OnlineState:
    """The state before the first reading, in the model's dtype. See ``step``."""
    check_method(method, model, None)
    return _init(method, model)


def _advance(method: Method, model: Model, state: OnlineState, y: Array) -> tuple[OnlineState, FilterResult]:
    plan = at_step(method._plan(state.calibration, model), state.steps)
    now = own_step(method, frame_at(model, state.steps), plan, y, jnp.isfinite(y))
    carry, fields = method._advance(state.carry, now)
    begun = jnp.arange(method.delay, -1, -1) <= state.steps

    def since_start(x: Array) -> Array:
        return jnp.where(begun.reshape(-1, *[1] * (x.ndim - 1)), x, False if x.dtype == bool else jnp.nan)

    revised = jax.tree.map(since_start, {"mean": fields["mean"][None]} | window(method, carry))
    result = FilterResult._of(fields, revised=FilterResult(**revised))
    return OnlineState(state.steps + 1, state.calibration, carry), result


@jax.jit
def _step(method: Method, model: Model, state: OnlineState, y: Array) -> tuple[OnlineState, FilterResult]:
    check_method(method, model, None)
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from init or step; got {type(state).__name__}")
    try:
        chex.assert_trees_all_equal_shapes(state, jax.eval_shape(_init, method, model))
    except AssertionError as error:
        raise ValueError("state was made for another kind of method or model; start one with init") from error
    # The state keeps its dtype, so that it can be a scan's carry.
    dtype = next(x.dtype for x in jax.tree.leaves(state.carry) if jnp.issubdtype(x.dtype, jnp.floating))
    return one_kernel(_advance, *cast((method, model, state, y), dtype))


def step(method: Method, model: Model, state: OnlineState, y_t: Any) -> tuple[OnlineState, FilterResult]:
    """Take one reading, in constant time and memory. The results equal ``filter``'s.

    The model's values may change between calls, for instance with an irregular ``dt``.

    Args:
        method: The method given to ``init``.
        model: The model given to ``init``, or one of the same shapes.
        state: From ``init`` or the previous ``step``.
        y_t: ``(q,)``, or a number if ``q`` is 1.

    Returns:
        The new state, and ``filter``'s fields for this step as known now. ``revised.mean`` holds
        the last ``method.delay + 1`` estimates, oldest first; the first of them is final, and
        rows from before the first reading are NaN.

    Example:
        >>> method, model = rk.rls_ao(1.0), rk.local_level(1.0, 1.0)
        >>> state = rk.init(method, model)
        >>> for reading in [5.0, 90.0]:
        ...     state, out = rk.step(method, model, state, reading)
        >>> out.mean.round(3).tolist()
        [6.0]
    """
    following = _step(method, model, state, read_observations(y_t, model, (), "y_t"))
    if (horizon := _horizon(method, model)) is not None and not is_traced(state.steps) and state.steps >= horizon:
        raise ValueError(
            f"the time axis of the model or of b ends after {horizon} steps; extend it to take more readings"
        )
    return following


def _horizon(method: Method, model: Model) -> int | None:
    """The number of steps that the time-varying arrays cover."""
    return min(map(len, [*model._varying().values(), *method._varying()]), default=None)
