"""The undocumented request behind ``kernel.one_kernel``.

XLA fails on code that the request does not suit. So it is made only when lowering has shown what
the loop really is, after any ``vmap`` and ``grad``.
"""

import importlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.interpreters import mlir

from jrobkal.backend.algebra import FUSIBLE_ELEMENTS
from jrobkal.backend.derivatives import like_identity

# These modules' type stubs do not describe them.
func = importlib.import_module("jax.extend.mlir.dialects.func")
stablehlo = importlib.import_module("jax.extend.mlir.dialects.stablehlo")

_REQUEST = {"xla_cpu_small_call": "true", "inlineable": "false"}

# The operations that have been seen to compile. A user's function may bring in others.
_SUPPORTED = frozenset(
    """
    abs add and atan2 broadcast_in_dim call case clamp compare complex concatenate constant convert
    cosine divide dynamic_slice dynamic_update_slice exponential exponential_minus_one floor ceil
    gather imag iota is_finite lgamma erfc log log_plus_one logistic maximum minimum multiply negate
    not optimization_barrier or pad power real reduce remainder reshape return reverse rsqrt select
    shift_left sign sine slice sqrt square subtract tanh transpose while
    """.split()  # noqa: SIM905
)


def _mark(tree: Any) -> Any:
    return jax.tree.map(lambda x: _mark_p.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def as_one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Name and mark ``loop``, so that its lowering can make the request."""
    named: Any = partial(loop)
    named.__name__ = "jrobkal_loop"
    return lambda *arguments: _mark(jax.jit(named)(*_mark(arguments)))


def _fits(operation: Any, functions: Any, visited: set[str]) -> bool:
    """Tell whether the code is small, and has only operations that are known to compile."""
    name = operation.name.partition(".")[2]
    if name in ("reduce", "multiply"):
        plain_sum = name == "reduce" and len(operation.regions[0].blocks[0].operations) <= 2
        most = FUSIBLE_ELEMENTS if plain_sum else 2 * FUSIBLE_ELEMENTS
        return math.prod(operation.operands[0].type.shape) <= most
    if name == "call":
        callee = operation.attributes["callee"].value
        if callee in visited:
            return True
        visited.add(callee)
        operation = functions[callee].operation
    inner = (child for region in operation.regions for block in region for child in block)
    return name in _SUPPORTED and all(_fits(child.operation, functions, visited) for child in inner)


def _redirect(call: Any, module: Any) -> None:
    """Send the call through a function that is tagged as one kernel.

    XLA aborts on a kernel with an unused parameter, and makes one whenever it simplifies an
    argument away or folds it to a constant. So the kernel takes a single tuple, which is never
    folded, and hands its elements back, so that it is always used.
    """
    ir = mlir.ir
    loop = call.attributes["callee"].value
    inputs = [value.type for value in call.operands]
    outputs = [value.type for value in call.results]

    def define(
        name: str, takes: list[Any], gives: list[Any], body: Callable[..., list[Any]]
    ) -> Any:
        function = func.FuncOp(
            name, ir.FunctionType.get(takes, gives), visibility="private", ip=module.ip
        )
        module.symbol_table.insert(function)
        block = function.add_entry_block()
        with ir.InsertionPoint(block):
            func.ReturnOp(body(*block.arguments))
        return function

    def unpack_and_run(packed: Any) -> list[Any]:
        arguments = [stablehlo.get_tuple_element(packed, i) for i in range(len(inputs))]
        return [*func.CallOp(outputs, loop, arguments).results, *arguments]

    def pack_and_call(*arguments: Any) -> list[Any]:
        tagged = func.CallOp(kernel, [stablehlo.tuple(arguments)])
        request: dict[str, Any] = {key: ir.StringAttr.get(value) for key, value in _REQUEST.items()}
        tagged.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(request)
        return list(tagged.results)[: len(outputs)]

    kernel = define("kernel", [ir.TupleType.get_tuple(inputs)], outputs + inputs, unpack_and_run)
    wrapper = define("to_kernel", inputs, outputs, pack_and_call)
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(wrapper.name.value)


def _is_undecided(operation: Any) -> bool:
    if operation.name != "func.call" or "jrobkal_loop" not in operation.attributes["callee"].value:
        return False
    return "mhlo.frontend_attributes" not in operation.attributes


def _lower_mark(context: Any, value: Any) -> list[Any]:
    ir = mlir.ir
    module = context.module_context

    def claim_undecided() -> list[Any]:
        calls = []

        def claim(operation: Any) -> Any:
            if _is_undecided(operation):
                operation.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get({})
                calls.append(operation)
            return ir.WalkResult.ADVANCE

        module.module.operation.walk(claim)
        return calls

    producer = getattr(value.owner, "operation", None)
    # An exported program may later run on another version of XLA.
    wanted = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    # XLA's partitioner can leave a kernel with an unused parameter.
    wanted &= getattr(module.axis_context, "num_devices", 1) == 1
    if wanted and producer is not None and _is_undecided(producer):
        # The whole module, because a gradient's forward pass may have no marked output left.
        for call in claim_undecided():
            shapes = [getattr(operand.type, "shape", (0,)) for operand in call.operands]
            empty = not shapes or any(0 in shape for shape in shapes)
            if not empty and _fits(call, module.symbol_table, set()):
                _redirect(call, module)
        # The calls that were just added are decided too.
        claim_undecided()
    return [value]


# An identity whose lowering finds the loop that produced its operand. The loop's inputs carry it
# too, since they are the outputs of its transpose.
_mark_p = like_identity("jrobkal_mark", lambda x: x)
mlir.register_lowering(_mark_p, _lower_mark, cacheable=False)
