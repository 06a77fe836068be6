"""Speed on everyday work: seasons, uneven times, first calls, and one reading at a time."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks import peers, tracking, turning
from benchmarks import series as simulated
from benchmarks.timing import dense_model, dtype, race, readings, seconds


def _mean(verb: str, method: Any, model: Any, y: Any) -> Any:
    return getattr(rk, verb)(method, model, y).mean


def seasonal(period: int, steps: int) -> None:
    """A trend and a season from an unknown start, with all outputs."""
    model = rk.combine(rk.local_linear_trend(0.09, 1e-4, 1.0), rk.seasonal(period, 1e-2))
    y = readings("scalar", steps)
    title = f"period {period}, {steps} steps"
    for verb in ("filter", "smooth"):
        runs = {
            name: partial(_mean, verb, getattr(rk, name)(), model, y)
            for name in ("kalman", "rls_ao")
        }
        rivals = {
            "numpy": peers.numpy_verb(model, y[:, 0], verb),
            "statsmodels": peers.statsmodels_verb(model, y, verb),
        }
        if verb == "filter" and period < 100:
            rivals["cuthbert"] = partial(
                jax.jit(peers.cuthbert_means), peers.with_wide_prior(model), jnp.asarray(y)
            )
        if dtype() == np.float64:
            # While the start is unknown, each library has its own convention.
            for name, run in rivals.items():
                expected = runs["kalman"]()[period + 1 :]
                np.testing.assert_allclose(run()[period + 1 :], expected, atol=1e-3, err_msg=name)
        race(f"{verb}, {title}", steps, runs | rivals, rounds=7 if period < 100 else 3)


def uneven(steps: int = 1000) -> None:
    """Tracking in the plane at uneven times, with a tenth of the rows missing."""
    random = np.random.default_rng(0)
    y = readings("4x2", steps)
    y[random.random(steps) < 0.1] = np.nan
    model = rk.constant_velocity(
        random.uniform(0.5, 1.5, steps), 0.1, 1.0, np.zeros(4), 1.0, predict_first=False
    )
    runs = {
        "kalman": partial(_mean, "filter", rk.kalman(), model, y),
        "statsmodels": peers.statsmodels_verb(model, y, "filter"),
        "cuthbert": partial(jax.jit(peers.cuthbert_means), model, jnp.asarray(y)),
    }
    race(f"uneven times and gaps, 4x2, {steps} steps", steps, runs, runs["kalman"], rounds=25)
    runs = {
        "rls_ao": partial(_mean, "filter", rk.rls_ao(), model, y),
        "statsmodels": runs["statsmodels"],
    }
    race("the same, robustly", steps, runs, rounds=25)


def switching(steps: int = 2000) -> None:
    """What the switching filter costs beside a plain one."""
    model = dense_model("4x2")
    y = readings("4x2", steps)
    runs = {"statsmodels": peers.statsmodels_run(model, y)}
    runs |= {f"switching({lag})": partial(rk.filter, rk.switching(lag), model, y) for lag in (4, 0)}
    race("switching, one series, 4x2", steps, runs)


def wide(states: int, sensors: int, steps: int = 200) -> None:
    """Time WoLF on many states or many independent sensors, beside dynamax's Kalman filter."""
    random = np.random.default_rng(0)
    transition = 0.95 * np.linalg.qr(random.normal(size=(states, states)))[0]
    observation = random.normal(size=(sensors, states))
    model = rk.linear_model(transition, observation, 1.0, 1.0, 0.0, 1.0, predict_first=False)
    y = jnp.asarray(random.standard_normal((steps, sensors), dtype()))
    theirs = jax.jit(peers.dynamax_filter)
    runs = {
        "wolf": partial(_mean, "filter", rk.wolf(), model, y),
        "dynamax": lambda: theirs(model, y).filtered_means,
    }
    kalman = partial(_mean, "filter", rk.wolf(np.inf), model, y)
    race(f"{states} states, {sensors} sensors", steps, runs, kalman, rounds=15)


def precisions(period: int = 12, steps: int = 1000) -> None:
    """Time Kalman's filter on a season in both precisions."""
    with jax.enable_x64(True):
        model = rk.combine(rk.local_linear_trend(0.09, 1e-4, 1.0), rk.seasonal(period, 1e-2))
        y = readings("scalar", steps)
        for verb in ("filter", "smooth"):
            runs = {
                name: partial(_mean, verb, rk.kalman(), model, y.astype(name))
                for name in ("float64", "float32")
            }
            race(f"{verb}, period {period}, by precision", steps, runs, rounds=25)


def first_fit() -> None:
    """The first Gaussian fit of a monthly series in a process, and then one of a similar length."""
    for steps in (144, 150):
        y = simulated.monthly(0, steps)[1].astype(dtype())
        start = time.process_time()
        elapsed = seconds(partial(rk.fit, simulated.MONTHLY_PARTS, y, method=rk.kalman()))
        print(
            f"Gaussian fit, {steps} steps: {elapsed:.2f} s, CPU time "
            f"{time.process_time() - start:.2f} s [{dtype()}]"
        )


