"""Gaussian maximum likelihood given the outliers, by Fisher scoring.

If only variances are free, ``variances.py`` reads the score off the backward pass. Otherwise one
forward-mode pass gives the gradient and the information (Harvey 1989, Forecasting, Structural
Time Series Models and the Kalman Filter, section 3.4):

    I[i, j] = Σ ∂ᵢe' Δ⁻¹ ∂ⱼe + ½ tr(Δ⁻¹ ∂ᵢΔ Δ⁻¹ ∂ⱼΔ)

Steps are taken in the variances themselves, within bounds. So no units matter, there is no plateau
around a small variance as on a logarithmic scale, and one that belongs at 0 gets there.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend import eager_control, loops
from jrobkal.backend.algebra import matmul, solve
from jrobkal.backend.host import array_namespace, compiled_for_host, compiled_if_repeated, select
from jrobkal.fitting import variances
from jrobkal.fitting.parameters import Parameters, with_entries
from jrobkal.fitting.variances import LinearInVariances
from jrobkal.models.base import Model, lengthened_model
from jrobkal.models.validity import is_valid
from jrobkal.numerics.arithmetic import gram, ratio
from jrobkal.numerics.progress import count_pass
from jrobkal.search.scores import both_passes, filter_with_shocks
from jrobkal.search.shocks import Layout, Readings, Shocks, over_series

# Forward mode costs a pass for each parameter, so with more than this L-BFGS is faster.
MOST_SCORED = 32


class Problem(Parameters):
    """Parameters, and the series to estimate them from."""

    readings: Readings

    def model(self, values: Array) -> Model:
        """Return the model, as long as the padded series."""
        return lengthened_model(self.built(values), self.readings.y.shape[-2])

    def likelihood(self, values: Array, layout: Layout, shocks: Shocks) -> tuple[Array, ...]:
        """Return the log-likelihood, whether it is precise, and all ``e``, ``Δ`` and ``Δ⁻¹``.

        The log-likelihood is -inf for a model that is invalid or has another diffuse start.
        """
        model = self.model(values)

        def one(readings: Readings, layout: Layout, shocks: Shocks) -> tuple[Array, ...]:
            forward, _ = filter_with_shocks(model, readings, layout.directions, shocks)
            filtered, start, accurate = forward
            return (
                start.log_likelihood,
                accurate & ~start.is_diffuse.any(),
                matmul(filtered.innovation, start.estimate),
                filtered.innovation_cov,
                jax.vmap(gram)(filtered.whiten.mT),
            )

        each, precise, *steps = over_series(one, self.readings, layout, shocks)
        usable = self.keeps_start(model) & is_valid(model) & ~jnp.isnan(each.sum())
        return jnp.where(usable, each.sum(), -jnp.inf), precise.all(), *steps


class Iterate(NamedTuple):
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


def begin(problem: Problem, iterations: int) -> Iterate:
    """Return the state before the first iteration."""
    dtype = problem.start.dtype
    size = len(problem.free)
    zeros = np.zeros(size, dtype)
    infinite = np.full((), np.inf, dtype)
    fields: dict[str, Any] = {
        "log_likelihood": -infinite,
        "gradient": zeros,
        "move": zeros,
        "expected_gain": infinite,
        "vanishing": zeros > 0,
        "precise": np.False_,
        "iteration": np.int32(0),
        "losses": np.full(iterations, infinite),
    }
    return Iterate(problem.start, **fields)


def _best_within(
    gradient: Array, information: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Maximize a quadratic log-likelihood within bounds, and return the move and its gain.

    This is the active set method. Newton's step is cut short at the first bound, which then holds
    its parameter until the gradient points away from it.
    """
    xp = array_namespace(gradient)
    size = len(gradient)
    index = xp.arange(size)
    identity = xp.eye(size, dtype=gradient.dtype)
    own = information.diagonal()
    known = own > 0
    scale = xp.where(known, own, 1) ** -0.5
    ridge = float(np.finfo(own.dtype).eps) ** 0.5 * identity
    correlation = information * scale[:, None] * scale[None] + ridge

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        move, held, turn, _ = carry
        free = known & ~held
        slope = xp.where(free, gradient - matmul(information, move), 0)
        matrix = xp.where(free[:, None] & free[None], correlation, identity)
        newton = scale * solve(matrix, (scale * slope)[:, None])[:, 0]
        bound = xp.where(newton < 0, low, high)
        room = xp.where(newton == 0, np.inf, (bound - move) / xp.where(newton == 0, 1, newton))
        stopped = (index == room.argmin()) & (room < 1)
        move = xp.where(stopped, bound, move + xp.minimum(room.min(), 1) * newton)
        slope = scale * (gradient - matmul(information, move))
        inward = xp.where(held, xp.where(move <= low, slope, -slope), 0)
        released = (index == inward.argmax()) & (inward > 0) & ~stopped.any()
        goes_on = (stopped | released).any() & (turn < 3 * size)
        return move, (held | stopped) & ~released, turn + 1, goes_on

    start: Any = xp.zeros_like(gradient), index < 0, np.int32(0), np.True_
    move = eager_control.until_done(lambda carry: carry[-1], advance, start, gradient)[0]
    return move, (move * (gradient - 0.5 * matmul(information, move))).sum()


@compiled_for_host
def _by_derivatives(
    problem: Problem, layout: Layout, shocks: Shocks, values: Array, units: Array
) -> tuple[Array, ...]:
    """Return the log-likelihood, whether it is precise, its score and its information."""
    free = np.array(problem.free)

    def likelihood(x: Array) -> tuple[Array, ...]:
        return problem.likelihood(values.at[free].set(x), layout, shocks)

    along = jax.vmap(lambda x: jax.jvp(likelihood, (values[free],), (x,)), out_axes=(None, 0))
    (value, precise, _, _, precision), (score, _, errors, covs, precisions) = along(jnp.diag(units))
    weighted = (precision[None] * errors[..., None, :]).sum(-1)
    information = matmul(errors.reshape(len(free), -1), weighted.reshape(len(free), -1).T)
    information -= 0.5 * matmul(covs.reshape(len(free), -1), precisions.reshape(len(free), -1).T)
    return value, precise, score, information


