"""Loops run as kernels, and give what ``lax.scan`` gives under every transformation."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import jrobkal as rk
from jrobkal.backend import time_loops
from jrobkal.backend.lanes import runtime
from tests.support import METHODS, close, default, dirty_data, random_matrices, random_model

XS = np.random.default_rng(0).normal(size=(5, 3, 7, 2))
core = pytest.mark.core


def kernels_in(function, *arguments):
    return len(re.findall("@jrobkal_kernel", jax.jit(function).lower(*arguments).as_text()))


def toy(scan, gains, start, xs):
    """A loop with a carry that all series share, one that they do not, and a whole number."""

    def body(carry, x):
        own, shared, count = carry
        own = own + jnp.tanh(shared * gains * (x - own))
        shared = lax.cond(count > 2, lambda: shared, lambda: 0.5 * shared + gains.sum())
        return (own, shared, count + 1), (own, shared)

    (own, shared, _), (owns, shareds) = scan(body, (start, 1.0, 0), xs)
    return jnp.sin(owns).sum() * shared + (own**2).sum(), shareds


def ours(body, carry, xs, reverse=False):
    return time_loops.scan_over_time(body, carry, xs, steps=len(xs), reverse=reverse, light=False)


def in_batch(f):
    return lambda k, c, xs: sum(x.sum() for x in jax.vmap(f, (None, None, 0))(k, c, xs[0]))


def nested(f):
    inner = jax.vmap(f, (None, None, 1), (0, None))
    return lambda k, c, xs: jax.vmap(inner, (0, None, None))(
        jnp.stack([k, 2 * k]), c, xs[0].swapaxes(0, 1)
    )


def alone(f):
    return lambda k, c, xs: f(k, c, xs[0, 0])[0]


def gradient(f):
    return jax.grad(f, (0, 1, 2))


WAYS = {
    "alone": alone,
    "two vmaps": nested,
    "grad": lambda f: gradient(alone(f)),
    "grad of vmap": lambda f: gradient(in_batch(f)),
    "grad of two vmaps": lambda f: gradient(lambda *x: sum(map(jnp.sum, nested(f)(*x)))),
    "vmap of grad": lambda f: jax.vmap(
        gradient(lambda k, c, xs: in_batch(f)(k, c, xs[None])), (None, None, 0)
    ),
    "jacfwd": lambda f: jax.jacfwd(in_batch(f)),
    "hessian": lambda f: jax.hessian(in_batch(f)),
    "grad of grad": lambda f: jax.jacrev(jax.grad(in_batch(f))),
    "checkpoint": lambda f: gradient(jax.checkpoint(in_batch(f))),
}


@core
@pytest.mark.parametrize(("name", "reverse"), [*((x, False) for x in WAYS), ("grad of vmap", True)])
def test_transformations_agree_with_lax(name, reverse):
    given = np.array([0.4, 0.7]), np.array([0.1, -0.2]), XS
    kernel, plain = (
        WAYS[name](partial(toy, partial(f, reverse=reverse))) for f in (ours, lax.scan)
    )
    assert kernels_in(kernel, *given)
    expected = jax.tree.leaves(jax.jit(plain)(*given))
    for run in (kernel, jax.jit(kernel)):
        for actual, wanted in zip(jax.tree.leaves(run(*given)), expected, strict=True):
            close(actual, wanted, 1e-11)


@core
def test_a_derivative_goes_on_from_its_own_rules_values():
    # Both forms stand for the same square.
    flipped = jax.custom_jvp(lambda x: -x)
    flipped.defjvp(lambda primals, tangents: (primals[0], tangents[0]))

    def square(x):
        return ours(lambda root, y: (flipped(root), y * root**2), x, jnp.ones(2))[1].sum()

    assert jax.grad(square)(3.0) == 12


class Own(rk.Method):
    def correct(self, update):
        weight = jnp.exp(-update.distance / 9)
        return rk.Correction(weight * update.shift, weight)


@core
def test_the_verbs_use_the_kernel():
    model, ys = random_model(0, 2, 1), np.zeros((9, 20, 1))
    swinging = rk.nonlinear_model(jnp.sin, lambda x: x**2, 1.0, 1.0, 0.5, 1.0)
    key, size = jax.random.key(0), {"steps": 20, "replicates": 9}
    work = [
        lambda ys: rk.filter_batch(Own(), model, ys),
        lambda ys: rk.filter_batch(rk.wolf(), swinging, ys),
        lambda ys: jax.vmap(partial(rk.filter, rk.gate(), model))(ys.astype(np.float32)),
        lambda ys: rk.smooth(rk.kalman(), model, ys[0]),
        lambda ys: rk.study({"": rk.wolf()}, model, {"": ()}, key, **size).mse,
        lambda ys: rk.tune(rk.wolf(), model, (), key, **size, iterations=2).losses,
        lambda ys: rk.worst_case(rk.wolf(), model, 0.1, key, **size).mse,
    ]
    for run in work:
        assert kernels_in(run, ys)
    assert (
        kernels_in(jax.grad(lambda ys: rk.filter_batch(rk.wolf(), model, ys).mean.sum()), ys) == 2
    )


def test_other_steps_are_left_to_xla():
    y = np.zeros((20, 1))
    sorting = rk.nonlinear_model(jnp.sort, lambda x: x[:1], 1.0, 1.0, np.zeros(2), 1.0)
    for model in (sorting, random_model(0, 30, 1)):
        assert not kernels_in(partial(rk.filter, rk.wolf(), model), y)
    exported = jax.export.export(jax.jit(partial(rk.filter, rk.wolf(), random_model(0, 1, 1))))(y)
    assert "jrobkal_kernel" not in exported.mlir_module()


@pytest.fixture
def by_xla(monkeypatch):
    def run(function):
        jax.clear_caches()
        with monkeypatch.context() as patch:
            patch.setattr(time_loops, "LANES", False)
            result = function()
        jax.clear_caches()
        return result

    return run


@pytest.mark.slow
def test_every_method_agrees_with_xlas_loop(by_xla):
    model = rk.linear_model(*random_matrices(0, 2, 2)[:4])
    # Seven series fill no register, and the first begins with a bad reading.
    ys = np.stack([dirty_data(seed) for seed in range(7)])
    ys[0, 0], ys[1:3, 30] = 99, np.nan

    def results():
        def loss(method, model):
            out = rk.filter(method, model, ys[0])
            return out.log_likelihood + (out.mean**2).sum()

        methods = [default(name) for name in METHODS if name != "switching"]
        fields = "mean", "cov", "weight", "log_likelihood"
        values = [rk.filter_batch(method, model, ys, fields=fields) for method in methods]
        values += [rk.filter_batch(rk.switching(0), rk.local_level(1.0, 1.0), ys[..., 0])]
        slopes = [jax.grad(loss, (0, 1))(x, model) for x in (rk.rls_ao(1.0), rk.student())]
        # As one vector, since a diffuse start's mean has a slope of 0, which is all rounding.
        return jax.tree.leaves((values, [ravel_pytree(x)[0] for x in slopes]))

    for actual, expected in zip(results(), by_xla(results), strict=True):
        close(actual, expected, 1e-8)


@core
def test_threads_may_call_at_once_and_old_kernels_make_room():
    def scaled(factor):
        def run(x):
            return ours(lambda total, x: (total + factor * x, None), 0.0, x)[0]

        return jax.jit(jax.vmap(run))

    table = runtime.table()
    table.compiler.submit(int).result()
    # The table keeps three slots, whether or not they are taken.
    with table.lock:
        taken = dict(list(table.kernels.items())[:3])
        free = table.free[: 3 - len(taken)]
        rest = {key: x for key, x in table.kernels.items() if key not in taken}
        spare = table.free[len(free) :]
        table.kernels, table.free = taken, free
    try:
        x = np.random.default_rng(0).normal(size=(3000, 100))
        runs = [scaled(float(factor)) for factor in range(2, 10)]
        with ThreadPoolExecutor(4) as pool:
            sums = list(pool.map(lambda run: np.asarray(run(x)), runs * 3))
        assert len(table.kernels) <= 3
    finally:
        with table.lock:
            table.kernels |= rest
            table.free += spare
    close(sums, np.tile(np.arange(2, 10), 3)[:, None] * x.sum(1), 1e-9)
