import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jrobkal as rk
from tests.support import close, default, every_method

LEVEL = rk.local_level(1.0, 1.0)
SINGULAR = rk.local_linear_trend(0.0, 1e-4, 1.0, [0.0, 0.0], 1e8)


def assert_healthy(covs):
    covs = np.asarray(covs, float)
    assert np.isfinite(covs).all()
    assert (covs == covs.swapaxes(1, 2)).all()
    eigenvalues = np.linalg.eigvalsh(covs)
    assert (eigenvalues[:, 0] >= -1e-6 * eigenvalues[:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kalman", "student"])
@pytest.mark.optimized
def test_float32_for_a_million_steps_from_a_vast_prior(name):
    y = np.random.default_rng(0).standard_normal(1_000_000, np.float32)
    y[1000::997], y[5000:9000] = 50, np.nan
    out = rk.filter(default(name), SINGULAR, y)
    assert all(leaf.dtype in (np.float32, bool) for leaf in jax.tree.leaves(out))
    assert np.isfinite(out.mean).all()
    assert_healthy(out.cov)
    assert_healthy(out.predicted_cov)
    if name == "kalman":
        close(out.cov[1:40], rk.filter(rk.kalman(), SINGULAR, y[:40].astype(float)).cov[1:], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rls_ao", "rls_ioao", "acm", "wolf", "student", "switching"])
@pytest.mark.optimized
def test_ao_robust_methods_recover_from_absurd_readings_and_long_gaps(name):
    y = np.random.default_rng(0).standard_normal((4000, 2), np.float32)
    y[0], y[50], y[60, 0], y[70], y[80, 1], y[90], y[200:3500] = (
        np.nan,
        1e30,
        -1e30,
        np.inf,
        -np.inf,
        3e38,
        np.nan,
    )
    out = rk.filter(default(name), rk.local_level([0.1, 0.1], 1.0), y)
    assert np.isfinite(out.log_likelihood)
    assert_healthy(out.cov)
    assert np.abs(out.mean).max() < 5


@pytest.mark.slow
def test_switching_recovers_from_an_absurd_first_reading():
    y = np.float32([1e30, *[1.0] * 40])
    close(rk.filter(rk.switching(), LEVEL, y).mean[-1], [1], 1e-3)


@every_method
def test_degenerate_series(name):
    method = default(name)
    nothing = rk.filter(method, LEVEL, [np.nan])
    assert not nothing.identified.any()
    assert 1e9 < nothing.cov.min() < np.inf
    close(nothing.log_likelihood, 0, atol=1e-15)
    close(rk.filter(method, LEVEL, [7.0]).mean, [[7]])
    empty = rk.filter(method, LEVEL, [])
    assert empty.cov.shape == (0, 1, 1)
    assert empty.log_likelihood == 0
    assert rk.smooth(method, LEVEL, []).mean.shape == (0, 1)


@pytest.mark.parametrize("name", ["rls_ao", "rls_io", "switching"])
def test_a_constant_series_and_a_single_step_are_smoothed(name):
    close(rk.smooth(default(name), LEVEL, [3.0] * (1 if name == "rls_io" else 3)).mean, 3)


@pytest.mark.parametrize(
    "y",
    [
        [1, 2, None, 40],
        [[1], [2], [np.inf], [40]],
        np.ma.array([1, 2, 3, 40], mask=[0, 0, 1, 0]),
        np.float32([1, 2, np.nan, 40]),
        pd.Series([1, 2, None, 40], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1, 2, None, 40], dtype="Float64")}),
        pd.Series([1, 2, pd.NA, 40], dtype=object),
    ],
)
def test_every_container_gives_the_clean_arrays_result(y):
    close(
        rk.filter(rk.rls_ao(), LEVEL, y).mean,
        rk.filter(rk.rls_ao(), LEVEL, np.array([1, 2, np.nan, 40])).mean,
        1e-6,
    )


def test_the_work_is_done_in_the_datas_dtype():
    single = rk.local_level(np.float32(1), 1.0)
    assert single.state_cov.dtype == np.float32
    assert rk.filter(rk.rls_ao(), single, np.ones(4)).mean.dtype == np.float64
    assert rk.filter(rk.rls_ao(), LEVEL, np.ones(4, np.float32)).mean.dtype == np.float32


