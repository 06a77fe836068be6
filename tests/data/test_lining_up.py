"""Data as people hold it gives the result of its tidy form, or an error that names the cause."""

import pickle
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jrobkal as rk
from tests.support import close

kalman = partial(rk.filter, rk.kalman())
DAYS = pd.date_range("2021-03-20", periods=40)
X = pd.Series(np.arange(40) ** 1.5, DAYS)
NOISE = np.random.default_rng(0).normal(size=40)
Y = pd.Series(NOISE + 9 * (np.arange(40) > 20) + 15 * (np.arange(40) == 7), DAYS, name="a")
LEVEL = rk.local_level(0.1, 1.0)
SHUFFLE = np.random.default_rng(1).permutation(40)

VERBS = {
    "filter": lambda y: kalman(LEVEL, y).mean,
    "smooth": lambda y: rk.smooth(rk.kalman(), LEVEL, y).mean,
    "sample": lambda y: rk.sample(rk.kalman(), LEVEL, y, jax.random.key(0), 1)[0],
    "median": lambda y: np.reshape(rk.median_hybrid(y), (-1, 1)),
    "clean": lambda y: rk.clean(y, rk.local_level).signal,
    "forecast": lambda y: rk.forecast(rk.kalman(), LEVEL, y, 2).mean,
    "fit": lambda y: rk.fit(rk.local_level, y).model.obs_cov,
}
INDEXES = {
    "stamps": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "rezoned": DAYS.tz_localize("Europe/Berlin").tz_convert("Asia/Tokyo"),
    "periods": pd.period_range("2000-01", periods=40, freq="M"),
    "month ends": pd.date_range("2000", periods=40, freq="ME"),
    "dates": pd.Index(DAYS.date),
    "ISO": DAYS.strftime("%Y-%m-%d"),
    "ISO with offsets": DAYS.tz_localize("Europe/Berlin").map(pd.Timestamp.isoformat),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "month first": DAYS.strftime("%m/%d/%y"),
    "words": DAYS.strftime("%d %b %Y"),
    "months as text": pd.date_range("2000", periods=40, freq="MS").strftime("%b %Y"),
    "quarters as text": pd.period_range("2000", periods=40, freq="Q").astype(str),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "years": pd.RangeIndex(1980, 2020),
    "years as text": pd.RangeIndex(1980, 2020).astype(str),
    "seconds": pd.Index(0.25 * np.arange(40)),
    "durations": DAYS - DAYS[0],
    "year and month": pd.MultiIndex.from_product([range(2000, 2004), range(1, 13)])[:40],
}


@pytest.mark.parametrize("verb", VERBS)
def test_any_order_and_type_gives_the_tidy_result(verb):
    tidy = np.asarray(VERBS[verb](Y.to_numpy()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for index in INDEXES.values():
            for rows in (np.arange(40)[::-1], SHUFFLE):
                y = Y.set_axis(index).iloc[rows].astype(object)
                close(VERBS[verb](y), tidy[rows] if len(tidy) == 40 else tidy)


def test_row_numbers_say_nothing_of_time():
    for index in (SHUFFLE, pd.RangeIndex(40)[::-1], [f"shop {i}" for i in SHUFFLE]):
        close(kalman(LEVEL, Y.set_axis(index)).mean, kalman(LEVEL, Y).mean)


@pytest.mark.parametrize("index", ["years", "ISO", "periods", "month ends"])
def test_a_forecast_of_a_reversed_series_runs_into_the_future(index):
    y = Y.set_axis(INDEXES[index])
    ours, tidy = (rk.forecast(rk.kalman(), LEVEL, each, 2).index for each in (y[::-1], y))
    assert list(ours) == list(tidy)
    assert str(ours[0]) > str(y.index[-1])


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(40), INDEXES["periods"]])
def test_regressors_are_matched_by_label(index):
    x = X.set_axis(index)
    y = (10 + 3 * x)[3:30]
    model = rk.combine(rk.local_level(0.0, 1.0), rk.regression(x))
    close(kalman(model, y).mean[-1], [10, 3])
    ahead = rk.forecast(rk.kalman(), model, y, 4)
    close(ahead.obs_mean[:, 0], 10 + 3 * x[30:34])
    assert ahead.index.equals(index[30:34])


