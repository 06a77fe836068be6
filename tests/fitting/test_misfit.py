"""The default fit on data that its model does not suit."""

import warnings

import jax
import numpy as np
import pytest

import jrobkal as rk
from benchmarks import series
from tests.support import close

pytestmark = pytest.mark.slow


def fit_and_smooth(y, method=None, build=rk.local_level):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = rk.fit(build, y, method=method)
    return (
        fitted,
        rk.smooth(fitted.method, fitted.model, y),
        " ".join(str(each.message) for each in caught),
    )


def flags(out):
    return int(((out.ao_probability > 0.5) | (out.io_probability > 0.5)).sum())


@pytest.mark.parametrize("kind", ["rounded", "counted", "filled", "stuck"])
def test_repeated_values_cost_little_and_are_named(kind):
    errors = []
    for seed in range(5):
        truth, y = series.coarse(kind, seed)
        (_, robust, said), (_, plain, _) = fit_and_smooth(y), fit_and_smooth(y, rk.kalman())
        errors.append(
            [np.mean((np.asarray(out.mean[:, 0]) - truth) ** 2) for out in (robust, plain)]
        )
        assert "repeated values" in said
    assert np.divide(*np.mean(errors, 0)) ** 0.5 <= 1.25


def test_a_noise_that_grows_is_not_a_run_of_outliers():
    for seed in range(5):
        _, out, said = fit_and_smooth(series.restless(seed))
        assert flags(out) <= 4
        assert "the noise changes" in said


def test_growth_is_followed_to_its_end():
    random = np.random.default_rng(0)
    y = np.exp(np.minimum(np.arange(215), 170) / 17 - 7.3 + 0.05 * random.normal(size=215).cumsum())
    fitted, out, _ = fit_and_smooth(y)
    assert fitted.converged
    assert flags(out) < 10
    close(out.mean[-1, 0], y[-1], 0.1)


def test_a_variance_that_belongs_at_zero_gets_there():
    noise = np.random.default_rng(1).normal(size=201)
    fitted, _, said = fit_and_smooth((noise[1:] + noise[:-1]).cumsum())
    assert fitted.converged
    assert fitted.params["obs_var"] == 0
    assert "nothing gets cleaned" in said


def test_routine_jumps_give_the_gaussian_answer_and_say_so():
    random = np.random.default_rng(0)
    y = (random.normal(size=400) * np.where(random.random(400) < 0.25, 100, 1)).cumsum()
    (_, robust, said), (_, plain, _) = fit_and_smooth(y), fit_and_smooth(y, rk.kalman())
    assert "too many outliers" in said
    close(robust.mean, plain.mean, 1e-3, atol=0.5)


def test_constant_data_is_named():
    fitted, out, said = fit_and_smooth(np.full(200, 3.0))
    assert not fitted.converged
    assert "constant" in said
    close(out.mean, 3)


def test_float32_and_vmap_find_the_same_fit():
    ys = np.stack([series.one_step(seed, 8.0, 64) + 20 * (np.arange(64) == 9) for seed in range(2)])
    each = [rk.fit(rk.local_level, y).params["obs_var"] for y in ys]
    assert max(each) < 1.5
    close(jax.vmap(lambda y: rk.fit(rk.local_level, y).params["obs_var"])(ys), each, 1e-3)
    close(rk.fit(rk.local_level, ys[0].astype(np.float32)).params["obs_var"], each[0], 1e-2)
