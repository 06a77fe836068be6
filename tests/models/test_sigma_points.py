"""Unscented and iterated linearization, and angles in the state."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jrobkal as rk
from benchmarks import tracking
from benchmarks.problems import simulated
from benchmarks.tracking import wrap
from tests.support import assert_gradient, close, dirty_data, random_matrices, same_results

slow = pytest.mark.slow


@pytest.mark.parametrize("name", ["kalman", "rls_ao", pytest.param("switching", marks=slow)])
@pytest.mark.parametrize(
    "options",
    [{"linearization": "unscented", "iterations": 2}, pytest.param({"iterations": 3}, marks=slow)],
)
def test_a_linear_model_gives_the_linear_result(name, options):
    transition, observation, *rest = random_matrices(0, 3, 2)
    model = rk.nonlinear_model(
        lambda x: transition @ x, lambda x: observation @ x, *rest, **options
    )
    method, y = getattr(rk, name)(), dirty_data()
    linear = rk.linear_model(transition, observation, *rest)
    same_results(rk.filter(method, model, y), rk.filter(method, linear, y), 1e-6)
    if name == "kalman":
        same_results(rk.smooth(method, model, y), rk.smooth(method, linear, y), 1e-6)


def test_it_agrees_with_dynamaxs_unscented_filter_and_smoother():
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")

    def observe(x):
        return jnp.stack([x[0] * x[1] / 10, jnp.sqrt(x @ x)])

    move, prior = tracking.lorenz().transition_fn, (jnp.array([1.0, 2, 20]), jnp.eye(3) + 0.5)
    model = rk.nonlinear_model(
        move, observe, 0.1, 0.5, *prior, linearization="unscented", predict_first=False
    )
    y = rk.simulate(model, jax.random.key(0), 6).observations
    params = peer.ParamsNLGSSM(*prior, move, model.state_cov, observe, model.obs_cov)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        theirs = peer.unscented_kalman_smoother(params, y, peer.UKFHyperParams(1.0, 0, 0))
    ours = rk.filter(rk.kalman(), model, y)
    close(ours.mean, theirs.filtered_means, 1e-5)
    close(ours.cov, theirs.filtered_covariances, 1e-5)
    close(rk.smooth(rk.kalman(), model, y).mean, theirs.smoothed_means, 1e-5)


def test_the_iterated_extended_filter_finds_the_posteriors_mode():
    model = rk.nonlinear_model(lambda x: x, jnp.exp, 0.0, 0.1, 0.0, 1.0, iterations=20)
    mode = minimize(lambda x: x[0] ** 2 + (5 - np.exp(x[0])) ** 2 / 0.1, [1.0], tol=1e-10).x
    close(rk.filter(rk.kalman(), model, [5.0]).mean[0], mode, 1e-6)


def test_a_square_has_its_exact_moments():
    model = rk.nonlinear_model(
        lambda x: x, jnp.square, 0.0, 1.0, 2.0, 3.0, linearization="unscented"
    )
    ahead = rk.forecast(rk.kalman(), model, np.zeros(0), 1)
    close([ahead.obs_mean[0, 0], ahead.obs_cov[0, 0, 0]], [4 + 3, 4 * 4 * 3 + 2 * 9 + 1])


@slow
def test_online_float32_and_the_gradient(tmp_path):
    model, method = tracking.radar(linearization="unscented", iterations=2), rk.student()
    y = np.array(rk.simulate(model, jax.random.key(0), 8).observations)
    y[3, 0] = y[5] = np.nan
    rk.save(tmp_path / "radar", model)
    model = rk.load(tmp_path / "radar", like=model)
    whole, state = rk.filter(method, model, y), rk.init(method, model)
    for reading in y:
        state, out = rk.step(method, model, state, reading)
    close(out.mean, whole.mean[-1])
    close(rk.filter(method, model, y.astype(np.float32)).mean, whole.mean, 0, atol=1e-3)

    def loss(x):
        bent = rk.nonlinear_model(
            jnp.sin, jnp.exp, x[0], x[1], 0.0, 1.0, linearization="unscented", iterations=2
        )
        return rk.filter(rk.kalman(), bent, y[:, 1]).log_likelihood

    assert_gradient(loss, [0.3, 0.5])


@slow
@pytest.mark.long
def test_lorenz_tracks_are_kept():
    model = tracking.lorenz(linearization="unscented")
    runs = simulated(model, rk.outliers.additive(0.05, 10.0), 100, 20, seed=0)
    filtered, smoothed = (
        tracking.errors_of(rk.switching(0), model, runs.observations, runs.states, verb)[0].mean(
            (1, 2)
        )
        ** 0.5
        for verb in (rk.filter, rk.smooth)
    )
    assert (filtered > 3).sum() <= 1
    assert smoothed.mean() < filtered.mean()


def heading(**options):
    def residual(a, b):
        return wrap(a - b)

    return rk.nonlinear_model(
        wrap,
        lambda x: x,
        0.001,
        0.01,
        np.pi - 0.01,
        0.01,
        residual_fn=residual,
        state_residual_fn=residual,
        **options,
    )


@slow
@pytest.mark.parametrize("linearization", ["extended", "unscented"])
def test_a_heading_is_never_averaged_across_its_cut(linearization):
    model = heading(linearization=linearization)
    run = rk.simulate(model, jax.random.key(1), 60)
    y = wrap(np.asarray(run.observations))
    assert (np.abs(np.diff(run.states[:, 0])) > 6).any()
    for method in (rk.kalman(), rk.switching()):
        for verb in (rk.filter, rk.smooth):
            out = verb(method, model, y)
            assert np.abs(wrap(out.mean - run.states)).max() < 0.25
            assert out.cov.max() < 0.02
    paths = rk.sample(rk.kalman(), model, y, jax.random.key(0), 50)
    assert np.abs(wrap(paths - run.states[None])).max() < 0.4
    study = rk.study({"": rk.kalman()}, model, {"": ()}, jax.random.key(0), steps=60, replicates=50)
    assert study.mse[""][""] < 0.004


@pytest.mark.parametrize(
    "turned", [wrap, lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x)), lambda x: x % 360]
)
def test_a_wrap_without_a_residual_warns(turned):
    with pytest.warns(UserWarning, match="wraps state 1 .* state_residual_fn"):
        rk.nonlinear_model(
            lambda x: jnp.stack([x[0], turned(x[1] + x[0])]), jnp.sum, 1, 1, [0.1, 3], 1
        )


@pytest.mark.parametrize("bent", [jnp.sin, jnp.abs, lambda x: jnp.where(x > 5, 5, x), jax.nn.relu])
def test_other_bends_do_not_warn(bent):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rk.nonlinear_model(bent, jnp.sum, 1, 1, [0.1, 3], 1).state_dim == 2


@pytest.mark.parametrize(
    "options", [{"linearization": "cubature"}, {"iterations": 0}, {"state_residual_fn": jnp.dot}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rk.nonlinear_model(jnp.sin, jnp.sin, 1, 1, [0, 0], 1, **options)
