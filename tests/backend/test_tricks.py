"""Each trick is really applied, and changes no result."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.backend import kernel, lengths
from jrobkal.backend.devices import Placement
from jrobkal.backend.switch import TRICKS, plain
from jrobkal.inference.batch import run_batch
from tests.support import close, dirty_data, output_of, python, random_model

MODEL, METHOD, Y = random_model(0, 4, 2), rk.rls_ao(1.0), dirty_data()
SEASONAL = rk.combine(rk.local_level(1.0, 1.0), rk.seasonal(33, 0.1))
SENSORS = rk.linear_model(1.0, np.ones((20, 1)), 1.0, 1.0, 0.0, 1.0)
YS = np.stack([dirty_data(seed, gaps=False) for seed in range(300)])


def single(y):
    return rk.filter(METHOD, MODEL, y).mean


def batch(ys):
    return run_batch(METHOD, MODEL, ys, ("mean",), True, Placement()).mean


def first_rows(rows):
    return lengths.scan_first(
        lambda carry, row: (carry + row, carry[0]), rows[0], rows, jax.numpy.int32(9)
    )


# The work, and text that the lowered program holds more often with the trick (True) or without it
# (False).
CASES = {
    "one_kernel": (single, Y, "xla_cpu_small_call", True),
    "short_sums": (batch, YS[:255], "stablehlo.negate", True),
    "elementwise_products": (single, Y, "dot_general", False),
    "unrolled_loops": (single, Y, "stablehlo.while", False),
    "small_solvers": (lambda r: rk.height_for_radius(MODEL, r), 0.1, "lapack", False),
    "sorting_network": (rk.median_hybrid, Y, "stablehlo.sort", False),
    "tiles": (batch, YS, "tensor<100x40x2xf64>", True),
    "batch_branches": (jax.vmap(single), YS[:3], "stablehlo.case", True),
    "shifts": (lambda y: rk.filter(METHOD, SEASONAL, y).mean, Y[:, 0], "stablehlo.scatter", True),
    "structure": (
        lambda y: rk.filter(METHOD, SENSORS, y).mean,
        dirty_data(q=20),
        "stablehlo.case",
        True,
    ),
    "early_stop": (first_rows, YS[0], "stablehlo.select", False),
}


def lowered_and_result(function, argument):
    lowered = jax.jit(lambda x: function(x)).lower(argument)
    return lowered.as_text(), lowered.compile()(argument)


@pytest.mark.slow
@pytest.mark.parametrize("trick", TRICKS)
@pytest.mark.optimized
def test_a_trick_is_applied_and_changes_no_result(trick):
    if trick == "one_kernel" and not kernel.requester():
        pytest.skip("only JAX 0.10 needs it")
    function, argument, sign, shows = CASES[trick]
    text, result = lowered_and_result(function, argument)
    with plain(trick):
        plain_text, plain_result = lowered_and_result(function, argument)
    assert (
        text.count(sign) > plain_text.count(sign)
        if shows
        else text.count(sign) < plain_text.count(sign)
    )
    jax.tree.map(lambda ours, theirs: close(ours, theirs, 1e-10), result, plain_result)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_switch_leaves_plain_jax():
    expected = batch(YS)
    with plain():
        assert "jrobkal_" not in str(jax.make_jaxpr(batch)(YS))
        close(batch(YS), expected, 1e-10)


@pytest.mark.parametrize(
    ("variable", "value", "count"),
    [
        ("JROBKAL_PLAIN", "1", 0),
        ("JROBKAL_PLAIN", "lanes,tiles,in_place,quick_compile", len(TRICKS) - 1),
        ("JROBKAL_ONE_KERNEL", "0", len(TRICKS) - 1),
    ],
)
def test_the_environment_sets_the_switch(variable, value, count):
    script = "from jrobkal.backend.switch import *; print(sum(map(uses, TRICKS)))"
    assert int(output_of(python("-c", script, **{variable: value}))) == count


@pytest.mark.skipif(not kernel.requester(), reason="only JAX 0.10 needs it")
@pytest.mark.parametrize("verb", [rk.filter, rk.smooth])
def test_a_long_series_gets_the_single_kernel(verb):
    assert (
        "xla_cpu_small_call" in jax.jit(verb).lower(METHOD, MODEL, np.zeros((10_000, 2))).as_text()
    )


@pytest.mark.skipif(not kernel.requester(), reason="only JAX 0.10 needs it")
def test_all_loops_of_a_gradient_get_the_single_kernel():
    gradient = jax.grad(lambda model, y: rk.filter(rk.kalman(), model, y).log_likelihood)
    text = jax.jit(gradient).lower(MODEL, np.zeros((10_000, 2))).as_text()
    # The factoring of the model's covariances, the filter's loop, and the transpose of each.
    assert text.count("xla_cpu_small_call") == 4


def test_an_exported_program_has_no_request_for_a_kernel():
    assert "xla_cpu" not in jax.export.export(jax.jit(single))(Y).mlir_module()


def test_the_request_is_imported_late_and_an_unknown_jax_does_without_it():
    script = (
        "import sys, jax, jrobkal as rk; jax.__version_info__ = (9, 9, 9); "
        "out = rk.filter(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]); "
        "print(out.mean[-1, 0], 'jrobkal.backend.kernel_request' in sys.modules)"
    )
    assert output_of(python("-c", script)).split() == ["2.0", "False"]
