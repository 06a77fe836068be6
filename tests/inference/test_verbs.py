import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import SARIMAX

import jrobkal as rk
from jrobkal.inference import filtering
from tests.support import (
    METHODS,
    ROOT,
    cases,
    close,
    default,
    dirty_data,
    every_method,
    random_model,
    same_results,
)

TREND = rk.local_linear_trend(0.3, 0.02, 4.0)


@cases("kalman")
def test_kalman_reference(case):
    model, expected = rk.linear_model(**case["model"]), case["expected"]
    start = expected.get("diffuse_steps", 0)
    tolerance = 1e-5 if start else 1e-8
    out, smoothed = (
        rk.filter(rk.kalman(), model, case["y"]),
        rk.smooth(rk.kalman(), model, case["y"]),
    )
    for name in ("mean", "cov"):
        close(getattr(out, name)[start:], expected[name][start:], tolerance)
        close(getattr(smoothed, name), expected[f"smoothed_{name}"], tolerance)
    if not start:
        close(out.log_likelihood, expected["log_likelihood"])


@every_method
def test_stepping_online_equals_filter_even_if_saved_and_restored(name):
    method, y = default(name), dirty_data(q=1)
    whole, state = rk.filter(method, TREND, y), rk.init(method, TREND)
    outs = []
    for reading in y:
        state, out = rk.step(
            method, TREND, pickle.loads(pickle.dumps(jax.tree.map(np.asarray, state))), reading
        )
        outs.append(out)
    online = jax.tree.map(lambda *x: np.stack(x), *outs)
    close(online.mean, whole.provisional_mean)
    close(online.innovation, whole.innovation, gaps=True)
    close(online.log_likelihood.sum(), whole.log_likelihood)
    close(np.vstack([online.revised.mean[method.delay :, 0], out.revised.mean[1:]]), whole.mean)
    assert np.isnan(online.revised.mean[0, :-1]).all()


@pytest.mark.parametrize("name", [name for name in METHODS[:8] if name != "student"])
def test_a_state_stored_by_the_first_release_continues(name):
    stored, method, y = (
        np.load(ROOT / "tests/reference/online_state.npz"),
        default(name),
        dirty_data(q=1),
    )
    count = sum(key.rpartition("_")[0] == name for key in stored)
    state = rk.upgrade(method, TREND, [stored[f"{name}_{i}"] for i in range(count)])
    out, unbroken = (
        rk.step(method, TREND, state, y[23])[1],
        rk.filter(method, TREND, y).provisional_mean[23],
    )
    if name == "switching":
        # Its model has since been improved, so the past was weighed a little differently.
        assert (np.abs(out.mean - unbroken) < 0.25 * np.sqrt(np.diagonal(out.cov))).all()
    else:
        close(out.mean, unbroken)


def test_online_with_a_time_axis():
    model, y = (
        rk.linear_model(np.linspace(0.5, 1, 3)[:, None, None], 1, 1, 1, 0, 1),
        [3.0, -4.0, 5.0],
    )
    method = rk.rls_ao([0.5, 1.0, 2.0])
    state = rk.init(method, model)
    last, outs = jax.lax.scan(
        lambda state, y: rk.step(method, model, state, y), state, jnp.array(y)
    )
    close(outs.mean, rk.filter(method, model, y).mean)
    with pytest.raises(ValueError, match="ends after 3 steps"):
        rk.step(method, model, last, 0.0)
    with pytest.raises(ValueError, match="another kind of method"):
        rk.step(rk.rls_ioao(), model, state, 0.0)


@pytest.mark.slow
@every_method
@pytest.mark.optimized
def test_a_batch_equals_a_loop_and_a_bad_series_harms_no_other(name):
    method, ys = (
        default(name),
        np.stack([dirty_data(seed, q=1, gaps=seed > 133) for seed in range(137)]),
    )
    ys[135, 5], ys[136] = 1e30, np.nan
    fields = ("mean", "cov", "provisional_mean", "weight", "log_likelihood")
    batch = rk.filter_batch(method, TREND, ys, fields=fields)
    assert batch.innovation is None
    for i in (0, 70, 133, 134, 136):
        single = rk.filter(method, TREND, ys[i])
        for field in fields:
            close(getattr(batch, field)[i], getattr(single, field))


def test_vmap_over_data_heights_and_models_equals_a_loop():
    def means(b, model, y):
        return rk.filter(rk.rls_ao(b), model, y).mean

    heights, models = np.array([0.5, 2.0, np.inf]), [random_model(seed) for seed in range(3)]
    stacked, over_data = (
        jax.tree.map(lambda *x: jnp.stack(x), *models),
        jax.jit(jax.vmap(means, (None, None, 0))),
    )
    for gaps in (False, True):
        ys = np.stack([dirty_data(seed, steps=120, gaps=gaps and seed == 1) for seed in range(3)])
        expected = [means(1.0, models[0], y) for y in ys]
        close(over_data(1.0, models[0], ys), expected)
        close(rk.filter_batch(rk.rls_ao(1.0), models[0], ys).mean, expected)
    close(jax.vmap(means)(heights, stacked, ys), list(map(means, heights, models, ys)))


def test_methods_with_like_fields_cannot_share_compiled_code():
    assert jax.tree.structure(rk.rls_ao()) != jax.tree.structure(rk.rls_io())
    assert jax.tree.structure(rk.rls_ao(1.0)) == jax.tree.structure(rk.rls_ao(2.0))


