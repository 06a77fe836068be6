"""The one forward loop behind every verb."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.kernel import one_kernel
from jrobkal.inference.results import FilterResult
from jrobkal.inference.schedule import Schedule, SharedStep, has_schedule, is_sound
from jrobkal.methods import parts
from jrobkal.methods.estimate import ABSENT, Belief, Estimate, reported
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants, Source, Step
from jrobkal.models.base import Model, varying
from jrobkal.models.system import System, is_clearly_valid, prior, systems
from jrobkal.numerics.time_axis import PerStep, scan_steps


def first_memory(method: Method, model: Model, shared: bool) -> Any:
    """The memory before step 0. A method that shares its covariances carries none."""
    return method.initial_memory(Belief(model.initial_mean, None if shared else prior(model)))


def advance(
    method: Method,
    memory: Any,
    system: System,
    constants: Constants,
    shared: SharedStep | None,
    y: Array,
    observed: Array,
) -> tuple[Any, Estimate]:
    """Hand the method one step."""
    source = Source(system, constants, shared and (shared.covariances, shared.constants))
    memory, estimate = method.advance_memory(memory, Step(y, observed, method, source))
    if not isinstance(estimate, Estimate) or estimate.mean is None or estimate.log_likelihood is None:
        raise ValueError("advance_memory must return the memory and an Estimate such as Update.apply gives")
    return memory, estimate


def scan_method(
    method: Method,
    model: Model,
    constants: Constants,
    y: Array,
    observed: Array,
    keep: Callable[[Estimate, Estimate], Any],
    length: Array | None = None,
    frugal: bool = False,
    dense: bool = False,
) -> tuple[Any, Any, Array]:
    """Run the method over one step or more: its last memory, each ``keep(estimate, recalled)``, and ``is_sound``.

    ``length`` and ``frugal`` are as in ``scan_steps``, and ``dense`` as in ``Schedule``.
    """

    def all_systems(model: Model) -> System:
        every = systems(model, len(y))
        return every._replace(state_noise=ABSENT) if dense else every

    def loop(method: Method, model: Model, constants: Constants, inputs: Any, length: Any) -> tuple[Any, Any, Array]:
        inputs = inputs[0] or all_systems(model), *inputs[1:]
        in_place = length is not None and not frugal
        schedule = Schedule(method, model, constants, dense, in_place) if has_schedule(method, model) else None

        def body(carry: tuple[Any, Any], now: tuple[Any, ...]) -> tuple[tuple[Any, Any], Any]:
            (memory, progress), (system, current, y, observed) = carry, now
            progress, shared = (
                (None, None) if schedule is None else schedule.advance(progress, system, current, observed)
            )
            memory, estimate = advance(current, memory, system, constants, shared, y, observed)
            if shared is not None:
                belief = Belief(estimate.mean, shared.covariances.filtered)
                estimate = shared.dense.updated(dataclasses.replace(estimate, belief=belief))
            return (memory, progress), keep(estimate, method.recall_estimate(memory, method.delay))

        start = first_memory(method, model, schedule is not None), schedule and schedule.start(inputs[0])
        (memory, progress), kept = scan_steps(body, start, inputs, len(y), frugal=frugal, length=length)
        return memory, kept, is_sound(progress)

    # Work on a whole time axis stays outside, where it cannot make the loop too large for one kernel.
    inputs = all_systems(model) if varying(model) else None, parts.marked(method), PerStep(y), PerStep(observed)
    memory, kept, sound = one_kernel(loop, method, model, constants, inputs, length)
    return memory, kept, sound & is_clearly_valid(model) if dense else sound


def numbers_carried(method: Method, model: Model, shared: bool) -> int:
    """The size of one series' memory, with or without ``shared`` covariances."""
    return sum(x.size for x in jax.tree.leaves(_first_memory.eval_shape(method, model, shared)))


_first_memory = jax.jit(first_memory, static_argnums=2)


def window(method: Method, memory: Any) -> Estimate:
    """The revised fields of the last ``delay + 1`` steps, oldest first."""
    return jax.vmap(partial(method.recall_estimate, memory))(jnp.arange(method.delay, -1, -1))


def settle(method: Method, last: Any, recalled: Estimate, length: Array | None = None) -> Estimate:
    """Each step's final fields, from what was recalled ``delay`` steps later or at the end."""

    def align(ripe: Array, tail: Array) -> Array:
        if length is None:
            return jnp.concatenate([ripe[method.delay :], tail[1:]])[-len(ripe) :]
        return lax.dynamic_update_slice_in_dim(jnp.concatenate([ripe, tail[1:]]), tail[1:], length, 0)[method.delay :]

    if not method.delay:
        return recalled
    return jax.tree.map(align, recalled, Estimate(**reported(window(method, last), reported(recalled))))


def as_result(estimate: Estimate, observed: Array) -> FilterResult:
    """One step's estimate, or a stack of them, as a result. Missing readings get an ``obs_weight`` of 0."""
    weights = estimate.obs_weight
    if weights is None and estimate.weight is not None:
        weights = estimate.weight
        if weights.shape != observed.shape:
            own_axes = range(observed.ndim - 1, weights.ndim)
            # Even a mean over no axis is a reduction, which would keep a long series out of the single kernel.
            weights = (weights.mean(own_axes) if own_axes else weights)[..., None]
        if estimate.switched is not None:
            weights = jnp.where(estimate.switched[..., None], 1, weights)
    obs_weight = ABSENT if weights is None else jnp.where(observed, weights, 0)
    return FilterResult(**reported(dataclasses.replace(estimate, obs_weight=obs_weight, belief=ABSENT)))


def finish(
    method: Method, last: Any, kept: tuple[Estimate, Estimate], observed: Array, length: Array | None = None
) -> FilterResult:
    """A series' result, from each step's estimate at the time and what it recalled."""
    at_the_time, recalled = kept
    result = as_result(at_the_time.updated(settle(method, last, recalled, length)), observed)
    provisional = at_the_time.mean if method.delay else ABSENT
    return dataclasses.replace(result, provisional_mean=provisional, log_likelihood=at_the_time.log_likelihood.sum())


def without_steps(run: Callable[[Any, Array], Any], tree: Any, y: Array) -> Any:
    """The empty result of a series with no steps, shaped after a run of one step."""
    longer = jax.tree.map(lambda x: jnp.ones((1, *x.shape[1:]), x.dtype) if x.ndim and not len(x) else x, (tree, y))
    shapes = jax.eval_shape(run, *longer)
    return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]) if x.ndim else (), x.dtype), shapes)


def attempt(
    method: Method, model: Model, constants: Constants, y: Array, observed: Array, length: Array | None, **options: bool
) -> tuple[FilterResult, Array]:
    """``forward`` for at least one step, with the options of ``scan_method``; and whether it is sound."""

    def keep(estimate: Estimate, recalled: Estimate) -> tuple[Estimate, Estimate]:
        return dataclasses.replace(estimate, belief=ABSENT), recalled

    last, kept, sound = scan_method(method, model, constants, y, observed, keep, length, **options)
    return finish(method, last, kept, observed, length), sound


def forward(
    method: Method, model: Model, constants: Constants, y: Array, observed: Array, frugal: bool = False
) -> FilterResult:
    """One series' result, less a ``provisional_mean`` that equals ``mean``; ``frugal`` as in ``scan_steps``."""
    if len(y) == 0:
        return without_steps(
            lambda tree, y: forward(tree[0], tree[1], tree[2], y, jnp.isfinite(y)), (method, model, constants), y
        )
    return attempt(method, model, constants, y, observed, None, frugal=frugal)[0]
