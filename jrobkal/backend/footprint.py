"""Estimating the memory of a batched program from its trace, without compiling it."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

# The size of the traced batch. It is a prime, so it divides the size of no other array.
BATCH = 100_003


class Footprint(NamedTuple):
    """For each member of a batch: the entries of the largest array, and the bytes held at once."""

    largest: int
    peak: int


def _entries(variable: Any) -> int:
    size = getattr(variable.aval, "size", 0)
    return 0 if size % BATCH else size // BATCH


def _bytes(variable: Any) -> int:
    return _entries(variable) and _entries(variable) * variable.aval.dtype.itemsize


def _walk(jaxpr: Any, known: dict[int, Footprint]) -> Footprint:
    """Follow the arrays that a jaxpr makes, each until its last use."""
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    uses = [(x, i) for i, each in enumerate(reads) for x in each if not isinstance(x, Literal)]
    last_use = dict(uses)
    readers = Counter(x for x, _ in set(uses))
    freed = [0] * len(reads)
    largest = peak = held = 0
    for i, equation in enumerate(jaxpr.eqns):
        inner = [_walk(x, known) for x in jaxprs_in_params(equation.params)]
        # XLA fuses a plain operation into its only reader.
        stored = [x for x in equation.outvars if inner or readers[x] > 1]
        made = sum(map(_bytes, stored))
        largest = max([largest, *map(_entries, equation.outvars), *(x.largest for x in inner)])
        peak = max(peak, held + max([made, *(x.peak for x in inner)]))
        for variable in stored:
            freed[last_use.get(variable, i)] += _bytes(variable)
        held += made - freed[i]
    return known.setdefault(id(jaxpr), Footprint(largest, peak))


def footprint(function: Callable[[Any], Any], member: Any) -> Footprint:
    """Measure a function of a batch, given the shapes of one ``member``."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((BATCH, *x.shape), x.dtype), member)
    jaxpr = jax.make_jaxpr(function)(batch).jaxpr
    return _walk(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0], {})
