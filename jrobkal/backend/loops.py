"""``lax``'s control flow, made to work inside ``shard_map`` too.

There a value's type says over which devices it varies, and a loop's carry must keep its type. A
carry that starts as a constant and then meets the data does not, so it is cast beforehand.
Everywhere else these are ``lax``'s own functions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jrobkal.backend.switch import PLAIN

Carry = TypeVar("Carry")

# Longer loops stay rolled, to keep compilation short.
_LONGEST_UNROLLED = 8
# An accelerator takes this many steps of a light loop in one round.
_STEPS_IN_A_ROUND = 4


def is_manual() -> bool:
    """Tell whether this code runs inside ``shard_map``."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let the search for a function's types share its trace with the loop that then runs it."""
    return jax.jit(function, inline=True) if is_manual() else function


def _result_axes(function: Callable[..., Any], *arguments: Any) -> list[frozenset[Any]]:
    return [
        aval.manual_axis_type.varying for aval in jax.make_jaxpr(function)(*arguments).out_avals
    ]


def _varying(tree: Carry, axes: list[frozenset[Any]]) -> tuple[Carry, bool]:
    """Make each leaf vary over at least these axes, and tell whether that changed any."""
    leaves, structure = jax.tree.flatten(tree)
    lacking = [
        tuple(want - jax.typeof(x).manual_axis_type.varying)
        for x, want in zip(leaves, axes, strict=True)
    ]
    leaves = [
        lax.pcast(x, more, to="varying") if more else x
        for x, more in zip(leaves, lacking, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves), any(lacking)


def _stable(body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Return the carry in the type that the body leaves it in."""
    changed = is_manual()
    while changed:
        carry, changed = _varying(carry, _result_axes(body, carry))
    return carry


def _like(
    function: Callable[..., Carry], axes: Callable[[], list[frozenset[Any]]]
) -> Callable[..., Carry]:
    if not is_manual():
        return function
    wanted = axes()
    return lambda *arguments: _varying(function(*arguments), wanted)[0]


def _axes_of(tree: Any) -> list[frozenset[Any]]:
    return [jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)]


def _on_mesh(carry: Carry) -> Carry:
    """Put a carry on the explicit mesh, since ``vmap`` cannot shard one that starts on none."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return carry
    everywhere = jax.sharding.PartitionSpec()
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, everywhere) if jax.typeof(x).sharding.mesh.empty else x,
        carry,
    )


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any = None, **options: Any
) -> Any:
    """Return ``lax.scan``."""
    if not is_manual():
        return lax.scan(body, _on_mesh(carry), xs, **options)
    body = _traced_once(body)
    first = jax.tree.map(lambda x: x.sum(0, dtype=x.dtype) if not len(x) else x[0], xs)
    carry = _stable(lambda carry: body(carry, first)[0], carry)
    axes = _axes_of(carry)

    def typed(carry: Carry, x: Any) -> tuple[Carry, Any]:
        carry, output = body(carry, x)
        return _varying(carry, axes)[0], output

    return lax.scan(typed, carry, xs, **options)


def light_scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any, **options: Any
) -> Any:
    """Scan a body of a few operations. An accelerator unrolls it, and so launches fewer kernels."""
    run = partial(scan, jax.jit(body, inline=True), **options)
    return by_platform(carry, xs, cpu=run, default=partial(run, unroll=_STEPS_IN_A_ROUND))


def fori_loop(start: Any, stop: Any, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Return ``lax.fori_loop``."""
    body = _traced_once(body)
    carry = _stable(lambda carry: body(jax.numpy.asarray(start), carry), carry)
    return lax.fori_loop(start, stop, _like(body, lambda: _axes_of(carry)), carry)


def while_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Return ``lax.while_loop``."""
    body = _traced_once(body)
    # How long the loop runs may differ between devices, and then so does all of its carry.
    carry = _stable(lambda carry: cond(goes_on(carry), body, lambda carry: carry, carry), carry)
    return lax.while_loop(goes_on, _like(body, lambda: _axes_of(carry)), _on_mesh(carry))


def cond(
    condition: Array, if_true: Callable[..., Carry], if_false: Callable[..., Carry], *operands: Any
) -> Carry:
    """Return ``lax.cond``. A condition that is NumPy's is decided at once."""
    if isinstance(condition, np.ndarray | np.generic):
        return (if_true if condition else if_false)(*operands)
    if_true, if_false = _alike([if_true, if_false], operands, condition)
    return lax.cond(condition, if_true, if_false, *operands)


def by_platform(*operands: Any, cpu: Callable[..., Carry], default: Callable[..., Carry]) -> Carry:
    """Return ``lax.platform_dependent``."""
    cpu, default = _alike([cpu, default], operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=default)


def _alike(
    branches: list[Callable[..., Any]], operands: tuple[Any, ...], *choice: Array
) -> list[Callable[..., Any]]:
    if not is_manual():
        return branches
    branches = [*map(_traced_once, branches)]
    each = [_result_axes(branch, *operands) for branch in branches]
    axes = [
        frozenset[Any]().union(*_axes_of(choice), *alternatives)
        for alternatives in zip(*each, strict=True)
    ]
    return [_like(branch, lambda: axes) for branch in branches]


def repeat(
    count: int,
    body: Callable[[Array | int, Carry], Carry],
    carry: Carry,
    longest: int = _LONGEST_UNROLLED,
) -> Carry:
    """Run a counted loop.

    A short one is unrolled, so that its indices are constants and its rounds fuse.
    """
    if count > longest or (count and PLAIN):
        return fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry
