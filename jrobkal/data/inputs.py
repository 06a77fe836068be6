"""Turning what users pass into arrays, with errors that name the argument."""

import inspect
import numbers
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.data.containers import to_numpy
from jrobkal.numerics.trees import is_traced


def as_floats(name: str, value: Any) -> Any:
    """Convert to a floating array, with NaN for what is missing. JAX's arrays stay JAX's."""
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and is_traced(value)):
        array: Any = jnp.asarray(value)
    else:
        array = to_numpy(name, value)
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex; pass its real and imaginary parts as separate coordinates"
        )
    if array.dtype in (np.float32, np.float64):
        return array
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(np.float32 if is_narrow else float)


def working_dtype(array: Any) -> np.dtype:
    """Return the array's dtype, or float32 where JAX is not set to 64 bits."""
    return np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))


def owned(value: Any) -> Array:
    """Return the value as JAX's array. NumPy's is copied, since JAX may share its memory."""
    return jax.device_put(value.copy()) if isinstance(value, np.ndarray) else jnp.asarray(value)


def checked(name: str, value: Any, valid: Callable[[Any], Any], requirement: str) -> Array:
    """Read an array. An invalid value raises an error, or becomes NaN if it is traced."""
    if value is None:
        raise ValueError(f"{name} must be {requirement}, not None")
    array = as_floats(name, value)
    if is_traced(array):
        return jnp.where(valid(array), array, jnp.nan)
    concrete = np.asarray(array)
    acceptable = np.asarray(valid(concrete))
    if not acceptable.all():
        culprit = concrete[~acceptable].flat[0] if acceptable.shape == concrete.shape else concrete
        raise ValueError(f"{name} must be {requirement}; got {culprit}")
    return owned(array) if isinstance(array, np.ndarray) else array


def finite(name: str, value: Any) -> Array:
    """Read finite numbers."""
    return checked(name, value, lambda x: abs(x) < np.inf, "finite")


def nonnegative(name: str, value: Any) -> Array:
    """Read finite numbers that are at least 0."""
    return checked(name, value, lambda x: (x >= 0) & (x < np.inf), "finite and at least 0")


def probability(name: str, value: Any) -> Array:
    """Read numbers from 0 to 1."""
    return checked(name, value, lambda x: (x >= 0) & (x <= 1), "in [0, 1] (write 5% as 0.05)")


def scalar(name: str, value: Array) -> Array:
    """Check that the value is a single number."""
    if value.ndim:
        raise ValueError(
            f"{name} must be a single number, not of shape {value.shape}; use jax.vmap to try "
            "several"
        )
    return value


def positive(name: str, value: Any) -> Array:
    """Read a single positive number, which may be infinite."""
    return scalar(name, checked(name, value, lambda x: x > 0, "positive"))


def count(name: str, value: Any, least: int = 0) -> int:
    """Read a whole number that fixes a shape."""
    if is_traced(value):
        raise ValueError(
            f"{name} fixes the shape of arrays, so it cannot be traced; make it a static argument"
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not is_real or number % 1 != 0 or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(float(number))


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    """Read one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def read_key(key: Any) -> Array:
    """Return a typed key from either kind of JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype is not None and dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}")


def _names(path: tuple[Any, ...]) -> set[str]:
    """Return the names that a leaf goes by: each key on its path, and each dotted prefix of it."""
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    return {*keys, *(".".join(keys[: i + 1]) for i in range(len(keys)))}


def fixed_masks(tree: Any, fixed: Any) -> list[np.ndarray]:
    """Mark the entries of each leaf that are held. ``fixed`` is names, or a tree of booleans."""
    leaves = jax.tree.leaves_with_path(tree)
    wanted = [fixed] if isinstance(fixed, str) else fixed
    is_collection = isinstance(wanted, list | tuple | set | frozenset)
    if is_collection and all(isinstance(name, str) for name in wanted):
        known = set().union(*(_names(path) for path, _ in leaves))
        if strangers := set(wanted) - known:
            raise ValueError(f"fixed names {sorted(strangers)}, but there are only {sorted(known)}")
        return [np.full(np.shape(leaf), bool(_names(path) & set(wanted))) for path, leaf in leaves]
    try:
        if isinstance(fixed, dict) and isinstance(tree, dict):
            fixed = dict.fromkeys(tree, False) | fixed
        flags = jax.tree.leaves(jax.tree.broadcast(fixed, tree))
        return [
            np.broadcast_to(np.asarray(flag, bool), np.shape(x))
            for flag, (_, x) in zip(flags, leaves, strict=True)
        ]
    except ValueError as error:
        raise ValueError(
            "fixed must be a list of names, or booleans in the structure of the parameters"
        ) from error


def loses_digits(level: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return where float32's spacing at ``level`` exceeds a hundredth of the ``noise``."""
    return np.abs(level) * np.finfo(np.float32).eps > 0.01 * noise


def lost_digits(name: str, level: np.ndarray, noise: np.ndarray, what: str = "noise") -> str | None:
    """Return a warning's text if ``loses_digits``, and otherwise None."""
    coarse = loses_digits(level, noise) & (noise > 0)
    if not coarse.any():
        return None
    i = int(np.argmax(coarse))
    spacing = abs(level[i]) * np.finfo(np.float32).eps
    return (
        f"{name} lies near {level[i]:.6g}, where float32 resolves only about {spacing:.2g}, "
        f"against {what} of {noise[i]:.2g}. Subtract an offset from {name} while it is still "
        "float64, or pass float64 data after jax.config.update('jax_enable_x64', True)."
    )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line outside this package."""
    package = str(Path(__file__).parents[1])
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package + os.sep):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
