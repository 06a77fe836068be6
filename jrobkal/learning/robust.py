"""The default fit: Gaussian maximum likelihood and the whole-series search, in turns.

1. Fit with no outliers. This Gaussian answer is kept, in case the model does not suit the data.
2. Search and fit in turns, until the outliers stay the same.
3. A small jump can hide in the state variance that it has itself inflated. So turn on the most
   suspect ones, go on as in 2, and keep the result if it is more probable.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jrobkal.backend import driven
from jrobkal.inference.search import noise_level, prior, sweeps
from jrobkal.inference.search.shocks import Shocks, all_off, layouts
from jrobkal.learning import descent, parameters, scoring
from jrobkal.learning.scoring import Ascent, Problem
from jrobkal.methods.switching import Switching
from jrobkal.methods.switching.rates import updated_rate
from jrobkal.numerics.progress import progress_bar

_GAUSSIAN, _SETTLING, _TRYING_JUMPS, _CHECKING, _POLISHING, _DONE = range(6)
_MOST_TURNS = 8
# What the log-likelihood may still gain: while outliers are being found, and at the end. The latter
# leaves the estimates within a seventieth of their standard errors.
_ROUGH = 0.05
TOLERANCE = 1e-4
# Outliers are the few exceptions to a model. Beyond this share of the steps, the model is wrong.
_MOST_FLAGGED = 0.25
# Likewise beyond this share of jumps among the readings that changed, once there are more than a
# dozen.
_MOST_JUMPS = 0.125
_FEW_JUMPS = 12


class Answer(NamedTuple):
    """Parameters with their outliers, and the log-probability of both."""

    ascent: Ascent
    shocks: Shocks
    log_prior: Array
    contrast: Array


class _Turn(NamedTuple):
    current: Answer
    gaussian: Answer
    settled: Answer
    phase: Array
    turns: Array
    crowded: Array


class Outcome(NamedTuple):
    """The fit; whether outliers were too many, and the share of readings that are ``repeated``."""

    values: Array
    method: Switching
    converged: Array
    answer: Answer
    crowded: Array
    repeated: Array


def _by_kind(problem: Problem, shocks: Shocks) -> tuple[Array, Array]:
    """Return the jumps, and the bad readings."""
    size = problem.readings.y.shape[2]
    return shocks.on[..., :-size], shocks.on[..., -size:]


def _flagged_share(problem: Problem, shocks: Shocks) -> Array:
    """Return the share of steps with a jump, or at which most of the sensors are bad."""
    observed = jnp.isfinite(problem.readings.y)
    jumps, bad = _by_kind(problem, shocks)
    hit = jumps.any(2) | (2 * bad.sum(2) > observed.sum(2))
    return hit.sum().astype(shocks.variance.dtype) / jnp.maximum(observed.any(2).sum(), 1).astype(
        shocks.variance.dtype
    )


def _is_crowded(problem: Problem, shocks: Shocks) -> Array:
    """Tell whether the outliers are too many to be exceptions."""
    y = problem.readings.y
    dtype = shocks.variance.dtype
    changes = (jnp.isfinite(y) & ~jax.vmap(noise_level.repeats)(y)).any(2).sum().astype(dtype)
    jumps = (
        jax.vmap(prior.starts)(_by_kind(problem, shocks)[0].any(2, keepdims=True))
        .sum()
        .astype(dtype)
    )
    return (_flagged_share(problem, shocks) > _MOST_FLAGGED) | (
        jumps > jnp.maximum(_MOST_JUMPS * changes, _FEW_JUMPS)
    )


@jax.jit
def _options(turn: _Turn) -> tuple[Array, Array]:
    """Tell whether to search, and whether boldly."""
    return (turn.phase != _GAUSSIAN) & (turn.phase != _POLISHING), turn.phase == _TRYING_JUMPS


@jax.jit
def _found(turn: _Turn, state: sweeps.State) -> tuple[Answer, Array, Array]:
    """Take up the search's shocks. Also return whether they changed, and the next tolerance."""
    before = turn.current
    searched = state.sweeps.max() > 0
    changed = (state.shocks.on != before.shocks.on).any()
    after = Answer(before.ascent, state.shocks, state.log_prior.sum(), state.contrast.max())
    # The same shocks stay as they were, so that the likelihood need not be found again.
    same = before._replace(contrast=jnp.where(searched, after.contrast, before.contrast))
    rescaled = jnp.abs(after.log_prior - before.log_prior) > 1
    anew = searched & (changed | rescaled)
    # A rough fit may have stopped on a plateau, from which the wrong jumps would look suspect.
    closely = (turn.phase == _POLISHING) | ((turn.phase == _SETTLING) & ~anew)
    tolerance = jnp.where(closely, TOLERANCE, _ROUGH).astype(before.log_prior.dtype)
    return optax.tree.where(anew, after, same), anew, tolerance


