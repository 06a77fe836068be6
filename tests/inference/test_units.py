"""No answer depends on units or on how it is called, with XLA optimizing as for users."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import METHODS, close, default

pytestmark = pytest.mark.optimized
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
STEPS, SETTLED = 60, 30
DECADES = {np.float64: 12, np.float32: 6}
# In standard deviations of the estimate.
TOLERANCE = {np.float64: 1e-6, np.float32: 5e-3}


def unit_free(name):
    ao, io = rk.rls_ao(norm="mahalanobis"), rk.rls_io(norm="mahalanobis")
    special = {"rls_ao": ao, "rls_io": io, "rls_ioao": rk.rls_ioao(ao, io)}
    return special.get(name) or default(name)


def problem(kind, seed):
    """Return F, Z, Q and V of a model with a diffuse start, and readings with outliers and gaps."""
    random = np.random.default_rng(seed)
    trend = rk.local_linear_trend(0.2, 0.01, 1.0)
    if kind == "redundant":
        # Three correlated sensors see two states.
        observation = np.array([[1, 0], [1, 0], [1 + 0.3 * random.normal(), 1]])
        f, z, q, v = np.eye(2), observation, np.diag([0.2, 0.1]), np.eye(3) + 0.2
    else:
        season = [rk.seasonal(9, 0.05)] if kind == "season" else []
        model = rk.combine(trend, *season, rk.regression(1 + random.normal(size=STEPS)))
        f, z, q, v = map(
            np.array, (model.transition, model.observation, model.state_cov, model.obs_cov)
        )
        if kind == "sensors":
            z, v = (
                np.concatenate([z, np.tile([[[1.0, 0, 0]]], (STEPS, 1, 1))], 1),
                np.diag([1.0, 2.0]),
            )
    y = np.array(
        rk.simulate(rk.linear_model(f, z, q, v, 0, 4), jax.random.key(seed), STEPS).observations
    )
    y[35, 0] += 15
    y[45:] += 12
    y[1, 0] = y[40] = np.nan
    return (f, z, q, v), y


def in_units(matrices, states, sensors, dtype):
    f, z, q, v = matrices
    scaled = (
        states[:, None] * f / states,
        sensors[:, None] * z / states,
        np.outer(states, states) * q,
        np.outer(sensors, sensors) * v,
    )
    return rk.linear_model(*(x.astype(dtype) for x in scaled))


def assert_same_states(ours, expected, units, dtype, first=SETTLED):
    """Compare means and covariances in the expected standard deviations."""
    deviations = np.sqrt(np.diagonal(expected.cov, axis1=1, axis2=2))[first:]
    scale = deviations[:, :, None] * deviations[:, None]
    mean, cov = np.asarray(ours.mean, float) / units, np.asarray(ours.cov, float)
    close((mean - np.asarray(expected.mean))[first:] / deviations, 0, atol=TOLERANCE[dtype])
    difference = cov / np.outer(units, units) - np.asarray(expected.cov)
    close(difference[first:] / scale, 0, atol=TOLERANCE[dtype])


def check_rescaling(verb, name, kind, dtype, seeds):
    method = unit_free(name)
    for seed in seeds:
        matrices, y = problem(kind, seed)
        p, q = len(matrices[0]), y.shape[1]
        random, most = np.random.default_rng(seed), DECADES[dtype]
        expected = verb(method, in_units(matrices, np.ones(p), np.ones(q), dtype), y.astype(dtype))
        # One unit at a time goes to either end of the range, and then all of them move at once.
        lone = np.eye(p + q)[random.integers(p)], np.eye(p + q)[p + random.integers(q)]
        decades = [sign * most * each for each in lone for sign in (1, -1)]
        for units in 10.0 ** np.array([*decades, random.uniform(-most / 2, most / 2, p + q)]):
            model = in_units(matrices, units[:p], units[p:], dtype)
            ours = verb(method, model, (y * units[p:]).astype(dtype))
            assert_same_states(ours, expected, units[:p], dtype, SETTLED * (verb is rk.filter))


@precisions
@pytest.mark.parametrize("kind", ["sensors", pytest.param("season", marks=pytest.mark.slow)])
def test_kalmans_filter_rescales(kind, dtype):
    check_rescaling(rk.filter, "kalman", kind, dtype, range(3))


@pytest.mark.slow
@precisions
@pytest.mark.parametrize("name", METHODS[1:])
def test_every_filter_rescales(name, dtype):
    # These three compare the sensors with each other.
    kind = "redundant" if name in ("rls_io", "student", "switching") else "sensors"
    check_rescaling(rk.filter, name, kind, dtype, range(4))


@pytest.mark.slow
@precisions
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("kalman", "season"),
        *((name, "sensors") for name in ("rls_ao", "switching")),
    ],
)
def test_smoothers_rescale(name, kind, dtype):
    check_rescaling(rk.smooth, name, kind, dtype, range(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("kalman", np.float32), *zip(METHODS[:8], [np.float64, np.float32] * 4, strict=True)],
)
def test_time_rescales_and_every_way_of_calling_agrees(name, dtype):
    # Each way compiles anew, and the tests above have the default radius and lag.
    sooner = {"rls_ao": rk.rls_ao(2.0, norm="mahalanobis"), "switching": rk.switching(1)}
    method, random = sooner.get(name) or unit_free(name), np.random.default_rng(0)
    dt = random.uniform(0.5, 1.5, STEPS)
    # Two axes take these methods minutes to compile, and other tests give them several sensors.
    dim = 1 if name in ("rls_io", "rls_ioao", "switching") else 2
    y = (2 * np.cumsum(dt)[:, None] + random.normal(size=(STEPS, dim))).astype(dtype)
    y[35, 0] += 20
    y[2, -1] = y[40] = np.nan

    def model_in(unit):
        accel_var, noise = dtype(0.1 / unit**3), dtype(1)
        return rk.constant_velocity((unit * dt).astype(dtype), accel_var, noise, dim=dim)

    model, ones = model_in(1.0), np.ones(2 * dim)
    expected = rk.filter(method, model, y)
    for unit in 10.0 ** (DECADES[dtype] * np.array([-1, -0.4, 1])):
        ours = rk.filter(method, model_in(unit), y)
        assert_same_states(ours, expected, np.array([1, 1 / unit] * dim), dtype, 5)
    assert_same_states(jax.jit(rk.filter)(method, model, y), expected, ones, dtype, 5)
    mapped = jax.vmap(rk.filter, (None, None, 0))(method, model, np.stack([y[::-1], y]))
    assert_same_states(jax.tree.map(lambda x: x[1], mapped), expected, ones, dtype, 5)
    state, means = rk.init(method, model), []
    for reading in y:
        state, out = rk.step(method, model, state, reading)
        means.append(out.mean)
    close(means[5:], expected.provisional_mean[5:], 0, atol=TOLERANCE[dtype])


@precisions
def test_a_regressor_in_any_unit_is_forecast(dtype):
    for unit in 10.0 ** (DECADES[dtype] * np.array([-1, 0, 2 / 3, 3 / 4, 1])):
        x = (unit * np.array([1, 1.1, 1.2, 1.3])).astype(dtype)
        model = rk.combine(rk.local_level(dtype(0), dtype(0.01)), rk.regression(x))
        out = rk.forecast(rk.kalman(), model, np.array([10, 20, 30], dtype), 1)
        close(out.obs_mean, [[40]], 1e-4)
        # A line through three equally spaced points has the leverage 1/3 + 4/2 at the next one.
        close(out.obs_cov, [[[0.01 * (1 + 7 / 3)]]], 1e-3)


def test_stamps_a_millisecond_apart():
    stamps = np.datetime64("2024-01-01") + np.arange(300) * np.timedelta64(1, "ms")
    model = rk.constant_velocity(stamps, 0, 1e-4, dim=2)
    y = np.outer(np.arange(300) / 1000, [20, 20])
    for run in (rk.filter, jax.jit(rk.filter)):
        close(run(rk.kalman(), model, y).mean[-1, 1::2] / 86_400, [20, 20])


def slow_season(harmonics):
    """Return a model that is a regression on a line and yearly waves, readings, and their fit."""
    t, random = np.arange(1100), np.random.default_rng(0)
    angles = np.outer(t, np.arange(1, harmonics + 1)) * 2 * np.pi / 365.25
    design = np.c_[t**0, t / 1000, np.cos(angles), np.sin(angles)]
    y = design @ random.normal(size=design.shape[1]) + 0.3 * random.normal(size=len(t))
    basis = np.linalg.qr(design)[0]
    season = rk.seasonal(365.25, 0, harmonics=harmonics)
    model = rk.combine(rk.local_linear_trend(0, 0, 0.09), season)
    return model, y, basis @ (basis.T @ y), 0.09 * (basis**2).sum(1)


@precisions
@pytest.mark.parametrize("harmonics", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_a_slow_season_is_smoothed_by_least_squares(harmonics, dtype):
    model, y, fitted, variances = slow_season(harmonics)
    tolerance = 1e-8 if dtype is np.float64 else 2e-3
    out = rk.smooth(rk.kalman(), model, y.astype(dtype))
    close(out.obs_mean[:, 0], fitted, 0, atol=tolerance)
    close(out.signal_cov[:, 0, 0], variances, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "variance", "tolerance"), [(np.float32, 1e12, 2e-3), (np.float64, 1e20, 1e-8)]
)
def test_so_it_is_under_a_very_wide_prior(dtype, variance, tolerance):
    season, y, fitted, variances = slow_season(3)
    model = rk.linear_model(season.transition, season.observation, 0, 0.09, np.zeros(8), variance)
    out = rk.smooth(rk.kalman(), model, y.astype(dtype))
    close(out.obs_mean[:, 0], fitted, 0, atol=tolerance)
    close(out.signal_cov[:, 0, 0], variances, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "variance"), [(np.float32, 1e20), (np.float64, 1e35)])
def test_a_prior_too_wide_for_the_precision_costs_a_filter_less_than_its_own_error(dtype, variance):
    season, y, fitted, variances = slow_season(3)
    model = rk.linear_model(season.transition, season.observation, 0, 0.09, np.zeros(8), variance)
    last = rk.filter(rk.kalman(), model, y.astype(dtype)).mean[-1]
    close(
        np.asarray(season.observation) @ np.asarray(last), fitted[-1], 0, atol=variances[-1] ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rls_io", "rls_ioao", "acm", "student"])
def test_so_it_is_by_robust_methods_that_clip_nothing(name):
    ao, io = rk.rls_ao(np.inf), rk.rls_io(np.inf)
    method = {
        "rls_io": io,
        "rls_ioao": rk.rls_ioao(ao, io),
        "acm": rk.acm(np.inf, np.inf, np.inf),
        "student": rk.student(np.inf),
    }[name]
    model, y, fitted, variances = slow_season(3)
    out = rk.smooth(method, model, y)
    close(out.obs_mean[:, 0], fitted, 0, atol=1e-8)
    close(out.signal_cov[:, 0, 0], variances)


class Unclipped(rk.Method):
    def correct(self, update):
        return rk.Correction(update.shift)


@pytest.mark.slow
def test_so_it_is_by_a_users_method_in_float32():
    model, y, fitted, variances = slow_season(3)
    out = rk.smooth(Unclipped(), model, y.astype(np.float32))
    close(out.obs_mean[:, 0], fitted, 0, atol=2e-3)
    close(out.signal_cov[:, 0, 0], variances, 2e-3)


def test_a_step_of_one_is_the_discrete_trend_however_it_is_given():
    y = np.random.default_rng(0).normal(size=20).cumsum()

    def likelihood(dt):
        return rk.filter(rk.kalman(), rk.local_linear_trend(1, 0.5, 1, dt=dt), y).log_likelihood

    discrete = rk.linear_model([[1, 1], [0, 1]], [1, 0], [1, 0.5], 1)
    ways = likelihood(1.0), likelihood(np.array(1.0)), jax.jit(likelihood)(1.0)
    close(ways, rk.filter(rk.kalman(), discrete, y).log_likelihood)
    close(jax.jit(likelihood)(0.5), likelihood(0.5))


@pytest.mark.parametrize("turn", [np.pi, np.pi / 2])
def test_the_rounding_of_a_rotation_identifies_nothing(turn):
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    y = np.random.default_rng(0).normal(size=20)
    y[1::2] = np.nan
    ours, exact = (
        rk.filter(rk.kalman(), rk.linear_model(f, [1, 0], 0.1, 1), y)
        for f in (rotation, rotation.round())
    )
    assert not ours.identified.any()
    close(ours.log_likelihood, exact.log_likelihood)


@pytest.mark.slow
@precisions
def test_parts_that_cannot_be_told_apart_leave_their_sum_right(dtype):
    y = np.random.default_rng(0).normal(size=150).astype(dtype)
    level = rk.local_level(0.1, 1.0)
    twice = rk.combine(level, rk.seasonal(12, 0, harmonics=3), rk.seasonal(6, 0, harmonics=1))
    once = rk.combine(level, rk.seasonal(12, 0, harmonics=3))
    assert not rk.filter(rk.kalman(), twice, y).identified.any()
    for verb, field in ((rk.filter, "innovation"), (rk.smooth, "obs_mean")):
        ours, expected = (getattr(verb(rk.kalman(), model, y), field) for model in (twice, once))
        close(ours[10:], expected[10:], 0, atol=TOLERANCE[dtype])
