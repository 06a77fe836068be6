"""Each JAX primitive as scalar operations.

An array is a NumPy array of values, so slices, transposes and broadcasts cost nothing.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import Literal

from jrobkal.backend.lanes.elementary import elementary
from jrobkal.backend.lanes.scalars import Branch, Builder, UnsuitableError, Value, kind_of

Values: TypeAlias = Any
"""A NumPy array of ``Value``."""

# These primitives only call the jaxpr in this parameter.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
IDENTITIES = "stop_gradient", "copy", "name", "optimization_barrier", "jrobkal_mark"
# The C library computes these for each lane.
LIBRARY = "sin cos tan asin acos atan atan2 sinh cosh pow erf erfc cbrt".split()  # noqa: SIM905
_DIRECT = "add sub mul neg abs sqrt floor ceil and or xor not eq ne lt le".split()  # noqa: SIM905
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def boxed(x: Any) -> Values:
    """Return a value or an array of them as an array."""
    return x if isinstance(x, np.ndarray) else np.array(x, object)


def each(function: Callable[..., Value], *arrays: Values) -> Values:
    """Apply a function to each entry."""
    return boxed(np.frompyfunc(function, len(arrays), 1)(*arrays))


def _sign(b: Builder, x: Value) -> Value:
    zero, one, minus = (b.constant(number, x.kind) for number in (0, 1, -1))
    return b.select(b.apply("lt", zero, x), one, b.select(b.apply("lt", x, zero), minus, x))


def _quotient(operation: str, b: Builder, x: Value, y: Value) -> Value:
    """Divide, with XLA's results where the processor would trap."""
    if x.kind[0] == "f":
        return b.apply("div" if operation == "div" else "fmod", x, y)
    zero, one, minus = (b.constant(number, x.kind) for number in (0, 1, -1))
    by_zero, by_minus = b.apply("eq", y, zero), b.apply("eq", y, minus)
    result = b.apply(operation, x, b.select(b.apply("or", by_zero, by_minus), one, y))
    special = (minus, b.apply("neg", x)) if operation == "div" else (x, zero)
    return b.select(by_zero, special[0], b.select(by_minus, special[1], result))


def _reciprocal(b: Builder, x: Value) -> Value:
    return b.apply("div", b.constant(1, x.kind), x)


def _is_finite(b: Builder, x: Value) -> Value:
    return b.apply("lt", b.apply("abs", x), b.constant(np.inf, x.kind))


def _logistic(b: Builder, x: Value) -> Value:
    falling = elementary(b, "exp", b.apply("neg", x))
    return _reciprocal(b, b.apply("add", falling, b.constant(1, x.kind)))


def _direct(name: str, b: Builder, *arguments: Value) -> Value:
    return b.apply(name, *(b.convert(x, arguments[0].kind) for x in arguments))


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: partial(_direct, name) for name in (*_DIRECT, *LIBRARY)},
    **{
        name: partial(lambda name, b, x: elementary(b, name, x), name)
        for name in ("exp", "expm1", "log", "log1p", "tanh")
    },
    "add_any": partial(_direct, "add"),
    "div": partial(_quotient, "div"),
    "rem": partial(_quotient, "rem"),
    "gt": lambda b, x, y: b.apply("lt", y, x),
    "ge": lambda b, x, y: b.apply("le", y, x),
    "max": lambda b, x, y: b.extreme(True, x, y),
    "min": lambda b, x, y: b.extreme(False, x, y),
    "clamp": lambda b, low, x, high: b.extreme(False, b.extreme(True, x, low), high),
    "square": lambda b, x: b.apply("mul", x, x),
    "rsqrt": lambda b, x: _reciprocal(b, b.apply("sqrt", x)),
    "sign": _sign,
    "logistic": _logistic,
    "is_finite": _is_finite,
    "jrobkal_finite": lambda b, x: b.select(_is_finite(b, x), x, b.constant(0, x.kind)),
}


def _leading(x: Values, axes: Sequence[int]) -> list[Values]:
    """Return the array's slices at all places of these axes."""
    x = np.moveaxis(x, list(axes), list(range(len(axes))))
    x = x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])
    return [x[i, ...] for i in range(len(x))]


