"""``filter``."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch, is_batched
from jrobkal.backend.lengths import first_steps
from jrobkal.backend.short_runs import in_parts, is_short_run
from jrobkal.data.inputs import working_dtype
from jrobkal.inference.arguments import by_step, labeled_like, read_one
from jrobkal.inference.filter_pass import filter_pass, without_steps
from jrobkal.inference.first_readings import Restart, checks_start, restart_for
from jrobkal.inference.forms import in_fastest_form, suits_matrices
from jrobkal.inference.forward import numbers_carried
from jrobkal.inference.memory import check_memory
from jrobkal.inference.padding import Padded, padded_arguments
from jrobkal.inference.results import (
    FilterResult,
    check_reported,
    only,
    read_fields,
    with_provisional,
)
from jrobkal.inference.schedule import has_schedule
from jrobkal.inference.working_precision import working_precision
from jrobkal.methods.parts import prepare
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.models.system import prior, systems
from jrobkal.models.validity import is_valid
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series

# A gradient keeps every step of a filter that carries at most this many numbers. For a larger one
# it keeps a few steps, and computes the others again.
_SMALL_MEMORY = 64
_COVARIANCES = "cov", "predicted_cov", "ideal_cov"


def _constants(_: type, given: Padded) -> Constants:
    return prepare(*cast((given.method, given.model), given.y.dtype))


def _restart(form: type, given: Padded) -> Restart:
    model, y = cast(given.model, given.y.dtype), given.y
    return restart_for(model, prior(model, form), systems(model, len(y), form), y, jnp.isfinite(y))


def _pass(
    form: type,
    given: Padded,
    constants: Constants | None = None,
    restart: Restart | None = None,
    in_batch: bool = False,
    fields: tuple[str, ...] | None = None,
) -> tuple[FilterResult, Array]:
    """Return the result, and whether it has kept its digits."""
    method, model = cast((given.method, given.model), given.y.dtype)
    constants = constants or prepare(method, model)
    # A padded series has no gradient.
    checkpointed = given.length is None and not has_schedule(method, model)
    checkpointed = checkpointed and numbers_carried(method, model, False) > _SMALL_MEMORY
    options = {"form": form, "length": given.length, "checkpointed": checkpointed}
    run = partial(
        filter_pass, method, model, given.y, constants=constants, restart=restart, **options
    )
    if in_batch and has_schedule(method, model):
        complete = for_whole_batch(jnp.isfinite(given.y).all())
        result, accurate = loops.cond(complete, partial(run, complete=True), run)
    else:
        result, accurate = run()
    result = result if fields is None else only(result, fields)
    return result, accurate & (form is Factor or is_valid(model, clearly=True))


_filter = jax.jit(_pass, static_argnames=("form", "in_batch", "fields"))
# ``in_parts`` knows a function by its identity.
_pass_for = cache(lambda fields: partial(_pass, fields=fields))


def run_filter(
    method: Method, model: Model, y: Array, fields: tuple[str, ...] | None = None
) -> FilterResult:
    """Do what ``filter`` does, on arguments that have been checked."""
    if len(y) == 0:
        return without_steps(partial(run_filter, fields=fields), method, model, y)
    check_memory("filter", model, y, len({*_COVARIANCES} & {*(fields or _COVARIANCES[:2])}))
    given = padded_arguments(method, model, y)
    run: Any = partial(_filter, given=given, in_batch=is_batched(y), fields=fields)
    # Only an eager call is padded. Without a look at the first readings its program is small.
    is_eager = given.length is not None
    if is_eager and checks_start(method, model) and is_short_run(len(y) * model.state_dim**2):
        run = partial(in_parts, (_constants, _restart), _pass_for(fields), tree=given)
    matrices = suits_matrices(method, model, working_dtype(y))
    return first_steps(in_fastest_form(run, matrices), len(y))


def filter(
    method: Method, model: Model, y: Series, *, fields: str | Iterable[str] | None = None
) -> FilterResult:
    """Estimate each step's state from the readings up to it, or up to ``method.delay`` later.

    Args:
        method: Such as ``rls_ao()``.
        model: Such as ``local_level(1.0, 1.0)``.
        y: ``(T, q)``, or ``(T,)`` if ``q`` is 1. NaN, ±inf, a masked entry and pandas' NA mean
            missing, coordinate by coordinate. The work is done in the dtype of ``y``, or in
            float64 where float32 would lose the answer.
        fields: The fields to compute; by default all. The others are None. Without the covariances,
            a large model needs little memory.

    Examples:
        >>> out = rk.filter(rk.rls_ao(), rk.local_level(1.0, 1.0), [1.0, 1.2, 40.0, None, 1.1])
        >>> (out.weight < 1).tolist()
        [False, False, True, False, False]
    """
    names = None if fields is None else read_fields(fields)
    with working_precision(read_one(y, model), model, method) as (data, in_dtype):
        result = in_dtype(run_filter(*by_step(method, model, data), data.y, names))
    check_reported(result, names or ())
    result = labeled_like(result, data, method, model, run_filter)
    return with_provisional(result) if names is None else result
