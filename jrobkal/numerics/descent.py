"""The optimization loops behind ``tune`` and ``fit``. Each compiles the gradient only once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import matmul
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.lengths import indexed_on_host
from jrobkal.numerics.functions import Captured, capture, keyed_on
from jrobkal.numerics.progress import progress_bar
from jrobkal.numerics.trees import filler, is_traced

# The objective to differentiate; then the loss to report, and whether the point is allowed.
Objective = Callable[[Array], tuple[Array, tuple[Array, Array]]]

_SEGMENT = 5
_LONGEST_MOVE = 3.0
_LBFGS = optax.scale_by_lbfgs(memory_size=12)
_PROBES = (-16.0, -6.0, -2.0, 2.0, 6.0, 12.0, 20.0, 30.0, 42.0)


class Optimizer(NamedTuple):
    """An optax optimizer that can pass through ``jit``.

    ``searching`` is its update if that needs the objective, as a line search does.
    """

    update: Captured
    searching: Captured | None
    state: Any


class Search(NamedTuple):
    """The best point so far, the losses on the way, and the loop's own state.

    The losses of iterations that have not run yet are inf. ``undefined`` says that an optimizer
    has met a finite loss without a finite gradient.
    """

    iteration: Array
    done: Array
    converged: Array
    best: Array
    loss: Array
    losses: Array
    inner: Any
    undefined: Array


def _continue(search: Search, until: Array, iterate: Callable[[Search], Search]) -> Search:
    def body(search: Search) -> Search:
        return iterate(search)._replace(iteration=search.iteration + 1)

    return loops.while_loop(lambda search: ~search.done & (search.iteration < until), body, search)


def drive(
    segment: Callable[[Search, Array], Search],
    search: Search,
    arguments: Any,
    progress: bool | None,
) -> Search:
    """Call ``segment(search, until)`` until the search ends.

    An eager search runs in short segments, so that the progress bar can move.
    """
    iterations = len(search.losses)
    if is_staged((search, arguments)):
        search = segment(search, jnp.int32(iterations))
        return search._replace(losses=losses_so_far(search.losses, search.iteration))
    with progress_bar(iterations, " iterations", progress) as bar:
        while not search.done and (reached := int(search.iteration)) < iterations:
            search = segment(search, jnp.int32(min(reached + _SEGMENT, iterations)))
            bar.set_postfix(loss=float(search.loss), refresh=False)
            bar.update(int(search.iteration) - reached)
    return search._replace(losses=losses_so_far(search.losses, search.iteration))


def losses_so_far(losses: Array, iterations: Array) -> Array:
    """Return the losses of the iterations that were run.

    If traced they keep their length, and the rest is NaN.
    """
    if is_traced((losses, iterations)):
        return jnp.where(jnp.arange(len(losses), dtype=jnp.int32) < iterations, losses, filler())
    return indexed_on_host(losses, slice(int(iterations)))


def tolerance(like: Array) -> float:
    """Return the gradient below which a loss of order 1 counts as minimized."""
    return 1e-6 if jnp.finfo(like.dtype).bits > 32 else 3e-5


def _optax_update(
    rule: Any, gradient: Array, state: Any, point: Array, **extra: Any
) -> tuple[Array, Any]:
    """Call ``rule.update`` and keep the dtypes. optax's L-BFGS mixes float64 into float32 work."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        following = rule.update(gradient, state, point, **extra)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, (gradient, state))


def as_argument(optimizer: Any, start: Array) -> Optimizer:
    """Return the optimizer with what it reads now, such as a schedule's values."""
    rule = optax.with_extra_args_support(optimizer)
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), optimizer.init(start))
    used = []

    def update(
        gradient: Array, state: Any, point: Array, value: Array, value_fn: Any = None
    ) -> Any:
        return _optax_update(
            rule, gradient, state, point, value=value, grad=gradient, value_fn=value_fn
        )

    def stand_in(point: Array) -> Array:
        used.append(True)
        return point.sum()

    traced = capture(partial(update, value_fn=stand_in), start, state, start, start.sum())
    # A line search calls the objective, so it is traced with that. Its own trace then only tells
    # compilations apart.
    return Optimizer(traced, keyed_on(traced, update) if used else None, state)


