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

from jrobkal.backend.algebra import diagonal
from jrobkal.backend.host import array_namespace, on_host
from jrobkal.backend.precision import full_precision
from jrobkal.data.alignment import Axis, look_up
from jrobkal.data.inputs import (
    as_floats,
    choice,
    count,
    fixed_masks,
    positive,
    probability,
    read_key,
    scalar,
    warn,
)
from jrobkal.data.table import Table, one_series, read_table
from jrobkal.inference.aligned_data import align
from jrobkal.inference.arguments import check_method, checked_arguments, with_ready_models
from jrobkal.inference.cache_keys import with_cache_key
from jrobkal.inference.filter_pass import filter_pass
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.results import FilterResult, with_provisional
from jrobkal.inference.working_precision import demands
from jrobkal.methods import parts
from jrobkal.methods.kalman import kalman
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics import descent
from jrobkal.numerics.arithmetic import length
from jrobkal.numerics.functions import Captured, capture
from jrobkal.numerics.gain import inverse_deviations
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
from jrobkal.tuning.samples import Loss, Sample, losses, squared_error
from jrobkal.tuning.worst_case import OffsetFamily, far_offset, offset_family, with_settled_start

# A prediction's loss is quadratic up to about this many standard deviations, and then linear.
_HUBER = 1.345
# Steeper than any loss falls with the premium, so that the optimum lies on the cap and not past it.
_PENALTY = 4.0
_GRID = (-2.0, -1.0, 1.0, 2.0)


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


class _Problem(Node):
    method: Method
    model: Model
    free: Array
    samples: tuple[Sample, ...]
    ideal: Sample | None
    max_premium: Array | None
    own_loss: Captured | None
    family: OffsetFamily | None
    worst: bool = field(static=True)
    # Without true states, a sample's ``states`` are the scales of its innovations.
    predicts: bool = field(static=True)

    def moved(self, moves: Array) -> Method:
        """Return the method at this point of the search."""
        by = ravel_pytree(self.method)[1](moves * self.free)
        with full_precision():
            return self.method.tuning_move(by, self.model)

    def average(self, method: Method, sample: Sample, loss: Loss | None = None) -> Array:
        """Return the mean loss over a sample's series. By default that is the MSE."""
        return losses(method, self.model, sample, loss or partial(squared_error, self.model)).mean()

    def loss(self, method: Method) -> Array:
        """Return the objective."""
        loss: Loss | None = _prediction_loss if self.predicts else None
        if (own := self.own_loss) is not None:
            loss = (lambda result, _: own(result, None)) if self.predicts else own
        samples = self.samples
        if self.family is not None:
            worst = self.family.worst(method, self.model)
            samples = (self.family.sample(worst, self.family.radius),)
        each = jnp.stack([self.average(method, sample, loss) for sample in samples])
        return each.max() if self.worst else each.mean()

    def premium(self, method: Method) -> Array:
        """Return the share by which the method's MSE exceeds Kalman's in the ideal model."""
        assert self.ideal is not None
        best = self.average(kalman(), self.ideal)
        if method.delay:
            return self.average(method, self.ideal) / best - 1
        # Kalman's error is orthogonal to any filter's, so the excess is the distance between them.
        # That has far less Monte Carlo noise than the difference of two MSEs.
        run = partial(filter_pass, kalman(), self.model, complete=True)
        means = jax.vmap(lambda y: run(y)[0].mean)(self.ideal.observations)
        return self.average(method, Sample(means, self.ideal.observations, True)) / best


def _prediction_loss(result: FilterResult, scales: Array) -> Array:
    """Return the pseudo-Huber loss of the one-step predictions."""
    counts = scales > 0
    z = jnp.where(counts, result.innovation, 0) * scales / _HUBER
    total = jnp.sum(_HUBER**2 * (length(jnp.stack([jnp.ones_like(z), z], -1)) - 1))
    return total / jnp.maximum(counts.sum(), 1).astype(z.dtype)


@jax.jit
def _innovation_scales(model: Model, ys: Array) -> Array:
    """Return Kalman's inverse deviations, which no method can change, and 0 in the gaps."""
    covs = jax.vmap(lambda y: run_filter(kalman(), model, y).innovation_cov)(ys)
    return jnp.where(jnp.isfinite(ys), inverse_deviations(diagonal(covs)), 0)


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
        # The excess has the value of the exact premium, and the gradient of the smooth one.
        paid = smooth + jax.lax.stop_gradient(premium - smooth)
        excess = jnp.maximum(paid / problem.max_premium - 1, 0)
        return value + _PENALTY * jnp.log1p(excess), (loss, premium <= problem.max_premium)

    scale = problem.loss(problem.method) if problem.own_loss else jnp.ones((), search.best.dtype)
    return descent.descend(objective, optimizer, search, until)


