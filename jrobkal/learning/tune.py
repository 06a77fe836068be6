"""Choosing a method's constants by the gradient of its error over whole runs."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PRNGKeyArray, PyTree

from jrobkal.backend.batches import sum_over_rows
from jrobkal.backend.devices import room_factor
from jrobkal.backend.host import namespace
from jrobkal.data.alignment import Axis, look_up
from jrobkal.data.inputs import as_floats, checked, choice, count, read_key, scalar
from jrobkal.data.table import Table, one_series, read_table
from jrobkal.inference.arguments import check_method
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.forward import forward, numbers_carried
from jrobkal.inference.lineup import lined_up
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.schedule import has_schedule
from jrobkal.learning import descent
from jrobkal.learning.parameters import fixed_masks
from jrobkal.methods.kalman import kalman
from jrobkal.methods.parts import prepare
from jrobkal.methods.protocol import Method
from jrobkal.methods.stamp import stamped
from jrobkal.models.base import Model, check_model, state_difference
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.functions import Captured, capture
from jrobkal.numerics.nodes import Node, exportable, field
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Batch, Number, Series
from jrobkal.simulation.simulate import (
    Outliers,
    Scenario,
    draw_replicates,
    leaves_gaps,
    read_scenarios,
    realize,
)

_NUMBERS_AT_ONCE = 2**20
_INTERMEDIATES = 4
# Steeper than any loss falls with the premium, so that the optimum lies on the cap and not past it.
_PENALTY = 4.0
_SCOUTING = (-2.0, -1.0, 1.0, 2.0)


@exportable
class Tuning(NamedTuple):
    """The result of ``tune``.

    Attributes:
        method: The method with the best constants found.
        losses: The objective at each iteration, for the exact filter.
        premium: With ``max_premium``, the premium that the method paid in the ideal model.
    """

    method: Method
    losses: Float[Array, " iterations"]
    premium: Float[Array, ""] | None


class _Sample(Node):
    """Series ``(N, T, q)`` and the states ``(N, T, p)`` behind them."""

    states: Array
    observations: Array
    complete: bool = field(static=True)


class _Problem(Node):
    method: Method
    model: Model
    free: Array
    samples: tuple[_Sample, ...]
    ideal: _Sample | None
    max_premium: Array | None
    own_loss: Captured | None
    worst: bool = field(static=True)
    room: int = field(static=True)

    def moved(self, moves: Array) -> Method:
        """Return the method at this point of the search."""
        return self.method.tuning_move(ravel_pytree(self.method)[1](moves * self.free), self.model)

    def average(
        self, method: Method, sample: _Sample, loss: Callable[[FilterResult, Array], Array]
    ) -> Array:
        """Return the mean loss over a sample's series."""
        constants = prepare(method, self.model)

        def one(series: tuple[Array, Array]) -> Array:
            states, y = series
            observed = jnp.ones(y.shape, bool) if sample.complete else jnp.isfinite(y)
            return jnp.mean(
                loss(
                    with_provisional(
                        forward(method, self.model, constants, y, observed, checkpointed=True)
                    ),
                    states,
                )
            )

        size, steps, width = sample.states.shape
        shared = has_schedule(method, self.model) and sample.complete
        # A gradient keeps several intermediate results for each number that a step hands on.
        each = max(
            width, numbers_carried(method, self.model, shared) * (1 if shared else _INTERMEDIATES)
        )
        at_once = _NUMBERS_AT_ONCE * self.room // (steps * each)
        return sum_over_rows(one, (sample.states, sample.observations), at_once) / size

    def squared_error(self, result: FilterResult, states: Array) -> Array:
        """Return one series' MSE, over the states that are known."""
        known = jnp.isfinite(states)
        errors = state_difference(self.model, result.mean, jnp.where(known, states, 0))
        steps = jnp.maximum(known.any(-1).sum(), 1).astype(errors.dtype)
        return jnp.sum(jnp.where(known, errors, 0) ** 2) / steps

    def loss(self, method: Method) -> Array:
        """Return the objective."""
        loss = self.own_loss or self.squared_error
        each = jnp.stack([self.average(method, sample, loss) for sample in self.samples])
        return each.max() if self.worst else each.mean()

    def premium(self, method: Method) -> Array:
        """Return the share by which the method's MSE exceeds Kalman's in the ideal model."""
        assert self.ideal is not None
        best = self.average(kalman(), self.ideal, self.squared_error)
        if method.delay:
            return self.average(method, self.ideal, self.squared_error) / best - 1
        # Kalman's error is orthogonal to any filter's, so the excess is the distance between them.
        # That has far less Monte Carlo noise than the difference of two MSEs.
        observed = jnp.ones(self.ideal.observations.shape[1:], bool)
        run = partial(forward, kalman(), self.model, prepare(kalman(), self.model))
        means = jax.vmap(lambda y: run(y, observed).mean)(self.ideal.observations)
        return (
            self.average(method, _Sample(means, self.ideal.observations, True), self.squared_error)
            / best
        )


