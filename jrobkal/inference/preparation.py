"""Finding a method's constants before a run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax

from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.switch import uses
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.methods.rls import Rls
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.numerics.trees import cast


def prepare(method: Method, model: Model, once: Constants | None = None) -> Constants:
    """The method's constants for a run on this model. ``once`` is from ``prepared_apart``."""

    def both_stages(method: Method, model: Model, once: Constants | None) -> Constants:
        return parts.prepare_run(method, model, parts.prepare_once(method, model) if once is None else once)

    return one_kernel(both_stages, method, model, once)


@partial(jax.jit, static_argnames="dtype")
def _calibrate(part: Rls, model: Model, dtype: Any) -> Any:
    return one_kernel(Rls.prepare_once, *cast((part, model), dtype))


def prepared_apart(
    method: Method, model: Model, dtype: Any, meanwhile: Callable[[Constants], Any] | None = None
) -> Constants | None:
    """For an eager call, ``prepare_once`` if that is an rLS filter's calibration for several readings; else None.

    That takes as long to compile as the filter. By itself it compiles once for all verbs and lengths, and on
    another core, while ``meanwhile`` is given the result's shapes to compile the verb.
    """
    if model.obs_dim == 1:
        return None
    busy = [part for part in parts.with_parts(method) if not _has_nothing_to_prepare(part)]
    if {type(part).prepare_once for part in busy} != {Rls.prepare_once}:
        return None

    def each(call: Callable[..., Any]) -> Constants:
        return parts.for_each(lambda part: None if _has_nothing_to_prepare(part) else call(part, model, dtype), method)

    if meanwhile is not None and uses("background_compile") and _is_new(method, model, dtype):
        with ThreadPoolExecutor(1) as background:
            each(lambda *arguments: background.submit(_calibrate.lower(*arguments).compile))
            meanwhile(each(_calibrate.eval_shape))
    return each(_calibrate)


def _is_new(method: Method, model: Model, dtype: Any) -> bool:
    """Whether the calibration has yet to be compiled. A wrong guess only costs time."""
    leaves, structure = jax.tree.flatten((method, model))
    misses = _note.cache_info().misses
    _note(structure, dtype, *(getattr(x, "shape", ()) for x in leaves))
    return _note.cache_info().misses > misses


@lru_cache(1024)
def _note(*_: Any) -> None:
    pass


def _has_nothing_to_prepare(part: Method) -> bool:
    hook = type(part).prepare_once
    return hook is Method.prepare_once or (isinstance(part, Rls) and hook is Rls.prepare_once and part.b is not None)
