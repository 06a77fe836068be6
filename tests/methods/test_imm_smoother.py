"""The backward pass over the regimes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from benchmarks.turning import CASES, REGIMES, flight, regime
from tests.support import close, dirty_data, random_model

CALM, WILD = rk.local_level(0.01, 1.0, 0.0, 1.0), rk.local_level(9.0, 1.0, 0.0, 1.0)
Y = np.array([0.3, -0.4, 0.1, 6.0, 1.0, np.nan, 5.0, 5.2])
METHOD = rk.imm([WILD], rk.kalman(), stay=0.8)


def exact_posterior():
    """Weigh every path of the regimes by its own normal law."""
    seen = np.isfinite(Y)
    paths = np.array(list(itertools.product((0, 1), repeat=len(Y))))
    rows = []
    for path in paths:
        total = 1 + np.where(path, 9.0, 0.01).cumsum()
        cov = np.minimum.outer(total, total)
        marginal = cov[seen][:, seen] + np.eye(seen.sum())
        gain = cov[:, seen] @ np.linalg.inv(marginal)
        density = np.exp(-0.5 * Y[seen] @ np.linalg.solve(marginal, Y[seen]))
        weight = np.where(np.diff(path), 0.2, 0.8).prod() * density / np.linalg.det(marginal) ** 0.5
        rows.append((weight, gain @ Y[seen], np.diag(cov - gain @ cov[seen])))
    weights, means, variances = map(np.array, zip(*rows, strict=True))
    weights /= weights.sum()
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + means**2) - mean**2), weights @ paths


def test_the_smoother_and_the_paths_are_near_the_exact_posterior():
    mean, deviation, wild = exact_posterior()
    out = rk.smooth(METHOD, CALM, Y)
    paths = np.asarray(rk.sample(METHOD, CALM, Y, jax.random.key(0), 4000))[..., 0]
    smoothed = out.mean[:, 0], np.sqrt(out.cov[:, 0, 0])
    for ours, spread in (smoothed, (paths.mean(0), paths.std(0))):
        assert np.abs((ours - mean) / deviation).max() < 0.25
        np.testing.assert_allclose(spread, deviation, rtol=0.15)
    np.testing.assert_allclose(out.regime_probability[:, 1], wild, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("diffuse", [False, True])
def test_equal_regimes_give_kalmans_smoother(diffuse):
    model = rk.constant_velocity(1.0, 0.1, 1.0) if diffuse else random_model(0, 4, 2)
    y = dirty_data()
    ours = rk.smooth(rk.imm([model], rk.kalman()), model, y)
    plain = rk.smooth(rk.kalman(), model, y)
    for name in ("mean", "cov", "obs_mean", "signal_cov", "obs_weight"):
        close(getattr(ours, name), getattr(plain, name), 1e-6)


@pytest.mark.slow
def test_the_smoother_gains_on_a_turning_target_and_its_bands_cover():
    straight, *turns = (regime(*each) for each in REGIMES)
    method = rk.imm(turns, stay=0.98)
    for case in CASES.values():
        run = flight(7, **case)
        out = rk.smooth(method, straight, run.y)
        live = rk.filter(method, straight, run.y, fields="mean").mean[:, ::2] - run.positions
        errors = out.mean[:, ::2] - run.positions
        assert np.mean(errors**2) < 0.7**2 * np.mean(live[25:] ** 2)
        assert np.mean(errors**2 < 1.96**2 * out.cov[:, [0, 2], [0, 2]]) > 0.9


@pytest.mark.slow
def test_the_smoother_works_under_transformations_and_in_float32():
    def level(stay, y):
        return rk.smooth(rk.imm([WILD], rk.kalman(), stay=stay), CALM, y).mean[2, 0]

    expected = rk.smooth(METHOD, CALM, Y).mean[2, 0]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(
        jnp.array([0.8, 0.8]), np.stack([Y, -Y])
    )
    close(values, [expected, -expected])
    close(slopes[0], (level(0.80001, Y) - level(0.79999, Y)) / 2e-5, 1e-5)
    single = level(0.8, Y.astype(np.float32))
    assert single.dtype == np.float32
    close(single, expected, 1e-4)