def _best_jump(loss: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """Try each coordinate far away. Return the best point, its loss, and whether it has moved.

    A variance that is orders of magnitude too small sits on a plateau, where the gradient says
    that all is well.
    """
    axes = jnp.vstack([jnp.eye(len(point), dtype=point.dtype), jnp.ones_like(point)])
    jumps = jnp.vstack([jnp.zeros_like(point), *(length * axes for length in _PROBES)])
    values = lax.map(lambda jump: loss(point + jump), jumps)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    winner = jnp.argmin(values)
    # Leaving a plateau gains little at first, while sinking further into it gains nothing worth a
    # step.
    rounding = 32 * jnp.finfo(point.dtype).eps * (1 + jnp.abs(values[winner]))
    least = jnp.where(jumps[winner].sum() > 0, rounding, 10 * tolerance(values))
    gains = values[winner] + least < values[0]
    winner = jnp.where(gains, winner, 0)
    return point + jumps[winner], values[winner], gains


def descend(
    objective: Objective, optimizer: Optimizer, search: Search, until: Array, jumps: bool = False
) -> Search:
    """Follow an optax optimizer, and remember the best allowed point.

    With ``jumps``, it starts anew from a ``_best_jump`` where it has come to rest.
    """

    def value_at(point: Array) -> Array:
        return objective(point.astype(search.best.dtype))[0]

    def jump(search: Search) -> Search:
        point, loss, gains = _best_jump(value_at, search.best)
        no = jnp.array(False)
        anew = search._replace(done=no, converged=no, best=point, loss=loss)
        return optax.tree.where(gains, anew._replace(inner=(point, optimizer.state)), search)

    def iterate(before: Search) -> Search:
        point, state = before.inner
        (value, (loss, allowed)), gradient = jax.value_and_grad(objective, has_aux=True)(point)
        if optimizer.searching is None:
            updates, following = optimizer.update(gradient, state, point, value)
        else:
            updates, following = optimizer.searching(gradient, state, point, value, value_at)
        better = allowed & (loss <= before.loss)
        steepness = jnp.abs(gradient).max(initial=0)
        search = before._replace(
            done=~jnp.isfinite(value + steepness) | (steepness < tolerance(point) / 100),
            converged=jnp.where(better, steepness < 1e-3, before.converged),
            best=jnp.where(better, point, before.best),
            loss=jnp.where(better, loss, before.loss),
            losses=before.losses.at[before.iteration].set(loss),
            inner=(optax.apply_updates(point, updates), following),
            undefined=jnp.isfinite(value) & ~jnp.isfinite(gradient).all(),
        )
        if not jumps:
            return search
        ends = search.done | (search.iteration == len(search.losses) - 1)
        rests = search.converged & (ends | ~before.converged)
        return loops.cond(rests, jump, lambda same: same, search)

    return _continue(search, until, iterate)


class _QuasiNewton(NamedTuple):
    gradient: Array
    move: Array
    memory: Any
    probing: Array
    stationary: Array


def minimize(loss: Callable[[Array], Array], search: Search, until: Array) -> Search:
    """Minimize by L-BFGS with bounded steps, with a ``_best_jump`` first and before the end."""
    noise = 8 * jnp.finfo(search.best.dtype).eps
    fresh = _LBFGS.init(search.best)

    def probe(search: Search) -> Search:
        point, value, gains = _best_jump(loss, search.best)
        ends = ~gains & (search.inner.stationary | jnp.isinf(value))
        zero = jnp.zeros_like(search.best)
        return search._replace(
            done=ends,
            converged=ends & search.converged,
            best=point,
            loss=value,
            inner=_QuasiNewton(zero, zero, fresh, gains, jnp.array(False)),
        )

    def try_move(search: Search) -> Search:
        before: _QuasiNewton = search.inner
        trial = search.best + before.move
        value, gradient = jax.value_and_grad(loss)(trial)
        slope = matmul(before.gradient, before.move)
        new_slope = matmul(gradient, before.move)
        # Near the minimum the loss is level to rounding, and only the slope can show progress.
        level = (value <= search.loss + noise * (1 + jnp.abs(value))) & (new_slope <= -0.9 * slope)
        descends = value <= search.loss + 1e-4 * slope
        accepted = (descends | level | (slope == 0)) & jnp.isfinite(gradient).all()

        direction, memory = _optax_update(_LBFGS, gradient, before.memory, trial)
        # Where the loss curves down, the estimated curvature is useless: forget it and stride on.
        convex = ((new_slope > slope) | (slope == 0)) & (matmul(direction, gradient) > 0)
        stride = jnp.maximum(2 * jnp.linalg.norm(before.move), 0.1)
        move = jnp.where(convex, -direction, -stride * gradient / jnp.linalg.norm(gradient))
        move = move / jnp.maximum(1, jnp.abs(move).max() / _LONGEST_MOVE)
        memory = optax.tree.where(convex, memory, _optax_update(_LBFGS, gradient, fresh, trial)[1])

        taken = before._replace(gradient=gradient, move=move, memory=memory)
        after = optax.tree.where(accepted, taken, before._replace(move=0.25 * before.move))
        steepness = jnp.abs(after.gradient).max()
        stuck = ~(jnp.abs(after.move).max() > noise**0.6)
        stationary = stuck | (steepness < tolerance(trial))
        return search._replace(
            converged=stationary & (steepness < 1e-3) & (accepted | (slope != 0)),
            best=jnp.where(accepted, trial, search.best),
            loss=jnp.where(accepted, value, search.loss),
            inner=after._replace(probing=stationary, stationary=stationary),
        )

    def iterate(search: Search) -> Search:
        # Under vmap, probing is the dear branch: it waits until no member has anything else to do.
        everyone = for_whole_batch(search.inner.probing | search.done)
        search = loops.cond(
            everyone, probe, lambda s: optax.tree.where(s.inner.probing, s, try_move(s)), search
        )
        return search._replace(losses=search.losses.at[search.iteration].set(search.loss))

    search = _continue(search, until, iterate)
    in_time = search.done | (until < len(search.losses))
    return search._replace(converged=search.converged & in_time)


def begin(optimizer: Optimizer | None, start: Array, iterations: int) -> Search:
    """Return the state from which ``optimize`` starts."""
    no = jnp.array(False)
    zero = jnp.zeros_like(start)
    inner: Any
    if optimizer is None:
        inner = _QuasiNewton(zero, zero, _LBFGS.init(start), probing=~no, stationary=no)
    else:
        inner = start, optimizer.state
    losses = jnp.full(iterations, jnp.inf, start.dtype)
    return Search(jnp.int32(0), no, no, start, jnp.array(jnp.inf, start.dtype), losses, inner, no)


def optimize(
    loss: Callable[[Array], Array], optimizer: Optimizer | None, search: Search, until: Array
) -> Search:
    """Minimize a plain loss with the optimizer, or by default with ``minimize``."""
    if optimizer is None:
        return minimize(loss, search, until)

    def objective(moves: Array) -> tuple[Array, tuple[Array, Array]]:
        value = loss(moves)
        return value, (value, jnp.array(True))

    return descend(objective, optimizer, search, until, jumps=True)
