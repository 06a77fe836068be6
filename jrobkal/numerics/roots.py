"""Deterministic root finding, differentiated by the implicit function theorem."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops

Equation = Callable[[Array], Array]


def bisect(
    falling: Equation, low: Array, high: Array, halvings: int = 6, secants: int = 6
) -> Array:
    """Return the root of a smooth decreasing function, without a gradient.

    Bisection narrows the bracket, then secant steps that must stay inside it add the remaining
    digits at a quarter of the cost.
    """

    def refine(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, trial, best, residual = carry
        value = falling(trial)
        low = jnp.where(value > 0, trial, low)
        high = jnp.where(value > 0, high, trial)
        secant = trial - value * (trial - best) / (value - residual)
        usable = (i >= halvings - 1) & (secant >= low) & (secant <= high)
        # Once converged the secant is 0/0 or noise, and the best point so far must not be lost.
        improved = ~(jnp.abs(value) > jnp.abs(residual))
        best = jnp.where(improved, trial, best)
        residual = jnp.where(improved, value, residual)
        return low, high, jnp.where(usable, secant, 0.5 * (low + high)), best, residual

    middle = 0.5 * (low + high)
    start: tuple[Array, ...] = low, high, middle, middle, jnp.full_like(middle, jnp.inf)
    *_, best, residual = loops.fori_loop(0, halvings + secants, refine, start)
    return jnp.where(jnp.isnan(residual), jnp.nan, best)


def implicit_root(equation: Equation, solve: Callable[[], Array], like: Array) -> Array:
    """Return the result of ``solve``, with the derivatives that ``equation(root) == 0`` implies."""

    def divide(linear: Equation, right: Array) -> Array:
        slope = linear(jnp.ones_like(right))
        return right / jnp.where(slope == 0, jnp.inf, slope)

    return lax.custom_root(equation, jnp.zeros_like(like), lambda *_: solve(), divide)
