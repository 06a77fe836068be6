"""The forward pass, which every verb runs: a scan that hands the method one step after another."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jrobkal.backend.derivatives import without_nan_derivatives
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.precision import full_precision
from jrobkal.inference.first_readings import (
    Restart,
    checks_start,
    counted_doubts,
    given_doubts,
    looks,
    restart_for,
)
from jrobkal.inference.schedule import Schedule, Table, has_schedule, last_filtered
from jrobkal.methods import parts
from jrobkal.methods.estimate import (
    Belief,
    Estimate,
    is_belief,
    shaped_like,
    with_own_error,
)
from jrobkal.methods.protocol import Method, has_clipping_error, is_built_in
from jrobkal.methods.step import Constants, Step
from jrobkal.models.base import Model
from jrobkal.models.system import Jump, prior, systems
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import is_accurate
from jrobkal.numerics.time_axis import PerStep, scan_steps


class ForwardPass(NamedTuple):
    """The method's last memory, what was kept of each step, and whether no digits were lost.

    ``restart`` is None unless the method checks its start.
    """

    memory: Any
    kept: Any
    accurate: Array
    restart: Restart | None


class Carry(NamedTuple):
    """What one step hands to the next. None stands for what a run does not need.

    Attributes:
        memory: The method's.
        progress: The ``Schedule``'s.
        excess: ``E`` of ``methods/clipping_error.py``.
        doubts: The ``counted_doubts`` for each look at the first readings.
    """

    memory: Any
    progress: Any = None
    excess: Any = None
    doubts: Any = None


class Inputs(NamedTuple):
    """What the scan goes over. Those fields that have a time axis are marked with ``PerStep``."""

    system: Any
    method: Method
    y: Any
    observed: Any
    shared: Any = None


def advance(
    constants: Constants,
    schedule: Schedule | None,
    restart: Restart | None,
    keep: Callable[[Estimate, Estimate], Any],
    carry: Carry,
    now: Inputs,
) -> tuple[Carry, Any]:
    """Hand the method one step. With shared covariances, it computes none of its own."""
    memory, progress, excess, doubts = carry
    system, method, y, observed, shared = now
    if schedule is not None:
        progress, shared = schedule.advance(progress, system, method, observed)
    prepared = None if shared is None else (shared.covariances, shared.constants)
    is_users = not all(map(is_built_in, parts.with_parts(method)))
    if is_users:
        method, constants = without_nan_derivatives((method, constants), ~observed.all())
    with full_precision():
        if restart is not None:
            is_due = given_doubts(restart, doubts).needed & (system.index == restart.step)
            belief = jax.tree.map(lambda x: jnp.where(is_due[0], x[0], x[-1]), restart.belief)
            if has_schedule(method, system.model):
                # Such a method's covariances never depend on the readings.
                own = next(filter(is_belief, jax.tree.leaves(memory, is_belief)), belief)
                belief = Belief(belief.mean, own.factor if shared is None else None)
            restarted = shaped_like(method.restart_memory(memory, belief), memory)
            anew = restarted, optax.tree.zeros_like(excess)
            memory, excess = optax.tree.where(is_due.any(), anew, (memory, excess))
        followed = excess if has_clipping_error(method) else None
        step = Step(y, observed, method, system, constants, prepared, is_users, followed)
        memory, estimate = method.advance_memory(memory, step)
        memory = shaped_like(memory, carry.memory)
        recalled = method.recall_estimate(memory, method.delay)
    is_estimate = isinstance(estimate, Estimate)
    if not is_estimate or estimate.mean is None or estimate.log_likelihood is None:
        raise ValueError(
            "advance_memory must return the memory and an Estimate such as Update.apply gives"
        )
    if shared is not None:
        belief = Belief(estimate.mean, shared.covariances.filtered)
        estimate = shared.dense.updated(dataclasses.replace(estimate, belief=belief))
    if followed is not None:
        estimate, excess = with_own_error(estimate)
    if restart is not None:
        is_early = (restart.step < 0) | (system.index < restart.step)
        doubts = counted_doubts(doubts, estimate, observed, is_early)
    return Carry(memory, progress, excess, doubts), keep(estimate, recalled)


def first_carry(method: Method, model: Model, prior: Belief) -> Carry:
    """Return the carry before step 0."""
    with full_precision():
        memory = method.initial_memory(prior)
    excess = jnp.diag(jnp.zeros_like(prior.mean)) if has_clipping_error(method) else None
    doubts = jnp.zeros(looks(model), jnp.int32) if checks_start(method, model) else None
    return Carry(memory, None, excess, doubts)


def forward_pass(
    method: Method,
    model: Model,
    y: Array,
    keep: Callable[[Estimate, Estimate], Any],
    *,
    form: type = Factor,
    complete: bool = False,
    length: Array | None = None,
    checkpointed: bool = False,
    jumps: Jump | None = None,
    constants: Constants | None = None,
    table: Table | None = None,
    restart: Restart | None = None,
) -> ForwardPass:
    """Run the method over a series of at least one step.

    Args:
        method: The method.
        model: The model.
        y: The readings, with inf or NaN in the gaps.
        keep: What to keep of a step's estimate, and of the one that is recalled after the delay.
        form: ``Factor`` or ``Matrix``.
        complete: There are no gaps. Series under ``vmap`` can then share their covariances.
        length: As in ``scan_steps``, like ``checkpointed``.
        jumps: Shocks to add to the state. Their time axes must be marked.
        constants: The result of ``parts.prepare``, if several runs share it.
        table: The result of ``schedule.tabulate``, if several runs with the same gaps share it.
        restart: The result of ``restart_for``, if it is known.
    """
    steps = len(y)
    if constants is None:
        constants = parts.prepare(method, model)
    every, first = systems(model, steps, form, jumps), prior(model, form)
    observed = jnp.ones(y.shape, bool) if complete else jnp.isfinite(y)
    inputs = Inputs(every, parts.marked(method), PerStep(y), PerStep(observed))
    carries_cov = not has_schedule(method, model)
    if table is not None:
        observed = table.steps.covariances.observed
        inputs = inputs._replace(observed=PerStep(observed), shared=PerStep(table.steps))
    options: dict[str, Any] = {
        "length": length,
        "checkpointed": checkpointed,
        "light": table is not None,
    }

    if restart is None and checks_start(method, model):
        restart = restart_for(model, first, every, y, observed)

    def loop(prior: Belief, constants: Constants, restart: Restart | None, inputs: Inputs) -> Any:
        carry = first_carry(method, model, prior if carries_cov else Belief(prior.mean, None))
        schedule = None
        if not carries_cov and table is None:
            assert prior.factor is not None
            schedule = Schedule(method, model, constants, form)
            carry = carry._replace(progress=schedule.start(prior.factor, inputs.system))
        body = partial(advance, constants, schedule, restart, keep)
        return scan_steps(body, carry, inputs, steps, **options)

    last, kept = one_kernel(loop)(Belief(model.initial_mean, first), constants, restart, inputs)
    if table is not None:
        accurate = table.accurate
    else:
        accurate = is_accurate(last.memory if carries_cov else last_filtered(last.progress))
    restart = restart and given_doubts(restart, last.doubts)
    return ForwardPass(last.memory, kept, accurate, restart)


def numbers_carried(method: Method, model: Model, shared: bool) -> int:
    """Return the size of one series' memory, with or without ``shared`` covariances."""
    return sum(x.size for x in jax.tree.leaves(_first_memory.eval_shape(method, model, shared)))


@partial(jax.jit, static_argnames="shared")
def _first_memory(method: Method, model: Model, shared: bool) -> Any:
    return method.initial_memory(Belief(model.initial_mean, None if shared else prior(model)))
