"""The loop's rules for ``vmap``, for derivatives, and for dropping unused results.

Each gives loops again. A derivative keeps only each step's carry, and computes the step anew.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal
from jax.interpreters import ad, batching
from jax.interpreters import partial_eval as pe

from jrobkal.backend.lanes.loop import Level, Loop, as_function, is_worth_trying, loop_p
from jrobkal.backend.lanes.rules import CALLS

Flags = Sequence[bool]


def _with_constants_first(closed: Any) -> tuple[Any, list[Any]]:
    """Return a traced function's jaxpr with its constants as the first operands, and those."""
    jaxpr = closed.jaxpr
    names = jaxpr.debug_info.with_unknown_names()
    operands = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=operands, debug_info=names), list(closed.consts)


def _closed_under_carry(loop: Loop, flags: Flags, reached: Callable[[Flags], Flags]) -> tuple:
    """Flag the carry that flagged operands reach. Return the operands' and results' flags."""
    constants, carry, timed = loop.split(flags)
    while True:
        results = list(reached([*constants, *carry, *timed]))
        wider = [a or b for a, b in zip(carry, results, strict=False)]
        if wider == carry:
            return [*constants, *carry, *timed], [*carry, *results[loop.carried :]]
        carry = wider


def _depending(jaxpr: Any, flags: Flags) -> list[bool]:
    """Flag the results that may depend on the flagged operands."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    flagged = set(compress(jaxpr.invars, flags))

    def read(variables: Any) -> list[bool]:
        return [not isinstance(x, Literal) and x in flagged for x in variables]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        results = [any(given)] * len(equation.outvars)
        if any(given) and name in CALLS and name != "custom_vmap_call":
            results = _depending(equation.params[CALLS[name]], given)
        elif any(given) and name == "cond" and not given[0]:
            each = (_depending(branch, given[1:]) for branch in equation.params["branches"])
            results = [*map(any, zip(*each, strict=True))]
        flagged.update(compress(equation.outvars, results))
    return read(jaxpr.outvars)


def _batched(operands: Any, axes: Any, *, step: Any, loop: Loop) -> tuple[Any, Any]:
    flags = tuple(axis is not None for axis in axes)
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    _, results = _closed_under_carry(loop, flags, lambda flags: _depending(step, flags))
    level = Level(len(next(compress(moved, flags))), flags, tuple(results))
    outputs = loop_p.bind(*moved, step=step, loop=loop._replace(levels=(level, *loop.levels)))
    return outputs, [0 if x else None for x in results]


def _selected(loop: Loop, operands: Sequence[Any], results: Sequence[Any]) -> tuple[Level, ...]:
    """Return the levels of another loop, whose arrays are like those of these numbers.

    This loop's results are numbered on from its operands. A bool says that an array has all axes,
    or none.
    """

    def like(level: Level, numbers: Sequence[Any]) -> tuple[bool, ...]:
        flags = level.operands + level.results
        return tuple(i if isinstance(i, bool) else flags[i] for i in numbers)

    return tuple(Level(x.size, like(x, operands), like(x, results)) for x in loop.levels)


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    # Later versions of JAX pass more, but the equation comes last.
    equation = rest[-1]
    step, loop = equation.params["step"], equation.params["loop"]
    if not any(used):
        return [False] * len(equation.invars), None
    carry = used[: loop.carried]
    while True:
        kept = [*carry, *used[loop.carried :]]
        forced = [False] * loop.constants + carry + [False] * len(loop.split(step.invars)[2])
        smaller, needed = pe.dce_jaxpr(step, kept, instantiate=forced)
        if loop.split(needed)[1] == carry:
            break
        carry = loop.split(needed)[1]
    numbers = (
        list(compress(range(a, a + len(x)), x)) for a, x in ((0, needed), (len(needed), kept))
    )
    counts = {"constants": sum(needed[: loop.constants]), "carried": sum(carry)}
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, kept)),
        params={"step": smaller, "loop": loop._replace(levels=_selected(loop, *numbers), **counts)},
    )


def _merged(flags: Flags, if_true: Any, if_false: Any) -> list[Any]:
    """Interleave two sequences, of which the first has an item for each true flag."""
    sources = iter(if_false), iter(if_true)
    return [next(sources[flag]) for flag in flags]


def _others(items: Any, flags: Flags) -> list[Any]:
    return [x for x, flag in zip(items, flags, strict=True) if not flag]


def _bound(
    function: Callable[..., Any], avals: Any, operands: Any, loop: Loop, like: Any, results: Any
) -> list[Any]:
    """Run a loop of a new step. ``like`` and ``results`` are as in ``_selected``."""
    step, constants = _with_constants_first(jax.make_jaxpr(function)(*avals))
    levels = _selected(loop, [False] * len(constants) + list(like), results)
    loop = loop._replace(constants=len(constants) + loop.constants, levels=levels)
    return loop_p.bind(*constants, *operands, step=step, loop=loop)


def _partly_differentiated(step: Any, varied: Flags, operands: Any, tangents: Any) -> Any:
    """Return a step's results, and their tangents with None for those known to be zero."""
    known: list[bool] = []
    probe = jax.custom_jvp(lambda results: results)

    def note(primals: Any, tangents: Any) -> Any:
        known[:] = [isinstance(x, SymbolicZero) for x in tangents[0]]
        return primals[0], tangents[0]

    def run(*moving: Any) -> Any:
        return probe(as_function(step)(*_merged(varied, moving, _others(operands, varied))))

    probe.defjvp(note, symbolic_zeros=True)
    results, slopes = jax.jvp(run, list(compress(operands, varied)), list(tangents))
    pairs = zip(slopes, known or [True] * len(slopes), strict=True)
    return results, [None if zero or x.dtype == jax.dtypes.float0 else x for x, zero in pairs]


