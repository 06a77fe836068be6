"""Calendars, spellings and containers give the tidy result, or an error that names the cause."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray

import jrobkal as rk
from jrobkal.data.index import times_of
from tests.support import close, compilations

kalman, forecast = partial(rk.filter, rk.kalman()), partial(rk.forecast, rk.kalman())
DAYS = pd.date_range("2024-01-01", periods=56)
PRICE = pd.Series(np.arange(56) ** 1.5, DAYS)
SALES = (10 + 3 * PRICE)[3:]
LEVEL = rk.local_level(0.0, 1.0)
PRICED = rk.combine(LEVEL, rk.regression(PRICE))


def test_labels_pass_through_jax():
    for same in (jax.jit(lambda x: x), jax.device_put, partial(jax.tree.map, lambda x: x)):
        close(kalman(same(PRICED), SALES).mean[-1], [10, 3])
    close(jax.jit(lambda model: kalman(model, SALES).mean[-1])(PRICED), [10, 3])
    later = rk.combine(LEVEL, rk.regression(PRICE.shift(9, "D")))
    with compilations() as seen:
        close(kalman(later, SALES.shift(9, "D")).mean[-1], [10, 3])
    assert not seen


def test_an_elapsed_time_is_not_taken_for_a_gap_after_jax():
    y = pd.Series(0.0, [0.0, 1.0, 3.0])
    with pytest.raises(ValueError, match="dt is the data's index"):
        kalman(jax.device_put(rk.local_level(1.0, 1.0, dt=y.index)), y)


def test_a_step_checks_its_date():
    state = rk.init(rk.kalman(), PRICED)
    for reading, message in ((SALES.iloc[0], "no such time"), (SALES.iloc[[0]], "2024-01-04, but")):
        with pytest.raises(ValueError, match=message):
            rk.step(rk.kalman(), PRICED, state, reading)
    y = 10 + 3 * PRICE
    for reading in (y.iloc[[0]], y.to_frame().iloc[1], y.to_frame().iloc[[2]]):
        state, out = rk.step(rk.kalman(), PRICED, state, reading)
    close(out.mean, [10, 3])


@pytest.mark.parametrize("weekmask", ["1111111", "1111110", "1111001"])
@pytest.mark.parametrize("holiday", [False, True])
def test_a_weekly_forecast_keeps_its_weekdays(weekmask, holiday):
    workday = pd.offsets.CustomBusinessDay(weekmask=weekmask)
    days = pd.date_range("2024-01-01", periods=47, freq=workday)
    y = pd.Series(days.day_of_week**2.0, days)[:40]
    model = rk.combine(LEVEL, rk.seasonal(weekmask.count("1"), 0.0))
    ahead = forecast(model, y.drop(days[[30]]) if holiday else y, 7)
    assert list(ahead.index) == list(days[40:])
    close(ahead.obs_mean[:, 0], days[40:].day_of_week ** 2.0, atol=1e-8)


def test_periods_go_on_at_their_usual_step():
    index = pd.period_range("2020-01", periods=18, freq="M")[::3]
    assert list(forecast(LEVEL, pd.Series(0.0, index[:4]), 2).index) == list(index[4:])


@pytest.mark.parametrize(
    ("zone", "change"), [("America/Santiago", "2023-09-03"), ("Africa/Cairo", "2023-04-28")]
)
@pytest.mark.parametrize("known", [8, 11, 14])
def test_a_forecast_crosses_a_midnight_that_does_not_exist(zone, change, known):
    days = pd.date_range(pd.Timestamp(change) - pd.Timedelta(days=10), periods=known + 5)
    days = days.tz_localize(zone, nonexistent="shift_forward")
    assert list(forecast(LEVEL, pd.Series(0.0, days[:known]), 5).index) == list(days[known:])


def test_unsorted_stamps_serve_as_dt():
    y = SALES.iloc[[0, 1, 5, 6, 20, 21]]
    tidy = kalman(rk.local_level(0.1, 1.0, dt=y.index), y).mean
    for rows in (np.arange(6)[::-1], np.array([3, 0, 5, 1, 2, 4])):
        close(kalman(rk.local_level(0.1, 1.0, dt=y.index[rows]), y.iloc[rows]).mean, tidy[rows])


def test_xarrays_times_count():
    y, x = (each.rename_axis("time").to_xarray() for each in (SALES[::-1], PRICE))
    close(kalman(rk.combine(LEVEL, rk.regression(x)), y).mean[0], [10, 3])
    both = xarray.concat([y, 2 * y], "sensor")
    close(kalman(rk.local_level([0.0, 0.0], 1.0), both).mean[0], np.array([1, 2]) * SALES.mean())
    close(rk.filter_batch(rk.kalman(), PRICED, both).mean[:, -1], [[10, 3], [20, 6]])


def test_other_types_keep_their_digits():
    for y in (np.longdouble([1, 2]), pl.Series([1, None, 2], dtype=pl.Int16)):
        assert kalman(LEVEL, y).mean.dtype == np.float64


@pytest.mark.parametrize(
    "spelling", ["%d.%m.%y", "%m/%d/%Y %H:%M", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d", "%d %b %Y"]
)
def test_pandas_reads_all_dates_in_one_format(spelling):
    days = pd.date_range("2024-05-01", periods=70)
    assert list(times_of(days.strftime(spelling)).labels) == list(days)


def test_text_with_offsets_keeps_its_local_clock():
    hours = pd.date_range("2024-03-30", periods=48, freq="h", tz="Europe/Berlin")
    times = times_of(hours.map(pd.Timestamp.isoformat))
    assert (times.local == hours.tz_localize(None)).all()
    assert not times.clock.uneven.any()


def test_durations():
    for text, days in (("MS", 30.4375), ("2 weeks", 14), ("250ms", 0.25 / 86400), ("QE", 91.3125)):
        close(rk.local_level(1.0, 1.0, dt=text).state_cov, days)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kalman(LEVEL, pd.Series(0.0, ["Jan-65", "Jan-72"])), "century"),
        (lambda: kalman(LEVEL, pd.Series(0.0, ["13/01/2020", "01/14/2020"])), "row"),
        (lambda: rk.regression(pd.Categorical([1, 2, 3])), "categorical"),
        (lambda: rk.seasonal(100_000, 0.1), "harmonics"),
    ],
)
def test_what_is_ambiguous_or_too_large_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_backtest_compiles_once():
    def backtest(end):
        forecast(PRICED, SALES[:end], 3)
        rk.sample(rk.kalman(), PRICED, SALES[:end], jax.random.key(0), 2)

    backtest(20)
    with compilations() as seen:
        backtest(21)
    assert not seen
