"""Padding series to a few lengths, so that eager calls on similar ones share their compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SHORTEST = 64


def padded_length(steps: int) -> int:
    """The next of 64, 96, 128, 192, ...; for a long series, where compiling matters less, at most an eighth more."""
    grain = 1 << max(steps - 1, 1).bit_length() - (2 if steps <= 4096 else 4) if steps > _SHORTEST else _SHORTEST
    return -(-steps // grain) * grain


def _is_on_host(x: Any) -> bool:
    """There NumPy can pad and cut it, where JAX would compile for each length."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or [device.platform for device in x.devices()] == ["cpu"]


def lengthened(x: Any, steps: int, axis: int = 0, fill: float | None = None) -> Any:
    """The array with ``steps`` entries along the axis: more of ``fill``, or of its last entry."""
    widths = [(0, steps - size if i == axis else 0) for i, size in enumerate(x.shape)]
    options: dict[str, Any] = {"mode": "edge"} if fill is None else {"constant_values": fill}
    return x if x.shape[axis] == steps else (np if _is_on_host(x) else jnp).pad(x, widths, **options)


def indexed_on_host(x: Any, index: Any) -> Any:
    """``x[index]``."""
    return jax.device_put(np.asarray(x)[index]) if _is_on_host(x) else x[index]