@jax.jit
def _segment(
    optimizer: descent.Optimizer, problem: _Problem, search: descent.Search, until: Array
) -> descent.Search:
    def objective(moves: Array) -> tuple[Array, tuple[Array, Array]]:
        exact = problem.moved(moves)
        relaxed = exact.tuning_surrogate()

        def both(measure: Callable[[Method], Array]) -> tuple[Array, Array]:
            value = measure(relaxed)
            return value, value if relaxed is exact else measure(jax.lax.stop_gradient(exact))

        value, loss = both(problem.loss)
        # A logarithm, or a division by the first loss, makes one learning rate suit all units.
        first = jnp.abs(scale)
        value = value / jnp.where(first > 0, first, 1) if problem.own_loss else jnp.log(value)
        if problem.max_premium is None:
            return value, (loss, jnp.array(True))
        smooth, premium = both(problem.premium)
        excess = jnp.maximum(
            (smooth + jax.lax.stop_gradient(premium - smooth)) / problem.max_premium - 1, 0
        )
        return value + _PENALTY * jnp.log1p(excess), (loss, premium <= problem.max_premium)

    scale = problem.loss(problem.method) if problem.own_loss else jnp.ones((), search.best.dtype)
    return descent.descend(objective, optimizer, search, until)


@jax.jit
def _scout(problem: _Problem) -> tuple[Array, Array]:
    """Return the best of a few long moves of each constant and of all, and the loss without any.

    A hybrid has local minima, such as always switching, that no gradient leads out of.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(problem.method)]
    each = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    directions = np.unique(np.vstack([each, each.sum(0)]), axis=0)
    moves = jnp.asarray(
        np.vstack([0 * each[0], *(far * directions for far in _SCOUTING)]), problem.free.dtype
    )
    losses = jax.lax.map(lambda move: problem.loss(problem.moved(move)), moves)
    return moves[jnp.nanargmin(losses)], losses[0]


def _default_optimizer(iterations: int) -> Any:
    # A short memory for the gradient's size lets it speed up again after a steep start.
    return optax.adam(
        optax.cosine_decay_schedule(0.2, iterations, 0.005), b1=0.7, b2=0.9, eps=1e-12
    )


@partial(jax.jit, static_argnums=(3, 4))
def _simulate(model: Model, scenario: Scenario, key: Array, steps: int, replicates: int) -> _Sample:
    model = cast(model, model.state_cov.dtype)
    series = jax.vmap(partial(realize, model, scenario))(
        draw_replicates(model, key, steps, jnp.arange(replicates))
    )
    return _Sample(series.states, series.observations, not leaves_gaps(scenario))


def _recorded(data: Any, model: Model) -> tuple[_Sample, Model]:
    """Read recorded states and readings, and return them with the model by step."""
    if not isinstance(data, tuple | list) or len(data) < 2:
        raise ValueError("data must be (states, observations), or a result of simulate")
    table = one_series(read_table(data[1], "observations", model.obs_dim), "observations")
    y = table.values
    batch = y.ndim == 3 or (y.ndim == 2 and model.obs_dim == 1 and y.shape[1] != 1)
    table = Table(y) if batch else table._replace(values=y[None])
    lineup = lined_up(table, model, ("N", "T"), "observations")
    ys = jnp.asarray(lineup.y)
    known = read_table(data[0], "states", model.state_dim)
    states = known.values
    if known.times and table.times and "rows" not in (known.times.kind, table.times.kind):
        states = states[
            look_up(Axis("states", known.times.keys, known.times.kind), table.times.keys)
        ]
    shape = (*table.values.shape[:2], model.state_dim)
    wanted = shape[not batch :]
    if states.shape not in (wanted, wanted[:-1] if model.state_dim == 1 else wanted):
        raise ValueError(
            f"states has shape {states.shape}, but the observations and the model call for {wanted}"
        )
    states = states.reshape(shape)
    if lineup.timeline is not None:
        states = lineup.timeline.by_step(states, 1)
    complete = not is_traced(verdict := namespace(lineup.y).isfinite(lineup.y).all()) and bool(
        verdict
    )
    return _Sample(jnp.asarray(states, ys.dtype), ys, complete), lineup.model_by_step(model)


def _own_loss(
    objective: Callable[[FilterResult, Array], Array], method: Method, model: Model, sample: _Sample
) -> Captured:
    """Return the user's loss, with what it reads now."""
    states, y = (
        jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in (sample.states, sample.observations)
    )
    return capture(
        objective, with_provisional(jax.eval_shape(run_filter, method, model, y)), states
    )


