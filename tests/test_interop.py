import jax
import numpy as np
import pytest
from statsmodels.tsa.api import SARIMAX, DynamicFactorMQ, UnobservedComponents
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jrobkal as rk
from tests.support import close, dirty_data, random_matrices

RANDOM = np.random.default_rng(0)
Y, EXOG = dirty_data(q=1)[:, 0], RANDOM.normal(size=(40, 1))
VARYING = [
    np.stack(each)
    for each in zip(*(random_matrices(seed, 3, 2) for seed in range(40)), strict=True)
]


def varying_filter():
    source = KalmanFilter(2, 3)
    source.bind(dirty_data())
    for name, values in zip(
        ("transition", "design", "state_cov", "obs_cov", "state_intercept"), VARYING, strict=False
    ):
        source[name] = np.moveaxis(values, 0, -1).copy()
    source["selection"] = np.eye(3)
    source.initialize_known(np.ones(3), np.eye(3))
    return source.filter()


@pytest.mark.parametrize(
    "run",
    [
        lambda: SARIMAX(Y, EXOG, order=(1, 0, 1), trend="ct").filter(
            [0.3, 0.1, 2.0, 0.5, 0.3, 40.0]
        ),
        lambda: SARIMAX(
            Y, order=(1, 1, 0), seasonal_order=(1, 0, 0, 3), use_exact_diffuse=True
        ).filter([0.5, 0.2, 40.0]),
        lambda: UnobservedComponents(Y, "lltrend").filter([30.0, 4.0, 0.1]),
        lambda: UnobservedComponents(Y, "llevel", autoregressive=1, use_exact_diffuse=True).filter(
            [9.0, 4.0, 2.0, 0.5]
        ),
        varying_filter,
    ],
)
def test_from_statsmodels(run):
    results = run()
    source = getattr(results, "filter_results", results)
    out = rk.filter(rk.kalman(), rk.from_statsmodels(results), source.endog.T)
    close(out.mean, source.filtered_state.T, 1e-6)
    close(out.cov[2:], source.filtered_state_cov.T[2:], 1e-6)
    close(out.log_likelihood, source.llf_obs.sum())


def dynamax():
    """Its dependencies cannot be installed on the newest Python."""
    return pytest.importorskip("dynamax.linear_gaussian_ssm")


@pytest.mark.parametrize("varying", [False, True])
def test_from_dynamax(varying):
    inference = dynamax().inference
    f, z, q, v, offset, _ = (each if varying else each[0] for each in VARYING)
    params = inference.ParamsLGSSM(
        inference.ParamsLGSSMInitial(np.ones(3), np.eye(3)),
        inference.ParamsLGSSMDynamics(f, offset, RANDOM.normal(size=(3, 1)), q),
        inference.ParamsLGSSMEmissions(z, np.ones(2), RANDOM.normal(size=(2, 1)), v),
    )
    y = dirty_data(gaps=False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        peer = jax.jit(inference.lgssm_filter)(params, y, EXOG)
    out = rk.filter(rk.kalman(), rk.from_dynamax(params, EXOG), y)
    close(out.mean, peer.filtered_means, 1e-6)
    # dynamax adds 1e-9 to each diagonal that it inverts.
    close(out.cov, peer.filtered_covariances, 1e-6, atol=1e-8)
    close(out.log_likelihood, peer.marginal_loglik, 1e-6)


def test_other_objects_are_refused():
    for convert in (rk.from_statsmodels, rk.from_dynamax):
        with pytest.raises(ValueError, match="must"):
            convert(object())


def test_models_of_other_data_than_the_users_are_refused():
    differenced = SARIMAX(Y, order=(1, 1, 0), simple_differencing=True).filter([0.5, 40.0])
    with pytest.raises(ValueError, match="simple_differencing=False"):
        rk.from_statsmodels(differenced)
    data = dirty_data(gaps=False)
    with pytest.raises(ValueError, match="standardize=False"):
        rk.from_statsmodels((source := DynamicFactorMQ(data)).filter(source.start_params))
    raw = (source := DynamicFactorMQ(data, standardize=False)).filter(source.start_params)
    close(rk.filter(rk.kalman(), rk.from_statsmodels(raw), data).log_likelihood, raw.llf, 1e-6)


def test_a_scale_that_statsmodels_concentrated_out_is_kept():
    results = SARIMAX(Y, order=(1, 0, 0), concentrate_scale=True).filter([0.5])
    close(rk.filter(rk.kalman(), rk.from_statsmodels(results), Y).log_likelihood, results.llf)


def test_weights_that_are_functions_are_named():
    params, _ = dynamax().LinearGaussianSSM(2, 1).initialize(jax.random.key(0))
    dynamics = params.dynamics._replace(weights=lambda t: np.eye(2))
    with pytest.raises(ValueError, match=r"dynamics\.weights is a function"):
        rk.from_dynamax(params._replace(dynamics=dynamics))


def test_forgotten_inputs_are_noticed():
    params, _ = dynamax().LinearGaussianSSM(2, 1, input_dim=1).initialize(jax.random.key(0))
    assert rk.from_dynamax(params).state_dim == 2
    params = params._replace(dynamics=params.dynamics._replace(input_weights=np.ones((2, 1))))
    with pytest.raises(ValueError, match="inputs must be given"):
        rk.from_dynamax(params)
    assert np.isnan(jax.jit(rk.from_dynamax)(params).state_offset).all()
