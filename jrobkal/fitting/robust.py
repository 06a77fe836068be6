"""The default fit: Gaussian maximum likelihood and the whole-series search, in turns.

1. Fit roughly with no outliers.
2. Search and fit in turns, until the outliers stay the same.
3. Mild outliers can hide in the variances that they have inflated. So turn on the most suspect
   readings, go on as in 2, and keep the result if it is more probable. Then do the same with jumps.
4. If the outliers are too many to be exceptions, fit without any.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend import eager_control, loops
from jrobkal.backend.host import (
    array_namespace,
    compiled_for_host,
    compiled_unless_on_host,
    on_host,
    select,
)
from jrobkal.fitting import parameters, scoring
from jrobkal.fitting.parameters import with_entries
from jrobkal.fitting.scoring import Iterate, Problem
from jrobkal.methods.switching import Switching
from jrobkal.methods.switching.rates import updated_rate
from jrobkal.numerics import descent
from jrobkal.numerics.progress import count_pass, showing_passes
from jrobkal.search import prior, sweeps
from jrobkal.search.shocks import Layout, Shocks, all_off, at_rest, layouts, repeats

_GAUSSIAN, _SETTLING = 0, 1
# Each trial is followed by a phase that checks it.
_TRYING_READINGS, _TRYING_JUMPS = 2, 4
_POLISHING, _DONE = 6, 7
_MOST_TURNS = 8
_NEGLIGIBLE = 0.5
# What the log-likelihood may still gain: while outliers are being found, and at the end. The latter
# leaves the estimates within a seventieth of their standard errors.
_ROUGH = 0.1
TOLERANCE = 1e-4
# Outliers are the few exceptions to a model. Beyond this share of the steps, the model is wrong.
_MOST_FLAGGED = 0.25
# Likewise beyond this share of jumps among the readings that changed, once there are more than a
# dozen.
_MOST_JUMPS = 0.125
_FEW_JUMPS = 12
_FEW_EXCEPTIONS = 3


class Answer(NamedTuple):
    """Parameters with their outliers, and the log-probability of both."""

    iterate: Iterate
    shocks: Shocks
    log_prior: Array
    contrast: Array


class _Turn(NamedTuple):
    current: Answer
    accepted: Answer
    phase: Array
    turns: Array
    too_many: Array


class RobustFit(NamedTuple):
    """The fit; whether outliers were too many, and the share of readings that are ``repeated``."""

    values: Array
    method: Switching
    converged: Array
    answer: Answer
    too_many: Array
    repeated: Array


def _runs_and_steps(on: Array, dtype: Any) -> tuple[Array, Array]:
    """Count the runs of steps at which any of these shocks is on, and those steps."""
    hit = on.any(-1, keepdims=True)
    return prior.starts(hit).sum().astype(dtype), hit.sum().astype(dtype)


def _has_too_many_outliers(y: Array, shocks: Shocks) -> Array:
    """Tell whether the outliers are too many to be exceptions."""
    xp = array_namespace(y)
    observed = xp.isfinite(y)
    jumps, bad = xp.split(shocks.on, [-y.shape[-1] % shocks.on.shape[-1]], -1)
    flagged = jumps.any(-1) | (2 * bad.sum(-1) > observed.sum(-1))
    changes = (observed & ~repeats(y)).any(-1)
    flagged, steps, changes = (
        x.sum().astype(y.dtype) for x in (flagged, observed.any(-1), changes)
    )
    runs, _ = _runs_and_steps(jumps, y.dtype)
    most_jumps = xp.maximum(_MOST_JUMPS * changes, _FEW_JUMPS)
    return (flagged > _MOST_FLAGGED * steps) | (runs > most_jumps)


def _is_intermittent(y: Array, shocks: Shocks) -> Array:
    """Tell whether the readings that were flagged are most of those that differ from a constant.

    The noise would then be estimated at about 0, which they refute. A rare exception to a constant
    is still a bad reading, unless that constant is the 0 between sales or other events.
    """
    xp = array_namespace(y)
    observed = xp.isfinite(y)
    resting = at_rest(y)
    differs = observed & ~resting
    flagged = differs & shocks.on[..., -y.shape[-1] :]
    count, differing, bad = (x.sum().astype(y.dtype) for x in (observed, differs, flagged))
    are_events = xp.where(resting, y == 0, y >= 0).all()
    many = bad >= xp.maximum(_FEW_EXCEPTIONS, 0.02 * count)
    return resting.any() & (3 * bad > differing) & (are_events | many)


def _returning_to(earlier: Answer, now: Answer) -> Answer:
    """Return an earlier answer, with the iterations counted so far."""
    iterate = earlier.iterate._replace(iteration=now.iterate.iteration, losses=now.iterate.losses)
    return earlier._replace(iterate=iterate)


@compiled_unless_on_host
def _adopt_shocks(turn: _Turn, found: Answer, searched: Array) -> tuple[Answer, Array, Array]:
    """Take up the search's shocks. Also return whether they changed, and the next tolerance."""
    xp = array_namespace(found.log_prior, turn.phase)
    # A trial whose outliers have all been taken back is where it began.
    undone = (
        searched & (turn.phase > _SETTLING) & (found.shocks.on == turn.accepted.shocks.on).all()
    )
    before = select(undone, _returning_to(turn.accepted, turn.current), turn.current)
    changed = (found.shocks.on != before.shocks.on).any()
    after = found._replace(iterate=before.iterate)
    # The same shocks stay as they were, so that the likelihood need not be found again.
    same = before._replace(contrast=xp.where(searched, after.contrast, before.contrast))
    rescaled = ~undone & (xp.abs(after.log_prior - before.log_prior) > 1)
    anew = searched & (changed | rescaled)
    # A rough fit may have stopped on a plateau, from which the wrong jumps would look suspect.
    # The first is close too, so that the outliers do not depend on the starting values.
    is_first = (turn.phase == _GAUSSIAN) & ~before.shocks.on.any()
    closely = is_first | (turn.phase == _POLISHING) | ((turn.phase == _SETTLING) & ~anew)
    tolerance = xp.where(closely, TOLERANCE, _ROUGH).astype(before.log_prior.dtype)
    return select(anew, after, same), anew | turn.too_many, tolerance