def test_new_values_do_not_recompile():
    rk.filter(rk.rls_ao(radius=0.1), rk.local_level(1.0, 1.0), np.zeros(7))
    compiled = filtering._filter._cache_size()
    rk.filter(rk.rls_ao(radius=np.float64(0.3)), rk.local_level(2, jnp.array(5.0)), np.arange(7))
    assert filtering._filter._cache_size() == compiled


def test_reusing_converged_covariances_changes_nothing():
    model, y = random_model(), dirty_data(steps=400)
    y[200:300, 0] = np.nan
    arguments = (
        model.observation,
        model.state_cov,
        model.obs_cov,
        model.initial_mean,
        model.initial_cov,
    )
    unrolled = rk.linear_model(np.tile(model.transition, (400, 1, 1)), *arguments)
    same_results(*(rk.filter(rk.rls_ao(1.0), m, y) for m in (model, unrolled)), 1e-11)


@pytest.mark.slow
@every_method
def test_an_unknown_start_finds_the_level_in_any_units(name):
    y = dirty_data(q=1)
    y[0] = np.nan
    plain = rk.filter(default(name), TREND, y)
    moved = rk.filter(
        default(name), rk.local_linear_trend(0.3e-12, 0.02e-12, 4e-12), 1e-6 * y + 0.5
    )
    close((moved.mean[2:] - np.array([[0.5, 0]])) * 1e6, plain.mean[2:], 1e-6)
    close(plain.weight[:3], 1)


@pytest.mark.slow
def test_clipping_waits_until_trend_and_season_are_told_apart():
    model = rk.combine(
        rk.local_linear_trend(0.02, 1e-7, 0.08), rk.seasonal(52.18, 1e-5, harmonics=2)
    )
    series = jax.vmap(lambda key: rk.simulate(model, key, 200))(
        jax.random.split(jax.random.key(0), 50)
    )
    out = rk.filter_batch(rk.rls_ao(), model, series.observations, fields=("mean", "weight"))
    assert np.abs(out.mean - series.states)[:, -1].max() < 2
    assert (out.weight[:, 60:] < 1).mean() > 0.1


def test_smoothing_and_forecasting_a_noiseless_arma_equal_statsmodels():
    y = pd.Series(
        np.random.default_rng(0).normal(size=150),
        pd.date_range("2000-01-01", periods=150, freq="MS"),
    )
    peer = SARIMAX(y, order=(1, 0, 1), tolerance=0).smooth([0.7, 0.5, 2.0])
    model = rk.from_statsmodels(peer)
    close(rk.smooth(rk.kalman(), model, y).mean, peer.smoothed_state.T, 1e-6)
    ours, theirs = rk.forecast(rk.rls_ao(np.full(150, np.inf)), model, y, 5), peer.get_forecast(5)
    close(ours.obs_mean[:, 0], theirs.predicted_mean)
    close(ours.obs_cov[:, 0, 0], theirs.var_pred_mean)
    assert ours.to_frame().index.equals(theirs.predicted_mean.index)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rls_ao", "rls_ioao", "acm", "wolf"])
def test_smoothing_is_the_textbook_pass_over_the_forward_results(name):
    model, y = random_model(0, 2, 1), dirty_data(q=1)
    out = jax.tree.map(np.array, rk.filter(default(name), model, y))
    mean, cov = out.mean, out.ideal_cov
    for t in range(len(y) - 2, -1, -1):
        slope = cov[t] @ model.transition.T @ np.linalg.inv(out.predicted_cov[t + 1])
        mean[t] += slope @ (mean[t + 1] - out.predicted_mean[t + 1])
        cov[t] += slope @ (cov[t + 1] - out.predicted_cov[t + 1]) @ slope.T
    smoothed = rk.smooth(default(name), model, y)
    close(smoothed.mean, mean)
    close(smoothed.cov, cov)


def test_a_users_method_works_with_the_verbs():
    class Huber(rk.Method):
        c: float
        changes_cov = True

        def correct(self, update):
            return update.partial(self.c / jnp.maximum(update.distance, self.c))

    y = dirty_data(q=1)
    close(
        rk.smooth(Huber(1.5), TREND, y).mean, rk.smooth(rk.acm(1.5, np.inf, np.inf), TREND, y).mean
    )
    Huber.changes_cov = False
    with pytest.raises(ValueError, match="changes_cov"):
        rk.filter(Huber(1.5), TREND, y)


@pytest.mark.parametrize("name", ["kalman", "rls_ioao", "switching"])
def test_an_online_state_runs_on_past_the_largest_step_number(name):
    method, y = default(name), dirty_data(q=1, gaps=False)
    state = rk.init(method, TREND)
    for reading in y[:10]:
        state, _ = rk.step(method, TREND, state, reading)
    old = state._replace(steps=jnp.int32(2**31 - 3))
    for reading in y[10:16]:
        (state, expected), (old, out) = (rk.step(method, TREND, x, reading) for x in (state, old))
        same_results(out, expected)
    assert old.steps == 2**31 - 1
    same_results(*(rk.forecast(method, TREND, x, 3) for x in (old, state)))


def test_a_model_that_reads_the_step_number_says_when_that_ends():
    model = rk.nonlinear_model(lambda x, t: jnp.where(t % 2, x, -x), jnp.sin, 1, 1, 0, 1)
    state = rk.init(rk.kalman(), model)._replace(steps=jnp.int32(2**31 - 1))
    with pytest.raises(ValueError, match="ends after 2147483647 steps"):
        rk.step(rk.kalman(), model, state, 0.0)