def test_frames_keep_the_index():
    y = pd.Series([1.0, 2, 3, 4], pd.period_range("2020-01", periods=4, freq="M"))
    out = rk.filter(rk.rls_ao(), LEVEL, y)
    assert out.to_frame().index.equals(y.index)
    close(out.to_frame()["std"] ** 2, out.cov[:, 0, 0])
    assert str(rk.forecast(rk.rls_ao(), LEVEL, y, 2).to_frame().index[-1]) == "2020-06"


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (rk.local_level([1, 1], 1), np.zeros((2, 9)), "transposed"),
        (LEVEL, np.zeros((9, 3)), "filter_batch"),
        (LEVEL, pd.DataFrame({"site": ["a", "b"]}), "column 'site' of y holds text"),
        (
            LEVEL,
            pd.DataFrame({"day": pd.date_range("2020", periods=2)}),
            "column 'day' of y holds dates",
        ),
        (LEVEL, ["1.5", "2"], "holds text"),
        (LEVEL, [[1], [2, 3]], "different lengths"),
        (LEVEL, [1j], "complex"),
        (
            rk.linear_model(np.ones((5, 1, 1)), 1, 1, 1),
            np.zeros(9),
            "transition has a time axis of length 5",
        ),
    ],
)
def test_bad_data_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        rk.filter(rk.kalman(), model, y)


@pytest.mark.parametrize("state_var", [0.0, 0.01])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_a_repeated_constraint_equals_the_model_on_its_plane(state_var, dtype, tolerance):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    normal, plane = axes[:, 0], axes[:, 1:]
    sensors = rng.normal(size=(2, 3))
    readings = rng.normal(size=(60, 2))
    constrained = rk.linear_model(
        np.eye(3),
        np.vstack([normal, sensors]),
        state_var * plane @ plane.T,
        [0.0, 1.0, 1.0],
        np.zeros(3),
        1.0,
    )
    y = np.column_stack([np.zeros(60), readings]).astype(dtype)
    reduced = rk.linear_model(np.eye(2), sensors @ plane, state_var, 1.0, np.zeros(2), 1.0)

    filtered = rk.filter(rk.kalman(), constrained, y)
    expected = rk.filter(rk.kalman(), reduced, readings)
    np.testing.assert_allclose(filtered.mean, expected.mean @ plane.T, atol=tolerance)
    # Only the constraint's first reading is uncertain, and it is standard normal.
    likelihood = expected.log_likelihood - 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(filtered.log_likelihood, likelihood, atol=tolerance)

    smoothed = rk.smooth(rk.kalman(), constrained, y)
    expected = rk.smooth(rk.kalman(), reduced, readings)
    np.testing.assert_allclose(smoothed.mean, expected.mean @ plane.T, atol=tolerance)


@pytest.mark.slow
def test_states_with_a_fixed_sum_are_smoothed_in_float32():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        sensors = rng.normal(size=(12, 12))
        sensors[0] = rng.uniform(0.5, 2, 12)
        normal = sensors[0] / np.linalg.norm(sensors[0])
        on_plane = np.eye(12) - np.outer(normal, normal)
        noise = np.minimum(np.arange(12.0), 1)
        model = rk.linear_model(np.eye(12), sensors, 0.01 * on_plane, noise, np.zeros(12), 1.0)
        states = 0.1 * rng.normal(size=(1000, 12)).cumsum(0) @ on_plane + normal
        y = states @ sensors.T + noise * rng.normal(size=(1000, 12))
        single, double = (rk.smooth(rk.kalman(), model, x).mean for x in (np.float32(y), y))
        close(single, double, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [1, 3])
