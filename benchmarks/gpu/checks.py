"""The default device's results in both precisions, against the CPU's in float64."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.gpu.attempts import RAISED, attempt
from benchmarks.problems import CONTENDERS

# TF32 would be off by 1e-3 in a single product.
_TOLERANCE = {"float64": 1e-8, "float32": 3e-4}
# A filter that decides by a threshold may decide a close call otherwise in float32. So this
# quantile of the errors counts there.
_SHARE = {"float64": 1.0, "float32": 0.99}
_STEPS = 60


def _problem(small: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return a model, and states and readings that are the same in both precisions."""
    p, q = (2, 1) if small else (4, 2)
    random = np.random.default_rng(0)
    transition = 0.9 * np.linalg.qr(random.normal(size=(p, p)))[0]
    observation = random.normal(size=(q, p))
    states = random.normal(size=(8 if small else 256, _STEPS, p))
    for t in range(1, _STEPS):
        states[:, t] += states[:, t - 1] @ transition.T
    noise = random.normal(size=(*states.shape[:2], q))
    ys = states @ observation.T + np.where(random.random(noise.shape) < 0.05, 10, 1) * noise
    return rk.linear_model(transition, observation, 1.0, 1.0, np.zeros(p), 1.0), states, ys


def _batch(name: str, small: bool) -> Any:
    model, _, ys = _problem(small)
    return rk.filter_batch(CONTENDERS[name](), model, ys).mean


def _own_function(small: bool) -> Any:
    linear, _, ys = _problem(small)
    f, z = linear.transition, linear.observation
    model = rk.nonlinear_model(lambda x: f @ x, lambda x: z @ x, 1.0, 1.0, np.zeros(len(f)), 1.0)
    return rk.filter_batch(rk.kalman(), model, ys).mean


def _smoother(small: bool) -> Any:
    model, _, ys = _problem(small)
    return rk.smooth(rk.rls_ao(1.5), model, ys[0]).mean


def _gradient(small: bool) -> Any:
    model, _, ys = _problem(small)
    slopes = jax.grad(lambda model: rk.filter(rk.kalman(), model, ys[0]).log_likelihood)(model)
    return slopes.transition


def _calibration(small: bool) -> Any:
    return rk.height_for_radius(_problem(small)[0], jnp.array([0.01, 0.05, 0.2]))


def _tune(small: bool) -> Any:
    model, *data = _problem(small)
    return rk.tune(rk.rls_ao(5.0), model, data=data, iterations=5).losses


def _scenarios() -> dict[str, Any]:
    return {"ideal": (), "AO": rk.outliers.additive(0.1, 10.0)}


def _replicates(small: bool) -> int:
    return 64 if small else 2000


def _study(small: bool) -> Any:
    model = _problem(small)[0]
    scenarios = _scenarios()
    size = {"steps": _STEPS, "replicates": _replicates(small)}
    devices = list(model.state_cov.devices())
    key = jax.random.key(0)
    result = rk.study({"": rk.rls_ao(1.5)}, model, scenarios, key, **size, devices=devices)
    return [result.mse_by_step[name][""] for name in scenarios]


def _study_by_hand(small: bool) -> Any:
    """Draw the series in float32, where a key gives other numbers, and filter them in float64."""
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(np.arange(_replicates(small)))
    errors = []
    for scenario in _scenarios().values():
        with jax.enable_x64(False):
            model, outliers = _problem(small)[0], jax.tree.map(np.float32, scenario)
            series = jax.vmap(partial(rk.simulate, model, steps=_STEPS, scenario=outliers))(keys)
        states, ys = (np.asarray(x, float) for x in series[:2])
        means = rk.filter_batch(rk.rls_ao(1.5), _problem(small)[0], ys).mean
        errors.append(((means - states) ** 2).sum(2).mean(0))
    return errors


# The study matters most, so it comes first. Those that compile longest follow.
_METHODS = [name for name in reversed(CONTENDERS) if name != "switching(0)"]
CHECKS: dict[str, Callable[[bool], Any]] = {
    "study": _study,
    **{f"filter_batch, {name}": partial(_batch, name) for name in _METHODS},
    "filter_batch, a function of one's own": _own_function,
    "smooth": _smoother,
    "gradient": _gradient,
    "calibration": _calibration,
    "tune": _tune,
}


def _verdict(name: str, precision: str, small: bool) -> str:
    by_hand = (name, precision) == ("study", "float32")
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        expected = np.asarray((_study_by_hand if by_hand else CHECKS[name])(small))
    with jax.enable_x64(precision == "float64"):
        actual = np.asarray(CHECKS[name](small))
    errors = np.abs(actual - expected) / np.sqrt(np.mean(expected**2))
    error = np.quantile(errors, _SHARE[precision])
    return f"{error:7.1e} {'ok' if error < _TOLERANCE[precision] else 'WRONG'}"


def run(names: list[str], small: bool) -> None:
    """Print each check's errors, and exit with a failure if any is too large or has raised."""
    failed = False
    for name in names:
        verdicts = {x: attempt(partial(_verdict, name, x, small)) for x in _TOLERANCE}
        failed |= not all(x.endswith(" ok") and RAISED not in x for x in verdicts.values())
        print(f"  {name:<40}{'   '.join(map(' '.join, verdicts.items()))}", flush=True)
    sys.exit(failed)
