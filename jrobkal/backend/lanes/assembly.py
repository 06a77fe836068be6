"""A program in LLVM's text, for ``width`` series at a time.

The function is ``kernel(operands, results, layout, start, stop)``, and runs the series from
``start`` to ``stop``. ``runtime.py`` describes the layout.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jrobkal.backend.lanes.program import Place, Program
from jrobkal.backend.lanes.rules import LIBRARY
from jrobkal.backend.lanes.scalars import BEFORE, COMPARISONS, Branch, Value

_TYPES = {"b1": "i1", "i4": "i32", "i8": "i64", "f4": "float", "f8": "double"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
# LLVM's time grows faster than the length of a block, so a block ends after so many lines.
_LONGEST_BLOCK = 500
# Where XLA's description of a buffer has the address of its data.
_DATA = 24


class Arrays(NamedTuple):
    """How many arrays are ``operands``, and over which ``vmap``s each array is ``batched``."""

    operands: int
    batched: Sequence[tuple[bool, ...]]


class _Writer:
    def __init__(self, program: Program, arrays: Arrays, width: int) -> None:
        self.program = program
        self.arrays = arrays
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.names: dict[Value, str] = {}
        self.rows: dict[tuple[int, int], str] = {}
        self.count = 0
        self.block = "entry"
        self.block_start = 0

    def type(self, kind: str) -> str:
        return _TYPES[kind] if self.width == 1 else f"<{self.width} x {_TYPES[kind]}>"

    def fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def let(self, text: str) -> str:
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {text}")
        return name

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block, self.block_start = block, len(self.lines)

    def call(self, function: str, result: str, *arguments: tuple[str, str]) -> str:
        types = ", ".join(each for each, _ in arguments)
        self.declarations[function] = f"declare {result} @{function}({types})"
        return self.let(f"call {result} @{function}({', '.join(map(' '.join, arguments))})")

    def suffix(self, kind: str) -> str:
        return f"v{self.width}" * (self.width > 1) + f"{kind[0]}{8 * int(kind[1])}"

    def literal(self, number: float, kind: str) -> str:
        text = str(int(number)) if kind[0] != "f" else f"0x{struct.pack('>d', number).hex()}"
        return text if self.width == 1 else f"splat ({_TYPES[kind]} {text})"

    def name(self, x: Value | None) -> str:
        if x is None:
            return "undef"
        return self.literal(x.detail, x.kind) if x.is_constant else self.names[x]

    def typed(self, x: Value) -> tuple[str, str]:
        return self.type(x.kind), self.name(x)

    def lane(self, x: Value, lane: int) -> str:
        if self.width == 1:
            return self.name(x)
        return self.let(f"extractelement {' '.join(self.typed(x))}, i32 {lane}")

    def vector(self, kind: str, lanes: Sequence[str]) -> str:
        """Join the lanes' scalars. A single one serves all lanes."""
        if self.width == 1:
            return lanes[0]
        whole, result = self.type(kind), "poison"
        for lane, x in enumerate(lanes):
            result = self.let(f"insertelement {whole} {result}, {_TYPES[kind]} {x}, i32 {lane}")
        if len(lanes) > 1:
            return result
        zeros = f"{self.type('i4')} zeroinitializer"
        return self.let(f"shufflevector {whole} {result}, {whole} poison, {zeros}")

    def addresses(self, place: Place, kind: str) -> Iterator[tuple[str, str]]:
        """Yield the type in memory and the address, for each lane that has an entry of its own."""
        stored = "i8" if kind == "b1" else _TYPES[kind]
        entry = str(place.entry)
        if place.timed:
            entry = self.let(f"add i64 {self.let(f'mul i64 %step, {place.size}')}, {entry}")
        for lane in range(self.width if any(self.arrays.batched[place.array]) else 1):
            row = self.rows[place.array, lane]
            yield stored, self.let(f"getelementptr {stored}, ptr {row}, i64 {entry}")

    def load(self, x: Value) -> str:
        lanes = [self.let(f"load {t}, ptr {at}") for t, at in self.addresses(x.detail, x.kind)]
        lanes = [self.let(f"icmp ne i8 {each}, 0") for each in lanes] if x.kind == "b1" else lanes
        return self.vector(x.kind, lanes)

    def store(self, place: Place, x: Value) -> None:
        for lane, (stored, address) in enumerate(self.addresses(place, x.kind)):
            number = self.lane(x, lane)
            number = self.let(f"zext i1 {number} to i8") if x.kind == "b1" else number
            self.lines.append(f"store {stored} {number}, ptr {address}")

    def fused(self, x: Value) -> Value | None:
        """Return the product that a sum takes in. No other use may round it otherwise."""
        if x.operation in ("add", "sub") and x.kind[0] == "f":
            for term in reversed(x.arguments):
                if (
                    term.operation == "mul"
                    and self.program.uses[term] == 1
                    and term.scope == x.scope
                ):
                    return term
        return None

    def multiply_add(self, x: Value, product: Value) -> str:
        whole = self.type(x.kind)
        is_last = product is x.arguments[1]
        a, b, c = map(self.name, (*product.arguments, x.arguments[not is_last]))
        if x.operation == "sub" and is_last:
            a = self.let(f"fneg {whole} {a}")
        elif x.operation == "sub":
            c = self.let(f"fneg {whole} {c}")
        return self.call(
            f"llvm.fmuladd.{self.suffix(x.kind)}", whole, *((whole, z) for z in (a, b, c))
        )

    def conversion(self, x: Value) -> str:
        given, wanted = x.arguments[0].kind, x.kind
        source = self.typed(x.arguments[0])
        if given[0] == "f" and wanted[0] == "i":
            function = f"llvm.fptosi.sat.{self.suffix(wanted)}.{self.suffix(given)}"
            return self.call(function, self.type(wanted), source)
        ways = {"ff": ("fptrunc", "fpext"), "ii": ("trunc", "sext"), "if": ("sitofp",) * 2}
        ways |= {"bi": ("zext",) * 2, "bf": ("uitofp",) * 2}
        way = ways[given[0] + wanted[0]][wanted[1] > given[1]]
        return self.let(f"{way} {' '.join(source)} to {self.type(wanted)}")

    def operation(self, x: Value) -> str:
        operation, whole = x.operation, self.type(x.kind)
        if operation == "load":
            return self.load(x)
        if product := self.fused(x):
            return self.multiply_add(x, product)
        typed = [*map(self.typed, x.arguments)]
        given, first = typed[0]
        operands = f"{given} {', '.join(name for _, name in typed)}"
        is_float = x.arguments[0].kind[0] == "f"
        if operation == "select":
            return self.let(f"select {', '.join(map(' '.join, typed))}")
        if operation == "convert":
            return self.conversion(x)
        if operation == "bitcast":
            return self.let(f"bitcast {operands} to {whole}")
        if operation in COMPARISONS and is_float:
            return self.let(f"fcmp {'u' if operation == 'ne' else 'o'}{operation} {operands}")
        if operation in COMPARISONS:
            sign = "" if operation in ("eq", "ne") else "u" if x.arguments[0].kind == "b1" else "s"
            return self.let(f"icmp {sign}{operation} {operands}")
        if operation == "not":
            return self.let(f"xor {operands}, {self.literal(-1, x.kind)}")
        if operation in (*LIBRARY, "fmod"):
            scalar, function = _TYPES[x.kind], operation + "f" * (x.kind == "f4")
            lanes = ([(scalar, self.lane(z, i)) for z in x.arguments] for i in range(self.width))
            return self.vector(x.kind, [self.call(function, scalar, *each) for each in lanes])
        if is_float and operation in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[operation]}.{self.suffix(x.kind)}", whole, *typed)
        if is_float:
            return self.let(f"f{operation} {operands}")
        if operation == "abs":
            return self.call(f"llvm.abs.{self.suffix(x.kind)}", whole, *typed, ("i1", "0"))
        if operation == "neg":
            return self.let(f"sub {whole} {self.literal(0, x.kind)}, {first}")
        return self.let(f"{'s' * (operation in ('div', 'rem'))}{operation} {operands}")

    def needs(self, x: Value) -> Iterable[Value]:
        """Return what must be computed before a value."""
        if x.operation == "chosen":
            return self.outside(x.detail[0])
        if product := self.fused(x):
            return *(z for z in x.arguments if z is not product), *product.arguments
        return x.arguments

    def outside(self, branch: Branch) -> list[Value]:
        """Return the values that a branch takes from the scopes around it."""
        places = [x.detail[1] for x in self.program.chosen[branch]]
        found = [branch.condition, *filter(None, (branch.defaults[i] for i in places))]
        waiting = [branch.results[i] for i in places]
        seen: set[Value | Branch] = set()
        while waiting:
            x = waiting.pop()
            key = x.detail[0] if x.operation == "chosen" and x.scope == branch.scope else x
            if key not in seen:
                seen.add(key)
                (waiting if x.scope == branch.scope else found).extend(
                    self.needs(x) if x.scope == branch.scope else [x]
                )
        return found

    def branch(self, branch: Branch) -> None:
        taken, after, before = self.fresh(), self.fresh(), self.block
        condition = self.typed(branch.condition)
        some = condition[1]
        if self.width > 1:
            some = self.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", condition)
        self.lines.append(f"br i1 {some}, label %{taken}, label %{after}")
        self.begin(taken)
        joined = []
        for x in self.program.chosen[branch]:
            result, default = branch.results[x.detail[1]], branch.defaults[x.detail[1]]
            self.compute([result])
            whole, name = self.typed(result)
            if default is not None and self.width > 1:
                options = f"{whole} {name}, {whole} {self.name(default)}"
                name = self.let(f"select {' '.join(condition)}, {options}")
            joined.append((x, name, self.name(default)))
        last = self.block
        self.lines.append(f"br label %{after}")
        self.begin(after)
        for x, name, otherwise in joined:
            sources = f"[{name}, %{last}], [{otherwise}, %{before}]"
            self.names[x] = self.let(f"phi {self.type(x.kind)} {sources}")

    def compute(self, values: Iterable[Value]) -> None:
        """Write these values, each right after what it needs, which keeps few registers busy."""
        waiting = [(x, False) for x in values][::-1]
        while waiting:
            x, is_ready = waiting.pop()
            if x.is_constant or x in self.names:
                continue
            if not is_ready:
                waiting += [(x, True), *((z, False) for z in reversed([*self.needs(x)]))]
            elif x.operation == "chosen":
                self.branch(x.detail[0])
            else:
                self.names[x] = self.operation(x)
                if len(self.lines) > self.block_start + _LONGEST_BLOCK:
                    # LLVM would merge the blocks again, but for an exit that is never taken.
                    following = self.fresh()
                    never = self.let(f"icmp eq i64 %stop, -{self.count}")
                    self.lines.append(f"br i1 {never}, label %exit, label %{following}")
                    self.begin(following)

    def from_layout(self, entry: int) -> str:
        return self.let(f"load i64, ptr {self.let(f'getelementptr i64, ptr %layout, i64 {entry}')}")

    def find_rows(self, count: str, steps: str) -> None:
        """Find where each lane's series begins in each array. Spare lanes repeat the last one."""
        results = len(self.arrays.batched) - self.arrays.operands
        sizes = [self.from_layout(3 + results + i) for i in range(len(self.arrays.batched[0]))]
        loads = ((x.detail, x) for x in self.program.uses if x.operation == "load")
        used = {place.array: (place, x.kind) for place, x in (*loads, *self.program.stores)}
        last = self.let(f"sub i64 {count}, 1")
        for lane in range(self.width):
            number = self.let(f"add i64 %first, {lane}")
            number = self.call("llvm.smin.i64", "i64", ("i64", number), ("i64", last))
            indices = []
            for size in reversed(sizes[1:]):
                indices.append(self.let(f"urem i64 {number}, {size}"))
                number = self.let(f"udiv i64 {number}, {size}")
            for array, (place, kind) in sorted(used.items()):
                row = "0"
                for index, size, is_batched in zip(
                    [number, *reversed(indices)], sizes, self.arrays.batched[array], strict=False
                ):
                    if is_batched:
                        row = self.let(f"add i64 {self.let(f'mul i64 {row}, {size}')}, {index}")
                row = self.let(f"mul i64 {row}, {steps}") if place.timed else row
                offset = self.let(f"mul i64 {row}, {place.size * int(kind[1])}")
                self.rows[array, lane] = self.let(
                    f"getelementptr i8, ptr {self.data(array)}, i64 {offset}"
                )

    def data(self, array: int) -> str:
        operands = self.arrays.operands
        among, number = ("%operands", array) if array < operands else ("%results", array - operands)
        buffer = self.let(
            f"load ptr, ptr {self.let(f'getelementptr ptr, ptr {among}, i64 {number}')}"
        )
        return self.let(f"load ptr, ptr {self.let(f'getelementptr i8, ptr {buffer}, i64 {_DATA}')}")

    def time_loop(self, steps: str, reverse: bool) -> None:
        carry = self.program.carry
        before = self.block
        self.lines.append("br label %time")
        self.begin("time")
        self.lines.append(f"%done = phi i64 [0, %{before}], [%more, %again]")
        top = len(self.lines)
        self.names |= {x: f"%{self.fresh()}" for x in carry}
        self.lines.append("%more = add i64 %done, 1")
        self.lines.append(
            f"%step = sub i64 {steps}, %more" if reverse else "%step = add i64 %done, 0"
        )
        self.compute(following for _, following in carry.values())
        for place, x in self.program.stores:
            self.compute([x])
            if place.timed:
                self.store(place, x)
        self.lines += ["br label %again", "again:", f"%goes_on = icmp slt i64 %more, {steps}"]
        self.lines.append("br i1 %goes_on, label %time, label %after")
        self.lines[top:top] = [
            f"{self.names[x]} = phi {self.type(x.kind)} [{self.name(first)}, %{before}], "
            f"[{self.name(following)}, %again]"
            for x, (first, following) in carry.items()
        ]
        self.begin("after")

    def kernel(self, reverse: bool) -> str:
        count, steps = self.from_layout(0), self.from_layout(2)
        self.lines.append("br label %group")
        self.begin("group")
        self.lines.append("%first = phi i64 [%start, %entry], [%next, %after]")
        self.find_rows(count, steps)
        self.compute(x for x in reversed(self.program.uses) if x.scope == BEFORE)
        self.time_loop(steps, reverse)
        for place, x in self.program.stores:
            if not place.timed:
                self.store(place, x)
        self.lines += [f"%next = add i64 %first, {self.width}", "%left = icmp slt i64 %next, %stop"]
        self.lines += ["br i1 %left, label %group, label %exit", "exit:", "ret void", "}"]
        head = (
            "define void @kernel(ptr %operands, ptr %results, ptr %layout, i64 %start, i64 %stop) {"
        )
        return "\n".join([*self.declarations.values(), head, "entry:", *self.lines])


def assembly(program: Program, arrays: Arrays, width: int, reverse: bool) -> str:
    """Return the text of the kernel."""
    return _Writer(program, arrays, width).kernel(reverse)
