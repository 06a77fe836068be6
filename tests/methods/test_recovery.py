"""No filter locks out for good, and the rules that see to it leave ordinary data alone."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from benchmarks.series import faulty_sensors, sensor_model
from jrobkal.inference.forward import forward_pass
from tests.methods.test_defaults import RESISTANT, errors, simulated
from tests.support import METHODS, assert_gradient, close, default

LEVEL = rk.local_level(0.01, 1.0)
TRACK = rk.constant_velocity(1.0, 0.1, 1.0)
KNOWN = rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1.0)


def quick_and_slow(names, *quick):
    return [pytest.param(x, marks=[] if x in quick else pytest.mark.slow) for x in names]


def test_student_finds_a_lost_track_again():
    states, ys = simulated(KNOWN, 60, 100)
    usual = errors(rk.student(), KNOWN, states, ys)[:, 40:].mean()
    wrong = rk.constant_velocity(1.0, 0.1, 1.0, np.array([300.0, 0, 0, 0]), 1.0)
    assert errors(rk.student(), wrong, states, ys)[:, 40:].mean() < 1.02 * usual
    ys[:, :3] += 5e4
    wide = rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1e10)
    assert errors(rk.student(), wide, states, ys)[:, 40:].mean() < 1.02 * usual
    # Here the axes are read in turns, and only one of them is lost.
    ys[:, :3], ys[:, ::2, 0], ys[:, 1::2, 1] = np.nan, np.nan, np.nan
    usual, lost = (errors(rk.student(), x, states, ys)[:, 50:].mean() for x in (KNOWN, wrong))
    assert lost < 1.1 * usual


@pytest.mark.parametrize("name", quick_and_slow(["student", "gate", "acm"], "gate"))
def test_one_bad_sensor_does_not_silence_the_others(name):
    for kind in ("clean", "biased", "dead", "stuck"):
        truth, ys, *_ = faulty_sensors(kind, 8, 20)
        assert errors(default(name), sensor_model(8), truth[..., None], ys).mean() < 0.2


@pytest.mark.parametrize("name", quick_and_slow(["student", "gate"], "student"))
def test_a_sensor_that_another_replaces_widens_nothing(name):
    model, y = rk.linear_model(1.0, np.ones((2, 1)), 1e-4, 1.0, 0.0, 0.01), np.zeros((60, 2))
    y[5:, 0] = 30
    out = rk.filter(default(name), model, y)
    assert np.abs(out.mean).max() < 0.1
    assert out.cov.max() < 0.02


def test_the_published_filters_take_all_sensors_or_none():
    model = rk.linear_model(1.0, np.ones((2, 1)), 1.0, 1.0, 0.0, 1.0)
    for method in (rk.gate(reopen=False), rk.acm(2.5, 2.5, 5.0)):
        close(rk.filter(method, model, [[30.0, 1.0]]).mean, 0)
    for method in (rk.gate(), rk.acm()):
        close(rk.filter(method, model, [[30.0, 1.0]]).mean, 2 / 3)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("rls_ao", LEVEL),
        *(pytest.param(x, LEVEL, marks=pytest.mark.slow) for x in RESISTANT[1:]),
        *(pytest.param(x, TRACK, marks=pytest.mark.slow) for x in ("rls_ao", "acm", "student")),
    ],
)
def test_an_early_burst_does_not_become_the_start(name, model):
    bursts = [(a, n, x) for a in range(6) for n in range(1, 7) for x in (-9999, 15, 1e12)]
    states, ys = simulated(model, 60, len(bursts))
    usual = errors(default(name), model, states, ys)[:, 40:].mean()
    for y, (first, length, size) in zip(ys, bursts, strict=True):
        y[first : first + length] += size
    assert errors(default(name), model, states, ys)[:, 40:].mean() < 1.25 * usual


def test_a_later_burst_does_not_become_the_start_either():
    bursts = [(first, length) for first in range(12, 32) for length in (3, 6, 12)]
    states, ys = simulated(LEVEL, 60, len(bursts))
    for y, (first, length) in zip(ys, bursts, strict=True):
        y[first : first + length] = -9999
    assert errors(rk.rls_ao(), LEVEL, states, ys)[:, 6:].max() < 25


@pytest.mark.parametrize("model", [LEVEL, pytest.param(TRACK, marks=pytest.mark.slow)])
def test_clean_series_rarely_start_again(model):
    def restarts(y):
        return forward_pass(rk.rls_ao(), model, y, lambda *_: None).restart.needed

    _, ys = simulated(model, 40, 2000)
    first, later = np.mean(jax.jit(jax.vmap(restarts))(ys), 0)
    assert first < 0.03
    assert later == 0


def test_the_later_restart_is_the_same_online_and_serves_the_smoother():
    y = np.random.default_rng(0).normal(size=50)
    y[2:6], y[[9, 27]] = -9999, np.nan
    state, means = rk.init(rk.rls_ao(), LEVEL), []
    for reading in y:
        state, out = rk.step(rk.rls_ao(), LEVEL, state, reading)
        means.append(out.mean)
    close(means, rk.filter(rk.rls_ao(), LEVEL, y).mean)
    assert np.abs(rk.smooth(rk.rls_ao(), LEVEL, y).mean).max() < 1


@pytest.mark.slow
def test_the_gradient_through_a_restart_on_sparse_data():
    y = np.full(200, np.nan)
    y[30::7] = np.random.default_rng(0).normal(size=25)
    y[30] = 40

    def log_likelihood(x):
        return rk.filter(rk.student(), rk.local_level(x[0], x[1]), y).log_likelihood

    assert_gradient(log_likelihood, [0.1, 1.0], 1e-4)


def test_the_hybrid_counts_readings():
    y = np.repeat([0.0, 50.0], 20)
    y[1::2] = np.nan
    close(rk.filter(rk.rls_ioao(), rk.local_level(1.0, 1.0), y).mean[-1], 50, 0.01)


@pytest.mark.parametrize("name", quick_and_slow(METHODS, "rls_ao"))
def test_fill_values_in_float32_leave_no_trace(name):
    model = rk.local_level(0.1, 1.0)
    for value in (9.97e36, -1e30):
        for first in (0, 20):
            y = np.random.default_rng(0).normal(size=60).astype(np.float32)
            y[first : first + 3] = value
            filtered, smoothed = (f(default(name), model, y).mean for f in (rk.filter, rk.smooth))
            assert np.isfinite([filtered, smoothed]).all()
            if name in RESISTANT:
                assert np.abs(filtered[0 if first else 40 :]).max() < 5
                assert np.abs(smoothed[0 if first else 40 :]).max() < 5


def test_student_does_not_take_a_noisier_sensor_for_a_lost_track():
    model = rk.local_level(0.02, 1.0, 0.0, 1.0)
    ys = 30 * np.random.default_rng(0).normal(size=(50, 400, 1))
    ys[:, :100] /= 30
    ours, plain = (
        np.mean(rk.filter_batch(x, model, ys).mean ** 2) for x in (rk.student(), rk.kalman())
    )
    assert ours < plain / 2
