"""Filters that judge each sensor by itself."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jrobkal as rk
from benchmarks import series
from tests.support import assert_gradient, close, dirty_data, random_model

slow = pytest.mark.slow


def errors(method, kind, count, jumps=False):
    """The MSEs of the method, of Kalman's filter told of the outliers, and of the row's median."""
    truth, y, bad, variance = series.faulty_sensors(
        kind, count, 20 if count < 30 else 4, jumps=jumps
    )
    out = rk.filter_batch(method, series.sensor_model(count), y, fields=("mean", "obs_weight"))
    if kind in ("biased", "dead"):
        assert np.mean((np.asarray(out.obs_weight) < 0.1) == bad) > 0.99
    estimates = out.mean[..., 0], series.sensor_oracle(y, bad, variance), np.median(y, 2)
    return [np.mean((np.asarray(each) - truth) ** 2) for each in estimates]


@slow
@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("kind", ["scattered", "biased", "dead", "stuck"])
@pytest.mark.long
def test_switching_is_near_the_oracle_with_eight_sensors(kind, jumps):
    ours, oracle, _ = errors(rk.switching(), kind, 8, jumps)
    assert ours <= 1.15 * oracle


@slow
@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.long
def test_switching_beats_the_rows_median(count):
    for kind in ("scattered", "stuck"):
        ours, _, median = errors(rk.switching(), kind, count, True)
        assert ours < median


@pytest.mark.slow
def test_student_is_near_the_oracle_with_scattered_outliers():
    ours, oracle, _ = errors(rk.student(), "scattered", 8)
    assert ours <= 1.15 * oracle


@slow
@pytest.mark.parametrize("method", [rk.student(), rk.switching()], ids=["student", "switching"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sensors_contradict_each_other_from_the_first_reading_on(method, dtype):
    y = np.random.default_rng(0).normal(size=(20, 5)) + 100
    y[0, 0], y[0, 3], y[5, 1], y[6, 2] = 180, 30, 1e6, np.nan
    out = rk.filter(method, rk.linear_model(1.0, np.ones((5, 1)), 0.1, np.ones(5)), y.astype(dtype))
    assert np.abs(out.mean - 100).max() < 2
    assert np.argwhere(np.asarray(out.obs_weight) < 0.05).tolist() == [
        [0, 0],
        [0, 3],
        [5, 1],
        [6, 2],
    ]


@slow
def test_a_rare_fix_is_ignored_when_alone_and_followed_when_it_lasts():
    model = rk.linear_model(
        [[1, 1], [0, 1]], np.eye(2), [[0.1 / 3, 0.05], [0.05, 0.1]], [1.0, 0.01], [0, 0], 1.0
    )
    y = np.zeros((100, 2))
    y[np.arange(100) % 10 > 0, 0], y[40, 0] = np.nan, 60
    assert np.abs(rk.filter(rk.switching(), model, y).mean).max() < 0.1
    y[40::10, 0] = 60
    close(rk.filter(rk.switching(), model, y).mean[70:, 0], 60, 0.02)


@slow
def test_one_of_many_levels_jumps_by_itself():
    y = np.random.default_rng(0).normal(size=(60, 5))
    y[30:, 2] += 1e4
    out = rk.filter(
        rk.switching(),
        rk.local_level([0.1] * 5, 1.0),
        y + 50 * (np.arange(300).reshape(60, 5) % 37 == 9),
    )
    assert np.abs(out.mean - y).max() < 5


@slow
@pytest.mark.long
def test_heavy_tailed_tracking():
    model, states, ys = series.planar_tracking(50)
    methods = rk.student(), rk.switching(0), rk.wolf(), rk.acm()
    student, switching, wolf, acm = (
        np.mean((rk.filter_batch(x, model, ys).mean - states) ** 2) for x in methods
    )
    assert student <= min(wolf, acm)
    assert switching <= 1.5 * wolf


def test_student_finds_the_mode_of_a_student_likelihood():
    def slope(x):
        return x - 5 * (7 - x) / (4 + (7 - x) ** 2)

    close(
        rk.filter(rk.student(), rk.local_level(0.0, 1.0, 0.0, 1.0), [7.0]).mean,
        brentq(slope, 0, 3),
        1e-2,
    )


@slow
@pytest.mark.parametrize(
    "build", [lambda x: rk.student(4 * x), lambda x: rk.switching(1, ao_rate=0.02 * x)]
)
def test_gradients_with_several_sensors(build):
    def loss(x):
        model = jax.tree.map(lambda leaf: leaf * x[1], random_model(0, 2, 3))
        out = rk.filter(build(x[0]), model, dirty_data(q=3, steps=30))
        return out.mean.sum() + out.cov.sum()

    assert_gradient(loss, [1.0, 1.0])


@pytest.mark.parametrize("noise", [0.0, 1e-3, 1.0])
def test_wolfs_weight_is_the_share_of_kalmans_correction(noise):
    model, y = rk.local_level(1.0, noise), [0.0, 40.0]
    out = rk.filter(rk.wolf(), model, y)
    close(out.weight[1], out.mean[1, 0] / rk.filter(rk.kalman(), model, y).mean[1, 0])