def _by_disturbances(
    problem: Problem, layout: Layout, shocks: Shocks, values: Array, units: Array
) -> tuple[Array, ...]:
    """Return the same for a model in which only variances are free."""
    model = problem.model(values)
    linear = problem.model_at
    assert isinstance(linear, LinearInVariances)

    def one(readings: Readings, layout: Layout, shocks: Shocks) -> tuple[Array, ...]:
        passes = both_passes(model, readings, layout.directions, shocks)
        _, start, accurate = passes.forward
        terms = variances.score_and_information(linear, passes, units)
        return accurate & ~start.is_diffuse.any(), start.log_likelihood, *terms

    precise, *terms = over_series(one, problem.readings, layout, shocks)
    value, *terms = (x.sum(0) for x in terms) if problem.readings.y.ndim == 3 else terms
    return value, precise.all(), *variances.rescaled_information(*terms)


def _scoring_step(problem: Problem, layout: Layout, shocks: Shocks, iterate: Iterate) -> Iterate:
    """Try the move. Plan the next one from there if it gains, and shorten it if it does not."""
    count_pass()
    xp = array_namespace(problem.start)
    free = np.array(problem.free)
    here = iterate.values[free] + iterate.move
    values = problem.invertible(with_entries(iterate.values, problem.free, here))
    here = values[free]
    eps = float(np.finfo(values.dtype).eps)
    # Each derivative is in its own parameter's unit, so that float32 holds their products.
    unit = xp.where(problem.scales, xp.maximum(here, eps * problem.start[free]), 1)
    linear = isinstance(problem.model_at, LinearInVariances)
    evaluate = _by_disturbances if linear else _by_derivatives
    value, precise, slopes, information = evaluate(problem, layout, shocks, values, unit)
    # Where the model does not fit, the true curvature is not Fisher's. Near the top, the last move
    # has measured it.
    step = iterate.move / unit
    change = iterate.gradient * unit - slopes
    expected = matmul(information, step)
    measured = (step * change).sum()
    assumed = (step * expected).sum()
    secant = ratio(xp.outer(change, change), measured)
    secant -= ratio(xp.outer(expected, expected), assumed)
    is_near = (assumed < 1) & (measured > 0.1 * assumed) & (assumed > 0)
    information = information + xp.where(is_near, secant, 0)

    # A variance falls tenfold at most, so as not to skip a maximum on its way to 0, and faster once
    # it has done so.
    relative = here / unit
    reach = xp.maximum(xp.abs(here), 4)
    falling = xp.where(iterate.vanishing & (iterate.move <= -8 * here), 0.999, 0.9).astype(
        here.dtype
    )
    highest = xp.where(problem.scales, xp.maximum(1e4, problem.start[free] / unit), reach)
    lowest = xp.where(problem.scales, -relative, -reach)
    unlimited, expected_gain = _best_within(slopes, information, lowest, highest)
    limit = xp.where(problem.scales, falling * lowest, lowest)
    move = loops.cond(
        (unlimited < limit).any(),
        lambda: _best_within(slopes, information, limit, highest)[0],
        lambda: unlimited,
    )

    usable = xp.isfinite(value) & xp.isfinite(expected_gain)
    gained = usable & (value >= iterate.log_likelihood - 16 * eps * xp.abs(value))
    vanishing = problem.scales & (unlimited <= -relative)
    taken = iterate._replace(
        values=values,
        log_likelihood=value,
        gradient=slopes / unit,
        move=move * unit,
        expected_gain=expected_gain,
        vanishing=vanishing,
        precise=precise,
    )
    # A quarter of the move can gain at most about half as much.
    shortened = iterate._replace(
        move=iterate.move / 4,
        expected_gain=xp.where(xp.isinf(iterate.log_likelihood), 0, iterate.expected_gain / 2),
    )
    following = select(gained, taken, shortened)
    loss = -following.log_likelihood / xp.isfinite(problem.readings.y).sum().astype(value.dtype)
    is_now = xp.arange(len(iterate.losses), dtype=np.int32) == iterate.iteration
    losses = xp.where(is_now, loss, iterate.losses)
    return following._replace(iteration=iterate.iteration + 1, losses=losses)


@compiled_if_repeated
def _ascend(
    problem: Problem, layout: Layout, shocks: Shocks, iterate: Iterate, tolerance: Array
) -> Iterate:
    def goes_on(iterate: Iterate) -> Array:
        # New shocks need their likelihood, even if no iteration is left for a move.
        allowed = (iterate.iteration < len(iterate.losses)) | (iterate.expected_gain == np.inf)
        return (iterate.expected_gain > tolerance) & allowed

    return eager_control.until_done(
        goes_on, partial(_scoring_step, problem, layout, shocks), iterate, problem
    )


def maximize(
    problem: Problem, layout: Layout, shocks: Shocks, iterate: Iterate, anew: Any, tolerance: Any
) -> Iterate:
    """Climb until less than ``tolerance`` is left to gain. ``anew`` says the shocks changed."""
    infinite: Any = np.full((), np.inf, problem.start.dtype)
    restarted = iterate._replace(
        log_likelihood=-infinite, move=0 * iterate.move, expected_gain=infinite
    )
    return _ascend(problem, layout, shocks, select(anew, restarted, iterate), tolerance)
