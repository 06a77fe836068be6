import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jrobkal as rk
from jrobkal.calibration.chi_square import limits
from jrobkal.calibration.law import standard_law
from tests.support import assert_gradient, cases, close, random_model

LEVEL = rk.local_level(1.0, 1.0)


def relatively_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance)


@cases("calibration")
@pytest.mark.parametrize("kind", ["ao", "io"])
def test_reference(case, kind):
    model, expected = rk.linear_model(**case["model"]), case[kind]
    # Padded to one length, so that models of one shape share a compilation.
    premiums, heights = np.resize(expected["height_for_premium"], (4, 2)).T
    relatively_close(rk.height_for_premium(model, premiums, kind=kind), heights)
    inverse = rk.premium_for_height(model, np.append(heights, 0), kind=kind)
    relatively_close(inverse, [*premiums, expected["largest_premium"]])
    radii, heights = np.array(expected["height_for_radius"]).T
    relatively_close(rk.height_for_radius(model, radii, kind=kind), heights)
    if ranges := expected.get("least_favorable_radius"):
        relatively_close(rk.radius_for_height(model, heights), radii)
        low, high = ([each[end] for each in ranges] for end in ("low", "high"))
        for criterion in ("paper", "exact"):
            found = rk.least_favorable_radius(model, low, high, criterion=criterion)
            relatively_close(found, [each[criterion] for each in ranges])


@pytest.mark.parametrize(("rank", "size"), [(1, 3), (2, 3), (3, 3), (8, 8), (2, 60), (60, 60)])
def test_law_against_quadrature_far_into_the_tail(rank, size):
    weights = jnp.diag(jnp.where(jnp.arange(size) < rank, 1.0, 1e-14))
    chi = stats.chi(rank, scale=rank**-0.5)
    heights = np.array([1e-4, 0.02, 0.5, 1.0, chi.isf(1e-3), chi.isf(1e-12)])
    both = jax.jit(
        jax.vmap(
            lambda b: (
                standard_law(weights, weights).overshoot(b),
                standard_law(weights, weights).loss(b),
            )
        )
    )
    for power, values in enumerate(both(heights)):
        tails = [
            integrate.quad(
                lambda x, b=b, k=power: (k + 1) * (x - b) ** k * chi.sf(x), b, b + 12, epsabs=0
            )
            for b in heights
        ]
        relatively_close(values, [value for value, _ in tails], 2e-6)


def test_chi_square_quantiles():
    for level in (0.01, 0.5, 0.99, 1 - 1e-9):
        relatively_close(
            jax.jit(limits, static_argnums=1)(jnp.array(level), 9) ** 2,
            stats.chi2.ppf(level, np.arange(1, 10)),
        )


def test_limits():
    close(rk.height_for_radius(LEVEL, [0.0, 1.0]), [np.inf, 0])
    close(rk.radius_for_height(LEVEL, [np.inf, 0.0]), [0, 1])
    close(rk.height_for_premium(LEVEL, [0, rk.premium_for_height(LEVEL, 0.0)]), [np.inf, 0], 1e-7)
    close(rk.least_favorable_radius(LEVEL, 0.1, 0.1), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "kind"), [(rk.height_for_radius, "ao"), (rk.height_for_premium, "io")]
)
def test_gradients_at_repeated_eigenvalues(solve, kind):
    def height(x):
        # The observation matrix makes the loss unequal between the two equal directions of the
        # norm.
        z = jnp.array([[1.0, 0.5], [0.0, 2.0]])
        state_cov = jnp.linalg.inv(z) @ jnp.array([[x[0], x[1]], [x[1], 1.0]]) @ jnp.linalg.inv(z).T
        model = (
            rk.linear_model(np.eye(2), z, state_cov, x[2])
            if kind == "io"
            else rk.local_level(z @ state_cov @ z.T, x[2])
        )
        return solve(model, x[3], kind=kind)

    assert_gradient(height, [1.0, 0.0, 1.5, 0.05])


def test_least_favorable_radius_gradient_and_vmap():
    assert_gradient(
        lambda x: rk.least_favorable_radius(rk.local_level(x[0], 1.0), x[1], x[2]), [1.0, 0.01, 0.2]
    )
    variances = [0.1, 1.0, 30.0]
    mapped = jax.vmap(lambda q: rk.height_for_premium(rk.local_level(q, 1.0), 0.02))(
        jnp.array(variances)
    )
    close(mapped, [rk.height_for_premium(rk.local_level(q, 1.0), 0.02) for q in variances])


def used_heights(method, model, steps):
    out = rk.filter(
        method, model, 1e9 * np.random.default_rng(0).normal(size=(steps, model.obs_dim))
    )
    return np.linalg.norm(out.mean - out.predicted_mean, axis=1)


@pytest.mark.slow
def test_running_heights_follow_each_steps_covariance():
    model = random_model(3, 4, 3)
    exact, used = (
        rk.height_for_radius(model, 0.1, steps=80),
        used_heights(rk.rls_ao(radius=0.1), model, 80),
    )
    relatively_close(exact[-1], rk.height_for_radius(model, 0.1))
    relatively_close(used[-1], exact[-1])
    relatively_close(used, exact, 0.03)
    model = random_model(3, 2, 2)
    relatively_close(
        used_heights(rk.rls_ao(premium=0.05), model, 9), rk.height_for_premium(model, 0.05, steps=9)
    )


def test_with_one_coordinate_they_are_exact_and_a_range_means_its_least_favorable_radius():
    model = rk.local_level(1.0, 2.0, 0.0, 50.0)
    exact = rk.height_for_radius(model, rk.least_favorable_radius(model, 0.01, 0.3), steps=9)
    relatively_close(used_heights(rk.rls_ao(radius=(0.01, 0.3)), model, 9), exact)
    assert np.isinf(rk.height_for_radius(LEVEL, 0.1, steps=2)).tolist() == [True, False]


def test_float32():
    model = random_model()
    single = rk.height_for_radius(jax.tree.map(np.float32, model), [1e-4, 0.1])
    assert single.dtype == np.float32
    relatively_close(single, rk.height_for_radius(model, [1e-4, 0.1]), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.height_for_radius(LEVEL, 5), r"radius must be in \[0, 1\]"),
        (
            lambda: rk.height_for_premium(rk.local_level(0.00127, 1), 0.1),
            "premium 0.1 is out of reach.*0.036",
        ),
        (
            lambda: rk.filter(rk.rls_ao(premium=0.1), rk.local_level(0.00127, 1), [1.0]),
            "out of reach.*0.036",
        ),
        (
            lambda: rk.height_for_radius(rk.linear_model(2, 0, 1, 1), 0.1),
            "no steady state.*steps=T",
        ),
        (lambda: rk.height_for_radius(LEVEL, 0.1, kind="both"), "kind must be one of"),
        (lambda: rk.height_for_radius(LEVEL, 0.1, norm=np.eye(2)), "norm has shape"),
        (lambda: rk.least_favorable_radius(LEVEL, 0.3, 0.1), "low <= high"),
        (lambda: rk.least_favorable_radius(LEVEL, 0.0, 1.0), "criterion='exact'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_invalid_traced_values_give_nan():
    assert np.isnan(jax.jit(rk.height_for_radius)(LEVEL, jnp.array([-0.1, 1.5]))).all()
    assert np.isnan(jax.jit(rk.height_for_premium)(LEVEL, jnp.array([-0.1, 2.0]))).all()
    assert np.isnan(jax.jit(lambda f: rk.height_for_radius(rk.linear_model(f, 0, 1, 1), 0.1))(2.0))
