"""``filter``'s ``fields``, the refusal of a run that is too large, and ``step``'s ``u``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.inference import memory
from tests.support import close, dirty_data, random_model


def test_fields_gives_those_fields_alone():
    given = rk.rls_ao(1.0), random_model(), dirty_data()
    whole, some = rk.filter(*given), rk.filter(*given, fields=("mean", "log_likelihood"))
    close(some.mean, whole.mean)
    close(some.log_likelihood, whole.log_likelihood)
    assert len(jax.tree.leaves(some)) == 2
    assert len(some.to_frame()) == len(given[2])
    for name, message in (("means", "fields must be"), ("switched", "does not report")):
        with pytest.raises(ValueError, match=message):
            rk.filter(*given, fields=name)


def test_a_run_that_the_machine_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_free_bytes", lambda: 6 * 2**30)
    model = rk.combine(rk.local_level(1.0, 1.0), rk.seasonal(365, 0.1))
    y = np.zeros(3650)
    for verb, method in (
        (rk.smooth, rk.kalman()),
        (rk.smooth, rk.switching()),
        (rk.filter, rk.kalman()),
    ):
        with pytest.raises(MemoryError, match=r"harmonics.*fields"):
            verb(method, model, y)
    assert memory.check_memory("smooth", model, y[:1000], 3.5) is None


def vehicle(inputs):
    return rk.nonlinear_model(
        lambda x, u: x + jnp.sin(u[0] * x) + u[1], lambda x: x, 0.1, 1.0, 0.5, 1.0, inputs=inputs
    )


def test_step_takes_each_input_as_it_comes():
    random = np.random.default_rng(0)
    us, y = random.normal(size=(6, 2)), random.normal(size=6)
    method, model = rk.wolf(), vehicle(np.zeros((1, 2)))

    def advance(state, now):
        state, out = rk.step(method, model, state, now[0], u=now[1])
        return state, out.mean

    def whole(us):
        return rk.filter(method, vehicle(us), y).mean

    def scanned(us):
        return jax.lax.scan(advance, rk.init(method, model), (y, us))[1]

    state = rk.init(method, model)
    for reading, u, expected in zip(y, us, whole(us), strict=True):
        state, mean = advance(state, (reading, u.tolist()))
        close(mean, expected)
    close(*(jax.grad(lambda us, run=run: run(us).sum())(us) for run in (scanned, whole)))
    with pytest.raises(ValueError, match=r"u has shape \(3,\)"):
        advance(state, (0.0, np.zeros(3)))
    with pytest.raises(ValueError, match="u needs a nonlinear model"):
        rk.step(method, rk.local_level(1.0, 1.0), state, 0.0, u=1.0)
