"""``filter``."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch, is_batched
from jrobkal.backend.driven import if_sound
from jrobkal.backend.lengths import first_steps
from jrobkal.inference.arguments import labeled_like, read_series
from jrobkal.inference.forward import attempt, without_steps
from jrobkal.inference.padding import Padded, padded
from jrobkal.inference.preparation import prepare
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.dense import suits_matrices
from jrobkal.numerics.inputs import working_dtype
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series


@partial(jax.jit, static_argnames=("in_batch", "dense"))
def attempt_filter(given: Padded, in_batch: bool, dense: bool) -> tuple[FilterResult, Array]:
    """The result, and whether it is sound."""
    method, model = cast((given.method, given.model), given.y.dtype)
    run = partial(attempt, method, model, prepare(method, model, given.once), given.y, length=given.length, dense=dense)
    observed = jnp.isfinite(given.y)
    if not (in_batch and has_schedule(method, model)):
        return run(observed)
    # A mask that does not come from the data leaves the covariances unbatched.
    return loops.cond(
        for_whole_batch(observed.all()), lambda: run(jnp.ones(observed.shape, bool)), lambda: run(observed)
    )


def run_filter(method: Method, model: Model, y: Array) -> FilterResult:
    """``filter`` on checked arguments."""
    if len(y) == 0:
        return without_steps(lambda both, y: run_filter(both[0], both[1], y), (method, model), y)
    in_batch = is_batched(y)

    def is_dense(given: Padded) -> bool:
        return has_schedule(method, model) and suits_matrices(model, working_dtype(y), given.length is not None)

    given = padded(method, model, y, lambda given: attempt_filter.lower(given, in_batch, is_dense(given)))
    run = partial(attempt_filter, given, in_batch)
    return first_steps(if_sound(run(True), lambda: run(False)[0]) if is_dense(given) else run(False)[0], len(y))


def filter(method: Method, model: Model, y: Series) -> FilterResult:
    """Estimate each step's state from the readings up to it, or up to ``method.delay`` later.

    Args:
        method: Such as ``rls_ao()``.
        model: Such as ``local_level(1.0, 1.0)``.
        y: ``(T, q)``, or ``(T,)`` if ``q`` is 1. NaN, ±inf, a masked entry and pandas' NA mean
            missing, coordinate by coordinate. The work is done in the dtype of ``y``.

    Examples:
        >>> out = rk.filter(rk.rls_ao(), rk.local_level(1.0, 1.0), [1.0, 1.2, 40.0, None, 1.1])
        >>> (out.weight < 1).tolist()
        [False, False, True, False, False]
    """
    method, model, data = read_series(method, model, y)
    return labeled_like(with_provisional(run_filter(method, model, data)), y, model)
