"""Interleaved timing, and the problems that every contender gets."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jrobkal as rk

Run = Callable[[], Any]
SIZES = {"scalar": (1, 1), "4x2": (4, 2), "16x8": (16, 8), "64x8": (64, 8)}


def dtype() -> np.dtype:
    """The precision that this process was started in."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def dense_model(size: str, noise: Any = 1.0) -> Any:
    """A stable model with no zero to exploit, the same on every run."""
    (p, q) = SIZES[size]
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(p, p)))[0]
    state, obs = (random.normal(size=(n, n)) for n in (p, q))
    covs = noise * (state @ state.T / p + 0.1 * np.eye(p)), obs @ obs.T / q + 0.5 * np.eye(q)
    observation = random.normal(size=(q, p)) + np.eye(q, p)
    return rk.linear_model(
        0.95 * rotation, observation, *covs, np.zeros(p), np.eye(p), predict_first=False
    )


def readings(size: str, *shape: int) -> np.ndarray:
    """Noise to filter; no contender's time depends on the values."""
    return np.random.default_rng(1).standard_normal((*shape, SIZES[size][1]), dtype())


def seconds(run: Run) -> float:
    """The wall time of one call, results included."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def peak_mebibytes() -> float:
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def race(
    title: str, units: int, runs: dict[str, Run], expected: Run | None = None, *, rounds: int = 7
) -> None:
    """Print each contender's median time per unit, its ratio to the first, and its first call.

    ``expected`` gives this library's Kalman result, which every contender but the first must match.
    """
    ours, *peers = runs
    first = {ours: seconds(runs[ours])}
    peak = peak_mebibytes()
    first |= {name: seconds(runs[name]) for name in peers}
    if expected is not None:
        truth = np.asarray(expected())
        tolerance = 1e-5 if dtype() == np.float64 else 2e-2
        for name in peers:
            np.testing.assert_allclose(
                runs[name](), truth, atol=tolerance * np.abs(truth).max(), err_msg=name
            )
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            times[name].append(seconds(run))
    medians = {name: statistics.median(each) for name, each in times.items()}
    print(f"{title} [{dtype()}; peak {peak:.0f} MiB after {ours}]")
    for name, median in medians.items():
        compiling = max(first[name] - median, 0)
        figures = f"{median / units * 1e9:>14,.1f} ns{median / medians[ours]:>9.2f} x"
        print(f"  {name:<22}{figures}   compile {compiling:5.2f} s")
    sys.stdout.flush()
