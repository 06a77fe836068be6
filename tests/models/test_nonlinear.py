import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from tests.support import (
    assert_gradient,
    close,
    default,
    dirty_data,
    every_method,
    random_matrices,
    same_results,
)


def linear_pair():
    transition, observation, *rest = random_matrices(0, 2, 1)
    return rk.linear_model(transition, observation, *rest), rk.nonlinear_model(
        lambda x, matrix: matrix @ x, lambda x: observation @ x, *rest, params=transition
    )


@pytest.mark.slow
@every_method
def test_linear_functions_equal_the_linear_model(name):
    expected, actual = (rk.filter(default(name), model, dirty_data(q=1)) for model in linear_pair())
    same_results(actual, expected)


@pytest.mark.slow
def test_other_verbs_and_rules_equal_the_linear_model():
    y, method = dirty_data(q=1), rk.rls_ao(1.0)
    for verb in (
        lambda model: rk.smooth(method, model, y),
        lambda model: rk.forecast(method, model, y, 3),
        lambda model: rk.simulate(model, jax.random.key(0), 10),
    ):
        same_results(*map(verb, linear_pair()))
    transition, observation, *rest = random_matrices(0, 3, 2)
    bent = rk.nonlinear_model(lambda x: transition @ x, lambda x: observation @ x, *rest)
    straight = rk.linear_model(transition, observation, *rest)
    close(*(rk.filter(rk.rls_ao(), model, dirty_data()).mean for model in (bent, straight)))


def test_functions_get_params_and_the_index_or_input():
    inputs, y = np.linspace(0, 1, 6), np.arange(6.0)

    def means(gain, **options):
        model = rk.nonlinear_model(
            lambda x, a, u: x + a * u.astype(x.dtype),
            lambda x: x,
            1,
            1,
            0,
            1,
            params=gain,
            **options,
        )
        return rk.filter(rk.kalman(), model, y).mean

    expected = rk.filter(
        rk.kalman(), rk.linear_model(1, 1, 1, 1, 0, 1, state_offset=2 * inputs), y
    ).mean
    close(means(2.0, inputs=inputs), expected)
    close(means(0.4), expected)

    def loss(x):
        model = rk.nonlinear_model(
            lambda x, a: jnp.sin(a * x), lambda x: x + x**3, x[1], 1, 0.5, 1, params=x[0]
        )
        return rk.filter(rk.rls_ao(0.5), model, y).log_likelihood

    assert_gradient(loss, [0.8, 0.3])


@pytest.mark.slow
def test_robust_methods_beat_the_extended_filter_on_range_and_bearing():
    motion = rk.constant_velocity(1.0, 0.01, 1.0)
    model = rk.nonlinear_model(
        lambda x: motion.transition @ x,
        lambda x: jnp.array([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]),
        motion.state_cov,
        [1.0, 1e-4],
        [-100.0, 0.0, 20.0, -1.0],
        [4.0, 0.1, 4.0, 0.1],
        residual_fn=lambda y, expected: jnp.array(
            [y[0] - expected[0], (y[1] - expected[1] + np.pi) % (2 * np.pi) - np.pi]
        ),
    )
    methods = {name: default(name) for name in ("kalman", "rls_ao", "wolf")} | {
        "switching": rk.switching(0)
    }
    scenario = {"": rk.outliers.additive(0.1, 20.0)}
    mse = rk.study(methods, model, scenario, jax.random.key(0), steps=50, replicates=100).mse[""]
    assert max(mse["rls_ao"], mse["wolf"], mse["switching"]) < mse["kalman"] / 3


def test_bad_functions_are_named():
    with pytest.raises(ValueError, match="transition_fn returned shape"):
        rk.nonlinear_model(lambda x: x[:1], lambda x: x, 1, 1, [0, 0], 1)
    with pytest.raises(ValueError, match="needs initial_mean"):
        rk.nonlinear_model(lambda x: x, lambda x: x, 1, 1, None, None)
