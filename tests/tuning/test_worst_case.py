"""``worst_case``, and tuning against it or without true states."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import close, default, random_model

KEY, LEVEL = jax.random.key(0), rk.local_level(1.0, 1.0)
pytestmark = pytest.mark.slow


def settled(model):
    cov = rk.steady_state(model).cov
    return rk.linear_model(
        model.transition, model.observation, model.state_cov, model.obs_cov, 0.0, cov
    )


@pytest.mark.parametrize("model", [LEVEL, settled(random_model())])
def test_one_step_of_rls_is_the_papers_theorem(model):
    steady, b = rk.steady_state(model), rk.height_for_radius(model, 0.1)
    ideal = np.trace(steady.cov) * (1 + rk.premium_for_height(model, b))
    worst = rk.worst_case(rk.rls_ao(b), model, 0.1, KEY, steps=1, replicates=100_000)
    close(worst.mse, 0.9 * ideal + 0.1 * (np.trace(steady.predicted_cov) + b**2), 0.02)


def test_tuning_against_it_recovers_the_minimax_height():
    tuned = rk.tune(
        rk.rls_ao(3.0), LEVEL, radius=0.1, key=KEY, steps=1, replicates=30_000, iterations=60
    )
    close(tuned.method.b, rk.height_for_radius(LEVEL, 0.1), 0.03)


def test_its_scenario_gives_its_error_in_a_study(tmp_path):
    model = settled(LEVEL)
    rk.save(tmp_path / "worst", rk.worst_case(rk.acm(), model, 0.1, KEY, steps=100, replicates=400))
    worst = rk.load(tmp_path / "worst")
    assert 3 < abs(worst.offset[0]) < 6
    scenarios = {"worst": worst.scenario, "large": rk.outliers.additive(0.1, 30.0)}
    result = rk.study(
        {"": rk.acm()}, model, scenarios, jax.random.key(1), steps=100, replicates=2000
    )
    assert abs(result.mse["worst"][""] - worst.mse) < 4 * worst.stderr
    assert result.mse["large"][""] < 0.6 * worst.mse


@pytest.mark.parametrize("name", ["kalman", "rls_io", "switching"])
def test_a_filter_that_follows_jumps_has_no_bound(name):
    assert rk.worst_case(default(name), LEVEL, 0.01, KEY, steps=20, replicates=50).mse == np.inf
    if name == "rls_io":
        with pytest.raises(ValueError, match="unbounded worst case"):
            rk.tune(default(name), LEVEL, radius=0.01, key=KEY, steps=20, replicates=50)


def test_it_maps_over_radii_in_float32():
    model = rk.local_level(np.float32(1), np.float32(1))
    each = jax.vmap(
        lambda r: rk.worst_case(rk.rls_ao(1.0), model, r, KEY, steps=10, replicates=200).mse
    )
    errors = each(np.array([0, 0.1, 0.3], np.float32))
    assert errors.dtype == np.float32
    assert 0.6 < errors[0] < errors[1] < errors[2] < np.inf


@pytest.mark.long
def test_tuning_without_true_states():
    run = rk.simulate(LEVEL, KEY, 3000, rk.outliers.additive(0.1, 10.0))
    y = np.array(run.observations)
    y[100:110] = np.nan
    blind, told = (rk.tune(rk.rls_ao(20.0), LEVEL, data=(x, y)).method for x in (None, run.states))
    errors = [np.mean((rk.filter(x, LEVEL, y).mean - run.states) ** 2) for x in (blind, told)]
    assert errors[0] < 1.05 * errors[1]