@jax.jit
def _grid_search(problem: _Problem) -> tuple[Array, Array]:
    """Return the best of a few long moves of each constant and of all, and the loss without any.

    A hybrid has local minima, such as always switching, that no gradient leads out of.
    """
    leaves = jax.tree.leaves(problem.method)
    of_models = set(map(id, jax.tree.leaves(parts.models(problem.method))))
    each = np.repeat(np.eye(len(leaves)), [leaf.size for leaf in leaves], axis=1)
    each = each[[id(leaf) not in of_models for leaf in leaves]]
    directions = np.unique(np.vstack([each, each.sum(0)]), axis=0)
    tried = np.vstack([0 * each[0], *(far * directions for far in _GRID)])
    moves = jnp.asarray(tried, problem.free.dtype)
    losses = jax.lax.map(lambda move: problem.loss(problem.moved(move)), moves)
    return moves[jnp.nanargmin(losses)], losses[0]


@partial(jax.jit, static_argnums=(3, 4))
def _simulate(model: Model, scenario: Scenario, key: Array, steps: int, replicates: int) -> Sample:
    model = cast(model, model.state_cov.dtype)
    draws = draw_replicates(model, key, steps, jnp.arange(replicates))
    series = jax.vmap(partial(realize, model, scenario))(draws)
    return Sample(series.states, series.observations, not leaves_gaps(scenario))


def _recorded(data: Any, method: Method, model: Model) -> tuple[Sample, Method, Model]:
    """Read recorded states and readings, and return them with the model by step."""
    if not isinstance(data, tuple | list) or len(data) < 2:
        raise ValueError("data must be (states, observations), or a result of simulate")
    table = one_series(read_table(data[1], "observations", model.obs_dim), "observations")
    y = table.values
    batch = y.ndim == 3 or (y.ndim == 2 and model.obs_dim == 1 and y.shape[1] != 1)
    table = Table(y) if batch else table._replace(values=y[None])
    aligned = align(table, model, ("N", "T"), "observations")
    if message := demands(aligned, model)[2]:
        warn(message)
    ys = jnp.asarray(aligned.y)
    given = on_host(aligned.y)
    all_finite = array_namespace(given).isfinite(given).all()
    complete = not is_traced(all_finite) and bool(all_finite)
    by_step = aligned.model_by_step(model)
    method = aligned.models_by_step(method)
    if data[0] is None:
        ready_model = checked_arguments(kalman(), by_step, ys.dtype, ys.shape[1], "data has")[1]
        return Sample(_innovation_scales(ready_model, ys), ys, complete), method, by_step
    known = read_table(data[0], "states", model.state_dim)
    states = known.values
    if known.times and table.times and "rows" not in (known.times.kind, table.times.kind):
        axis = Axis("states", known.times.keys, known.times.kind)
        states = states[look_up(axis, table.times.keys)]
    shape = (*table.values.shape[:2], model.state_dim)
    wanted = shape[not batch :]
    if states.shape not in (wanted, wanted[:-1] if model.state_dim == 1 else wanted):
        raise ValueError(
            f"states has shape {states.shape}, but the observations and the model call for {wanted}"
        )
    states = states.reshape(shape)
    if aligned.timeline is not None:
        states = aligned.timeline.by_step(states, 1)
    return Sample(jnp.asarray(states, ys.dtype), ys, complete), method, by_step


