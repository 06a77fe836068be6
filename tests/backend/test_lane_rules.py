"""Each primitive's rule gives what JAX gives, on ordinary and on hostile input."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jrobkal.backend.lanes import rules
from jrobkal.backend.lanes.transforms import scan_in_lanes

pytestmark = pytest.mark.core
SERIES, STEPS = 11, 40


def floats(seed, dtype, *shape):
    random, info = np.random.default_rng(seed), np.finfo(dtype)
    shape = SERIES, STEPS, *shape
    usual = random.normal(size=shape) * 10 ** random.uniform(-3, 3, shape)
    odd = [0, -0.0, 1, -1, 0.5, np.nan, np.inf, -np.inf, info.max, info.tiny, info.tiny / 8]
    odd += [-info.tiny / 8, 1e-20, -1e30, 88.5, -103, 709.5, -744]
    return np.where(random.random(shape) < 0.3, random.choice(odd, shape), usual).astype(dtype)


def integers(seed, dtype, *shape):
    random, info = np.random.default_rng(seed), np.iinfo(dtype)
    options = np.array([*range(-7, 8), info.min, info.max], dtype)
    return random.choice(options, (SERIES, STEPS, *shape))


def in_kernel(function, *arrays):
    def of_one(*timed):
        body = jax.jit(lambda _, now: (None, function(*now)))
        return scan_in_lanes(body, None, timed, STEPS, reverse=False, light=False)[1]

    lowered = jax.jit(jax.vmap(of_one)).lower(*arrays)
    assert "jrobkal_kernel" in lowered.as_text()
    return lowered.compile()(*arrays)


def check(function, *arrays, roundings=0):
    expected = jax.jit(jax.vmap(jax.vmap(function)))(*arrays)
    pairs = zip(*map(jax.tree.leaves, (in_kernel(function, *arrays), expected)), strict=True)
    for ours, theirs in pairs:
        assert ours.dtype == theirs.dtype
        if not jnp.issubdtype(ours.dtype, jnp.floating):
            np.testing.assert_array_equal(ours, theirs)
            continue
        info = np.finfo(ours.dtype)
        # The processor takes subnormal numbers for zero, but may pass them on as they are.
        np.testing.assert_allclose(ours, theirs, roundings * info.eps, 4 * info.tiny)


EXACT = "neg abs sqrt floor ceil sign square is_finite stop_gradient"
BINARY = "add sub mul div rem max min eq ne lt le gt ge"
ROUNDED = (
    "exp expm1 log log1p tanh logistic rsqrt sin cos tan asin acos atan sinh cosh erf erfc cbrt"
)
both_floats = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def applied(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


@both_floats
def test_arithmetic_is_exact(dtype):
    x, y, z = (floats(seed, dtype) for seed in range(3))
    check(partial(applied, EXACT), x, roundings=1)
    check(partial(applied, BINARY), x, y)
    check(lax.clamp, x, y, z)
    check(lambda x: [lax.integer_pow(x, n) for n in (0, 1, 2, 3, -1)], x, roundings=2)


@both_floats
@pytest.mark.parametrize("name", [*ROUNDED.split(), "atan2", "pow"])
def test_functions_agree_within_rounding(name, dtype):
    operands = [floats(seed, dtype) for seed in range(1 + (name in ("atan2", "pow")))]
    if name in rules.LIBRARY:
        # The C library reads a subnormal number's bits, where XLA may see a zero.
        operands = [np.where(np.abs(x) < 16 * np.finfo(dtype).tiny, 0, x) for x in operands]
    # XLA's own error in these grows with the argument.
    check(
        getattr(lax, name),
        *operands,
        roundings=600 if name in ("sinh", "cosh", "erfc", "cbrt") else 8,
    )


@both_floats
def test_simplifying_loses_no_nan(dtype):
    def simplified(x, y):
        kept = [0 * x, x * 0 + y, x - x, 0 / x, x / x, x + 0, 1 * x, 0 - x, -(-x - y), -x + y]
        return kept, abs(-x), x - -y, jnp.maximum(x, 1), jnp.minimum(np.nan, x), (x < y) | False

    check(simplified, floats(0, dtype), floats(1, dtype))


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_whole_numbers_never_trap(dtype):
    x, y = integers(0, dtype), integers(1, dtype)
    check(partial(applied, f"{BINARY} bitwise_and bitwise_or bitwise_xor"), x, y)
    check(partial(applied, "neg abs sign bitwise_not"), x)
    check(partial(applied, "max min eq ne lt le bitwise_and bitwise_or bitwise_xor"), x > 0, y > 0)


@pytest.mark.parametrize(
    "x",
    [floats(0, np.float64), floats(0, np.float32), integers(0, np.int64), integers(0, "i4") > 0],
)
def test_conversions(x):
    check(lambda x: [x.astype(kind) for kind in (bool, "i4", "i8", "f4", "f8")], x)


def test_rearrangements_and_reductions():
    def rearranged(x):
        return (
            x.T.reshape(2, 6)[::-1, 1::2],
            lax.reshape(x, (12,), (1, 0)),
            lax.pad(x, x[0, 0], [(1, -1, 0), (-1, 2, 1)]),
            jnp.concatenate([x, jnp.tile(x[:1], (2, 1))]),
            jnp.stack(jnp.unstack(x, axis=1)[:2], 1),
            jnp.split(x, [1], 1),
            jnp.broadcast_to(x[:, None, :1], (3, 2, 5)),
            jnp.eye(3, 4) + x,
            lax.optimization_barrier(x),
            (x.argmax(1), x.argmin(0), (x > 0).any(1), (x > 0).all(0)),
            (lax.cummax(x, 1), lax.cummin(x, 0, reverse=True), x[:0].sum(0)),
        )

    check(rearranged, floats(0, np.float64, 3, 4))


def test_a_nan_wins_among_extremes():
    # NumPy is the reference, since XLA's library for a batch's reductions may drop a NaN.
    x = floats(0, np.float64, 3, 4)
    ours = in_kernel(lambda x: (x.max(0), x.min(1)), x)
    for actual, expected in zip(ours, (x.max(2), x.min(3)), strict=True):
        np.testing.assert_allclose(actual, expected, 0, 1e-307)


def test_sums_and_products():
    def summed(x, y):
        own = lax.reduce(x, 1.0, lambda a, b: a + b, (1,))
        return x.sum(1), x.prod(0), x.cumsum(1), own, x @ y.T, jnp.einsum("ij,ik->ikj", x, y)

    # Small whole numbers add up exactly in any order.
    x, y = (np.round(floats(seed, np.float64, 3, 4)) for seed in range(2))
    check(summed, *(np.where(np.isfinite(z), np.clip(z, -99, 99), z) for z in (x, y)))


def test_indices_out_of_range():
    def indexed(x, i, j):
        return (
            lax.dynamic_slice(x, (i, j), (2, 2)),
            lax.dynamic_update_slice(x, -x[:2, :1], (i, j)),
            [x.at[jnp.stack([i, j]), 1:].get(mode=mode) for mode in ("clip", "fill")],
            jnp.take_along_axis(x, jnp.stack([i, j, i])[:, None], 1),
            x[np.array([2, 0]), np.array([1, 3])],
            lax.select_n(jnp.clip(i, 0, 2), *x),
            lax.switch(i, [lambda: x[0], lambda: 2 * x[1], lambda: x[2] - x[0]]),
        )

    check(indexed, floats(0, np.float64, 3, 4), integers(1, np.int32), integers(2, np.int32))


def test_branches_and_inner_loops():
    def controlled(x, y):
        def inner():
            return lax.cond(y[0] > 0, lambda: (x / 2, y), lambda: (x, y - x))

        def step(carry, z):
            return jnp.maximum(carry, z), carry - y[1]

        branched = lax.cond(x[0] > 0, inner, lambda: (x, jnp.ones(3)))
        by_platform = lax.platform_dependent(x, cpu=lambda x: -x, default=jnp.sort)
        return branched, lax.scan(step, x[0], y, reverse=True), by_platform, jax.checkpoint(abs)(x)

    check(controlled, floats(0, np.float64, 3), floats(1, np.float64, 3))


def test_no_elementwise_rule_is_untested():
    names = f"{EXACT} {BINARY} {ROUNDED} atan2 pow clamp and or xor not add_any jrobkal_finite"
    assert set(rules.ELEMENTWISE) <= set(names.split())
