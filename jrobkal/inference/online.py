"""Filtering one reading at a time."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PyTree

from jrobkal.backend import loops
from jrobkal.backend.kernel import one_kernel
from jrobkal.calibration.rules import Anchor
from jrobkal.data.inputs import finite
from jrobkal.data.table import read_row
from jrobkal.inference.aligned_data import align, check_time_of_reading
from jrobkal.inference.arguments import check_method, check_own_covariances, checked_arguments
from jrobkal.inference.filter_pass import as_result, recent_estimates
from jrobkal.inference.first_readings import checks_start, closed, judged_so_far, no_readings
from jrobkal.inference.forward import Carry, Inputs, advance, first_carry
from jrobkal.inference.recent_times import holes_before
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.working_precision import check_step
from jrobkal.methods import parts, student
from jrobkal.methods.estimate import Belief, Estimate, reported
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, unlabeled, varying
from jrobkal.models.linear import LinearModel
from jrobkal.models.nonlinear import captured, reads_step_number, takes_input, with_input
from jrobkal.models.system import prior, system_at
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.time_axis import at_step
from jrobkal.numerics.trees import Static, cast, filler, is_traced
from jrobkal.numerics.types import Matrix, Reading


@exportable
class OnlineState(NamedTuple):
    """All that a filter remembers: a pytree of arrays of constant size.

    Attributes:
        steps: The number of readings taken. It stops at 2³¹ − 1, while the filter runs on.
        calibration: What `Method.prepare_once` found, in a private form.
        carry: The method's memory.
        excess: What a clipping filter's error has beyond the ideal covariance, or None.
        start: The first readings in a private form, or None if they are not judged.
        times: The latest times in a private form, or None before the first dated reading.
    """

    steps: Int[Array, ""]
    calibration: PyTree
    carry: PyTree
    excess: PyTree = None
    start: PyTree = None
    times: PyTree = None


@jax.jit
def _init(method: Method, model: Model) -> OnlineState:
    method, model = cast((method, model), model.state_cov.dtype)
    once = one_kernel(parts.prepare_once)(method, model)
    cov = prior(model)
    memory, _, excess, doubts = first_carry(method, model, Belief(model.initial_mean, cov))
    start = (no_readings(model, cov), doubts) if checks_start(method, model) else None
    return OnlineState(jnp.int32(0), once, memory, excess, start)


def init(method: Method, model: Model) -> OnlineState:
    """Return the state before the first reading, in the model's dtype. See ``step``."""
    return _init(*checked_arguments(method, model, None, None))


def later_step(step: Array, by: Array | int) -> Array:
    """Add to a step's number, which stops at the largest that its type holds."""
    return jnp.minimum(step, jnp.iinfo(step.dtype).max - by) + by


def take_reading(
    unused: float, method: Method, model: Model, state: OnlineState, y: Array
) -> tuple[OnlineState, FilterResult]:
    """Do what ``step`` does on checked arguments.

    ``unused`` fills the revised rows from before the first reading.
    """
    constants = parts.prepare_run(method, model, state.calibration)
    observed = jnp.isfinite(y)
    method = at_step(parts.marked(method), state.steps)
    now = Inputs(system_at(model, state.steps), method, y, observed)
    first, doubts = state.start or (None, None)
    restart = None
    if first is not None and not isinstance(model, LinearModel):
        first = closed(first)
    elif first is not None:
        first, restart = judged_so_far(first, now.system, y, observed)
    carry = Carry(state.carry, None, state.excess, doubts)
    carry, estimate = advance(constants, None, restart, lambda new, _: new, carry, now)
    memory = carry.memory
    begun = jnp.arange(method.delay, -1, -1, dtype=state.steps.dtype) <= state.steps

    def since_start(x: Array) -> Array:
        blank = False if x.dtype == bool else unused
        return jnp.where(begun.reshape(-1, *[1] * (x.ndim - 1)), x, blank)

    recent = Estimate(mean=estimate.mean[None]).updated(recent_estimates(method, memory))
    revised = FilterResult(**reported(jax.tree.map(since_start, recent)))
    result = dataclasses.replace(as_result(estimate, observed), revised=revised)
    following = OnlineState(
        later_step(state.steps, 1),
        state.calibration,
        memory,
        carry.excess,
        first and (first, carry.doubts),
        state.times,
    )
    return following, with_provisional(result)


def _checked(state: Any) -> OnlineState:
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from init, step or upgrade; got {type(state).__name__}")
    return state


def dtype_of(state: Any) -> Any:
    """Return the state's dtype. A step keeps it, so that the state can be a scan's carry."""
    dtypes = map(jnp.result_type, jax.tree.leaves(_checked(state).carry))
    return next(dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))


def _for_any_sensors(tree: Any) -> Any:
    """Drop the parts of a state that are shaped by the number of readings, but serve any."""

    def is_free(node: Any) -> bool:
        return isinstance(node, Covariance | Anchor)

    return jax.tree.map(lambda x: None if is_free(x) else x, tree, is_leaf=is_free)


def _with_rejections(memory: Any, fresh: Any) -> Any:
    """Complete a memory of ``student`` in format 4, which a file cannot tell from ``wolf``'s."""

    def is_node(node: Any) -> bool:
        return isinstance(node, Belief | student.Memory)

    def completed(node: Any, wanted: Any) -> Any:
        is_bare = isinstance(node, Belief) and isinstance(wanted, student.Memory)
        return student.Memory.of(node) if is_bare else node

    if len({jax.tree.structure(each, is_node) for each in (memory, fresh)}) > 1:
        return memory
    return jax.tree.map(completed, memory, fresh, is_leaf=is_node)