@jax.jit
def _next(problem: Problem, turn: _Turn, answer: Answer, changed: Array) -> _Turn:
    def total(answer: Answer) -> Array:
        """Score an answer, with Schwarz's price for each variance that is not 0.

        A variance that imitates a jump was fitted to it, and must pay for that.
        """
        ascent = answer.ascent
        count = jnp.isfinite(problem.readings.y).sum().astype(ascent.expected_gain.dtype)
        return (
            ascent.log_likelihood
            + answer.log_prior
            - jnp.where(ascent.vanishing, 0, 0.5 * jnp.log(count)).sum()
        )

    def returning_to(earlier: Answer) -> Answer:
        """Return an earlier answer, with the iterations counted so far."""
        return earlier._replace(
            ascent=earlier.ascent._replace(
                iteration=answer.ascent.iteration, losses=answer.ascent.losses
            )
        )

    phase = turn.phase
    repeats = changed & ((phase == _SETTLING) | (phase == _CHECKING)) & (turn.turns < _MOST_TURNS)
    following = jnp.where(
        repeats, phase, jnp.where((phase == _TRYING_JUMPS) & ~changed, _POLISHING, phase + 1)
    )
    gaussian = optax.tree.where(phase == _GAUSSIAN, answer, turn.gaussian)
    settled = optax.tree.where(phase == _SETTLING, answer, turn.settled)
    ends = following == _POLISHING
    current = optax.tree.where(
        ends & (total(settled) >= total(answer)), returning_to(settled), answer
    )
    crowded = ends & _is_crowded(problem, current.shocks)
    current = optax.tree.where(crowded, returning_to(gaussian), current)
    return _Turn(
        current,
        gaussian,
        settled,
        following,
        jnp.where(repeats, turn.turns + 1, 0),
        turn.crowded | crowded,
    )


@jax.jit
def _unfinished(turn: _Turn) -> Array:
    return turn.phase < _DONE


@jax.jit
def _outcome(problem: Problem, method: Switching, turn: _Turn) -> Outcome:
    answer = turn.current
    y = problem.readings.y
    free = np.array(problem.free)
    ascent = answer.ascent
    dtype = y.dtype
    converged = (ascent.expected_gain <= TOLERANCE) & jnp.isfinite(ascent.log_likelihood)
    values = ascent.values.at[free].set(
        jnp.where(ascent.vanishing & converged, 0, ascent.values[free])
    )

    def learned(on: Array, rate: Array, persistence: Array) -> tuple[Array, Array]:
        runs = jax.vmap(prior.starts)(on.any(2, keepdims=True)).sum().astype(dtype)
        count = on.any(2).sum().astype(dtype)
        exposure = jnp.isfinite(y).any(2).sum().astype(dtype)
        rate = jnp.where(turn.crowded, 0, updated_rate(rate, runs, exposure))
        return rate, prior.updated_persistence(persistence, runs, count)

    jumps, bad = _by_kind(problem, answer.shocks)
    io_rate, io_persistence = learned(jumps, method.io_rate, method.io_persistence)
    ao_rate, ao_persistence = learned(bad, method.ao_rate, method.ao_persistence)
    pairs = jnp.maximum((jnp.isfinite(y[:, 1:]) & jnp.isfinite(y[:, :-1])).sum((0, 1)), 1).astype(
        dtype
    )
    repeated = (jax.vmap(noise_level.repeats)(y).sum((0, 1)).astype(dtype) / pairs).max()
    return Outcome(
        values,
        Switching(ao_rate, io_rate, ao_persistence, io_persistence, method.lag),
        converged,
        answer,
        turn.crowded,
        repeated,
    )


