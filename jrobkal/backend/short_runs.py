"""Shortening the first eager call, where the code runs for a far shorter time than the compiler."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from itertools import count
from typing import Any

import jax

from jrobkal.backend.threads import with_current_settings
from jrobkal.backend.time_loops import has_lanes

# JAX 0.10 still has an older code generator. At its first level of optimization it compiles in
# about half the time, and its code runs nearly as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MOST_NUMBERS = 50_000


def is_short_run(numbers: int) -> bool:
    """Tell whether an eager call with results of about so many numbers should go ``in_parts``."""
    return numbers <= _MOST_NUMBERS and has_lanes() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@cache
def _compiled(function: Callable[..., Any]) -> Any:
    options = _QUICK if jax.__version_info__[:2] == (0, 10) else None
    return jax.jit(function, static_argnums=0, compiler_options=options)


@lru_cache(256)
def _calls(*_: Any) -> Iterator[int]:
    return count()


def in_parts(
    parts: Sequence[Callable[..., Any]], last: Callable[..., Any], static: Any, tree: Any
) -> Any:
    """Return ``last(static, tree, *results)``, for the results of each ``part(static, tree)``.

    Each function is a program of its own. At the first call XLA compiles one while Python traces
    the next. Nothing may be traced around this call.
    """
    programs, final = [*map(_compiled, parts)], _compiled(last)
    leaves, structure = jax.tree.flatten(tree)
    if next(_calls(last, static, structure, *((x.shape, x.dtype) for x in leaves))) == 0:
        with ThreadPoolExecutor() as pool:
            shapes = []
            for program in programs:
                pool.submit(with_current_settings(program.lower(static, tree).compile))
                shapes.append(program.eval_shape(static, tree))
            final.lower(static, tree, *shapes).compile()
    return final(static, tree, *(program(static, tree) for program in programs))