def in_step(method: Method, model: Model, state: OnlineState) -> tuple[Method, Model, OnlineState]:
    """Return all three in the state's dtype, if they belong together."""
    check_method(method, model, None)
    method, model, state = cast((method, model, state), dtype_of(state))
    fresh = jax.eval_shape(_init, method, model)
    state = state._replace(carry=_with_rejections(state.carry, fresh.carry))
    try:
        chex.assert_trees_all_equal_shapes(*_for_any_sensors((state[:3], fresh[:3])))
        assert fresh.excess is None or state.excess is not None
    except (AssertionError, ValueError) as error:
        raise ValueError(
            "state was made for another kind of method or model; start one with init. The number "
            "of readings may change only if the method keeps nothing for each sensor. If an "
            "earlier release made the state, convert it with upgrade(method, model, state)"
        ) from error
    return method, model, state


@partial(jax.jit, static_argnames="unused")
def _step(
    method: Method, model: Model, state: OnlineState, y: Array, unused: str
) -> tuple[Any, Static]:
    arguments = *in_step(method, model, state), cast(y, dtype_of(state))
    taken = one_kernel(partial(take_reading, float(unused)))(*arguments)
    return taken, Static(horizon(method, model))


@jax.jit
def _skip(method: Method, model: Model, state: OnlineState, count: Array) -> OnlineState:
    """Take steps without a reading. A time axis has no entries for them, and so stands still."""
    method, model, state = in_step(method, model, state)
    nothing = jnp.full(model.obs_dim, jnp.inf, dtype_of(state))

    def skip(_: Array, state: OnlineState) -> OnlineState:
        following = take_reading(0.0, method, model, state, nothing)[0]
        has_axis = horizon(method, model) is not None
        return following._replace(steps=state.steps) if has_axis else following

    return loops.fori_loop(0, count, skip, state)


def _with_input(method: Method, model: Model, u: Any, dtype: Any) -> tuple[Method, Model]:
    check_method(method, model, None)
    if not any(map(takes_input, (model, *parts.models(method)))):
        raise ValueError(
            "u needs a nonlinear model with a function that takes it; a linear model takes its "
            "input as state_offset"
        )
    given = partial(with_input, u=finite("u", u).astype(dtype))
    return parts.map_models(given, method), given(model)


def step(
    method: Method, model: Model, state: OnlineState, y_t: Reading, *, u: Matrix | None = None
) -> tuple[OnlineState, FilterResult]:
    """Take one reading, in constant time and memory. The results equal ``filter``'s.

    The model's values may change between calls, for instance with an irregular ``dt``. So may its
    number of readings, unless the method keeps something for each sensor. A method
    of your own keeps the outside values that its first call saw, as under ``jax.jit``.

    Args:
        method: The method given to ``init``.
        model: The model given to ``init``, or one of the same states.
        state: From ``init`` or the previous ``step``.
        y_t: ``(q,)``, or a number if ``q`` is 1. A model with dated regressors needs a dated row,
            such as ``y.iloc[[t]]``. The holes between dated rows count as missing readings.
        u: This step's input to a nonlinear model, in place of ``inputs[t]``. For a vector, build
            the model with one row of ``inputs``, which gives its shape.

    Returns:
        The new state, and ``filter``'s fields for this step as known now. ``revised.mean`` holds
        the last ``method.delay + 1`` estimates, oldest first; the first of them is final, and
        rows from before the first reading are NaN (inf under ``jax_debug_nans``).

    Examples:
        >>> method, model = rk.rls_ao(1.0), rk.local_level(1.0, 1.0)
        >>> state = rk.init(method, model)
        >>> for reading in [5.0, 90.0]:
        ...     state, out = rk.step(method, model, state, reading)
        >>> out.mean.round(3).tolist()
        [6.0]
    """
    if u is not None:
        method, model = _with_input(method, model, u, dtype_of(state))
    row = read_row(y_t)
    reading = align(row, model, (), "y_t").y
    check_time_of_reading(row.times, model, getattr(state, "steps", 0))
    if not isinstance(method, Method):
        check_method(method, model, None)

    def current(model: Model) -> Model:
        is_linear = isinstance(model, LinearModel)
        return unlabeled(model) if is_linear else captured(model, dtype_of(state))

    given = parts.map_models(current, method), current(model)
    holes, times = holes_before(row.times, model, _checked(state).times, state.steps)
    is_dated = times is not state.times
    state = state if times is None else state._replace(times=None)
    if holes:
        state = _skip(*given, state, jnp.int32(holes))
    # As text, because NaN is not equal to itself and would never be found in jit's cache.
    following, end = _step(*given, state, reading, str(filler()))
    last = end.value
    if last is None and u is None and reads_step_number(model):
        last = jnp.iinfo(jnp.int32).max
    if last is not None and not is_traced(state.steps) and int(state.steps) >= last:
        raise ValueError(
            f"the time axis of the model or of the method ends after {last} steps; extend it to "
            "take more readings"
        )
    check_own_covariances(method, following[1])
    if following[1].mean.dtype == jnp.float32:
        check_step(reading, model, following[1])
    if times is None:
        return following
    state, result = following
    return state._replace(times=times._replace(steps=state.steps) if is_dated else times), result


def horizon(method: Method, model: Model) -> int | None:
    """Return the number of steps that the time-varying arrays cover."""
    fields = [item for each in (model, *parts.models(method)) for item in varying(each).items()]
    fields += parts.varying_fields(method)
    return min((len(x) for _, x in fields), default=None)
