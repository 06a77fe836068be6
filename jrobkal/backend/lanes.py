"""``vmap`` that keeps the batch on the last axis.

``jax.vmap`` moves the batch to the front at most operations, which leaves an innermost loop as
short as a state vector. With the batch innermost, each operation fills whole SIMD registers.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jrobkal.backend import loops
from jrobkal.backend.algebra import total
from jrobkal.backend.switch import uses


class _Value(NamedTuple):
    array: Any
    batched: bool

    def widened(self, lanes: int) -> Array:
        """Return the value with a batch axis, whether or not it had one."""
        if self.batched:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), range(len(shape)))


_ARITHMETIC = ("abs", "add", "div", "max", "min", "mul", "neg", "sub")
_POWERS = ("exp", "integer_pow", "log", "sqrt")
_LOGIC = ("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n")
_ELEMENTWISE = frozenset((*_ARITHMETIC, *_POWERS, *_LOGIC, "convert_element_type"))


def _summed_axis(equation: Any) -> int | None:
    """Return the axis of an operation that comes from ``total``, or None for any other."""
    inner = equation.params.get("call_jaxpr")
    if inner is None or inner.jaxpr.debug_info.func_name != "_short_sum":
        return None
    return inner.jaxpr.eqns[-1].params["dimensions"][0]


def _apply(equation: Any, inputs: list[_Value], lanes: int) -> list[_Value]:
    """Run one operation on inputs of which at least one has a batch axis."""
    name = equation.primitive.name
    params = equation.params
    first = inputs[0].array
    shape = (*equation.outvars[0].aval.shape, lanes) if equation.outvars else ()
    if name == "jit":
        return _evaluate(params["jaxpr"], inputs, lanes)
    if name in _ELEMENTWISE:

        def full(value: _Value) -> Array:
            array = value.widened(lanes)
            return lax.broadcast_in_dim(array, shape, (*range(array.ndim - 1), len(shape) - 1))

        result = equation.primitive.bind(*map(full, inputs), **params)
    elif name == "broadcast_in_dim":
        result = lax.broadcast_in_dim(
            first, shape, (*params["broadcast_dimensions"], len(shape) - 1)
        )
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        result = lax.reshape(first, shape)
    elif name == "transpose":
        result = lax.transpose(first, (*params["permutation"], len(shape) - 1))
    elif name == "concatenate":
        result = lax.concatenate([value.widened(lanes) for value in inputs], params["dimension"])
    elif (axis := _summed_axis(equation)) is not None:
        result = total(first, axis)
    else:
        axes = [-1 if value.batched else None for value in inputs]
        mapped = jax.vmap(partial(_bind, equation), axes, -1)
        return [_Value(x, True) for x in mapped(*(value.array for value in inputs))]
    return [_Value(result, True)]


@cache
def _empty_program() -> Any:
    return jax.make_jaxpr(lambda: ())().jaxpr


def apply_equation(equation: Any, values: dict[Any, Any]) -> list[Any]:
    """Run one operation of a traced program, given the values of its variables."""
    # It gets a program of its own, since the way to bind a higher-order primitive varies by
    # release.
    jaxpr = _empty_program().replace(
        invars=list(values), outvars=equation.outvars, eqns=[equation], effects=equation.effects
    )
    return jax.core.eval_jaxpr(jaxpr, (), *values.values())


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    pairs = zip(equation.invars, arrays, strict=True)
    return apply_equation(equation, {name: x for name, x in pairs if not isinstance(name, Literal)})


def _evaluate(closed: Any, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    constants = (_Value(x, False) for x in closed.consts)
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(variable: Any) -> _Value:
        if isinstance(variable, Literal):
            return _Value(jnp.asarray(variable.val, cast(Any, variable.aval).dtype), False)
        return known[variable]

    for equation in jaxpr.eqns:
        values = [read(variable) for variable in equation.invars]
        if any(value.batched for value in values):
            outputs = _apply(equation, values, lanes)
        else:
            arrays = (value.array for value in values)
            outputs = [_Value(x, False) for x in _bind(equation, *arrays)]
        known |= zip(equation.outvars, outputs, strict=True)
    return [read(variable) for variable in jaxpr.outvars]


def in_lanes(function: Callable[[Any], Any], batched: Any, lanes: int) -> Any:
    """Return ``jax.vmap(function, in_axes=-1, out_axes=-1)(batched)``."""
    if not uses("lanes"):
        return jax.vmap(function, -1, -1)(batched)
    one = jax.tree.map(lambda x: x[..., 0], batched)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    outputs = _evaluate(closed, [_Value(x, True) for x in jax.tree.leaves(batched)], lanes)
    arrays = [value.widened(lanes) for value in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def scan_batch(
    body: Callable[[Any, Any, Array], tuple[Any, Any]],
    start: Any,
    shared: Any,
    rows: Array,
    in_place: bool = False,
) -> tuple[Any, Any]:
    """Scan ``body(carry, shared[t], row[t])`` over each of the ``(N, T, q)`` rows.

    ``in_place`` makes no transposed copy of the rows or results, which on a CPU is faster. Its
    gradient would take time quadratic in the number of steps.
    """
    lanes, steps = rows.shape[:2]
    carry = jax.tree.map(lambda x: _Value(x, False).widened(lanes), start)

    def batch_first(tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)

    def step(carry: Any, now: Any, column: Array) -> tuple[Any, Any]:
        return in_lanes(lambda own: body(own[0], now, own[1]), (carry, column), lanes)

    if not (in_place and uses("in_place")):
        columns = jnp.moveaxis(rows, 0, -1)
        return batch_first(loops.scan(lambda last, now: step(last, *now), carry, (shared, columns)))

    # The results' shapes are needed first, and jit lets the loop share that trace.
    step = jax.jit(step)

    def advance(state: tuple[Any, Any], now: tuple[Any, Array]) -> tuple[tuple[Any, Any], None]:
        carry, results = state
        given, index = now
        column = lax.dynamic_index_in_dim(rows, index, 1, keepdims=False).T
        carry, kept = step(carry, given, column)
        store = partial(lax.dynamic_update_index_in_dim, index=index, axis=1)
        return (carry, jax.tree.map(store, results, batch_first(kept))), None

    shapes = jax.eval_shape(step, carry, jax.tree.map(lambda x: x[0], shared), rows[:, 0].T)[1]
    results = jax.tree.map(lambda x: jnp.zeros((lanes, steps, *x.shape[:-1]), x.dtype), shapes)
    inputs = shared, jnp.arange(steps, dtype=jnp.uint32)
    (carry, results), _ = loops.scan(advance, (carry, results), inputs)
    return batch_first(carry), results
