"""JAX's debugging switches, and serialization. Promotion is strict in all tests."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import close, default, dirty_data, every_method

pytestmark = pytest.mark.core
KEY, LEVEL, Y = jax.random.key(0), rk.local_level(1.0, 1.0), dirty_data(q=1, gaps=False)
RUN = {"steps": 10, "replicates": 4}


def one_step(method):
    return rk.step(method, LEVEL, rk.init(method, LEVEL), 1.0)[1].mean


@pytest.mark.parametrize(
    "call",
    [
        lambda: one_step(rk.rls_ioao()),
        lambda: (
            jax.jit(rk.step)(rk.switching(1), LEVEL, rk.init(rk.switching(1), LEVEL), 1.0)[1].mean
        ),
        lambda: rk.forecast(rk.rls_ao(), LEVEL, Y, 2).mean,
        lambda: jax.grad(lambda v: rk.smooth(rk.rls_ao(), rk.local_level(v, 1.0), Y).mean.sum())(
            1.0
        ),
        lambda: rk.fit(rk.local_level, Y, method=rk.kalman()).losses,
        pytest.param(lambda: rk.fit(rk.local_level, Y).losses, marks=pytest.mark.slow),
        pytest.param(lambda: rk.smooth(rk.switching(), LEVEL, Y).mean, marks=pytest.mark.slow),
        pytest.param(
            lambda: jax.vmap(lambda y: rk.fit(rk.local_level, y, method=rk.kalman()))(
                Y[None]
            ).params["obs_var"],
            marks=pytest.mark.slow,
        ),
        lambda: (
            rk.tune(
                rk.rls_ao(1.0), LEVEL, rk.outliers.additive(0.1, 5.0), KEY, iterations=12, **RUN
            ).losses
        ),
        lambda: rk.study({"": lambda model, y: y}, LEVEL, {"": ()}, KEY, **RUN).mse[""][""],
    ],
)
def test_debug_nans_does_not_stop_on_clean_data(call):
    with jax.debug_nans(True):
        result = call()
    close(result, call())


def round_trip(function, *arguments):
    restored = jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize())
    actual, expected = restored.call(*arguments), function(*arguments)
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        close(ours, theirs, gaps=bool(np.isnan(theirs).any()))


@every_method
def test_step_can_be_serialized(name):
    round_trip(rk.step, default(name), LEVEL, rk.init(default(name), LEVEL), np.ones(1))


@pytest.mark.parametrize(
    "verb",
    [
        lambda model: rk.filter(rk.rls_ao(), model, Y),
        lambda model: (rk.smooth(rk.kalman(), model, Y), rk.forecast(rk.kalman(), model, Y, 2)),
        lambda model: (rk.steady_state(model), rk.simulate(model, KEY, 3)),
        lambda model: rk.study({"a": rk.kalman()}, model, {"b": ()}, KEY, **RUN),
        lambda model: (rk.Fit({}, model, rk.kalman(), True, Y), rk.Tuning(rk.wolf(), Y, None)),
    ],
)
def test_whole_results_can_be_serialized(verb):
    round_trip(verb, LEVEL)


def test_a_model_with_functions_must_be_closed_over():
    model = rk.nonlinear_model(jax.numpy.sin, lambda x: x, 1, 1, 0, 1)
    round_trip(lambda y: rk.filter(rk.kalman(), model, y), Y)
    with pytest.raises(TypeError, match="close over it"):
        round_trip(rk.filter, rk.kalman(), model, Y)


@pytest.mark.parametrize("kind", ["level", "season", "uneven", "nonlinear"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_eager_filter_makes_no_implicit_transfer(kind, dtype):
    model = {
        "level": lambda: rk.local_level(1.0, 1.0),
        "season": lambda: rk.combine(rk.local_level(1.0, 1.0), rk.seasonal(12, 0.1)),
        "uneven": lambda: rk.constant_velocity(np.linspace(1, 2, 40), 1.0, 1.0, dim=1),
        "nonlinear": lambda: rk.nonlinear_model(lambda x: 0.9 * x, jax.numpy.sin, 1, 1, 0, 1),
    }[kind]()
    method, y = rk.rls_ao(), jax.device_put(np.arange(30, dtype=dtype))
    with jax.transfer_guard("disallow"):
        out = rk.filter(method, model, y)
    close(out.mean, rk.filter(method, model, np.asarray(y)).mean)
