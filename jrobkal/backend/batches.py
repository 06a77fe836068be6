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
from jrobkal.backend.derivatives import differentiated_as
from jrobkal.backend.switch import PLAIN


def for_whole_batch(condition: Array) -> Array:
    """Tell whether the condition holds for every member of a batch under ``vmap``.

    A ``cond`` on the result stays a branch, where one on a batched value runs both sides. So it
    suits a condition that merely allows a shortcut.
    """
    batched = isinstance(condition, jax.core.Tracer) and not PLAIN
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
    """Take a ``shortcut`` that holds for the values alone.

    Derivatives always come from ``full``, since the zeros on which ``quick`` relies have
    derivatives too. Neither function may close over a traced value.
    """
    if PLAIN:
        return full(*operands)

    @jax.custom_jvp
    def either(allowed: Array, operands: Any) -> Any:
        return shortcut(allowed, quick, full, *operands)

    either.defjvp(lambda primals, tangents: jax.jvp(full, primals[1], tangents[1]))
    return either(allowed, operands)


def unless(done: Array, update: Callable[[Any], Any], state: Any) -> Any:
    """Return ``update(state)``, or as a ``shortcut`` the state itself if that is the same."""
    return shortcut(done, lambda state: state, update, state)


def is_batched(x: Any) -> bool:
    """Tell whether ``x`` visibly comes from ``vmap``.

    This is only a hint for speed, since a ``jit`` in between hides it.
    """
    if PLAIN or not isinstance(x, jax.core.Tracer):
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


def map_in_groups(function: Callable[[Any], Any], rows: Any, at_once: int) -> Any:
    """Apply a function of a batch to at most ``at_once`` rows at a time, as does its gradient."""
    size = len(jax.tree.leaves(rows)[0])
    groups = -(-size // max(at_once, 1))
    if groups <= 1:
        return function(rows)
    each = -(-size // groups)

    @partial(jax.checkpoint, prevent_cse=False)
    @jax.jit
    def group(start: Array) -> Any:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, each), rows))

    def fill(results: Any, start: Array) -> tuple[Any, None]:
        store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, group(start)), None

    # The last group overlaps its neighbor, which spares padding and a second compilation.
    starts = np.minimum(each * np.arange(groups), size - each).astype(np.int32)
    shapes = jax.eval_shape(group, starts[0])
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return loops.scan(fill, zeros, starts)[0]


def map_in_tiles(
    function: Callable[[Any, Array], Any], shared: Any, batch: Array, states: int, in_lanes: bool
) -> Any:
    """Apply ``function(shared, batch)``. A CPU takes as many series at a time as its cache holds.

    A kernel does that by itself if the filter runs ``in_lanes``. Tiles then only bound the memory
    of a derivative. The batch must lie on one device, since the tiles would gather it there.
    """
    # A real matrix product wants more series than elementwise code does.
    tile = 512 if states > SMALL else 256 if states == 1 else 128
    if len(batch) <= tile or PLAIN:
        return function(shared, batch)

    def in_tiles(shared: Any, batch: Array) -> Any:
        whole = partial(function, shared)
        return loops.by_platform(
            batch, cpu=partial(map_in_groups, whole, at_once=tile), default=whole
        )

    return (differentiated_as(in_tiles, function) if in_lanes else in_tiles)(shared, batch)
