"""Eager calls pad their series, which changes no result and spares compiling."""

from functools import partial

import jax
import numpy as np
import optax
import pytest

import jrobkal as rk
from tests.support import close, compilations, dirty_data, same_results

LEVEL, Y = rk.local_level(1.0, 1.0), dirty_data(q=1, steps=60)
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: rk.filter(rk.rls_ioao(), LEVEL, y),
        lambda y: rk.smooth(rk.kalman(), LEVEL, jax.device_put(y)),
        lambda y: rk.fit(rk.local_level, y, method=rk.kalman()),
        slow(lambda y: rk.fit(rk.local_level, y, method=rk.kalman(), optimizer=optax.adam(0.1))),
        slow(lambda y: rk.fit(rk.local_level, y)),
        slow(lambda y: rk.smooth(rk.switching(), LEVEL, y)),
        slow(
            lambda y: rk.filter(
                rk.rls_ao(), rk.combine(LEVEL, rk.seasonal(12, 0.1)), y.astype(np.float32)
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_similar_length_compiles_nothing(call):
    call(Y[:50])
    with compilations() as seen:
        call(Y[:57])
        assert not seen
        jax.jit(lambda x: x + 1)(0)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("verb", "name"), [(rk.filter, "rls_ioao"), (rk.smooth, "kalman"), slow(rk.smooth, "switching")]
)
def test_padding_changes_nothing(verb, name):
    method = getattr(rk, name)()
    # The series ends within a shift, so that the last steps are still being revised.
    same_results(verb(method, LEVEL, Y[:24]), jax.jit(verb)(method, LEVEL, Y[:24]))


def timed_parts(steps):
    """Uneven times, a variance for each reading, regressors and a finished part."""
    dt, noise, x, z = np.random.default_rng(0).uniform(0.5, 2, (4, 200))[:, :steps]
    return [
        partial(rk.local_level, dt=dt, obs_var=noise[:, None]),
        partial(rk.regression, x, 0.0),
        rk.regression(z),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", [rk.kalman(), None], ids=["gaussian", "robust"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fit_with_time_axes_of_a_similar_length_compiles_nothing(method):
    y, parts = dirty_data(q=1, steps=90), timed_parts(85)
    rk.fit(timed_parts(80), y[:80], method=method)
    with compilations() as seen:
        fitted = rk.fit(parts, y[:82], method=method)
    assert not seen
    assert len(fitted.model.observation) == len(fitted.model.obs_cov) == 85
    assert set(fitted.params[0]) == set(fitted.stderr[0]) == {"state_var"}


@pytest.mark.slow
@pytest.mark.parametrize("steps", [50, 80])
def test_padded_time_axes_leave_a_fit_as_it_is(steps):
    y, (level, effect, finished) = dirty_data(q=1, steps=steps), timed_parts(steps)
    fitted = rk.fit([level, effect, finished], y, method=rk.kalman())
    plain = rk.fit(
        lambda variance: rk.combine(level(variance), effect(), finished), 1.0, y, method=rk.kalman()
    )
    close(fitted.params[0]["state_var"], plain.params, 1e-4)
    close(fitted.stderr[0]["state_var"], plain.stderr, 1e-4)
    close(fitted.log_likelihood, plain.log_likelihood)
    close(fitted.model.observation, plain.model.observation)


def test_padding_does_not_make_up_for_missing_regressors():
    with pytest.raises(ValueError, match=r"70.*72|72.*70"):
        rk.fit([rk.local_level, partial(rk.regression, np.arange(70.0))], dirty_data(q=1, steps=72))


@pytest.mark.slow
def test_padding_cannot_overflow_an_explosive_model():
    y = np.random.default_rng(0).normal(size=130)

    def build(variance):
        return rk.linear_model(1e4, 1.0, 1.0, variance)

    fitted = rk.fit(build, 1.0, y, method=rk.kalman(), optimizer=optax.adam(0.1))
    close(fitted.log_likelihood, jax.jit(rk.filter)(rk.kalman(), fitted.model, y).log_likelihood)
    close(rk.fit(build, 1.0, y, method=rk.kalman()).params, fitted.params, 1e-3)
