"""``python -m benchmarks.versus CHECKOUT [row ...]``: this code's time over another checkout's.

Each checkout runs in a process of its own. The two take turns, so that both meet the same machine.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.timing import Run, dense_model, readings, seconds

_ROBUST = "wolf", "acm", "gate", "student"
_FEWEST_ROUNDS = 5
_SECONDS_FOR_A_ROW = 3.0
# Left to itself, glibc hands freed memory back in some processes and not in others. That alone can
# double a short call's time. Telling both processes to keep it gives steadier ratios, but hides
# what a larger temporary array costs.
_KEEP_MEMORY = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
}


def _batch(size: str, series: int, steps: int) -> Run:
    ys = jnp.asarray(readings(size, series, steps))
    return partial(rk.filter_batch, rk.rls_ao(1.5), dense_model(size), ys)


def _method(name: str) -> Any:
    if name == "imm":
        return rk.imm([dense_model("4x2", 10.0), dense_model("4x2", 100.0)])
    return getattr(rk, name)()


def _own_covariances(name: str, size: str = "4x2", series: int = 1000) -> Run:
    ys = jnp.asarray(readings(size, series, 200))
    return partial(rk.filter_batch, _method(name), dense_model(size), ys)


def _batch_gradient() -> Run:
    def loss(method: Any, model: Any, ys: Any) -> Any:
        return (rk.filter_batch(method, model, ys).mean ** 2).mean()

    ys = jnp.asarray(readings("4x2", 1000, 200))
    return partial(jax.jit(jax.grad(loss)), rk.wolf(3.0), dense_model("4x2"), ys)


def _robust_study() -> Run:
    methods = {name: _method(name) for name in _ROBUST}
    scenarios = {"AO": rk.outliers.additive(0.05, 10.0)}
    given = methods, dense_model("4x2"), scenarios, jax.random.key(0)
    return partial(rk.study, *given, steps=200, replicates=2000, progress=False)


def _own_models(size: str) -> Run:
    models = jax.vmap(partial(dense_model, size))(jnp.linspace(0.5, 2, 1000))
    means = jax.vmap(lambda model, y: rk.filter(rk.rls_ao(1.5), model, y).mean)
    return partial(jax.jit(means), models, jnp.asarray(readings(size, 1000, 1000)))


def _long_series(size: str, method: str = "rls_ao", steps: int = 100_000) -> Run:
    y = jnp.asarray(readings(size, steps))
    return partial(rk.filter, getattr(rk, method)(), dense_model(size), y)


def _gradient() -> Run:
    gradient = jax.grad(lambda model, y: rk.filter(rk.kalman(), model, y).log_likelihood)
    return partial(jax.jit(gradient), dense_model("4x2"), jnp.asarray(readings("4x2", 10_000)))


def _uneven(steps: int) -> Run:
    random = np.random.default_rng(0)
    y = readings("4x2", steps)
    y[random.random(steps) < 0.1] = np.nan
    model = rk.constant_velocity(random.uniform(0.5, 1.5, steps), 0.1, 1.0, np.zeros(4), 1.0)
    return partial(rk.filter, rk.kalman(), model, y)


def _seasonal(verb: str, period: int, steps: int) -> Run:
    model = rk.combine(rk.local_linear_trend(0.09, 1e-4, 1.0), rk.seasonal(period, 1e-2))
    return partial(getattr(rk, verb), rk.kalman(), model, readings("scalar", steps))


def _study() -> Run:
    given = rk.paper.methods(), rk.paper.model(), rk.paper.scenarios(), jax.random.key(0)
    return partial(rk.study, *given, steps=50, replicates=10_000, progress=False)


def _first_call() -> Run:
    arguments = rk.rls_ao(1.5), dense_model("4x2"), jnp.asarray(readings("4x2", 100))

    def run() -> Any:
        jax.clear_caches()
        return rk.filter(*arguments)

    return run


ROWS: dict[str, Callable[[], Run]] = {
    "batch-scalar": partial(_batch, "scalar", 10_000, 1000),
    "batch-4x2": partial(_batch, "4x2", 2000, 1000),
    "batch-16x8": partial(_batch, "16x8", 500, 500),
    **{f"batch-{name}": partial(_own_covariances, name) for name in (*_ROBUST, "imm")},
    "batch-switching": partial(_own_covariances, "switching", "scalar", 500),
    "batch-gradient": _batch_gradient,
    "robust-study": _robust_study,
    **{f"models-{size}": partial(_own_models, size) for size in ("scalar", "4x2")},
    **{f"long-{size}": partial(_long_series, size) for size in ("scalar", "4x2")},
    "switching": partial(_long_series, "4x2", "switching", 2000),
    "gradient": _gradient,
    "uneven": partial(_uneven, 1000),
    "uneven-long": partial(_uneven, 20_000),
    **{
        f"{verb}-{period}": partial(_seasonal, verb, period, 500 if period > 200 else 1000)
        for period in (12, 52, 168, 365)
        for verb in ("filter", "smooth")
    },
    "study": _study,
    "first-call": _first_call,
}


def serve() -> None:
    """Read a row's name from each line of the input, and print the time of one call."""
    compiled: dict[str, Run] = {}
    for line in sys.stdin:
        row = line.strip()
        if row not in compiled:
            compiled = {row: ROWS[row]()}
            seconds(compiled[row])
        taken = seconds(compiled[row])
        # A short call is repeated, since the first one also wakes the process.
        print(taken if taken > 0.1 else seconds(compiled[row]), flush=True)


def _server(checkout: Path, keep_memory: bool) -> subprocess.Popen[str]:
    # The working folder comes first on the path, so it supplies the library.
    code = f"import runpy; runpy.run_path({__file__!r})['serve']()"
    environment = {"JAX_ENABLE_X64": "True"} | (_KEEP_MEMORY if keep_memory else {}) | os.environ
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=checkout, env=environment, text=True, **pipes
    )


def _ask(server: Any, row: str) -> float:
    # The other process's threads go on spinning for a moment after its call.
    time.sleep(0.02)
    print(row, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    """Print each row's median time in both checkouts, and the median of their ratios."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.versus")
    parser.add_argument("checkout", type=Path, help="a folder with another commit of the project")
    parser.add_argument("rows", nargs="*", help=f"default: all of {', '.join(ROWS)}")
    parser.add_argument("--keep-memory", action="store_true", help="let glibc keep freed memory")
    options = parser.parse_args()
    if not (options.checkout / "benchmarks" / "timing.py").is_file():
        parser.error(f"{options.checkout} is no checkout of this project")
    if strangers := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(strangers))}")
    print(f"JAX {jax.__version__}: ms here, ms there, ratio")
    server = partial(_server, keep_memory=options.keep_memory)
    with server(Path(__file__).parents[1]) as ours, server(options.checkout) as theirs:
        for row in options.rows or ROWS:
            rounds = [(_ask(ours, row), _ask(theirs, row))]
            end = time.monotonic() + _SECONDS_FOR_A_ROW
            while len(rounds) < _FEWEST_ROUNDS or time.monotonic() < end:
                rounds.append((_ask(ours, row), _ask(theirs, row)))
            here, there = 1e3 * np.array(rounds).T
            medians = np.median([here, there, here / there], axis=1)
            print(f"{row:<16}" + "".join(f"{x:>10.2f}" for x in medians), flush=True)


if __name__ == "__main__":
    main()
