"""Pytrees in which some leaves have a time axis, and scanning over them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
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
    return with_slices(
        tree, jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="fill"), time_series(tree))
    )


def scan_steps(
    body: Callable[..., tuple[Any, Any]],
    carry: Any,
    tree: Any,
    steps: int,
    *,
    checkpointed: bool = False,
    length: Array | None = None,
    has_gradient: bool = False,
) -> tuple[Any, Any]:
    """Scan ``body(carry, now)``, where ``now`` is the tree at each step.

    With ``checkpointed``, the gradient of a long scan keeps only one carry for each block of steps,
    and recomputes the rest. ``length`` is the number of real steps in a padded series, as in
    ``scan_first``. The loop stops there, unless it is ``checkpointed`` or ``has_gradient``.
    """

    def advance(state: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(state, with_slices(tree, slices))

    if length is not None and not (checkpointed or has_gradient):
        return scan_first(advance, carry, time_series(tree), length)
    if length is not None:
        marks = PerStep(jnp.arange(steps, dtype=length.dtype) < length)
        marked = skipping_padding(body)
        return scan_steps(marked, carry, (marks, tree), steps, checkpointed=checkpointed)
    if not checkpointed or steps <= 4 * _BLOCK:
        return loops.scan(advance, carry, time_series(tree), length=steps)

    def unless_padding(state: Any, now: tuple[Array, list[Any]]) -> tuple[Any, Any]:
        following, output = advance(state, now[1])
        return optax.tree.where(now[0], following, state), output

    def in_blocks(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (-steps % _BLOCK, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(-1, _BLOCK, *x.shape[1:])

    real = jnp.arange(steps + -steps % _BLOCK).reshape(-1, _BLOCK) < steps
    block = jax.checkpoint(
        lambda state, now: loops.scan(unless_padding, state, now), prevent_cse=False
    )
    carry, outputs = loops.scan(block, carry, (real, jax.tree.map(in_blocks, time_series(tree))))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
