import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from statsmodels.tsa.api import SARIMAX, UnobservedComponents

import jrobkal as rk
from jrobkal.backend.host import on_host
from jrobkal.models.validity import is_valid
from tests.support import assert_gradient, close, random_matrices

EYE = np.eye(2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rk.linear_model(np.ones((2, 3)), 1, 1, 1), "transition has shape"),
        (lambda: rk.linear_model(EYE, [1, 0, 0], 1, 1), "observation has shape"),
        (lambda: rk.linear_model(EYE, EYE, [1, 1, 1], 1), "state_cov has shape"),
        (
            lambda: rk.linear_model(EYE, EYE, [[1, 2], [2, 1]], 1),
            "state_cov is not positive semidefinite",
        ),
        (
            lambda: rk.linear_model(EYE, EYE, 1, [1e9, -1e-3]),
            "obs_cov is not positive semidefinite",
        ),
        (lambda: rk.linear_model(EYE, EYE, [[1, 0], [0.5, 1]], 1), "state_cov is not symmetric"),
        (lambda: rk.linear_model(EYE, EYE, 1, 1, [0, 0]), "initial_mean needs an initial_cov"),
        (lambda: rk.linear_model(EYE, EYE, 1, 1, state_offset=[1, 2, 3]), "state_offset has shape"),
        (
            lambda: rk.linear_model(np.ones((5, 1, 1)), np.ones((6, 1, 1)), 1, 1),
            "observation has a time axis",
        ),
        (lambda: rk.linear_model(np.nan, 1, 1, 1), "transition must be finite"),
        (lambda: rk.local_level(-1, 1), "state_var is not positive"),
        (lambda: rk.seasonal(7.5, 1), "period"),
        (lambda: rk.combine(rk.local_level(1, 1), rk.local_level([1, 1], 1)), "coordinates"),
        (lambda: rk.steady_state(rk.linear_model(EYE, [1, 0], 1, 1)), "no steady state"),
        (lambda: rk.steady_state(rk.linear_model(EYE, [1, 1], 1, 1)), "no steady state"),
        (lambda: rk.steady_state(rk.linear_model(np.ones((5, 1, 1)), 1, 1, 1)), "varies in time"),
        (
            lambda: jax.jit(lambda x: rk.linear_model(EYE, EYE, x, 1))(jnp.ones(3)),
            "state_cov has shape",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_invalid_traced_covariance_gives_nan():
    @jax.jit
    def means(state_cov, obs_cov, initial_cov):
        model = rk.linear_model(EYE, EYE, state_cov, obs_cov, np.zeros(2), initial_cov)
        return rk.filter(rk.rls_ao(1.0), model, np.ones((3, 2))).mean

    assert np.isfinite(means(EYE, EYE, EYE)).all()
    for bad in (np.array([[1.0, 2.0], [2.0, 1.0]]), np.diag([1, -0.01])):
        for arguments in ((bad, EYE, EYE), (EYE, bad, EYE), (EYE, EYE, bad)):
            assert np.isnan(means(*arguments)).all()


@pytest.mark.parametrize(
    "matrices",
    [
        random_matrices(0, 2, 1)[:4],
        random_matrices(1, 10, 4)[:4],
        ([[0.6, 0.25], [1, 0]], [[1, 0]], np.diag([1.0, 0]), [[0.0]]),
        ([[2, 0], [0, 0.5]], [[1, 1]], np.diag([0, 1.0]), [[1.0]]),
        ([[1, 1], [0, 1]], [[1, 0]], np.diag([0, 1e-10]), [[1.0]]),
    ],
)
def test_steady_state_equals_scipy(matrices):
    transition, observation, state_cov, obs_cov = map(np.array, matrices)
    expected = solve_discrete_are(transition.T, observation.T, state_cov, obs_cov)
    close(rk.steady_state(rk.linear_model(*matrices)).predicted_cov, expected)


def test_steady_state_gradient():
    def size(x):
        model = rk.linear_model([[x[0], 1], [0, 0.8]], [[1, x[1]]], [x[2], 0.3], x[3])
        return sum(part.sum() for part in rk.steady_state(model))

    assert_gradient(size, [1.0, 0.4, 0.5, 2.0])


@pytest.mark.parametrize("harmonics", [None, 2])
def test_level_trend_and_season_equal_statsmodels(harmonics):
    y = np.random.default_rng(0).normal(size=40).cumsum()
    y[[2, 20]] = np.nan
    season = (
        {"seasonal": 6} if harmonics is None else {"freq_seasonal": [{"period": 6, "harmonics": 2}]}
    )
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True, **season).smooth(
        [1.0, 0.3, 0.02, 0.1]
    )
    model = rk.combine(
        rk.local_linear_trend(0.3, 0.02, 1.0), rk.seasonal(6, 0.1, harmonics=harmonics)
    )
    close(rk.filter(rk.kalman(), model, y).log_likelihood, peer.llf)
    close(rk.smooth(rk.kalman(), model, y).mean, peer.smoothed_state.T, 1e-6)


