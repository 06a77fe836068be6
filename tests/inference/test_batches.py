"""A batch of a large model takes plain matrices, as one series does, and gives the same results."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import assert_gradient, close, dirty_data

FIELDS = ("mean", "cov", "weight", "log_likelihood")
METHOD = rk.rls_ao(1.0)
COMPLETE = np.stack([dirty_data(seed, q=1, gaps=False) for seed in range(3)])


def monthly(prior_variance):
    trend = rk.local_linear_trend(0.1, 0.01, 1.0, 0.0, prior_variance)
    return rk.combine(trend, rk.seasonal(12, 0.01, 0.0, 0.0, prior_variance))


def assert_as_one_by_one(model, ys, run=rk.filter_batch):
    batch = run(METHOD, model, ys, fields=FIELDS)
    for i, y in enumerate(ys):
        alone = rk.filter(METHOD, model, y)
        for name in FIELDS:
            close(getattr(batch, name)[i], getattr(alone, name))


def test_series_without_gaps():
    assert_as_one_by_one(monthly(1.0), COMPLETE)


@pytest.mark.slow
@pytest.mark.parametrize("series", [slice(None), 1], ids=["the same gaps", "their own gaps"])
def test_series_with_gaps(series):
    ys = COMPLETE.copy()
    ys[series, 5:9] = np.nan
    assert_as_one_by_one(monthly(1.0), ys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", [rk.filter_batch, jax.jit(rk.filter_batch, static_argnames="fields")]
)
def test_a_wide_prior_falls_back_on_factors(run):
    assert_as_one_by_one(monthly(1e14), COMPLETE, run)


@pytest.mark.slow
def test_a_large_models_batch_has_a_gradient():
    def loss(point):
        return rk.filter_batch(rk.rls_ao(point[0]), monthly(1.0), point[1] * COMPLETE).mean.var()

    assert_gradient(loss, [1.0, 0.7])


@pytest.mark.parametrize("shape", [(0, 5, 1), (3, 0, 1)])
def test_an_empty_batch_has_empty_results(shape):
    out = rk.filter_batch(METHOD, monthly(1.0), np.zeros(shape), fields=FIELDS)
    assert out.mean.shape == (*shape[:2], 13)
    assert out.log_likelihood.tolist() == [0] * shape[0]
