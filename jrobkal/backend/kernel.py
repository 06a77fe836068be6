"""Letting XLA's CPU backend compile a small loop as one kernel.

Otherwise each operation of each iteration is dispatched by itself. For small matrices that costs
ten to thirty times the arithmetic. Before JAX 0.12 the kernel has to be asked for, by an
undocumented request that ``kernel_request.py`` makes. Later versions choose it themselves, but
only for a loop whose arrays are small.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from jrobkal.backend.host import on_accelerator
from jrobkal.backend.loops import is_manual
from jrobkal.backend.switch import ONE_KERNEL

_MUST_ASK = jax.__version_info__ < (0, 12)
# XLA gives the kernel up if two independent operations each touch 256 KiB, and writing one row
# counts as touching the whole array. This limit leaves room for a gradient's larger residuals.
_MOST_BYTES = 2**15
# A step whose rows are larger than that allows has enough arithmetic to need no kernel.
_FEWEST_STEPS = 16


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``loop``, as one kernel where that is known to work. So is its transpose."""
    # XLA's partitioner can leave a kernel with an unused parameter, on which it aborts.
    if not (ONE_KERNEL and _MUST_ASK) or is_manual():
        return loop
    from jrobkal.backend.kernel_request import as_one_kernel

    return as_one_kernel(loop)


def steps_in_one_kernel(steps: int, rows: Callable[[], Any]) -> int:
    """Return how many steps a loop may take at once. It reads or writes ``rows()`` at each step.

    The result divides ``steps`` if a number of about the right size does.
    """
    if _MUST_ASK or not ONE_KERNEL or steps <= _FEWEST_STEPS or on_accelerator():
        return steps
    sizes = (math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(rows()))
    most = _MOST_BYTES // max(max(sizes, default=1), 1)
    if not _FEWEST_STEPS <= most < steps:
        return steps
    divisors = (n for n in range(most, max(most // 8, _FEWEST_STEPS - 1), -1) if steps % n == 0)
    return next(divisors, most)
