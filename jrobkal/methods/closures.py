"""Noticing that a user's method reads a number from outside itself that has changed.

``jit`` knows a method by its class. Tracing its hooks at each call would cost many times a step,
so their code is searched for the numbers and arrays that it names, and a change compiles anew.
"""

import copy
import dataclasses
import dis
import inspect
import numbers
from collections.abc import Hashable, Iterator
from functools import cache, partial
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from jrobkal.methods.parts import with_parts
from jrobkal.methods.protocol import Method
from jrobkal.numerics.nodes import CLOSURE_KEY

_ITEMS = "[]"
_LIBRARIES = ("builtins", "chex", "jax", "jrobkal", "numpy", "optax", "scipy")
_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF")
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


@cache
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """Return the outside names that the code loads, its attributes and keys, and what it stores."""
    steps = list(dis.get_instructions(code))
    own = (
        {each.argval for each in steps if each.opname in _LOADS},
        {*code.co_names, *(each for each in code.co_consts if isinstance(each, str))},
        {each.argval for each in steps if each.opname in _STORES},
    )
    inner = [_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    loads, members, stores = (frozenset().union(*kind) for kind in zip(own, *inner, strict=True))
    # Code that writes into a container keeps a record there, not a setting.
    writes = "append" in members or any(each.opname == "STORE_SUBSCR" for each in steps)
    return loads, frozenset(code.co_names) if writes else members | {_ITEMS}, stores


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _values(thing: Any, members: frozenset[str], seen: set[int]) -> Iterator[Hashable]:
    """Return the numbers in ``thing`` that code which names these members can reach."""
    if isinstance(thing, jax.core.Tracer):
        yield object()
    elif isinstance(thing, numbers.Number | str):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | jax.Array):
        is_numeric = isinstance(thing.dtype, np.dtype)
        yield (thing.shape, np.asarray(thing).tobytes()) if is_numeric else id(thing)
    elif id(thing) not in seen:
        seen.add(id(thing))
        inner, members = _reachable(thing, members)
        for each in inner:
            yield from _values(each, members, seen)


def _reachable(thing: Any, members: frozenset[str]) -> tuple[list[Any], frozenset[str]]:
    if isinstance(thing, FunctionType):
        if _is_library(thing.__module__):
            return [], members
        loads, members, stores = _names(thing.__code__)
        cells = dict(zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True))
        names = sorted(loads - stores)
        values = [_content(cells[x]) if x in cells else thing.__globals__.get(x) for x in names]
        return values, members - stores
    if isinstance(thing, partial | property):
        return [thing.fget if isinstance(thing, property) else (thing.func, *thing.args)], members
    if isinstance(thing, tuple) or (isinstance(thing, list) and _ITEMS in members):
        return list(thing), members
    if inspect.ismodule(thing) and _is_library(thing.__name__):
        return [], members
    table = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    return [table[name] for name in sorted(members) if name in table], members


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def with_closure_key(method: Method) -> Method:
    """Return the method, marked with the outside values that its code reads now."""
    sources: list[Any] = []
    for part in with_parts(method):
        if _is_library(type(part).__module__):
            continue
        classes = [cls for cls in type(part).__mro__ if not _is_library(cls.__module__)]
        items = [item for cls in reversed(classes) for item in vars(cls).items()]
        attributes = {name: x for name, x in items if not name.startswith("__")}
        # An attribute that a hook writes to is a counter, and no setting.
        hooks = [x for x in attributes.values() if isinstance(x, FunctionType)]
        written = {name for hook in hooks for name in _names(hook.__code__)[2]}
        sources += [x for name, x in attributes.items() if name not in written]
        static = [x.name for x in dataclasses.fields(part) if x.metadata.get("static")]
        sources += [getattr(part, name) for name in static]
    key = tuple(_values(tuple(sources), frozenset(), set())) if sources else ()
    if not key:
        return method
    method = copy.copy(method)
    method.__dict__[CLOSURE_KEY] = key
    return method
