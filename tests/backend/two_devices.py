"""Run by ``test_devices.py`` in a process with two devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jrobkal as rk
from jrobkal.backend import host
from tests.support import close, compilations, dirty_data, random_model

KEY, LEVEL, METHOD = jax.random.key(0), rk.local_level(1.0, 1.0), rk.rls_ao()
YS = np.stack([dirty_data(seed, q=1, gaps=seed > 500) for seed in range(520)])
both_meshes = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("series",), (kind,))


def sharded(ys, mesh):
    return jax.device_put(ys, NamedSharding(mesh, P("series")))


def means(ys):
    return rk.filter_batch(METHOD, LEVEL, ys).mean


@both_meshes
@pytest.mark.parametrize(
    "function", [means, jax.jit(means), jax.vmap(lambda y: rk.filter(METHOD, LEVEL, y).mean)]
)
def test_sharded_series_give_a_sharded_result(kind, function):
    expected, ys = means(YS), sharded(YS, mesh := mesh_of(kind))
    with jax.set_mesh(mesh):
        result = function(ys)
    assert result.sharding.is_equivalent_to(ys.sharding, 3)
    close(result, expected)


@both_meshes
def test_the_mesh_need_not_be_set(kind):
    result = means(ys := sharded(YS, mesh_of(kind)))
    assert result.sharding.is_equivalent_to(ys.sharding, 3)
    close(result, means(YS))


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (METHOD, LEVEL),
        (rk.rls_ioao(), random_model(0, 2, 2)),
        (rk.switching(1), LEVEL),
        (METHOD, rk.combine(rk.local_linear_trend(0.1, 0.01, 1.0), rk.seasonal(12, 0.01))),
        (rk.wolf(), rk.nonlinear_model(lambda x: 0.9 * x, jnp.tanh, 1, 1, 0, 1)),
    ],
)
def test_inside_shard_map(method, model):
    def function(ys):
        return rk.filter_batch(method, model, ys).mean

    ys, mesh = np.tile(YS, model.obs_dim), mesh_of()
    mapped = jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=P("series"), out_specs=P("series"))
    )
    close(mapped(sharded(ys, mesh)), function(ys))


@both_meshes
def test_a_nonlinear_model_under_a_mesh(kind):
    def function(ys):
        return rk.filter_batch(
            rk.kalman(), rk.nonlinear_model(lambda x: 0.9 * x, jnp.tanh, 1, 1, 0, 1), ys
        ).mean

    expected = function(YS[:4])
    with jax.set_mesh(mesh := mesh_of(kind)):
        close(function(sharded(YS[:4], mesh)), expected)


def test_other_verbs_and_gradients_inside_shard_map():
    def loss(variance, y):
        return rk.smooth(METHOD, rk.local_level(variance, 1.0), y).mean.var()

    slopes, mesh, variances = jax.vmap(jax.grad(loss)), mesh_of(), np.array([0.5, 2.0])
    mapped = jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=P("series"), out_specs=P("series")))
    close(mapped(*sharded((variances, YS[:2]), mesh)), jax.jit(slopes)(variances, YS[:2]))


def mse(model, **options):
    methods = {"rls": rk.rls_ao(1.0), "function": lambda model, y: jnp.where(y > 0, y, 0.5 * y)}
    result = rk.study(
        methods, model, {"": rk.outliers.additive(0.1, 5.0)}, KEY, steps=8, replicates=11, **options
    )
    return [result.mse[""][name] for name in methods]


@both_meshes
def test_a_study_under_a_mesh(kind):
    expected = mse(LEVEL, devices=1)
    with jax.set_mesh(mesh_of(kind)):
        close(mse(rk.local_level(1.0, 1.0)), expected)
        close(mse(LEVEL, devices=1), expected)
        close(jax.jit(mse)(LEVEL), expected)


@pytest.mark.parametrize("devices", [None, 1])
def test_a_study_of_a_model_committed_to_one_device(devices):
    close(mse(jax.device_put(LEVEL, jax.devices()[1]), devices=devices), mse(LEVEL, devices=1))


def test_a_grid_on_two_devices():
    def cells(devices):
        models = {snr: rk.local_level(snr, 1.0) for snr in (0.1, 1.0)}
        size = {"steps": 8, "replicates": 11, "devices": devices}
        return rk.study({"": METHOD}, models, {"ideal": ()}, KEY, **size).to_frame()["mse"]

    close(cells(2), cells(1))


def test_host_data_stays_on_the_host_beside_an_accelerator(monkeypatch):
    cpu, accelerator = jax.devices()
    monkeypatch.setattr(host, "_is_cpu", lambda device: device in (cpu, "cpu"))
    y = np.random.default_rng(0).normal(size=60).cumsum()
    with jax.default_device(accelerator), compilations() as seen:
        rk.clean(pd.Series(y))
    assert len(seen) <= 5