def test_each_dated_argument_has_its_own_rows():
    variances = pd.Series(1 + NOISE**2, DAYS)
    y = Y[5:30]
    dated = rk.combine(rk.local_level(0.1, variances[2:].iloc[::-1]), rk.regression(X[:35]))
    bare = rk.combine(
        rk.local_level(0.1, variances.values[5:30, None]), rk.regression(X.values[5:30])
    )
    close(kalman(dated, y).mean[-1], kalman(bare, y.values).mean[-1])
    offset = rk.linear_model(1.0, 1.0, 0.1, 1.0, obs_offset=X)
    close(kalman(offset, y + X[5:30]).mean, kalman(LEVEL, y).mean)
    parts = [rk.local_level, partial(rk.regression, X.iloc[SHUFFLE], state_var=0.0)]
    fitted = rk.fit(parts, y + 3 * X[5:30], method=rk.kalman())
    close(kalman(fitted.model, y + 3 * X[5:30]).mean[-1, 1], 3, 0.05)


def test_a_model_with_its_own_times_steps_through_the_rows_that_the_data_lacks():
    model = rk.local_level(0.1, 1.0, dt=DAYS)
    y = Y[4:].drop(DAYS[[10, 11, 25]])
    close(kalman(model, y).mean[-1], kalman(LEVEL, y.asfreq("D")).mean[-1])


def test_month_ends_meet_month_starts_and_weeks_meet_days():
    x = X.set_axis(INDEXES["month ends"])
    y = (10 + 3 * X).set_axis(pd.date_range("2000", periods=40, freq="MS"))[3:]
    close(kalman(rk.combine(LEVEL, rk.regression(x)), y).mean[-1], [10, 3])
    weekly = (10 + 3 * X)[:30:7]
    ahead = rk.forecast(rk.kalman(), rk.combine(LEVEL, rk.regression(X)), weekly, 1)
    close(ahead.obs_mean[0, 0], 10 + 3 * X.iloc[35])


@pytest.mark.parametrize(
    "times", [pd.to_timedelta([0, 1, 3, 4, 8, 9], "D"), pd.Index([0.0, 1, 3, 4, 8, 9])]
)
def test_the_datas_own_index_as_dt_is_elapsed_time(times):
    y = pd.Series(2.0 * np.array([0, 1, 3, 4, 8, 9]), times)
    model = rk.constant_velocity(times, 0.0, 1.0, dim=1)
    close(kalman(model, y).mean[-1, 1], 2)
    close(kalman(rk.combine(model, rk.regression(np.zeros(6))), y).mean[-1, 1], 2)
    close(rk.forecast(rk.kalman(), model, y.iloc[:4], 2).obs_mean[:, 0], [16, 18])
    # On another index they are the gaps, as given.
    gaps = rk.constant_velocity([0.0, 1, 3, 4, 8, 9], 0.0, 1.0, dim=1)
    close(kalman(model, y.values).mean, kalman(gaps, y.values).mean)


