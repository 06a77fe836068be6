import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import assert_gradient, close, dirty_data, random_model

KEY = jax.random.key(0)


def test_paths_have_the_exact_joint_law():
    steps = np.arange(1, 31)
    prior = 1 + 0.01 * np.minimum(steps[:, None], steps)
    cov = np.linalg.inv(np.linalg.inv(prior) + np.eye(30))
    paths = np.asarray(
        rk.sample(rk.kalman(), rk.local_level(0.01, 1.0, 0.0, 1.0), np.zeros(30), KEY, 40_000)
    )[..., 0]
    close(np.cov(paths.T), cov, 0, atol=0.003)
    close(np.diff(paths)[:, 14].std(), (cov[14, 14] + cov[15, 15] - 2 * cov[14, 15]) ** 0.5, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rk.wolf(), rk.switching()], ids=["wolf", "switching"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_paths_have_the_smoothers_moments(method, dtype):
    model, y = random_model(), dirty_data().astype(dtype)
    paths, out = rk.sample(method, model, y, KEY, 4001), rk.smooth(method, model, y)
    assert (paths.shape, paths.dtype) == ((4001, 40, 3), dtype)
    deviations = np.sqrt(np.diagonal(out.cov, 0, 1, 2))
    assert np.quantile(np.abs(paths.mean(0) - out.mean) / deviations, 0.95) < 0.15
    assert np.quantile(np.abs(paths.std(0) / deviations - 1), 0.95) < 0.15


@pytest.mark.slow
def test_paths_differ_in_where_the_jump_is():
    y = np.r_[np.zeros(20), 5, np.full(20, 10.0)]
    paths = jax.jit(rk.sample, static_argnums=4)(
        rk.switching(), rk.local_level(1e-4, 4.0), y, KEY, 500
    )
    assert 0.15 < np.mean(np.asarray(paths[:, 20, 0] < 2)) < 0.7
    assert 0.15 < np.mean(np.asarray(paths[:, 20, 0] > 8)) < 0.7


def test_the_gradient_of_a_path():
    assert_gradient(
        lambda x: rk.sample(rk.kalman(), rk.local_level(*x), dirty_data(q=1), KEY, 2).std(),
        [0.5, 2.0],
    )
