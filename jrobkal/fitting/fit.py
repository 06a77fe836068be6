"""Estimating a model's parameters from contaminated data."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jrobkal.backend.eager_control import first_or_else, frozen, is_staged
from jrobkal.backend.host import array_namespace, beside, on_host
from jrobkal.backend.lengths import padded_length
from jrobkal.data.inputs import count, warn, working_dtype
from jrobkal.data.table import Table, read_table
from jrobkal.fitting import gaussian, misfit, ready_made, robust, scoring
from jrobkal.fitting.fitted import (
    Fit,
    Statistics,
    converted_fit,
    in_dtype,
    standard_errors,
    with_statistics,
)
from jrobkal.fitting.parameters import Parameters
from jrobkal.fitting.specification import specify
from jrobkal.fitting.variances import LinearInVariances
from jrobkal.inference.arguments import check_method
from jrobkal.inference.working_precision import widened, working_precision
from jrobkal.methods.protocol import Method
from jrobkal.methods.switching import switching
from jrobkal.models.base import Model, shortened
from jrobkal.numerics import descent
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Batch, Series
from jrobkal.search.shocks import all_off
from jrobkal.search.smoother import padded_readings, placed, rates_only


class Plan(NamedTuple):
    """How one of several related fits is computed.

    Attributes:
        states: Pad the model to this many states, so that several fits share their compiled code.
        longest: As in ``padded_length``.
        earlier: The answer of a similar fit, to start from.
        searches: False keeps its outliers as they are.
        extra_noise: As in ``Readings``, for the padded series.
    """

    states: int = 0
    longest: int | None = None
    earlier: robust.Answer | None = None
    searches: bool = True
    extra_noise: Any = None


_ALONE = Plan()


class Fitted(NamedTuple):
    """A fit with its warnings, and for a robust one the details."""

    fit: Fit
    warnings: list[str]
    problem: scoring.Problem | None
    robust_fit: robust.RobustFit | None


def fit(
    build: Callable[..., Model | tuple[Method, Model]] | Sequence[Callable[..., Model] | Model],
    params: PyTree = None,
    y: Series | Batch | None = None,
    *,
    method: Method | None = None,
    optimizer: optax.GradientTransformation | None = None,
    fixed: str | Collection[str] | PyTree[bool] = (),
    iterations: int = 300,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood, robustly unless told otherwise.

    ``fit(rk.local_level, y)`` needs nothing else. Variances and standard deviations are
    recognized and kept positive, so pass them as they are. It warns, with the cause, if it did
    not converge or if the model does not suit the data.

    Args:
        build: A function from ``params`` to a model, or to ``(method, model)``. Or a ready-made
            constructor, a ``functools.partial`` of one with the arguments that are known, or a list
            of those and of finished models, to be combined. For `arma`, a Python ``int`` as ``ar``
            or ``ma`` is an order.
        params: Any pytree of starting values. For a ready-made constructor it may be left out,
            or be a dict of some of its arguments.
        y: One series. Or a batch ``(N, T, q)``, or a long table, whose series share the parameters.
        method: By default the outliers are found by `smooth`'s search over the whole series, in
            turns with the parameters, and their rates are estimated too. ``switching(...)`` does
            the same and keeps its rates. ``kalman()`` gives Gaussian maximum likelihood. Any other
            method, and any that ``build`` returns, has its filter's ``log_likelihood`` maximized.
        optimizer: An optax optimizer. By default Fisher scoring. For many parameters, and for
            ``kalman()`` where scoring fails, L-BFGS with long jumps to leave plateaus.
        fixed: The parameters to hold: names, or booleans in the structure of ``params``.
        iterations: The most iterations to take.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.

    Examples:
        >>> y = rk.simulate(rk.local_level(1.0, 9.0), jax.random.key(0), 2000).observations
        >>> fitted = rk.fit(rk.local_level, y, method=rk.kalman())
        >>> round(float(fitted.params["obs_var"]) ** 0.5)
        3
    """
    if y is None and ready_made.is_ready_made(build):
        y = params
        params = None
    if y is None or (params is None and not ready_made.is_ready_made(build)):
        raise ValueError(
            "call fit(build, params, y) with starting values, or fit(rk.local_level, y) for a "
            "ready-made model"
        )
    if method is not None and not isinstance(method, Method):
        raise ValueError(f"method must be a method such as student(), or None; got {method!r}")
    table = read_table(y)
    iterations = count("iterations", iterations, 1)
    is_batch = table.values.ndim > 2 or table.series is not None
    with beside(None if is_batch else table.values), _digits(build, params, table, fixed) as given:
        table, finish = given
        fitted = fit_checked(build, params, table, method, optimizer, fixed, iterations, progress)
        result = converted_fit(fitted.fit, finish) if finish else None
    for message in fitted.warnings:
        warn(message, RuntimeWarning)
    return result or in_dtype(fitted.fit, working_dtype(table.values))


@contextmanager
def _digits(build: Any, params: Any, table: Table, fixed: Any) -> Iterator[tuple[Table, Any]]:
    """Enter ``working_precision`` for the model at the starting values."""
    if working_dtype(table.values) != np.float32:
        yield table, None
        return
    stated = specify(build, params, table, fixed)
    ys = stated.aligned.y
    # The starting values may be far off, and a likelihood needs more digits than a filter.
    noise = np.inf if is_traced(ys) else 0.1 * np.sqrt(ready_made.noise_level(ys))
    with working_precision(stated.aligned, stated.first, params, noise) as (data, finish):
        is_wider = data is not stated.aligned
        yield (table._replace(values=widened(table.values)), finish) if is_wider else (table, None)


