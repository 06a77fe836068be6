"""Methods that set a covariance or a likelihood, or predict under another model."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jrobkal as rk
from tests.support import ROOT, close, dirty_data, random_model

TREND, Y = rk.local_linear_trend(0.3, 0.02, 1.0), dirty_data(q=1)


def manuals_mixture():
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.S
    )
    names = {"rk": rk, "jnp": jnp, "__name__": "manual"}
    exec(next(x for x in blocks if "class Mixture" in x).split("\n\n\nout")[0], names)
    return names["Mixture"]


@pytest.mark.parametrize("states", [3, 12])
def test_the_manuals_mixture_equals_numpy(states):
    model, y = random_model(p=states), dirty_data()
    out = rk.filter(manuals_mixture()(0.1, 50.0), model, y)
    f, z, q, v = map(
        np.asarray, (model.transition, model.observation, model.state_cov, model.obs_cov)
    )
    mean, cov, log_likelihood = np.asarray(model.initial_mean), np.asarray(model.initial_cov), 0
    for t, reading in enumerate(y):
        mean, cov = f @ mean + model.state_offset, f @ cov @ f.T + q
        if (seen := np.isfinite(reading)).any():
            error = (reading - z @ mean - model.obs_offset)[seen]
            weights, means, covs = [], [], []
            for share, scale in ((0.9, 1), (0.1, 50)):
                spread = (z @ cov @ z.T + scale * v)[np.ix_(seen, seen)]
                gain = cov @ z[seen].T @ np.linalg.inv(spread)
                weights.append(share * multivariate_normal(cov=spread).pdf(error))
                means.append(mean + gain @ error)
                covs.append(cov - gain @ spread @ gain.T)
            log_likelihood += np.log(sum(weights))
            mean = np.average(means, 0, weights)
            cov = np.average(covs, 0, weights) + np.cov(
                np.transpose(means), aweights=weights, ddof=0
            )
        close(out.mean[t], mean)
        close(out.cov[t], cov)
    close(out.log_likelihood, log_likelihood)


class Textbook(rk.Method):
    """Kalman's filter by hand, with something added to its covariance."""

    added: float = 0.0
    rows: int | None = rk.field(static=True, default=None)
    changes_cov = True

    def correct(self, update):
        cov = update.predicted_cov - update.gain @ update.innovation_cov @ update.gain.T
        return rk.Correction(update.shift, cov=(cov + self.added)[: self.rows])


class Plain(rk.Method):
    """Kalman's filter under the field's model, which remembers plain matrices."""

    model: rk.Model
    changes_cov = True

    def advance_memory(self, memory, step):
        update = step.predict(rk.Belief(memory.mean, memory.cov), self.model)
        _, estimate = update.apply(rk.Correction(update.shift))
        return rk.Belief(estimate.mean, cov=estimate.cov), estimate


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_own_covariance_keeps_a_diffuse_start_exact(dtype):
    tolerance = 1e-8 if dtype is np.float64 else 1e-3
    for verb in (rk.filter, rk.smooth):
        ours, kalman = (verb(x, TREND, Y.astype(dtype)) for x in (Textbook(), rk.kalman()))
        close(ours.mean, kalman.mean, tolerance, atol=tolerance)
        close(ours.cov[1:], kalman.cov[1:], tolerance, atol=tolerance)


@pytest.mark.parametrize("states", [2, 12])
def test_plain_beliefs_under_another_model(states):
    def model(seed):
        x = random_model(seed, states)
        return rk.linear_model(x.transition, x.observation, x.state_cov, x.obs_cov, 0.0, 1.0)

    y = dirty_data()
    ours, kalman = rk.filter(Plain(model(1)), model(0), y), rk.filter(rk.kalman(), model(1), y)
    close(ours.mean, kalman.mean)
    close(ours.log_likelihood, kalman.log_likelihood)


class Forgetful(Textbook):
    changes_cov = False


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.filter(Textbook(rows=1), TREND, Y), r"shape \(2, 2\); got shape \(1, 2\)"),
        (lambda: rk.filter(Textbook(-9.0), TREND, Y), "positive semidefinite"),
        (lambda: rk.filter(Forgetful(), TREND, Y), "changes_cov"),
        (lambda: rk.Belief([0.0, 0.0], np.eye(3)), "2 states"),
        (lambda: rk.Belief([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]]), "positive semidefinite"),
    ],
)
def test_a_wrong_covariance_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
