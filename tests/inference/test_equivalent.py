"""A method that shifts the mean in any direction is still smoothed by Rauch, Tung and Striebel."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from tests.support import assert_gradient, close, dirty_data

Y = dirty_data()
# Two states start unknown. The third is known for good, yet the methods below move it.
MODEL = rk.linear_model(
    [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]],
    [[1, 0, 1], [1, 1, 0]],
    [0.3, 0.1, 0],
    1.0,
    [0, 0, 2.0],
    [np.inf, np.inf, 0],
    state_offset=[0.1, 0, 0],
    obs_offset=[1.0, 2.0],
)


class ClipsEachState(rk.Method):
    limit: float

    def correct(self, update):
        return rk.Correction(jnp.clip(update.shift, -self.limit, self.limit) + 0.01)


class BendsAWeightedShift(rk.Method):
    changes_cov: ClassVar[bool] = True

    def correct(self, update):
        correction = update.downweighted(1 / (1 + update.innovation**2))
        return dataclasses.replace(correction, shift=jnp.tanh(correction.shift))


def textbook_smoother(model, filtered):
    model, (means, covs) = jax.tree.map(np.array, (model, (filtered.mean, filtered.ideal_cov)))
    transition = model.transition
    for t in reversed(range(len(means) - 1)):
        predicted_cov = transition @ covs[t] @ transition.T + model.state_cov
        gain = covs[t] @ transition.T @ np.linalg.pinv(predicted_cov)
        means[t] += gain @ (means[t + 1] - transition @ means[t] - model.state_offset)
        covs[t] += gain @ (covs[t + 1] - predicted_cov) @ gain.T
    return means, covs


@pytest.mark.parametrize(
    "method",
    [
        ClipsEachState(0.3),
        pytest.param(BendsAWeightedShift(), marks=pytest.mark.slow),
        pytest.param(rk.rls_ioao(rk.rls_ao(1.0), rk.rls_io(1.0)), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_smoothing_from_an_unknown_start_is_the_textbooks(method):
    filtered = rk.filter(method, MODEL, Y)
    assert filtered.identified.all()
    means, covs = textbook_smoother(MODEL, filtered)
    out = rk.smooth(method, MODEL, Y)
    close(out.mean, means)
    close(out.cov, covs)
    close(out.obs_weight, filtered.obs_weight)


@pytest.mark.slow
def test_such_a_smoother_has_a_gradient():
    def loss(x):
        model = rk.local_level(x[0], 1.0)
        return jnp.mean(rk.smooth(ClipsEachState(x[1]), model, Y[:, 0]).mean ** 2)

    assert_gradient(loss, [0.5, 0.7])