def _broadcast(x: Values, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Values:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _pad(x: Values, fill: Values, config: Sequence[tuple[int, int, int]]) -> Values:
    for axis, (low, high, between) in enumerate(config):
        count = x.shape[axis]
        places = low + (between + 1) * np.arange(count)
        size = low + high + count + between * max(count - 1, 0)
        inside = (places >= 0) & (places < size)
        wider = np.full((*x.shape[:axis], size, *x.shape[axis + 1 :]), fill)
        wider[(*[slice(None)] * axis, places[inside])] = x.compress(inside, axis)
        x = wider
    return x


def _slice(p: Any, x: Values) -> Values:
    strides = p["strides"] or [1] * x.ndim
    return x[(*map(slice, p["start_indices"], p["limit_indices"], strides), ...)]


# Each takes the parameters, the result's shape and the operands.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda p, shape, x: _broadcast(x, shape, p["broadcast_dimensions"]),
    "reshape": lambda p, shape, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(shape),
    "squeeze": lambda p, shape, x: x.reshape(shape),
    "transpose": lambda p, _, x: x.transpose(p["permutation"]),
    "rev": lambda p, _, x: np.flip(x, p["dimensions"]),
    "tile": lambda p, _, x: np.tile(x, p["reps"]),
    "concatenate": lambda p, _, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, _, *xs: np.stack(xs, p["axis"]),
    "unstack": lambda p, _, x: _leading(x, [p["axis"]]),
    "split": lambda p, _, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "slice": lambda p, _, x: _slice(p, x),
    "pad": lambda p, _, x, fill: _pad(x, fill, p["padding_config"]),
}


