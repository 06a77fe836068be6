from functools import partial

import numpy as np
import pandas as pd
import pytest

import jrobkal as rk
from benchmarks import series
from jrobkal.cleaning import seasons
from jrobkal.data.index import times_of
from tests.support import close

slow = pytest.mark.slow


@slow
def test_a_dated_monthly_series_from_start_to_end():
    truth, y, bad = series.monthly(0)
    y[30] = np.nan
    dated = pd.Series(y, pd.date_range("2010-01-01", periods=144, freq="MS"), name="sales")
    result = rk.clean(dated)
    assert np.mean((result.signal[:, 0] - truth) ** 2) < 0.5
    assert np.mean((result.lower[:, 0] < truth) & (truth < result.upper[:, 0])) > 0.85

    events = result.events()
    assert list(events) == [
        "step",
        "time",
        "kind",
        "name",
        "size",
        "stderr",
        "probability",
        "length",
    ]
    (jump,) = events[events.kind == "jump"].itertuples()
    assert (jump.step, jump.time, jump.name) == (80, pd.Timestamp("2016-09-01"), "level")
    assert abs(jump.size - 10) < 3 * jump.stderr < 4
    flagged = events[events.kind == "reading"].step.tolist()
    assert set(np.flatnonzero(np.abs(y - truth) > 6)) <= set(flagged) <= set(np.flatnonzero(bad))

    replaced = np.isin(np.arange(144), [30, *flagged])
    close(result.cleaned[:, 0], np.where(replaced, result.signal[:, 0], y), 0)
    assert result.to_frame().index.equals(dated.index)
    assert "season of 12" in repr(result)
    assert [ax.get_ylabel() for ax in result.plot()][::2] == ["sales", "season of 12"]


@slow
def test_a_small_step_is_one_jump_and_noise_is_none():
    def jumps(size):
        tables = [
            rk.clean(series.one_step(seed, size), rk.local_level).events() for seed in range(10)
        ]
        return [table[table.kind == "jump"].step.tolist() for table in tables]

    assert all(len(steps) == 1 and abs(steps[0] - 100) <= 5 for steps in jumps(2.5))
    assert not any(jumps(0.0))


@slow
def test_columns_are_cleaned_each_by_itself():
    frame = pd.DataFrame({"a": series.one_step(0, 9.0), "b": 1e6 * series.one_step(1, 0.0)})
    frame.loc[20, "b"] = 3e7
    result = rk.clean(frame)
    assert result.events()[["step", "kind", "name"]].values.tolist() == [
        [20, "reading", "b"],
        [100, "jump", "a: level"],
    ]
    close(result.to_frame()["signal"]["b"], rk.clean(frame["b"]).signal[:, 0])
    assert list(result.fit) == ["a", "b"]


@slow
def test_errors_that_last_a_few_steps_are_noise():
    random, t = np.random.default_rng(0), np.arange(1000)
    truth, errors = (
        10 * np.sin(t / 80),
        np.convolve(random.normal(size=1003), np.ones(4) / 2, "valid"),
    )
    result = rk.clean(truth + errors)
    assert np.mean((result.signal[:, 0] - truth) ** 2) < 0.3 * np.mean(errors**2)


def test_a_finished_model_is_used_as_it_is():
    y, model = series.one_step(0, 9.0, 150), rk.local_level(0.01, 1.0)
    close(rk.clean(y, model).signal, rk.smooth(rk.switching(), model, y).obs_mean)


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (pd.period_range("2000", periods=40, freq="Q"), [4]),
        (pd.date_range("2000", periods=40, freq="ME"), [12]),
        (pd.date_range("2000", periods=40, freq="D"), [7, 365.25]),
        (pd.date_range("2000", periods=40, freq="B"), [5, 365.25 * 5 / 7]),
        (pd.date_range("2000", periods=40, freq="h", tz="UTC"), [24, 168, 8766]),
        (pd.date_range("2000", periods=40, freq="YS"), []),
    ],
)
def test_an_index_suggests_its_periods(index, periods):
    assert seasons.suggested_periods(times_of(index).clock) == pytest.approx(periods)


