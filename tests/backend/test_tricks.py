"""The speed tricks change no result."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.backend.devices import Placement
from jrobkal.inference.batch import run_batch
from tests.support import METHODS, close, default, dirty_data, output_of, python, random_model

MODEL, METHOD, Y = random_model(0, 4, 2), rk.rls_ao(1.0), dirty_data()
SEASONAL = rk.combine(rk.local_level(1.0, 1.0), rk.seasonal(33, 0.1))
SENSORS = rk.linear_model(1.0, np.ones((20, 1)), 1.0, 1.0, 0.0, 1.0)
YS = np.stack([dirty_data(seed, gaps=False) for seed in range(300)])


def single(y):
    return rk.filter(METHOD, MODEL, y).mean


def batch(ys):
    return run_batch(METHOD, MODEL, ys, ("mean",), True, Placement()).mean


def every_field():
    """All fields of every method, and long series, which newer versions of JAX take in blocks."""
    model, long = random_model(0, 2, 2), np.resize(Y, (4099, 2))
    methods = [*map(default, METHODS), rk.imm(random_model(1, 2, 2), rk.student())]
    every = [
        *(rk.filter(method, model, Y) for method in methods),
        jax.jit(rk.smooth)(METHOD, model, long),
        jax.jit(jax.grad(lambda x: rk.filter(rk.wolf(), x, long).log_likelihood))(model),
        rk.filter_batch(METHOD, model, np.stack([long, 2 * long]), fields=("mean", "cov")),
    ]
    return jax.tree.leaves(every)


def every_trick():
    return [
        single(Y),
        batch(YS),
        rk.height_for_radius(MODEL, 0.1),
        rk.median_hybrid(Y),
        jax.vmap(single)(YS[:3]),
        rk.filter(METHOD, SEASONAL, Y[:, 0]).mean,
        rk.filter(METHOD, SENSORS, dirty_data(q=20)).mean,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("results", "switch"),
    [
        pytest.param(every_trick, {"JROBKAL_PLAIN": "1"}, marks=pytest.mark.optimized),
        pytest.param(
            every_trick,
            {"JROBKAL_ONE_KERNEL": "0", "JROBKAL_LANES": "0"},
            marks=pytest.mark.optimized,
        ),
        (every_field, {"JROBKAL_PLAIN": "1"}),
    ],
)
def test_the_switches_change_no_result(results, switch, tmp_path):
    script = (
        "from tests.backend.test_tricks import *; "
        f"np.savez({str(tmp_path / 'plain.npz')!r}, *{results.__name__}()); "
        "print('jrobkal_' in str(jax.make_jaxpr(single)(Y)))"
    )
    assert output_of(python("-c", script, JAX_ENABLE_X64="1", **switch)).strip() == "False"
    for ours, plain in zip(results(), np.load(tmp_path / "plain.npz").values(), strict=True):
        close(ours, plain, 1e-10, gaps=np.isnan(plain).any())


def test_an_exported_program_has_no_request_for_a_kernel():
    assert "xla_cpu" not in jax.export.export(jax.jit(single))(Y).mlir_module()


def test_the_request_is_imported_late_and_an_unknown_jax_does_without_it():
    script = (
        "import sys, jax; jax.__version_info__ = (9, 9, 9); import jrobkal as rk; "
        "out = rk.filter(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]); "
        "print(out.mean[-1, 0], 'jrobkal.backend.kernel_request' in sys.modules)"
    )
    assert output_of(python("-c", script)).split() == ["2.0", "False"]