def online(size: str = "4x2", steps: int = 1000) -> None:
    """Time ``step`` from Python, beside jitted functions that do no work."""
    model = dense_model(size)
    data = readings(size, steps)
    method = rk.rls_ao()
    fields = rk.step(method, model, rk.init(method, model), data[0])[1]

    def touched(tree: Any, y: Any) -> Any:
        return jax.tree.map(lambda x: x + y[0].astype(x.dtype), tree)

    bare = jax.jit(lambda state, y: (touched(state, y), rk.FilterResult(mean=2 * y)))
    alike = jax.jit(lambda _, __, state, y: touched((state, fields), y), keep_unused=True)

    def run(method: Any, step: Any) -> None:
        state = rk.init(method, model)
        for y in data:
            state, out = step(state, y)
            out.mean.block_until_ready()

    runs = {
        "bare, the state": partial(run, method, bare),
        "bare, all the arrays": partial(run, method, partial(alike, method, model)),
    }
    for name in ("rls_ao", "rls_ioao", "switching"):
        runs[name] = partial(run, each := getattr(rk, name)(), partial(rk.step, each, model))
    race(f"online step, {size}", steps, runs)


def own_times(steps: int = 1000) -> None:
    """Time ``step`` with a model that is built for each reading, beside a fixed one."""
    gaps = np.random.default_rng(0).uniform(0.1, 0.3, steps).tolist()
    data = readings("4x2", steps)
    fixed = rk.constant_velocity(0.2, 1.0, 1.0)

    def run(method: Any, model_for: Any) -> None:
        state = rk.init(method, fixed)
        for dt, y in zip(gaps, data, strict=True):
            state, out = rk.step(method, model_for(dt), state, y)
            out.mean.block_until_ready()

    for name in ("kalman", "student"):
        models = {"fixed": lambda _: fixed, "built": lambda dt: rk.constant_velocity(dt, 1.0, 1.0)}
        runs = {how: partial(run, getattr(rk, name)(), x) for how, x in models.items()}
        race(f"online step, {name}", steps, runs)


def network(steps: int = 200) -> None:
    """Time the extended filter over a network's 301 weights, beside dynamax's."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def output(w: Any, u: Any) -> Any:
        return jnp.tanh(w[:100] * u + w[100:200]) @ w[200:300] + w[300:]

    random = np.random.default_rng(0)
    x = random.uniform(-3, 3, (steps, 1)).astype(dtype())
    y = np.sin(x) + 0.1 * random.standard_normal(x.shape, dtype())
    prior = 0.3 * random.normal(size=301), 0.1
    model = rk.nonlinear_model(
        lambda w: w, output, 1e-4, 0.01, *prior, inputs=x, predict_first=False
    )
    params = ParamsNLGSSM(
        model.initial_mean,
        model.initial_cov,
        lambda w, _: w,
        model.state_cov,
        output,
        model.obs_cov,
    )
    theirs = jax.jit(lambda y: extended_kalman_filter(params, y, jnp.asarray(x)))
    runs = {
        "jrobkal": partial(_mean, "filter", rk.kalman(), model, y),
        "dynamax": lambda: theirs(y).filtered_means,
    }
    race("extended filter, 301 weights", steps, runs, runs["jrobkal"], rounds=5)


def imm() -> None:
    """Time ``imm`` around ``student`` on three regimes, beside filterpy's around Kalman's."""
    run = turning.flight(0)
    with jax.enable_x64(True):
        trackers = {"jrobkal": turning.imm_tracker(), "filterpy": turning.filterpy_imm}
        race("imm, 4x4", len(run.y), {name: partial(x, run) for name, x in trackers.items()})


def dated() -> None:
    """Time a filter on a dated series, beside the same on a bare array."""
    import pandas

    model = dense_model("scalar")
    for steps in (100, 1_000_000):
        y = pandas.Series(
            readings("scalar", steps)[:, 0], pandas.date_range("2000", periods=steps, freq="min")
        )
        runs = {
            name: partial(_mean, "filter", rk.kalman(), model, x)
            for name, x in (("dated", y), ("bare", y.values))
        }
        race(f"{steps:,} rows", steps, runs, rounds=15)


def unscented(steps: int = 1000) -> None:
    """Time the unscented filter on Lorenz-63, beside dynamax's."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    model = tracking.lorenz(linearization="unscented", predict_first=False)
    y = rk.simulate(model, jax.random.key(0), steps).observations
    params = ParamsNLGSSM(
        model.initial_mean,
        model.initial_cov,
        model.transition_fn,
        model.state_cov,
        model.observation_fn,
        model.obs_cov,
    )
    theirs = jax.jit(
        lambda y: unscented_kalman_filter(params, y, UKFHyperParams(1.0, 0, 0)).filtered_means
    )
    ours = jax.jit(partial(_mean, "filter", rk.kalman(), model))
    runs = {"jrobkal": partial(ours, y), "dynamax": partial(theirs, y)}
    race("unscented filter, Lorenz-63", steps, runs, runs["jrobkal"], rounds=15)
