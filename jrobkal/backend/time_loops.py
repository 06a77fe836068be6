"""The loop over time that every verb runs: a kernel of our own if it can be, and else XLA's."""

from functools import cache
from importlib.util import find_spec
from typing import Any

import jax

from jrobkal.backend.host import on_accelerator
from jrobkal.backend.switch import LANES
from jrobkal.backend.xla_loops import Body, scan_in_blocks

_MANY = 2000


@cache
def _has_llvm() -> bool:
    return find_spec("llvmlite") is not None


def has_lanes() -> bool:
    """Tell whether loops may become kernels here. Data that may be sharded is left to XLA."""
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    return LANES and _has_llvm() and is_alone and not on_accelerator()


def scan_over_time(
    body: Body, carry: Any, series: Any, *, steps: int, reverse: bool, light: bool, fewest: int = 1
) -> tuple[Any, Any]:
    """Return ``lax.scan``. A ``light`` body has few operations.

    A kernel is built only for a batch of the ``fewest`` series or more.
    """
    body = jax.jit(body, inline=True)
    given: Any = body, carry, series, steps
    result = None
    if steps and has_lanes():
        from jrobkal.backend.lanes.transforms import scan_in_lanes

        result = scan_in_lanes(*given, reverse=reverse, light=light, fewest=fewest)
    return result or scan_in_blocks(*given, reverse=reverse, light=light)


def scan_of_a_batch(body: Body, carry: Any, series: Any, steps: int) -> tuple[Any, Any]:
    """Scan a few steps, which repay the building of a kernel only for many series."""
    return scan_over_time(
        body, carry, series, steps=steps, reverse=False, light=False, fewest=_MANY
    )
