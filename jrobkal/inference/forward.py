"""The one forward loop behind every verb."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.inference.schedule import Entry, Schedule, has_schedule
from jrobkal.methods.protocol import Belief, Fields, Method, Step
from jrobkal.models.base import Model
from jrobkal.models.frames import Frame, Geometry, frames, prior_spread
from jrobkal.numerics.gaussian import Spread
from jrobkal.numerics.kernel import one_kernel
from jrobkal.numerics.trees import PerStep, at_step, scan_steps


def plan_for(method: Method, model: Model) -> Any:
    """The method's constants for a run on this model."""
    return one_kernel(lambda method, model: method._plan(method._calibrate(model), model), method, model)


def own_step(method: Method, frame: Frame, plan: Any, y: Array, observed: Array) -> Step:
    """A step in which each belief's covariance is computed on request."""

    def solve(spread: Spread, transition: Array, observation: Array) -> tuple[Geometry, Any]:
        geometry = frame.geometry(spread, transition, observation, observed)
        return geometry, method._prepare(plan, geometry)

    return Step(frame, y, observed, solve)


def _scheduled_step(frame: Frame, entry: Entry, y: Array) -> Step:
    return Step(frame, y, entry.geometry.observed, lambda *_: (entry.geometry, entry.prepared))


def scan_method(
    method: Method,
    model: Model,
    plan: Any,
    y: Array,
    observed: Array,
    keep: Callable[[Any, Fields, Entry | None], Any],
    frugal: bool = False,
) -> tuple[Any, Any]:
    """Run the method over at least one step; return its last carry and each step's ``keep``."""
    scheduled = has_schedule(method, model)
    schedule = Schedule(method, model, plan)
    inputs = frames(model, len(y)), plan, PerStep(y), PerStep(observed)

    def advance(carry: tuple[Any, Any], now: tuple[Any, ...]) -> tuple[tuple[Any, Any], Any]:
        (state, progress), (frame, plan, y, observed) = carry, now
        if not scheduled:
            state, fields = method._advance(state, own_step(method, frame, plan, y, observed))
            return (state, None), keep(state, fields, None)
        progress, entry = schedule.advance(progress, frame, plan, observed)
        state, fields = method._advance(state, _scheduled_step(frame, entry, y))
        return (state, progress), keep(state, fields | entry.covariances, entry)

    state = method._start(Belief(model.initial_mean, None if scheduled else prior_spread(model)))
    progress = schedule.start(*at_step(inputs[:2], 0)) if scheduled else None
    (state, _), kept = scan_steps(advance, (state, progress), inputs, len(y), frugal=frugal)
    return state, kept


def window(method: Method, state: Any) -> Fields:
    """The revised fields of the last ``delay + 1`` steps, oldest first."""
    return jax.vmap(lambda age: method._recall(state, age))(jnp.arange(method.delay, -1, -1))


def settle(method: Method, last: Any, recalled: Fields) -> Fields:
    """Each step's final fields, from what was recalled ``delay`` steps later or at the end."""

    def align(ripe: Array, tail: Array) -> Array:
        return jnp.concatenate([ripe[method.delay :], tail[1:]])[-len(ripe) :]

    if not method.delay:
        return recalled
    tails = window(method, last)
    return {name: align(ripe, tails[name]) for name, ripe in recalled.items()}


def _keep(method: Method) -> Callable[[Any, Fields, Any], tuple[Fields, Fields]]:
    return lambda state, fields, _: (fields, method._recall(state, method.delay))


def _finish(method: Method, last: Any, kept: tuple[Fields, Fields]) -> Fields:
    fields, recalled = kept
    provisional = {"provisional_mean": fields["mean"]} if method.delay else {}
    return fields | provisional | settle(method, last, recalled) | {"log_likelihood": fields["log_likelihood"].sum()}


def without_steps(run: Callable[[Any, Array], Any], tree: Any, y: Array) -> Any:
    """The empty result of a series with no steps, shaped after a run of one step."""
    longer = jax.tree.map(lambda x: jnp.ones((1, *x.shape[1:]), x.dtype) if x.ndim and not len(x) else x, (tree, y))
    shapes = jax.eval_shape(run, *longer)
    return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]) if x.ndim else (), x.dtype), shapes)


def forward(method: Method, model: Model, plan: Any, y: Array, observed: Array, frugal: bool = False) -> Fields:
    """All fields of one series; ``frugal`` as in ``scan_steps``."""
    if len(y) == 0:
        return without_steps(
            lambda tree, y: forward(tree[0], tree[1], tree[2], y, jnp.isfinite(y)), (method, model, plan), y
        )

    def loop(method: Method, model: Model, plan: Any, y: Array, observed: Array) -> Any:
        return scan_method(method, model, plan, y, observed, _keep(method), frugal)

    return _finish(method, *one_kernel(loop, method, model, plan, y, observed))


def tabulate(method: Method, model: Model, plan: Any, observed: Array) -> Entry:
    """The whole schedule, for series that have their gaps in the same places."""

    def loop(method: Method, model: Model, plan: Any, observed: Array) -> Entry:
        schedule = Schedule(method, model, plan)
        inputs = frames(model, len(observed)), plan, PerStep(observed)
        start = schedule.start(*at_step(inputs[:2], 0))
        return scan_steps(lambda carry, now: schedule.advance(carry, *now), start, inputs, len(observed))[1]

    return one_kernel(loop, method, model, plan, observed)


def forward_batch(
    method: Method,
    model: Model,
    plan: Any,
    table: Entry | None,
    ys: Array,
    wanted: tuple[str, ...],
    scan: Callable[..., Any],
) -> Fields:
    """The wanted fields of each series: on the schedule ``table``, or with its own covariances."""

    def only_wanted(fields: Fields) -> Fields:
        return {name: x for name, x in fields.items() if name in (*wanted, "mean", "log_likelihood")}

    def advance(state: Any, shared: tuple[Any, ...], y: Array) -> tuple[Any, Any]:
        frame, plan, entry = shared
        now = own_step(method, frame, plan, y, jnp.isfinite(y)) if entry is None else _scheduled_step(frame, entry, y)
        state, fields = method._advance(state, now)
        return state, (only_wanted(fields), only_wanted(method._recall(state, method.delay)))

    def finish(last: Any, kept: tuple[Fields, Fields]) -> Fields:
        return pick(_finish(method, last, kept) | ({} if table is None else table.covariances), wanted)

    start = method._start(Belief(model.initial_mean, prior_spread(model) if table is None else None))
    shared = frames(model, ys.shape[1]), plan, PerStep(table)
    return jax.vmap(finish)(*one_kernel(partial(scan, advance), start, shared, ys))


def pick(fields: Fields, wanted: tuple[str, ...]) -> Fields:
    """The wanted fields, all of which the method must report."""
    fields = {"provisional_mean": fields["mean"]} | fields
    if lacking := [name for name in wanted if name not in fields]:
        raise ValueError(f"fields asks for {lacking[0]!r}, which this method does not report")
    return {name: fields[name] for name in wanted}
