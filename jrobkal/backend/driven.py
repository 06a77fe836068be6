"""Loops that Python drives when nothing is traced.

Each piece is then compiled by itself, once for all the loops that use it, where a traced loop
compiles its own copy.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.batches import for_whole_batch

Carry = TypeVar("Carry")


@cache
def _constant() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(False)


def is_staged(tree: Any) -> bool:
    """Tell whether results computed from the tree are traced. Inside ``jit`` all of them are."""
    probe = jax.device_put(_constant())
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((tree, probe)))


def first_or_else(result: Carry, acceptable: Array, otherwise: Callable[[], Carry]) -> Carry:
    """Return the result if it is acceptable, and else ``otherwise()``.

    This is ``lax.cond``, except that an eager call compiles the second way only if it needs it.
    """
    if isinstance(acceptable, jax.core.Tracer):
        return loops.cond(for_whole_batch(acceptable), lambda: result, jax.checkpoint(otherwise))
    return result if jax.device_get(acceptable) else otherwise()


def frozen(tree: Carry) -> Carry:
    """Stop the gradient of the traced leaves, and leave the others as they are."""
    return jax.tree.map(
        lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def until_done(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry, inputs: Any
) -> Carry:
    """Run a ``while_loop`` whose functions close over ``inputs``."""
    if is_staged((carry, inputs)):
        return loops.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def times(count: int, body: Callable[[Carry], Carry], carry: Carry, inputs: Any) -> Carry:
    """Run a counted loop whose body closes over ``inputs``. A gradient recomputes each round."""
    if is_staged((carry, inputs)):
        return loops.scan(
            lambda carry, _: (jax.checkpoint(body)(carry), None), carry, length=count
        )[0]
    for _ in range(count):
        carry = body(carry)
    return carry


def collected(
    count: int,
    body: Callable[[Carry], Carry],
    carry: Carry,
    keep: Callable[[Carry], Any],
    inputs: Any,
) -> Any:
    """Run a counted loop like ``times``, and stack ``keep(carry)`` after each round."""
    if is_staged((carry, inputs)):
        return loops.scan(
            lambda carry, _: (carry := body(carry), keep(carry)), carry, length=count
        )[1]
    kept = [keep(carry := body(carry)) for _ in range(count)]
    return jax.tree.map(lambda *each: jnp.stack(each), *kept)
