"""Gaussian maximum likelihood given the outliers, by Fisher scoring.

One forward-mode pass gives the gradient and the information (Harvey 1989, Forecasting, Structural
Time Series Models and the Kalman Filter, section 3.4):

    I[i, j] = Σ ∂ᵢe' Δ⁻¹ ∂ⱼe + ½ tr(Δ⁻¹ ∂ᵢΔ Δ⁻¹ ∂ⱼΔ)

Steps are taken in the variances themselves, within bounds. So no units matter, there is no plateau
around a small variance as on a logarithmic scale, and one that belongs at 0 gets there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jrobkal.backend import driven, loops
from jrobkal.backend.algebra import diagonal, invert, matmul
from jrobkal.backend.batches import over_series
from jrobkal.inference.search.scores import run_forward
from jrobkal.inference.search.shocks import Layout, Readings, Shocks, layouts
from jrobkal.learning.parameters import Parameters
from jrobkal.models.base import Model, lengthened_model
from jrobkal.models.system import is_valid
from jrobkal.numerics.arithmetic import gram, ratio
from jrobkal.numerics.functions import call

_SWEEPS = 40
# Forward mode costs a pass for each parameter, so with more than this L-BFGS is faster.
MOST_SCORED = 32


class Problem(Parameters):
    """Parameters, and the series to estimate them from."""

    readings: Readings

    def model(self, values: Array) -> Model:
        """Return the model, as long as the padded series."""
        return lengthened_model(call(self.model_at, values), self.readings.y.shape[1])

    def likelihood(self, values: Array, layout: Layout, shocks: Shocks) -> tuple[Array, ...]:
        """Return the log-likelihood, whether it is precise, and all ``e``, ``Δ`` and ``Δ⁻¹``.

        The log-likelihood is -inf for a model that is invalid or has another diffuse start.
        """
        model = self.model(values)

        def one(readings: Readings, layout: Layout, shocks: Shocks) -> tuple[Array, ...]:
            filtered, start, accurate = run_forward(model, readings, layout, shocks)
            return (
                start.log_likelihood,
                accurate & start.identified,
                matmul(filtered.innovation, start.estimate),
                filtered.innovation_cov,
                jax.vmap(gram)(filtered.whiten.mT),
            )

        each, precise, *steps = over_series(one, self.readings, layout, shocks)
        usable = (
            self.keeps_start(model) & is_valid(lax.stop_gradient(model)) & ~jnp.isnan(each.sum())
        )
        return jnp.where(usable, each.sum(), -jnp.inf), precise.all(), *steps


class Ascent(NamedTuple):
    """The best ``values`` so far, their log-likelihood and gradient, and the next ``move``.

    ``expected_gain`` is what the log-likelihood may still gain, and ``vanishing`` marks the scales
    that belong at 0. ``precise`` says that the filter kept its digits there, and identified its
    start.
    """

    values: Array
    log_likelihood: Array
    gradient: Array
    move: Array
    expected_gain: Array
    vanishing: Array
    precise: Array
    iteration: Array
    losses: Array


def begin(problem: Problem, iterations: int) -> Ascent:
    """Return the state before the first iteration."""
    dtype = problem.start.dtype
    size = len(problem.free)
    zeros = np.zeros(size, dtype)
    infinite = np.full((), np.inf, dtype)
    fields: Any = (
        -infinite,
        zeros,
        zeros,
        infinite,
        zeros > 0,
        np.False_,
        np.int32(0),
        np.full(iterations, infinite),
    )
    return Ascent(problem.start, *fields)


def _best_within(
    gradient: Array, information: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Maximize a quadratic log-likelihood within bounds, and return the move and its gain."""
    own = diagonal(information)
    size = len(gradient)

    def improve(turn: Array, move: Array) -> Array:
        i = turn % size
        return move.at[i].set(
            jnp.clip(
                move[i] + ratio(gradient[i] - (information[i] * move).sum(), own[i]),
                low[i],
                high[i],
            )
        )

    def gain(move: Array) -> Array:
        return (move * (gradient - 0.5 * matmul(information, move))).sum()

    # Newton's move is exact unless it meets a bound, and coordinates alone are slow along a ridge.
    ridge = jnp.where(own > 0, float(jnp.finfo(own.dtype).eps) ** 0.5 * own, 1)
    newton = jnp.clip(matmul(invert(information + jnp.diag(ridge)), gradient), low, high)
    move = loops.fori_loop(0, _SWEEPS * size, improve, jnp.where(gain(newton) > 0, newton, 0))
    return move, gain(move)


