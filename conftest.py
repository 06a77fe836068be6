"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jrobkal

# Tracing makes millions of lasting objects, which Python would search for cycles again and again.
gc.set_threshold(200_000, 20, 100)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption(
        "--compile-less",
        action="store_true",
        help="compile quickly everywhere, and each program once",
    )


def pytest_configure(config):
    if not config.getoption("--compile-less") or hasattr(config, "workerinput"):
        return
    # Through the environment, which the workers and their subprocesses inherit.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    (
        os.environ["JAX_COMPILATION_CACHE_DIR"],
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"],
    ) = cache.name, "0"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # JAX 0.10 still has an older code generator, which compiles sooner.
    if jax.__version_info__[:2] == (0, 10):
        os.environ["XLA_FLAGS"] = (
            os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
        )


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace, request):
    if request.node.name == "jrobkal.interop.from_dynamax":
        pytest.importorskip("dynamax")
    doctest_namespace.update(jax=jax, jnp=jnp, rk=jrobkal)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    # Most tests compile for longer than they run.
    jax.config.update(
        "jax_disable_most_optimizations", request.node.get_closest_marker("optimized") is None
    )


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Free compiled code when it nears the limit on the memory mappings of a process."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
