"""The smoother must not amplify a variance that dies out in some combination of the states."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jrobkal as rk
from tests.support import close


def assert_smooths_like_statsmodels(transition, observation, shock, obs_var, dtype, tolerances):
    y = np.random.default_rng(0).normal(size=(8000, 1))
    y[4000] = np.nan
    state_cov = np.outer(shock, shock)
    peer = KalmanSmoother(1, 2, 2, tolerance=0)
    peer.bind(y)
    peer["transition"] = transition
    peer["design"] = observation
    peer["selection"] = np.eye(2)
    peer["state_cov"] = state_cov
    peer["obs_cov"] = [[obs_var]]
    peer.initialize_known(np.zeros(2), transition @ transition.T + state_cov)
    expected = peer.smooth()

    model = rk.linear_model(transition, observation, state_cov, obs_var, np.zeros(2), 1.0)
    out = rk.smooth(rk.kalman(), model, y.astype(dtype))
    close(out.mean, expected.smoothed_state.T, atol=tolerances[0])
    close(out.cov, expected.smoothed_state_cov.transpose(2, 0, 1), atol=tolerances[1])


# A direction is dropped once its deviation is the root of the precision. The means keep an error of
# that size, which a slow decay multiplies by up to 1 / (1 − 0.99).
each_precision = pytest.mark.parametrize(
    ("dtype", "tolerances"), [(np.float64, (1e-5, 1e-6)), (np.float32, (5e-2, 1e-3))]
)
each_decay = pytest.mark.parametrize("decay", [0.3, 0.9, 0.97, 0.99])


@each_precision
@each_decay
def test_an_arma_model(decay, dtype, tolerances):
    transition = np.array([[0.5, 1], [0, 0]])
    assert_smooths_like_statsmodels(transition, np.eye(1, 2), [1, decay], 0.0, dtype, tolerances)


@each_precision
@each_decay
def test_a_transient_that_no_noise_enters(decay, dtype, tolerances):
    axes = np.array([[0.6, 0.8], [-0.8, 0.6]])
    transition = axes @ np.diag([1, decay]) @ axes.T
    observation = np.array([[1, 0.3]])
    assert_smooths_like_statsmodels(transition, observation, axes[:, 0], 1.0, dtype, tolerances)