@compiled_unless_on_host
def _next(problem: Problem, turn: _Turn, answer: Answer, changed: Array) -> _Turn:
    xp = array_namespace(problem.start)

    def total(answer: Answer) -> Array:
        """Score an answer, with Schwarz's price for each variance that is not 0.

        A variance that imitates a jump was fitted to it, and must pay for that.
        """
        iterate = answer.iterate
        count = xp.isfinite(problem.readings.y).sum().astype(iterate.expected_gain.dtype)
        price = xp.where(iterate.vanishing, 0, 0.5 * xp.log(count)).sum()
        return iterate.log_likelihood + answer.log_prior - price

    phase = turn.phase
    tries = (phase == _TRYING_READINGS) | (phase == _TRYING_JUMPS)
    searches = (phase > _GAUSSIAN) & (phase < _POLISHING) & ~tries
    # Outliers that only trade places at the same probability have converged.
    matters = ~(xp.abs(total(answer) - total(turn.current)) < _NEGLIGIBLE)
    again = changed & matters & searches & (turn.turns < _MOST_TURNS)
    following = xp.where(again, phase, xp.where(tries & ~changed, phase + 2, phase + 1))
    checked = searches & ~again
    failed = checked & (phase != _SETTLING) & (total(turn.accepted) >= total(answer))
    current = select(failed, _returning_to(turn.accepted, answer), answer)
    accepted = select(checked, current, turn.accepted)
    y = problem.readings.y
    too_many = loops.cond(
        following == _POLISHING,
        lambda: _has_too_many_outliers(y, current.shocks) | _is_intermittent(y, current.shocks),
        lambda: xp.asarray(False),
    )
    none, log_prior = jax.tree.map(xp.zeros_like, (current.shocks, current.log_prior))
    afresh = current.iterate._replace(values=problem.start)
    current = select(too_many, Answer(afresh, none, log_prior, current.contrast), current)
    return _Turn(
        current=current,
        accepted=accepted,
        phase=following,
        turns=xp.where(again, turn.turns + 1, 0),
        too_many=turn.too_many | too_many,
    )


@compiled_unless_on_host
def _outcome(problem: Problem, method: Switching, turn: _Turn) -> RobustFit:
    xp = array_namespace(problem.start)
    answer = turn.current
    y = problem.readings.y
    free = np.array(problem.free)
    iterate = answer.iterate
    dtype = y.dtype
    converged = (iterate.expected_gain <= TOLERANCE) & xp.isfinite(iterate.log_likelihood)
    estimates = xp.where(iterate.vanishing & converged, 0, iterate.values[free])
    exposure = xp.isfinite(y).any(-1).sum().astype(dtype)

    def learned(on: Array, rate: Array, persistence: Array) -> tuple[Array, Array]:
        runs, count = _runs_and_steps(on, dtype)
        rate = xp.where(turn.too_many, 0, updated_rate(rate, runs, exposure))
        return rate, prior.updated_persistence(persistence, runs, count)

    on = answer.shocks.on
    size = y.shape[-1]
    io_rate, io_persistence = learned(on[..., :-size], method.io_rate, method.io_persistence)
    ao_rate, ao_persistence = learned(on[..., -size:], method.ao_rate, method.ao_persistence)
    pairs = xp.isfinite(y[..., 1:, :]) & xp.isfinite(y[..., :-1, :])
    pairs, repeated = (x.reshape(-1, size).sum(0).astype(dtype) for x in (pairs, repeats(y)))
    return RobustFit(
        values=with_entries(iterate.values, problem.free, estimates),
        method=Switching(ao_rate, io_rate, ao_persistence, io_persistence, method.lag),
        converged=converged,
        answer=answer,
        too_many=turn.too_many,
        repeated=(repeated / xp.maximum(pairs, 1)).max(),
    )


