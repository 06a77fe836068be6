"""Each kind of work's time on the default device, beside the host's CPU, a peer and a limit."""

import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.gpu.attempts import RAISED, attempt
from benchmarks.peers import dynamax_means
from benchmarks.problems import large_study
from benchmarks.timing import SIZES, Run, dense_model, seconds
from jrobkal.simulation.simulate import draw_replicates

# The CPU does this fraction of the work, and its time is scaled up.
_CPU_DIVISOR = 50
_SMALL_DIVISOR = 1000
# The limit draws at most so many normals at once.
_NORMALS_AT_ONCE = 2**28

Work = Callable[[int], dict[str, Run]]
"""Given a divisor of its size, the runs by name. The first is this library's."""


def _study(methods: Any, model: Any, scenarios: Any, steps: int, replicates: int) -> dict[str, Run]:
    key = jax.random.key(0)
    size = {"steps": steps, "replicates": replicates, "devices": list(key.devices())}
    parts = -(-replicates * steps * (model.state_dim + model.obs_dim) // _NORMALS_AT_ONCE)
    # The sum keeps the compiler from dropping the draws.
    draw = jax.jit(lambda indices: draw_replicates(model, key, steps, indices).steps.sum())
    indices = jnp.arange(replicates // parts)
    return {
        "jrobkal": partial(rk.study, methods, model, scenarios, key, **size, progress=False),
        "drawing the normals": lambda: [draw(indices) for _ in range(parts)],
    }


def _paper(divisor: int) -> dict[str, Run]:
    given = rk.paper.methods(), rk.paper.model(), rk.paper.scenarios()
    return _study(*given, rk.paper.STEPS, 1_000_000 // divisor)


def _large(divisor: int) -> dict[str, Run]:
    *given, size = large_study()
    return _study(*given, size["steps"], size["replicates"] // divisor)


def _batch(size: str, series: int, divisor: int) -> dict[str, Run]:
    model = dense_model(size)
    ys = jax.random.normal(jax.random.key(0), (series // divisor, 1000, SIZES[size][1]))
    runs = {"jrobkal": partial(rk.filter_batch, rk.rls_ao(1.5), model, ys)}
    if importlib.util.find_spec("dynamax"):
        runs["dynamax"] = partial(jax.jit(jax.vmap(dynamax_means, (None, 0))), model, ys)
    return runs


def _tune(divisor: int) -> dict[str, Run]:
    given = rk.rls_ao(5.0), rk.paper.model(), rk.outliers.additive(0.1, 10.0), jax.random.key(0)
    size = {"steps": 100, "replicates": 20_000 // divisor}
    return {"jrobkal": partial(rk.tune, *given, **size, progress=False)}


def _rival(run: Run, ours: float, factor: int = 1) -> str:
    taken = factor * min(seconds(run), seconds(run))
    return f"{taken:.3g} s ({taken / ours:.2f} x)"


def _on_cpu(work: Work, small: bool, ours: float) -> str:
    with jax.default_device(jax.devices("cpu")[0]):
        run = work(_SMALL_DIVISOR if small else _CPU_DIVISOR)["jrobkal"]
        return _rival(run, ours, 1 if small else _CPU_DIVISOR)


def _side_by_side(work: Work, small: bool) -> str:
    """Time the work once it is compiled, and its rivals, of which any may raise."""
    (_, ours), *rivals = work(_SMALL_DIVISOR if small else 1).items()
    first, taken = seconds(ours), seconds(ours)
    times = {name: attempt(partial(_rival, run, taken)) for name, run in rivals}
    if jax.default_backend() != "cpu":
        label = "the CPU" if small else f"the CPU, from 1/{_CPU_DIVISOR} of the work"
        times[label] = attempt(partial(_on_cpu, work, small, taken))
    others = "".join(f"; {name} {x}" for name, x in times.items())
    return f"{taken:.3g} s, first call {first:.3g} s{others}"


def _first_clean(small: bool) -> str:
    months = np.arange(48 if small else 144)
    noise = np.random.default_rng(0).normal(size=len(months))
    y = 0.1 * months + 3 * np.sin(np.pi * months / 6) + noise + 20 * (months == 30)
    return f"{seconds(partial(rk.clean, y, progress=False)):.3g} s, on the host"


TIMINGS: dict[str, Callable[[bool], str]] = {
    "rls_ao's study, 4x2, 100,000 x 1,000": partial(_side_by_side, _large),
    "the paper's study, 1,000,000 x 50": partial(_side_by_side, _paper),
    **{
        f"filter_batch, {size}, {series:,} x 1,000": partial(
            _side_by_side, partial(_batch, size, series)
        )
        for size, series in (("scalar", 200_000), ("4x2", 100_000), ("16x8", 20_000))
    },
    "tune, 20,000 x 100": partial(_side_by_side, _tune),
    "a first clean": _first_clean,
}


def run(small: bool) -> None:
    """Print each timing as it ends, and exit with a failure if any has raised."""
    if small:
        print(f"  The small mode takes 1/{_SMALL_DIVISOR} of the series.")
    if not importlib.util.find_spec("dynamax"):
        print("  dynamax is not installed, so the batches have no peer.")
    failed = False
    for name, timing in TIMINGS.items():
        report = attempt(partial(timing, small))
        failed |= RAISED in report
        print(f"  {name}: {report}", flush=True)
    sys.exit(failed)