def _differentiated(operands: Any, tangents: Any, *, step: Any, loop: Loop) -> tuple[Any, Any]:
    count, outputs = len(operands), len(step.outvars)
    avals = [x.aval for x in step.invars]

    @cache
    def recording(*varied: bool) -> tuple[Any, list[bool]]:
        """Trace the step that also puts out its carry, and flag the results that move.

        A custom derivative may hold a result in another form, so the values must be its own.
        """
        moved: list[bool] = []

        def run(*values: Any) -> list[Any]:
            results, slopes = _partly_differentiated(step, varied, values, compress(values, varied))
            moved[:] = [x is not None for x in slopes]
            return [*results, *loop.split(values)[1]]

        return jax.make_jaxpr(run)(*avals), moved

    given = [type(x) is not ad.Zero and x.dtype != jax.dtypes.float0 for x in tangents]
    varied, moved = _closed_under_carry(loop, given, lambda flags: recording(*flags)[1])

    traced, constants = _with_constants_first(recording(*varied)[0])
    traced, _ = pe.dce_jaxpr(traced, [True] * len(traced.outvars), instantiate=True)
    last = list(range(count, count + loop.carried))
    like = [*[False] * len(constants), *range(count)]
    levels = _selected(loop, like, [*range(count, count + outputs), *last])
    longer = loop._replace(constants=len(constants) + loop.constants, levels=levels)
    results = loop_p.bind(*constants, *operands, step=traced, loop=longer)
    results, carries = results[:outputs], results[outputs:]
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    if not any(moved):
        return results, zeros

    # The tangents' loop takes the constants, the tangents, and each step's carry and inputs.
    numbers = list(compress(range(count), varied))
    first, stop = loop.constants, loop.constants + len(numbers)

    def tangent_step(*values: Any) -> list[Any]:
        own = [*values[:first], *values[stop:]]
        _, slopes = _partly_differentiated(step, varied, own, values[first:stop])
        pairs = compress(zip(slopes, step.outvars, strict=True), moved)
        return [jnp.zeros(y.aval.shape, y.aval.dtype) if x is None else x for x, y in pairs]

    constants, _, timed = loop.split(operands)
    of_constants, of_carry, _ = loop.split(varied)
    slopes = _bound(
        tangent_step,
        [*avals[:first], *compress(avals, varied), *avals[first:]],
        [*constants, *map(ad.instantiate_zeros, compress(tangents, varied)), *carries, *timed],
        loop._replace(constants=first + sum(of_constants), carried=sum(of_carry)),
        [*range(first), *numbers, *last, *range(first + loop.carried, count)],
        [True] * sum(moved),
    )
    # Each series has tangents of its own, so that a transpose counts a shared result only once.
    places = compress(range(outputs), moved)
    slopes = [
        x[tuple(slice(None) if level.results[i] else 0 for level in loop.levels)]
        for i, x in zip(places, slopes, strict=True)
    ]
    return results, _merged(moved, slopes, _others(zeros, moved))


