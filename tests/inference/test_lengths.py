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
        slow(lambda y: rk.filter(rk.rls_ao(), rk.combine(LEVEL, rk.seasonal(12, 0.1)), y.astype(np.float32))),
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


@pytest.mark.slow
def test_padding_cannot_overflow_an_explosive_model():
    y = np.random.default_rng(0).normal(size=130)

    def build(variance):
        return rk.linear_model(1e4, 1.0, 1.0, variance)

    fitted = rk.fit(build, 1.0, y, method=rk.kalman(), optimizer=optax.adam(0.1))
    close(fitted.log_likelihood, jax.jit(rk.filter)(rk.kalman(), fitted.model, y).log_likelihood)
    close(rk.fit(build, 1.0, y, method=rk.kalman()).params, fitted.params, 1e-3)
