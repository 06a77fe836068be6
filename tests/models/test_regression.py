"""Regressors, names, and models that combine parts."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import UnobservedComponents
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jrobkal as rk
from tests.support import close, default, every_method

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(70, 2)), pd.date_range("2020", periods=70), ["price", "heat"])
Y = (X[:60] @ [2.0, -1.0] + 0.3 * RANDOM.normal(size=60).cumsum() + RANDOM.normal(size=60)).rename(
    "sales"
)
MODEL = rk.combine(rk.local_level(0.1, 1.0), rk.regression(X))


def test_one_long_model_filters_smooths_and_forecasts_as_statsmodels_does():
    peer = UnobservedComponents(
        Y, "llevel", exog=X[:60], mle_regression=False, use_exact_diffuse=True
    ).smooth([1, 0.1])
    out = rk.filter(rk.kalman(), MODEL, Y)
    close(out.log_likelihood, peer.llf)
    close(out.standardized_innovation[3:, 0], peer.standardized_forecasts_error[0, 3:], 1e-6)
    assert np.isnan(out.standardized_innovation[:3]).all()
    close(rk.smooth(rk.kalman(), MODEL, Y).mean, peer.smoothed_state.T, 1e-6)
    ours, theirs = rk.forecast(rk.kalman(), MODEL, Y, 4).tidy(), peer.get_forecast(4, exog=X[60:64])
    reading = ours[ours.kind == "reading"]
    assert list(reading.time) == list(X.index[60:64])
    close(reading["mean"], theirs.predicted_mean, 1e-6)
    close(reading["std"], theirs.se_mean, 1e-6)
    with pytest.raises(ValueError, match="length 70"):
        rk.forecast(rk.kalman(), MODEL, Y, 11)


def test_drifting_coefficients_match_statsmodels():
    source = MLEModel(Y.values, 2, initialization="diffuse")
    source["design"], source["obs_cov"] = X[:60].values.T[None].copy(), [[1.5]]
    source["transition"], source["selection"], source["state_cov"] = (
        np.eye(2),
        np.eye(2),
        np.diag([0.02, 0.3]),
    )
    close(
        rk.smooth(rk.kalman(), rk.regression(X, [0.02, 0.3], 1.5), Y).mean,
        source.ssm.smooth().smoothed_state.T,
        1e-6,
    )


def test_tables_and_plots_use_the_names():
    assert MODEL.state_names == ("level", "price", "heat")
    smoothed = rk.smooth(rk.kalman(), MODEL, Y)
    for out in (smoothed, rk.filter(rk.kalman(), MODEL, Y)):
        table = out.tidy().pivot(index="time", columns=["kind", "name"], values="mean")
        close(table["state"]["heat"], out.mean[:, 2])
        close(table["signal"]["sales"], table["part"]["level"] + table["part"]["regression"])
        close(table["part"]["regression"], (X[:60] * np.asarray(out.mean[:, 1:])).sum(axis=1))
    assert list(smoothed.to_frame()) == [
        f"{kind}_{i}" for kind in ("mean", "std") for i in range(3)
    ]
    ax = rk.plot.estimates(smoothed, state="price")
    assert ax.get_ylabel() == "price"
    close(ax.lines[0].get_ydata(), smoothed.mean[:, 1])
    assert list(rk.filter(rk.kalman(), rk.local_level([1, 1], 1), X).tidy().name.unique()[2:]) == [
        "price: level",
        "heat: level",
    ]
    assert jax.tree.structure(rk.local_level(1, 1)) == jax.tree.structure(
        rk.linear_model(1, 1, 1, 1)
    )


def test_the_diagnostic_plot_shows_a_season_that_the_model_lacks():
    y = RANDOM.normal(size=300) + 2 * (np.arange(300) % 5 == 0)
    *_, lags = rk.plot.diagnostics(rk.filter(rk.kalman(), rk.local_level(1e-4, 1.0), y))
    heights = np.array([bar.get_height() for bar in lags.patches])
    assert (
        heights[4::5].min() > lags.lines[1].get_ydata()[0] > np.delete(heights, np.s_[4::5]).max()
    )


@pytest.mark.slow
def test_fit_takes_a_regression_finished_or_to_be_estimated():
    peer = UnobservedComponents(
        Y, "llevel", exog=X[:60], mle_regression=False, use_exact_diffuse=True
    ).fit(disp=False)
    for part in (rk.regression(X), partial(rk.regression, X, 0.0)):
        fitted = rk.fit([rk.local_level, part], Y, method=rk.kalman())
        close(fitted.log_likelihood, peer.llf, 1e-6)
        assert fitted.model.state_names == MODEL.state_names
        assert rk.forecast(fitted.method, fitted.model, Y, 10).obs_mean.shape == (10, 1)


def test_combine_keeps_a_prior_that_is_partly_unknown():
    def smoothed(slope_variance, season_variance):
        trend = rk.local_linear_trend(0.1, 0.01, 1.0, [5.0, 0.0], [1.0, slope_variance])
        season = rk.seasonal(4, 0.1, initial_cov=season_variance)
        return rk.smooth(rk.kalman(), rk.combine(trend, season), Y[:9].values)

    exact, wide = smoothed(np.inf, None), smoothed(1e9, 1e9)
    close(exact.mean, wide.mean, 1e-5)
    close(exact.cov, wide.cov, 1e-5, atol=1e-7)


@every_method
def test_impossible_data_has_no_likelihood(name):
    def log_likelihood(y):
        return rk.filter(default(name), rk.local_level(0.0, 0.0), y).log_likelihood

    assert log_likelihood([0.5, 0.5, 7]) == -np.inf
    close(log_likelihood([0.3, 0.1 + 0.2, 0.3]), log_likelihood([0.3, np.nan, np.nan]))


def test_exact_sensors_must_agree_and_rounding_may_add_up():
    twins = rk.linear_model(1.0, [[1.0], [3.0]], 1.0, 0.0)
    assert np.isfinite(rk.filter(rk.kalman(), twins, [[0.1, 0.3], [0.7, 2.1]]).log_likelihood)
    assert rk.filter(rk.kalman(), twins, [[0.1, 0.3], [0.7, 2.2]]).log_likelihood == -np.inf
    line = 0.1 * np.arange(-500, 500)
    assert np.isfinite(
        rk.filter(rk.kalman(), rk.local_linear_trend(0.0, 0.0, 0.0), line).log_likelihood
    )
