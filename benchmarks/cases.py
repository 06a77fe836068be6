"""The speed benchmarks. Times are per series and step unless a title says otherwise."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks import cleaning, everyday, peers, studies
from benchmarks import series as simulated
from benchmarks.problems import contenders, tracking
from benchmarks.timing import dense_model, dtype, peak_mebibytes, race, readings, seconds

HEIGHT = 1.5


def _means(method: Any, model: Any, y: Any) -> Any:
    return rk.filter(method, model, y).mean


def _mapped(
    function: Callable[..., Any], axes: tuple[Any, ...], *arguments: Any
) -> Callable[[], Any]:
    return partial(jax.jit(jax.vmap(function, axes)), *arguments)


def batch(size: str, series: int, steps: int) -> None:
    """A complete batch with one model."""
    model = dense_model(size)
    data = readings(size, series, steps)
    ys = jnp.asarray(data)
    fixed = rk.rls_ao(HEIGHT)
    calibrated = rk.rls_ao(radius=0.05)
    runs = {
        "jrobkal": lambda: rk.filter_batch(fixed, model, ys).mean,
        "dynamax": _mapped(peers.dynamax_means, (None, 0), model, ys),
        "numba, gains given": peers.numba_run(model, data),
    }
    title = f"filter_batch, {size}, {series} x {steps}"
    race(title, series * steps, runs, lambda: rk.filter_batch(rk.rls_ao(np.inf), model, ys).mean)
    variants = {
        "b": runs["jrobkal"],
        "radius": lambda: rk.filter_batch(calibrated, model, ys).mean,
        "vmap of filter": _mapped(_means, (None, None, 0), fixed, model, ys),
    }
    race(f"{title}, other ways", series * steps, variants)


def short_batch(series: int = 5000, steps: int = 50) -> None:
    """Short series, where the second look at a diffuse start's first readings counts most."""
    ys = jnp.asarray(readings("4x2", series, steps))
    diffuse, finite = rk.constant_velocity(1.0, 0.1, 1.0), tracking()
    method = rk.rls_ao()
    runs = {
        "diffuse start": lambda: rk.filter_batch(method, diffuse, ys).mean,
        "finite prior": lambda: rk.filter_batch(method, finite, ys).mean,
        "dynamax": _mapped(peers.dynamax_means, (None, 0), finite, ys),
    }
    race(f"filter_batch, constant_velocity, {series} x {steps}", series * steps, runs)


def own_covariances(series: int = 1000, steps: int = 200) -> None:
    """The methods whose covariances depend on the readings, a gradient, and a study of them."""
    model, ys = dense_model("4x2"), jnp.asarray(readings("4x2", series, steps))
    named = {name: getattr(rk, name)() for name in ("wolf", "acm", "gate", "student")}
    slope = jax.grad(lambda method, ys: (rk.filter_batch(method, model, ys).mean ** 2).mean())
    runs = {name: partial(rk.filter_batch, method, model, ys) for name, method in named.items()}
    given = named, model, {"AO": rk.outliers.additive(0.05, 10.0)}, jax.random.key(0)
    runs |= {
        "gradient of wolf": partial(jax.jit(slope), rk.wolf(3.0), ys),
        "study of the four": partial(rk.study, *given, steps=steps, replicates=series),
        "dynamax": _mapped(peers.dynamax_means, (None, 0), model, ys),
    }
    race(f"filter_batch, 4x2, {series} x {steps}", series * steps, runs)


def own_models(size: str, series: int = 1000, steps: int = 1000) -> None:
    """``vmap`` with a model for each series."""
    models = jax.vmap(partial(dense_model, size))(jnp.linspace(0.5, 2, series))
    ys = jnp.asarray(readings(size, series, steps))
    ours = jax.jit(jax.vmap(_means, (None, 0, 0)))
    runs = {
        "jrobkal": partial(ours, rk.rls_ao(HEIGHT), models, ys),
        "dynamax": _mapped(peers.dynamax_means, (0, 0), models, ys),
    }
    race(
        f"a model for each series, {size}",
        series * steps,
        runs,
        partial(ours, rk.rls_ao(np.inf), models, ys),
    )


