"""``clean`` on hourly, growing, skewed and count data."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jrobkal as rk
from benchmarks import series
from jrobkal.cleaning import choice, recipe
from jrobkal.cleaning.events import with_error
from tests.support import close, compilations

MONTHS = pd.date_range("2010", periods=156, freq="MS")


def test_days_follow_the_local_clock():
    index = pd.date_range("2024-03-20", periods=22 * 24, freq="h", tz="Europe/Berlin")
    truth = 10.0 * ((index.hour >= 9) & (index.hour < 17))
    y = pd.Series(truth + np.random.default_rng(0).normal(size=len(index)), index)
    result = rk.clean(y[:-24])
    assert result.events().empty
    assert np.mean((result.signal[:, 0] - truth[:-24]) ** 2) < 0.3**2
    ahead = result.forecast(24)
    assert ahead.index.equals(index[-24:])
    close(ahead.signal, truth[-24:], 0, atol=1)


def test_weekends_are_no_jumps_and_a_missing_day_is_filled():
    truth, y = series.demand(0)
    y["2024-02-10"] = np.nan
    y.iloc[1000] *= 1.4
    y["2024-03-05 12:00":] += 900
    result = rk.clean(y)
    events = result.events()
    assert len(events) <= 5
    assert events[events.kind == "jump"].time.tolist() == [pd.Timestamp("2024-03-05 12:00")]
    assert 1000 in events[events.kind == "reading"].step.tolist()
    filled = result.to_frame().cleaned["2024-02-10"]
    assert np.mean(np.abs(filled / truth["2024-02-10"] - 1)) < 0.03


@pytest.mark.slow
def test_a_season_that_grows_is_modelled_in_logarithms():
    random, t = np.random.default_rng(0), np.arange(156)
    truth = np.exp(3 + 0.02 * t + np.resize(0.3 * random.normal(size=12), 156))
    y = pd.Series(truth * np.exp(0.04 * random.normal(size=156)), MONTHS)
    y.iloc[20] *= 1.5
    result = rk.clean(y[:144])
    assert "in logarithms" in repr(result)
    close(result.signal[:, 0], truth[:144], 0.06)
    (event,) = result.events().itertuples()
    close([event.step, event.size], [20, 0.5 * truth[20]], 0.25)
    parts = result.components()
    assert list(parts) == ["level", "season of 12", "remainder"]
    close(parts.sum(axis=1), y[:144])
    ahead = pickle.loads(pickle.dumps(result)).forecast(12)
    close(ahead.signal, truth[144:], 0.08)
    assert ((ahead.lower < y[144:]) & (y[144:] < ahead.upper)).sum() >= 10
    # The fit is that of the raw data.
    raw = rk.smooth(result.fit.method, result.fit.model, y[:144]).obs_mean
    close(raw, rk.clean(y[:144], transform=None).signal)


@pytest.mark.parametrize("seed", range(4))
def test_skewed_noise_is_left_alone(seed):
    random = np.random.default_rng(seed)
    y = 100 + 3 * random.normal(size=700) - 8 * random.exponential(size=700) ** 1.5
    y[300] = 200
    altered = rk.clean(y).cleaned[:, 0] != y
    assert altered[300]
    assert altered.mean() < 0.01


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(10))
def test_intermittent_sales_are_kept(seed):
    random = np.random.default_rng(seed)
    y = (random.random(120) < 0.12) * random.integers(1, 6, 120)
    result = rk.clean(y)
    close(result.cleaned[:, 0], y, 0)
    assert result.lower.min() >= 0 <= result.forecast(3).lower.min()
    close(result.signal.mean(), y.mean(), 0.1)
    fitted = rk.fit(rk.local_level, y)
    close(fitted.params["obs_var"] ** 0.5, y.std(), 0.1)


def test_a_closure_is_kept():
    y = np.random.default_rng(0).poisson(200, 300).astype(float)
    y[100:106] = [60, 0, np.nan, 0, 0, 90]
    y[200] = 0
    cleaned = rk.clean(y).cleaned[:, 0]
    close(cleaned[100:106], [60, 0, 0, 0, 0, 90])
    assert cleaned[200] > 180


@pytest.mark.parametrize("seed", range(5))
def test_large_spikes_do_not_hide_a_season(seed):
    random = np.random.default_rng(seed)
    truth = np.resize(3 * random.normal(size=12), 96)
    spikes = np.sort(random.choice(96, 6, replace=False))
    y = truth + random.normal(size=96)
    y[spikes] += 60 * random.choice([-1, 1], 6)
    result = rk.clean(y)
    assert "season of 12" in repr(result)
    listed = [x.step + i for x in result.events().itertuples() for i in range(x.length)]
    assert listed == spikes.tolist()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("height", [0.0, 0.5])
def test_gaps_in_the_first_year_leave_the_choice_free_of_units(height):
    random = np.random.default_rng(0)
    y = pd.Series(height * np.sin(np.arange(156) * np.pi / 6) + random.normal(size=156), MONTHS)
    y.iloc[[3, 7]] = np.nan
    small, large = (rk.clean(unit * y).signal / unit for unit in (2.0**-30, 2.0**30))
    close(small, large, 0, atol=1e-6)


def test_a_faint_season_is_kept_if_it_shows_the_spikes():
    # With these draws the season loses to a level, unless it gets a search of its own.
    random = np.random.default_rng(29)
    truth = 0.2 * np.resize(random.normal(size=12), 156)
    y = pd.Series(truth + 0.15 * random.normal(size=156), MONTHS)
    spikes = random.choice(156, 16, replace=False)
    y.iloc[spikes] += 1.2 * random.choice([-1, 1], 16)
    assert "season of 12" in repr(rk.clean(y))


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.slow
def test_the_fit_serves_the_verbs_on_holed_and_uneven_dates(on_grid):
    y = pd.Series(series.monthly(0, 60)[1], MONTHS[:60]).drop(MONTHS[20:23])
    if not on_grid:
        y.index += pd.to_timedelta(np.random.default_rng(0).uniform(0, 25, 57), "D")
    y = y.sample(frac=1, random_state=0)
    result = rk.clean(y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(rk.smooth(result.fit.method, result.fit.model, y).obs_mean, result.signal, 1e-6)
        ahead = rk.forecast(rk.kalman(), result.fit.model, y, 3)
    assert ahead.index.equals(result.forecast(3).index)
    assert ahead.index[0] > y.index.max()


def test_it_computes_in_float64_for_a_float32_program():
    y = 1e9 + series.one_step(0, 6.0)
    with jax.enable_x64(False):
        result = rk.clean(y)
        assert not jax.config.jax_enable_x64
        fit = rk.clean(y - 1e9).fit
        assert rk.filter(fit.method, fit.model, y - 1e9).mean.dtype == np.float32
        assert fit.stderr["obs_var"].dtype == np.float32
    close(result.signal, rk.clean(y).signal, 0)


@pytest.mark.slow
def test_the_choice_of_a_model_compiles_the_passes_once():
    with compilations() as compiled:
        rk.clean(
            pd.Series(series.monthly(0, 300)[1], pd.period_range("2000", periods=300, freq="M"))
        )
    assert [name for name, _ in compiled].count("jit(both_passes)") <= 1
    assert len(compiled) <= 6


@pytest.mark.slow
def test_a_large_table_gives_what_its_columns_give(monkeypatch, capsys):
    y = np.column_stack([series.one_step(seed, 5.0, 60) for seed in range(4)])
    each = rk.clean(y).signal
    monkeypatch.setattr(recipe, "_MANY", 2)
    close(rk.clean(y, progress=True).signal, each, 1e-6, atol=1e-6)
    assert "4/4" in capsys.readouterr().err


def test_the_summary_reads_as_a_person_would_write_it():
    assert with_error(-246.4, 28.2) == "−246 ± 28"
    assert with_error(12345.6, 891.0) == "+12,350 ± 890"
    assert with_error(0.01234, 0.00123) == "+0.0123 ± 0.0012"
    y = np.repeat(20.0 * np.arange(9) ** 2 % 140, 60) + np.random.default_rng(0).normal(size=540)
    y[33] += 12
    assert "33  bad reading" in repr(rk.clean(y, rk.local_level))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"transform": "log"}, "has the value -1"), ({"transform": "logit"}, "transform must be")],
)
def test_a_transform_that_cannot_be_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        rk.clean(np.arange(-1.0, 20), **options)


@pytest.mark.slow
def test_a_long_series_gets_the_same_answer_without_an_idle_slope(monkeypatch):
    random = np.random.default_rng(0)
    noise = random.normal(size=300) + 15 * (np.arange(300) == 70)
    for y in (noise, noise + 0.5 * np.arange(300)):
        expected = rk.clean(y)
        with monkeypatch.context() as patch:
            patch.setattr(choice, "_LONG", 100)
            result = rk.clean(y)
        assert repr(result) == repr(expected)
        close(result.signal, expected.signal, atol=0.05)