def test_only_a_season_that_the_data_shows_is_tried():
    t, noise = np.arange(1500), np.random.default_rng(0).normal(size=1500)
    y = noise + 3 * np.sin(2 * np.pi * t / 48) + 2 * np.cos(4 * np.pi * t / 48)
    (found,) = seasons.seasons_of(y, t, [7.0, 48.0], given=False)
    assert (found.part.args, found.part.keywords) == ((48.0,), {"harmonics": 2})
    assert seasons.usual_period(noise + 2 * (t % 7 == 0), t) == [7]
    assert seasons.usual_period(noise.cumsum(), t) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.clean([1.0, np.nan, 2.0]), "fewer than 3"),
        (lambda: rk.clean(np.ones((2, 50))), "time first"),
        (lambda: rk.clean(np.arange(9.0), period=12), "period"),
        (lambda: rk.clean(np.arange(90.0), rk.local_level(1.0, 1.0), period=12), "finished model"),
        (lambda: rk.clean(np.arange(9.0), partial(print, 1)), "model must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
@pytest.mark.parametrize("on_grid", [True, False])
def test_uneven_unsorted_and_repeated_times(on_grid):
    random = np.random.default_rng(0)
    days = (
        random.choice(180, 120, replace=False)
        if on_grid
        else np.repeat(random.uniform(0, 180, 60), 2)
    )
    truth = 0.5 * days + 4 * np.sin(2 * np.pi * days / 7) + 12 * (days > 90)
    y = pd.Series(
        truth + 0.5 * random.normal(size=120), pd.Timestamp("2020") + pd.to_timedelta(days, "D")
    )
    y.iloc[7] += 30
    result = rk.clean(y, rk.local_linear_trend, period=pd.Timedelta(days=7))
    assert np.mean((result.signal[:, 0] - truth) ** 2) < 0.15
    first_after = days[days > 90].min()
    events = result.events()
    assert events[events.kind == "reading"].step.tolist() == [7]
    assert days[events[events.kind == "jump"].step].tolist() == [first_after]
    assert result.to_frame().index.equals(y.index)
    assert (np.diff(result.plot()[0].lines[1].get_xdata()).astype(float) >= 0).all()


@slow
@pytest.mark.parametrize("dt", [3.0, pd.Timedelta(days=3)])
def test_a_given_dt_is_the_length_of_the_usual_step_at_irregular_times(dt):
    random = np.random.default_rng(0)
    index = pd.Timestamp("2020") + pd.to_timedelta(random.uniform(1, 5, 60).cumsum(), "D")
    y = pd.Series(random.normal(size=60).cumsum() + 2 * random.normal(size=60), index)
    per_day, per_step = (
        partial(rk.local_level, state_var=0.3, dt=dt),
        partial(rk.local_level, state_var=0.9),
    )
    close(rk.clean(y, per_day).fit.model.state_cov, rk.clean(y, per_step).fit.model.state_cov)


def test_a_finished_model_takes_the_gaps_of_a_dated_index():
    y = pd.Series([0.0, 0, 0, 10], pd.Timestamp("2021") + pd.to_timedelta([0, 1, 2, 60], "D"))
    model = rk.local_level(1.0, 1.0)
    close(
        rk.clean(y, model).signal[-1], rk.smooth(rk.switching(), model, y.asfreq("D")).obs_mean[-1]
    )


@slow
def test_a_regression_joins_the_chosen_model():
    x = pd.DataFrame({"price": np.random.default_rng(5).normal(size=210)})
    result = rk.clean(series.one_step(0, 6.0) + 8 * x["price"][:200], rk.regression(x))
    assert result.events()[["step", "name"]].values.tolist() == [[100, "level"]]
    future = rk.forecast(result.fit.method, result.fit.model, result.cleaned, 10)
    close(future.obs_mean[:, 0], 6 + 8 * x["price"][200:], 0, atol=0.7)


@slow
def test_a_season_that_stops_is_named():
    t, random = np.arange(380), np.random.default_rng(0)
    y = random.normal(size=380) + 60 * (t % 7 == 0) * (t < 300) * random.uniform(0.5, 1.5, 380)
    with pytest.warns(RuntimeWarning, match="season of 7 steps changes abruptly"):
        rk.clean(y, period=7)
