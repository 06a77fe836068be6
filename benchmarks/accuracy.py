"""``python -m benchmarks.accuracy [section ...]`` prints the accuracy tables of the manual."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jrobkal as rk
from benchmarks import series
from benchmarks.faultless import faultless
from benchmarks.problems import contenders, problems, row, simulated, squared_error, told, tracking
from benchmarks.smoothing import cleaning, smoothing
from benchmarks.tracking import linear, nonlinear
from benchmarks.turning import turning
from jrobkal import outliers

KEY = 0
FRESH = 1


def _mse(
    methods: dict[str, Any], model: Any, scenarios: dict[str, Any], steps: int, replicates: int
) -> Any:
    return rk.study(
        methods, model, scenarios, jax.random.key(FRESH), steps=steps, replicates=replicates
    ).mse


def methods() -> None:
    """Every method with its defaults."""
    named = contenders()
    row("model, scenario", [*named, "PRMH", "oracle"])
    for title, (model, scenarios, steps) in problems().items():
        prmh = {"PRMH": rk.paper.methods()["prmh"]} if model.state_dim == 1 else {}
        for scenario, errors in _mse(named | prmh, model, scenarios, steps, 2000).items():
            runs = simulated(model, scenarios[scenario], steps, 2000)
            oracle = (
                "" if runs.ao.all() else squared_error(told(rk.filter, model, runs), runs.states)
            )
            row(f"{title}, {scenario}", [*errors.values(), *([] if prmh else [""]), oracle])


def hard_cases() -> None:
    """The same for several sensors, lasting departures, little state noise, and heavy tails."""
    named = contenders()

    def errors(model: Any, ys: Any, truth: Any, part: Any = np.s_[...]) -> list[float]:
        return [
            squared_error(rk.filter_batch(method, model, ys).mean[part], truth[part])
            for method in named.values()
        ]

    row("case", [*named, "median", "oracle"])
    cases = [(8, kind, False) for kind in ("clean", "scattered", "biased", "dead", "stuck")]
    for count, kind, jumps in [*cases, *((count, "scattered", True) for count in (8, 3, 30))]:
        truth, ys, bad, variance = series.faulty_sensors(
            kind, count, 200 if count < 30 else 20, jumps=jumps
        )
        rivals = [
            np.mean((x - truth) ** 2)
            for x in (np.median(ys, 2), series.sensor_oracle(ys, bad, variance))
        ]
        cells = errors(series.sensor_model(count), ys, truth[..., None])
        row(f"{count} sensors, {kind}{', jumps' * jumps}", [*cells, *rivals])
    t = np.maximum(np.arange(200.0) - 90, 0)[None, :, None]
    noise = np.random.default_rng(0).normal(size=(200, 200, 1))
    for title, truth in {"ramp of 50 a step": 50 * t, "10% growth a step": 1.1**t}.items():
        row(title, [*errors(rk.paper.model(), truth + noise, truth), "", 1.0])
    model, states, ys = series.planar_tracking(200)
    row("planar tracking, t(2.01) noise", [*errors(model, ys, states), "", ""])
    for ratio in (1e-4, 1e-6, 1e-8):
        model = rk.constant_velocity(1.0, ratio, 1.0, np.zeros(2), 1.0, dim=1)
        runs = simulated(model, (), 1000, 1000)
        for i, name in enumerate(("position", "velocity")):
            cells = errors(model, runs.observations, runs.states, np.s_[:, 200:, i : i + 1])
            row(f"clean, {ratio:g}, {name}", [*cells, "", cells[0]])


def heights(models: int = 100) -> None:
    """How far the running filter's b(r) is from the exact height of each step."""
    random = np.random.default_rng(0)
    for p, q in ((4, 2), (6, 3), (12, 8)):
        errors = []
        for _ in range(models):
            state = random.normal(size=(p, p))
            obs = random.normal(size=(q, q))
            transition = 0.95 * np.linalg.qr(random.normal(size=(p, p)))[0]
            prior = np.zeros(p), 10 ** random.uniform(-2, 3, p)
            model = rk.linear_model(
                transition, random.normal(size=(q, p)), state @ state.T, obs @ obs.T, *prior
            )
            # Readings this wild are always clipped, so each step's length is its height.
            wild = 1e9 * random.normal(size=(10, q))
            outs = [rk.filter(rk.rls_ao(radius=r), model, wild) for r in (0.01, 0.05, 0.3)]
            used = np.array([np.linalg.norm(out.mean - out.predicted_mean, axis=1) for out in outs])
            exact = np.array([rk.height_for_radius(model, r, steps=10) for r in (0.01, 0.05, 0.3)])
            errors.append(np.abs(used / exact - 1))
        row(f"{p} x {q}", (f"{np.quantile(errors, level):.2%}" for level in (0.5, 0.99, 1)))