def long_series(size: str, steps: int = 100_000) -> None:
    """One series, the default method and all outputs."""
    model = dense_model(size)
    data = readings(size, steps)
    method = rk.rls_ao()
    y = jnp.asarray(data)
    runs = {
        "jrobkal": lambda: rk.filter(method, model, y),
        "statsmodels": peers.statsmodels_run(model, data),
        "dynamax": partial(jax.jit(peers.dynamax_means), model, y),
        "cuthbert": partial(jax.jit(peers.cuthbert_means), model, y),
    }
    race(f"one long series, {size}", steps, runs, partial(_means, rk.rls_ao(radius=0.0), model, y))


def gradient(size: str = "4x2", steps: int = 10_000) -> None:
    """The gradient of Kalman's log-likelihood in the whole model."""
    model = dense_model(size)
    y = jnp.asarray(readings(size, steps))
    ours = jax.jit(jax.grad(lambda model, y: rk.filter(rk.kalman(), model, y).log_likelihood))
    theirs = jax.jit(jax.grad(lambda model, y: peers.dynamax_filter(model, y).marginal_loglik))
    runs = {
        "jrobkal": lambda: ours(model, y).transition,
        "dynamax": lambda: theirs(model, y).transition,
    }
    race(f"gradient of the log-likelihood, {size}", steps, runs, runs["jrobkal"])


def own_gaps(size: str = "4x2", series: int = 1000, steps: int = 500) -> None:
    """A tenth of the rows missing, in other places in each series."""
    model = dense_model(size)
    data = readings(size, series, steps)
    method = rk.rls_ao(HEIGHT)
    data[np.random.default_rng(2).random((series, steps)) < 0.1] = np.nan
    ys = jnp.asarray(data)
    runs = {
        "jrobkal": lambda: rk.filter_batch(method, model, ys).mean,
        "simdkalman": peers.simdkalman_run(model, data),
    }
    race(
        f"a batch with its own gaps, {size}",
        series * steps,
        runs,
        lambda: rk.filter_batch(rk.rls_ao(np.inf), model, ys).mean,
    )


def calibration(size: str = "4x2") -> None:
    """One height, steady state included."""
    model = dense_model(size)
    for name, solve in (("premium", rk.height_for_premium), ("radius", rk.height_for_radius)):
        compiled = jax.jit(solve)
        value = jnp.asarray(0.05)
        rival = partial(peers.monte_carlo_height, model, **{name: 0.05})
        np.testing.assert_allclose(solve(model, 0.05), rival(), rtol=0.02)
        # Several calls in a row, since a single one would mostly measure caches that the rival
        # emptied.
        runs = {
            "jrobkal": lambda compiled=compiled, value=value: [
                compiled(model, value).block_until_ready() for _ in range(20)
            ],
            "numpy, Monte Carlo": lambda rival=rival: [rival() for _ in range(20)],
        }
        race(f"height_for_{name}, {size}, per call", 20, runs)


def _paper_study(
    replicates: int, scenarios: dict[str, Any], names: tuple[str, ...]
) -> Callable[[], Any]:
    methods = {name: method for name, method in rk.paper.methods().items() if name in names}
    return partial(
        rk.study,
        methods,
        rk.paper.model(),
        scenarios,
        jax.random.key(0),
        steps=50,
        replicates=replicates,
    )


def paper_study(replicates: int = 200_000) -> None:
    """Kalman and the three rLS filters in one scenario, against drawing the normals alone."""
    normals = jax.jit(lambda key: jax.random.normal(key, (replicates, 101), dtype()))
    runs = {
        "normals": partial(normals, jax.random.key(0)),
        "jrobkal": _paper_study(
            replicates,
            {"ioao": rk.paper.scenarios()["ioao"]},
            ("kalman", "rls_io", "rls_ao", "rls_ioao"),
        ),
    }
    race("the paper's study, one scenario", replicates * 50, runs)


