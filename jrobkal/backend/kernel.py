"""Asking XLA's CPU backend to compile a small loop as one kernel.

Otherwise each operation of each iteration is dispatched by itself. For small matrices that costs
several times the arithmetic. The request is undocumented, so it is made only on JAX 0.10. JAX
0.12.1 is as fast without it. ``kernel_request.py`` makes it, and is imported on first use.
"""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jrobkal.backend.loops import is_manual
from jrobkal.backend.switch import uses


@cache
def requester() -> Callable[..., Any] | None:
    """Return the function that makes the request, or None if this JAX is not known to take it."""
    if jax.__version_info__[:2] != (0, 10):
        return None
    try:
        return importlib.import_module("jrobkal.backend.kernel_request").as_one_kernel
    except (ImportError, AttributeError, TypeError):
        return None


def one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``loop``, as one kernel where that is known to work. The same goes for its transpose."""
    # XLA's partitioner can leave a kernel with an unused parameter, on which it aborts.
    if not uses("one_kernel") or is_manual() or (request := requester()) is None:
        return loop(*arguments)
    return request(loop, *arguments)