def tuning() -> None:
    """Tuned heights against a grid's best and the calibrated ones, on fresh replicates."""
    model = rk.paper.model()
    ao = outliers.additive(0.1, 10.0)
    io = outliers.innovation(0.1, 10.0)
    tune = partial(rk.tune, model=model, key=jax.random.key(KEY), steps=100, replicates=2000)

    def score(method: Any, scenario: Any) -> float:
        return _mse({"": method}, model, {"": scenario}, 100, 20_000)[""][""]

    row("MSE", ("grid", "from 5 b", "from b / 5", "b(δ = 0.05)", "b(r = 0.1)", "r₀ of [0, 0.2]"))
    for factory, scenario in ((rk.rls_ao, ao), (rk.rls_io, io)):
        best, b = min((score(factory(b), scenario), b) for b in np.geomspace(0.2, 5, 65))
        tuned = [tune(factory(start), scenarios=scenario).method for start in (5 * b, b / 5)]
        calibrated = [factory(premium=0.05), factory(radius=0.1), factory(radius=(0.0, 0.2))]
        row(
            f"{factory.__name__}, b = {b:.2f}",
            [best, *(score(method, scenario) for method in tuned + calibrated)],
        )
    both = (outliers.additive(0.05, 10.0), outliers.innovation(0.03, 10.0))
    grid = np.geomspace(0.25, 8, 16)
    best, a, b = min(
        (score(rk.rls_ioao(rk.rls_ao(a), rk.rls_io(b)), both), a, b) for a in grid for b in grid
    )
    starts = [rk.rls_ioao(rk.rls_ao(a * by), rk.rls_io(b * by)) for by in (5, 0.2)]
    tuned = [tune(start, scenarios=both, fixed="quantile").method for start in starts]
    criteria = {"premium": 0.05}, {"radius": 0.1}, {"radius": (0.0, 0.2)}
    calibrated = [
        rk.rls_ioao(rk.rls_ao(**criterion), rk.rls_io(**criterion)) for criterion in criteria
    ]
    row(
        f"rls_ioao, b = {a:.2f}, {b:.2f}",
        [best, *(score(method, both) for method in tuned + calibrated)],
    )


def fitting(count: int = 21) -> None:
    """Median estimates over the truth, from series of 1,000 steps."""
    ao = outliers.additive(0.1, 20.0)
    models = (
        (
            "level",
            rk.local_level,
            rk.paper.model(),
            "state_var",
            1.0,
            np.array([[20.0], [-30.0], [15.0]]),
        ),
        (
            "tracking",
            rk.constant_velocity,
            tracking(),
            "accel_var",
            0.1,
            np.outer([20, -30, 15], [1, 0, 1, 0]),
        ),
    )
    row(
        "estimate / truth",
        ("robust, state", "robust, obs", "Gaussian, state", "Gaussian, obs", "converged"),
    )
    for title, build, model, name, truth, shifts in models:
        scenarios = {
            "clean": (),
            "AO": (ao,),
            "AO and shifts": (ao, outliers.shift([200, 500, 800], shifts)),
        }
        for label, scenario in scenarios.items():
            ys = [
                rk.simulate(model, jax.random.key(seed), 1000, scenario).observations
                for seed in range(count)
            ]
            cells = []
            converged = 0
            for method in (None, rk.kalman()):
                fits = [rk.fit(build, y, method=method) for y in ys]
                cells += [np.median([fit.params[name] for fit in fits]) / truth]
                cells += [np.median([fit.params["obs_var"] for fit in fits])]
                converged += sum(bool(fit.converged) for fit in fits)
            row(f"{title}, {label}", [*cells, f"{converged} of {2 * count}"])


def arma(count: int = 30, steps: int = 500) -> None:
    """The RMSE of each estimate of an ARMA(1, 1) model."""
    truth = {"ar": [0.7], "ma": [0.4], "state_var": 1.0}
    clean = np.asarray(simulated(rk.arma(**truth), (), steps, count).observations)
    random = np.random.default_rng(0)
    bad = random.random(clean.shape) < 0.05
    dirty = clean + 10 * bad * random.normal(size=clean.shape)
    cases = {
        "clean, robust": (None, clean),
        "clean, Gaussian": (rk.kalman(), clean),
        "5% bad, robust": (None, dirty),
        "5% bad, Gaussian": (rk.kalman(), dirty),
        "5% bad, oracle": (rk.kalman(), np.where(bad, np.nan, clean)),
    }
    row("readings, fit", [*truth, "converged"])
    for title, (method, ys) in cases.items():
        fits = [rk.fit(partial(rk.arma, ar=1, ma=1), y, method=method) for y in ys]
        errors = [np.ravel([x.params[name] for x in fits]) - truth[name] for name in truth]
        converged = sum(bool(x.converged) for x in fits)
        row(title, [*(np.mean(x**2) ** 0.5 for x in errors), f"{converged} of {count}"])


SECTIONS: dict[str, Callable[[], None]] = {
    section.__name__: section
    for section in (
        methods,
        hard_cases,
        smoothing,
        cleaning,
        faultless,
        heights,
        tuning,
        fitting,
        arma,
        nonlinear,
        linear,
        turning,
    )
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}\n")
        SECTIONS[name]()
