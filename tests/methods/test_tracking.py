"""``gate``, ``huber`` and ``adaptive``, and ``switching`` where the noise is not the model's."""

import jax
import numpy as np
import pytest
from scipy.stats import chi2

import jrobkal as rk
from benchmarks import tracking
from benchmarks.problems import simulated
from tests.support import assert_gradient, close, dirty_data, random_model, textbook_step

slow = pytest.mark.slow
NEW = {"gate": rk.gate, "huber": rk.huber, "adaptive": lambda: rk.adaptive(rk.rls_ioao(), 10.0)}
SLOW_LEVEL = rk.local_level(0.02, 1.0, 0.0, 1.0)


def test_the_gate_drops_what_fails_its_test():
    model, y = random_model(), dirty_data()
    mean, cov, passed = np.asarray(model.initial_mean), np.asarray(model.initial_cov), y.copy()
    for reading in passed:
        if textbook_step(model, mean, cov, reading, "kalman")[2] > chi2.ppf(
            0.9, np.isfinite(reading).sum()
        ):
            reading[:] = np.nan
        mean, cov, _ = textbook_step(model, mean, cov, reading, "kalman")
    for verb in (rk.filter, rk.smooth):
        ours, expected = (
            verb(rk.gate(0.9, reopen=False), model, y),
            verb(rk.kalman(), model, passed),
        )
        close(ours.mean, expected.mean)
        close(ours.cov, expected.cov)


def test_hubers_filter_is_the_published_iteration():
    def clipped(vector, cov, limit):
        return vector * min(1, limit / max(np.sqrt(vector @ np.linalg.solve(cov, vector)), 1e-300))

    model, y = jax.tree.map(np.asarray, random_model()), dirty_data()
    ours = rk.filter(rk.huber(1.5, state_limit=0.4, iterations=3), model, y)
    for t in np.flatnonzero(np.isfinite(y).any(1)):
        seen, start, cov = (
            np.isfinite(y[t]),
            np.asarray(ours.predicted_mean[t]),
            np.asarray(ours.predicted_cov[t]),
        )
        z, v = model.observation[seen], model.obs_cov[seen][:, seen]
        gain, x = cov @ z.T @ np.linalg.inv(z @ cov @ z.T + v), start
        for _ in range(3):
            pull = (np.eye(3) - gain @ z) @ clipped(start - x, cov, 0.4)
            x = x + gain @ clipped(y[t, seen] - z @ x, v, 1.5) + pull
        close(ours.mean[t], x, 1e-6)
    unclipped = rk.filter(rk.huber(np.inf, state_limit=np.inf), model, y)
    close(unclipped.mean, rk.filter(rk.kalman(), model, y).mean)


def test_the_learned_noise_follows_its_recursion():
    y = 3 * np.random.default_rng(0).normal(size=(30, 1))
    out = rk.filter(
        rk.adaptive(rk.kalman(), 5.0), SLOW_LEVEL, np.abs(y) * (-1.0) ** np.arange(30)[:, None]
    )
    scale, spread = np.asarray(out.noise_scale[:, 0]), np.asarray(out.innovation_cov[:, 0, 0])
    close(spread, out.predicted_cov[:, 0, 0] + scale)
    kappa = chi2(1).expect(lambda x: x, ub=6.25) + 6.25 * chi2.sf(6.25, 1)
    excess = np.minimum(np.asarray(out.innovation[:, 0]) ** 2 / spread, 6.25) / kappa - 1
    close(scale[1:], (scale * (1 + scale / spread * excess / 5))[:-1], 1e-6)
    assert rk.filter(rk.kalman(), SLOW_LEVEL, y).noise_scale is None


def mse(method, states, ys, model=SLOW_LEVEL):
    return np.mean((rk.filter_batch(method, model, ys).mean - states) ** 2)


@slow
def test_noise_that_rises_falls_or_stays():
    method = rk.adaptive(rk.student())
    states, ys, variances = tracking.changing_noise(1, 6, 0.04, 30)
    told = jax.vmap(lambda y, v: rk.filter(rk.kalman(), rk.local_level(0.02, v, 0.0, 1.0), y).mean)
    assert mse(method, states, ys) < 1.25 * np.mean((told(ys, variances) - states) ** 2)
    states, ys, _ = tracking.changing_noise(1, 1, 0, 30)
    assert mse(method, states, ys) < 1.05 * mse(rk.student(), states, ys)
    ys = tracking.changing_noise(1, 0.2, 0, 30)[1]
    close(
        rk.filter_batch(method, SLOW_LEVEL, ys, fields="noise_scale").noise_scale[:, -1].mean(),
        0.04,
        0.5,
    )
    states, ys, _ = tracking.changing_noise(1, 6, 0, 30)
    assert mse(rk.switching(), states, ys) < 1.1 * mse(rk.kalman(), states, ys)


@slow
@pytest.mark.parametrize("inner", [rk.student, rk.switching])
def test_a_jump_is_not_taken_for_noise(inner):
    y = np.random.default_rng(0).normal(size=300) + 15 * (np.arange(300) >= 100)
    assert rk.filter(rk.adaptive(inner()), SLOW_LEVEL, y).noise_scale.max() < 2.5
    assert abs(rk.smooth(rk.adaptive(inner()), SLOW_LEVEL, y).mean[-1, 0] - 15) < 1


@slow
@pytest.mark.long
def test_the_vehicle():
    model, scenario = tracking.vehicle()
    runs = simulated(model, scenario, 1000, 6, seed=0)

    def rmse(method, verb=rk.filter):
        return (
            tracking.errors_of(method, model, runs.observations, runs.states, verb)[0].mean() ** 0.5
        )

    assert rmse(rk.huber(1.8, state_limit=0.1)) < 0.78 * rmse(rk.kalman())
    assert rmse(rk.switching(0)) < rmse(rk.kalman())
    assert rmse(rk.switching(), rk.smooth) < rmse(rk.kalman(), rk.smooth)


@slow
@pytest.mark.parametrize("name", NEW)
def test_online_stored_in_a_batch_and_in_float32(name, tmp_path):
    method, model, y = NEW[name](), random_model(), dirty_data()
    whole, state = rk.filter(method, model, y), rk.init(method, model)
    for t, reading in enumerate(y):
        if t == 15:
            rk.save(tmp_path / "state", (method, state))
            method, state = rk.load(tmp_path / "state")
        state, out = rk.step(method, model, state, reading)
    close(out.mean, whole.mean[-1])
    close(rk.filter_batch(method, model, np.stack([y, y[::-1]])).mean[0], whole.mean)
    close(rk.filter(method, model, y.astype(np.float32)).mean, whole.mean, 0, atol=1e-3)


@slow
def test_gradients_and_tuning():
    def loss(x):
        method = rk.adaptive(rk.huber(x[0], state_limit=x[1]), x[2])
        return (rk.filter(method, random_model(), dirty_data()).mean ** 2).mean()

    assert_gradient(loss, [2.0, 0.7, 20.0])
    spikes = rk.outliers.additive(0.1, 10.0)
    tuned = rk.tune(
        rk.gate(0.5), SLOW_LEVEL, spikes, jax.random.key(0), steps=50, replicates=200, iterations=30
    )
    assert tuned.method.quantile > 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.gate(1.0), "quantile"),
        (lambda: rk.huber(0.0), "obs_limit"),
        (lambda: rk.huber(iterations=0), "iterations"),
        (lambda: rk.adaptive(rk.kalman(), 0.5), "memory"),
        (lambda: rk.adaptive(rk.kalman), "method"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
