"""Users' functions as data.

``jit`` knows a function by its identity, so it would go on using the values that the function read
when it was first traced. ``capture`` therefore traces the function at every call, and parts what it
does, which selects the compiled code, from the numbers that it does it with, which are arguments.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jrobkal.backend.devices import without_mesh
from jrobkal.backend.loops import is_manual
from jrobkal.backend.precision import full_precision

# A verb linearizes a model's functions, and its gradient differentiates them once more.
_DERIVATIVES = 2
_BACKEND = str(Path(__file__).parents[1] / "backend")


@dataclasses.dataclass(frozen=True)
class _Program:
    """``run(values, *arguments)``, equal to any other program with the same ``key``."""

    key: Hashable
    run: Callable[..., Any] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Captured:
    """A function as it was at one moment, for arguments of one shape.

    Its leaves are the numbers that it read.
    """

    values: tuple[Any, ...]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        return self.program.run(self.values, *arguments)


def with_values(function: Callable[..., Any], values: Sequence[Any] = ()) -> Captured:
    """Bind values to a function that reads nothing else. Equal functions share compiled code."""
    return Captured(tuple(values), _Program(function, function))


def _called_in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(_: Any, *arguments: Any) -> Any:
        with full_precision():
            return function(*arguments)

    return run


def identity_of(function: Captured) -> Hashable:
    """Return a key that changes with the function's code and with its values."""
    return function.program, _describe(function.values)


def keyed_on(twin: Captured, function: Callable[..., Any]) -> Captured:
    """Wrap a function that is traced where it is used.

    It is compiled anew when the code or the values of its twin change.
    """
    return Captured((), _Program(identity_of(twin), _called_in_place(function)))


def capture(function: Callable[..., Any], *arguments: Any) -> Captured:
    """Capture a function with the values that it reads now.

    Only the shapes and dtypes of the arguments matter.
    """
    if is_manual():
        # Inside shard_map a trace would also fix over which devices the arguments vary.
        return with_values(_called_in_place(function))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), arguments
    )
    # Through a new function, or JAX would answer from its cache of traces.
    with without_mesh(), full_precision():
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        closed, result = trace(*shapes)
    jaxpr, literals = _lift_literals(closed.jaxpr)
    # Scalars travel in one array for each dtype, since each argument costs a transfer.
    dtypes = [x.dtype for x in literals]
    packed = {
        dtype: np.array([x for x in literals if x.dtype == dtype])
        for dtype in dict.fromkeys(dtypes)
    }
    kinds = list(packed)
    count = len(closed.consts)
    structure = jax.tree.structure(result)

    def run(values: tuple[Any, ...], *arguments: Any) -> Any:
        supply = {dtype: iter(array) for dtype, array in zip(kinds, values[count:], strict=True)}
        scalars = [next(supply[dtype]) for dtype in dtypes]
        inputs = zip(jax.tree.leaves(arguments), jax.tree.leaves(shapes), strict=True)
        given = [
            x if jnp.result_type(x) == like.dtype else jnp.asarray(x, like.dtype)
            for x, like in inputs
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, values[:count], *scalars, *given)
        return jax.tree.unflatten(structure, outputs)

    program = _Program((_describe_jaxpr(jaxpr), structure), run)
    return Captured((*closed.consts, *packed.values()), program)


def _lift_literals(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Return the program with its scalar constants as leading arguments, and their values."""

    def liftable(atom: Any) -> bool:
        aval = atom.aval
        return isinstance(atom, Literal) and not aval.shape and isinstance(aval.dtype, np.dtype)

    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    values = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if liftable(atom)]
    variables = jax.make_jaxpr(lambda *_: ())(*values).jaxpr.invars
    unused = iter(variables)

    def lifted(atoms: Any) -> list[Any]:
        return [next(unused) if liftable(atom) else atom for atom in atoms]

    equations = [equation.replace(invars=lifted(equation.invars)) for equation in jaxpr.eqns]
    inputs = [*variables, *jaxpr.invars]
    return jaxpr.replace(invars=inputs, eqns=equations, outvars=lifted(jaxpr.outvars)), values


def _describe(thing: Any, order: int = 0) -> Hashable:
    """Describe a program, or a part of one. Equal descriptions mean equal computations."""
    if hasattr(thing, "eqns"):
        return _describe_jaxpr(thing, order), _describe(getattr(thing, "consts", ()))
    if isinstance(thing, tuple | list):
        return tuple(_describe(each, order) for each in thing)
    if isinstance(thing, jax.core.Tracer):
        return object()
    if isinstance(thing, np.ndarray | jax.Array) and isinstance(thing.dtype, np.dtype):
        return thing.shape, thing.dtype, np.asarray(thing).tobytes()
    if hasattr(thing, "debug_info") and hasattr(thing, "call_wrapped"):
        # A custom derivative's rule is wrapped anew in each trace. ``_describe_rule`` looks inside.
        return thing.debug_info.func_src_info
    try:
        hash(thing)
    except TypeError:
        return object()
    return thing


def _describe_rule(equation: Any, order: int) -> Hashable:
    """Describe the custom derivative of an operation, if it has one, by tracing that derivative."""
    name = equation.primitive.name
    if not name.startswith(("custom_jvp", "custom_vjp")) or order >= _DERIVATIVES:
        return None
    # The backend's own rules never change, so they need not be traced.
    if _BACKEND in str(_describe(equation.params.get("jvp_jaxpr_fun"))):
        return None
    variables = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    # The values that the rule's function closes over come first, and have no derivative.
    constants = equation.invars[: equation.params.get("num_consts", 0)]
    varies = [
        jnp.issubdtype(x.aval.dtype, jnp.inexact) and all(x is not each for each in constants)
        for x in variables
    ]

    # The operation gets a program of its own, since the way to bind it varies with JAX's release.
    alone = jax.make_jaxpr(lambda: ())().jaxpr.replace(
        invars=variables, outvars=equation.outvars, eqns=[equation], effects=equation.effects
    )

    def derivative(*values: Any) -> Any:
        def run(*varying: Any) -> Any:
            supply = iter(varying)
            given = [next(supply) if free else x for x, free in zip(values, varies, strict=True)]
            return jax.core.eval_jaxpr(alone, (), *given)

        point = [x for x, free in zip(values, varies, strict=True) if free]
        if name.startswith("custom_jvp"):
            return jax.jvp(run, point, point)
        result, pull_back = jax.vjp(run, *point)
        return pull_back(result)

    try:
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables]
        return _describe(jax.make_jaxpr(derivative)(*shapes), order + 1)
    except Exception:
        # A rule that cannot be traced here cannot be compared either, so the verb compiles anew.
        return object()


def _describe_jaxpr(program: Any, order: int = 0) -> Hashable:
    """Return the code alone, without the constants that newer JAX attaches to it."""
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            value = _describe(np.asarray(atom.val))
        else:
            value = numbers.setdefault(atom, len(numbers))
        return value, getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)

    def names(atoms: Any) -> Hashable:
        return tuple(map(name, atoms))

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (
            each.primitive,
            names(each.invars),
            names(each.outvars),
            _describe(sorted(each.params.items()), order),
            _describe_rule(each, order),
        )
        for each in jaxpr.eqns
    )
    return inputs, equations, names(jaxpr.outvars)
