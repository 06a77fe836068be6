"""Noticing that a user's method reads something from outside itself that has changed.

``jit`` knows a method by its class. So a user's method is traced at each call, as a user's function
is, and carries a description of that trace among its static fields.
"""

import copy
import re
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.inference.forward import Inputs, advance, first_carry
from jrobkal.methods import parts
from jrobkal.methods.estimate import Belief
from jrobkal.methods.protocol import Method, is_built_in
from jrobkal.methods.step import Constants, Step
from jrobkal.methods.update import Update
from jrobkal.models.base import Model
from jrobkal.models.system import prior, system_at
from jrobkal.numerics.functions import capture, identity_of
from jrobkal.numerics.nodes import CACHE_KEY
from jrobkal.numerics.time_axis import at_step
from jrobkal.numerics.trees import cast

_OTHER_HOOKS = [name for name in vars(Method) if re.search("prepare|memory|recall", name)]


def _with_key(method: Method, key: Hashable) -> Method:
    method = copy.copy(method)
    vars(method).update({name: _with_key(x, key) for name, x in parts.parts(method).items()})
    vars(method)[CACHE_KEY] = key
    return method


@jax.jit
def _plain_update(model: Model, y: Array) -> Update:
    system = system_at(model, jnp.int32(0))
    step = Step(y, y == 0, Method(), system, Constants(None, {}), None, False)
    return step.predict(Belief(model.initial_mean, prior(model)))


def _first_step(method: Method, model: Model, y: Array) -> Any:
    constants = parts.prepare(method, model)
    belief = Belief(model.initial_mean, prior(model))
    carry = first_carry(method, model, belief)
    now = Inputs(system_at(model, jnp.int32(0)), at_step(parts.marked(method), 0), y, y == 0)
    return advance(constants, None, None, lambda *both: both, carry, now), method.restart_memory(
        carry.memory, belief
    )


def with_cache_key(method: Method, model: Model, dtype: Any, is_tuned: bool = False) -> Method:
    """Mark the method with what its hooks compute now."""
    if all(map(is_built_in, parts.with_parts(method))):
        return method
    y = jax.ShapeDtypeStruct((model.obs_dim,), dtype)
    model = cast(model, dtype)

    def all_hooks(method: Method, model: Model, y: Array) -> Any:
        method = cast(method, dtype)
        variants = [method.tuning_move(method, model).tuning_surrogate()] if is_tuned else []
        return [_first_step(each, model, y) for each in (method, *variants)]

    def correction(method: Method, update: Update) -> Any:
        return jax.tree.leaves(at_step(parts.marked(cast(method, dtype)), 0).correct(update))

    # Tracing a whole step takes some tenths of a second, and ``correct`` alone some thousandths.
    has_other_hooks = any(getattr(type(method), x) is not getattr(Method, x) for x in _OTHER_HOOKS)
    if is_tuned or has_other_hooks or parts.parts(method):
        trace = capture(all_hooks, method, model, y)
    else:
        trace = capture(correction, method, _plain_update.eval_shape(model, y))
    return _with_key(
        method, (identity_of(trace), method.delay, method.changes_cov, method.checks_start(model))
    )
