import re
from functools import partial

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.simulation.chunks import Design, chunk
from jrobkal.simulation.rivals import as_rival
from tests.support import close, default, every_method, random_model

MODEL, Y = random_model(0, 4, 2), np.zeros((10, 2))


def assert_plain_on_cuda(function, *arguments):
    text = jax.export.export(
        jax.jit(lambda *x: jax.tree.leaves(function(*arguments[: -len(x)], *x))), platforms=["cuda"]
    )(arguments[-1]).mlir_module()
    assert "stablehlo.while" in text
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cu_threefry2x32_ffi"}
    assert "xla_cpu" not in text


@every_method
def test_filters_lower_for_cuda_without_callbacks_or_cpu_tricks(name):
    assert_plain_on_cuda(rk.filter, default(name), MODEL, Y)


@pytest.mark.parametrize(
    "solve", [rk.height_for_premium, rk.height_for_radius, partial(rk.least_favorable_radius, high=0.3)]
)
def test_calibration_lowers_for_cuda(solve):
    assert_plain_on_cuda(solve, MODEL, 0.05)


def test_a_studys_chunk_lowers_for_cuda():
    model, scenarios = rk.paper.model(), (*rk.paper.scenarios().values(), (rk.outliers.additive(0.1, 5.0, df=3),))
    like = np.zeros((50, 1))
    methods = [as_rival(each, model, like, None) if callable(each) else each for each in rk.paper.methods().values()]
    design = Design(
        tuple((each, model) for each in methods), model, scenarios, jax.random.key(0), np.ones(50, bool), 999
    )
    assert_plain_on_cuda(partial(chunk, size=300), design, np.uint32(0))


@pytest.mark.optimized
def test_the_single_kernel_survives_constant_and_unused_arguments():
    model, y = rk.local_level(1.0, 1.0), np.array([1.0, 5.0, 2.0])
    expected = rk.filter(rk.rls_ao(1.0), model, y).mean
    close(jax.jit(lambda: rk.filter(rk.rls_ao(1.0), model, y).mean)(), expected)
    close(jax.jit(lambda b: rk.filter(rk.rls_ao(b), model, y[:1]).mean)(1.0), expected[:1])
    exported = jax.export.export(jax.jit(lambda y: rk.filter(rk.rls_ao(1.0), model, y).mean))(y)
    close(exported.call(y), expected)


def test_a_small_models_cpu_loop_calls_no_library():
    assert "custom_call" not in jax.jit(rk.filter).lower(rk.rls_io(premium=0.05), MODEL, Y).as_text()
