"""What lasts or recurs is kept, and the faults beside it still go."""

import numpy as np
import pandas as pd
import pytest

import jrobkal as rk
from benchmarks.faultless import faultless_series, share_moved
from tests.support import close

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.long]
SERIES = faultless_series(7)
DAYS = pd.date_range("2021-01-01", "2023-12-20")


def noise(steps, seed=0):
    return np.random.default_rng(seed).normal(size=steps)


def altered(y, *model):
    return set(np.flatnonzero(rk.clean(y, *model).cleaned[:, 0] != y))


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_a_series_without_a_fault_keeps_its_total(name):
    assert share_moved(SERIES[name], rk.clean(SERIES[name]).cleaned) < 0.02


@pytest.mark.parametrize("name", ["a thermostat that is turned up", "a policy rate"])
def test_the_forecast_goes_on_from_a_lasting_level(name):
    close(rk.clean(SERIES[name]).forecast(1).signal, [SERIES[name].iloc[-1]], 0.01)


def test_a_kept_stretch_is_listed_and_is_part_of_the_signal():
    y = 100 + noise(300) + 40 * (np.abs(np.arange(300) - 150) < 10)
    out = rk.clean(y)
    close(out.cleaned[:, 0], y, 0)
    close(out.signal[141:160], 140, 0.01)
    close(out.components().sum(axis=1), y)
    assert out.events()[["step", "kind", "length"]].values.tolist() == [[141, "temporary", 19]]


@pytest.mark.parametrize("code", [6553.5, -9999.0, 1234.0])
def test_codes_among_a_machines_runs_still_go(code):
    y = SERIES["a pump"].to_numpy().copy()
    bad = [50, *range(200, 230), 400, 401]
    y[bad] = code
    cleaned = rk.clean(y).cleaned[:, 0]
    assert (np.abs(cleaned[bad] - 50) < 70).all()
    close(np.delete(cleaned, bad).sum(), np.delete(y, bad).sum(), 0.02)


def test_a_spike_on_a_lasting_level_still_goes():
    y = 100 + noise(300) + 40 * (np.abs(np.arange(300) - 150) < 60)
    y[[20, 150]] += 15
    assert altered(y) == {20, 150}


def test_at_most_the_largest_of_a_few_sales_goes():
    y = np.zeros(60)
    y[::3] = [1, 2, 1, 1, 25, 2, 1, 3, 1, 2, 1, 1, 70, 2, 1, 1, 2, 14, 1, 2]
    assert altered(y) <= {36}


@pytest.mark.parametrize(
    "peaks",
    [
        DAYS.day == 1,
        DAYS.is_month_end,
        DAYS.isin(pd.date_range("2021", "2024", freq="BME")),
        (DAYS.month == 1) & (DAYS.day == 14),
        DAYS.isin(pd.to_datetime([f"202{x}" for x in ("1-1-9", "1-1-10", "2-1-8", "2-1-9")]))
        | DAYS.isin(pd.to_datetime(["2023-1-7", "2023-1-8"])),
    ],
    ids=["first", "last", "last business day", "date", "weekend"],
)
def test_peaks_that_follow_the_calendar_are_kept_and_forecast(peaks):
    y = pd.Series(220 + 6 * noise(len(DAYS)) + 120 * peaks, DAYS)
    y.iloc[200] += 120
    out = rk.clean(y)
    assert (out.cleaned[peaks, 0] == y[peaks]).all()
    assert out.cleaned[200, 0] < 240
    ahead = out.forecast(35).signal
    assert 1 <= (ahead > 320).sum() == (ahead > 240).sum() <= 2


@pytest.mark.parametrize("seed", range(3))
def test_spikes_on_any_days_are_no_calendar_peaks(seed):
    y = pd.Series(220 + 6 * noise(len(DAYS), seed), DAYS)
    bad = np.random.default_rng(seed).choice(len(y) - 2, 20, replace=False)
    y.iloc[bad] += 120
    assert altered(y) >= set(bad)


def test_a_marked_day_is_kept_unless_it_is_a_gross_fault():
    days = np.arange(20) * 35 + 10
    promotion = pd.Series(np.isin(np.arange(730), days) * 1.0, DAYS[:730])
    y = 200 + 4 * noise(730) + 200 * promotion * np.random.default_rng(1).uniform(0.6, 1.4, 730)
    y.iloc[[days[3], 100]] = 40_000, 280
    assert altered(y, rk.regression(promotion)) & {*days, 100} == {days[3], 100}


def test_dummies_of_weekdays_mark_no_day():
    weekdays = pd.get_dummies(DAYS[:200].day_of_week, drop_first=True, dtype=float).to_numpy()
    y = 200 + weekdays @ np.arange(6.0) + noise(200)
    y[50:57:2] += 12
    assert altered(y, rk.regression(weekdays)) >= {50, 52, 54, 56}


@pytest.mark.parametrize("first", [[5000, 4200, 3100], [5010, 4990, 5003, 4998]])
def test_first_readings_far_outside_are_faults_but_last_ones_may_be_a_jump(first):
    y = np.r_[first, 600 + 5 * noise(290)]
    close(rk.clean(y).cleaned[: len(first)], 600, 0.02)
    close(rk.clean(y[::-1]).cleaned[-len(first) :, 0], first[::-1], 0)


def test_a_start_that_dies_away_is_no_fault():
    y = 600 + 4000 * 0.7 ** np.arange(300) + 5 * noise(300)
    close(rk.clean(y).cleaned.sum(), y.sum(), 0.01)


@pytest.mark.slow
def test_the_forecast_after_an_episode_is_near_last_years():
    month = np.arange(156)
    y = 1000 * (1 + 0.4 * np.sin(month * np.pi / 6)) * np.exp(0.015 * noise(156))
    y[86:122] *= np.r_[[0.02] * 24, np.linspace(0.1, 0.95, 12)]
    ahead = rk.clean(pd.Series(y[:144], pd.date_range("2012", periods=144, freq="MS"))).forecast(12)
    ours, last_year = (np.mean(np.abs(x / y[144:] - 1)) for x in (ahead.signal, y[132:144]))
    assert ours < 2 * last_year
