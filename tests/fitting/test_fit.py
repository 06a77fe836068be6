from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from statsmodels.datasets import nile
from statsmodels.tsa.api import UnobservedComponents

import jrobkal as rk
from jrobkal import outliers
from jrobkal.fitting.variances import LinearInVariances, score_and_information
from jrobkal.search import shocks
from jrobkal.search.scores import both_passes
from tests.support import close, dirty_data

NILE, PUBLISHED = nile.load_pandas().data["volume"], [1469.2, 15098.5]
gaussian_fit = partial(rk.fit, method=rk.kalman())


def variances(model):
    return [model.state_cov[0, 0], model.obs_cov[0, 0]]


@pytest.mark.parametrize(
    ("build", "encode"),
    [
        (lambda p: rk.local_level(*p), np.array),
        (lambda p: rk.local_level(*jnp.exp(p)), np.log),
        (lambda p: rk.local_level(*p**2), np.sqrt),
    ],
)
def test_the_nile_from_starts_orders_of_magnitude_off(build, encode):
    for start in ([1.0, 1.0], [1e-4, 1e8], [1e9, 1e-3], [1e12, 1e12]):
        fitted = gaussian_fit(build, encode(start), NILE)
        assert fitted.converged
        close(variances(fitted.model), PUBLISHED, 0.005)


@pytest.mark.slow
def test_the_nile_in_float32_and_with_another_optimizer():
    fitted = gaussian_fit(rk.local_level, NILE.astype(np.float32))
    assert fitted.converged
    assert fitted.params["obs_var"].dtype == np.float32
    close(variances(fitted.model), PUBLISHED, 0.005)
    close(
        variances(gaussian_fit(rk.local_level, NILE, optimizer=optax.adam(0.1)).model),
        PUBLISHED,
        0.005,
    )


@pytest.mark.slow
def test_the_default_resists_outliers_and_shifts():
    ao = outliers.additive(0.1, 20.0)
    for scenario, tolerance in (
        ((), 0.1),
        ((ao, outliers.shift([200, 500, 800], [20, -30, 15])), 0.25),
    ):
        ys = [
            rk.simulate(rk.paper.model(), jax.random.key(seed), 1000, scenario).observations
            for seed in range(7)
        ]
        fits = [rk.fit(rk.local_level, y) for y in ys]
        assert all(fit.converged for fit in fits)
        np.testing.assert_allclose(
            np.median([variances(fit.model) for fit in fits], 0), 1, rtol=tolerance
        )
    assert gaussian_fit(rk.local_level, ys[0]).params["obs_var"] > 20
    far = rk.fit(rk.local_level, {"state_var": 1e-6, "obs_var": 1e5}, ys[0])
    close(variances(far.model), variances(fits[0].model), 0.01)


@pytest.mark.slow
def test_a_batch_with_gaps_a_held_parameter_and_vmap():
    keys = jax.random.split(jax.random.key(0), 3)
    ys = jax.vmap(
        lambda key: (
            rk.simulate(rk.local_level(0.5, 2.0), key, 6000, outliers.missing(0.2)).observations
        )
    )(keys)
    pooled = gaussian_fit(rk.local_level, {"obs_var": 2}, ys, fixed="obs_var")
    assert pooled.params["obs_var"] == 2
    close(pooled.params["state_var"], 0.5, 0.03)
    mapped = jax.vmap(lambda y: gaussian_fit(rk.local_level, y))(ys[:, :100])
    assert mapped.converged.all()
    close(
        mapped.params["state_var"],
        [gaussian_fit(rk.local_level, y).params["state_var"] for y in ys[:, :100]],
        1e-3,
    )


@pytest.mark.slow
def test_combined_ready_made_models_reach_statsmodels_likelihood():
    y = np.asarray(
        rk.simulate(
            rk.combine(rk.local_level(0.5, 1.0), rk.seasonal(3, 0.2)), jax.random.key(0), 300
        ).observations
    )
    peer = UnobservedComponents(y, "llevel", seasonal=3, use_exact_diffuse=True).fit(disp=False)
    level, season = gaussian_fit([rk.local_level, partial(rk.seasonal, 3)], y).params
    close([level["obs_var"], level["state_var"], season["state_var"]], peer.params, 1e-3)


