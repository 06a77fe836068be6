"""The interacting multiple model filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

import jrobkal as rk
from benchmarks import turning
from tests.support import assert_gradient, close, default, dirty_data, random_model

CALM, WILD = rk.local_level(0.01, 1.0), rk.local_level(25.0, 1.0)
Y = dirty_data(q=1)
KEY = jax.random.key(0)


@pytest.mark.parametrize("stay", [0.9, np.array([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0.3, 0.3, 0.4]])])
def test_around_kalman_it_equals_filterpy(stay):
    first, *others = models = [
        rk.linear_model(x.transition, x.observation, x.state_cov, x.obs_cov, np.ones(3), 2.0)
        for x in map(random_model, range(3))
    ]
    bank = [KalmanFilter(3, 2) for _ in models]
    for one, model in zip(bank, jax.tree.map(np.array, models), strict=True):
        one.F, one.H, one.Q, one.R = (
            model.transition,
            model.observation,
            model.state_cov,
            model.obs_cov,
        )
        one.x, one.P = model.initial_mean, model.initial_cov
    peer = IMMEstimator(bank, np.ones(3), stay if np.ndim(stay) else 0.05 + 0.85 * np.eye(3))
    y = 2 * np.random.default_rng(0).normal(size=(40, 2))
    out = rk.filter(rk.imm(others, rk.kalman(), stay=stay), first, y)
    log_likelihood = 0
    for t, reading in enumerate(y):
        before = peer.cbar
        peer.predict()
        peer.update(reading)
        log_likelihood += np.log(before @ peer.likelihood)
        close(out.mean[t], peer.x)
        close(out.cov[t], peer.P)
        close(out.regime_probability[t], peer.mu)
    close(out.log_likelihood, log_likelihood)


@pytest.mark.parametrize("name", ["kalman", "student", "rls_ao", "adaptive"])
def test_equal_regimes_give_the_inner_method(name):
    model = rk.local_linear_trend(0.3, 0.02, 1.0)
    y = np.r_[[[50.0]], Y[1:]]
    alone = rk.filter(default(name), model, y)
    mixed = rk.filter(rk.imm([model], default(name)), model, y)
    close(mixed.mean, alone.mean)
    close(mixed.cov[2:], alone.ideal_cov[2:])
    close(mixed.log_likelihood, alone.log_likelihood)


@pytest.mark.slow
def test_it_runs_around_switching_without_a_lag():
    y = np.r_[np.zeros(12), 60, np.zeros(5), 5, -4, 6, -5]
    out = rk.filter(rk.imm([WILD], rk.switching(0)), CALM, y)
    assert out.regime_probability[11, 0] > 0.9
    assert abs(out.mean[17, 0]) < 0.5
    assert out.regime_probability[-1, 1] > 0.5


@pytest.mark.parametrize("case", turning.CASES)
def test_it_tracks_a_target_that_turns(case):
    assert turning.position_error(turning.imm_tracker(), **turning.CASES[case]) < 3.5


def test_a_turn_follows_its_circle():
    model = rk.coordinated_turn(np.array([0.5, 2.0]), 1.0, 1.0, turn_rate=0.3, dim=3)
    state = model.transition[1] @ model.transition[0] @ np.array([0, 3.0, 0, 0, 1, 2])
    sin, cos = np.sin(0.75), np.cos(0.75)
    close(state, [10 * sin, 3 * cos, 10 * (1 - cos), 3 * sin, 6, 2])
    straight = rk.coordinated_turn(0.5, 1.0, 1.0, turn_rate=0.0)
    close(straight.transition, rk.constant_velocity(0.5, 1.0, 1.0).transition, 0)
    assert_gradient(
        lambda x: rk.coordinated_turn(0.5, 1.0, 1.0, turn_rate=x[0]).transition[0].sum(), [0.0]
    )


def test_its_likelihood_is_smooth_in_the_models_and_in_stay():
    def log_likelihood(x):
        method = rk.imm([rk.local_level(x[0], 1.0)], stay=x[1])
        return rk.filter(method, rk.local_level(x[2], 1.0), Y).log_likelihood

    assert_gradient(log_likelihood, [20.0, 0.9, 0.1])


def test_a_nonlinear_regime_is_seen_as_it_is_now():
    slope = [0.5]
    first = rk.local_level(0.01, 1.0, 0.0, 1.0)
    bent = rk.nonlinear_model(lambda x: slope[0] * x, lambda x: x, 25.0, 1.0, 0.0, 1.0)
    method = rk.imm([bent], rk.kalman())
    for slope[0] in (0.5, 0.9):
        linear = rk.imm([rk.linear_model(slope[0], 1.0, 25.0, 1.0)], rk.kalman())
        close(rk.filter(method, first, Y).mean, rk.filter(linear, first, Y).mean)
    with pytest.raises(ValueError, match="initial_cov"):
        rk.filter(method, CALM, Y)


def test_angles_are_mixed_across_their_cut():
    def wrap(x):
        return (x + jnp.pi) % (2 * jnp.pi) - jnp.pi

    def apart(x, other):
        return wrap(x - other)

    def heading(turn):
        options = {"params": turn, "residual_fn": apart, "state_residual_fn": apart}
        return rk.nonlinear_model(moved, jnp.asarray, 1e-4, 0.01, 3.1, 0.01, **options)

    def moved(x, turn):
        return wrap(x + turn)

    out = rk.filter(rk.imm([heading(-0.1)], rk.kalman()), heading(0.1), [3.14, -3.13, 3.13, -3.14])
    assert abs(out.mean).min() > 3
    assert out.cov.max() < 0.05


def test_regimes_follow_the_times_of_unsorted_rows():
    times = pd.to_datetime("2024") + pd.to_timedelta(np.arange(40) ** 1.5, "D")
    y = pd.Series(Y[:, 0], times)

    def means(y):
        calm, wild = (rk.local_level(x, 1.0, dt=y.index) for x in (0.01, 25.0))
        return rk.filter(rk.imm([wild], rk.kalman()), calm, y).mean

    close(means(y[::-1])[::-1], means(y))


def test_a_stored_state_steps_on_and_forecasts(tmp_path):
    biased = rk.linear_model(1.0, 1.0, 0.01, 1.0, obs_offset=5.0)
    method = rk.imm([biased], stay=0.9)
    state = rk.init(method, CALM)
    for reading in Y:
        rk.save(tmp_path / "tracker", (method, state))
        method, state = rk.load(tmp_path / "tracker")
        state, out = rk.step(method, CALM, state, reading)
    close(out.mean, rk.filter(method, CALM, Y).mean[-1])
    ahead = rk.forecast(method, CALM, state, 3)
    close(ahead.obs_mean, rk.forecast(method, CALM, Y, 3).obs_mean)
    share = 0.5 + (out.regime_probability[1] - 0.5) * 0.8 ** np.arange(1, 4)
    close((ahead.obs_mean - ahead.mean)[:, 0], 5 * share)


@pytest.mark.slow
def test_it_is_studied_and_tuned():
    jumps = rk.outliers.innovation(0.05, 50.0)
    run = {"steps": 60, "replicates": 200}
    start = rk.imm([WILD], rk.kalman(), stay=0.3)
    tuned = rk.tune(start, CALM, jumps, KEY, iterations=20, **run).method
    assert tuned.alternatives[0] is WILD
    methods = {"kalman": rk.kalman(), "start": start, "tuned": tuned}
    mse = rk.study(methods, CALM, {"": jumps}, jax.random.key(1), **run).mse[""]
    assert mse["tuned"] < mse["start"] < mse["kalman"]


def test_float32_stays_float32():
    method = rk.imm([WILD], stay=[[1.0, 0.0], [0.1, 0.9]])
    out = rk.filter(method, CALM, Y.astype(np.float32))
    assert out.regime_probability.dtype == np.float32
    close(out.mean, rk.filter(method, CALM, Y).mean, 1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.imm([]), "one or more"),
        (lambda: rk.imm([WILD], rk.switching()), "without a delay"),
        (lambda: rk.imm([WILD], stay=np.eye(3)), r"\(2, 2\)"),
        (lambda: rk.imm([WILD], stay=np.ones((2, 2))), "sum to 1"),
        (lambda: rk.filter(rk.imm([random_model()]), CALM, Y), "same sizes"),
        (lambda: rk.adaptive(rk.imm([WILD])), "inside"),
    ],
)
def test_what_cannot_be_right_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