@pytest.mark.parametrize("run", [rk.filter, rk.smooth])
def test_rounding_does_not_pile_up_along_repeated_constraints(run, constraints):
    free = 6 - constraints
    noise = np.repeat([0.0, 1.0], [constraints, free])
    for seed in range(20):
        rng = np.random.default_rng(seed)
        sensors = rng.normal(size=(6, 6))
        # A small coefficient magnifies the rounding error of its state.
        sensors[0, -1] = 0.01
        plane = np.linalg.svd(sensors[:constraints])[2][constraints:].T
        model = rk.linear_model(np.eye(6), sensors, 0.01 * plane @ plane.T, noise, np.zeros(6), 1.0)
        seen = sensors[constraints:] @ plane
        on_plane = rk.linear_model(np.eye(free), seen, 0.01, 1.0, np.zeros(free), 1.0)
        states = 0.1 * rng.normal(size=(3000, free)).cumsum(0) @ plane.T
        y = noise * (states @ sensors.T + rng.normal(size=(3000, 6)))
        expected = run(rk.kalman(), on_plane, y[:, constraints:]).mean @ plane.T
        close(run(rk.kalman(), model, y).mean, expected, atol=1e-9)
        close(run(rk.kalman(), model, np.float32(y)).mean, expected, atol=1e-2)


@pytest.mark.parametrize(("dtype", "prior"), [(np.float32, 1e10), (np.float64, 1e22)])
def test_a_noiseless_reading_counts_under_a_wide_prior(dtype, prior):
    # The readings never separate the two states, so their variances stay as wide as the prior.
    sensor = np.array([1, 0.7])
    model = rk.linear_model(np.eye(2), sensor[None], [1.0, 0], 0.0, np.zeros(2), prior)
    y = np.random.default_rng(0).normal(size=100).cumsum().astype(dtype)
    close(np.asarray(rk.filter(rk.kalman(), model, y).mean) @ sensor, y, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "prior"), [(np.float32, 1e11), (np.float64, 1e26)])
@pytest.mark.parametrize("state_var", [[1.0, 0, 0], [0, 1.0, 0]], ids=["level", "slope"])
def test_state_noise_tells_a_noiseless_reading_from_a_constraint(state_var, dtype, prior):
    # Nothing separates the trend's level from the constant, so the reading's variance is as small
    # beside theirs as a constraint's rounding error.
    transition = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1.0]])
    sensor = np.array([1, 0, 0.7])
    model = rk.linear_model(transition, sensor[None], state_var, 0.0, np.zeros(3), prior)
    merged = [prior * sensor @ sensor, prior]
    trend = rk.linear_model(transition[:2, :2], [[1.0, 0]], state_var[:2], 0.0, np.zeros(2), merged)
    y = np.random.default_rng(0).normal(size=60).cumsum()
    if state_var[1]:
        y = y.cumsum()
    # Switching's means wander within the prior's width, where float32 cannot resolve their sum.
    mixtures = [rk.switching()] if dtype == np.float64 else []
    for method in rk.kalman(), rk.wolf(1e3), *mixtures:
        result = rk.filter(method, model, y.astype(dtype))
        expected = rk.filter(method, trend, y)
        # Even float64 resolves that sum only to the spacing of its terms.
        spacing = np.spacing(np.abs(result.mean).max()) if method in mixtures else 0
        close(np.asarray(result.mean) @ sensor, expected.mean[:, 0], atol=1e-2 + 4 * spacing)


def test_shapes_are_checked_under_jit_and_mixed_up_arguments_are_named():
    with pytest.raises(ValueError, match="y has shape"):
        jax.jit(rk.filter)(rk.kalman(), LEVEL, np.zeros((4, 2)))
    with pytest.raises(TypeError, match=r"call it, as in rls_ao\(\)"):
        rk.filter(rk.rls_ao, LEVEL, [1.0])
    with pytest.raises(ValueError, match="does not report"):
        rk.filter_batch(rk.kalman(), LEVEL, np.zeros((2, 3)), fields="switched")


def test_a_large_offset_in_float32_warns_under_jit():
    with pytest.warns(UserWarning, match="Subtract an offset"):
        jax.eval_shape(lambda: rk.filter(rk.rls_ao(), LEVEL, np.float32([5e6, 5e6, 5e6, 5e6])))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rk.filter(rk.rls_ao(), LEVEL, np.float32([1, 1e30, 2, 3]))
        rk.filter(rk.rls_ao(), LEVEL, np.full(4, 5e6))
