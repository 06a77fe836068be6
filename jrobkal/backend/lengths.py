"""Padding series to a few lengths, so that eager calls share their compiled code."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.host import array_namespace, is_on_host, on_host
from jrobkal.backend.switch import uses

Tree = TypeVar("Tree")
Body = Callable[[Any, Any], tuple[Any, Any]]

_SHORTEST = 64
_ALIGNMENT = 64


def padded_length(steps: int, longest: int | None = None) -> int:
    """Round a length up to 64, 96, 128, 192 and so on.

    Padding a long series costs more, so its lengths lie closer together. Among many series, none
    need be padded beyond the ``longest``.
    """
    # The rounded length keeps this many binary digits.
    digits = 2 + 2 * (steps > 2**12) + 2 * (steps > 2**16)
    grain = 2 ** ((steps - 1).bit_length() - digits) if steps > _SHORTEST else _SHORTEST
    rounded = -(-steps // grain) * grain
    return rounded if longest is None else max(steps, min(rounded, longest))


def _placed_like(x: Any, values: Any) -> Any:
    """Put NumPy's arrays where ``x`` lies."""
    return jax.device_put(values, x.sharding if isinstance(x, jax.Array) and x.committed else None)


def moved_explicitly(tree: Tree) -> Tree:
    """Put the tree's NumPy arrays on the device in a way that ``jax.transfer_guard`` allows."""
    leaves, structure = jax.tree.flatten(tree)
    moved = jax.device_put({i: x for i, x in enumerate(leaves) if not isinstance(x, jax.Array)})
    return jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that JAX can take without a copy."""
    spare = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, spare, -spare.__array_interface__["data"][0] % _ALIGNMENT)


def lengthened(x: Any, steps: int, axis: int = 0, fill: float | None = None) -> Any:
    """Extend an axis to ``steps`` entries, with ``fill`` or with copies of its last entry."""
    if x.shape[axis] == steps:
        return x
    values = on_host(x)
    xp = array_namespace(values)
    before = (slice(None),) * axis
    shape = (*x.shape[:axis], steps - x.shape[axis], *x.shape[axis + 1 :])
    last = values[(*before, slice(-1, None))]
    more = xp.full(shape, last if fill is None else fill, values.dtype)
    if xp is jnp:
        return jnp.concatenate([values, more], axis)
    longer = _aligned((*shape[:axis], steps, *shape[axis + 1 :]), values.dtype)
    np.concatenate([values, more], axis, out=longer)
    return _placed_like(x, longer) if isinstance(x, jax.Array) and x.committed else longer


def indexed_on_host(x: Any, index: Any) -> Any:
    """Return ``x[index]`` without compiling, as an array of the same library."""
    if isinstance(x, np.ndarray) or not is_on_host(x):
        return x[index]
    return _placed_like(x, np.asarray(x)[index])


def first_steps(tree: Tree, steps: int) -> Tree:
    """Cut each array that has an axis to its first steps. All must be results of one program."""
    leaves, structure = jax.tree.flatten(tree)
    padded = {i: x for i, x in enumerate(leaves) if x.shape[:1] > (steps,)}
    if padded and is_on_host(leaves[0]):
        cut = _placed_like(leaves[0], {i: np.asarray(x)[:steps] for i, x in padded.items()})
    else:
        cut = {i: lax.slice_in_dim(x, 0, steps) for i, x in padded.items()}
    return jax.tree.unflatten(structure, [cut.get(i, x) for i, x in enumerate(leaves)])


def skipping_padding(body: Body) -> Body:
    """Make a scan's body take pairs of a flag and an input.

    Where the flag is False, the new body keeps the carry and puts out zeros.
    """

    def unless_padding(carry: Any, now: tuple[Array, Any]) -> tuple[Any, Any]:
        following, output = body(carry, now[1])
        return optax.tree.where(now[0], (following, output), (carry, optax.tree.zeros_like(output)))

    return unless_padding


def scan_first(
    body: Body,
    carry: Any,
    xs: Any,
    length: Array | None,
    *,
    reverse: bool = False,
    has_gradient: bool = False,
    in_place: bool = False,
) -> tuple[Any, Any]:
    """Scan over the first ``length`` steps of a padded series, or over all steps if that is None.

    The loop stops there, unless it ``has_gradient``, which JAX gives only to a loop of a fixed
    length. The later steps' outputs are 0 where they are numbers, and mean nothing where they are
    matrices.

    The loop that stops writes each output in its place, so that ``vmap`` need not transpose them
    afterwards. ``in_place`` asks for that loop even without padding.
    """
    steps = len(jax.tree.leaves(xs)[0])
    # A GPU waits for the host in each round of a loop whose length it was not compiled for.
    stops = uses("early_stop") and jax.default_backend() == "cpu" and not has_gradient
    if length is None and not (stops and in_place):
        return loops.scan(body, carry, xs, reverse=reverse)
    end = steps if length is None else length
    if not stops:
        real = jnp.arange(steps, dtype=jnp.int32) < end
        return loops.scan(skipping_padding(body), carry, (real, xs), reverse=reverse)

    # The outputs' shapes are needed first, and jit lets the loop share that trace.
    once = jax.jit(body, inline=True)
    options = {"allow_negative_indices": False}

    def at(step: Any) -> Any:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, step, keepdims=False, **options), xs
        )

    def advance(turn: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        last, outputs = state
        step = end - 1 - turn if reverse else turn
        following, output = once(last, at(step))
        store = partial(lax.dynamic_update_index_in_dim, index=step, axis=0, **options)
        return following, jax.tree.map(store, outputs, output)

    shapes, structure = jax.tree.flatten(once.eval_shape(carry, at(0))[1])
    # XLA would fill equal buffers once and then copy them, which takes twice as long.
    blanks = [
        lax.full((steps, *x.shape), i if x.ndim > 1 else 0, x.dtype) for i, x in enumerate(shapes)
    ]
    start = carry, jax.tree.unflatten(structure, blanks)
    return loops.fori_loop(np.int32(0), end, advance, start)
