"""Readings that come at their own times, each with a model of its own."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import close, default, dirty_data


@pytest.mark.parametrize("turn", [{}, {"turn_rate": 0.2}])
@pytest.mark.parametrize("kind", [float, np.float32, np.float64])
def test_a_model_that_is_built_again_is_the_same(turn, kind):
    build = rk.coordinated_turn if turn else rk.constant_velocity
    for dt in (0.3, 0.7, 0.0, 0.3):
        model = build(kind(dt), 0.5, [1.0, 4.0], **turn)
        whole = build(np.array([dt] * 3, kind), 0.5, [1.0, 4.0], **turn)
        close(model.transition, whole.transition[0], 1e-6)
        close(model.state_cov, whole.state_cov[0], 1e-6)
        assert model.state_cov.dtype == whole.state_cov.dtype
        assert model.state_names == whole.state_names
        for array in jax.tree.leaves(model):
            array.delete()
    with pytest.raises(ValueError, match="dt must be"):
        build(kind(-1), 0.5, [1.0, 4.0], **turn)


def sensors(rows):
    track = rk.constant_velocity(1.0, 0.5, 1.0, dim=1)
    seen, noise = np.array([[1.0, 0], [1, 0], [0, 1]]), np.array([1.0, 4, 2])
    return rk.linear_model(track.transition, seen[rows], track.state_cov, noise[rows])


@pytest.mark.parametrize("name", ["kalman", "rls_ao", "student", "gate"])
def test_each_sensor_brings_its_own_model(name):
    method, y = default(name), dirty_data(q=3, gaps=False)
    state, means = rk.init(method, sensors([0, 1, 2])), []
    for t, rows in enumerate([[0], [1, 2]] * 20):
        state, out = rk.step(method, sensors(rows), state, y[t, rows])
        means.append(out.mean)
        y[t] = np.where(np.isin(np.arange(3), rows), y[t], np.nan)
    close(np.array(means), rk.filter(method, sensors([0, 1, 2]), y).mean, 1e-6)


def test_a_state_of_one_sensor_takes_two():
    method, both = rk.rls_ao(), sensors([1, 2])
    out = rk.step(method, both, rk.init(method, sensors([0])), [1.0, 2.0])[1]
    close(out.mean, [1.0, 2.0])


def test_a_method_with_records_for_each_sensor_refuses():
    method = rk.adaptive(rk.kalman())
    with pytest.raises(ValueError, match="for each sensor"):
        rk.step(method, sensors([1, 2]), rk.init(method, sensors([0])), [1.0, 2.0])
