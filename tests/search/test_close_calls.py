"""Units do not tip a close call, on random models whose outliers are hard to tell from noise.

The units are powers of 2, which change no rounding. So any difference is a fault in a formula.
"""

import numpy as np
import pytest

import jrobkal as rk
from tests.inference.test_units import assert_same_states, in_units, unit_free
from tests.support import METHODS, close

STEPS = 40


def random_model(random, kind, states):
    """Return F, Z, Q and V of a model with two sensors."""
    transition = random.normal(size=(states, states))
    transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
    observation = random.normal(size=(2, states))
    state_cov = np.diag(random.uniform(0.01, 1, states))
    obs_cov = np.diag(random.uniform(0.3, 3, 2))
    if kind == "like sensors":
        transition = np.diag(np.linspace(1, 0.2, states))
        observation[1] = 2 * observation[0]
    elif kind == "autoregression":
        transition = np.eye(states, k=-1)
        transition[0] = 0.9 * random.dirichlet(np.ones(states))
        observation[:, 1:] = state_cov[1:] = 0
    elif kind == "exact sensor":
        obs_cov[0] = 0
    return transition, observation, state_cov, obs_cov


def cases(count, states=3):
    """Yield a model's matrices, readings, and units for the states and for the sensors."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        kind = ("general", "like sensors", "autoregression", "exact sensor")[seed % 4]
        matrices = random_model(random, kind, states)
        y = random.normal(size=(STEPS, 2)) * np.where(random.random((STEPS, 2)) < 0.1, 8, 1)
        y += 4 * np.cumsum(random.random((STEPS, 1)) < 0.05, 0) * matrices[1][:, 0]
        y[random.random(y.shape) < 0.05] = np.nan
        yield matrices, y, *(2.0 ** random.integers(-20, 21, size) for size in (states, 2))


def check(verb, method, count, first, observation_factors=1):
    for (f, z, q, v), y, states, sensors in cases(count):
        matrices = f, observation_factors * z, q, v
        expected = verb(method, in_units(matrices, states**0, sensors**0, np.float64), y)
        ours = verb(method, in_units(matrices, states, sensors, np.float64), y * sensors)
        assert_same_states(ours, expected, states, np.float64, first)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS[1:])
def test_filters(name):
    special = {"switching": rk.switching(1), "adaptive": rk.adaptive(rk.wolf())}
    check(rk.filter, special.get(name) or unit_free(name), 40, first=8)


@pytest.mark.slow
def test_a_range_of_radii_in_a_model_that_varies_in_time():
    method = rk.rls_ao(radius=(0.01, 0.2), norm="mahalanobis")
    factors = np.random.default_rng(0).uniform(0.5, 2, (STEPS, 2, 1))
    check(rk.filter, method, 8, first=8, observation_factors=factors)


@pytest.mark.slow
def test_the_search():
    check(rk.smooth, rk.switching(), 40, first=0)


@pytest.mark.slow
def test_the_steady_state():
    for matrices, _, states, sensors in cases(100, states=10):
        expected = rk.steady_state(in_units(matrices, states**0, sensors**0, np.float64))
        ours = rk.steady_state(in_units(matrices, states, sensors, np.float64))
        close(ours.predicted_cov / np.outer(states, states), expected.predicted_cov, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_a_reading_that_identifies_a_state_has_no_standardized_innovation(unit):
    model = rk.regression(unit * np.arange(1.0, 5.0), obs_var=1.0)
    out = rk.filter(rk.kalman(), model, [1.0, 2.0, 3.0, 4.0])
    assert np.isnan(out.standardized_innovation[:, 0]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_states_units_do_not_decide_whether_noiseless_data_is_possible(dtype):
    def log_likelihood(y, unit):
        transition = np.array([[1, 1 / unit], [0, 1]], dtype)
        line = rk.linear_model(transition, np.array([1, 0], dtype), dtype(0), dtype(0))
        return rk.filter(rk.kalman(), line, np.array(y, dtype)).log_likelihood

    for unit in (1e-6, 1.0, 1e6) if dtype is np.float32 else (1e-12, 1.0, 1e12):
        assert log_likelihood([1, 2, 3, 4.5, 5], unit) == -np.inf
        # The first two readings identify the line, which then passes through zero.
        close(log_likelihood([0.3, 0.2, 0.1, 0, -0.1], unit), np.log(unit / (2 * np.pi)), 1e-5)


def test_a_zero_that_holds_the_rounding_of_another_sensor_is_possible():
    model = rk.linear_model(np.eye(2), [[1, 0], [1, 3], [0, 1]], 0.0, 0.0)
    y = [[0.3, 0.1 + 0.2, np.nan], [np.nan, np.nan, 0]]
    assert np.isfinite(rk.filter(rk.kalman(), model, y).log_likelihood)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["kalman", pytest.param("switching", marks=pytest.mark.slow)])
def test_collinear_regressors_leave_the_signals_variance_right(name, dtype):
    random = np.random.default_rng(0)
    x = 1 + random.normal(size=60)
    y = (0.5 * random.normal(size=60).cumsum() + 3 * x + random.normal(size=60)).astype(dtype)

    def smoothed(regressors):
        level = rk.local_level(dtype(0.2), dtype(1))
        model = rk.combine(level, rk.regression(regressors.astype(dtype)))
        return rk.smooth(getattr(rk, name)(), model, y)

    expected = smoothed(x)
    tolerance = 1e-3 if dtype is np.float32 else 1e-8
    for unit in (1e-6, 1.0, 1e6):
        out = smoothed(unit * np.c_[x, 3 * x, 0 * x])
        close(out.obs_mean, expected.obs_mean, 0, atol=tolerance)
        close(out.signal_cov, expected.signal_cov, tolerance)
        close(out.cov[:, 0, 0], expected.cov[:, 0, 0], tolerance)
        assert (np.diagonal(out.cov, 0, 1, 2)[:, 1:] > 1e11).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kalman", "switching"])
def test_levels_that_only_a_wide_prior_tells_apart_keep_its_variance(name):
    y = np.random.default_rng(0).normal(size=60).astype(np.float32)
    level = rk.local_level(0.1, 0.5, 0.0, 1e10)
    model = rk.combine(level, level, rk.seasonal(9, 0.01, 0.0, 0.0, 1.0))
    out = rk.smooth(getattr(rk, name)(), model, y)
    # Their sum is known, and their difference keeps the prior's variance of 2e10.
    close(out.cov[:, 0, 0], 0.5e10, 1e-2)
    assert (out.signal_cov > 0).all() and (out.signal_cov < 1.5).all()


@pytest.mark.slow
def test_a_prior_that_is_very_wide_for_only_some_harmonics_is_smoothed_in_float32():
    level = rk.local_level(0.0, 1.0, 0.0, 1e8)
    model = rk.combine(level, rk.seasonal(365.25, 0.0, 0.0, np.zeros(6), 1e8, harmonics=3))
    y = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    angles = 2 * np.pi / 365.25 * np.outer(np.arange(1000), [1, 2, 3])
    basis = np.linalg.qr(np.column_stack([np.ones(1000), np.cos(angles), np.sin(angles)]))[0]
    out = rk.smooth(rk.kalman(), model, y)
    close(out.obs_mean[:, 0], basis @ (basis.T @ y), atol=1e-4)
    close(out.signal_cov[:, 0, 0], (basis**2).sum(1), atol=1e-5)
