import jax
import numpy as np
import pytest
from scipy import stats

import jrobkal as rk
from jrobkal import outliers
from tests.support import assert_gradient, close, random_matrices, random_model

KEY, LEVEL = jax.random.key(0), rk.paper.model()


def test_the_noises_have_the_models_covariances():
    model = random_model()
    series = rk.simulate(model, KEY, 200_000)
    noises = (
        series.states[1:] - series.states[:-1] @ model.transition.T,
        series.observations - series.states @ model.observation.T,
    )
    close(np.cov(noises[0].T), model.state_cov, 0.02, atol=0.005)
    close(np.cov(noises[1].T), model.obs_cov, 0.02, atol=0.005)


def test_random_outliers_have_their_rates_and_laws():
    scenario = (
        outliers.missing(0.2),
        outliers.additive(0.1, 10.0, df=3),
        outliers.innovation(0.05, 5.0),
    )
    series = jax.tree.map(np.asarray, rk.simulate(LEVEL, KEY, 50_000, scenario))
    errors, moves = (series.observations - series.states)[:, 0], np.diff(series.states[:, 0])
    close(
        [np.isnan(errors).mean(), series.ao.mean(), series.io.mean()],
        [0.2, 0.1, 0.05],
        0,
        atol=0.005,
    )
    assert (
        stats.kstest(errors[series.ao & np.isfinite(errors)], stats.t(3, scale=10).cdf).pvalue
        > 0.001
    )
    assert stats.kstest(moves[series.io[1:]], stats.norm(scale=5).cdf).pvalue > 0.001
    assert (rk.simulate(LEVEL, KEY, 50_000, scenario[1]).ao == series.ao).all()
    swapped = rk.simulate(LEVEL, KEY, 50_000, outliers.substitutive(0.1, jax.random.cauchy))
    assert stats.kstest(swapped.observations[swapped.ao, 0], stats.cauchy.cdf).pvalue > 0.001


def test_placed_outliers_act_on_the_same_noise():
    model = rk.local_level([1.0, 1.0], 1.0, 0.0, 1.0)
    scenario = (
        outliers.spikes([1, 2], [5, 6]),
        outliers.shift(2, [1, 0]),
        outliers.trend(3, 5, 2),
        outliers.hold(6, 8, [7, 8]),
    )
    ideal, hit = rk.simulate(model, KEY, 9), rk.simulate(model, KEY, 9, scenario)
    close((hit.states - ideal.states)[:6], [[0, 0], [0, 0], [1, 0], [3, 2], [5, 4], [5, 4]])
    close(hit.states[6:8], [[7, 8]] * 2)
    close(hit.states[8] - hit.states[7], ideal.states[8] - ideal.states[7])
    close(
        (hit.observations - hit.states - ideal.observations + ideal.states)[:4],
        [[0, 0], [5, 6], [5, 6], [0, 0]],
    )


def test_gradient_in_sizes_and_model():
    def size(x):
        scenario = (
            outliers.additive(0.3, x[0]),
            outliers.shift(2, x[1]),
            outliers.hold(7, 9, x[2]),
            outliers.trend(1, 4, x[3]),
        )
        return (rk.simulate(rk.local_level(x[4], 1.0), KEY, 12, scenario).observations ** 2).sum()

    assert_gradient(size, [3.0, 2.0, 1.0, 0.5, 2.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: outliers.additive(10, 1), "rate must be in"),
        (lambda: outliers.trend(5, 2, 1.0), "stop must be greater"),
        (lambda: rk.simulate(LEVEL, KEY, 5, outliers.spikes(7, 1.0)), "at reaches step 7"),
        (lambda: rk.simulate(LEVEL, KEY, 5, outliers.spikes([1, 2], [1, 2, 3])), "size has shape"),
        (lambda: rk.simulate(LEVEL, 0, 5), "key must be"),
        (lambda: rk.least_favorable_sample(KEY, LEVEL, 0.0, 5), "radius"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("build", "valid", "invalid"),
    [
        (lambda x: outliers.spikes(x, 1.0), 2.0, [-1.0, 1.5, 5.0, np.nan]),
        (lambda x: outliers.shift(1, x), 2.0, [np.inf]),
        (lambda x: outliers.trend(x, 3, 1.0), 2.0, [-1.0, 3.0, 0.5]),
        (lambda x: outliers.hold(x, x + 2, 1.0), 4.0, [5.0]),
        (outliers.missing, 0.0, [-0.1, 2.0]),
        (lambda x: outliers.additive(0.0, x, df=x), 2.0, [-1.0]),
        (lambda x: outliers.substitutive(x, jax.random.cauchy), 0.5, [2.0]),
    ],
)
def test_an_invalid_traced_outlier_gives_nan(build, valid, invalid):
    run = jax.jit(lambda x: rk.simulate(LEVEL, KEY, 5, build(x))[:2])
    assert np.isfinite(run(valid)).all()
    assert all(np.isnan(run(x)).all() for x in invalid)


def one_steady_step(size=400_000):
    """A model whose first step is the steady one, and that step's states and readings."""
    matrices = random_matrices(2, 3, 2)[:4]
    steady = rk.steady_state(rk.linear_model(*matrices))
    model = rk.linear_model(*matrices, np.zeros(3), steady.predicted_cov, predict_first=False)
    series = jax.vmap(lambda key: rk.simulate(model, key, 1))(jax.random.split(KEY, size))
    return model, steady, series.states, series.observations


def errors(method, model, states, ys):
    return np.asarray((rk.filter_batch(method, model, ys).mean - states) ** 2).sum((1, 2))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "norm"), [("ao", "euclidean"), ("io", "euclidean"), ("ao", "mahalanobis")]
)
def test_the_premium_is_what_one_step_costs(kind, norm):
    model, steady, *sample = one_steady_step()
    method = getattr(rk, f"rls_{kind}")(
        rk.height_for_premium(model, 0.1, kind=kind, norm=norm), norm=norm
    )
    assert_mean(
        errors(method, model, *sample) - errors(rk.kalman(), model, *sample),
        0.1 * np.trace(steady.cov),
    )


@pytest.mark.long
@pytest.mark.slow
def test_the_radius_height_is_minimax_under_the_least_favorable_contamination():
    (model, steady, states, ys), radius = one_steady_step(), 0.2
    b = float(rk.height_for_radius(model, radius))
    worst = rk.least_favorable_sample(jax.random.key(1), model, radius, len(ys))
    norms = np.linalg.norm(ys[:, 0] @ steady.gain.T, axis=1)
    excess = np.linalg.norm(worst @ steady.gain.T, axis=1) - b
    close(
        excess.mean(),
        (np.maximum(norms - b, 0) ** 2).mean() / np.maximum(norms - b, 0).mean(),
        0.01,
    )
    ys = np.where(np.random.default_rng(0).random((len(ys), 1, 1)) < radius, worst[:, None], ys)
    loss = float(rk.premium_for_height(model, b)) * np.trace(steady.cov)
    bias = np.trace(steady.predicted_cov - steady.cov) - loss + b * b
    best = errors(rk.rls_ao(b), model, states, ys)
    assert_mean(best, np.trace(steady.cov) + loss + radius * bias)
    for factor in (0.5, 0.8, 1.25, 2):
        assert errors(rk.rls_ao(factor * b), model, states, ys).mean() > best.mean()
