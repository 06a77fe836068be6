"""Large models run on plain matrices, and go back to factors where those would lose digits."""

import dataclasses

import jax
import numpy as np
import pytest
from statsmodels.tsa.api import UnobservedComponents

import jrobkal as rk
from jrobkal.backend.shifts import transition_of
from jrobkal.inference.filtering import _filter
from jrobkal.inference.padding import padded_arguments
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix
from jrobkal.smoothing import smooth as smoothing
from tests.support import assert_gradient, close, dirty_data, random_matrices, textbook_filter

Y = dirty_data(q=1, steps=60)


def seasonal(period=12, level_var=0.3, obs_var=1.0):
    return rk.combine(rk.local_linear_trend(level_var, 0.01, obs_var), rk.seasonal(period, 0.1))


def with_prior(model, variance):
    return dataclasses.replace(
        model, initial_cov=variance * np.eye(model.state_dim), unknown=0 * model.unknown
    )


def agree(ours, theirs, steps):
    for name, value in vars(theirs).items():
        if value is None:
            continue
        actual, expected = (
            np.atleast_1d(x)[:steps].astype(float) for x in (getattr(ours, name), value)
        )
        if expected.ndim == 3:
            # Each entry has its own scale, so that a diffuse state does not excuse the others.
            deviations = np.sqrt(np.abs(np.diagonal(expected, axis1=1, axis2=2))) + 1e-3
            scale = deviations[:, :, None] * deviations[:, None]
            actual, expected = actual / scale, expected / scale
        close(actual, expected, 1e-7, atol=1e-7, gaps=name == "innovation")


def is_accurate(model, y=Y):
    return _filter(Matrix, padded_arguments(rk.kalman(), model, y))[1]


@pytest.mark.parametrize("period", [12, pytest.param(40, marks=pytest.mark.slow)])
def test_a_season_against_statsmodels(period):
    y, model = dirty_data(q=1, steps=60 if period == 12 else 120), seasonal(period)
    peer = UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True).smooth(
        [1.0, 0.3, 0.01, 0.1]
    )
    filtered, smoothed = rk.filter(rk.kalman(), model, y), rk.smooth(rk.kalman(), model, y)
    assert is_accurate(model, y)
    assert smoothing._smooth(padded_arguments(rk.kalman(), model, y), Matrix)[1]
    known = np.asarray(filtered.identified)
    close(filtered.log_likelihood, peer.llf)
    close(filtered.mean[known], peer.filtered_state.T[known], atol=1e-8)
    close(filtered.cov[known], peer.filtered_state_cov.T[known], atol=1e-8)
    close(smoothed.mean, peer.smoothed_state.T, atol=1e-7)
    close(smoothed.cov, peer.smoothed_state_cov.T, atol=1e-7)


def test_correlated_sensors_with_gaps_against_the_textbook():
    model, y = rk.linear_model(*random_matrices(0, 10, 3)), dirty_data(q=3)
    assert is_accurate(model, y)
    close(rk.filter(rk.rls_ao(1.5), model, y).mean, textbook_filter(model, y, "rls_ao", 1.5))


def _two_sensors():
    model = seasonal(8)
    rows = np.vstack([model.observation, np.eye(1, 9)])
    return rk.linear_model(model.transition, rows, model.state_cov, [[1.0, 0.5], [0.5, 2.0]])


MODELS = {
    "no noise": lambda: seasonal(obs_var=0.0),
    "two sensors": _two_sensors,
    "two seasons": lambda: rk.combine(
        seasonal(7), rk.seasonal(29, 0.1), rk.autoregressive([0.5], 1.0)
    ),
    "regressors": lambda: rk.combine(
        seasonal(), rk.regression(np.random.default_rng(0).normal(size=(60, 2)))
    ),
    "uneven": lambda: rk.constant_velocity(np.linspace(0.5, 2, 60), 0.1, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *((kind, "rls_ao") for kind in MODELS),
        ("regressors", "rls_ioao"),
        ("two sensors", "rls_io"),
        ("two sensors", "student"),
        ("two seasons", "wolf"),
        ("uneven", "acm"),
    ],
)
def test_matrices_give_what_factors_give(kind, name):
    model = MODELS[kind]()
    given = padded_arguments(getattr(rk, name)(), model, dirty_data(q=model.obs_dim, steps=60))
    ours, accurate = _filter(Matrix, given)
    assert accurate
    agree(ours, _filter(Factor, given)[0], 60)
    if name == "rls_ao" and model.state_dim > 8:
        agree(rk.smooth(given.method, model, given.y[:60]), smoothing._smooth(given, Factor)[0], 60)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_known_state_does_not_pass_for_unknown_while_a_gap_delays_the_start(dtype):
    model = rk.combine(seasonal(3), rk.seasonal(5, 0.1), rk.autoregressive([0.5], 1.0))
    y = np.where((np.arange(60) % 5 == 2) & (np.arange(60) < 40), np.nan, Y[:, 0]).astype(dtype)
    wide = dataclasses.replace(
        model, initial_cov=model.initial_cov + 1e10 * np.diag(model.unknown), unknown=None
    )
    # WoLF with so high a threshold is Kalman's filter, and is smoothed on factors.
    ours, expected = (
        rk.smooth(rk.wolf(1e9), *both).mean for both in ((model, y), (wide, y.astype(float)))
    )
    close(ours, expected, atol=1e-5 if dtype == np.float64 else 1e-2)


