import io

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jrobkal as rk
from tests.support import close, default, dirty_data, every_method, random_matrices, random_model

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)


@quick
@given(seeds, st.floats(1e-3, 1e3))
def test_an_rls_ao_step_never_exceeds_b(seed, b):
    out = rk.filter(rk.rls_ao(b), random_model(seed), 100 * dirty_data(seed))
    assert np.linalg.norm(out.mean - out.predicted_mean, axis=1).max() <= b * (1 + 1e-9)


@quick
@given(seeds)
def test_infinite_heights_give_kalman(seed):
    model, y = random_model(seed), dirty_data(seed)
    ao, io = rk.rls_ao(np.inf), rk.rls_io(np.inf)
    for method in (
        ao,
        io,
        rk.rls_ioao(ao, io),
        rk.acm(np.inf, np.inf, np.inf),
        rk.wolf(np.inf),
        rk.student(np.inf),
    ):
        close(rk.filter(method, model, y).mean, rk.filter(rk.kalman(), model, y).mean)


@pytest.mark.slow
@every_method
@quick
@given(seeds, st.integers(-9, 9))
def test_a_change_of_units_changes_nothing_else(name, seed, decades):
    f, z, q, v, mean, cov = random_matrices(seed, 3, 2)
    unit, y = 10.0**decades, dirty_data(seed)
    scaled = rk.filter(
        default(name),
        rk.linear_model(f, z, q * unit**2, v * unit**2, mean * unit, cov * unit**2),
        y * unit,
    )
    plain = rk.filter(default(name), random_model(seed), y)
    close(scaled.mean / unit, plain.mean, 1e-7)
    close(scaled.weight, plain.weight, 1e-7)


@pytest.mark.slow
@every_method
@quick
@given(seeds)
def test_a_coordinate_that_is_always_missing_equals_a_model_without_it(name, seed):
    f, z, q, v, *prior = random_matrices(seed, 3, 2)
    y = dirty_data(seed)
    full = rk.filter(default(name), random_model(seed), y * [np.nan, 1])
    reduced = rk.filter(default(name), rk.linear_model(f, z[1:], q, v[1:, 1:], *prior), y[:, 1:])
    for field in ("mean", "cov", "log_likelihood"):
        close(getattr(full, field), getattr(reduced, field), 1e-7)


@pytest.mark.slow
@quick
@given(seeds, st.integers(0, 39))
def test_a_saved_state_continues_like_an_unbroken_run(seed, pause):
    method, model, y = rk.rls_ioao(), random_model(seed), dirty_data(seed)
    state = rk.init(method, model)
    for t, reading in enumerate(y):
        if t == pause:
            np.savez(file := io.BytesIO(), *jax.tree.leaves(state))
            leaves = np.load(io.BytesIO(file.getvalue())).values()
            state = jax.tree.unflatten(jax.tree.structure(rk.init(method, model)), leaves)
        state, out = rk.step(method, model, state, reading)
    close(out.revised.mean, rk.filter(method, model, y).mean[-5:])