@compiled_for_host
def _descend(
    problem: Problem,
    layout: Layout,
    shocks: Shocks,
    iterate: Iterate,
    optimizer: descent.Optimizer | None,
) -> Iterate:
    """Do what ``scoring.maximize`` does by L-BFGS or a user's optimizer, as one iteration."""
    count = jnp.isfinite(problem.readings.y).sum().astype(iterate.expected_gain.dtype)
    zeros = jnp.zeros_like(iterate.move)
    iterations = len(iterate.losses)

    def loss(moves: Array) -> Array:
        values = parameters.moved(dataclasses.replace(problem, start=iterate.values), moves)
        return -problem.likelihood(values, layout, shocks)[0] / count

    start = descent.begin(optimizer, zeros, iterations)
    search = descent.optimize(loss, optimizer, start, jnp.int32(iterations))
    return iterate._replace(
        values=parameters.moved(dataclasses.replace(problem, start=iterate.values), search.best),
        log_likelihood=-search.loss * count,
        expected_gain=jnp.where(search.converged, 0, jnp.inf).astype(count.dtype),
        iteration=iterate.iteration + 1,
        losses=iterate.losses.at[iterate.iteration].set(search.loss),
    )


def _take_turn(
    problem: Problem, method: Switching, optimizer: descent.Optimizer | None, turn: _Turn
) -> _Turn:
    """Search for the outliers given the parameters, and then fit the parameters given those."""
    # A batch's passes run inside compiled loops, where they cannot move the bar.
    count_pass()
    options = sweeps.Options(
        fitting=np.True_,
        tries_jumps=turn.phase == _TRYING_JUMPS,
        tries_readings=turn.phase == _TRYING_READINGS,
    )
    model = problem.model(turn.current.iterate.values)
    layout = layouts(model, problem.readings)
    task = sweeps.Task(method, model, problem.readings, layout, options)

    def searched() -> Answer:
        found = sweeps.search(task, turn.current.shocks)
        log_prior = found.log_prior.sum()
        return Answer(turn.current.iterate, found.shocks, log_prior, found.contrast.max())

    keeps_shocks = (turn.phase == _GAUSSIAN) | (turn.phase == _POLISHING)
    found = eager_control.first_or_else(turn.current, keeps_shocks, searched)
    answer, changed, tolerance = _adopt_shocks(turn, found, ~keeps_shocks)
    if optimizer is None and len(problem.free) <= scoring.MOST_SCORED:
        iterate = scoring.maximize(
            problem, layout, answer.shocks, answer.iterate, changed, tolerance
        )
    else:
        iterate = _descend(problem, layout, answer.shocks, answer.iterate, on_host(optimizer))
    return _next(problem, turn, answer._replace(iterate=iterate), changed)


def _take_turns(
    problem: Problem,
    method: Switching,
    optimizer: descent.Optimizer | None,
    start: Answer,
    last_phase: Array,
) -> RobustFit:
    first: Any = np.int32(_GAUSSIAN), np.int32(0), np.array(False)
    turn = eager_control.until_done(
        lambda turn: turn.phase < last_phase,
        partial(_take_turn, problem, method, optimizer),
        _Turn(start, start, *first),
        (problem, method),
    )
    return _outcome(problem, method, turn)


_traced_turns = jax.jit(_take_turns)


def _first_answer(
    problem: Problem, iterations: int, earlier: Answer | None, searches: bool
) -> Answer:
    """Return the starting values with no outliers, or with those of an ``earlier`` answer."""
    off = all_off(problem.model(problem.start), problem.readings.y)
    iterate = scoring.begin(problem, iterations)
    if earlier is None:
        zero: Any = np.zeros((), problem.start.dtype)
        return Answer(iterate, off, zero, zero)
    if searches and earlier.iterate.values.shape == iterate.values.shape:
        iterate = iterate._replace(values=earlier.iterate.values)
    # A model with more states may have more jumps. They come before the bad readings.
    width = earlier.shocks.variance.shape[-1]
    added = [width - problem.readings.y.shape[-1]] * (off.variance.shape[-1] - width)
    shocks = Shocks._make(np.insert(x, added, 0, -1) for x in earlier.shocks)
    return earlier._replace(iterate=iterate, shocks=shocks)


def estimate(
    problem: Problem,
    method: Switching,
    optimizer: descent.Optimizer | None,
    iterations: int,
    progress: bool | None,
    earlier: Answer | None,
    searches: bool,
) -> RobustFit:
    """Fit robustly, starting from the outliers of an ``earlier`` answer if there is one.

    Unless it ``searches``, the fit keeps them.
    """
    problem, method = eager_control.frozen((problem, method))
    start = _first_answer(problem, iterations, earlier, searches)
    last_phase: Any = np.int32(_DONE if searches else _SETTLING)
    if eager_control.is_staged((problem, method)):
        return _traced_turns(problem, method, optimizer, start, last_phase)
    with showing_passes(progress):
        return _take_turns(problem, method, optimizer, start, last_phase)
