"""A whole loop as scalar operations."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jrobkal.backend.lanes.rules import Interpreter, each
from jrobkal.backend.lanes.scalars import BEFORE, STEP, Branch, Builder, Value, kind_of

# Simplifying and dropping leave about this share of the values that are made, or more.
_LEAST_KEPT = 0.25


class Place(NamedTuple):
    """The ``entry`` of one series' array of ``size`` entries, or of each step's if it is ``timed``.

    The arrays are numbered through the loop's operands, and on through its results.
    """

    array: int
    entry: int
    size: int
    timed: bool


class Program(NamedTuple):
    """What a loop needs to compute.

    Attributes:
        carry: Each carried value's first and next value.
        stores: The results. Those that are not ``timed`` are stored after the last step.
        uses: How often each needed value is used.
        chosen: The needed results of each branch.
    """

    carry: dict[Value, tuple[Value, Value]]
    stores: list[tuple[Place, Value]]
    uses: Counter[Value]
    chosen: dict[Branch, list[Value]]

    @property
    def operations(self) -> int:
        """The number of operations in a step."""
        return sum(x.scope != BEFORE for x in self.uses) + len(self.stores)


def _places(array: int, aval: Any, timed: bool) -> list[Place]:
    return [Place(array, entry, aval.size, timed) for entry in range(aval.size)]


def program_of(step: Any, constants: int, carried: int, most: int) -> Program:
    """Take apart the jaxpr of a step, whose first operands are so many constants and the carry.

    Raises:
        UnsuitableError: If it has far more than ``most`` operations, or one without a rule.
    """
    builder = Builder(int(most / _LEAST_KEPT))

    def loaded(array: int, aval: Any) -> np.ndarray:
        timed = array >= constants + carried
        loads = [
            builder.new("load", kind_of(aval.dtype), STEP if timed else BEFORE, place)
            for place in _places(array, aval, timed)
        ]
        return np.array(loads, object).reshape(aval.shape)

    operands = [loaded(i, x.aval) for i, x in enumerate(step.invars)]
    own = slice(constants, constants + carried)
    firsts = operands[own]
    operands[own] = [each(lambda x: builder.new("carry", x.kind, STEP, None), x) for x in firsts]
    with np.errstate(all="ignore"):
        results = Interpreter(builder).run(step, operands)
    carry = {
        x: (first, following)
        for arrays in zip(operands[own], firsts, results, strict=False)
        for x, first, following in zip(*(each.flat for each in arrays), strict=True)
    }
    stores = [
        pair
        for i, (variable, x) in enumerate(zip(step.outvars, results, strict=True))
        for pair in zip(
            _places(len(operands) + i, variable.aval, i >= carried), x.flat, strict=True
        )
    ]
    return _pruned(carry, stores)


def _pruned(carry: dict[Value, tuple[Value, Value]], stores: list[tuple[Place, Value]]) -> Program:
    uses: Counter[Value] = Counter()
    chosen: dict[Branch, list[Value]] = {}
    waiting = [x for _, x in stores]
    while waiting:
        x = waiting.pop()
        uses[x] += 1
        if uses[x] > 1:
            continue
        waiting += carry.get(x, x.arguments)
        if x.operation == "chosen":
            branch, i = x.detail
            chosen.setdefault(branch, []).append(x)
            waiting += filter(None, (branch.condition, branch.results[i], branch.defaults[i]))
    return Program({x: pair for x, pair in carry.items() if x in uses}, stores, uses, chosen)
