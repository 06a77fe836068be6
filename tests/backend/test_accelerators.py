"""What a CPU can show of the way that an accelerator takes."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from jrobkal.backend import devices, host, lengths
from jrobkal.backend.threads import with_current_settings
from jrobkal.data.table import Table
from jrobkal.inference import aligned_data, working_precision
from jrobkal.simulation import pooling
from jrobkal.simulation.chunks import Design, chunk, chunk_that_fits
from jrobkal.simulation.estimators import as_estimator
from tests.simulation import small_study
from tests.support import close, dirty_data, random_model


@pytest.fixture
def copied(monkeypatch):
    """Takes JAX's arrays for an accelerator's, and lists the sizes of those that NumPy is given."""
    sizes = [0]
    for module in (host, lengths, working_precision):
        monkeypatch.setattr(module, "is_on_host", lambda x: not isinstance(x, jax.Array))

    def spying(function):
        def spy(x, *rest, **options):
            sizes.append(x.size if isinstance(x, jax.Array) else 0)
            return function(x, *rest, **options)

        return spy

    for name in ("asarray", "array", "isfinite"):
        monkeypatch.setattr(np, name, spying(getattr(np, name)))
    return sizes


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: rk.filter(rk.kalman(), model, y).mean,
        lambda model, y: rk.filter_batch(rk.kalman(), model, y.reshape(3, -1)).mean,
        *(
            pytest.param(call, marks=pytest.mark.slow)
            for call in (
                lambda model, y: rk.smooth(rk.switching(), model, y).mean,
                lambda model, y: rk.forecast(rk.kalman(), model, y, 3).mean,
                lambda model, y: rk.fit(rk.local_level, y).model.obs_cov,
                lambda model, y: rk.fit(rk.local_level, y, method=rk.kalman()).model.obs_cov,
                lambda model, y: rk.tune(rk.rls_ao(1.0), model, data=(y, y), iterations=2).losses,
            )
        ),
    ],
)
def test_the_data_stays_on_its_device(call, copied):
    random = np.random.default_rng(0)
    y = jnp.asarray(random.normal(size=3000).cumsum() + random.normal(size=3000), np.float32)
    result = call(rk.local_level(1.0, 1.0), y)
    assert max(copied) <= 512
    assert np.isfinite(result).all()


def test_the_checks_still_see_data_on_a_device(copied):
    model = rk.local_level(1.0, 1.0)
    data = aligned_data.align(Table(jnp.full((4, 900), 1e7, np.float32)), model, ("N", "T"))
    assert "float32 resolves" in working_precision.demands(data, model)[2]
    assert 0 < max(copied) <= 512


@pytest.mark.slow
def test_an_accelerators_arithmetic_gives_the_same(monkeypatch):
    model, y = rk.local_level(1.0, 1.0), dirty_data(q=1)
    expected = rk.smooth(rk.rls_ao(1.0), model, y).mean
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    close(rk.smooth(rk.rls_ao(1.0), model, y).mean, expected)
    jax.clear_caches()


def test_room_follows_the_devices_memory(monkeypatch):
    def room(stats):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
        return devices.room_factor(np.zeros(1))

    assert devices.room_factor(jnp.zeros(1)) == 1
    assert [room({"bytes_limit": size * 2**30}) for size in (2, 8, 80)] == [8, 32, 64]
    assert room(None) == 16


def test_a_studys_chunk_counts_the_methods_memory():
    def size(method, memory=None):
        model = random_model(0, 4, 2)
        design = Design(((method, model),), model, ((),), None, np.ones(50, bool), None)
        return chunk_that_fits([design], memory)

    assert size(rk.kalman()) == 2**18 // (50 * 6)
    assert size(rk.switching(12)) < size(rk.switching()) < size(rk.kalman()) / 10
    # The series alone, in float64, take a real share of the memory and leave room for their copies.
    assert 0.1 < size(rk.kalman(), 2**34) * 50 * 6 * 8 / 2**34 < 0.25


@pytest.mark.parametrize("memory", [2**32, 2**40])
def test_a_studys_chunk_counts_a_functions_arrays(memory):
    model = rk.paper.model()
    rival = as_estimator(lambda model, y: rk.median_hybrid(y), model, np.zeros((50, 1)), None)
    design = Design(((rival, None),), model, ((),), jax.random.key(0), np.ones(50, bool), 2**30)
    size = chunk_that_fits([design], memory)
    program = jax.jit(partial(chunk, size=size)).lower([design], None, np.uint32(0))
    shapes = re.findall(r"tensor<((?:\d+x)+)", program.as_text())
    assert max(math.prod(map(int, x.split("x")[:-1])) for x in shapes) < 2**31
    assert size > 10_000
    # The rule aims at half of the memory on a GPU, whose compiler fuses more than this one.
    assert program.compile().memory_analysis().temp_size_in_bytes < 0.75 * memory


def test_a_study_halves_its_chunk_when_the_memory_runs_out(monkeypatch):
    expected, real, sizes = small_study.run(), pooling.sharded_chunk, []

    def limited(*given, size, mesh):
        sizes.append(size)
        if size > 30:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(*given, size=size, mesh=mesh)

    monkeypatch.setattr(pooling, "sharded_chunk", limited)
    close(small_study.run(), expected)
    assert sorted(set(sizes)) == [26, 51, 101]


def test_a_thread_inherits_the_callers_settings():
    def settings():
        return jnp.zeros(1).dtype, jax.config.jax_default_matmul_precision

    with jax.enable_x64(False), jax.default_matmul_precision("high"), ThreadPoolExecutor() as pool:
        assert pool.submit(with_current_settings(settings)).result() == (np.float32, "high")


@pytest.mark.parametrize(
    ("count", "expected"), [(1, [2]), (2, [2, 3]), (3, [0, 2, 4]), (4, [0, 1, 2, 4])]
)
def test_every_process_can_address_one_of_the_devices(monkeypatch, count, expected):
    every = [SimpleNamespace(id=i, process_index=i // 2) for i in range(6)]
    seen = {
        "devices": every,
        "local_devices": every[2:4],
        "local_device_count": 2,
        "process_count": 3,
    }
    for name, value in seen.items():
        monkeypatch.setattr(jax, name, lambda value=value: value)
    assert [device.id for device in devices.first_devices(count)] == expected
