from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jrobkal as rk
from jrobkal import outliers
from tests.support import close, dirty_data

KEY, LEVEL, AO = jax.random.key(0), rk.paper.model(), outliers.additive(0.1, 10.0)
tune = partial(rk.tune, key=KEY, steps=50, replicates=500)
pytestmark = pytest.mark.long


def fresh_mse(method, scenario):
    return rk.study(
        {"": method}, LEVEL, {"": scenario}, jax.random.key(1), steps=50, replicates=4000
    ).mse[""][""]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factory", "scenario"), [(rk.rls_ao, AO), (rk.rls_io, outliers.innovation(0.1, 10.0))]
)
def test_heights_reach_a_grids_best_from_far_off(factory, scenario):
    best, b = min((fresh_mse(factory(b), scenario), b) for b in np.geomspace(0.3, 4, 30))
    for start in (5 * b, b / 5):
        assert fresh_mse(tune(factory(start), LEVEL, scenario).method, scenario) < 1.01 * best


@pytest.mark.slow
def test_the_hybrid_reaches_a_grids_best():
    scenario, grid = (
        (outliers.additive(0.05, 10.0), outliers.innovation(0.03, 10.0)),
        np.geomspace(0.4, 6, 9),
    )
    best = min(
        fresh_mse(rk.rls_ioao(rk.rls_ao(a), rk.rls_io(b)), scenario) for a in grid for b in grid
    )
    for start in (0.3, 8.0):
        tuned = tune(
            rk.rls_ioao(rk.rls_ao(start), rk.rls_io(start)), LEVEL, scenario, fixed="quantile"
        ).method
        assert not tuned.soft
        close(tuned.quantile, 0.99)
        assert fresh_mse(tuned, scenario) < 1.03 * best


@pytest.mark.slow
def test_units_do_not_matter_and_it_can_be_mapped():
    def height(unit):
        return (
            tune(rk.rls_ao(5 * unit), rk.local_level(unit**2, unit**2, 0.0, unit**2), AO).method.b
            / unit
        )

    close(jax.vmap(height)(jnp.array([1e-6, 1e6])), [height(1.0)] * 2, 1e-3)


@pytest.mark.slow
def test_the_cap_is_on_the_premium_really_paid():
    tuned = tune(rk.rls_ao(1.0), LEVEL, AO, max_premium=0.03)
    assert 0.029 < tuned.premium <= 0.03
    close(fresh_mse(tuned.method, ()) / fresh_mse(rk.kalman(), ()), 1.03, 0.005)


@pytest.mark.slow
def test_the_worst_scenario_objective():
    scenarios = {"ao": AO, "io": outliers.innovation(0.05, 5.0)}
    worst = [
        max(fresh_mse(rk.rls_ao(b), each) for each in scenarios.values())
        for b in np.geomspace(1, 6, 25)
    ]
    tuned = tune(rk.rls_ao(1.0), LEVEL, scenarios, objective="worst").method
    assert max(fresh_mse(tuned, each) for each in scenarios.values()) < 1.05 * min(worst)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        rk.rls_ao(np.full(50, 6.0)),
        rk.rls_ao(radius=(0.0, 1e-4)),
        rk.rls_ao(premium=1e-5),
        rk.acm(8, 8, 9),
        rk.switching(0, ao_rate=1e-4),
    ],
)
def test_other_constants_improve_and_stay_valid(method):
    tuned = tune(method, LEVEL, AO, replicates=100, iterations=40)
    assert np.isfinite(tuned.losses).all()
    assert tuned.losses[-1] < 0.95 * tuned.losses[0]


@pytest.mark.slow
def test_recorded_data_a_loss_of_ones_own_and_another_optimizer():
    series = rk.simulate(LEVEL, KEY, 3000, (AO, outliers.missing(0.1)))

    def absolute(out, states):
        return jnp.abs(out.mean - states).mean()

    tuned = rk.tune(
        rk.rls_ao(4.0),
        LEVEL,
        data=series,
        objective=absolute,
        optimizer=optax.lbfgs(),
        iterations=15,
    )
    losses = [
        absolute(rk.filter(rk.rls_ao(b), LEVEL, series.observations), series.states)
        for b in np.geomspace(0.5, 4, 30)
    ]
    assert tuned.losses.min() < 1.001 * min(losses)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="no constant"):
        tune(rk.kalman(), LEVEL, AO)
    with pytest.raises(ValueError, match="positive and finite"):
        tune(rk.rls_ao(np.inf), LEVEL, AO)
    with pytest.raises(ValueError, match="fixed names"):
        tune(rk.rls_ao(1.0), LEVEL, AO, fixed="height")
    with pytest.raises(ValueError, match="states has shape"):
        rk.tune(rk.rls_ao(1.0), LEVEL, data=(np.zeros(4), np.zeros(5)))


class Clipped(rk.Method):
    b: float

    def correct(self, update):
        weight = jnp.minimum(1, self.b / jnp.linalg.norm(update.shift))
        return rk.Correction(weight * update.shift, weight)


def test_a_gap_does_not_poison_a_users_gradient():
    y = dirty_data(q=1)

    def loss(kind, point):
        return (rk.filter(kind(point[0]), rk.local_level(point[1], 1, 0, 1), y).mean ** 2).mean()

    point = jnp.array([1.0, 0.5])
    expected = jax.grad(partial(loss, rk.rls_ao))(point)
    for derivative in (jax.grad, jax.jacfwd):
        close(derivative(partial(loss, Clipped))(point), expected)


def test_any_other_nan_gradient_is_an_error():
    class Rooted(rk.Method):
        b: float

        def correct(self, update):
            return rk.Correction(update.shift + jnp.sqrt(self.b - self.b))

    with pytest.raises(ValueError, match="gradient is NaN"):
        rk.tune(Rooted(1.0), rk.paper.model(), {"": ()}, jax.random.key(0), steps=5, replicates=3)
