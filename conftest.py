"""Settings for the tests and for the examples in docstrings."""

import os

import jax
import jax.numpy as jnp
import pytest

import jrobkal

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, rk=jrobkal)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    # Most tests compile for longer than they run. Those in other processes keep XLA's defaults too.
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("optimized") is None)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    # Thousands of live executables would exhaust the process's memory mappings.
    jax.clear_caches()
