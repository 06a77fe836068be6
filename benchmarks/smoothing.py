"""The accuracy of the whole-series search, and of the fit that rests on it."""

import warnings
from typing import Any

import jax
import numpy as np

import jrobkal as rk
from benchmarks import series
from benchmarks.problems import problems, row, simulated, squared_error, told


def smoothing(count: int = 200) -> None:
    """``smooth`` on the scenarios of the filters' table."""
    row("model, scenario", ("kalman", "switching", "oracle", "coverage"))
    for title, (model, scenarios, steps) in problems().items():
        for name, scenario in scenarios.items():
            runs = simulated(model, scenario, steps, count)
            plain = jax.vmap(rk.smooth, (None, None, 0))(rk.kalman(), model, runs.observations).mean
            outs = [rk.smooth(rk.switching(), model, y) for y in np.asarray(runs.observations)]
            means = np.array([x.mean for x in outs])
            variances = np.array([np.diagonal(x.cov, 0, 1, 2) for x in outs])
            errors = [squared_error(each, runs.states) for each in (plain, means)]
            oracle = (
                "" if runs.ao.all() else squared_error(told(rk.smooth, model, runs), runs.states)
            )
            row(
                f"{title}, {name}",
                [*errors, oracle, np.mean((means - runs.states) ** 2 < 1.96**2 * variances)],
            )


def _recipe(build: Any, y: Any, method: Any = None) -> Any:
    fitted = rk.fit(build, y, method=method)
    return rk.smooth(fitted.method, fitted.model, y).obs_mean[:, 0]


def cleaning(count: int = 40) -> None:
    """Mean MSE of the signal, and the median over series of its ratio to the last column's."""
    from statsmodels.tsa.seasonal import STL

    def report(title: str, truths: Any, **estimates: Any) -> None:
        errors = {
            name: np.mean((np.array(each) - truths) ** 2, 1) for name, each in estimates.items()
        }
        last = list(errors.values())[-1]
        row(
            title,
            [
                f"{name} {each.mean():.3g} ({np.median(each / last):.2f})"
                for name, each in errors.items()
            ],
        )

    warnings.simplefilter("ignore")
    truths, ys, bad = zip(*map(series.monthly, range(count)), strict=True)
    fitted = [_recipe(series.MONTHLY_PARTS, y) for y in ys]
    report(
        "monthly, the oracle fitted too",
        truths,
        fitted=fitted,
        oracle=list(map(series.monthly_fitted_oracle, ys, bad)),
    )
    report(
        "monthly",
        truths,
        known=[rk.smooth(rk.switching(), series.monthly_model(), y).obs_mean[:, 0] for y in ys],
        fitted=fitted,
        clean=[rk.clean(y, period=12).signal[:, 0] for y in ys],
        kalman=[rk.smooth(rk.kalman(), series.monthly_model(), y).obs_mean[:, 0] for y in ys],
        stl=[y - STL(y, 12, robust=True).fit().resid for y in ys],
        oracle=list(map(series.monthly_oracle, ys, bad)),
    )
    model = rk.linear_model(1.0, np.ones((8, 1)), 1.0, np.ones(8))
    for title, bias in {"8 sensors, scattered": None, "8 sensors, one biased": 15.0}.items():
        truths, ys, bad = zip(
            *(series.sensors(seed, bias) for seed in range(count // 2)), strict=True
        )
        report(
            title,
            truths,
            known=[rk.smooth(rk.switching(), model, y).mean[:, 0] for y in ys],
            kalman=[rk.smooth(rk.kalman(), model, y).mean[:, 0] for y in ys],
            median=np.median(ys, 2),
            oracle=[rk.smooth(rk.kalman(), model, y).mean[:, 0] for y in np.where(bad, np.nan, ys)],
        )
    for kind in ("rounded", "counted", "filled", "stuck"):
        truths, ys = zip(*(series.coarse(kind, seed) for seed in range(count)), strict=True)
        robust, plain = (
            [_recipe(rk.local_level, y, method) for y in ys] for method in (None, rk.kalman())
        )
        report(kind, truths, fitted=robust, gaussian=plain)
    for size in (0.0, 2.0, 2.5, 3.0):
        tables = [
            rk.clean(series.one_step(seed, size), rk.local_level).events() for seed in range(count)
        ]
        row(
            f"a step of {size:g} sd: series with 0, 1, ... jumps",
            np.bincount([sum(x.kind == "jump") for x in tables]),
        )
