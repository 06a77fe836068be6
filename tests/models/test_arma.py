from functools import partial

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jrobkal as rk
from jrobkal.models.arma import invertible_twin
from tests.support import close

TRUTH = rk.arma([0.9, -0.3], [0.5], 2.0)
Y = np.array(rk.simulate(TRUTH, jax.random.key(0), 400).observations[:, 0])
Y[[3, 50, 51]] = np.nan


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.9, -0.3], [0.5]), ([], [-0.4, 0.2]), ([0.5], []), ([], []), ([0.3], [2.0])]
)
def test_the_likelihood_is_statsmodels(ar, ma):
    theirs = SARIMAX(Y, order=(len(ar), 0, len(ma)), enforce_invertibility=False, tolerance=0)
    ours = rk.filter(rk.kalman(), rk.arma(ar, ma, 2.0), Y, fields="log_likelihood")
    close(ours.log_likelihood, theirs.loglike(np.array([*ar, *ma, 2.0])), 1e-8)


def test_the_gradient_stays_right_after_the_variances_have_died_out():
    point = np.array([-0.07, 0.72, -1.34, 0.64, 1.6])
    slopes = jax.grad(
        lambda x: rk.filter(rk.kalman(), rk.arma(x[:2], x[2:4], x[4]), Y).log_likelihood
    )
    close(slopes(point), SARIMAX(Y, order=(2, 0, 2), tolerance=0).score(point), 1e-6)


def test_a_model_that_is_not_stationary_is_refused():
    with pytest.raises(ValueError, match="not stationary"):
        rk.arma([0.7, 0.4], [], 1.0)
    assert np.isnan(jax.jit(lambda x: rk.arma(x, [], 1.0).initial_cov)(np.array([1.1]))).all()
    with pytest.raises(ValueError, match="needs the order ar"):
        rk.fit(rk.arma, Y)


@pytest.mark.slow
def test_the_gaussian_fit_is_statsmodels():
    ours = rk.fit(partial(rk.arma, ar=2, ma=1), Y, method=rk.kalman())
    theirs = SARIMAX(Y, order=(2, 0, 1)).fit(disp=False)
    estimates = np.hstack([ours.params[name] for name in ("ar", "ma", "state_var")])
    np.testing.assert_allclose(estimates, theirs.params, atol=2e-3)
    assert ours.aic == pytest.approx(theirs.aic, abs=1e-3)


@pytest.mark.slow
def test_a_fit_stays_invertible_on_differenced_noise():
    y = np.diff(np.random.default_rng(0).normal(size=200))
    fitted = rk.fit(rk.arma, {"ar": 0, "ma": [0.3]}, y, method=rk.kalman())
    assert -1 <= fitted.params["ma"][0] < -0.9


def test_the_invertible_twin_reflects_the_outer_root():
    given = np.array([2.5, 1.0]), np.array(2.0)
    for ma, variance in (invertible_twin(*given), jax.jit(invertible_twin)(*given)):
        close(ma, [1.0, 0.25], 1e-7)
        close(variance, 8.0)


@pytest.mark.slow
def test_the_robust_fit_ignores_bad_readings():
    random = np.random.default_rng(1)
    bad = random.random(len(Y)) < 0.05
    build = partial(rk.arma, ar=2, ma=1)
    oracle = rk.fit(build, np.where(bad, np.nan, Y), method=rk.kalman()).params
    robust = rk.fit(build, Y + 25 * bad * random.choice([-1, 1], len(Y))).params
    jax.tree.map(partial(np.testing.assert_allclose, atol=0.1), robust, oracle)


@pytest.mark.slow
def test_a_fit_does_not_stall_near_the_edge_of_the_invertible_region():
    for seed, ma in enumerate(([0.44, -0.54], [-1.5, 0.68], [1.8, 0.85])):
        y = rk.simulate(rk.arma([0.1, 0.8], ma, 1.0), jax.random.key(seed), 400).observations
        ours = rk.fit(partial(rk.arma, ar=2, ma=2), y, method=rk.kalman())
        at_truth = rk.filter(rk.kalman(), rk.arma([0.1, 0.8], ma, 1.0), y).log_likelihood
        assert ours.log_likelihood > at_truth
