"""Asking XLA's CPU backend to compile a small loop as one kernel.

Otherwise each operation of each iteration is dispatched by itself. For small matrices that costs
several times the arithmetic. The request is undocumented, so it is made only on JAX 0.10. JAX
0.12.1 is as fast without it. ``kernel_request.py`` makes it, and is imported on first use.
"""

from collections.abc import Callable
from typing import Any

import jax

from jrobkal.backend.loops import is_manual
from jrobkal.backend.switch import ONE_KERNEL


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``loop``, as one kernel where that is known to work. So is its transpose."""
    # XLA's partitioner can leave a kernel with an unused parameter, on which it aborts.
    if not ONE_KERNEL or is_manual() or jax.__version_info__[:2] != (0, 10):
        return loop
    from jrobkal.backend.kernel_request import as_one_kernel

    return as_one_kernel(loop)
