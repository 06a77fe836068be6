"""Pytree helpers: registered dataclasses, casts, and leaves that vary in time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the structure, so that a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A base whose subclasses are frozen dataclasses and pytrees."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every floating leaf in ``dtype``."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where`` leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def blank(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Zeros shaped like the function's result."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments))


class PerStep(NamedTuple):
    """Marks a subtree whose leaves have a leading time axis."""

    values: Any


def _is_per_step(node: Any) -> bool:
    return isinstance(node, PerStep)


def time_series(tree: Any) -> list[Any]:
    """The marked subtrees, to be scanned over."""
    return [node.values for node in jax.tree.leaves(tree, is_leaf=_is_per_step) if _is_per_step(node)]


def with_slices(tree: Tree, slices: list[Any]) -> Tree:
    """The tree at one step, given that step's slice of each of its ``time_series``."""
    remaining = iter(slices)
    return jax.tree.map(lambda node: next(remaining) if _is_per_step(node) else node, tree, is_leaf=_is_per_step)


def at_step(tree: Tree, index: Array | int) -> Tree:
    """The tree at one step. Past the end of a time axis its values are NaN."""
    return with_slices(tree, jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="fill"), time_series(tree)))


def scan_steps(body: Callable[..., tuple[Any, Any]], carry: Any, tree: Any, steps: int) -> tuple[Any, Any]:
    """``lax.scan`` of ``body(carry, the tree at that step)``."""
    return lax.scan(
        lambda state, slices: body(state, with_slices(tree, slices)), carry, time_series(tree), length=steps
    )