def _problem(given: Parameters, ys: Any, staged: bool, plan: Plan) -> scoring.Problem:
    """Pad the series and the model, and put them where the search is to run."""
    steps = ys.shape[1] if staged else padded_length(ys.shape[1], plan.longest)
    compiled = staged or len(ys) > 1
    readings = padded_readings(ys if len(ys) > 1 else on_host(ys)[0], steps, compiled)
    if np.ndim(plan.extra_noise):
        readings = readings._replace(extra_noise=plan.extra_noise)
    model_at = given.model_at
    if isinstance(model_at, LinearInVariances):
        model_at = model_at.resized(steps, plan.states)
    problem = scoring.Problem(
        model_at, given.start, given.scales, given.free, given.armas, readings
    )
    return placed(problem, readings.y.dtype, compiled)


def _counts(ys: Any, unknown: Any, dtype: Any) -> tuple[Array, ...]:
    """Return the numbers of readings, of steps with one, and of the batch's unknown states."""
    ys, unknown = on_host((ys, unknown))
    xp = array_namespace(ys, unknown)
    observed = xp.isfinite(ys)
    states = 0 if unknown is None else len(ys) * (unknown > 0.5).sum()
    return tuple(xp.asarray(x, dtype) for x in (observed.sum(), observed.any(2).sum(), states))


def fit_checked(
    build: Any,
    params: Any,
    table: Table,
    method: Method | None,
    optimizer: Any,
    fixed: Any,
    iterations: int,
    progress: bool | None,
    plan: Plan = _ALONE,
) -> Fitted:
    """Do what ``fit`` does, but leave the results where they are, and add the details."""
    stated = specify(build, params, table, fixed, method)
    given, layout, aligned, final_model, _, method_at, final_method = stated
    ys = aligned.y
    dtype = given.start.dtype
    chosen: Any = switching() if method is None else method
    first = given.built(given.start)
    if method_at is None:
        check_method(chosen, shortened(first, ys.shape[1]), ys.shape[1])
    rule = None
    if optimizer is not None:
        rule = descent.as_argument(optimizer, jnp.zeros(len(given.free), dtype))
    problem = None
    staged = is_staged((given, ys, chosen))
    robust_fit = None
    readings, steps, states = _counts(ys, first.unknown, dtype)
    by_gradient = partial(
        gaussian.by_gradient, given, ys, readings, rule, iterations, progress, method_at
    )
    if method_at is not None:
        values, converged, loss, losses = by_gradient()
        log_likelihood, chosen = -loss * readings, final_method(values)
    elif chosen.smoother == "search":
        problem = _problem(given, ys, staged, plan)
        rates = placed(rates_only(chosen), dtype, array_namespace(problem.start) is jnp)
        robust_fit = robust.estimate(
            problem, rates, rule, iterations, progress, plan.earlier, plan.searches
        )
        values = robust_fit.values
        converged = robust_fit.converged
        iterate = robust_fit.answer.iterate
        losses = descent.losses_so_far(iterate.losses, iterate.iteration)
        log_likelihood = iterate.log_likelihood + robust_fit.answer.log_prior
        learned = dataclasses.replace(robust_fit.method, lag=chosen.lag, checks_noise=True)
        chosen = learned if method is None else chosen
    else:
        if rule is None and gaussian.suits_scoring(given, first, ys):
            problem = _problem(given, ys, staged, plan)
            scored = gaussian.by_scoring(problem, iterations, progress)
            values, converged, loss, losses = first_or_else(*scored, by_gradient)
        else:
            values, converged, loss, losses = by_gradient()
        log_likelihood = -loss * readings

    def errors() -> Array:
        if method_at is not None:
            return gaussian.errors_by_filter(frozen(given), ys, frozen(method_at), values)
        padded_problem = frozen(problem or _problem(given, ys, staged, plan))
        if robust_fit is None:
            shocks = all_off(padded_problem.model(values), padded_problem.readings.y)
        else:
            shocks = robust_fit.answer.shocks
        return standard_errors(padded_problem, values, shocks)

    def stderr() -> PyTree:
        held = tuple(slot if isinstance(slot, tuple | str) else 0 for slot in layout.slots)
        return dataclasses.replace(layout, slots=held).rebuild(errors())

    model = final_model(values)
    causes = []
    visible = not is_traced((values, model, ys))
    if visible and misfit.is_constant(ys):
        converged = converged & False
        causes = [
            "fit did not converge: the data is constant, so every variance is 0 and no "
            "likelihood is highest"
        ]
    elif visible:
        causes = [] if robust_fit is None else misfit.causes(robust_fit, first, model)
        if not converged:
            cause = "the likelihood is not finite at the starting values"
            if log_likelihood > -jnp.inf:
                cause = "raise iterations, or check that the data can tell the parameters apart"
            causes.append(f"fit did not converge in {len(losses)} iterations: {cause}")
    fitted = Fit(layout.rebuild(on_host(values)), model, chosen, converged, losses)
    statistics = Statistics(log_likelihood, steps, states + len(given.free), stderr)
    return Fitted(with_statistics(fitted, statistics), causes, problem, robust_fit)
