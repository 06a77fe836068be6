"""Small questions and operations on pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from jrobkal.backend.host import is_on_host
from jrobkal.numerics.functions import Captured

Tree = TypeVar("Tree")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A Python value that ``jit`` can return.

    It is then found once for each trace, and not at each call.
    """

    value: Any


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: Tree, dtype: DTypeLike, xp: Any = jnp) -> Tree:
    """Cast every floating leaf, except for what a user's function closes over."""

    def leaf(x: Any) -> Any:
        if isinstance(x, Captured | str) or not jnp.issubdtype(jnp.result_type(x), jnp.floating):
            return x
        if isinstance(x, jax.Array) and x.dtype != dtype and is_on_host(x) and not x.committed:
            # NumPy converts it without compiling anything.
            x = np.asarray(x)
        return xp.asarray(x, dtype)

    return jax.tree.map(leaf, tree, is_leaf=lambda x: isinstance(x, Captured))


def zeros_for(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Return zeros in the shape of the function's result."""
    return optax.tree.zeros_like(jax.eval_shape(function, *arguments))


def filler() -> float:
    """Return the filler of unused places. It is NaN, or inf under ``jax_debug_nans``."""
    return float("inf" if jax.config.jax_debug_nans else "nan")  # type: ignore[attr-defined]