def tune(
    method: Method,
    model: Model,
    scenarios: Mapping[str, Outliers] | Outliers | None = None,
    key: PRNGKeyArray | None = None,
    *,
    steps: int | None = None,
    replicates: int | None = None,
    data: Sequence[Series | Batch | None] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    objective: str | Callable[[FilterResult, Array], Array] = "mean",
    max_premium: Number | None = None,
    fixed: str | Collection[str] | PyTree[bool] = (),
    iterations: int = 100,
    progress: bool | None = None,
    radius: Number | None = None,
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
            A state that is NaN is left out of the MSE. With None for the states, the objective is
            Huber's loss of the one-step predictions.
        optimizer: Any optax optimizer. It sees logarithms of heights and of the MSE, so its
            learning rate has no units. By default Adam with a decaying rate.
        objective: ``"mean"`` or ``"worst"`` of the scenarios' MSEs, or a function
            ``(filter's result, states) -> loss`` of one series, to be averaged.
        max_premium: A cap on the share by which the MSE may exceed Kalman's in the ideal model.
        fixed: The names of constants to hold, such as ``"quantile"`` or ``"io.b"``.
        iterations: The number of optimizer steps.
        progress: As in ``study``.
        radius: In place of ``scenarios``: minimize the `worst_case` at this radius.

    Examples:
        >>> model = rk.local_level(1.0, 1.0, 0.0, 1.0)
        >>> spikes = rk.outliers.additive(0.1, 20.0)
        >>> key = jax.random.key(0)
        >>> tuned = rk.tune(rk.rls_ao(10.0), model, spikes, key, steps=50, replicates=200)
        >>> bool(1 < tuned.method.b < 2)
        True
    """
    if sum(x is not None for x in (scenarios, data, radius)) != 1:
        raise ValueError(
            "give either scenarios or a radius, with key, steps and replicates, or "
            "data=(states, observations)"
        )
    family = None
    by_step = method
    if data is None:
        steps = count("steps", steps, 1)
        replicates = count("replicates", replicates, 1)
        key = read_key(key)
        check_method(method, model, steps, "the call asks for")
        simulated = captured(model, model.state_cov.dtype)
        if radius is None:
            named = read_scenarios(scenarios, model, key, steps).values()
            samples = [_simulate(simulated, each, key, steps, replicates) for each in named]
        else:
            model = with_settled_start(cast(simulated, model.state_cov.dtype))
            radius = scalar("radius", probability("radius", radius))
            family = offset_family(model, radius, key, steps, replicates)
            samples = [family.ideal]
    else:
        check_model(model)
        recorded, by_step, model = _recorded(data, method, model)
        samples = [recorded]
        steps = recorded.states.shape[1]
        check_method(by_step, model, steps, "data has")
    predicts = data is not None and data[0] is None
    dtype = samples[0].states.dtype
    ideal = None
    model = cast(captured(model, dtype), dtype)
    cap = None
    if max_premium is not None:
        cap = positive("max_premium", max_premium).astype(dtype)
        if key is None or replicates is None:
            raise ValueError(
                "max_premium is measured on the simulated ideal model, so it needs key and "
                "replicates"
            )
        ideal = _simulate(model, (), read_key(key), steps, count("replicates", replicates, 1))

    given = iter(parts.models(method))
    constants = jax.tree.map(
        lambda x: x if parts.is_model(x) else as_floats("the method's constants", x),
        by_step,
        is_leaf=parts.is_model,
    )
    method = cast(with_ready_models(constants, dtype, steps), dtype)
    method = method.tuning_move(optax.tree.zeros_like(method), model)
    method = with_cache_key(method, model, dtype, is_tuned=True)
    masks = fixed_masks(method, fixed)
    if all(mask.all() for mask in masks):
        raise ValueError(f"{type(method).__name__} has no constant left to tune")
    if family is not None:
        bounded = far_offset(method, model, family)[1]
        if not is_traced(bounded) and not bounded:
            raise ValueError(
                f"{type(method).__name__} has an unbounded worst case, which no constants can lower"
            )
    free = jnp.asarray(~np.concatenate([mask.ravel() for mask in masks]), dtype)
    own_loss = None
    if callable(objective):
        states = jax.ShapeDtypeStruct(samples[0].states.shape[1:], dtype)
        y = jax.ShapeDtypeStruct(samples[0].observations.shape[1:], dtype)
        result = with_provisional(jax.eval_shape(run_filter, method, model, y))
        own_loss = capture(objective, result, None if predicts else states)
    else:
        choice("objective", objective, ("mean", "worst"))
    problem = _Problem(
        method=method,
        model=model,
        free=free,
        samples=tuple(samples),
        ideal=ideal,
        max_premium=cap,
        own_loss=own_loss,
        family=family,
        worst=own_loss is None and objective == "worst",
        predicts=predicts,
    )

    iterations = count("iterations", iterations, 1)
    start = jnp.zeros_like(free)
    before = []
    if optimizer is None:
        # A short memory for the gradient's size lets it speed up again after a steep start.
        rate = optax.cosine_decay_schedule(0.2, iterations, 0.005)
        optimizer = optax.adam(rate, b1=0.7, b2=0.9, eps=1e-12)
        if method.tuning_surrogate() is not method:
            start, first_loss = _grid_search(problem)
            before = [first_loss[None]]
    rule = descent.as_argument(optimizer, start)
    search = descent.begin(rule, start, iterations)
    search = descent.drive(partial(_segment, rule, problem), search, problem, progress)
    if not is_traced(search) and search.undefined:
        raise ValueError(
            f"tune failed: the gradient is NaN or infinite at iteration {len(search.losses) - 1}. "
            "The method, the model or the objective may divide by 0, or take a norm or a root "
            "of 0, even in the unused side of a jnp.where"
        )
    if not is_traced(search) and not jnp.isfinite(search.loss):
        cause = "the objective is not finite"
        if ideal is not None:
            cause = "no constants were found that meet max_premium"
        raise ValueError(f"tune failed: {cause}; start from other constants, or raise iterations")
    if not is_traced(search) and not jnp.isfinite(search.losses).all():
        warnings.warn(
            "tune stopped early at a loss that is not finite; lower the learning rate",
            RuntimeWarning,
            stacklevel=2,
        )
    tuned = problem.moved(
        jnp.where(jnp.isfinite(search.loss) & ~search.undefined, search.best, jnp.nan)
    )
    premium = None if ideal is None else jax.jit(_Problem.premium)(problem, tuned)
    tuned = parts.map_models(lambda _: next(given), tuned)
    return Tuning(tuned, jnp.concatenate([*before, search.losses]), premium)
