"""Scalar operations, with constants folded and repeats shared.

No rule changes a result beyond the sign of a zero. So zero times ``x`` stays: ``x`` may be NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

# A value's kind is one of NumPy's codes for bool, int32, int64, float32 and float64.
KINDS = "b1", "i4", "i8", "f4", "f8"
COMPARISONS = "eq", "ne", "lt", "le"
# These scopes hold what is computed before the loop, and at each step. Branches have later ones.
BEFORE, STEP = 0, 1

_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "eq", "ne"))
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
}


class UnsuitableError(Exception):
    """The step is too large, or has an operation or a type without a rule."""


def kind_of(dtype: Any) -> str:
    """Return the kind for a dtype."""
    kind = getattr(dtype, "str", "")[1:]
    if kind not in KINDS:
        raise UnsuitableError(f"the type {dtype}")
    return kind


class Value:
    """One scalar. ``detail`` is a constant's number, or says where another value comes from."""

    __slots__ = ("arguments", "detail", "kind", "number", "operation", "scope")

    def __init__(
        self, operation: str, kind: str, arguments: tuple, detail: Any, scope: int, number: int
    ) -> None:
        self.operation = operation
        self.kind = kind
        self.arguments: tuple[Value, ...] = arguments
        self.detail = detail
        self.scope = scope
        self.number = number

    @property
    def is_constant(self) -> bool:
        """Whether the value is known."""
        return self.operation == "constant"


class Branch:
    """Work that is skipped unless some lane's ``condition`` holds.

    Those lanes get the ``results``, and the others the ``defaults``. None stands for any value.
    """

    def __init__(
        self, condition: Value, scope: int, results: list[Value], defaults: Sequence[Value | None]
    ) -> None:
        self.condition = condition
        self.scope = scope
        self.results = results
        self.defaults = defaults


class Builder:
    """Makes at most ``most`` values."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.count = 0
        self.scope = STEP
        self.scopes = STEP
        self.invariant: dict[tuple, Value] = {}
        self.known: dict[tuple, Value] = {}

    def new(self, operation: str, kind: str, scope: int, detail: Any, *arguments: Value) -> Value:
        """Return a value that equals no other."""
        self.count += 1
        if self.count > self.most:
            raise UnsuitableError("its size")
        return Value(operation, kind, arguments, detail, scope, self.count)

    def constant(self, number: Any, kind: str) -> Value:
        """Return a constant."""
        number = np.dtype(kind).type(number)
        key = kind, number.tobytes()
        if key not in self.invariant:
            self.invariant[key] = self.new("constant", kind, BEFORE, number)
        return self.invariant[key]

    def shared(self, operation: str, kind: str, *arguments: Value) -> Value:
        """Return the operation as it stands. It moves before the loop if its arguments allow."""
        key = operation, kind, *arguments
        scope = self.scope if any(x.scope for x in arguments) else BEFORE
        known = self.known if scope else self.invariant
        if key not in known:
            known[key] = self.new(operation, kind, scope, None, *arguments)
        return known[key]

    @contextmanager
    def branch(self) -> Iterator[int]:
        """Enter a new scope, whose values the code after it cannot use."""
        outer = self.scope, self.known
        self.scopes += 1
        self.scope, self.known = self.scopes, dict(self.known)
        yield self.scope
        self.scope, self.known = outer

    def apply(self, operation: str, *arguments: Value) -> Value:
        """Return the simplest form of an operation on arguments of one kind."""
        x = arguments[0]
        kind = "b1" if operation in COMPARISONS else x.kind
        if operation in _FOLDED and x.is_constant and arguments[-1].is_constant:
            return self.constant(_FOLDED[operation](*(each.detail for each in arguments)), kind)
        if len(arguments) == 1:
            return self._simpler_unary(operation, x) or self.shared(operation, kind, x)
        y = arguments[1]
        if operation in _COMMUTATIVE and (
            x.is_constant or (not y.is_constant and x.number > y.number)
        ):
            x, y = y, x
        return self._simpler_binary(operation, x, y) or self.shared(operation, kind, x, y)

    def _simpler_unary(self, operation: str, x: Value) -> Value | None:
        if operation in ("neg", "not") and x.operation == operation:
            return x.arguments[0]
        if operation == "abs" and x.operation in ("neg", "abs"):
            return self.apply("abs", x.arguments[0])
        return None

    def _simpler_binary(self, operation: str, x: Value, y: Value) -> Value | None:
        if y.is_constant:
            number = y.detail
            if operation == "div" and x.is_constant and x.kind[0] == "f":
                return self.constant(x.detail / number, x.kind)
            if number == 0 and operation in ("add", "sub", "or", "xor"):
                return x
            if (number == 1 and operation in ("mul", "div")) or (
                number == 0 and operation == "and"
            ):
                return x if number else y
            if x.kind == "b1" and operation in ("and", "or"):
                return x if operation == "and" else y
        if operation in ("add", "sub") and y.operation == "neg":
            return self.apply("sub" if operation == "add" else "add", x, y.arguments[0])
        if operation == "add" and x.operation == "neg":
            return self.apply("sub", y, x.arguments[0])
        if operation == "sub" and x.operation == "neg":
            return self.apply("neg", self.apply("add", x.arguments[0], y))
        if operation == "sub" and x.is_constant and x.detail == 0:
            return self.apply("neg", y)
        return x if x is y and operation in ("and", "or") else None

    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        """Return one of two values."""
        if condition.is_constant or if_true is if_false:
            return if_true if not condition.is_constant or condition.detail else if_false
        if condition.operation == "not":
            return self.select(condition.arguments[0], if_false, if_true)
        if if_true.operation == "select" and if_true.arguments[0] is condition:
            return self.select(condition, if_true.arguments[1], if_false)
        if if_false.operation == "select" and if_false.arguments[0] is condition:
            return self.select(condition, if_true, if_false.arguments[2])
        return self.shared("select", if_true.kind, condition, if_true, if_false)

    def convert(self, x: Value, kind: str) -> Value:
        """Return the value as another kind. A float that no integer holds saturates."""
        if x.kind == kind:
            return x
        if kind == "b1":
            return self.apply("ne", x, self.constant(0, x.kind))
        if x.is_constant and not (x.kind[0] == "f" and kind[0] == "i"):
            return self.constant(x.detail.astype(kind), kind)
        return self.shared("convert", kind, x)

    def extreme(self, largest: bool, x: Value, y: Value) -> Value:
        """Return the larger or the smaller value. As in JAX, a NaN wins."""
        if x.kind == "b1":
            return self.apply("or" if largest else "and", x, y)
        if x.is_constant:
            x, y = y, x
        beyond = self.apply("lt", x, y) if largest else self.apply("lt", y, x)
        if x.kind[0] == "f":
            beyond = self.apply("or", beyond, self.apply("ne", y, y))
        return self.select(beyond, y, x)
