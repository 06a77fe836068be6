"""The switch that turns the speed tricks off and leaves plain JAX.

``JROBKAL_PLAIN=1`` turns off all of them, and a comma-separated list of names only those.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

# Each earns its place on the benchmark of the same name in ``benchmarks/tricks.py``.
TRICKS = (
    "one_kernel",
    "short_sums",
    "elementwise_products",
    "unrolled_loops",
    "small_solvers",
    "sorting_network",
    "tiles",
    "batch_branches",
    "shifts",
    "structure",
    "early_stop",
)
# Earlier releases had these too, so a setting may still name them.
_RETIRED = (
    "lanes",
    "padded_groups",
    "quick_compile",
    "direct_views",
    "background_compile",
    "in_place",
)


def _read_environment() -> set[str]:
    setting = os.environ.get("JROBKAL_PLAIN", "0")
    known = {"": (), "0": (), "1": TRICKS}
    names = set(known.get(setting, setting.split(","))) - set(_RETIRED)
    if strangers := names - set(TRICKS):
        raise ValueError(
            f"JROBKAL_PLAIN names {sorted(strangers)}; give 0, 1, or some of {', '.join(TRICKS)}"
        )
    return names | ({"one_kernel"} if os.environ.get("JROBKAL_ONE_KERNEL") == "0" else set())


_off = _read_environment()


def uses(trick: str) -> bool:
    """Tell whether the trick is on. It is asked while tracing."""
    assert trick in TRICKS
    return trick not in _off


@contextmanager
def plain(*tricks: str) -> Iterator[None]:
    """Turn off these tricks, or all, for a test or a benchmark. Everything is compiled anew."""
    added = set(tricks or TRICKS) - _off
    _off.update(added)
    jax.clear_caches()
    try:
        yield
    finally:
        _off.difference_update(added)
        jax.clear_caches()