def test_autoregression_starts_stationary_if_it_can():
    y = np.random.default_rng(0).normal(size=30)
    peer = SARIMAX(y, order=(2, 0, 0)).filter([0.5, 0.2, 2.0])
    close(rk.filter(rk.kalman(), rk.autoregressive([0.5, 0.2], 2.0), y).log_likelihood, peer.llf)
    close(jax.jit(partial(rk.autoregressive, state_var=1.0))(jnp.array([1.0])).unknown, [1])


def test_combine_reconciles_the_prior_conventions():
    model = rk.combine(rk.autoregressive([0.5], 2.0, 1.0, [4.0], 4.0), rk.local_level(1.0, 0.0))
    close(model.initial_mean, [2, 0])
    close(model.initial_cov, np.diag([3, 0]))
    close(model.unknown, [0, 1])


def test_constant_velocity_does_not_depend_on_how_time_is_cut():
    whole, parts = rk.constant_velocity(3.0, 0.5, 1.0), rk.constant_velocity([1.0, 2.0], 0.5, 1.0)
    second = parts.transition[1]
    close(second @ parts.transition[0], whole.transition)
    close(second @ parts.state_cov[0] @ second.T + parts.state_cov[1], whole.state_cov)
    close(whole.state_cov[1, 1], 1.5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_model_is_valid_or_not_whether_or_not_it_is_traced(dtype):
    model = rk.linear_model(np.eye(2, dtype=dtype), np.ones(2, dtype), 1.0, 1.0, 0.0, 1.0)
    covs = {
        True: [[[1, 1], [1, 1]], [[0, 0], [0, 0]], [[1e-12, 1e-6], [1e-6, 1]], [[0, 0], [0, 2]]],
        False: [[[1, 1.01], [1.01, 1]], [[1, 0], [0, -0.1]], [[1, np.nan], [np.nan, 1]]],
    }
    for expected, each in covs.items():
        for cov in each:
            changed = on_host(dataclasses.replace(model, state_cov=np.array(cov, dtype)))
            assert is_valid(changed) == jax.jit(is_valid)(changed) == expected, cov


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_no_unit_makes_an_indefinite_model_clearly_valid(unit):
    model = rk.linear_model(np.eye(2), np.ones(2), 1.0, 1.0, 0.0, 1.0)
    clearly = jax.jit(partial(is_valid, clearly=True))
    covs = {
        True: [[[1, 0.5], [0.5, 1]], [[1, 1], [1, 1]], [[1, 0], [0, 0]]],
        False: [[[1, 0], [0, -1]], [[1, 2], [2, 1]], [[1, 1], [1, 0]]],
    }
    for expected, each in covs.items():
        for cov in each:
            scaled = np.outer([1, unit], [1, unit]) * cov
            assert clearly(dataclasses.replace(model, state_cov=scaled)) == expected, cov