class Interpreter:
    """Runs a jaxpr on arrays of values. ``on_x`` is the rule for the primitive ``x``."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder

    def constants(self, numbers: Any, dtype: Any) -> Values:
        """Return an array of constants."""
        return each(partial(self.builder.constant, kind=kind_of(dtype)), np.asarray(numbers, dtype))

    def run(self, jaxpr: Any, arguments: Sequence[Values], entrywise: bool = False) -> list[Values]:
        """Return the results of a jaxpr, which may be a closed one.

        An ``entrywise`` jaxpr of scalars is run on whole arrays.
        """
        closed = getattr(jaxpr, "consts", ())
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, numbers in zip(jaxpr.constvars, closed, strict=True):
            known[variable] = self.constants(numbers, variable.aval.dtype)

        def read(x: Any) -> Values:
            dtype = x.aval.dtype
            return self.constants(x.val, dtype) if isinstance(x, Literal) else known[x]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [*map(read, equation.invars)])
            results = results if equation.primitive.multiple_results else [results]
            for variable, x in zip(equation.outvars, map(boxed, results), strict=True):
                # A parameter that these rules do not know may have changed the meaning.
                if (x.shape != variable.aval.shape and not entrywise) or (
                    x.size and x.flat[0].kind != kind_of(variable.aval.dtype)
                ):
                    raise UnsuitableError(f"this use of {equation.primitive.name}")
                known[variable] = x
        return [*map(read, jaxpr.outvars)]

    def _apply(self, equation: Any, operands: list[Values]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if name in ELEMENTWISE:
            return self._map(name, *operands)
        if name in CALLS:
            return self.run(parameters[CALLS[name]], operands)
        if name in IDENTITIES:
            return operands if equation.primitive.multiple_results else operands[0]
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](parameters, equation.outvars[0].aval.shape, *operands)
        if not has_rule(name):
            raise UnsuitableError(f"the primitive {name}")
        return getattr(self, f"on_{_rule_name(name)}")(equation, *operands)

    def _map(self, name: str, *operands: Values) -> Values:
        return each(partial(ELEMENTWISE[name], self.builder), *operands)

    def _full(self, equation: Any, number: Any) -> Values:
        aval = equation.outvars[0].aval
        return np.broadcast_to(self.constants(number, aval.dtype), aval.shape)

    def _where(self, condition: Values, if_true: Values, if_false: Values) -> Values:
        return each(self.builder.select, condition, if_true, if_false)

    def _pick(self, index: Values, options: Sequence[Values]) -> Values:
        """Return the option of this number, or the nearest one."""
        kind = index.flat[0].kind if index.size else "b1"
        if kind == "b1":
            return self._where(index, options[-1], options[0])
        if index.ndim == 0 and index[()].is_constant:
            return options[int(np.clip(index[()].detail, 0, len(options) - 1))]
        picked = options[0]
        for i, option in enumerate(options[1:], 1):
            picked = self._where(
                self._map("ge", index, self.constants(i, np.dtype(kind))), option, picked
            )
        return picked

    def _window(self, x: Values, starts: Sequence[Values], sizes: Sequence[int]) -> Values:
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            firsts = range(x.shape[axis] - size + 1)
            x = self._pick(start, [x[(*[slice(None)] * axis, slice(i, i + size))] for i in firsts])
        return x

    def on_select_n(self, _: Any, which: Values, *cases: Values) -> Values:
        return self._pick(which, cases)

    def on_convert_element_type(self, equation: Any, x: Values) -> Values:
        return each(partial(self.builder.convert, kind=kind_of(equation.outvars[0].aval.dtype)), x)

    def on_integer_pow(self, equation: Any, x: Values) -> Values:
        power, result = equation.params["y"], self._full(equation, 1)
        for digit in f"{abs(power):b}":
            result = self._map("square", result)
            result = self._map("mul", result, x) if digit == "1" else result
        return result if power >= 0 else self._map("div", self._full(equation, 1), result)

    def on_iota(self, equation: Any) -> Values:
        aval = equation.outvars[0].aval
        return self.constants(np.indices(aval.shape)[equation.params["dimension"]], aval.dtype)

    def on_empty(self, equation: Any) -> Values:
        return self._full(equation, 0)

    on_empty2 = on_empty

    def on_platform_index(self, equation: Any) -> Values:
        platforms = equation.params["platforms"]
        suits = [each is None or "cpu" in each for each in platforms]
        return self._full(equation, suits.index(True))

    def on_reduction(self, equation: Any, x: Values) -> Values:
        operation = _REDUCTIONS[equation.primitive.name.removeprefix("reduce_")]
        slices = _leading(x, equation.params["axes"])
        if not slices and operation in ("max", "min"):
            raise UnsuitableError("the extreme of nothing")
        slices = slices or [self._full(equation, operation in ("mul", "and"))]
        return reduce(partial(self._map, operation), slices)

    def on_accumulation(self, equation: Any, x: Values) -> Values:
        operation = _REDUCTIONS[equation.primitive.name.removeprefix("cum")]
        order = slice(None, None, -1 if equation.params["reverse"] else 1)
        running = _leading(x, [equation.params["axis"]])[order]
        for i in range(1, len(running)):
            running[i] = self._map(operation, running[i - 1], running[i])
        return np.stack(running[order], equation.params["axis"]) if running else x

    def on_reduce(self, equation: Any, *operands: Values) -> list[Values]:
        if len(operands) != 2:
            raise UnsuitableError("a reduction of several arrays")

        reducer = equation.params["jaxpr"]

        def joined(*pair: Values) -> Values:
            if all(x.primitive.name in ELEMENTWISE for x in reducer.eqns):
                return self.run(reducer, pair, entrywise=True)[0]
            return each(lambda *x: self.run(reducer, [*map(boxed, x)])[0][()], *pair)

        first = np.broadcast_to(operands[1], equation.outvars[0].aval.shape)
        return [reduce(joined, _leading(operands[0], equation.params["dimensions"]), first)]

    def on_argmax(self, equation: Any, x: Values) -> Values:
        best, *rest = _leading(x, equation.params["axes"])
        place = self._full(equation, 0)
        beaten = "le" if equation.primitive.name == "argmax" else "ge"
        for i, other in enumerate(rest, 1):
            # The first NaN wins.
            stays = self._map("or", self._map(beaten, other, best), self._map("ne", best, best))
            best = self._where(stays, best, other)
            place = self._where(stays, place, self._full(equation, i))
        return place

    on_argmin = on_argmax

    def on_dot_general(self, equation: Any, *factors: Values) -> Values:
        summed, batch = equation.params["dimension_numbers"]
        left, right = (
            np.moveaxis(self.on_convert_element_type(equation, x), axes, range(len(axes)))
            for x, axes in zip(factors, ([*summed[i], *batch[i]] for i in (0, 1)), strict=True)
        )
        common = len(summed[0]) + len(batch[0])
        spread = right.reshape(
            *right.shape[:common], *[1] * (left.ndim - common), *right.shape[common:]
        )
        products = self._map(
            "mul", left.reshape((*left.shape, *[1] * (right.ndim - common))), spread
        )
        terms = _leading(products, range(len(summed[0])))
        return reduce(partial(self._map, "add"), terms, self._full(equation, 0))

    def on_dynamic_slice(self, equation: Any, x: Values, *starts: Values) -> Values:
        return self._window(x, starts, equation.outvars[0].aval.shape)

    def on_dynamic_update_slice(self, _: Any, x: Values, new: Values, *starts: Values) -> Values:
        def placed(firsts: list[int]) -> Values:
            axis = len(firsts)
            if axis < x.ndim:
                choices = range(x.shape[axis] - new.shape[axis] + 1)
                return self._pick(starts[axis], [placed([*firsts, i]) for i in choices])
            result = x.copy()
            result[(*(slice(i, i + n) for i, n in zip(firsts, new.shape, strict=True)), ...)] = new
            return result

        return placed([])

    def on_gather(self, equation: Any, x: Values, indices: Values) -> Values:
        parameters = equation.params
        numbers, sizes = parameters["dimension_numbers"], parameters["slice_sizes"]
        dtype = equation.invars[1].aval.dtype
        rows = []
        for place in np.ndindex(indices.shape[:-1]):
            starts = [self.constants(0, dtype)] * x.ndim
            inside = self.constants(True, np.dtype(bool))
            for j, axis in enumerate(numbers.start_index_map):
                starts[axis] = start = indices[(*place, j, ...)]
                ends = (self.constants(i, dtype) for i in (0, x.shape[axis] - sizes[axis]))
                within = map(self._map, ("ge", "le"), (start, start), ends)
                inside = reduce(partial(self._map, "and"), within, inside)
            pairs = zip(
                numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
            )
            for axis, j in pairs:
                starts[axis] = self.constants(place[j], dtype)
            row = self._window(x, starts, sizes)
            if parameters["mode"].name == "FILL_OR_DROP":
                fill = self.constants(parameters["fill_value"], equation.invars[0].aval.dtype)
                row = self._where(inside, row, fill)
            rows.append(
                row.squeeze((*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
            )
        if not rows:
            return self._full(equation, 0)
        result = np.stack(rows).reshape(indices.shape[:-1] + rows[0].shape)
        return np.moveaxis(result, range(indices.ndim - 1, result.ndim), numbers.offset_dims)

    def on_scan(self, equation: Any, *operands: Values) -> list[Values]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        # The shapes tell the operands' roles, whose parameters differ between versions of JAX.
        fixed = sum(x.ndim == aval.ndim for x, aval in zip(operands, body.in_avals, strict=True))
        pairs = zip(equation.outvars, body.out_avals, strict=True)
        carried = sum(x.aval.ndim == aval.ndim for x, aval in pairs)
        constants, carry = operands[: fixed - carried], list(operands[fixed - carried : fixed])
        stacks = [np.empty(x.aval.shape, object) for x in equation.outvars[carried:]]
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.run(body, [*constants, *carry, *(x[i, ...] for x in operands[fixed:])])
            carry = results[:carried]
            for stack, x in zip(stacks, results[carried:], strict=True):
                stack[i, ...] = x
        return [*carry, *stacks]

    def on_cond(self, equation: Any, index: Values, *operands: Values) -> list[Values]:
        b, branches = self.builder, equation.params["branches"]
        if index[()].is_constant:
            return self.run(
                branches[int(np.clip(index[()].detail, 0, len(branches) - 1))], operands
            )
        shapes = [x.aval.shape for x in equation.outvars]
        chosen: list[Any] = [None] * sum(map(math.prod, shapes))
        # The longest branch comes last, since only a later one has to select its lanes.
        for i in sorted(range(len(branches)), key=lambda i: size_of(branches[i])):
            test = "le" if i == 0 else "ge" if i == len(branches) - 1 else "eq"
            condition = self._map(test, index, self.constants(i, equation.invars[0].aval.dtype))[()]
            with b.branch() as scope:
                results = [x for array in self.run(branches[i], operands) for x in array.flat]
            branch = Branch(condition, scope, results, chosen)
            chosen = [
                x
                if x.scope != scope and (default is None or default is x)
                else b.new("chosen", x.kind, b.scope, (branch, j))
                for j, (x, default) in enumerate(zip(results, chosen, strict=True))
            ]
        flat = np.split(
            np.array(chosen, object), np.cumsum([*map(math.prod, shapes)])[:-1].astype(int)
        )
        return [x.reshape(shape) for x, shape in zip(flat, shapes, strict=False)]


def _rule_name(name: str) -> str:
    if name.removeprefix("reduce_") in _REDUCTIONS:
        return "reduction"
    return "accumulation" if name.removeprefix("cum") in _REDUCTIONS else name


def has_rule(name: str) -> bool:
    """Tell whether a primitive of this name has a rule."""
    tables = ELEMENTWISE, CALLS, IDENTITIES, REARRANGEMENTS
    return any(name in table for table in tables) or hasattr(Interpreter, f"on_{_rule_name(name)}")


def size_of(jaxpr: Any) -> float:
    """Bound the scalar operations of a jaxpr. The result is inf if a primitive has no rule."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    size = 0.0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        if name in CALLS:
            size += size_of(parameters[CALLS[name]])
        elif name == "scan":
            size += max(parameters["length"], 1) * size_of(parameters["jaxpr"])
        elif name == "cond":
            # The branches for other platforms are never compiled.
            is_by_platform = parameters.get("branches_platforms") is not None
            size += sum(map(size_of, parameters["branches"][: 1 if is_by_platform else None]))
        elif not has_rule(name):
            return math.inf
        elif name == "dot_general":
            left = equation.invars[0].aval.shape
            terms = math.prod(left[i] for i in parameters["dimension_numbers"][0][0])
            size += 2 * terms * equation.outvars[0].aval.size
        elif name not in REARRANGEMENTS and name not in IDENTITIES:
            size += max(x.aval.size for x in (*equation.invars, *equation.outvars))
    return size