@pytest.mark.slow
def test_a_prior_too_wide_for_scoring_still_gives_the_filters_likelihood():
    def build(params):
        return rk.local_level(*params, 0.0, 1e22)

    fitted = gaussian_fit(build, np.array([1e3, 1e4]), NILE)
    close(fitted.params, PUBLISHED, 1e-3)
    close(fitted.log_likelihood, rk.filter(rk.kalman(), fitted.model, NILE).log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_start_that_is_never_identified_gives_the_filters_likelihood(dtype):
    y = NILE.astype(dtype)
    fitted = gaussian_fit([rk.local_level, partial(rk.regression, np.ones(100), state_var=0.0)], y)
    close(fitted.log_likelihood, rk.filter(rk.kalman(), fitted.model, y).log_likelihood, 1e-5)


@pytest.mark.slow
def test_it_says_when_it_did_not_converge():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not gaussian_fit(rk.local_level, np.full(100, 3.0)).converged
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not gaussian_fit(rk.local_level, NILE, iterations=3).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.fit(lambda p: rk.local_level(p, 1), NILE), "starting values"),
        (lambda: rk.fit(rk.local_level, NILE, method="student"), "method must be"),
        (lambda: rk.fit(rk.local_level, NILE, fixed="noise"), "fixed names"),
        (lambda: rk.fit(rk.seasonal, NILE), "period"),
        (lambda: rk.fit(rk.local_level, [np.nan] * 9), "nothing to fit"),
        (lambda: rk.fit(rk.local_level, np.ones((2, 50))), "time first"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dt", [1.0, np.linspace(0.5, 2, 40)])
def test_the_backward_pass_gives_the_likelihoods_score(dt):
    def build(variances):
        season = rk.seasonal(5, variances[2], harmonics=1, dt=dt)
        echo = rk.autoregressive([0.6], variances[3])
        return rk.combine(rk.local_level(*variances[:2], dt=dt), season, echo)

    y, variances = dirty_data(q=1), np.array([0.5, 2.0, 0.1, 1.5])
    linear = LinearInVariances.through([build(x) for x in np.eye(5, 4, -1)], (0, 1, 2, 3))
    model, readings = linear(variances), shocks.screened(jnp.asarray(y), jnp.int32(40))
    passes = both_passes(
        model, readings, shocks.layouts(model, readings).directions, shocks.all_off(model, y)
    )
    observed, expected, _ = score_and_information(linear, passes, np.ones(4))
    differences = [
        rk.filter(rk.kalman(), build(variances + step), y).log_likelihood
        - rk.filter(rk.kalman(), build(variances - step), y).log_likelihood
        for step in 1e-5 * np.eye(4)
    ]
    close(0.5 * (observed - expected), np.array(differences) / 2e-5, 1e-5)


def test_a_robust_fit_that_runs_out_of_iterations_says_so():
    y = np.random.default_rng(0).normal(size=100)
    y[[10, 40]] += 30
    with pytest.warns(RuntimeWarning, match="in 2 iterations: raise iterations"):
        fitted = rk.fit(rk.local_level, y, iterations=2)
    assert np.isfinite(fitted.log_likelihood)


@pytest.mark.slow
def test_a_wide_prior_keeps_its_likelihood_and_can_be_estimated():
    y = 1000 + np.random.default_rng(0).normal(size=60)

    def build(variances):
        return rk.local_level(0.01, variances[0], 0.0, variances[1])

    def loss(logs):
        return -rk.filter(rk.kalman(), build(np.exp(logs)), y).log_likelihood

    best = minimize(loss, [0.0, 12.0], method="Nelder-Mead", tol=1e-7)
    fitted = gaussian_fit(build, np.array([2.0, 1e8]), y)
    close(fitted.params, np.exp(best.x), 1e-3)
    close(fitted.log_likelihood, -best.fun)


def test_a_users_optimizer_leaves_a_plateau():
    start = {"state_var": 1e-6, "obs_var": 1e4}
    flow = nile.load_pandas().data["volume"].to_numpy()
    fitted = rk.fit(rk.local_level, start, flow, method=rk.kalman(), optimizer=optax.lbfgs())
    assert fitted.converged
    close(fitted.log_likelihood, -633.46, 1e-5)
