"""The paper's criteria on a standardized law (``E R² = 1``)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.calibration.law import Law
from jrobkal.numerics.roots import bisect, implicit_root

# Beyond this many standard deviations nothing is ever clipped, even in float64.
_NEVER = 40.0


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _solve(
    equation: Callable[[Law, Array], Array], law: Law, low: Array, high: Array, halvings: int = 6
) -> Array:
    def solve() -> Array:
        return bisect(lambda x: equation(law.frozen(), x), low, high, halvings)

    return implicit_root(lambda x: equation(law, x), solve, high)


def _with_limits(share: Array, height: Callable[[Array], Array]) -> Array:
    """Return a height that falls from infinity at a share of 0 to zero at 1."""
    inside = ~((share <= 0) | (share >= 1))
    at_limit = jnp.where(share <= 0, jnp.inf, 0)
    return jnp.where(inside, height(jnp.where(inside, share, 0.5)), at_limit)


@jax.jit
def height_at_radius(law: Law, radius: Array) -> Array:
    """Solve ``(1 - r) E(R - b)₊ = r b``."""

    def height(r: Array) -> Array:
        # Jensen's inequality and Gaussian concentration bound b / (1 - r) on both sides.
        high = 2 + jnp.sqrt(-2 * jnp.log(r))
        scaled = _solve(
            lambda law, x: _log(law.overshoot((1 - r) * x)) - jnp.log(r * x),
            law,
            jnp.full_like(r, 0.75),
            high,
        )
        return (1 - r) * scaled

    return _with_limits(radius, height)


@jax.jit
def height_at_loss(law: Law, share: Array) -> Array:
    """Return the height that loses the given share of what a height of 0 would."""

    def height(s: Array) -> Array:
        high = 1.5 + jnp.sqrt(-2 * jnp.log(s))
        return _solve(lambda law, b: _log(law.loss(b)) - jnp.log(s), law, jnp.zeros_like(s), high)

    return _with_limits(share, height)


def radius_at_height(law: Law, b: Array) -> Array:
    """Return the radius at which ``b`` is minimax."""
    b = jnp.minimum(b, _NEVER)
    overshoot = jnp.maximum(law.overshoot(b), 0)
    return overshoot / (overshoot + b)


def loss_at_height(law: Law, b: Array) -> Array:
    """Return the loss at ``b``, as a share of the loss at 0."""
    return jnp.maximum(law.loss(jnp.minimum(b, _NEVER)), 0)


def least_favorable(law: Law, error: Array, low: Array, high: Array, criterion: str) -> Array:
    """Find the radius that hedges best between ``low`` and ``high``.

    ``error`` is the MSE of Kalman's filter.

    The worst MSE of ``b(r)`` at a true radius ``s`` is ``A(r) + s B(r)``. The search runs over
    the height, since ``r``, ``A`` and ``B`` are all explicit in it.
    """

    def risks(law: Law, b: Array) -> tuple[Array, Array]:
        loss = loss_at_height(law, b)
        return error + loss, 1 - loss + b * b

    ends = jnp.minimum(jax.vmap(height_at_radius, (None, 0))(law, jnp.stack([low, high])), _NEVER)
    ideal, bias = jax.vmap(risks, (None, 0))(law, ends)

    def balance(law: Law, b: Array) -> Array:
        a_here, b_here = risks(law, b)
        if criterion == "paper":
            at_low = (a_here, ideal[0])
            at_high = (b_here, bias[1])
        else:
            at_low = a_here + low * b_here, ideal[0] + low * bias[0]
            at_high = a_here + high * b_here, ideal[1] + high * bias[1]
        return _log(at_low[0]) - _log(at_low[1]) - _log(at_high[0]) + _log(at_high[1])

    b = _solve(balance, law, ends[1], ends[0], halvings=14)
    # At high = 1 the paper's equation has B = 0 in a denominator, and no useful solution.
    degenerate = (low > high) | ((high >= 1) & (criterion == "paper"))
    return jnp.where(degenerate, jnp.nan, jnp.where(low == high, low, radius_at_height(law, b)))
