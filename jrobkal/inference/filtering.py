"""``filter``."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch, is_batched
from jrobkal.inference.arguments import labeled_like, read_series
from jrobkal.inference.forward import forward, prepare
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series


@partial(jax.jit, static_argnames="in_batch")
def run_filter(method: Method, model: Model, y: Array, in_batch: bool = False) -> FilterResult:
    """``filter`` on checked arguments."""
    method, model = cast((method, model), y.dtype)
    run, observed = partial(forward, method, model, prepare(method, model), y), jnp.isfinite(y)
    if not (in_batch and has_schedule(method, model)):
        return run(observed)
    # A mask that does not come from the data leaves the covariances unbatched.
    return loops.cond(for_whole_batch(observed.all()), lambda: run(jnp.ones(y.shape, bool)), lambda: run(observed))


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
    return labeled_like(with_provisional(run_filter(method, model, data, is_batched(data))), y, model)
