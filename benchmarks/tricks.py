"""``python -m benchmarks.tricks [trick ...]`` measures what each trick earns."""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.timing import dense_model, readings, seconds
from jrobkal.backend.devices import Placement
from jrobkal.backend.switch import TRICKS, plain
from jrobkal.inference.batch import run_batch
from jrobkal.inference.filtering import _filter
from jrobkal.inference.padding import padded_arguments
from jrobkal.numerics.factors import Factor

Work = tuple[str, Callable[..., Any], tuple[Any, ...]]


def _single(size: str, name: str) -> Work:
    arguments = getattr(rk, name)(), dense_model(size), readings(size, 20_000)
    return f"`filter` with `{name}`, one {size} series", rk.filter, arguments


def _batch(size: str, series: int, gaps: bool, steps: int = 500) -> Work:
    ys = readings(size, series, steps)
    ys[np.random.default_rng(2).random(ys.shape[:2]) < 0.1 * gaps] = np.nan
    # This is what an eager ``filter_batch`` calls. Under ``jit`` it would have to look for gaps.
    run = partial(run_batch, fields=("mean",), complete=not gaps, where=Placement())
    title = f"`filter_batch` with `rls_ao`, {size}, {series:,} × {steps:,}{', own gaps' * gaps}"
    return title, run, (rk.rls_ao(), dense_model(size), ys)


def _own_models() -> Work:
    run = jax.vmap(lambda *arguments: rk.filter(*arguments).mean, (None, 0, 0))
    models = jax.vmap(partial(dense_model, "4x2"))(jnp.linspace(0.5, 2, 1000))
    return (
        "a model for each series, 4x2",
        run,
        (rk.rls_ao(1.5), models, readings("4x2", 1000, 1000)),
    )


def _heights() -> Work:
    return "one b(r), 4x2", rk.height_for_radius, (dense_model("4x2"), 0.05)


def _sensors() -> Work:
    random = np.random.default_rng(0)
    model = rk.linear_model(0.9 * np.eye(6), random.normal(size=(300, 6)), 1.0, 1.0, 0.0, 1.0)
    return "`wolf`, 300 sensors", rk.filter, (rk.wolf(), model, random.normal(size=(10, 300)))


def _seasonal() -> Work:
    model = rk.combine(rk.local_linear_trend(0.09, 1e-4, 1.0), rk.seasonal(168, 1e-2))
    return "`filter`, period 168", rk.filter, (rk.kalman(), model, readings("scalar", 300))


def _eager(name: str, size: str, steps: int) -> Work:
    # This is the program that an eager ``filter`` compiles.
    given = padded_arguments(getattr(rk, name)(), dense_model(size), readings(size, steps))
    run = partial(_filter, in_batch=False, form=Factor)
    return f"eager `filter` with `{name}`, {size}, {steps:,} steps", run, (given,)


WORK: dict[str, Callable[[], Work]] = {
    "one_kernel": partial(_single, "scalar", "rls_ao"),
    "short_sums": _own_models,
    "elementwise_products": partial(_batch, "4x2", 1000, True),
    "unrolled_loops": partial(_batch, "4x2", 1000, True),
    "small_solvers": _heights,
    "sorting_network": lambda: (
        "`median_hybrid`",
        rk.median_hybrid,
        (readings("scalar", 100_000),),
    ),
    "tiles": partial(_batch, "scalar", 20_000, False),
    "batch_branches": _own_models,
    "shifts": _seasonal,
    "early_stop": partial(_eager, "wolf", "4x2", 2100),
    "structure": _sensors,
}


def measure(trick: str) -> None:
    """Print the ratios of the compiled times, interleaved, and of the times to compile."""
    title, function, arguments = WORK[trick]()
    arguments = jax.tree.map(jnp.asarray, arguments)

    def build() -> tuple[Any, float]:
        jax.clear_caches()
        start = time.perf_counter()
        compiled = jax.jit(lambda *x: function(*x)).lower(*arguments).compile()
        return partial(compiled, *arguments), time.perf_counter() - start

    with_trick, compiling = build()
    with plain(trick):
        without, compiling_without = build()
    ratio = statistics.median(seconds(without) / seconds(with_trick) for _ in range(15))
    print(
        f"| `{trick}` | {title} | {ratio:.2f} | {compiling_without / compiling:.2f} |", flush=True
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| trick | work | once compiled | compiling |")
    for name in sys.argv[1:] or TRICKS:
        measure(name)