def test_a_vast_prior_goes_back_to_factors():
    model = with_prior(seasonal(), 1e14)
    assert is_accurate(with_prior(seasonal(), 1e4))
    assert not is_accurate(model)
    ours, limit = (rk.filter(rk.kalman(), each, Y) for each in (model, seasonal()))
    close(ours.mean[30:], limit.mean[30:], atol=1e-6)
    close(ours.cov[30:], limit.cov[30:], atol=1e-6)
    close(
        rk.smooth(rk.kalman(), model, Y).cov, rk.smooth(rk.kalman(), seasonal(), Y).cov, atol=1e-6
    )


def test_an_indefinite_covariance_is_not_taken_for_accurate():
    cov = np.array(seasonal().state_cov)
    cov[0, 1] = cov[1, 0] = 0.01
    assert is_accurate(dataclasses.replace(seasonal(), state_cov=cov))
    cov[0, 1] = cov[1, 0] = 0.1
    assert np.isnan(
        rk.filter(rk.kalman(), dataclasses.replace(seasonal(), state_cov=cov), Y).mean[-1]
    ).all()


@pytest.mark.slow
def test_float32_covariances_stay_semidefinite():
    y, model = (
        np.random.default_rng(0).normal(size=500).astype(np.float32),
        with_prior(seasonal(obs_var=1e-4), 1e7),
    )
    for verb in (rk.filter, rk.smooth):
        values = np.linalg.eigvalsh(np.asarray(verb(rk.kalman(), model, y).cov, float))
        assert (values[:, 0] >= -1e-6 * values[:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("period", "verb"), [(9, rk.filter), (9, rk.smooth), (33, rk.filter)])
def test_gradients_reach_the_zeros_of_the_transition(period, verb):
    def loss(x):
        model = seasonal(period, x[0], x[1])
        model = dataclasses.replace(
            with_prior(model, 10.0), transition=model.transition.at[5, 7].add(x[2])
        )
        out = verb(rk.kalman(), model, Y[:20])
        return (out.mean**2).mean() + out.cov.mean()

    assert_gradient(loss, [0.3, 1.0, 0.0])


@pytest.mark.slow
def test_one_inaccurate_member_of_a_batch():
    def means(variance):
        return rk.filter(rk.kalman(), with_prior(seasonal(), variance), Y).mean[30:]

    close(jax.vmap(means)(np.array([1.0, 1e14])), [means(1.0), means(1e14)], atol=1e-6)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_transition_in_parts_is_the_matrix(transposed):
    both = jax.jit(
        lambda f, x: (
            (parts := transition_of(f)).times(x, transposed=transposed),
            parts.sandwich(x, transposed=transposed),
            parts.parts.exact,
        )
    )
    dense = random_matrices(0, 40, 1)[0]
    cases = (
        seasonal(39).transition,
        rk.combine(seasonal(7), rk.seasonal(33, 0.1)).transition,
        np.eye(40, k=-1),
        dense,
        # Five rows do more than shift, and only a larger model has room for them.
        rk.combine(seasonal(117), rk.regression(np.ones((1, 2)))).transition,
        seasonal(119).transition,
    )
    for matrix in cases:
        cov = random_matrices(0, len(matrix), 1)[2]
        f = np.asarray(matrix).T if transposed else np.asarray(matrix)
        once, twice, exact = both(matrix, cov)
        assert exact == (matrix is not dense)
        close(once, f @ cov)
        close(twice, f @ cov @ f.T)


@pytest.mark.slow
def test_a_season_in_float32_stays_on_matrices_and_semidefinite():
    y = np.random.default_rng(0).normal(size=(2000, 1)).astype(np.float32)
    given = padded_arguments(rk.kalman(), seasonal(), y)
    for (out, accurate), verb in (
        (_filter(Matrix, given), rk.filter),
        (smoothing._smooth(given, Matrix), rk.smooth),
    ):
        assert accurate
        values = np.linalg.eigvalsh(np.asarray(out.cov[:2000], float))
        assert (values[:, 0] >= -1e-6 * values[:, -1]).all()
        close(out.mean[:2000], verb(rk.kalman(), seasonal(), y.astype(float)).mean, 0, atol=1e-4)


@pytest.mark.parametrize("size", [2, pytest.param(9, marks=pytest.mark.slow)])
def test_many_sensors_against_the_textbook(size):
    f, z, q, v, *start = random_matrices(0, size, 40)
    y = dirty_data(q=40)
    for noise in (np.diag(np.diag(v)), v):
        model = rk.linear_model(f, z, q, noise, *start)
        expected = textbook_filter(model, y, "wolf", 3.0, "mahalanobis")
        close(rk.filter(rk.wolf(3.0), model, y).mean, expected)


@pytest.mark.slow
def test_independent_sensors_have_a_likelihood_and_a_gradient_in_their_correlation():
    f, z, q, v, *start = random_matrices(0, 2, 20)
    y = dirty_data(q=20)

    def likelihood(x):
        noise = np.diag(np.diag(v)) * x[0] + x[1] * (1 - np.eye(20))
        return rk.filter(rk.kalman(), rk.linear_model(f, z, q, noise, *start), y).log_likelihood

    close(likelihood([1.0, 0.0]), likelihood([1.0, 1e-14]), 1e-10)
    assert_gradient(likelihood, [1.0, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("period", [12, 40])
def test_steps_after_the_start_are_the_same_eagerly_and_under_jit(period):
    y = dirty_data(q=1, steps=150)
    given = rk.rls_ao(), seasonal(period), y
    eager = rk.filter(*given)
    assert eager.identified[100]
    agree(eager, jax.jit(rk.filter)(*given), 150)
