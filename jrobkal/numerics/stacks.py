"""Mapping a function over pytrees, so that it compiles once for those of one structure."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def alike(items: Sequence[Any]) -> list[list[int]]:
    """Group the items' places by their structure, shapes and dtypes."""
    groups: dict[Any, list[int]] = {}
    for place, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        types = tuple((np.shape(x), jax.typeof(x).dtype) for x in leaves)
        groups.setdefault((structure, types), []).append(place)
    return list(groups.values())


def rows_of(tree: Any, places: Sequence[int]) -> Any:
    """Take these rows of each leaf. Rows that follow each other are sliced, which copies none."""
    is_range = list(places) == list(range(places[0], places[-1] + 1))
    index = slice(places[0], places[-1] + 1) if is_range else np.array(places)
    return jax.tree.map(lambda x: x[index], tree)


def map_stacked(function: Callable[..., Any], items: Sequence[Any], *stacked: Any) -> Any:
    """Map the function over items that are ``alike``, and over the first axis of the others."""
    if len(items) == 1:
        result = function(items[0], *jax.tree.map(lambda x: x[0], stacked))
        return jax.tree.map(lambda x: x[None], result)
    # A user's class may check its fields, so it is never built from stacked ones.
    rebuilt = partial(jax.tree.unflatten, jax.tree.structure(items[0]))
    leaves = [jnp.stack(each) for each in zip(*map(jax.tree.leaves, items), strict=True)]
    mapped = jax.vmap(lambda leaves, *rest: function(rebuilt(leaves), *rest), axis_size=len(items))
    return mapped(leaves, *stacked)


def in_order(groups: Sequence[Sequence[int]], results: Sequence[Any]) -> Any:
    """Join the groups' stacked results, with each item in its own place."""
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
    return rows_of(joined, np.argsort(np.concatenate(groups)).tolist())


def map_alike(function: Callable[..., Any], items: Sequence[Any], *stacked: Any) -> Any:
    """Do what ``map_stacked`` does on any items. The results must all have one shape."""
    groups = alike(items)
    each = [map_stacked(function, [items[i] for i in x], *rows_of(stacked, x)) for x in groups]
    return in_order(groups, each)


def map_each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return the list of the function's results, which may differ in shape."""
    results: dict[int, Any] = {}
    for group in alike(items):
        stacked = map_stacked(function, [items[i] for i in group])
        results |= {i: jax.tree.map(itemgetter(row), stacked) for row, i in enumerate(group)}
    return [results[i] for i in range(len(items))]
