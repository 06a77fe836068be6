"""A long series' loops reach XLA's single kernel. Losing it would cost time, and nothing else."""

import math
import re

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.backend import time_loops, xla_loops
from jrobkal.numerics.time_axis import PerStep, scan_steps, scan_until
from tests.support import close, random_model

pytestmark = pytest.mark.core
STEPS = 100_003


@pytest.fixture(autouse=True)
def _without_lanes(monkeypatch):
    """XLA's kernel serves the steps that ours cannot. No other test traces these lengths."""
    monkeypatch.setattr(time_loops, "LANES", False)


def innermost_loops(function, *arguments):
    """List each innermost loop over time: whether it is in a kernel, and its largest array."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def reached(line):
        names = [x for x in re.findall(r"%([\w.-]+)", line.partition(" = ")[2]) if x in bodies]
        lines = [x for name in names for x in bodies[name].splitlines()]
        return [*lines, *(x for each in lines for x in reached(each))]

    def is_over_time(line):
        count = re.search(r' while\(.*"known_trip_count":\{"n":"(\d+)"', line)
        return count and int(count[1]) >= 64

    lines = text.splitlines()
    requests = (x for x in lines if re.search(r" call\(.*xla_cpu_small_call", x))
    in_kernel = {x for line in requests for x in reached(line)}
    loops = [x for x in filter(is_over_time, lines) if not any(map(is_over_time, reached(x)))]
    shapes = [re.findall(r"f64\[([\d,]+)\]", x) for x in loops]
    sizes = [max(8 * math.prod(map(int, x.split(","))) for x in each) for each in shapes]
    return [(line in in_kernel, size) for line, size in zip(loops, sizes, strict=True)]


WORK = {
    "filter": lambda model, y: rk.filter(rk.rls_ao(1.0), model, y),
    "smooth": lambda model, y: rk.smooth(rk.kalman(), model, y),
    "gradient": jax.grad(lambda model, y: rk.filter(rk.kalman(), model, y).log_likelihood),
    "simulate": lambda model, y: rk.simulate(model, jax.random.key(0), len(y)),
}


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "p", "q"), [*((x, 1, 1) for x in WORK), ("filter", 4, 2)])
def test_each_loop_over_a_long_series_is_one_kernel(name, p, q):
    found = innermost_loops(WORK[name], random_model(0, p, q), np.zeros((STEPS, q)))
    assert found
    for is_in_kernel, size in found:
        assert is_in_kernel
        assert jax.__version_info__ < (0, 12) or size < 2**17


@pytest.fixture
def _in_blocks_of_7(monkeypatch):
    monkeypatch.setattr(xla_loops, "steps_in_one_kernel", lambda steps, rows: 7)


@pytest.mark.usefixtures("_in_blocks_of_7")
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("steps", "length"), [(21, None), (23, None), (23, 9)])
def test_blocks_change_no_result(steps, length, reverse):
    x = np.arange(1.0, steps + 1)
    add = lambda total, now: (total + now, total + now)  # noqa: E731
    total, sums = scan_steps(add, 0.0, PerStep(x), steps, length=length, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    close(total, x[:length].sum())
    close(sums[:length], x[:length][order].cumsum()[order])


@pytest.mark.usefixtures("_in_blocks_of_7")
@pytest.mark.parametrize("last", [3, 7, 16, 99])
def test_a_loop_may_stop_in_any_block(last):
    x = np.arange(1.0, 24)
    add = lambda total, now: (total + now, total + now)  # noqa: E731
    _, sums = scan_until(lambda _, step: step >= last, add, np.zeros(()), PerStep(x), len(x))
    close(sums, np.where(x <= last, x, 0).cumsum())
