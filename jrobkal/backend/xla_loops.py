"""A loop over time as XLA runs it best, and cutting a time axis into blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.kernel import steps_in_one_kernel

Tree = TypeVar("Tree")
Body = Callable[[Any, Any], tuple[Any, Any]]


def first_rows(series: Tree) -> Tree:
    """Return something of the type of one step's slices, also where there is no step."""
    return jax.tree.map(lambda x: x[0] if len(x) else x.sum(0, dtype=x.dtype), series)


def steps_at_once(body: Any, carry: Any, series: Any, steps: int) -> int:
    """Return the length of the blocks in which a CPU takes a jitted body fastest."""

    def rows() -> Any:
        now = first_rows(series)
        return now, body.eval_shape(carry, now)

    return steps_in_one_kernel(steps, rows)


def in_blocks(series: Tree, size: int) -> Tree:
    """Cut each time axis into blocks. Copies of the last step fill the last block."""

    def cut(x: Array) -> Array:
        if missing := -len(x) % size:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1], (missing, *x.shape[1:]))])
        return x.reshape(len(x) // size, size, *x.shape[1:])

    return jax.tree.map(cut, series)


def joined(blocks: Tree, steps: int) -> Tree:
    """Undo ``in_blocks``."""
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:steps], blocks)


def unless_padding(body: Body, outputs: Any = None) -> Body:
    """Return a body of ``(is_real, now)``. Padding keeps the carry, and puts out zeros.

    Given the shapes of the ``outputs``, it does so in a branch, which costs a kernel nothing.
    """

    def at_each(carry: Any, inputs: tuple[Array, Any]) -> tuple[Any, Any]:
        is_real, now = inputs
        if outputs is not None:
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), outputs)
            return loops.cond(is_real, body, lambda carry, _: (carry, zeros), carry, now)
        result = body(carry, now)
        return optax.tree.where(is_real, result, (carry, optax.tree.zeros_like(result[1])))

    return at_each


def nested(
    scan: Callable[..., Any],
    body: Body,
    carry: Any,
    series: Any,
    steps: int,
    size: int,
    reverse: bool,
) -> tuple[Any, Any]:
    """Call ``scan(body, carry, block)`` for each block of ``size`` steps."""
    if steps % size:
        body = unless_padding(body)
        series = jnp.arange(steps + -steps % size, dtype=jnp.int32) < steps, series
    blocks = in_blocks(series, size)
    carry, outputs = loops.scan(
        partial(scan, body), carry, blocks, length=-(-steps // size), reverse=reverse
    )
    return carry, joined(outputs, steps)


def scan_in_blocks(
    body: Body, carry: Any, series: Any, steps: int, *, reverse: bool, light: bool
) -> tuple[Any, Any]:
    """Return ``lax.scan``, nested if XLA needs that. A ``light`` body has few operations."""
    body = jax.jit(body, inline=True)
    size = steps_at_once(body, carry, series, steps)
    scan = partial(loops.light_scan if light else loops.scan, length=size, reverse=reverse)
    if size == steps:
        return scan(body, carry, series)
    return nested(scan, body, carry, series, steps, size, reverse)
