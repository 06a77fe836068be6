"""Simulated series with the traits of real ones, each with its true signal."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jrobkal as rk

MONTHLY_PARTS = [rk.local_linear_trend, partial(rk.seasonal, 12)]


def monthly_model(level_var: Any = 0.09, obs_var: Any = 1.0) -> Any:
    """The model behind ``monthly``."""
    return rk.combine(rk.local_linear_trend(level_var, 1e-6, obs_var), rk.seasonal(12, 1e-4))


def monthly(seed: int, steps: int = 144) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate a trend and season, a jump at step 80, and 5% bad readings, which are marked."""
    random = np.random.default_rng(seed)
    t = np.arange(steps)
    truth = (
        (0.3 * random.normal(size=steps)).cumsum()
        + 0.1 * t
        + 10 * (t >= 80)
        + np.resize(5 * random.normal(size=12), steps)
    )
    bad = random.random(steps) < 0.05
    return truth, truth + random.normal(size=steps) * np.where(bad, 20, 1), bad


def monthly_oracle(y: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Kalman's smoother, told of the bad readings and the jump."""
    level_var = np.where(np.arange(len(y)) == 80, 1e4, 0.09)[:, None, None]
    return np.asarray(
        rk.smooth(rk.kalman(), monthly_model(level_var), np.where(bad, np.nan, y)).obs_mean[:, 0]
    )


def monthly_fitted_oracle(y: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """The same, but with the variances left to statsmodels' maximum likelihood."""
    from statsmodels.tsa.api import UnobservedComponents

    jump = (np.arange(len(y)) >= 80).astype(float)
    model = UnobservedComponents(
        np.where(bad, np.nan, y), "lltrend", seasonal=12, exog=jump, mle_regression=False
    )
    return np.einsum(
        "it,it->t", model["design"][0], model.fit(disp=False, maxiter=200).smoothed_state
    )


def demand(seed: int, weeks: int = 12) -> tuple[Any, Any]:
    """Simulate half-hourly demand with weekends and slow weather. Both results are dated."""
    import pandas

    random = np.random.default_rng(seed)
    index = pandas.date_range("2024-01-01", periods=weeks * 336, freq="30min")
    hour = np.asarray(index.hour + index.minute / 60)
    working = np.select([index.day_of_week < 5, index.day_of_week == 5], [1.0, 0.4], 0.1)
    shape = 1200 * working * ((hour >= 7) & (hour < 18)) + 700 * np.exp(-((hour - 19) ** 2) / 4)
    weather = np.convolve(random.normal(size=len(index) + 199), 0.95 ** np.arange(200), "valid")
    truth = pandas.Series(4000 + shape + 30 * weather, index)
    return truth, truth + 20 * random.normal(size=len(index))


def sensors(
    seed: int, bias: float | None = None, steps: int = 200
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate eight sensors, each bad a tenth of the time, or else with the first one biased."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=steps).cumsum()
    noise = random.normal(size=(steps, 8))
    bad = (
        random.random(noise.shape) < 0.1
        if bias is None
        else np.broadcast_to(np.arange(8) == 0, noise.shape)
    )
    return (
        truth,
        truth[:, None] + np.where(bad, 30 * noise if bias is None else noise + bias, noise),
        bad,
    )


def coarse(kind: str, seed: int, steps: int = 400) -> tuple[np.ndarray, np.ndarray]:
    """Data with many repeated values: ``rounded``, ``counted``, ``filled`` or ``stuck``."""
    random = np.random.default_rng(seed)
    t = np.arange(steps)
    if kind == "counted":
        return np.full(steps, 0.4), random.poisson(0.4, steps).astype(float)
    truth = 20 + 2 * np.sin(t / 40)
    y = truth + 0.3 * random.normal(size=steps)
    held = {"rounded": t, "filled": t - t % 5, "stuck": np.where((t >= 100) & (t < 250), 100, t)}[
        kind
    ]
    return truth, np.round(y) if kind == "rounded" else y[held]


def restless(seed: int) -> np.ndarray:
    """A random walk whose steps grow eightfold at step 130 of 200."""
    return (
        np.random.default_rng(seed).normal(size=200) * np.where(np.arange(200) < 130, 1, 8)
    ).cumsum()


def one_step(seed: int, size: float, steps: int = 200) -> np.ndarray:
    """Unit noise with a single step in the middle."""
    return np.random.default_rng(seed).normal(size=steps) + size * (np.arange(steps) >= steps // 2)


def faulty_sensors(
    kind: str, count: int, series: int, steps: int = 200, jumps: bool = False
) -> tuple[np.ndarray, ...]:
    """Simulate a batch of levels and sensors, with the bad readings and the variance by step.

    ``scattered`` makes a tenth of the readings 30 times as noisy. From step 60 to 140 the first
    sensor is ``biased`` by 15, ``dead`` at 0 while the level is near 30, or ``stuck``. Jumps have
    rate 0.02 and scale 20.
    """
    random = np.random.default_rng(count)
    t = np.arange(steps)
    variance = np.where(jumps & (random.random((series, steps)) < 0.02), 400.0, 1.0)
    truth = 30 + (variance**0.5 * random.normal(size=(series, steps))).cumsum(1)
    noise = random.normal(size=(series, steps, count))
    y = truth[..., None] + noise
    spell = (t >= 60) & (t < 140)
    bad = np.broadcast_to((kind != "clean") & spell[:, None] & (np.arange(count) == 0), y.shape)
    if kind == "scattered":
        bad = random.random(y.shape) < 0.1
    wrong = {
        "clean": y,
        "scattered": y + 29 * noise,
        "biased": y + 15,
        "dead": 0 * y,
        "stuck": y[:, 59:60],
    }[kind]
    return truth, np.where(bad, wrong, y), bad, variance


def sensor_model(count: int, level_var: Any = 1.0) -> Any:
    """The model behind ``faulty_sensors``."""
    return rk.linear_model(1.0, np.ones((count, 1)), level_var, np.ones(count), [30.0], 1.0)


def planar_tracking(series: int, steps: int = 1000) -> tuple[Any, np.ndarray, np.ndarray]:
    """Simulate the tracking problem of Duran-Martin et al. (2024), with Student noise."""
    random = np.random.default_rng(0)
    transition = np.eye(4) + 0.1 * np.eye(4, k=2)
    states = 0.1**0.5 * random.normal(size=(series, steps, 4))
    for t in range(1, steps):
        states[:, t] += states[:, t - 1] @ transition.T
    noise = (
        random.normal(size=(series, steps, 2))
        * (10 * 2.01 / random.chisquare(2.01, (series, steps, 1))) ** 0.5
    )
    return (
        rk.linear_model(transition, np.eye(2, 4), 0.1, 10.0, np.zeros(4), 1.0),
        states,
        states[..., :2] + noise,
    )


def sensor_oracle(y: np.ndarray, bad: np.ndarray, level_var: np.ndarray) -> np.ndarray:
    """Kalman's filter, told of the bad readings and the jumps of ``faulty_sensors``."""

    def one(y: Any, level_var: Any) -> Any:
        return rk.filter(rk.kalman(), sensor_model(y.shape[1], level_var[:, None, None]), y).mean[
            :, 0
        ]

    return np.asarray(jax.vmap(one)(np.where(bad, np.nan, y), level_var))
