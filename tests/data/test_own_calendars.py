"""Each series is read on its own calendar, and gives what its bare values give."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jrobkal as rk
from jrobkal.data.index import times_of
from tests.support import close

kalman = partial(rk.filter, rk.kalman())
LEVEL = rk.local_level(1.0, 1.0, 0.0, 2.0)
COUNT = 150


def walk(steps, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=steps).cumsum() + random.normal(size=steps)


def hours(wanted, start="2024-03-04", **options):
    every = pd.date_range(start, periods=3000, freq="h", **options)
    return every[wanted(every.hour, every.day_of_week)][:COUNT]


def dates(frequency, start="2021-01-04"):
    return pd.date_range(start, periods=COUNT, freq=frequency)


def codes(base, per_year, name):
    numbers = np.arange(COUNT) + per_year - 9
    return pd.Index((1995 + numbers // per_year) * base + numbers % per_year + 1, name=name)


def late(seconds):
    return dates("min") + pd.to_timedelta(seconds * (np.arange(COUNT) == 70), "s")


OPENING = hours(lambda hour, day: (hour >= 9) & (hour <= 13) & (day < 5))
CALENDARS = {
    "opening hours": OPENING,
    "every morning": hours(lambda hour, day: (hour >= 9) & (hour <= 13)),
    "short Saturdays": hours(
        lambda hour, day: (hour >= 9) & (hour < np.array([*[14] * 5, 11, 0])[day])
    ),
    "a lunch break": hours(lambda hour, day: hour.isin([9, 10, 11, 14, 15]) & (day < 5)),
    "night shifts": hours(lambda hour, day: (hour >= 22) | (hour < 4)),
    "whole workdays": hours(lambda hour, day: day < 5),
    "across summer time": hours(lambda hour, day: (hour >= 9) & (hour < 14), tz="Europe/Berlin"),
    "business hours": dates(pd.offsets.BusinessHour(start="09:00", end="14:00")),
    "business days": pd.DatetimeIndex(list(dates("B"))),
    "9 seconds late": late(9),
    "40 seconds late": late(40),
    "the 1st and the 15th": pd.DatetimeIndex(list(dates("SMS"))),
    "the 15th and the last": pd.DatetimeIndex(list(dates("SME"))),
    "composites": pd.DatetimeIndex(
        [
            day
            for year in range(2019, 2023)
            for day in pd.date_range(str(year), periods=46, freq="8D")
        ]
    )[:COUNT],
    "weeks": codes(100, 52, "week"),
    "quarters": codes(10, 4, "quarter"),
    "days of the year": codes(1000, 365, "day"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_gives_the_result_of_the_bare_values(name, seed):
    index, y = CALENDARS[name], walk(COUNT, seed)
    model = rk.combine(LEVEL, rk.seasonal(5, 0.1))
    known = COUNT - 10 - seed
    # After the first seed, a few readings are missing and the rest are shuffled.
    rows = np.random.default_rng(seed).permutation(np.arange(1, known - 1))[3 * seed :]
    rows = np.r_[0, rows, known - 1] if seed else np.arange(known)
    dated, bare = pd.Series(y, index).iloc[rows], np.where(np.isin(range(COUNT), rows), y, np.nan)
    close(kalman(model, dated).mean, kalman(model, bare[:known]).mean[rows])
    assert list(rk.forecast(rk.kalman(), model, dated, COUNT - known).index) == list(index[known:])


@pytest.mark.parametrize("seed", range(20))
def test_readings_that_are_missing_at_random_close_no_slot(seed):
    random = np.random.default_rng(seed)
    count = random.integers(50, 700)
    rows = np.flatnonzero(random.random(count) > random.uniform(0.02, 0.3))
    index = pd.date_range("2024-01-01", periods=count, freq="h")[rows]
    assert times_of(index).clock.steps.tolist() == np.diff(rows).tolist()


def test_a_season_of_the_whole_day_counts_the_closed_hours():
    y = pd.Series(walk(COUNT), hours(lambda hour, day: hour != 3))
    model = rk.combine(LEVEL, rk.seasonal(24, 0.1, harmonics=2))
    close(kalman(model, y).mean[-1], kalman(model, y.asfreq("h").to_numpy()).mean[-1])


def test_a_plain_count_is_no_code():
    index = pd.Index(np.r_[19985:19996, 20001:20030], name="step")
    assert times_of(index).clock.steps.max() == 6


def test_truly_uneven_times_still_ask_for_dt():
    seconds = np.random.default_rng(0).uniform(0.3, 1.7, COUNT).cumsum()
    with pytest.raises(ValueError, match=r"uneven.*dt="):
        kalman(LEVEL, pd.Series(0.0, pd.Timestamp("2024") + pd.to_timedelta(seconds, "s")))


def test_a_sensor_without_a_steady_clock_asks_for_dt():
    seconds = np.arange(2000) + np.random.default_rng(0).normal(0, 0.02, 2000)
    seconds[[500, 900, 1300]] -= 0.3
    with pytest.raises(ValueError, match=r"uneven.*dt="):
        kalman(LEVEL, pd.Series(0.0, seconds))


def test_clean_goes_on_at_the_next_opening():
    y = pd.Series(10.0 * (OPENING.hour - 11) ** 2 + walk(COUNT) / 10, OPENING)
    ahead = rk.clean(y[:-5]).forecast(5).signal
    assert list(ahead.index) == list(OPENING[-5:])
    close(ahead, y[-5:], 0, atol=1.5)


@pytest.mark.parametrize(("row", "stamp"), [(0, "1970-01-01"), (COUNT - 1, "2036-02-07")])
def test_a_stray_stamp_is_named(row, stamp):
    y = pd.Series(walk(COUNT), dates("h").delete(row).insert(row, pd.Timestamp(stamp)))
    for call in (rk.clean, partial(kalman, LEVEL)):
        with pytest.raises(ValueError, match=f"row {row} has the time {stamp}"):
            call(y)


TABLES = {
    "weekdays": [dates("7D", f"2021-01-0{day}")[:40] for day in range(1, 8)],
    "hours": [dates("D")[:40], dates("D", "2021-01-04 06:10")[:40]],
    "years": [dates("D", "2000")[:40], dates("D", "2024")[:30]],
    "a late start and a hole": [dates("D")[:40], dates("D")[9:30].delete([4, 5])],
}


@pytest.mark.parametrize("name", TABLES)
def test_each_id_gets_the_results_that_it_gets_alone(name):
    each = [pd.Series(walk(len(index), i), index) for i, index in enumerate(TABLES[name])]
    table = pd.concat(dict(enumerate(each)), names=["id", "time"])
    batch = rk.filter_batch(rk.kalman(), LEVEL, table, fields=("mean", "innovation"))
    assert np.isfinite(batch.mean).all()
    for i, y in enumerate(each):
        own = batch.index.isin(y.index)
        close(batch.mean[i, own], kalman(LEVEL, y).mean)
        assert np.isnan(batch.innovation[i, ~own]).all()
    bare = [y.asfreq(y.index[1] - y.index[0]).reset_index(drop=True) for y in each]
    bare = pd.concat(bare, axis=1).to_numpy().T[..., None]
    ours, tidy = (rk.fit(rk.local_level, x, method=rk.kalman()).params for x in (table, bare))
    close(ours["state_var"], tidy["state_var"], 1e-6)


def test_ids_that_report_at_their_own_seconds_are_fitted_or_refused_at_once():
    ids, hour = np.divmod(np.arange(1000 * 20), 20)
    times = pd.Timestamp("2024") + pd.to_timedelta(3600 * hour + ids, "s")
    y = np.concatenate([walk(20, i) for i in range(1000)])
    table = pd.Series(y, pd.MultiIndex.from_arrays([ids, times], names=["id", "time"]))
    close(rk.fit(rk.local_level, table, method=rk.kalman()).params["state_var"], 1, 0.1)
    with pytest.raises(ValueError, match="Round the times"):
        rk.filter_batch(rk.kalman(), LEVEL, table)


def stepped(y, model=lambda row: LEVEL):
    state, means = rk.init(rk.kalman(), model(0)), []
    for row in range(len(y)):
        state, out = rk.step(rk.kalman(), model(row), state, y.iloc[[row]])
        means.append(out.mean)
    return np.array(means)


@pytest.mark.parametrize(
    "index",
    [
        dates("D"),
        dates("D").tz_localize("Europe/Berlin"),
        dates("ME"),
        dates("MS").to_period(),
        pd.Index(0.5 * np.arange(COUNT)),
        *map(CALENDARS.get, ("business days", "opening hours", "business hours", "weeks")),
    ],
)
def test_step_fills_the_holes_that_filter_fills(index):
    y = pd.Series(walk(COUNT), index).iloc[:70].drop(index[[33, *range(40, 60)]])
    close(stepped(y), kalman(LEVEL, y).mean)


def test_step_fills_no_hole_twice(tmp_path):
    y = pd.Series(walk(9), dates("D")[2:11]).drop(dates("D")[[7, 8]])
    gaps = np.r_[1.0, np.diff(y.index.day)]
    expected = kalman(LEVEL, y).mean
    close(stepped(y, lambda row: rk.local_level(1.0, 1.0, 0.0, 2.0, dt=gaps[row])), expected)
    state = rk.init(rk.kalman(), LEVEL)
    for reading in (*(y.iloc[[t]] for t in range(5)), np.nan, y.iloc[[5]]):
        rk.save(tmp_path / "state", state)
        state, out = rk.step(rk.kalman(), LEVEL, rk.load(tmp_path / "state"), reading)
    close(out.mean, expected[5])


def test_step_raises_once_it_sees_that_it_has_misread_the_times():
    y = pd.Series(0.0, pd.DatetimeIndex(list(dates("D")[[0, 3, 4, 5]])))
    with pytest.raises(ValueError, match="span 3 steps, where 1 were taken"):
        stepped(y)
    with pytest.raises(ValueError, match="before the last reading"):
        stepped(y.iloc[[1, 0]])


@pytest.mark.parametrize("first", [0, 13])
@pytest.mark.parametrize(
    "spelling",
    ["%m/%d/%Y %I:%M %p", "%m/%d/%Y %-I:%M:%S %p", "%Y-%m-%d %I:%M %p", "%d %b %Y %-I:%M%p"],
)
def test_a_clock_of_twelve_hours_is_read(spelling, first):
    index = dates("h", "2020-01-13")[first:]
    assert list(times_of(index.strftime(spelling)).labels) == list(index)


def test_labels_that_look_like_dates_are_read_or_refused():
    index = dates("5min", "2025-06-15 20:25")
    assert list(times_of(index.strftime("%Y-%m-%dT%H:%M:%SZ")).values) == list(index.values)
    assert not times_of(dates("W-MON").strftime("%G-W%V")).clock.uneven.any()
    assert times_of(index[:9][::-1].strftime("%I:%M %p")).order[0] == 8
    with pytest.raises(ValueError, match="format="):
        times_of(pd.Index(["13.01.2020 10.30 Uhr"] * 2))
    for labels in (["1.2.3", "1.2.4"], ["room 2020", "room 2021"], ["A-1999-7", "A-1999-8"]):
        assert times_of(pd.Index(labels)) is None


def test_a_small_m_is_a_minute():
    close(rk.local_level(1.0, 1.0, dt="15m").state_cov, 15 / 1440)