def million() -> None:
    """All of the paper's methods and scenarios."""
    for replicates in (10_000, 100_000, 1_000_000):
        elapsed = seconds(_paper_study(replicates, rk.paper.scenarios(), tuple(rk.paper.methods())))
        print(
            f"{replicates:>9,} replicates: {elapsed:5.1f} s, peak {peak_mebibytes():.0f} MiB "
            f"[{dtype()}]"
        )


def first_call(size: str, default: bool) -> None:
    """The first call in a process, which is all compilation."""
    model = dense_model(size)
    y = jnp.asarray(readings(size, 100))
    method = rk.rls_ao() if default else rk.rls_ao(HEIGHT)
    jax.jit(peers.dynamax_filter)(dense_model("scalar"), readings("scalar", 3))
    ours = seconds(lambda: rk.filter(method, model, y))
    theirs = seconds(lambda: jax.jit(peers.dynamax_filter)(model, y))
    print(
        f"first call, {size}, {'radius' if default else 'b'}: jrobkal {ours:.2f} s, dynamax "
        f"{theirs:.2f} s [{dtype()}]"
    )


def first_default_call(name: str) -> None:
    """The first call with all defaults, which include a diffuse start. dynamax needs a prior."""
    y = jnp.asarray(readings("4x2", 100))
    jax.jit(peers.dynamax_filter)(dense_model("scalar"), readings("scalar", 3))
    model, finite = rk.constant_velocity(1.0, 0.1, 1.0), tracking()
    ours = seconds(lambda: rk.filter(getattr(rk, name)(), model, y))
    theirs = seconds(lambda: jax.jit(peers.dynamax_filter)(finite, y))
    print(f"first call, diffuse, {name}: jrobkal {ours:.2f} s, dynamax {theirs:.2f} s [{dtype()}]")


def methods(size: str, series: int = 500, steps: int = 200) -> None:
    """Time every method and verb, on one series and on a batch with gaps of its own."""
    model = dense_model(size)
    data = readings(size, series, steps)
    y = jnp.asarray(data[:50].reshape(50 * steps, -1))
    named = {name: method for name, method in contenders().items() if name != "switching(0)"}
    single = {name: partial(rk.filter, method, model, y) for name, method in named.items()}
    single |= {
        f"smooth {name}": partial(rk.smooth, named[name], model, y)
        for name in ("kalman", "switching")
    }
    race(
        f"one series, all outputs, {size}",
        len(y),
        single | {"median_hybrid": partial(rk.median_hybrid, y)},
        rounds=5,
    )
    data[np.random.default_rng(2).random((series, steps)) < 0.1] = np.nan
    ys = jnp.asarray(data)
    runs = {name: partial(rk.filter_batch, method, model, ys) for name, method in named.items()}
    race(f"a batch with its own gaps, means, {size}", series * steps, runs, rounds=5)


def scaling(size: str = "4x2") -> None:
    """Ten times the steps and ten times the series. Memory is what XLA plans for buffers."""
    model = dense_model(size)
    method = rk.rls_ao(HEIGHT)
    for series, steps in ((2000, 1000), (2000, 10_000), (20_000, 1000)):
        ys = jnp.asarray(readings(size, series, steps))
        compiled = jax.jit(rk.filter_batch).lower(method, model, ys).compile()
        memory = compiled.memory_analysis()
        run = partial(compiled, method, model, ys)
        elapsed = np.median([seconds(run) for _ in range(5)])
        planned = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20
        print(f"scaling, {series:>6} x {steps:>6}: {elapsed:.3f} s, {planned:.0f} MiB [{dtype()}]")


