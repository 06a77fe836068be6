"""Noticing that a user's method reads something from outside itself that has changed.

``jit`` knows a method by its class. So a user's method is traced at each call, as a user's function
is, and carries a description of that trace among its static fields.
"""

import copy
from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp

from jrobkal.inference.forward import Carry, Inputs, advance
from jrobkal.methods import parts
from jrobkal.methods.estimate import Belief
from jrobkal.methods.protocol import Method, is_built_in
from jrobkal.models.base import Model
from jrobkal.models.system import prior, system_at
from jrobkal.numerics.functions import capture, identity_of
from jrobkal.numerics.nodes import STAMP
from jrobkal.numerics.time_axis import at_step
from jrobkal.numerics.trees import cast


def _with_stamp(method: Method, stamp: Hashable) -> Method:
    method = copy.copy(method)
    vars(method).update({name: _with_stamp(x, stamp) for name, x in parts.parts(method).items()})
    vars(method)[STAMP] = stamp
    return method


def stamped(
    method: Method,
    model: Model,
    dtype: Any,
    variant: Callable[[Method, Model], Method] | None = None,
) -> Method:
    """Mark the method with what its hooks compute now, and those of its ``variant``."""
    if all(map(is_built_in, parts.with_parts(method))):
        return method

    def first_step(method: Method, model: Model) -> Any:
        constants = parts.prepare(method, model)
        memory = method.initial_memory(Belief(model.initial_mean, prior(model)))
        index = jnp.int32(0)
        y = jnp.zeros(model.obs_dim, dtype)
        now = Inputs(system_at(model, index), at_step(parts.marked(method), index), y, y == 0)
        return advance(constants, None, lambda *both: both, Carry(memory), now)

    def hooks(*given: Any) -> Any:
        given = cast(given, dtype)
        return first_step(*given), variant and first_step(variant(*given), given[1])

    return _with_stamp(method, (identity_of(capture(hooks, method, model)), method.delay))
