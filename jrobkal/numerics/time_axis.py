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
from jrobkal.backend.kernel import steps_in_one_kernel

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

    @partial(jax.jit, inline=True)
    def take_step(carry: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(carry, with_slices(tree, slices))

    def at_each(carry: Any, inputs: tuple[Array | None, list[Any]]) -> tuple[Any, Any]:
        is_real, slices = inputs
        result = take_step(carry, slices)
        if is_real is None:
            return result
        return optax.tree.where(is_real, result, (carry, optax.tree.zeros_like(result[1])))

    series = time_series(tree)
    checkpointed &= steps > 4 * _BLOCK
    size = _steps_at_once(take_step, carry, series, steps)
    size = min(size, _BLOCK) if checkpointed else size
    scan = loops.light_scan if light else partial(loops.scan, reverse=reverse)
    real = None
    if length is not None or (size and steps % size):
        index = jnp.arange(steps + -steps % max(size, 1), dtype=jnp.int32)
        real = index < (steps if length is None else length)
    if size == steps:
        return scan(at_each, carry, (real, series))
    block: Callable[..., Any] = partial(scan, at_each)
    if checkpointed:
        block = jax.checkpoint(block, prevent_cse=False)
    carry, outputs = loops.scan(block, carry, _in_blocks((real, series), size), reverse=reverse)
    return carry, _joined(outputs, steps)


def _steps_at_once(step: Any, carry: Any, series: list[Any], steps: int) -> int:
    """Return the length of the blocks in which a CPU takes the jitted ``step`` fastest."""

    def rows() -> Any:
        now = jax.tree.map(lambda x: x[0], series)
        return now, step.eval_shape(carry, now)

    return steps_in_one_kernel(steps, rows)


def _in_blocks(series: Tree, size: int) -> Tree:
    """Cut each time axis into blocks. Copies of the last step fill the last block."""

    def cut(x: Array) -> Array:
        if missing := -len(x) % size:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1], (missing, *x.shape[1:]))])
        return x.reshape(len(x) // size, size, *x.shape[1:])

    return jax.tree.map(cut, series)


def _joined(blocks: Tree, steps: int) -> Tree:
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:steps], blocks)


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
    size = _steps_at_once(take_step, carry, series, steps)
    shapes = take_step.eval_shape(carry, jax.tree.map(lambda x: x[0], series))[1]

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

    (done, carry), blocks = loops.scan(block, (jnp.int32(0), carry), _in_blocks(series, size))
    computed = jnp.arange(steps, dtype=jnp.int32) < done

    def filled(x: Array) -> Array:
        return jnp.where(computed.reshape(-1, *[1] * (x.ndim - 1)), x, _row(done - 1, x)[None])

    return carry, jax.tree.map(filled, _joined(blocks, steps))


def _row(index: Array, x: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)