def monthly(count: int = 20) -> None:
    """The robust fit and smoother on a monthly series, beside statsmodels' Gaussian ones."""
    ys = [simulated.monthly(seed)[1].astype(dtype()) for seed in range(count)]

    def ours(y: Any) -> Any:
        fitted = rk.fit(simulated.MONTHLY_PARTS, y)
        return rk.smooth(fitted.method, fitted.model, y).obs_mean

    warnings.simplefilter("ignore")
    first = seconds(partial(ours, ys[0]))
    similar = seconds(partial(ours, simulated.monthly(0, 150)[1].astype(dtype())))
    print(f"monthly fit and smooth: first call {first:.1f} s, then with 150 steps {similar:.2f} s")
    runs = {
        "jrobkal": lambda: [ours(y) for y in ys],
        "statsmodels": lambda: [peers.statsmodels_monthly(y) for y in ys],
    }
    race("monthly fit and smooth, per series", count, runs, rounds=3)


def monthly_at_scale() -> None:
    """The robust smoother on 1,000 monthly series under ``vmap``, and on one of 100,000 steps."""
    model = simulated.monthly_model()
    method = rk.switching()
    ys = np.array([simulated.monthly(seed)[1] for seed in range(1000)], dtype())
    mapped = jax.jit(jax.vmap(lambda y: rk.smooth(method, model, y).obs_mean)).lower(ys).compile()
    print(f"smooth of 1,000 monthly series: {seconds(partial(mapped, ys)):.1f} s")
    y = simulated.monthly(0, 100_000)[1].astype(dtype())
    print(
        "smooth of 100,000 steps, with compiling: "
        f"{seconds(partial(rk.smooth, method, model, y)):.1f} s"
    )
    print(f"peak {peak_mebibytes():.0f} MiB")


CASES: dict[str, Callable[[], None]] = {
    "batch-scalar": partial(batch, "scalar", 10_000, 1000),
    "batch-4x2": partial(batch, "4x2", 2000, 1000),
    "batch-16x8": partial(batch, "16x8", 500, 500),
    "batch-short": short_batch,
    "batch-robust": own_covariances,
    "models-scalar": partial(own_models, "scalar"),
    "models-4x2": partial(own_models, "4x2"),
    "long-scalar": partial(long_series, "scalar"),
    "long-4x2": partial(long_series, "4x2"),
    "gradient": gradient,
    "gaps": own_gaps,
    "calibration": calibration,
    "study": paper_study,
    "first-b": partial(first_call, "4x2", False),
    "first-radius": partial(first_call, "4x2", True),
    "first-rls_ao": partial(first_default_call, "rls_ao"),
    "first-student": partial(first_default_call, "student"),
    "first-64": partial(first_call, "64x8", True),
    "methods-scalar": partial(methods, "scalar"),
    "methods-4x2": partial(methods, "4x2"),
    "monthly": monthly,
    "monthly-at-scale": monthly_at_scale,
    "season-12": partial(everyday.seasonal, 12, 1000),
    "season-52": partial(everyday.seasonal, 52, 1000),
    "season-168": partial(everyday.seasonal, 168, 1000),
    "precisions": everyday.precisions,
    "many-states": partial(everyday.wide, 120, 8),
    "many-sensors": partial(everyday.wide, 6, 300),
    "uneven": everyday.uneven,
    "uneven-long": partial(everyday.uneven, 20_000),
    "switching": everyday.switching,
    "first-fit": everyday.first_fit,
    "online": everyday.online,
    "own-times": everyday.own_times,
    "network": everyday.network,
    "imm": everyday.imm,
    "dated": everyday.dated,
    "unscented": everyday.unscented,
    "clean-first": cleaning.first_call,
    "clean-half-hourly": cleaning.half_hourly,
    "clean-table": cleaning.table,
    "clean-long": partial(cleaning.long_level, 20_000),
    "clean-longer": partial(cleaning.long_level, 200_000),
    "metrics": studies.metrics,
    "worst-case": studies.worst_case,
    "long-gradient": studies.long_gradient,
    "scaling": scaling,
    "million": million,
}
