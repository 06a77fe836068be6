"""Tracking where filters lose the track: strong nonlinearity, a vehicle, and noise that changes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.problems import row, simulated
from jrobkal import outliers


def _lorenz_step(state: Any) -> Any:
    """Advance Lorenz-63 by 0.25, in ten Runge-Kutta steps."""

    def slope(x: Any) -> Any:
        return jnp.stack(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    def advance(x: Any, _: Any, h: float = 0.025) -> tuple[Any, None]:
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c)), None

    return jax.lax.scan(advance, state, length=10)[0]


def lorenz(**options: Any) -> Any:
    """Build Lorenz-63 with all three states read."""
    return rk.nonlinear_model(
        _lorenz_step, lambda x: x, 0.01, 2.0, [1.5, -1.5, 25.0], 2.0, **options
    )


def wrap(angle: Any) -> Any:
    """Bring an angle into [−π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def radar(**options: Any) -> Any:
    """Build range and bearing of a slow target close to the sensor, under a wide prior."""
    plane = rk.constant_velocity(1.0, 0.01, 1.0)
    return rk.nonlinear_model(
        lambda x: plane.transition.astype(x.dtype) @ x,
        lambda x: jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]),
        plane.state_cov,
        [0.1, 0.003],
        [5.0, 0.0, 5.0, 0.0],
        [25.0, 0.1, 25.0, 0.1],
        residual_fn=lambda y, expected: (y - expected).at[1].set(wrap(y[1] - expected[1])),
        **options,
    )


def vehicle() -> tuple[Any, tuple[Any, ...]]:
    """Return the vehicle of Yang and Boyd (2025), and its outliers."""
    h = 0.05
    damping = 0.05
    transition = np.kron([[1, (1 - damping * h / 2) * h], [0, 1 - damping * h]], np.eye(2))
    push = np.kron([[h * h / 2], [h]], np.eye(2))
    model = rk.linear_model(transition, np.eye(2, 4), 10 * push @ push.T, 5.0, np.zeros(4), 1.0)
    return model, (outliers.additive(0.1, 10.0), outliers.innovation(0.1, 10.0))


def errors_of(method: Any, model: Any, ys: Any, states: Any, verb: Any = rk.filter) -> Any:
    """Return each series' squared errors, and whether its 95% bands cover the states."""
    outs = [verb(method, model, y) for y in np.asarray(ys)]
    errors = (np.array([out.mean for out in outs]) - states) ** 2
    return errors, errors < 1.96**2 * np.array([np.diagonal(out.cov, 0, 1, 2) for out in outs])


def changing_noise(before: float, after: float, bad: float, count: int = 100) -> tuple[Any, ...]:
    """Simulate a slow level whose noise changes at step 200 of 600.

    The results are the states, the readings, and the oracle's variance for each reading.
    """
    random = np.random.default_rng(0)
    states = 0.02**0.5 * random.normal(size=(count, 600, 1)).cumsum(1)
    deviations = np.where(np.arange(600) < 200, before, after)[:, None]
    deviations = deviations * np.where(random.random(states.shape) < bad, 10, 1)
    return states, states + deviations * random.normal(size=states.shape), deviations**2


def nonlinear(count: int = 100) -> None:
    """Print the share of tracks lost and the median RMSE on Lorenz-63, and the radar's errors."""
    bad = outliers.additive(0.05, 10.0)
    for title, scenario in {"clean": (), "5% bad": bad}.items():
        runs = simulated(lorenz(), scenario, 100, count, seed=0)
        told = np.where(np.asarray(runs.ao)[..., None], np.nan, runs.observations)
        for kind in ("extended", "unscented"):
            score = partial(errors_of, model=lorenz(linearization=kind), states=runs.states)
            cases = {
                "kalman": score(rk.kalman(), ys=runs.observations),
                "switching(0)": score(rk.switching(0), ys=runs.observations),
                "smooth": score(rk.switching(), ys=runs.observations, verb=rk.smooth),
                "oracle": score(rk.kalman(), ys=told),
            }
            rmse = {name: errors.mean((1, 2)) ** 0.5 for name, (errors, _) in cases.items()}
            cells = [
                f"{name} {np.mean(~(x <= 3)):.0%} {np.median(x):.2f}" for name, x in rmse.items()
            ]
            row(f"Lorenz, {title}, {kind}", cells)
    runs = simulated(radar(), bad, 30, 4 * count, seed=0)
    told = np.where(np.asarray(runs.ao)[..., None], np.nan, runs.observations)
    for kind, iterations in (("extended", 1), ("extended", 3), ("unscented", 1), ("unscented", 3)):
        score = partial(
            errors_of, model=radar(linearization=kind, iterations=iterations), states=runs.states
        )
        cases = {
            "kalman": score(rk.kalman(), ys=runs.observations),
            "student": score(rk.student(), ys=runs.observations),
            "oracle": score(rk.kalman(), ys=told),
        }
        cells = [
            f"{name} {x.sum(2).mean() ** 0.5:.2f} {inside.mean():.0%}"
            for name, (x, inside) in cases.items()
        ]
        row(f"radar, {kind}, {iterations} iterations", cells)


def linear(count: int = 40) -> None:
    """Print the vehicle's RMSE, and the MSE under noise that changes."""
    model, scenario = vehicle()
    runs = simulated(model, scenario, 1000, count, seed=0)
    methods = {
        "kalman": rk.kalman(),
        "huber": rk.huber(1.8, state_limit=0.1),
        "gate": rk.gate(),
        "switching(0)": rk.switching(0),
        "switching": rk.switching(),
    }
    for verb, names in ((rk.filter, methods), (rk.smooth, ("kalman", "switching"))):
        errors = {
            x: errors_of(methods[x], model, runs.observations, runs.states, verb)[0] for x in names
        }
        errors["oracle"] = np.array(
            [
                (verb(rk.kalman(), _told(model, ao, io), y).mean - x) ** 2
                for x, y, ao, io in zip(*map(np.asarray, runs[:4]), strict=True)
            ]
        )
        row(
            f"vehicle, {verb.__name__}",
            [f"{name} {x.sum(2).mean() ** 0.5:.2f}" for name, x in errors.items()],
        )
    methods = {name: getattr(rk, name)() for name in ("kalman", "switching", "student")}
    methods["adaptive"] = rk.adaptive(rk.student())
    for before, after, bad in (
        (1, 1, 0),
        (1, 3, 0),
        (1, 5, 0),
        (1, 6, 0),
        (1, 30, 0),
        (1, 6, 0.04),
        (6, 1, 0.04),
    ):
        states, ys, variances = changing_noise(before, after, bad)
        model = rk.local_level(0.02, before**2, 0.0, 1.0)
        cells = [
            f"{name} {errors_of(x, model, ys, states)[0].mean():.3f}" for name, x in methods.items()
        ]
        oracle = jax.vmap(lambda y, v: rk.filter(rk.kalman(), rk.local_level(0.02, v, 0.0, 1.0), y))
        cells.append(f"oracle {np.mean((oracle(ys, variances).mean - states) ** 2):.3f}")
        row(f"noise from {before} to {after}, {bad:.0%} bad", cells)


def _told(model: Any, ao: np.ndarray, io: np.ndarray) -> Any:
    """Return the vehicle with the variances that each step really had."""
    state_cov, obs_cov = (
        np.where(hit, 100.0, 1.0)[:, None, None] * np.asarray(cov)
        for hit, cov in ((io, model.state_cov), (ao, model.obs_cov))
    )
    return rk.linear_model(
        model.transition, model.observation, state_cov, obs_cov, np.zeros(4), 1.0
    )
