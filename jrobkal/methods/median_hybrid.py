"""Repeated-median hybrid filters, which need no model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jrobkal.backend.medians import median
from jrobkal.data.inputs import choice, count
from jrobkal.data.table import one_series, read_table
from jrobkal.numerics.types import Series

_VARIANTS = ("MED", "RM", "PRMH", "CRMH", "PRMMH", "CRMMH")
_FEWEST_VALUES = 3
# Windows are fitted in blocks of about this many pairwise slopes, which bounds the memory.
_BLOCK = 2**18


def _windows(y: Array, width: int) -> Array:
    """Stack the sliding windows as columns. A window with too few values is all NaN."""
    windows = jnp.stack([y[i : len(y) - width + 1 + i] for i in range(width)])
    present = (~jnp.isnan(windows)).sum(0, keepdims=True)
    return jnp.where(present >= _FEWEST_VALUES, windows, jnp.nan)


def _fit_lines(windows: Array) -> tuple[Array, Array]:
    """Fit Siegel's repeated-median line to each window, and return its first value and slope."""
    own = np.arange(len(windows))
    others = (own + np.arange(1, len(windows))[:, None]) % len(windows)
    distances = (own - others)[..., None].astype(windows.dtype)
    slope = median(median((windows[None] - windows[others]) / distances))
    return median(windows - slope[None] * own[:, None].astype(windows.dtype)), slope


def _lines(windows: Array) -> tuple[Array, Array]:
    width, total = windows.shape
    blocks = -(-total * width * width // _BLOCK)
    if blocks <= 1:
        return _fit_lines(windows)
    padded = jnp.pad(windows, ((0, 0), (0, -total % blocks))).reshape(width, blocks, -1)
    level, slope = lax.map(_fit_lines, padded.swapaxes(0, 1))
    return level.ravel()[:total], slope.ravel()[:total]


@partial(jax.jit, static_argnames=("width", "variant"))
def _hybrid(y: Array, width: int, variant: str) -> Array:
    if y.ndim == 2:
        return jax.vmap(partial(_hybrid, width=width, variant=variant), 1, 1)(y)
    y = jnp.where(jnp.isfinite(y), y, jnp.nan)
    half = width // 2
    if variant == "MED":
        middle = median(_windows(y, width))
        slope = jnp.zeros(1, y.dtype)
    elif variant == "RM":
        start, slope = _lines(_windows(y, width))
        middle = start + half * slope
    else:
        # Each run of `half` points is the left half of one window and the right half of another.
        halves = _windows(y, half)
        start, slope = _lines(halves)
        plain = median(halves)
        left = slice(None, -half - 1)
        right = slice(half + 1, None)
        center = median(_windows(y, width)) if variant.endswith("MMH") else y[half:-half]
        votes = [(start + half * slope)[left], center, (start - slope)[right]]
        if variant.startswith("C"):
            votes += [plain[left], plain[right]]
        middle = median(jnp.stack(votes))
    reach = jnp.arange(1, half + 1, dtype=y.dtype)
    before = middle[0] - slope[0] * reach[::-1]
    after = middle[-1] + slope[-1] * reach
    return jnp.concatenate([before, middle, after])


def median_hybrid(
    y: Series, width: int = 9, variant: str = "PRMH"
) -> Float[Array, "T q"] | Float[Array, " T"]:
    """Compute a running median that keeps trends and level shifts. Its delay is ``width // 2``.

    With ``L`` and ``R`` the repeated-median lines of the window's halves extended to its middle,
    ``l`` and ``r`` their medians and ``c`` the window's median, the variants are ``"MED"``: c;
    ``"RM"``: the whole window's line; ``"PRMH"``: med(L, y, R); ``"CRMH"``: med(L, l, y, r, R);
    and ``"PRMMH"`` and ``"CRMMH"``, which have c in place of y. A window or half with fewer than
    3 values counts as missing, and an estimate with nothing to go on is NaN.

    Args:
        y: ``(T,)``, or ``(T, q)`` for each column by itself. The result has the same shape.
        width: The window's odd length.
        variant: One of the six above.

    Examples:
        >>> rk.median_hybrid([0, 1, 2, 3, 99, 5, 6, 7, 8]).tolist()
        [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]

    Reference:
        R. Fried, T. Bernholt and U. Gather (2006), Repeated median and hybrid filters.
    """
    table = one_series(read_table(y))
    data = table.values
    variant = choice("variant", variant, _VARIANTS)
    narrowest = _FEWEST_VALUES if variant in ("MED", "RM") else 2 * _FEWEST_VALUES + 1
    width = count(f"width (for {variant})", width, narrowest)
    if width % 2 == 0:
        raise ValueError(f"width must be odd, so that the window has a middle; got {width}")
    if data.ndim not in (1, 2):
        raise ValueError(
            f"y has shape {data.shape}; give (T,) or (T, q), and use jax.vmap for a batch"
        )
    if len(data) < width:
        raise ValueError(
            f"y has {len(data)} steps, fewer than width={width}; narrow the window, or put time "
            "on the first axis"
        )
    if table.times is None or (order := table.times.order) is None:
        return _hybrid(data, width, variant)
    return _hybrid(data[order], width, variant)[np.argsort(order)]
