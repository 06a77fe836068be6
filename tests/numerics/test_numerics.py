import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jrobkal.backend.algebra import eigenvectors, solve, total
from jrobkal.backend.batches import map_in_groups
from jrobkal.backend.medians import median
from jrobkal.numerics.arithmetic import length
from jrobkal.numerics.factors import factorize
from jrobkal.numerics.time_axis import PerStep, scan_steps
from tests.support import close

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("size", [2, 5, 12])
def test_small_algebra_equals_numpy(size):
    root, right = RANDOM.normal(size=(size, size)), RANDOM.normal(size=(size, 3))
    close(jax.jit(solve)(root, right), np.linalg.solve(root, right))
    vectors = np.asarray(jax.jit(eigenvectors)(root @ root.T))
    close(np.sort(np.diag(vectors.T @ root @ root.T @ vectors)), np.linalg.eigvalsh(root @ root.T))
    singular = root[:, 1:] @ root[:, 1:].T
    close(jax.jit(factorize)(singular).dense(), singular)


def test_length_neither_overflows_nor_has_a_nan_gradient():
    close(length(jnp.array([3e30, 4e30], jnp.float32)), 5e30, 1e-6)
    close(jax.grad(length)(jnp.zeros(2)), [0, 0])


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 9, 16, 21])
def test_median_equals_numpy(size):
    samples = RANDOM.integers(0, 9, size=(size, 500)).astype(float)
    samples[1:][RANDOM.random((size - 1, 500)) < 0.3] = np.nan
    close(jax.jit(median)(samples), np.nanmedian(samples, axis=0))


def test_total_under_vmap_and_grad():
    x = RANDOM.normal(size=(3, 40, 30))
    for axis in range(3):
        close(jax.jit(jax.vmap(total, axis))(x), jax.vmap(lambda row: row.sum(-1), axis)(x))
    close(jax.grad(lambda x: (total(x) ** 2).sum())(x), 2 * x.sum(-1, keepdims=True) + 0 * x)


def test_groups_that_overlap_change_neither_value_nor_gradient():
    xs = RANDOM.normal(size=(23, 3))

    def cubes(xs):
        return map_in_groups(lambda rows: rows**3, xs, 5)

    close(jax.jit(cubes)(xs), xs**3)
    close(jax.grad(lambda xs: cubes(xs).sum())(xs), 3 * xs**2)


def test_checkpointed_loops_change_neither_value_nor_gradient():
    xs = RANDOM.normal(size=2500)

    def run(decay, checkpointed):
        last, outputs = scan_steps(
            lambda c, x: (decay * c + x, c), 0.0, PerStep(xs), len(xs), checkpointed=checkpointed
        )
        return last + (outputs**2).mean()

    close(*(jax.value_and_grad(run)(0.9, checkpointed) for checkpointed in (True, False)))


def test_singular_matrices_are_factored_and_indefinite_ones_refused():
    rows = np.random.default_rng(0).normal(size=(4, 2))
    singular, indefinite = rows @ rows.T, np.array([[1.0, 2.0], [2.0, 1.0]])
    valid = [1e-20 * singular[:3, :3], np.diag([0.0, 1e20]), singular, np.ones((1, 1))]
    *factors, refused = map(factorize, [*valid, indefinite])
    for factor, cov in zip(factors, valid, strict=True):
        assert factor.basis.shape == cov.shape
        close(factor.dense(), cov, 1e-12, atol=0)
    assert np.isnan(refused.weights).all()