@partial(jax.jit, static_argnames="iterations")
def _descend(
    problem: Problem,
    shocks: Shocks,
    ascent: Ascent,
    optimizer: descent.Optimizer | None,
    iterations: int,
) -> Ascent:
    """Do what ``scoring.maximize`` does by L-BFGS or a user's optimizer, as one iteration."""
    count = jnp.isfinite(problem.readings.y).sum().astype(ascent.expected_gain.dtype)
    zeros = jnp.zeros_like(ascent.move)

    layout = layouts(problem.model(ascent.values), problem.readings)

    def loss(moves: Array) -> Array:
        return (
            -problem.likelihood(
                parameters.moved(ascent.values, problem.free, problem.scales, moves), layout, shocks
            )[0]
            / count
        )

    search = descent.optimize(
        loss, optimizer, descent.begin(optimizer, zeros, iterations), jnp.int32(iterations)
    )
    return ascent._replace(
        values=parameters.moved(ascent.values, problem.free, problem.scales, search.best),
        log_likelihood=-search.loss * count,
        expected_gain=jnp.where(search.converged, 0, jnp.inf).astype(count.dtype),
        iteration=ascent.iteration + 1,
        losses=ascent.losses.at[ascent.iteration].set(search.loss),
    )


def _estimate(
    problem: Problem,
    method: Switching,
    optimizer: descent.Optimizer | None,
    iterations: int,
    report: Callable[[Ascent], None] | None = None,
) -> Outcome:
    def take_turn(turn: _Turn) -> _Turn:
        searching, tries_jumps = _options(turn)
        model = problem.model(turn.current.ascent.values)
        state = sweeps.search(
            method,
            model,
            problem.readings,
            layouts(model, problem.readings),
            turn.current.shocks,
            sweeps.Options(active=searching, fitting=np.True_, tries_jumps=tries_jumps),
        )
        answer, changed, tolerance = _found(turn, state)
        if optimizer is None and len(problem.free) <= scoring.MOST_SCORED:
            ascent = scoring.maximize(problem, answer.shocks, answer.ascent, changed, tolerance)
        else:
            ascent = _descend(problem, answer.shocks, answer.ascent, optimizer, iterations)
        if report is not None:
            report(ascent)
        return _next(problem, turn, answer._replace(ascent=ascent), changed)

    zero: Any = np.zeros((), problem.start.dtype)
    start = Answer(
        scoring.begin(problem, iterations),
        all_off(problem.model(problem.start), problem.readings.y),
        zero,
        zero,
    )
    first: Any = np.int32(_GAUSSIAN), np.int32(0), np.array(False)
    return _outcome(
        problem,
        method,
        driven.until_done(
            _unfinished, take_turn, _Turn(start, start, start, *first), (problem, method)
        ),
    )


_estimate_traced = jax.jit(_estimate, static_argnames="iterations")


def estimate(
    problem: Problem,
    method: Switching,
    optimizer: descent.Optimizer | None,
    iterations: int,
    progress: bool | None,
) -> Outcome:
    """Fit robustly.

    Python drives an eager fit, so that it shares its compiled sweep with ``smooth``.
    """
    problem, method = driven.frozen((problem, method))
    if driven.is_staged((problem, method)):
        return _estimate_traced(problem, method, optimizer, iterations)
    with progress_bar(iterations, " iterations", progress) as bar:
        return _estimate(
            problem,
            method,
            optimizer,
            iterations,
            lambda ascent: bar.update(int(ascent.iteration) - bar.n),
        )
