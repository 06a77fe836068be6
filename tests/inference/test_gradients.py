import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from tests.support import assert_gradient, close, dirty_data

METHODS = {
    "rls_ao": rk.rls_ao,
    "rls_io": rk.rls_io,
    "radius": lambda x: rk.rls_ao(radius=x / 10),
    "hybrid": lambda x: rk.rls_ioao(rk.rls_ao(x), rk.rls_io(x, norm="mahalanobis")),
    "acm": lambda x: rk.acm(x, 2 * x, 20 * x),
    "wolf": rk.wolf,
}


def summary(out):
    return (out.mean**2).mean() + out.cov.mean() + out.log_likelihood / 100


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_across_gaps_at_a_zero_innovation_and_with_repeated_eigenvalues(name):
    y = dirty_data()
    y[:2] = 0

    def loss(x):
        model = rk.linear_model(
            x[1] * np.eye(2), np.eye(2), [[x[2], x[3]], [x[3], 1]], x[4], [0, 0], 1
        )
        return summary(rk.filter(METHODS[name](x[0]), model, y + x[5]))

    assert_gradient(loss, [1.3, 0.9, 1.0, 0.0, 2.0, 0.0])


@pytest.mark.slow
def test_at_an_infinite_height_it_is_kalmans():
    def loss(variance, b, method):
        out = rk.filter(method(b), rk.local_level(variance, 1.0), dirty_data(q=1))
        # The likelihood is left out, since only Kalman's is normal.
        return (out.mean**2).mean() + out.cov.mean()

    slope = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    expected = slope(0.5, 0.0, lambda _: rk.kalman())
    close(slope(0.5, np.inf, rk.rls_ao), expected)
    close(slope(0.5, np.inf, rk.rls_io), expected)
    close(slope(0.5, 0.0, lambda r: rk.rls_ao(radius=r)), expected)


@pytest.mark.slow
def test_premium_smoother_and_unknown_start():
    def loss(x):
        out = rk.smooth(
            rk.rls_ao(premium=x[0]), rk.local_linear_trend(x[1], x[2], x[3]), dirty_data(q=1)
        )
        return (out.mean**2).mean() + out.cov.mean()

    assert_gradient(loss, [0.05, 0.3, 0.1, 2.0])


@pytest.mark.slow
def test_noiseless_readings_and_a_variance_of_zero():
    y = dirty_data(q=1)

    def noiseless(x):
        return rk.filter(
            rk.kalman(), rk.autoregressive(x[:2], x[2], 0.0, [0, 0], 1), y
        ).log_likelihood

    assert_gradient(noiseless, [0.6, 0.25, 30.0])
    at = jax.jit(
        jax.value_and_grad(
            lambda q: summary(rk.filter(rk.kalman(), rk.local_linear_trend(1, q, 50), y[1:]))
        )
    )
    assert np.isfinite(at(0.0)[1])
    close(at(0.0)[1], at(1e-10)[1], 1e-5)


@pytest.mark.slow
def test_first_and_second_derivatives_from_a_start_at_the_steady_state():
    y, limit = dirty_data(q=1, steps=300, gaps=False), (5**0.5 - 1) / 2

    def loss(x):
        return rk.filter(rk.kalman(), rk.local_level(x[0], x[1], 0.0, limit), y).log_likelihood

    assert_gradient(loss, [1.0, 1.0])
    assert_gradient(lambda x: jax.jvp(loss, (x,), (jnp.array([1.0, 2.0]),))[1], [1.0, 1.0])


@pytest.mark.slow
def test_through_a_tiled_batch_and_under_vmap():
    ys = np.stack([dirty_data(seed, q=1, gaps=seed > 120) for seed in range(131)])

    def batched(x):
        return (rk.filter_batch(rk.rls_ao(x[0]), rk.local_level(x[1], 1.0), ys).mean ** 2).mean()

    def single(x, y):
        return (rk.filter(rk.rls_ao(x[0]), rk.local_level(x[1], 1.0), y).mean ** 2).mean()

    assert_gradient(batched, point := np.array([1.2, 0.7]))
    close(
        jax.jit(jax.vmap(jax.grad(single), (None, 0)))(point, ys).mean(0),
        jax.jit(jax.grad(batched))(point),
    )
