"""The cost of a study's metrics, of the worst case, and of a long gradient."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jrobkal as rk
from benchmarks.problems import contenders, row
from benchmarks.timing import peak_mebibytes, race, readings, seconds

_METRICS = ("mae", "coverage", "nees", "detection")


def _paper(replicates: int, **options: Any) -> Any:
    problem = rk.paper.methods(), rk.paper.model(), rk.paper.scenarios()
    return rk.study(*problem, jax.random.key(0), steps=50, replicates=replicates, **options)


def metrics(replicates: int = 30_000) -> None:
    """Time the paper's study without metrics and with all four, and then a million replicates."""
    runs = {
        "no metrics": partial(_paper, replicates),
        "four metrics": partial(_paper, replicates, metrics=_METRICS),
    }
    race("the paper's study", replicates * 50, runs, rounds=3)
    elapsed = seconds(partial(_paper, 1_000_000, metrics=_METRICS))
    print(f"a million replicates with metrics: {elapsed:.1f} s, peak {peak_mebibytes():.0f} MiB")


def worst_case() -> None:
    """Time the first search for a scalar worst case."""
    for name in ("rls_ao", "student", "switching"):
        given = getattr(rk, name)(), rk.paper.model(), 0.1, jax.random.key(0)
        elapsed = seconds(partial(rk.worst_case, *given, steps=100, replicates=1000))
        print(f"worst case of {name}, with compiling: {elapsed:.1f} s")


def long_gradient(steps: int = 60_000) -> None:
    """Print the memory that XLA plans for each method's gradient, and its time."""
    y = jnp.asarray(readings("scalar", steps))

    def loss(method: Any, variance: Any, y: Any) -> Any:
        return jnp.mean(rk.filter(method, rk.local_level(variance, 1.0, 0.0, 1.0), y).mean ** 2)

    row("method", ["MiB", "seconds"])
    for name, method in contenders().items():
        compiled = jax.jit(jax.grad(partial(loss, method))).lower(1.0, y).compile()
        elapsed = min(seconds(partial(compiled, 1.0, y)) for _ in range(3))
        row(name, [compiled.memory_analysis().temp_size_in_bytes / 2**20, elapsed])