def test_a_fitted_model_finds_its_columns_by_name(tmp_path):
    frame = pd.DataFrame({"a": Y, "b": 100 * NOISE[::-1]})
    model = rk.fit(rk.local_level, frame, method=rk.kalman()).model
    rk.save(tmp_path / "model", model)
    expected = kalman(model, frame)
    for each in (model, rk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        swapped = kalman(each, frame[["b", "a"]])
        close(swapped.mean, expected.mean)
        assert swapped.tidy().equals(expected.tidy())
    start = rk.init(rk.kalman(), model)
    close(rk.step(rk.kalman(), model, start, frame.iloc[0, ::-1])[1].mean, expected.mean[0])
    close(kalman(model, frame.set_axis(["c", "d"], axis=1)).mean, expected.mean)
    with pytest.raises(ValueError, match=r"for the columns \['a', 'b'\]"):
        kalman(model, frame.set_axis(["b", "c"], axis=1))


def test_a_saved_model_keeps_its_dates(tmp_path):
    rk.save(tmp_path / "model", rk.combine(rk.local_level(0.0, 1.0), rk.regression(X)))
    close(kalman(rk.load(tmp_path / "model"), (10 + 3 * X)[3:]).mean[-1], [10, 3])


@pytest.mark.parametrize("swapped", [False, True])
def test_a_long_table_is_several_series(swapped):
    each = {"north": Y, "south": 50 - Y[4:]}
    table = pd.concat(each, names=["shop", "day"])
    table = table.swaplevel().sort_index() if swapped else table
    result = rk.clean(table, rk.local_level)
    frame = result.to_frame()
    assert frame.index.equals(table.index)
    for name, y in each.items():
        close(frame.xs(name, level="shop").signal, rk.clean(y, rk.local_level).signal[:, 0])
    assert result.events()[["id", "time", "kind"]].values.tolist() == [
        [name, DAYS[day], kind] for name in each for day, kind in ((7, "reading"), (21, "jump"))
    ]
    assert list(result.fit) == list(result.forecast(2).index.levels[0]) == list(each)
    assert len(result.plot()) == 2
    batch = rk.filter_batch(rk.kalman(), LEVEL, table)
    close(batch.mean[1, 4:], kalman(LEVEL, each["south"]).mean)
    close(rk.filter_batch(rk.kalman(), LEVEL, list(each.values())).mean, batch.mean)
    with pytest.raises(ValueError, match="filter_batch"):
        kalman(LEVEL, table)


def test_a_period_as_a_duration():
    hours = pd.Series(NOISE, pd.date_range("2021", periods=40, freq="h"))
    weekly = rk.combine(LEVEL, rk.seasonal(pd.Timedelta("7D"), 0.1))
    close(kalman(weekly, Y).mean, kalman(rk.combine(LEVEL, rk.seasonal(7, 0.1)), Y).mean)
    with pytest.raises(ValueError, match="a week has 168"):
        kalman(weekly, hours)
    assert "season of 4;" in repr(rk.clean(hours, rk.local_level, period="4h"))
    assert rk.fit([rk.local_level, partial(rk.seasonal, "4h")], hours).model.state_dim == 4


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pd.DataFrame])
@pytest.mark.parametrize("index", ["dates", "ISO", "zoned"])
def test_a_column_of_dates_is_the_time(table, index):
    y = Y.set_axis(INDEXES[index]).iloc[SHUFFLE]
    days = y.index.to_pydatetime() if index == "zoned" else y.index
    result = rk.clean(table({"day": list(days), "a": y.values}), rk.local_level)
    close(result.signal, rk.clean(y, rk.local_level).signal)
    assert pd.Timestamp(result.events().time[0]).date() == DAYS[7].date()


def test_unnamed_columns_have_the_same_names_everywhere():
    y = np.c_[Y, NOISE]
    result = rk.clean(y)
    table = kalman(rk.local_level([1.0, 1.0], 1.0), y).tidy()
    assert list(result.to_frame()["y"]) == list(table[table.kind == "signal"].name.unique())
    assert list(result.fit) == ["y_0", "y_1"]


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("x", rk.combine(LEVEL, rk.regression(1.7e9 + np.arange(40)))),
        ("initial_mean", rk.linear_model(1.0, 1e-9, 1.0, 1.0, 1e9, 1.0)),
        ("obs_offset", rk.linear_model(1.0, 1.0, 1.0, 1.0, obs_offset=-1e9)),
        (
            "inputs",
            rk.nonlinear_model(
                lambda x: x, lambda x, t: x * (t - 1.7e9), 1, 1, 0, 1, inputs=1.7e9 + np.arange(40)
            ),
        ),
    ],
)
def test_float32_under_jit_warns_of_any_argument_that_it_cannot_resolve(name, model):
    with pytest.warns(UserWarning, match=f"^{name} lies near"):
        jax.eval_shape(partial(kalman, model), NOISE.astype(np.float32))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(kalman(model, NOISE.astype(np.float32)).mean[-1], kalman(model, NOISE).mean[-1], 1e-4)


WITH_X = rk.combine(LEVEL, rk.regression(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kalman(WITH_X, Y.shift(2, "D")), "x has .* no row for 2021-04-29"),
        (lambda: kalman(WITH_X, Y[3:].tz_localize("UTC")), "time zone"),
        (lambda: kalman(rk.combine(WITH_X, rk.regression(NOISE)), Y[3:]), "without labels"),
        (lambda: kalman(rk.regression(X.iloc[[0, 0, 1]], obs_var=1), Y[:2]), "repeats a label"),
        (lambda: rk.combine(rk.regression(X[:9]), rk.regression(X[9:])), "no label in common"),
        (lambda: kalman(LEVEL, pd.Series(0.0, ["01/02/2020", "02/02/2020"])), "ambiguous"),
        (lambda: kalman(LEVEL, pd.Series(0.0, ["2020-01-01", "total"])), "row 1, but 'total'"),
        (lambda: kalman(LEVEL, pd.Series(0.0, [DAYS[0], pd.NaT])), "no time at row 1"),
        (lambda: rk.clean(pd.DataFrame({"price": ["1,5"] * 9})), "'price' .* decimal comma"),
        (lambda: rk.clean(Y, period="soon"), "duration"),
    ],
)
def test_what_cannot_be_lined_up_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
