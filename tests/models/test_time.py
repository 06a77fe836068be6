"""Uneven times, and an accuracy for each reading."""

import datetime
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jrobkal as rk
from tests.support import assert_gradient, close

STAMPS = pd.to_datetime(["2021-01-01", "2021-01-02", "2021-01-03", "2021-12-31"])
Y, LEVEL = pd.Series([0.0, 0, 0, 10], STAMPS), rk.local_level(0.1, 1.0)
kalman = partial(rk.filter, rk.kalman())


@pytest.mark.parametrize(
    "dt",
    [
        [1, 1, 1, 362],
        STAMPS,
        STAMPS.values,
        STAMPS.tz_localize("Europe/Berlin"),
        STAMPS.to_period("D"),
        STAMPS.to_series(),
        STAMPS.to_series().diff(),
        list(STAMPS.date),
        [datetime.timedelta(days) for days in (1, 1, 1, 362)],
    ],
    ids=lambda dt: type(dt).__name__,
)
def test_dt_is_like_days_without_readings(dt):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        out = kalman(rk.local_level(0.1, 1.0, dt=dt), Y)
    close(out.mean[-1], kalman(LEVEL, Y.asfreq("D")).mean[-1])
    close(out.mean[-1], 9.73, 1e-3)


@pytest.mark.parametrize(
    ("model", "drift", "noise"),
    [
        (partial(rk.local_linear_trend, 0.3, 0.2, 1.0), [[0, 1], [0, 0]], [0.3, 0.2]),
        (partial(rk.seasonal, 2 * np.pi, 0.3, harmonics=1), [[0, 1], [-1, 0]], [0.3, 0.3]),
    ],
)
def test_steps_are_exact_in_continuous_time(model, drift, noise):
    steps, drift = [0.0, 0.3, 1.0, 7.5], np.array(drift)
    built = model(dt=steps)
    for dt, transition, cov in zip(steps, built.transition, built.state_cov, strict=True):
        # Van Loan's method.
        blocks = expm(dt * np.block([[-drift, np.diag(noise)], [0 * drift, drift.T]]))
        close(transition, blocks[2:, 2:].T, atol=1e-12)
        close(cov, blocks[2:, 2:].T @ blocks[:2, 2:], atol=1e-12)


def test_the_gradient_in_dt():
    assert_gradient(
        lambda dt: kalman(rk.local_level(0.1, 1.0, dt=dt), Y.values).log_likelihood, [1, 0.5, 2, 9]
    )


@pytest.mark.parametrize(
    "index",
    [STAMPS, STAMPS.to_period("D"), STAMPS.date, [0.5, 1, 1.5, 9], [1990, 1991, 1992, 1999]],
)
def test_the_holes_of_a_grid_are_missing_readings(index):
    times = pd.Index(index)
    is_number = times.dtype.kind in "if"
    places = (
        ((times - times[0]) / (times[1] - times[0])).astype(int) if is_number else [0, 1, 2, 364]
    )
    filled = np.full(places[-1] + 1, np.nan)
    filled[places] = Y.values
    y = Y.set_axis(index)
    for verb in (kalman, partial(rk.smooth, rk.kalman())):
        close(verb(LEVEL, y).mean, verb(LEVEL, filled).mean[np.array(places)])
    close(rk.forecast(rk.kalman(), LEVEL, y, 1).cov, rk.forecast(rk.kalman(), LEVEL, filled, 1).cov)


@pytest.mark.parametrize("frequency", ["B", "MS", "ME", "QS", "YE", "W", "D", "h"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_calendar_steps_are_even_and_are_continued_over_a_hole(frequency, zone):
    whole = pd.date_range("2021-03-22", periods=15, freq=frequency, tz=zone)
    y = pd.Series(0.0, pd.DatetimeIndex(list(whole[:12])))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kalman(LEVEL, y)
    assert list(rk.forecast(rk.kalman(), LEVEL, y.drop(whole[3]), 3).index) == list(whole[12:])


def test_a_forecast_is_dated_only_where_the_models_steps_are_the_usual_ones():
    for gap, label in ((1, pd.Timestamp("2022-01-01")), (5, 0)):
        model = rk.local_level(0.1, 1.0, dt=[1, 1, 1, 362, gap])
        assert list(rk.forecast(rk.kalman(), model, Y, 1).to_frame().index) == [label]


def test_plain_dates_are_continued():
    days = [datetime.date(2020, 2, day) for day in (26, 27, 28)]
    future = rk.forecast(rk.kalman(), LEVEL, pd.Series(0.0, days), 2).to_frame().index
    assert list(future) == [datetime.date(2020, 2, 29), datetime.date(2020, 3, 1)]


def test_an_accuracy_for_each_reading():
    variances, y = np.array([1.0, 4, np.nan, 0.25, 9]), np.array([1.0, 2, np.nan, 4, 5])
    dated = pd.Series(variances, pd.date_range("2020", periods=5)).fillna(1)
    for given in (variances, variances[:, None], dated):
        model = rk.local_level(0.0, given)
        close(kalman(model, y).mean[-1], np.nansum(y / variances) / np.nansum(1 / variances))
    traced = jax.jit(
        lambda variances, y: kalman(rk.local_level(0.0, variances[:, None]), y).mean[-1]
    )
    close(traced(variances, y), kalman(model, y).mean[-1])
    assert np.isnan(traced(variances, np.ones(5))).all()
    with pytest.raises(ValueError, match=r"obs_var.* NaN at step 2"):
        kalman(rk.local_level(0.0, variances), np.ones(5))
    with pytest.raises(
        ValueError, match=r"obs_var has one for each reading, give it the shape \(5, 1\)"
    ):
        kalman(rk.local_level(0.0, np.ones(5)), y)


def test_one_accuracy_serves_all_coordinates():
    variances = np.array([1.0, 4, 9])
    expected = variances[:, None, None] * np.eye(2)
    close(rk.constant_velocity(1.0, 1.0, variances, dim=2).obs_cov, expected)
    close(rk.constant_velocity([1.0, 2, 1], 1.0, variances).obs_cov, expected)
    close(rk.constant_velocity(1.0, 1.0, variances[:, None]).obs_cov, expected)
    close(rk.linear_model(np.eye(2), np.eye(2), 1.0, np.c_[variances, variances]).obs_cov, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.local_level(1.0, 1.0, dt=STAMPS.values[::-1]), "sort"),
        (lambda: kalman(rk.local_level(1.0, 1.0, dt=STAMPS[::-1]), Y.values), "sorted"),
        (lambda: kalman(LEVEL, Y.set_axis([0.0, 1.0, 2.4, 3.0])), "uneven.*dt="),
        (lambda: rk.local_level(1.0, 1.0, dt=-1), "dt must be"),
        (lambda: rk.seasonal(7, 1.0, dt=STAMPS), "harmonics"),
        (lambda: rk.local_level(np.ones((3, 1, 1)), 1.0, dt=STAMPS), "make them agree"),
        (lambda: rk.regression([1.0, np.nan]), "x must be finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
