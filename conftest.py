"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jrobkal
from jrobkal.backend.driven import HAS_QUICK_EMITTERS

# Tracing makes millions of objects that live on, and Python would search them all for cycles again and again.
gc.set_threshold(200_000, 20, 100)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--quick-emitters", action="store_true", help="on JAX 0.10, compile with XLA's older generator")


def pytest_configure(config):
    if config.getoption("--quick-emitters") and HAS_QUICK_EMITTERS:
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, rk=jrobkal)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    # Most tests compile for longer than they run.
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("optimized") is None)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Tests share what they have compiled, until the live executables near the limit on a process's memory mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
