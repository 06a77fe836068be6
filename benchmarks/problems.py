"""The scenarios of the manual's accuracy tables, and what is measured on them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from jrobkal import outliers


def row(label: str, cells: Iterable[Any]) -> None:
    """Print a row of a Markdown table."""
    print(
        "|",
        " | ".join([label, *(x if isinstance(x, str) else f"{float(x):.4g}" for x in cells)]),
        "|",
        flush=True,
    )


_PLAIN = "kalman", "rls_ao", "rls_io", "rls_ioao", "acm", "wolf", "student", "gate", "huber"
CONTENDERS: dict[str, Callable[[], Any]] = {name: getattr(rk, name) for name in _PLAIN} | {
    "adaptive": lambda: rk.adaptive(rk.student()),
    "switching(0)": lambda: rk.switching(0),
    "switching": rk.switching,
}


def contenders() -> dict[str, Any]:
    """Every method with its defaults."""
    return {name: build() for name, build in CONTENDERS.items()}


def tracking() -> Any:
    """Four states and two readings."""
    return rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1.0)


def large_study() -> tuple[dict[str, Any], Any, dict[str, Any], dict[str, int]]:
    """The methods, the model, the scenarios and the size of a study that wants a GPU."""
    ao = outliers.additive(0.05, 10.0)
    io = outliers.innovation(0.02, 10.0)
    scenarios = {"ideal": (), "AO": (ao,), "IO": (io,), "both": (ao, io)}
    return {"rls_ao": rk.rls_ao()}, tracking(), scenarios, {"steps": 1000, "replicates": 100_000}


def problems() -> dict[str, tuple[Any, dict[str, Any], int]]:
    """By title: the model, its scenarios, and the number of steps."""
    ao = outliers.additive(0.05, 20.0)
    io = outliers.innovation(0.02, 20.0)
    sizes = {
        f"both, {size:g} sd": (outliers.additive(0.05, size), outliers.innovation(0.02, size))
        for size in (5, 1e5)
    }
    others = {
        "t(3) noise": (outliers.additive(1.0, 1.0, df=3),),
        "bursts of 3": (outliers.spikes([40, 41, 42, 100, 101, 102], 20.0),),
    }
    slow = {"ideal": (), "jumps, AO": (outliers.shift([60, 130], [10.0, -6.0]), ao)}
    return {
        "paper": (rk.paper.model(), rk.paper.scenarios(), 50),
        "level": (rk.paper.model(), sizes | others, 200),
        "slow level": (rk.local_level(1e-4, 1.0, 0.0, 1.0), slow, 200),
        "tracking": (
            tracking(),
            {"ideal": (), "AO": (ao,), "IO": (io,), "both": (ao, io)} | sizes,
            200,
        ),
    }


def simulated(model: Any, scenario: Any, steps: int, count: int, seed: int = 1) -> Any:
    """A batch of simulations."""
    return jax.vmap(lambda key: rk.simulate(model, key, steps, scenario))(
        jax.random.split(jax.random.key(seed), count)
    )


def squared_error(estimates: Any, truth: Any) -> float:
    """Summed over the states, and averaged over series and steps."""
    return float(((np.asarray(estimates) - np.asarray(truth)) ** 2).sum(-1).mean())


def told(verb: Callable[..., Any], model: Any, runs: Any) -> Any:
    """Run the oracle, a Kalman filter that is told of the bad readings and of the jumps."""

    def one(run: Any) -> Any:
        free = dataclasses.replace(
            model, state_cov=jnp.where(run.io[:, None, None], 1e14, 1) * model.state_cov
        )
        return verb(rk.kalman(), free, jnp.where(run.ao[:, None], jnp.nan, run.observations)).mean

    return jax.vmap(one)(runs)
