"""Pytree helpers: registered dataclasses, casts, and leaves that vary in time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

Tree = TypeVar("Tree")

_BLOCK = 512


def static(**options: Any) -> Any:
    """A dataclass field that is part of the structure, so that a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A base whose subclasses are frozen dataclasses and pytrees."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _register(cls: type) -> None:
    """Make a dataclass a pytree whose structure includes the class.

    With ``jax.tree_util.register_dataclass``, classes with like fields have equal structures. A
    chance collision in ``jit``'s cache would then run one method's code for another.
    """
    fields = [field for field in dataclasses.fields(cls) if field.init]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in leaves], (cls, *(getattr(node, name) for name in fixed))

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(fixed + leaves, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged(tree: Any) -> bool:
    """Whether results computed from the tree are traced, as even constants' are inside ``jit``."""
    return is_traced((tree, jnp.add(0, 0)))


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


def scan_steps(
    body: Callable[..., tuple[Any, Any]], carry: Any, tree: Any, steps: int, *, frugal: bool = False
) -> tuple[Any, Any]:
    """``lax.scan`` of ``body(carry, the tree at that step)``.

    With ``frugal``, the gradient of a long scan keeps only one carry for each block of steps, and
    recomputes the rest.
    """

    def advance(state: Any, slices: list[Any]) -> tuple[Any, Any]:
        return body(state, with_slices(tree, slices))

    if not frugal or steps <= 4 * _BLOCK:
        return lax.scan(advance, carry, time_series(tree), length=steps)

    def unless_padding(state: Any, now: tuple[Array, list[Any]]) -> tuple[Any, Any]:
        following, output = advance(state, now[1])
        return select(now[0], following, state), output

    def in_blocks(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1], (-steps % _BLOCK, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(-1, _BLOCK, *x.shape[1:])

    real = jnp.arange(steps + -steps % _BLOCK).reshape(-1, _BLOCK) < steps
    block = jax.checkpoint(lambda state, now: lax.scan(unless_padding, state, now), prevent_cse=False)
    carry, outputs = lax.scan(block, carry, (real, jax.tree.map(in_blocks, time_series(tree))))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)


def sum_over_rows(function: Callable[[Any], Any], rows: Any, at_once: int) -> Any:
    """The sum of ``function`` over the leading axis. A gradient holds ``at_once`` rows at a time."""
    size = len(jax.tree.leaves(rows)[0])
    if size == 1:
        return function(jax.tree.map(lambda x: x[0], rows))
    groups = -(-size // max(at_once, 1))
    index = jnp.arange(size + -size % groups).reshape(groups, -1)

    def group_sum(index: Array) -> Any:
        values = jax.vmap(function)(jax.tree.map(lambda x: x[jnp.minimum(index, size - 1)], rows))
        return jax.tree.map(lambda x: jnp.where(index < size, x, 0).sum(), values)

    return group_sum(index[0]) if groups == 1 else jax.tree.map(jnp.sum, lax.map(jax.checkpoint(group_sum), index))
