"""Faults of real sensors are repaired, and what belongs to the data is kept."""

import numpy as np
import pandas as pd
import pytest

import jrobkal as rk


def readings(level=50.0, steps=300, seed=0):
    return level + np.random.default_rng(seed).normal(size=steps)


@pytest.mark.parametrize("count", [25, 75])
@pytest.mark.parametrize("codes", [[-999.0], [-999.0, 999.0], [0.0, 20.0]])
def test_a_quarter_of_the_readings_may_be_bad(count, codes):
    y = readings()
    bad = np.random.default_rng(1).choice(len(y), count, replace=False)
    y[bad] = np.resize(codes, count)
    out = rk.clean(y)
    assert np.abs(out.cleaned[bad, 0] - 50).max() < 2
    assert np.mean(np.delete(out.cleaned[:, 0] != y, bad)) < 0.015
    assert len(out.events())


@pytest.mark.parametrize(
    "fault", [[0.0] * 2, [-9999.0] * 101, [7999.0] * 55, [3.0, 2.0, 4.0, 1.0, 2.5, 3.5]]
)
def test_a_stretch_that_comes_back_is_one_fault(fault):
    y = np.round(readings(490.0, 600))
    y[200 : 200 + len(fault)] = fault
    out = rk.clean(y)
    assert np.abs(out.cleaned - 490).max() < 5
    events = out.events()
    assert "jump" not in set(events.kind)
    assert events.length[events.step.between(195, 305)].tolist() == [len(fault)]


@pytest.mark.parametrize("size", [10.0, 1000.0])
def test_a_level_that_stays_is_a_jump(size):
    y = readings()
    y[200:] += size
    out = rk.clean(y)
    assert (out.cleaned[200:, 0] > 45 + size).all()
    assert out.events().query("kind == 'jump'").step.tolist() == [200]


@pytest.mark.parametrize("seed", range(12))
def test_gaps_and_faults_at_the_ends_leave_the_signal_on_scale(seed):
    rng = np.random.default_rng(seed)
    y = readings(360.0, 120, seed) + 0.1 * np.arange(120) + rng.normal(size=120).cumsum()
    for end in (y[:12], y[::-1][:12]):
        end[rng.integers(1, 3) : rng.integers(3, 10)] = np.nan
        end[rng.integers(12)] += rng.choice([-40, 8, 15])
    out = rk.clean(y)
    for line in (out.signal, out.lower, out.upper):
        assert np.abs(line - 365).max() < 120


@pytest.mark.filterwarnings("ignore:the noise changes")
def test_the_band_widens_with_the_noise():
    inside = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        level = 0.15 * rng.normal(size=600).cumsum()
        out = rk.clean(level + np.where(np.arange(600) < 400, 1, 6) * rng.normal(size=600))
        inside.append(((out.lower[:, 0] < level) & (level < out.upper[:, 0]))[400:])
    assert np.mean(inside) > 0.85


def test_the_choice_of_scale_sees_the_regressors():
    days = pd.date_range("2021-01-01", periods=3 * 365 + 10)
    event = pd.Series(days.day_of_year.isin([4, 150, 330]) * 1.0, days)
    noise = 0.04 * np.random.default_rng(0).normal(size=len(days))
    sales = (100 * (1 + 3 * event) * np.exp(noise))[:-10]
    out = rk.clean(sales, rk.regression(event))
    assert (out.cleaned[:, 0] == sales)[sales > 300].all()
    assert out.forecast(10).signal.max() == pytest.approx(400, rel=0.05)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_intermittent_sales_are_kept(seed):
    rng = np.random.default_rng(seed)
    y = np.r_[np.zeros(19), rng.integers(2, 9, 29) * (rng.random(29) < 0.4)]
    y[30] = 28
    cleaned = rk.clean(pd.Series(y, pd.date_range("2020", periods=48, freq="MS"))).cleaned[:, 0]
    assert set(np.flatnonzero(cleaned != y)) <= {30}
