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
    # Several runs share their compiled code if JROBKAL_TEST_CACHE names a folder for it.
    scratch = tempfile.TemporaryDirectory()
    config.add_cleanup(scratch.cleanup)
    # The workers already use all cores, so splitting the compiler's work would only add to it.
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    # JAX 0.10 still has an older code generator. At its first level of optimization it compiles
    # in a third of the usual time, and its code runs nearly as fast.
    if jax.__version_info__[:2] == (0, 10):
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_backend_optimization_level=1"]
    # The workers and their subprocesses inherit the environment.
    os.environ.update(
        JAX_COMPILATION_CACHE_DIR=os.environ.get("JROBKAL_TEST_CACHE", scratch.name),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        JAX_DISABLE_MOST_OPTIMIZATIONS="1",
        XLA_FLAGS=" ".join(flags).strip(),
        # NumPy's idle threads would spin on the core that the other worker needs.
        OPENBLAS_NUM_THREADS="1",
    )


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace, request):
    if request.node.name == "jrobkal.interop.from_dynamax":
        pytest.importorskip("dynamax")
    doctest_namespace.update(jax=jax, jnp=jnp, rk=jrobkal)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    # Most tests compile for longer than they run.
    optimizes = any(map(request.node.get_closest_marker, ("long", "optimized")))
    jax.config.update("jax_disable_most_optimizations", not optimizes)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Free compiled code when it nears the limit on the memory mappings of a process."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
