"""Pytrees in which some leaves have a time axis, and scanning over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.lengths import scan_first, skipping_padding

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
    checkpointed: bool = False,
    length: Array | None = None,
    has_gradient: bool = False,
    in_place: bool = False,
) -> tuple[Any, Any]:
    """Scan ``body(carry, now)``, where ``now`` is the tree at each step.

    With ``checkpointed``, the gradient of a long scan keeps only one carry for each block of steps,
    and recomputes the rest. The other options are as in ``scan_first``.
    """

    def advance(state: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(state, with_slices(tree, slices))

    if not checkpointed or steps <= 4 * _BLOCK:
        return scan_first(
            advance, carry, time_series(tree), length, has_gradient=has_gradient, in_place=in_place
        )

    def in_blocks(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (-steps % _BLOCK, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(-1, _BLOCK, *x.shape[1:])

    index = jnp.arange(steps + -steps % _BLOCK, dtype=jnp.int32).reshape(-1, _BLOCK)
    real = index < (steps if length is None else length)
    block = jax.checkpoint(partial(loops.scan, skipping_padding(advance)), prevent_cse=False)
    carry, outputs = loops.scan(block, carry, (real, jax.tree.map(in_blocks, time_series(tree))))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
