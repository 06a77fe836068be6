"""The exponential and the logarithm as polynomials, so that no lane has to call the C library.

All are computed in float64, to about two roundings.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from jrobkal.backend.lanes.scalars import Builder, Value

# Two parts of log 2, of which the first has exact products with small whole numbers.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2**52
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E00000000
_TAYLOR = [1 / math.factorial(i) for i in range(18)]


class Elementary:
    """The functions of float64 values."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder

    def _do(self, operation: str, x: Value, y: Value | float) -> Value:
        other = y if isinstance(y, Value) else self.builder.constant(y, x.kind)
        return self.builder.apply(operation, x, other)

    def _where(self, condition: Value, x: Value | float, y: Value | float) -> Value:
        both = (z if isinstance(z, Value) else self.builder.constant(z, "f8") for z in (x, y))
        return self.builder.select(condition, *both)

    def _above(self, x: Value, limit: float) -> Value:
        return self.builder.apply("lt", self.builder.constant(limit, x.kind), x)

    def _polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        highest = self.builder.constant(coefficients[-1], "f8")
        return reduce(
            lambda total, each: self._do("add", self._do("mul", total, x), each),
            coefficients[-2::-1],
            highest,
        )

    def _as(self, kind: str, x: Value) -> Value:
        return self.builder.shared("bitcast", kind, x)

    def exp(self, x: Value) -> Value:
        """Return ``2ⁿ exp(r)``, where ``x = n log 2 + r``."""
        do = self._do
        x = self._where(do("lt", x, -746), -746, self._where(self._above(x, 710), 710, x))
        rounded = do("add", do("mul", x, 1 / math.log(2)), _ROUNDER)
        n = do("sub", rounded, _ROUNDER)
        r = do("sub", do("sub", x, do("mul", n, _LOG_2[0])), do("mul", n, _LOG_2[1]))
        # Half of the power comes at a time, since the whole may lie beyond float64's exponents.
        whole = do("sub", self._as("i8", rounded), int(np.float64(_ROUNDER).view(np.int64)))
        half = do("lshr", do("add", whole, 2046), 1)
        other = do("sub", do("add", whole, 2046), half)
        powers = (self._as("f8", do("shl", each, 52)) for each in (half, other))
        return reduce(lambda a, b: do("mul", a, b), powers, self._polynomial(r, _TAYLOR[:14]))

    def expm1(self, x: Value) -> Value:
        """Return ``exp(x) − 1``."""
        near = self._do("mul", x, self._polynomial(x, _TAYLOR[1:]))
        is_near = self._do("lt", self.builder.apply("abs", x), 0.7)
        return self._where(is_near, near, self._do("sub", self.exp(x), 1))

    def tanh(self, x: Value) -> Value:
        """Return ``−t / (t + 2)`` with the sign of ``x``, where ``t = expm1(−2 |x|)``."""
        t = self.expm1(self._do("mul", self.builder.apply("abs", x), -2))
        lower = self._do("div", t, self._do("add", t, 2))
        return self._where(self._do("lt", x, 0), lower, self.builder.apply("neg", lower))

    def log(self, x: Value) -> Value:
        """Return ``n log 2 + 2 atanh((m − 1) / (m + 1))``, for ``x = 2ⁿ m`` with ``m`` near 1."""
        do = self._do
        bits = do("add", self._as("i8", x), _ONE_BITS - _ROOT_HALF_BITS)
        exponent = do("or", do("lshr", bits, 52), int(np.float64(2**52).view(np.int64)))
        n = do("sub", self._as("f8", exponent), 2.0**52 + 1023)
        m = self._as("f8", do("add", do("and", bits, 2**52 - 1), _ROOT_HALF_BITS))
        u = do("div", do("sub", m, 1), do("add", m, 1))
        series = self._polynomial(do("mul", u, u), [2 / k for k in range(1, 23, 2)])
        value = do("add", do("mul", n, math.log(2)), do("mul", u, series))
        undefined = self._where(do("eq", x, 0), -np.inf, np.nan)
        return self._where(self._above(x, 0), self._where(do("lt", x, np.inf), value, x), undefined)

    def log1p(self, x: Value) -> Value:
        """Return ``log(1 + x)``, less what the rounding of that sum has added."""
        do = self._do
        total = do("add", x, 1)
        rounding = do("div", do("sub", do("sub", total, 1), x), total)
        is_near = do("lt", self.builder.apply("abs", x), 0.5)
        return do("sub", self.log(total), self._where(is_near, rounding, 0))


def elementary(builder: Builder, name: str, x: Value) -> Value:
    """Apply one of these functions to a float of either size."""
    if x.is_constant:
        return builder.constant(getattr(np, name)(x.detail), x.kind)
    function: Callable[[Value], Value] = getattr(Elementary(builder), name)
    return builder.convert(function(builder.convert(x, "f8")), x.kind)