@jax.jit
def iterate(problem: Problem, layout: Layout, shocks: Shocks, ascent: Ascent) -> Ascent:
    """Try the move. Plan the next one from there if it gains, and shorten it if it does not."""
    free = np.array(problem.free)
    size = len(problem.free)
    values = ascent.values.at[free].add(ascent.move)
    here = values[free]
    eps = float(jnp.finfo(values.dtype).eps)

    def along(direction: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return jax.jvp(
            lambda x: problem.likelihood(values.at[free].set(x), layout, shocks),
            (here,),
            (direction,),
        )

    # Each derivative is in its own parameter's unit, so that float32 holds their products.
    unit = jnp.where(problem.scales, jnp.maximum(here, eps * problem.start[free]), 1)
    (value, precise, _, _, precision), derivatives = jax.vmap(along, out_axes=(None, 0))(
        jnp.diag(unit)
    )
    slopes, _, errors, covs, precisions = derivatives
    weighted = (precision[None] * errors[..., None, :]).sum(-1)
    information = matmul(errors.reshape(size, -1), weighted.reshape(size, -1).T)
    information -= 0.5 * matmul(covs.reshape(size, -1), precisions.reshape(size, -1).T)

    # Where the model does not fit, the true curvature is not Fisher's. Near the top, the last move
    # has measured it.
    step = ascent.move / unit
    change = ascent.gradient * unit - slopes
    expected = matmul(information, step)
    measured = (step * change).sum()
    assumed = (step * expected).sum()
    secant = ratio(jnp.outer(change, change), measured) - ratio(
        jnp.outer(expected, expected), assumed
    )
    information += jnp.where((assumed < 1) & (measured > 0.1 * assumed) & (assumed > 0), secant, 0)

    # A variance falls tenfold at most, so as not to skip a maximum on its way to 0, and faster once
    # it has done so.
    relative = here / unit
    reach = jnp.maximum(jnp.abs(here), 4)
    falling = jnp.where(ascent.vanishing & (ascent.move <= -8 * here), 0.999, 0.9)
    highest = jnp.where(problem.scales, jnp.maximum(1e4, problem.start[free] / unit), reach)
    lows = jnp.where(
        problem.scales[None],
        -relative[None] * jnp.stack([falling, jnp.ones_like(falling)]),
        -reach[None],
    )
    (move, unlimited), (_, expected_gain) = jax.vmap(_best_within, (None, None, 0, None))(
        slopes, information, lows, highest
    )

    usable = jnp.isfinite(value) & jnp.isfinite(expected_gain)
    gained = usable & (value >= ascent.log_likelihood - 16 * eps * jnp.abs(value))
    vanishing = problem.scales & (unlimited <= -relative)
    taken = ascent._replace(
        values=values,
        log_likelihood=value,
        gradient=slopes / unit,
        move=move * unit,
        expected_gain=expected_gain,
        vanishing=vanishing,
        precise=precise,
    )
    # A quarter of the move can gain at most about half as much.
    shortened = ascent._replace(
        move=ascent.move / 4,
        expected_gain=jnp.where(jnp.isinf(ascent.log_likelihood), 0, ascent.expected_gain / 2),
    )
    following = optax.tree.where(gained, taken, shortened)
    loss = -following.log_likelihood / jnp.isfinite(problem.readings.y).sum().astype(value.dtype)
    return following._replace(
        iteration=ascent.iteration + 1, losses=ascent.losses.at[ascent.iteration].set(loss)
    )


@jax.jit
def _goes_on(tolerance: Array, ascent: Ascent) -> Array:
    return (ascent.expected_gain > tolerance) & (ascent.iteration < len(ascent.losses))


@jax.jit
def _restarted(ascent: Ascent, anew: Array) -> Ascent:
    infinite = jnp.full_like(ascent.expected_gain, jnp.inf)
    return optax.tree.where(
        anew,
        ascent._replace(log_likelihood=-infinite, move=0 * ascent.move, expected_gain=infinite),
        ascent,
    )


def maximize(
    problem: Problem,
    shocks: Shocks,
    ascent: Ascent,
    anew: Any,
    tolerance: Any,
    report: Callable[[Ascent], Any] = lambda _: None,
) -> Ascent:
    """Climb until less than ``tolerance`` is left to gain. ``anew`` says the shocks changed."""

    def once(ascent: Ascent) -> Ascent:
        report(ascent)
        return iterate(
            problem, layouts(problem.model(ascent.values), problem.readings), shocks, ascent
        )

    return driven.until_done(
        partial(_goes_on, tolerance), once, _restarted(ascent, anew), (problem, shocks)
    )
