"""Pytrees in which some leaves have a time axis, and scanning over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.time_loops import has_lanes, scan_over_time
from jrobkal.backend.xla_loops import (
    Body,
    first_rows,
    in_blocks,
    joined,
    nested,
    steps_at_once,
    unless_padding,
)

Tree = TypeVar("Tree")

# A checkpointed gradient holds one block's steps and one carry for each block: least near the root
# of the length.
_BLOCK = 512


class PerStep(NamedTuple):
    """Marks a subtree whose leaves have a leading time axis."""

    values: Any


def _is_per_step(node: Any) -> bool:
    return isinstance(node, PerStep)


def time_series(tree: Any) -> list[Any]:
    """Return the marked subtrees, to be scanned over."""
    return [
        node.values for node in jax.tree.leaves(tree, is_leaf=_is_per_step) if _is_per_step(node)
    ]


def with_slices(tree: Tree, slices: list[Any]) -> Tree:
    """Return the tree at one step, given that step's slice of each of its ``time_series``."""
    remaining = iter(slices)
    return jax.tree.map(
        lambda node: next(remaining) if _is_per_step(node) else node, tree, is_leaf=_is_per_step
    )


def at_step(tree: Tree, index: Array | int) -> Tree:
    """Return the tree at one step. Past the end of a time axis its values are NaN."""
    slices = jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="fill"), time_series(tree))
    return with_slices(tree, slices)


def scan_steps(
    body: Callable[..., tuple[Any, Any]],
    carry: Any,
    tree: Any,
    steps: int,
    *,
    length: Array | None = None,
    reverse: bool = False,
    checkpointed: bool = False,
    light: bool = False,
) -> tuple[Any, Any]:
    """Scan ``body(carry, now)``, where ``now`` is the tree at each step.

    Steps from ``length`` on are padding, which keeps the carry and puts out zeros. With
    ``checkpointed``, the gradient of a long scan keeps only one carry for each block of steps, and
    recomputes the rest. A ``light`` body has few operations.
    """

    @partial(jax.jit, inline=True)
    def take_step(carry: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(carry, with_slices(tree, slices))

    step: Body = take_step
    series: Any = time_series(tree)
    # A carry must keep its type, and a kernel's results have no weak one.
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    _, outputs = take_step.eval_shape(carry, first_rows(series))
    if length is not None:
        step = unless_padding(step, outputs if has_lanes() else None)
        series = jnp.arange(steps, dtype=jnp.int32) < length, series
    scan = partial(scan_over_time, reverse=reverse, light=light)
    if not checkpointed or steps <= 4 * _BLOCK:
        return scan(step, carry, series, steps=steps)
    block = jax.checkpoint(partial(scan, steps=_BLOCK), prevent_cse=False, static_argnums=0)
    return nested(block, step, carry, series, steps, _BLOCK, reverse)


def scan_until(
    is_final: Callable[[Any, Array], Array],
    body: Callable[..., tuple[Any, Any]],
    carry: Any,
    tree: Any,
    steps: int,
) -> tuple[Any, Any]:
    """Do what ``scan_steps`` does, for a body whose output at some point starts to repeat.

    ``is_final(carry, step)`` says that all steps from this one on would repeat the last one.
    """

    @partial(jax.jit, inline=True)
    def take_step(carry: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(carry, with_slices(tree, slices))

    series = time_series(tree)
    size = steps_at_once(take_step, carry, series, steps)
    shapes = take_step.eval_shape(carry, first_rows(series))[1]

    def block(start: tuple[Array, Any], series: list[Any]) -> tuple[tuple[Array, Any], Any]:
        first = start[0]

        def goes_on(state: tuple[Array, Any, Any]) -> Array:
            step, carry, _ = state
            return (step < jnp.minimum(first + size, steps)) & ~for_whole_batch(
                is_final(carry, step)
            )

        def advance(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            step, carry, outputs = state
            carry, output = take_step(carry, jax.tree.map(partial(_row, step - first), series))
            store = partial(lax.dynamic_update_index_in_dim, index=step - first, axis=0)
            return step + 1, carry, jax.tree.map(store, outputs, output)

        blanks = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
        step, carry, outputs = loops.while_loop(goes_on, advance, (*start, blanks))
        return (step, carry), outputs

    (done, carry), blocks = loops.scan(block, (jnp.int32(0), carry), in_blocks(series, size))
    computed = jnp.arange(steps, dtype=jnp.int32) < done

    def filled(x: Array) -> Array:
        return jnp.where(computed.reshape(-1, *[1] * (x.ndim - 1)), x, _row(done - 1, x)[None])

    return carry, jax.tree.map(filled, joined(blocks, steps))


def _row(index: Array, x: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)
