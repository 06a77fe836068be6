"""``smooth`` with ``switching``: the search over the whole series."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from benchmarks import series
from jrobkal import outliers
from jrobkal.search import shocks
from jrobkal.search.scores import both_passes
from tests.support import assert_gradient, close, dirty_data, random_model

KEY, LEVEL = jax.random.key(0), rk.local_level(1.0, 1.0)


def smoothed(model, y, **rates):
    return rk.smooth(rk.switching(**rates), model, y)


def mse(estimate, truth):
    return np.mean((np.ravel(estimate) - np.ravel(truth)) ** 2)


@pytest.mark.parametrize(
    ("model", "q"),
    [
        (LEVEL, 1),
        (random_model(), 2),
        pytest.param(series.monthly_model(), 1, marks=pytest.mark.slow),
    ],
)
def test_without_outliers_it_is_kalmans_smoother(model, q):
    y = dirty_data(q=q, steps=150)
    ours, exact = smoothed(model, y, ao_rate=0, io_rate=0), rk.smooth(rk.kalman(), model, y)
    for name in ("mean", "cov", "obs_mean", "signal_cov", "obs_weight"):
        close(getattr(ours, name), getattr(exact, name), 1e-6, atol=1e-8)


def test_a_shocks_score_gives_the_exact_gain_in_likelihood():
    model, y = random_model(), dirty_data(steps=30)
    readings = shocks.screened(jnp.asarray(y), jnp.int32(30))
    passes = both_passes(
        model, readings, shocks.layouts(model, readings).directions, shocks.all_off(model, y)
    )

    def likelihood(extra):
        noisier = rk.linear_model(
            *(getattr(model, name) for name in names), model.obs_cov[None] + extra, *start
        )
        return rk.filter(rk.kalman(), noisier, y).log_likelihood

    names, start = (
        ("transition", "observation", "state_cov"),
        (model.initial_mean, model.initial_cov),
    )
    (u, d), extra = passes.scores[:2], np.zeros((30, 2, 2))
    plain, extra[8, 0, 0], extra[10, 1, 1] = likelihood(extra.copy()), 50, 50
    u, cross = np.array([u[8, -2], u[10, -1]]), d[2, -2, -1, 8]
    d = np.array([[d[0, -2, -2, 8], cross], [cross, d[0, -1, -1, 10]]])
    gain = 0.5 * (
        u @ np.linalg.solve(np.eye(2) / 50 + d, u) - np.linalg.slogdet(np.eye(2) + 50 * d)[1]
    )
    close(gain, likelihood(extra) - plain)


@pytest.mark.long
@pytest.mark.slow
def test_the_monthly_case_is_near_the_oracle():
    errors = []
    for truth, y, bad in map(series.monthly, range(30)):
        errors.append(
            [
                mse(smoothed(series.monthly_model(), y).obs_mean, truth),
                mse(series.monthly_oracle(y, bad), truth),
            ]
        )
    ours, oracle = np.transpose(errors)
    assert ours.mean() <= 0.5
    assert np.median(ours / oracle) <= 1.1


@pytest.mark.slow
def test_a_bad_reading_in_the_first_cycle_and_a_jump_in_slope():
    random, t = np.random.default_rng(0), np.arange(144)
    truth = np.resize(5 * random.normal(size=12), 144) + 2 * np.maximum(t - 70, 0)
    out = smoothed(series.monthly_model(0.01), truth + random.normal(size=144) + 50 * (t == 3))
    assert np.flatnonzero(out.ao_probability > 0.5).tolist() == [3]
    assert np.abs(out.obs_mean[:, 0] - truth).max() < 2
    close(out.mean[np.array([60, 80]), 1], [0, 2], atol=0.1)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("bias", [None, 15.0])
def test_each_of_eight_sensors_is_judged_by_itself(bias):
    model, errors = rk.linear_model(1.0, np.ones((8, 1)), 1.0, np.ones(8)), []
    for seed in range(8):
        truth, y, bad = series.sensors(seed, bias)
        out = smoothed(model, y)
        errors.append(
            [
                mse(out.mean, truth),
                mse(rk.smooth(rk.kalman(), model, np.where(bad, np.nan, y)).mean, truth),
            ]
        )
        assert np.mean((np.asarray(out.obs_weight) < 0.5) == bad) > 0.98
    assert np.divide(*np.mean(errors, 0)) <= 1.15


@pytest.mark.parametrize("length", [1, 3, 10, 40])
def test_a_burst_of_any_length_is_bridged(length):
    random = np.random.default_rng(length)
    y = random.normal(size=150)
    y[50 : 50 + length] += 30 * random.normal(size=length) + 20
    assert np.abs(smoothed(rk.local_level(1e-3, 1.0), y).mean).max() < 1.5


@pytest.mark.long
@pytest.mark.slow
def test_clean_data_costs_little_and_the_bands_cover():
    scenarios = (), (outliers.additive(0.05, 20.0), outliers.innovation(0.02, 20.0))
    for scenario in scenarios:
        runs = [
            rk.simulate(rk.paper.model(), key, 150, scenario) for key in jax.random.split(KEY, 30)
        ]
        outs, states = (
            [smoothed(LEVEL, run.observations) for run in runs],
            np.array([run.states for run in runs]),
        )
        errors = np.array([out.mean for out in outs]) - states
        assert (
            0.92 <= np.mean(errors**2 < 1.96**2 * np.array([out.cov[:, 0] for out in outs])) <= 0.98
        )
        if not scenario:
            plain = [rk.smooth(rk.kalman(), LEVEL, run.observations).mean for run in runs]
            assert np.mean(errors**2) <= 1.05 * mse(plain, states)


@pytest.mark.long
@pytest.mark.slow
def test_the_bands_cover_under_heavy_tailed_noise():
    random = np.random.default_rng(0)
    states = random.normal(size=(60, 190)).cumsum(1)
    outs = [smoothed(LEVEL, x + random.standard_t(3, len(x))) for x in states]
    errors, variances = (
        np.array([out.mean[:, 0] for out in outs]) - states,
        np.array([x.cov[:, 0, 0] for x in outs]),
    )
    assert 0.92 <= np.mean(errors**2 < 1.96**2 * variances) <= 0.98


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_absurd_readings_and_series_with_nothing_in_them(dtype):
    noise = np.random.default_rng(0).normal(size=150).astype(dtype)
    for size in (1e3, 1e6, 1e15, float(np.finfo(dtype).max) / 2):
        out = smoothed(LEVEL, np.where(np.arange(150) == 70, dtype(size), noise))
        assert out.mean.dtype == dtype
        assert out.obs_weight[70, 0] < 1e-3
        assert np.abs(out.mean).max() < 3
    for value in (0.0, 7.0):
        close(smoothed(LEVEL, np.full(150, value, dtype)).mean, value, 1e-5)
    assert np.isfinite(smoothed(LEVEL, np.full(150, np.nan, dtype)).mean).all()
    assert smoothed(LEVEL, noise[:0]).mean.shape == (0, 1)


@pytest.mark.slow
def test_a_nonlinear_model_with_correlated_noise():
    def observe(state):
        return jnp.stack([state[0], 3 * jnp.tanh(state[0] / 3)])

    model = rk.nonlinear_model(
        lambda x: 0.95 * x, observe, 0.1, [[0.2, 0.1], [0.1, 0.2]], [0.0], 1.0
    )
    run = rk.simulate(model, KEY, 120)
    bad = np.zeros((120, 2), bool)
    bad[[10, 50, 51, 90], [0, 1, 1, 0]] = True
    y = np.asarray(run.observations)
    out, oracle = (
        smoothed(model, y + 25 * bad),
        rk.smooth(rk.kalman(), model, np.where(bad, np.nan, y)),
    )
    assert np.asarray(out.obs_weight)[bad].max() < 0.01
    assert np.asarray(out.obs_weight)[~bad].mean() > 0.98
    assert mse(out.mean, run.states) < 1.1 * mse(oracle.mean, run.states)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_eager_calls():
    ys = np.stack([dirty_data(seed, q=1, steps=64) for seed in range(3)])
    mapped = jax.jit(jax.vmap(lambda y: smoothed(LEVEL, y)))(ys)
    for (i, y), name in itertools.product(enumerate(ys), ("mean", "cov", "ao_probability")):
        close(getattr(mapped, name)[i], getattr(smoothed(LEVEL, y), name), 1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_gradient_in_variances_and_readings():
    y = dirty_data(q=1)

    def loss(x):
        out = smoothed(rk.local_level(x[0], x[1]), y + x[2] * np.sin(np.arange(40.0))[:, None])
        return (out.mean**2).mean() + out.cov.mean()

    assert_gradient(loss, [0.7, 3.0, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_a_wide_prior_costs_no_digits(dtype, tolerance):
    y = np.random.default_rng(0).normal(size=40).cumsum()
    never = rk.switching(ao_rate=0, io_rate=0)
    for width in (1e4, 1e6, 1e12):
        trend = rk.local_linear_trend(0.1, 0.001, 1.0, np.zeros(2), width)
        # Beside a diffuse season the trend's prior moves on by a step, which correlates it.
        model = rk.combine(trend, rk.seasonal(4, 0.01))
        ours, expected = rk.smooth(never, model, y.astype(dtype)), rk.smooth(rk.kalman(), model, y)
        close(ours.mean, expected.mean, 0, atol=tolerance)
        close(ours.cov, expected.cov, 0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("slope_var", "gap"), [(0.01, slice(30, 330)), (0.0, slice(0))])
def test_float32_covariances_survive_a_long_gap_and_a_fixed_slope(slope_var, gap):
    model = rk.local_linear_trend(10 * slope_var, slope_var, 1.0)
    y = np.array(rk.simulate(model, KEY, 380).observations)
    y[gap] = np.nan
    ours = smoothed(model, y.astype(np.float32), ao_rate=0, io_rate=0)
    expected = rk.smooth(rk.kalman(), model, y)
    deviations = np.sqrt(np.diagonal(expected.cov, 0, 1, 2))
    scale = deviations[:, :, None] * deviations[:, None]
    close(np.asarray(ours.cov) / scale, expected.cov / scale, 0, atol=1e-3)
