"""What is known about XLA's CPU backend. Nothing here changes a result or reaches a GPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A sum over more elements than this is handed to a library kernel, and no longer fuses.
FUSIBLE_ELEMENTS = 2048
_LONGEST_SHORT_SUM = 64


def total(x: Array) -> Array:
    """Sum over a short last axis, in the form that suits the size that it has after ``vmap``."""
    return total_along(x, x.ndim - 1)


def total_along(x: Array, axis: int) -> Array:
    """The same over any axis."""
    return lax.squeeze(x, (axis,)) if x.shape[axis] == 1 else _total_p.bind(x, axis=axis)


def _plain_sum(x: Array, axis: int) -> Array:
    return lax.reduce_sum(x, (axis,))


def _cpu_sum(x: Array, axis: int) -> Array:
    if x.size <= FUSIBLE_ELEMENTS or x.shape[axis] > _LONGEST_SHORT_SUM:
        return _plain_sum(x, axis)
    # The library kernel is slow on short axes. It does not recognize addition written this way.
    return lax.reduce(x, jnp.zeros((), x.dtype), lambda a, b: -(-a - b), (axis,))


def _batched_total(arguments: tuple[Array], batch_axes: tuple[int], axis: int) -> tuple[Array, int]:
    (x,), (batch,) = arguments, batch_axes
    return total_along(x, axis + (batch <= axis)), batch - (batch > axis)


_total_p = Primitive("jrobkal_total")
_total_p.def_impl(_plain_sum)
_total_p.def_abstract_eval(lambda x, axis: jax.make_jaxpr(_plain_sum, static_argnums=1)(x, axis).out_avals[0])
ad.deflinear2(_total_p, lambda cotangent, x, axis: [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), x.aval.shape)])
batching.primitive_batchers[_total_p] = _batched_total
mlir.register_lowering(_total_p, mlir.lower_fun(_plain_sum, multiple_results=False))
mlir.register_lowering(_total_p, mlir.lower_fun(_cpu_sum, multiple_results=False), platform="cpu")


@jax.custom_batching.custom_vmap
def for_whole_batch(condition: Array) -> Array:
    """Under ``vmap``, whether the condition holds for every member of the batch.

    A ``lax.cond`` on the result stays a branch, where one on a batched value runs both sides.
    """
    return condition


@for_whole_batch.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_whole_batch(jnp.all(condition)), False


def is_batched(x: Any) -> bool:
    """Whether ``x`` visibly comes from ``vmap``. A hint for speed: ``jit`` in between hides it."""
    while isinstance(x, jax.core.Tracer):
        if getattr(x, "batch_dim", None) is not None:
            return True
        x = getattr(x, "primal", None)
    return False


def map_in_tiles(function: Callable[[Any], Any], batch: Array, tile: int) -> Any:
    """``function(batch)`` for a function that treats rows alike; on a CPU, a cache's worth at a time."""
    size = len(batch)
    if size < 2 * tile:
        return function(batch)
    tiles = -(-size // tile)
    tile = -(-size // tiles)
    function = jax.jit(function)

    def fill(i: Array, results: Any) -> Any:
        # The last tile overlaps its neighbor, which spares padding and a second compilation.
        start = jnp.minimum(i * tile, size - tile)
        part = function(lax.dynamic_slice_in_dim(batch, start, tile))
        return jax.tree.map(lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, start, 0), results, part)

    def tiled() -> Any:
        shapes = jax.eval_shape(function, batch[:tile])
        return lax.fori_loop(0, tiles, fill, jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes))

    return lax.platform_dependent(cpu=tiled, default=lambda: function(batch))
