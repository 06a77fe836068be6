"""Every method is right with its defaults."""

from functools import cache

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import METHODS, assert_gradient, close, default, random_matrices

KEY = jax.random.key(0)
TREND = rk.local_linear_trend(0.1, 0.01, 1.0)
RESISTANT = [name for name in METHODS if name not in ("kalman", "rls_io")]


def simulated(model, steps, count, scenario=()):
    series = jax.vmap(lambda key: rk.simulate(model, key, steps, scenario))
    return map(np.array, series(jax.random.split(KEY, count))[:2])


def errors(method, model, states, ys):
    return ((np.asarray(rk.filter_batch(method, model, ys).mean) - states) ** 2).sum(2)


@cache
def random_problem(seed):
    model = rk.linear_model(*random_matrices(seed, 2, 2)[:4])
    return model, *simulated(model, 60, 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS[1:])
def test_clean_data_costs_little_and_one_bad_reading_leaves_no_lasting_error(name):
    for seed in range(3):
        model, states, ys = random_problem(seed)
        usual = errors(default(name), model, states, ys)
        # The rLS filters pay the premium of their default radius, as published.
        limit = {"rls_ao": 1.5, "rls_ioao": 1.5, "rls_io": 2.0}.get(name, 1.15)
        assert usual[:, 6:].mean() < limit * errors(rk.kalman(), model, states, ys)[:, 6:].mean()
        if name in RESISTANT:
            bad = ys.copy()
            bad[np.arange(100), np.arange(100) % 20, seed % 2] += np.geomspace(10, 1e12, 100)
            assert (
                errors(default(name), model, states, bad)[:, 25:].mean()
                < 1.1 * usual[:, 25:].mean()
            )


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("rls_ao", TREND),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("switching", TREND),
                ("rls_ioao", TREND),
                ("acm", rk.combine(TREND, rk.seasonal(12, 0.01))),
                ("student", rk.constant_velocity(1.0, 0.1, 9.0, np.zeros(4), 1e10)),
            ]
        ),
    ],
)
def test_a_bad_reading_among_the_first_is_found(name, model):
    first = max(6, 3 * model.state_dim)
    states, ys = simulated(model, first + 20, 100)
    bad = ys.copy()
    places = np.arange(100) % (model.state_dim // model.obs_dim)
    bad[np.arange(100), places, 0] += np.geomspace(50, 1e20, 100)
    usual, after = (errors(default(name), model, states, y)[:, first:] for y in (ys, bad))
    assert after.mean() < 1.2 * usual.mean()


def bad_start():
    y = 4000 + 10 * np.arange(40.0) + np.random.default_rng(0).normal(size=40)
    y[0], y[2:5] = 0, np.nan
    return y


def test_the_restart_is_causal_and_the_same_online(tmp_path):
    method, y = rk.rls_ao(), bad_start()
    out = rk.filter(method, TREND, y)
    close(out.mean[-1, 0], 4390, atol=3)
    close(rk.filter(method, TREND, y[:7]).mean, out.mean[:7])
    state = rk.init(method, TREND)
    for t, reading in enumerate(y):
        rk.save(tmp_path / "state", state)
        state, now = rk.step(method, TREND, rk.load(tmp_path / "state"), reading)
        close(now.mean, out.mean[t])
    close(now.cov, out.cov[-1])


@pytest.mark.parametrize(
    "name", ["rls_ao", *(pytest.param(x, marks=pytest.mark.slow) for x in ("gate", "rls_ioao"))]
)
def test_the_smoother_is_right_from_a_bad_first_reading_on(name):
    out = rk.smooth(default(name), TREND, bad_start())
    close(out.mean[:, 0], 4000 + 10 * np.arange(40), atol=3)
    assert out.obs_weight[0, 0] == 0


@pytest.mark.slow
def test_the_gradient_through_a_restart():
    def last(x):
        model = rk.local_linear_trend(x[0], 0.01, x[1])
        return rk.filter(rk.rls_ao(1.0), model, bad_start()[:12]).mean[-1, 1]

    assert_gradient(last, [0.1, 1.0], 1e-4)


def test_the_gate_finds_the_track_again():
    y = np.r_[np.zeros(50), np.full(30, 200.0)]
    model = rk.constant_velocity(1.0, 1e-4, 1.0, np.zeros(2), 1.0, dim=1)
    close(rk.filter(rk.gate(), model, y).mean[-1, 0], 200, atol=3)
    assert rk.filter(rk.gate(reopen=False), model, y).mean[-1, 0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acm", "wolf", "huber"])
def test_default_constants_follow_the_sensors_that_are_observed(name):
    model = rk.linear_model(1.0, np.ones((12, 1)), 1.0, 1.0, 0.0, 1.0)
    states, ys = simulated(model, 100, 30)
    mse = [errors(method, model, states, ys).mean() for method in (default(name), rk.kalman())]
    assert mse[0] < 1.1 * mse[1]
    ys[:, 20, 0] += 4
    ys[:, :, 1:] = np.nan
    given = {"acm": (2.5, 2.5, 5.0), "wolf": (3.0,), "huber": (2.5,)}[name]
    alone = rk.filter_batch(getattr(rk, name)(*given), rk.paper.model(), ys[:, :, 0]).mean
    close(rk.filter_batch(default(name), model, ys).mean, alone)


def test_wolf_can_measure_by_the_noise():
    model, y = rk.local_level([1.0, 2.0], [4.0, 9.0], 0.0, 1.0), [[3.0, -20.0], [1.0, 2.0]]
    by_matrix = rk.filter(rk.wolf(2.0, norm=[1 / 4, 1 / 9]), model, y).mean
    close(rk.filter(rk.wolf(2.0, norm="noise"), model, y).mean, by_matrix)


def test_the_bands_of_rls_ao_cover():
    model = rk.paper.model()
    scenarios = {rate: rk.outliers.additive(rate, 20.0) for rate in (0.0, 0.15)}
    size = {"steps": 100, "replicates": 300, "metrics": "coverage"}
    for cell in (
        rk.study({"": rk.rls_ao()}, model, scenarios, KEY, **size).metric("coverage").values()
    ):
        assert 0.93 < cell[""] < 0.97


def test_the_error_after_one_clipped_reading():
    # P = 2, M = 2/3 and Σ = 2/3. The correction of 6 is clipped to 1.5, so w = 1/4.
    given = rk.rls_ao(1.5), rk.paper.model(), [9.0]
    out, own = rk.filter(*given), 0.25 * 2 / 3 + 0.75 * (2 + 1.5**2)
    close([out.ideal_cov[0, 0, 0], out.cov[0, 0, 0]], [2 / 3, own])
    close(rk.forecast(*given, 1).obs_cov, [[[own + 2]]])


@pytest.mark.parametrize("name", ["rls_ao", pytest.param("student", marks=pytest.mark.slow)])
def test_the_likelihood_is_robust(name):
    variances = np.geomspace(0.2, 50, 60)

    @jax.jit
    def best(y):
        models = jax.vmap(lambda v: rk.autoregressive([0.8], 1.0, v, 0.0, 2.0))(variances)
        return jax.vmap(lambda model: rk.filter(default(name), model, y).log_likelihood)(models)

    for scenario in ((), rk.outliers.additive(0.1, 20.0)):
        y = rk.simulate(rk.autoregressive([0.8], 1.0, 1.0), KEY, 3000, scenario).observations
        assert 1 / 1.4 < variances[best(y).argmax()] < 1.4


def test_one_bad_sensor_leaves_the_others_terms_alone():
    model = rk.linear_model(1.0, np.ones((3, 1)), 1.0, 1.0, 0.0, 1.0)
    near, far = (
        rk.filter(rk.rls_ao(1.0), model, [[size, 0.5, -0.5]]).log_likelihood for size in (1e4, 1e5)
    )
    close(near - far, np.log(100), 1e-5)


def test_the_smoother_follows_a_noise_that_rises():
    random, model = np.random.default_rng(0), rk.local_level(0.02, 1.0)
    states = 0.02**0.5 * random.normal(size=(6, 600)).cumsum(1)
    ys = states + np.repeat([1, 6], [200, 400]) * random.normal(size=states.shape)
    ours, plain = ([rk.smooth(x, model, y) for y in ys] for x in (rk.switching(), rk.kalman()))
    squares, rivals = ((np.array([x.mean[:, 0] for x in xs]) - states) ** 2 for xs in (ours, plain))
    assert squares.mean() < rivals.mean()
    assert (squares < 1.96**2 * np.array([x.cov[:, 0, 0] for x in ours])).mean() > 0.88
