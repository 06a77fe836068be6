"""Pytrees in which some leaves have a time axis, and scanning over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch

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
    recomputes the rest. ``light`` asks for ``loops.light_scan``.
    """

    def at_each(carry: Any, inputs: tuple[Array | None, list[Any]]) -> tuple[Any, Any]:
        is_real, slices = inputs
        result = body(carry, with_slices(tree, slices))
        if is_real is None:
            return result
        return optax.tree.where(is_real, result, (carry, optax.tree.zeros_like(result[1])))

    def in_blocks(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (-steps % _BLOCK, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(-1, _BLOCK, *x.shape[1:])

    if not checkpointed or steps <= 4 * _BLOCK:
        real = None if length is None else jnp.arange(steps, dtype=jnp.int32) < length
        scan = loops.light_scan if light else partial(loops.scan, reverse=reverse)
        return scan(at_each, carry, (real, time_series(tree)))
    index = jnp.arange(steps + -steps % _BLOCK, dtype=jnp.int32).reshape(-1, _BLOCK)
    real = index < (steps if length is None else length)
    block = jax.checkpoint(partial(loops.scan, at_each), prevent_cse=False)
    carry, outputs = loops.scan(block, carry, (real, jax.tree.map(in_blocks, time_series(tree))))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)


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
    body = jax.jit(body, inline=True)

    def advance(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        step, carry, outputs = state
        now = jax.tree.map(partial(_row, step), time_series(tree))
        carry, output = body(carry, with_slices(tree, now))
        store = partial(lax.dynamic_update_index_in_dim, index=step, axis=0)
        return step + 1, carry, jax.tree.map(store, outputs, output)

    shapes = body.eval_shape(carry, at_step(tree, 0))[1]
    blanks = jax.tree.map(lambda x: jnp.zeros((steps, *x.shape), x.dtype), shapes)
    done, carry, outputs = loops.while_loop(
        lambda state: (state[0] < steps) & ~for_whole_batch(is_final(state[1], state[0])),
        advance,
        (jnp.int32(0), carry, blanks),
    )
    computed = jnp.arange(steps, dtype=jnp.int32) < done

    def filled(x: Array) -> Array:
        return jnp.where(computed.reshape(-1, *[1] * (x.ndim - 1)), x, _row(done - 1, x)[None])

    return carry, jax.tree.map(filled, outputs)


def _row(index: Array, x: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)
