"""The primitive that stands for a loop over time, and its lowering to a kernel or to ``lax.scan``.

Its step is that of one series. ``vmap`` and ``grad`` only change its parameters, so the kernel is
built when lowering has shown what the loop really is.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.interpreters.partial_eval import dce_jaxpr

from jrobkal.backend.lanes.assembly import Arrays, assembly
from jrobkal.backend.lanes.program import Program, program_of
from jrobkal.backend.lanes.rules import size_of
from jrobkal.backend.lanes.scalars import UnsuitableError
from jrobkal.backend.xla_loops import scan_in_blocks

# A kernel may have so many operations in a step. Beyond them XLA's own vectors serve one series
# better, and a batch must have so many steps in all to repay LLVM's time.
_MOST = 20_000
_MOST_IN_A_BATCH = 40_000
_MANY_STEPS = 50_000
# For one series of fewer steps, a kernel near the limit would only slow the first call down.
_FEW_STEPS = 2000
# ``size_of`` counts up to this many times the operations that are left in the end.
_OVERCOUNT = 2.5
# Unused results may make up so many times as much again.
_UNUSED = 2
# A step with fewer operations mostly waits for each one's result, so it takes twice the lanes.
_LIGHT = 300


class Level(NamedTuple):
    """One ``vmap``: its size, and which operands and results have its axis."""

    size: int
    operands: tuple[bool, ...]
    results: tuple[bool, ...]


class Loop(NamedTuple):
    """All parameters but the step.

    The operands are so many ``constants``, so many ``carried`` arrays, and arrays with a time axis.
    The results are the last carry, and arrays with a time axis. Each array begins with the axes of
    its ``levels``, the outermost first. ``light`` and ``fewest`` are as in ``scan_over_time``.
    """

    constants: int
    carried: int
    steps: int
    reverse: bool
    light: bool
    fewest: int = 1
    levels: tuple[Level, ...] = ()

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """Return what belongs to the constants, to the carry and to the time axes."""
        timed = self.constants + self.carried
        operands = list(operands)
        return operands[: self.constants], operands[self.constants : timed], operands[timed:]


loop_p = Primitive("jrobkal_lanes")
loop_p.multiple_results = True


def as_function(step: Any) -> Callable[..., list[Any]]:
    """Return the function of a step's jaxpr."""
    return partial(jax.core.eval_jaxpr, step, ())


def is_worth_trying(step: Any) -> bool:
    """Tell whether a step may become a kernel, once its unused results are dropped."""
    return not step.effects and size_of(step) <= _UNUSED * _OVERCOUNT * _MOST_IN_A_BATCH


@loop_p.def_abstract_eval
def _result_types(*_: Any, step: Any, loop: Loop) -> list[Any]:
    def of(i: int, aval: Any) -> Any:
        axes = [level.size for level in loop.levels if level.results[i]]
        axes += [loop.steps] * (i >= loop.carried)
        return jax.core.ShapedArray((*axes, *aval.shape), aval.dtype, weak_type=aval.weak_type)

    return [of(i, x.aval) for i, x in enumerate(step.outvars)]


@lru_cache(64)
def _compiled(step: Any, loop: Loop) -> Any:
    return jax.jit(partial(loop_p.bind, step=step, loop=loop))


@loop_p.def_impl
def _run_eagerly(*operands: Any, step: Any, loop: Loop) -> Any:
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return by_xla(*operands, step=step, loop=loop)
    return _compiled(step, loop)(*operands)


def by_xla(*operands: Any, step: Any, loop: Loop) -> list[Any]:
    """Run the loop as ``lax.scan`` under ``vmap``."""

    def of_one(*operands: Any) -> list[Any]:
        constants, carry, timed = loop.split(operands)

        def body(carry: list[Any], now: list[Any]) -> tuple[list[Any], list[Any]]:
            results = as_function(step)(*constants, *carry, *now)
            return results[: loop.carried], results[loop.carried :]

        options: dict[str, Any] = {"reverse": loop.reverse, "light": loop.light}
        carry, stacks = scan_in_blocks(body, carry, timed, loop.steps, **options)
        return [*carry, *stacks]

    run: Any = of_one
    for size, *flags in reversed(loop.levels):
        given, wanted = ([0 if x else None for x in each] for each in flags)
        run = jax.vmap(run, tuple(given), wanted, axis_size=size)
    return run(*operands)


def _program(step: Any, loop: Loop, series: int) -> Program:
    most = _MOST_IN_A_BATCH if series > 1 and series * loop.steps >= _MANY_STEPS else _MOST
    margin = 1 if series == 1 and loop.steps < _FEW_STEPS else _OVERCOUNT
    # JAX drops unused results only under ``jit``, and inside a step only those of its own loops.
    step, _ = dce_jaxpr(step, [True] * len(step.outvars), instantiate=True)
    if size_of(step) > margin * most:
        raise UnsuitableError("its size")
    program = program_of(step, loop.constants, loop.carried, most)
    if program.operations > most:
        raise UnsuitableError("its size")
    return program


def _lower_for_cpu(context: Any, *operands: Any, step: Any, loop: Loop) -> Any:
    from jrobkal.backend.lanes import runtime

    sizes = [level.size for level in loop.levels]
    series = math.prod(sizes)
    try:
        # An exported program may later run without this library.
        if context.module_context.lowering_parameters.for_export or series < loop.fewest:
            raise UnsuitableError("its use")
        program = _program(step, loop, series)
    except UnsuitableError:
        return _lower_by_xla(context, *operands, step=step, loop=loop)
    has_doubles = any(x.aval.dtype == "float64" for x in step.outvars)
    width = runtime.register_bytes() // (8 if has_doubles else 4)
    width *= 2 if program.operations < _LIGHT and series >= 8 * width else 1
    width = width if series > 1 else 1
    flags = [level.operands + level.results for level in loop.levels]
    count = len(step.invars) + len(step.outvars)
    arrays = Arrays(len(operands), [tuple(each[i] for each in flags) for i in range(count)])
    text = assembly(program, arrays, width, loop.reverse)
    results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in context.avals_out]
    run = runtime.call(text, program.operations, width, loop.steps, sizes, results)
    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


_lower_by_xla = mlir.lower_fun(by_xla, multiple_results=True)
mlir.register_lowering(loop_p, _lower_by_xla)
mlir.register_lowering(loop_p, _lower_for_cpu, platform="cpu")
