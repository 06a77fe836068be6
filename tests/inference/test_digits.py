"""A program in float32 gets float64's answer wherever float32 would lose it."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import close

KALMAN = rk.kalman()
NOISE = np.random.default_rng(0).normal(size=(3, 200))
WALK = 0.01 * NOISE[0].cumsum() + 0.03 * NOISE[1]


def in_both(call):
    with jax.enable_x64(False):
        narrow = call()
    return narrow, call()


@pytest.mark.parametrize(
    "verb",
    [
        lambda *given: rk.filter(*given).mean,
        lambda *given: rk.smooth(*given).mean,
        lambda *given: rk.forecast(*given, 2).obs_mean,
        lambda method, model, y: rk.filter_batch(method, model, y[None]).mean,
    ],
)
def test_positions_far_from_zero(verb):
    def call():
        return verb(KALMAN, rk.local_level(1e-4, 9e-4, 5400000.123, 1e-4), 5400000.123 + WALK)

    narrow, wide = in_both(call)
    close(narrow, wide, 0, atol=1e-6)


def test_a_tiny_state_noise_far_from_zero():
    y = 3e4 + np.random.default_rng(0).normal(size=4000)
    close(*in_both(lambda: rk.filter(KALMAN, rk.local_level(1e-8, 1.0), y).mean), 0, atol=1e-5)


def test_a_wide_prior_keeps_the_dtype():
    def call():
        return rk.filter(KALMAN, rk.local_linear_trend(0.1, 0.01, 1.0, 0.0, 1e16), WALK).cov[2:]

    narrow, wide = in_both(call)
    assert narrow.dtype == np.float32
    close(narrow, wide, 1e-5)


@pytest.mark.slow
def test_a_fit_far_from_zero():
    narrow, wide = in_both(lambda: rk.fit(rk.local_level, 1e8 + 30 * WALK, method=KALMAN).params)
    close(narrow["obs_var"], wide["obs_var"], 1e-4)


def test_a_step_raises_on_an_offset_but_not_on_an_outlier():
    with jax.enable_x64(False):
        model = rk.local_level(1e-4, 9e-4)
        state = rk.init(KALMAN, model)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rk.step(KALMAN, model, state, 5400000.123)
        for reading in (0.0, 5400000.123, 0.0):
            state, _ = rk.step(KALMAN, model, state, reading)


@pytest.mark.parametrize(
    "part", [lambda: rk.seasonal(4, 0.1), lambda: rk.regression(1e4 + 10 * NOISE[2])]
)
def test_the_signals_deviation_does_not_cancel(part):
    def call():
        table = rk.filter(KALMAN, rk.combine(rk.local_level(0.1, 1.0), part()), WALK).tidy()
        return table[table["kind"] == "signal"]["std"]

    close(*in_both(call), 1e-3)


def test_switching_survives_a_run_of_fill_values():
    y = np.float32(WALK)
    y[50:52] = 9.97e36
    assert np.abs(rk.filter(rk.switching(), rk.local_level(1e-4, 9e-4), y).mean).max() < 1


def test_each_series_is_judged_on_the_readings_that_it_has():
    model = rk.local_level(1e-4, 9e-4)
    y = 5.4e6 + 0.01 * np.random.default_rng(0).normal(size=1024).cumsum()
    holed, sparse = (
        np.where(x, y, np.nan) for x in (np.arange(1024) % 4, np.arange(1024) % 300 == 7)
    )
    for ys in ([holed], [y - 5.4e6, y], [*[y - 5.4e6] * 30, sparse]):
        expected = rk.filter_batch(KALMAN, model, np.array(ys)).mean
        with jax.enable_x64(False):
            close(rk.filter_batch(KALMAN, model, np.array(ys)).mean, expected, 0, atol=1e-3)
    with jax.enable_x64(False):
        assert rk.filter_batch(KALMAN, model, np.array([y - 5.4e6] * 2)).mean.dtype == np.float32
