"""``switching`` against its written model, and the promises that the manual makes of it."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jrobkal as rk
from jrobkal import outliers
from tests.support import close

KEY, LEVEL = jax.random.key(0), rk.local_level(1.0, 1.0)


def one_history(regimes, y):
    """Return a history's probability with the data, and its last mean and variance."""
    mean, variance, weight, doubted, last, run, after_jump = 0.0, 1.0, 1.0, 1.0, 0.0, 0, 0
    bursts = jumps = prolonged = 0
    for t, (regime, reading) in enumerate(zip(regimes, y, strict=True)):
        hidden = run == 1 and after_jump > 0
        a = min(0.02 * (bursts + 2 * jumps / (jumps + 3) + 0.2) / (0.02 * t + 0.2), 0.25)
        i = min(0.01 * (jumps + 2 * bursts / (bursts + 3) + 0.2) / (0.01 * t + 0.2), 0.05)
        in_burst, trending = run > 0 and not hidden, hidden or (after_jump == 1 and not run)
        if in_burst:
            a = (prolonged - run + 1 + 0.9) / (prolonged - run + bursts + 3) * (run < 4)
        i = 0.2 if trending else i * (run < 2)
        spread, error = (variance + 2) ** 0.5, reading - mean
        lone = stats.cauchy.pdf(error, 0, 8 * spread)
        echo = stats.cauchy.pdf(error, last, np.hypot(2.5 * spread, 0.1 * last))
        weight *= {
            "N": (1 - a) * (1 - i) * stats.norm.pdf(error, 0, spread),
            "A": a * (0.2 * lone + 0.8 * echo if in_burst else lone),
            "I": (1 - a) * i * stats.t.pdf(error, 2, 0, 3 * spread),
        }[regime]
        size, u = (18 + (error / spread) ** 2) / 3 * (regime == "I"), doubted * (t > 0)
        hides = regime == "A" and not run and after_jump > 0
        doubted *= variance / spread**2
        variance = variance * (1 + u * size) + 1 + ((1 - u) * size + 3 * hides) * spread**2
        bursts, prolonged = (
            bursts + (regime == "A" and not run),
            prolonged + (regime == "A" and run > 0),
        )
        jumps += regime == "I" and not trending
        if regime != "A":
            mean, variance = mean + error * variance / (variance + 1), variance / (variance + 1)
            after_jump = 1 if regime == "I" else 2 * trending
        last, run = error, (run + 1) * (regime == "A")
    return weight, mean, variance


@pytest.mark.parametrize(
    ("y", "error"),
    [
        ([0.3, -1, 0.5, 9, 0.2], 0.1),
        ([0.3, -1, 0.5, 9, 10], 0.1),
        ([1.0, 0, 5, 11, 15], 0.1),
        # The worst for one Gaussian in each class: a burst and its absence are equally likely, and
        # end alike.
        ([0.0, 1, 6, 5, 0], 0.4),
    ],
)
def test_merging_stays_near_the_sum_over_all_histories(y, error):
    histories = np.array(list(itertools.product("NAI", repeat=len(y))))
    weights, means, variances = np.transpose([one_history(regimes, y) for regimes in histories])
    shares, out = weights / weights.sum(), rk.filter(rk.switching(), rk.paper.model(), y)
    variance = shares @ (variances + means**2) - (shares @ means) ** 2
    close(out.log_likelihood, np.log(weights.sum()), 0, atol=0.15)
    close(out.mean[-1, 0], shares @ means, 0, atol=error * variance**0.5)
    close(out.cov[-1, 0, 0], variance, 1.5 * error)
    close(out.ao_probability, shares @ (histories == "A"), 0, atol=0.06)
    close(out.io_probability, shares @ (histories == "I"), 0, atol=0.06)


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["ramp", "growth", "stairs"]),
    st.floats(0, 8),
    st.integers(2, 9),
    st.booleans(),
    st.booleans(),
)
def test_a_departure_that_outlasts_the_lag_is_followed(kind, decades, tread, downward, gaps):
    t = np.maximum(np.arange(120.0) - 40, 0)
    shape = {"ramp": t, "growth": (1 + tread / 40) ** t - 1, "stairs": t // tread}[kind]
    y = (-1) ** downward * 10**decades * shape
    seen = np.arange(120) % 3 > 0 if gaps else np.ones(120, bool)
    mean = np.asarray(rk.filter(rk.switching(), LEVEL, np.where(seen, y, np.nan)).mean[:, 0])
    # No further behind than the series moves in the longest burst that could still be going on.
    behind = np.abs(y[8:] - y[:-8]) + np.abs(y[tread + 40] - y[40]) + 2
    assert (np.abs(mean - y)[8:] <= behind)[seen[8:]].all()
    if kind == "ramp" and not gaps:
        close(mean[60:], y[60:], 0, atol=0.02 * 10**decades + 5)


def test_gaps_add_no_outliers_variance():
    close(rk.forecast(rk.switching(), LEVEL, [0.0], 30).obs_cov[-1], 32)
    y = [np.nan] * 30 + [0.0]
    close(rk.filter(rk.switching(), rk.paper.model(), y).innovation_cov[-1], 33)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1.0, 1e-4, 1e-6, 1e-8])
@pytest.mark.long
def test_clean_data_costs_little(ratio):
    model = rk.constant_velocity(1.0, ratio, 1.0, np.zeros(2), 1.0, dim=1)
    runs = jax.vmap(lambda key: rk.simulate(model, key, 1000))(jax.random.split(KEY, 200))
    ours, plain = (
        ((rk.filter_batch(method, model, runs.observations).mean - runs.states)[:, 200:] ** 2).mean(
            (0, 1)
        )
        for method in (rk.switching(), rk.kalman())
    )
    assert (ours / plain <= np.array([1.25, 15])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", [(), (outliers.additive(0.05, 20.0), outliers.innovation(0.02, 20.0))]
)
@pytest.mark.long
def test_the_covariance_covers(scenario):
    runs = jax.vmap(lambda key: rk.simulate(rk.paper.model(), key, 200, scenario))(
        jax.random.split(KEY, 100)
    )
    out = rk.filter_batch(
        rk.switching(), rk.paper.model(), runs.observations, fields=("mean", "cov")
    )
    assert (
        0.93
        <= np.mean(np.asarray((out.mean - runs.states) ** 2 < 1.96**2 * out.cov[..., 0]))
        <= 0.97
    )
