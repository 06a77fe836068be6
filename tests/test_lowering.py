import re
from functools import cache, partial

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.simulation.chunks import Design, chunk
from jrobkal.simulation.estimators import as_estimator
from tests.support import close, default, every_method, random_model

pytestmark = pytest.mark.core
MODEL, Y = random_model(0, 4, 2), np.zeros((11, 2))


def cuda_module(function, *arguments):
    traced = jax.jit(lambda x: jax.tree.leaves(function(*arguments[:-1], x))).trace(arguments[-1])
    lowered = traced.lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    assert "stablehlo.while" in text
    assert "xla_cpu" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
    return lowered


def assert_plain_on_cuda(function, *arguments):
    lowered = cuda_module(function, *arguments)
    assert set(re.findall(r"custom_call @(\w+)", lowered.as_text())) <= {"cu_threefry2x32_ffi"}
    return lowered


def branches_in_time_loops(lowered, steps):
    """Count the branches on computed values in loops that carry an array of so many steps."""
    module = lowered.compiler_ir()
    functions = {each.name.value: each.operation for each in module.body}

    @cache
    def in_function(name, timed):
        return within(functions[name], timed)

    def within(operation, timed):
        if operation.name == "func.call":
            return in_function(operation.attributes["callee"].value, timed)
        if operation.name == "stablehlo.while":
            timed |= any(steps in x.type.shape for x in operation.operands)
        own = timed and operation.name == "stablehlo.case" and len(operation.regions) > 1
        # The choice of the platform branches on a constant.
        own = own and getattr(operation.operands[0].owner, "name", "") != "stablehlo.constant"
        inner = (child for region in operation.regions for block in region for child in block)
        return own + sum(within(child.operation, timed) for child in inner)

    return in_function("main", False)


@every_method
def test_filters_lower_for_cuda_without_callbacks_or_cpu_tricks(name):
    assert not branches_in_time_loops(
        assert_plain_on_cuda(rk.filter, default(name), MODEL, Y), len(Y)
    )


def test_the_cpus_loop_does_branch():
    # An exported program has no kernel of ours.
    exported = jax.export.export(jax.jit(rk.filter))(rk.kalman(), MODEL, Y)
    assert branches_in_time_loops(jax.jit(exported.call).lower(rk.kalman(), MODEL, Y), len(Y))


@pytest.mark.parametrize(
    ("verb", "model", "shape"),
    [
        (rk.filter_batch, MODEL, (3, 11, 2)),
        (jax.vmap(rk.filter, (None, None, 0)), MODEL, (3, 11, 2)),
        (rk.smooth, rk.combine(rk.local_level(1.0, 1.0), rk.seasonal(40, 1.0)), (11, 1)),
    ],
)
def test_no_time_loop_waits_for_the_host_on_cuda(verb, model, shape):
    assert not branches_in_time_loops(cuda_module(verb, rk.rls_ao(1.0), model, np.zeros(shape)), 11)


@pytest.mark.parametrize(
    ("name", "p", "q"),
    [
        ("wolf", 3, 40),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [("kalman", 40, 20), ("student", 20, 20), ("switching", 2, 18)]
        ),
    ],
)
def test_large_models_have_no_branch_in_the_time_loop_either(name, p, q):
    lowered = cuda_module(rk.filter, default(name), random_model(0, p, q), np.zeros((11, q)))
    assert not branches_in_time_loops(lowered, 11)


class Multiplying(rk.Method):
    def correct(self, update):
        return rk.Correction(update.gain @ update.innovation)


def own_functions():
    f, z = MODEL.transition, MODEL.observation
    return rk.nonlinear_model(lambda x: f @ x, lambda x: z @ x, 1.0, 1.0, np.zeros(4), 1.0)


@pytest.mark.parametrize(
    "run",
    [
        lambda ys: rk.filter_batch(rk.kalman(), own_functions(), ys),
        lambda ys: rk.filter_batch(Multiplying(), MODEL, ys),
        lambda ys: rk.simulate(own_functions(), jax.random.key(0), 11),
    ],
)
def test_users_products_keep_full_precision_on_cuda(run):
    assert "dot_general" in cuda_module(run, np.zeros((3, 11, 2))).as_text()


def test_a_user_may_ask_for_less_precision():
    with jax.default_matmul_precision("default"):
        traced = jax.jit(partial(rk.filter_batch, Multiplying(), MODEL)).trace(np.zeros((3, 11, 2)))
    products = re.findall("dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert any("HIGHEST" not in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rk.kalman(), None])
def test_a_fit_keeps_full_precision_on_cuda(method):
    lowered = cuda_module(
        lambda y: rk.fit(rk.local_level, y, method=method).params, np.zeros(11, np.float32)
    )
    assert "dot_general" in lowered.as_text()


@pytest.mark.parametrize(
    "solve",
    [rk.height_for_premium, rk.height_for_radius, partial(rk.least_favorable_radius, high=0.3)],
)
def test_calibration_lowers_for_cuda(solve):
    assert_plain_on_cuda(solve, MODEL, 0.05)


def test_a_studys_chunk_lowers_for_cuda():
    model, scenarios = (
        rk.paper.model(),
        (*rk.paper.scenarios().values(), (rk.outliers.additive(0.1, 5.0, df=3),)),
    )
    like = np.zeros((50, 1))
    methods = [
        as_estimator(each, model, like, None) if callable(each) else each
        for each in rk.paper.methods().values()
    ]
    design = Design(
        tuple((each, model) for each in methods),
        model,
        scenarios,
        jax.random.key(0),
        np.ones(50, bool),
        999,
    )
    assert_plain_on_cuda(partial(chunk, size=300), [design], None, np.uint32(0))


@pytest.mark.optimized
def test_the_single_kernel_survives_constant_and_unused_arguments():
    model, y = rk.local_level(1.0, 1.0), np.array([1.0, 5.0, 2.0])
    expected = rk.filter(rk.rls_ao(1.0), model, y).mean
    close(jax.jit(lambda: rk.filter(rk.rls_ao(1.0), model, y).mean)(), expected)
    close(jax.jit(lambda b: rk.filter(rk.rls_ao(b), model, y[:1]).mean)(1.0), expected[:1])
    exported = jax.export.export(jax.jit(lambda y: rk.filter(rk.rls_ao(1.0), model, y).mean))(y)
    close(exported.call(y), expected)


def test_a_small_models_cpu_loop_calls_no_library():
    assert (
        "custom_call" not in jax.jit(rk.filter).lower(rk.rls_io(premium=0.05), MODEL, Y).as_text()
    )
