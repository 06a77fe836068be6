"""Branches that survive ``vmap``, and batches cut to fit the cache or the memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import SMALL
from jrobkal.backend.switch import uses

# Series filtered at once on a CPU: as many as keep a step's arrays in the first cache.
_TILE = 64


def for_whole_batch(condition: Array) -> Array:
    """Tell whether the condition holds for every member of a batch under ``vmap``.

    A ``cond`` on the result stays a branch, where one on a batched value runs both sides. So it
    suits a condition that merely allows a shortcut.
    """
    batched = isinstance(condition, jax.core.Tracer) and uses("batch_branches")
    return _for_all(condition) if batched else condition


@jax.custom_batching.custom_vmap
def _for_all(condition: Array) -> Array:
    return condition


@_for_all.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _for_all(jnp.all(condition)), False


def shortcut(
    allowed: Array, quick: Callable[..., Any], full: Callable[..., Any], *operands: Any
) -> Any:
    """Return ``full(*operands)``. A CPU calls ``quick`` instead where that is ``allowed``.

    The two functions must then give the same result.

    For use inside a loop. A GPU would wait for the host to read the condition, and devices for each
    other.
    """
    full = jax.jit(full, inline=True)
    return loops.by_platform(
        allowed,
        *operands,
        cpu=lambda allowed, *operands: loops.cond(for_whole_batch(allowed), quick, full, *operands),
        default=lambda _, *operands: full(*operands),
    )


def value_shortcut(
    allowed: Array, quick: Callable[..., Any], full: Callable[..., Any], *operands: Any
) -> Any:
    """Return ``quick(*operands)`` where that is ``allowed``, and otherwise ``full(*operands)``.

    Derivatives always come from ``full``, since the zeros on which ``quick`` relies have
    derivatives too. Neither function may close over a traced value.
    """
    if not uses("structure"):
        return full(*operands)

    @jax.custom_jvp
    def either(allowed: Array, operands: Any) -> Any:
        return loops.cond(for_whole_batch(allowed), quick, full, *operands)

    either.defjvp(lambda primals, tangents: jax.jvp(full, primals[1], tangents[1]))
    return either(allowed, operands)


def unless(
    done: Array,
    update: Callable[[Any], Any],
    state: Any,
    in_place: bool = False,
    quick: tuple[Array, Callable[[Any], Any]] | None = None,
) -> Any:
    """Return ``update(state)``, or as a ``shortcut`` the state itself if that is the same.

    A branch copies the state. ``in_place`` uses a loop of at most one round instead, which does not
    copy but has no gradient. That loop also takes a ``quick`` pair of a condition and a function,
    which gives the same as ``update`` where the condition holds.
    """
    if not (in_place and uses("in_place")):
        return shortcut(done, lambda state: state, update, state)
    update = jax.jit(update, inline=True)

    def once(wanted: Array, function: Callable[[Any], Any], state: Any) -> Any:
        start = wanted, state
        return loops.while_loop(lambda x: x[0], lambda x: (~x[0], function(x[1])), start)[1]

    def on_cpu(state: Any) -> Any:
        if quick is None:
            return once(~done, update, state)
        allowed, function = quick
        return once(~done & allowed, function, once(~done & ~allowed, update, state))

    return loops.by_platform(state, cpu=on_cpu, default=update)


def is_batched(x: Any) -> bool:
    """Tell whether ``x`` visibly comes from ``vmap``.

    This is only a hint for speed, since a ``jit`` in between hides it.
    """
    if not (uses("batch_branches") and isinstance(x, jax.core.Tracer)):
        return False
    calls = []
    probe = jax.custom_batching.custom_vmap(lambda flags: flags)

    # JAX calls this rule only for an argument that is batched.
    @probe.def_vmap
    def note(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
        calls.append(size)
        return flags, batched[0]

    probe(jnp.isfinite(x))
    return bool(calls)


def tile_size(states: int, shared_covariances: bool) -> int:
    """Return how many series make a tile.

    More of them fit the cache if they carry no covariances, and a real matrix product wants more
    still.
    """
    if not shared_covariances:
        return _TILE
    return 4 * _TILE if states > SMALL else 2 * _TILE


def map_in_tiles(function: Callable[[Any], Any], batch: Array, tile: int) -> Any:
    """Apply a function that treats all rows alike. A CPU takes a cache's worth at a time.

    The batch must lie on one device, since the tiles would gather it there.
    """
    size = len(batch)
    if size < 2 * tile or not uses("tiles"):
        return function(batch)
    tiles = -(-size // tile)
    tile = -(-size // tiles)
    function = jax.jit(function)

    def fill(i: Array, results: Any) -> Any:
        # The last tile overlaps its neighbor, which spares padding and a second compilation.
        start = jnp.minimum(i * tile, size - tile)
        part = function(lax.dynamic_slice_in_dim(batch, start, tile))
        store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, part)

    def tiled() -> Any:
        shapes = jax.eval_shape(function, batch[:tile])
        zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
        return loops.fori_loop(0, tiles, fill, zeros)

    return loops.by_platform(cpu=tiled, default=lambda: function(batch))


def map_in_groups(function: Callable[[Any], Array], rows: Any, at_once: int) -> Array:
    """Return a number for each row. A gradient holds at most ``at_once`` rows at a time."""
    size = len(jax.tree.leaves(rows)[0])
    if size == 1:
        return function(jax.tree.map(lambda x: x[0], rows))[None]
    groups = -(-size // max(at_once, 1))
    if groups == 1:
        return jax.vmap(function)(rows)
    # A few rows are repeated to fill the groups, which spares a second compilation.
    members = np.resize(np.arange(size), (groups, -(-size // groups)))
    group = jax.checkpoint(lambda own: jax.vmap(function)(jax.tree.map(lambda x: x[own], rows)))
    return lax.map(group, members).ravel()[:size]
