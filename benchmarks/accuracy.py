"""``python -m benchmarks.accuracy [section ...]``: the accuracy tables of the manual, in float64."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

import jrobkal as rk
from jrobkal import outliers

KEY, FRESH = 0, 1


def _row(label: str, cells: Iterable[Any]) -> None:
    print("|", " | ".join([label, *(x if isinstance(x, str) else f"{float(x):.4g}" for x in cells)]), "|", flush=True)


def _mse(methods: dict[str, Any], model: Any, scenarios: dict[str, Any], steps: int, replicates: int) -> Any:
    return rk.study(methods, model, scenarios, jax.random.key(FRESH), steps=steps, replicates=replicates).mse


def _tracking() -> Any:
    return rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1.0)


def methods() -> None:
    """Every method with its defaults."""
    named = {name: getattr(rk, name)() for name in ("kalman", "rls_ao", "rls_io", "rls_ioao", "acm", "wolf")}
    named |= {"switching(0)": rk.switching(0), "switching": rk.switching()}
    scalar = named | {"PRMH": rk.paper.methods()["prmh"]}
    ao, io = outliers.additive(0.05, 20.0), outliers.innovation(0.02, 20.0)
    mixed = {"ideal": (), "AO": (ao,), "IO": (io,), "both": (ao, io)}
    jumps = outliers.shift([60, 130], [10.0, -6.0])
    bursts = outliers.spikes([40, 41, 42, 100, 101, 102], 20.0)
    sizes = {
        f"both, {size:g} sd": (outliers.additive(0.05, size), outliers.innovation(0.02, size)) for size in (5, 1e5)
    }
    level = rk.paper.model()
    problems = {
        "paper": (scalar, level, rk.paper.scenarios(), 50),
        "level": (
            scalar,
            level,
            sizes | {"t(3) noise": (outliers.additive(1.0, 1.0, df=3),), "bursts of 3": (bursts,)},
            200,
        ),
        "slow level": (scalar, rk.local_level(1e-4, 1.0, 0.0, 1.0), {"ideal": (), "jumps, AO": (jumps, ao)}, 200),
        "tracking": (named, _tracking(), mixed | sizes, 200),
    }
    _row("model, scenario", scalar)
    for title, (contenders, model, scenarios, steps) in problems.items():
        for scenario, row in _mse(contenders, model, scenarios, steps, 2000).items():
            _row(f"{title}, {scenario}", row.values())


def heights(models: int = 100) -> None:
    """How far the running filter's b(r) is from the exact height of each step."""
    random = np.random.default_rng(0)
    for p, q in ((4, 2), (6, 3), (12, 8)):
        errors = []
        for _ in range(models):
            state, obs = random.normal(size=(p, p)), random.normal(size=(q, q))
            transition = 0.95 * np.linalg.qr(random.normal(size=(p, p)))[0]
            prior = np.zeros(p), 10 ** random.uniform(-2, 3, p)
            model = rk.linear_model(transition, random.normal(size=(q, p)), state @ state.T, obs @ obs.T, *prior)
            # Readings this wild are always clipped, so each step's length is its height.
            wild = 1e9 * random.normal(size=(10, q))
            outs = [rk.filter(rk.rls_ao(radius=r), model, wild) for r in (0.01, 0.05, 0.3)]
            used = np.array([np.linalg.norm(out.mean - out.predicted_mean, axis=1) for out in outs])
            exact = np.array([rk.height_for_radius(model, r, steps=10) for r in (0.01, 0.05, 0.3)])
            errors.append(np.abs(used / exact - 1))
        _row(f"{p} x {q}", (f"{np.quantile(errors, level):.2%}" for level in (0.5, 0.99, 1)))


def tuning() -> None:
    """Tuned heights against a grid's best and the calibrated ones, on fresh replicates."""
    model, ao, io = rk.paper.model(), outliers.additive(0.1, 10.0), outliers.innovation(0.1, 10.0)
    tune = partial(rk.tune, model=model, key=jax.random.key(KEY), steps=100, replicates=2000)

    def score(method: Any, scenario: Any) -> float:
        return _mse({"": method}, model, {"": scenario}, 100, 20_000)[""][""]

    _row("MSE", ("grid", "from 5 b", "from b / 5", "b(δ = 0.05)", "b(r = 0.1)", "r₀ of [0, 0.2]"))
    for factory, scenario in ((rk.rls_ao, ao), (rk.rls_io, io)):
        best, b = min((score(factory(b), scenario), b) for b in np.geomspace(0.2, 5, 65))
        tuned = [tune(factory(start), scenarios=scenario).method for start in (5 * b, b / 5)]
        calibrated = [factory(premium=0.05), factory(radius=0.1), factory(radius=(0.0, 0.2))]
        _row(f"{factory.__name__}, b = {b:.2f}", [best, *(score(method, scenario) for method in tuned + calibrated)])
    both, grid = (outliers.additive(0.05, 10.0), outliers.innovation(0.03, 10.0)), np.geomspace(0.25, 8, 16)
    best, a, b = min((score(rk.rls_ioao(rk.rls_ao(a), rk.rls_io(b)), both), a, b) for a in grid for b in grid)
    starts = [rk.rls_ioao(rk.rls_ao(a * by), rk.rls_io(b * by)) for by in (5, 0.2)]
    tuned = [tune(start, scenarios=both, fixed="quantile").method for start in starts]
    criteria = {"premium": 0.05}, {"radius": 0.1}, {"radius": (0.0, 0.2)}
    calibrated = [rk.rls_ioao(rk.rls_ao(**criterion), rk.rls_io(**criterion)) for criterion in criteria]
    _row(f"rls_ioao, b = {a:.2f}, {b:.2f}", [best, *(score(method, both) for method in tuned + calibrated)])


def fitting(series: int = 21) -> None:
    """Median estimates over the truth, from series of 1,000 steps."""
    ao = outliers.additive(0.1, 20.0)
    problems = (
        ("level", rk.local_level, rk.paper.model(), "state_var", 1.0, np.array([[20.0], [-30.0], [15.0]])),
        ("tracking", rk.constant_velocity, _tracking(), "accel_var", 0.1, np.outer([20, -30, 15], [1, 0, 1, 0])),
    )
    _row("estimate / truth", ("robust, state", "robust, obs", "Gaussian, state", "Gaussian, obs", "converged"))
    for title, build, model, name, truth, shifts in problems:
        scenarios = {"clean": (), "AO": (ao,), "AO and shifts": (ao, outliers.shift([200, 500, 800], shifts))}
        for label, scenario in scenarios.items():
            ys = [rk.simulate(model, jax.random.key(seed), 1000, scenario).observations for seed in range(series)]
            cells, converged = [], 0
            for method in (None, rk.kalman()):
                fits = [rk.fit(build, y, method=method) for y in ys]
                cells += [np.median([fit.params[name] for fit in fits]) / truth]
                cells += [np.median([fit.params["obs_var"] for fit in fits])]
                converged += sum(bool(fit.converged) for fit in fits)
            _row(f"{title}, {label}", [*cells, f"{converged} of {2 * series}"])


SECTIONS: dict[str, Callable[[], None]] = {section.__name__: section for section in (methods, heights, tuning, fitting)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}\n")
        SECTIONS[name]()