def _transposed(cotangents: Any, *operands: Any, step: Any, loop: Loop) -> list[Any]:
    """Transpose a loop that is linear in its carry and in its undefined operands."""
    count = len(operands)
    undefined = [*map(ad.is_undefined_primal, operands)]
    of_constants, _, of_timed = loop.split(undefined)
    linear = [*of_constants, *[True] * loop.carried, *of_timed]
    arrives = [type(x) is not ad.Zero for x in cotangents]
    if not any(arrives):
        return [None] * count
    # An operand that reaches no cotangent needs no room for its own. That includes a carry.
    whole, live = step, None
    while live != arrives[: loop.carried]:
        live = arrives[: loop.carried]
        forced = [*(not x for x in of_constants), *live, *(not x for x in of_timed)]
        step, used = pe.dce_jaxpr(whole, arrives, instantiate=forced)
        arrives[: loop.carried] = loop.split(used)[1]
    linear_numbers = [i for i in range(count) if linear[i] and used[i]]
    fixed, _, timed = ([i for i in x if not linear[i]] for x in loop.split(range(count)))
    summed = [i for i in linear_numbers if i < loop.constants]
    avals = dict(zip(compress(range(count), used), (x.aval for x in step.invars), strict=True))
    sums = slice(len(fixed), len(fixed) + len(summed))
    incoming = slice(sums.stop, sums.stop + sum(arrives))

    def backward_step(*values: Any) -> list[Any]:
        known = dict(
            zip(fixed + timed, [*values[: sums.start], *values[incoming.stop :]], strict=True)
        )

        def forward(*moving: Any) -> list[Any]:
            every = known | dict(zip(linear_numbers, moving, strict=True))
            return as_function(step)(*(every[i] for i in avals))

        shapes = (jax.ShapeDtypeStruct(avals[i].shape, avals[i].dtype) for i in linear_numbers)
        back = jax.linear_transpose(forward, *shapes)(list(values[incoming]))
        return [*map(jnp.add, values[sums], back), *back[len(summed) :]]

    arriving = list(compress(range(count, count + len(cotangents)), arrives))
    back = _bound(
        backward_step,
        [
            *(avals[i] for i in fixed + summed),
            *(x.aval for x in step.outvars),
            *map(avals.get, timed),
        ],
        [
            *(operands[i] for i in fixed),
            *(jnp.zeros(avals[i].shape, avals[i].dtype) for i in summed),
            *map(ad.instantiate_zeros, compress(cotangents, arrives)),
            *(operands[i] for i in timed),
        ],
        loop._replace(
            constants=len(fixed),
            carried=len(summed) + sum(arrives[: loop.carried]),
            reverse=not loop.reverse,
        ),
        [*fixed, *[False] * len(summed), *arriving, *timed],
        [True] * len(linear_numbers),
    )
    results: list[Any] = [None] * count
    for i, x in zip(linear_numbers, back, strict=True):
        if undefined[i]:
            results[i] = x.sum([n for n, level in enumerate(loop.levels) if not level.operands[i]])
    return results


batching.primitive_batchers[loop_p] = _batched
pe.dce_rules[loop_p] = _pruned
ad.primitive_jvps[loop_p] = _differentiated
ad.primitive_transposes[loop_p] = _transposed


def scan_in_lanes(
    body: Callable[..., Any], carry: Any, series: Any, steps: int, **options: Any
) -> tuple[Any, Any] | None:
    """Return ``lax.scan`` of a jitted body, or None if its step cannot become a kernel.

    The options are the other fields of a ``Loop``.
    """
    timed, structure = jax.tree.flatten(series)
    now = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in timed]
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(
        carry, jax.tree.unflatten(structure, now)
    )
    given = carry, shapes[0]
    first, following = (
        jax.tree.map(lambda x: (jnp.shape(x), jnp.result_type(x)), x) for x in given
    )
    if jax.tree.flatten(first) != jax.tree.flatten(following) or not is_worth_trying(closed.jaxpr):
        return None
    step, constants = _with_constants_first(closed)
    carry = jax.tree.leaves(carry)
    loop = Loop(len(constants), len(carry), steps, **options)
    results = loop_p.bind(*constants, *carry, *timed, step=step, loop=loop)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
