import jax
import numpy as np
import pytest
from scipy.integrate import trapezoid

import jrobkal as rk
from jrobkal import outliers
from tests.support import assert_gradient, close, default, dirty_data

KEY = jax.random.key(0)


@pytest.mark.slow
def test_without_outliers_it_is_the_fixed_lag_smoother():
    model, y = rk.local_linear_trend(0.3, 0.02, 1.0), dirty_data(q=1)
    method = rk.switching(2, ao_rate=0, io_rate=0)
    out = rk.filter(method, model, y)
    close(out.log_likelihood, rk.filter(rk.kalman(), model, y).log_likelihood)
    for t in (0, 11, 25, 39):
        exact = rk.smooth(rk.kalman(), model, np.where(np.arange(40)[:, None] <= t + 2, y, np.nan))
        close(out.mean[t], exact.mean[t])
        close(out.cov[t], exact.cov[t])


@pytest.mark.slow
@pytest.mark.long
def test_the_likelihood_is_a_density():
    grid = np.sinh(np.linspace(-18, 18, 20_001))
    ys = np.column_stack([np.tile([0.0, 1.0, 20.0], (len(grid), 1)), grid])
    joint = rk.filter_batch(
        rk.switching(0), rk.paper.model(), ys, fields="log_likelihood"
    ).log_likelihood
    before = rk.filter(rk.switching(0), rk.paper.model(), ys[0, :3]).log_likelihood
    close(trapezoid(np.exp(joint - before), grid), 1, 1e-4)


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_study():
    result = rk.study(
        {"": rk.switching()}, rk.paper.model(), rk.paper.scenarios(), KEY, steps=50, replicates=2000
    )
    for scenario, bound in {"ideal": 0.55, "io": 0.70, "ao": 0.60, "ioao": 0.90}.items():
        assert result.mse[scenario][""] <= bound
    series = rk.paper.realization()["ioao"]
    out = rk.filter(rk.switching(), rk.paper.model(), series.observations)
    assert np.mean((out.mean - series.states) ** 2) < 1
    assert np.flatnonzero(out.ao_probability > 0.5).tolist() == [9, 14, 22]


@pytest.mark.slow
@pytest.mark.parametrize("size", [10.0, 1e3, 1e5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_spikes_and_jumps_of_any_size_when_the_state_noise_is_tiny(size, dtype):
    model = rk.local_level(1e-6, 1.0)
    series = rk.simulate(
        model,
        KEY,
        200,
        (outliers.spikes([30, 102], -size), outliers.shift([100, 170], [size, -size])),
    )
    y = series.observations.astype(dtype)
    for verb in (rk.filter, rk.smooth):
        assert np.abs(np.subtract(verb(rk.switching(), model, y).mean, series.states)).max() < 2


@pytest.mark.slow
def test_a_lag_longer_than_the_bursts_ignores_them_and_follows_shifts():
    model = rk.local_level(0.01, 1.0)
    dip = outliers.spikes(np.arange(50, 60), -25 * np.sin(np.linspace(0.3, 2.8, 10)))
    series = rk.simulate(
        model, KEY, 200, (dip, outliers.spikes(np.arange(90, 96), 30.0), outliers.shift(140, 8.0))
    )
    assert (
        np.abs(rk.filter(rk.switching(12), model, series.observations).mean - series.states).max()
        < 2
    )


@pytest.mark.parametrize(
    ("model", "step"),
    [
        (rk.local_level(0.1, 1.0), 0),
        pytest.param(
            rk.combine(
                rk.local_linear_trend(0.2, 1e-6, 1.0), rk.seasonal(52.18, 1e-4, harmonics=2)
            ),
            3,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_reading_among_those_that_identify_the_state_does_no_lasting_harm(model, step):
    series = rk.simulate(model, KEY, 200, (outliers.spikes([step], 40.0), outliers.missing(0.05)))
    assert np.isfinite(series.observations[step]).all()
    robust, plain = (
        np.abs(
            (rk.smooth(method, model, series.observations).mean - series.states)
            @ model.observation.T
        )
        for method in (rk.switching(), rk.kalman())
    )
    assert robust.max() <= plain.max()
    assert robust[10:].max() < 2


@pytest.mark.slow
@pytest.mark.long
def test_tracking_with_both_kinds_halves_the_best_rivals_error():
    model = rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1.0)
    methods = {name: default(name) for name in ("kalman", "wolf", "switching")}
    methods |= {"rls_ioao": rk.rls_ioao(rk.rls_ao(2.0), rk.rls_io(1.0))}
    scenario = {"": (outliers.additive(0.05, 20.0), outliers.innovation(0.02, 20.0))}
    mse = rk.study(methods, model, scenario, KEY, steps=100, replicates=200).mse[""]
    assert mse.pop("switching") < min(mse.values()) / 2


@pytest.mark.slow
def test_gradient_in_rates_and_variances():
    def loss(x):
        out = rk.filter(
            rk.switching(1, ao_rate=x[0], io_rate=x[1]), rk.local_level(x[2], x[3]), dirty_data(q=1)
        )
        return out.log_likelihood + out.mean.sum() + out.cov.sum()

    assert_gradient(loss, [0.05, 0.02, 0.7, 3.0])
