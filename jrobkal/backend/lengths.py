"""Padding series to a few lengths, so that eager calls share their compiled code."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jrobkal.backend.host import array_namespace, is_on_host, on_host

Tree = TypeVar("Tree")

_SHORTEST = 64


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
    longer = xp.concatenate([values, more], axis)
    return _placed_like(x, longer) if xp is np and getattr(x, "committed", False) else longer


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
