"""``filter`` and ``filter_batch``."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.inference.arguments import check_method, index_of, read_observations
from jrobkal.inference.forward import forward, forward_batch, pick, plan_for, tabulate
from jrobkal.inference.results import FilterResult
from jrobkal.inference.schedule import has_schedule
from jrobkal.methods.protocol import Fields, Method
from jrobkal.models.base import Model
from jrobkal.numerics.inputs import choice
from jrobkal.numerics.lanes import scan_in_lanes, scan_in_place
from jrobkal.numerics.small import SMALL
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.xla import for_whole_batch, is_batched, map_in_tiles

_FIELDS = tuple(field.name for field in dataclasses.fields(FilterResult) if field.name not in ("index", "revised"))
# Series filtered at once on a CPU: as many as keep a step's arrays in the first cache.
_TILE = 64


@partial(jax.jit, static_argnames="in_batch")
def run_filter(method: Method, model: Model, y: Array, in_batch: bool = False) -> Fields:
    """``filter`` on checked arguments."""
    method, model = cast((method, model), y.dtype)
    run, observed = partial(forward, method, model, plan_for(method, model), y), jnp.isfinite(y)
    if not (in_batch and has_schedule(method, model)):
        return run(observed)
    # A mask that does not come from the data leaves the covariances unbatched.
    return lax.cond(for_whole_batch(observed.all()), lambda: run(jnp.ones(y.shape, bool)), lambda: run(observed))


def filter(method: Method, model: Model, y: Any) -> FilterResult:
    """Estimate each step's state from the readings up to it, or up to ``method.delay`` later.

    Args:
        method: Such as ``rls_ao()``.
        model: Such as ``local_level(1.0, 1.0)``.
        y: ``(T, q)``, or ``(T,)`` if ``q`` is 1. NaN, ±inf, a masked entry and pandas' NA mean
            missing, coordinate by coordinate. The work is done in the dtype of ``y``.

    Example:
        >>> out = rk.filter(rk.rls_ao(), rk.local_level(1.0, 1.0), [1.0, 1.2, 40.0, None, 1.1])
        >>> (out.weight < 1).tolist()
        [False, False, True, False, False]
    """
    data = read_observations(y, model)
    check_method(method, model, len(data))
    fields = run_filter(method, model, data, is_batched(data))
    return FilterResult._of(fields, index=index_of(y))


@partial(jax.jit, static_argnames=("fields", "complete", "in_place"))
def run_batch(
    method: Method, model: Model, ys: Array, fields: tuple[str, ...], complete: bool, in_place: bool = False
) -> Fields:
    """``filter_batch`` on checked arguments; ``complete`` promises that nothing is missing."""
    method, model = cast((method, model), ys.dtype)
    plan = plan_for(method, model)

    if ys.size == 0:
        return jax.vmap(lambda y: pick(forward(method, model, plan, y, jnp.isfinite(y)), fields))(ys)
    run = partial(forward_batch, method, model, plan, wanted=fields, scan=scan_in_place if in_place else scan_in_lanes)
    separately = partial(run, None)
    if not has_schedule(method, model):
        return map_in_tiles(separately, ys, _TILE)
    observed = jnp.ones(ys.shape[1:], bool) if complete else jnp.isfinite(ys).any(0)
    together = partial(run, tabulate(method, model, plan, observed))

    def either(tile: Array) -> Fields:
        return lax.cond(for_whole_batch(jnp.all(jnp.isfinite(tile) == observed)), together, separately, tile)

    if not complete:
        return map_in_tiles(either, ys, _TILE)
    # Without covariances more series fit, and real matrix products want more still.
    return map_in_tiles(together, ys, _TILE * (4 if model.state_dim > SMALL else 2))


@jax.jit
def _is_complete(ys: Array) -> Array:
    # A sum is the fastest pass over the data. Should it overflow, the general path is taken.
    return jnp.isfinite(ys.sum())


def filter_batch(method: Method, model: Model, ys: Any, *, fields: str | Iterable[str] = ("mean",)) -> FilterResult:
    """``jax.vmap`` of ``filter`` over series, but faster: they share what they can.

    Args:
        method: One method for all series.
        model: One model for all series.
        ys: ``(N, T, q)``, or ``(N, T)`` if ``q`` is 1.
        fields: The fields to compute, each with a leading axis ``N``. The others are None.

    Example:
        >>> rk.filter_batch(rk.rls_ao(), rk.local_level(1.0, 1.0), jnp.zeros((3, 5))).mean.shape
        (3, 5, 1)
    """
    names = tuple(choice("fields", name, _FIELDS) for name in ([fields] if isinstance(fields, str) else fields))
    data = jnp.asarray(read_observations(ys, model, ("N", "T"), "ys"))
    check_method(method, model, data.shape[1], "ys has")
    known = not is_traced(data) and not is_traced(verdict := _is_complete(data))
    # With nothing traced, no gradient can follow, and the data's device is where the work is done.
    in_place = known and not is_traced((method, model)) and all(device.platform == "cpu" for device in data.devices())
    return FilterResult(**run_batch(method, model, data, names, known and bool(verdict), in_place))