def tune(
    method: Method,
    model: Model,
    scenarios: Mapping[str, Outliers] | Outliers | None = None,
    key: PRNGKeyArray | None = None,
    *,
    steps: int | None = None,
    replicates: int | None = None,
    data: Sequence[Series | Batch] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    objective: str | Callable[[FilterResult, Array], Array] = "mean",
    max_premium: Number | None = None,
    fixed: str | Collection[str] | PyTree[bool] = (),
    iterations: int = 100,
    progress: bool | None = None,
) -> Tuning:
    """Optimize the method's constants for whole runs, starting from their present values.

    Heights stay positive, rates and radii inside (0, 1), and Hampel's constants in order. The
    series are drawn once, so that the objective is deterministic.

    Args:
        method: Any method. A ``(T,)`` height is tuned step by step.
        model: The model to simulate and to filter with.
        scenarios: By name, each a tuple of ``outliers``; or a single scenario.
        key: A JAX random key.
        steps: The length of each simulated series.
        replicates: The number of series in each scenario.
        data: ``(states, observations)`` in place of ``scenarios``: one recorded series or a batch.
            A state that is NaN is left out of the MSE.
        optimizer: Any optax optimizer. It sees logarithms of heights and of the MSE, so its
            learning rate has no units. By default Adam with a decaying rate.
        objective: ``"mean"`` or ``"worst"`` of the scenarios' MSEs, or a function
            ``(filter's result, states) -> loss`` of one series, to be averaged.
        max_premium: A cap on the share by which the MSE may exceed Kalman's in the ideal model.
        fixed: The names of constants to hold, such as ``"quantile"`` or ``"io.b"``.
        iterations: The number of optimizer steps.
        progress: As in ``study``.

    Examples:
        >>> model = rk.local_level(1.0, 1.0, 0.0, 1.0)
        >>> spikes = rk.outliers.additive(0.1, 20.0)
        >>> key = jax.random.key(0)
        >>> tuned = rk.tune(rk.rls_ao(10.0), model, spikes, key, steps=50, replicates=200)
        >>> bool(1 < tuned.method.b < 2)
        True
    """
    if (scenarios is None) == (data is None):
        raise ValueError(
            "give either scenarios, with key, steps and replicates, or data=(states, observations)"
        )
    if data is None:
        steps = count("steps", steps, 1)
        replicates = count("replicates", replicates, 1)
        key = read_key(key)
        check_method(method, model, steps, "the call asks for")
        named = read_scenarios(scenarios, model, key, steps)
        simulated = captured(model, model.state_cov.dtype)
        samples = [_simulate(simulated, each, key, steps, replicates) for each in named.values()]
    else:
        check_model(model)
        recorded, model = _recorded(data, model)
        samples = [recorded]
        check_method(method, model, steps := samples[0].states.shape[1], "data has")
    dtype = samples[0].states.dtype
    ideal = None
    model = cast(captured(model, dtype), dtype)
    cap = None
    if max_premium is not None:
        cap = scalar(
            "max_premium", checked("max_premium", max_premium, lambda x: x > 0, "positive")
        ).astype(dtype)
        if key is None or replicates is None:
            raise ValueError(
                "max_premium is measured on the simulated ideal model, so it needs key and "
                "replicates"
            )
        ideal = _simulate(model, (), read_key(key), steps, count("replicates", replicates, 1))

    method = cast(jax.tree.map(partial(as_floats, "the method's constants"), method), dtype)
    method = method.tuning_move(optax.tree.zeros_like(method), model)
    if not (masks := fixed_masks(method, fixed)) or all(mask.all() for mask in masks):
        raise ValueError(f"{type(method).__name__} has no constant left to tune")
    free = jnp.asarray(~np.concatenate([mask.ravel() for mask in masks]), dtype)
    own_loss = _own_loss(objective, method, model, samples[0]) if callable(objective) else None
    worst = not callable(objective) and choice("objective", objective, ("mean", "worst")) == "worst"
    problem = _Problem(
        stamped(method),
        model,
        free,
        tuple(samples),
        ideal,
        cap,
        own_loss,
        worst,
        room_factor(samples[0].states),
    )

    iterations = count("iterations", iterations, 1)
    start = jnp.zeros_like(free)
    before = []
    if optimizer is None:
        optimizer = _default_optimizer(iterations)
        if method.tuning_surrogate() is not method:
            start, first_loss = _scout(problem)
            before = [first_loss[None]]
    rule = descent.as_argument(optimizer, start)
    search = descent.begin(rule, start, iterations)
    search = descent.drive(partial(_segment, rule, problem), search, problem, progress)
    if not is_traced(search) and not jnp.isfinite(search.loss):
        cause = (
            "the objective is not finite"
            if ideal is None
            else "no constants were found that meet max_premium"
        )
        raise ValueError(f"tune failed: {cause}; start from other constants, or raise iterations")
    if not is_traced(search) and not jnp.isfinite(search.losses).all():
        warnings.warn(
            "tune stopped early at a loss that is not finite; lower the learning rate",
            RuntimeWarning,
            stacklevel=2,
        )
    tuned = problem.moved(jnp.where(jnp.isfinite(search.loss), search.best, jnp.nan))
    premium = None if ideal is None else jax.jit(_Problem.premium)(problem, tuned)
    return Tuning(tuned, jnp.concatenate([*before, search.losses]), premium)
