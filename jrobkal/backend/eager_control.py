"""Loops and branches that Python drives when nothing is traced.

Each piece is then compiled by itself, once for all the loops that use it, and only if it is needed.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.host import array_namespace

Carry = TypeVar("Carry")


@cache
def _constant() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(False)


def is_staged(tree: Any) -> bool:
    """Tell whether results computed from the tree are traced. Inside ``jit`` all of them are."""
    probe = jax.device_put(_constant())
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((tree, probe)))


def _is_eager(tree: Any) -> bool:
    return array_namespace(*jax.tree.leaves(tree)) is np or not is_staged(tree)


def first_or_else(result: Carry, acceptable: Array, otherwise: Callable[[], Carry]) -> Carry:
    """Return the result if it is acceptable, and else ``otherwise()``."""
    if isinstance(acceptable, jax.core.Tracer):
        return loops.cond(for_whole_batch(acceptable), lambda: result, jax.checkpoint(otherwise))
    return result if jax.device_get(acceptable) else otherwise()


def frozen(tree: Carry) -> Carry:
    """Stop the gradient of the traced leaves, and leave the others as they are."""
    if array_namespace(*jax.tree.leaves(tree)) is np:
        return tree
    return jax.tree.map(
        lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def until_done(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry, inputs: Any
) -> Carry:
    """Run a ``while_loop`` whose functions close over ``inputs``."""
    if not _is_eager((carry, inputs)):
        return loops.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def times(
    count: int,
    body: Callable[[Carry], Carry],
    carry: Carry,
    inputs: Any,
    keep: Callable[[Carry], Any] = lambda _: None,
) -> tuple[Carry, Any]:
    """Run a counted loop whose body closes over ``inputs``, and stack what each round keeps.

    A gradient recomputes each round.
    """

    def advance(carry: Carry, _: None = None) -> tuple[Carry, Any]:
        carry = body(carry)
        return carry, keep(carry)

    if not _is_eager((carry, inputs)):
        return loops.scan(jax.checkpoint(advance), carry, length=count)
    kept = []
    for _ in range(count):
        carry, output = advance(carry)
        kept.append(output)
    return carry, jax.tree.map(lambda *each: array_namespace(*each).stack(each), *kept)
