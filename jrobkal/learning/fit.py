"""Estimating a model's parameters from contaminated data."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jrobkal.backend.batches import sum_over_rows
from jrobkal.inference.arguments import check_method, read_observations
from jrobkal.inference.forward import forward, prepare
from jrobkal.learning import descent, parameters, ready_made
from jrobkal.learning.parameters import Layout
from jrobkal.methods.kalman import Kalman
from jrobkal.methods.protocol import Method
from jrobkal.methods.switching import Switching, switching
from jrobkal.models.base import Model
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.bounds import move_share
from jrobkal.numerics.functions import Captured, capture, with_values
from jrobkal.numerics.inputs import as_floats, count
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Batch, Series

# The default objective also estimates these rates, each below its cap: were most steps outliers,
# the variances would mean nothing.
_RATE_CAPS = {"ao_rate": 0.4, "io_rate": 0.2, "ao_persistence": 0.9, "io_persistence": 0.6}
# The standard deviation of a weak prior on their log-odds, which holds a rate that the data never shows.
_RATE_PRIOR = 2.0
_STEPS_AT_ONCE = 2**14


@exportable
class Fit(NamedTuple):
    """The result of ``fit``.

    Attributes:
        params: The estimates, in the structure of the starting values.
        model: ``build(params)``.
        method: The method whose likelihood was maximized, with its estimated outlier rates.
        converged: Whether the gradient vanished and no long jump did better.
        losses: The objective, minus the log-likelihood per reading, after each iteration.
    """

    params: PyTree
    model: Model
    method: Method
    converged: Bool[Array, ""]
    losses: Float[Array, " iterations"]


class _Problem(NamedTuple):
    """``model_at`` takes all the parameters' numbers, of which ``free`` are moved."""

    model_at: Captured
    values: Array
    scales: Array
    method: Method
    ys: Array


@dataclasses.dataclass(frozen=True)
class _ReadyModel:
    """A ready-made model reads nothing but its parameters, so it need not be traced at every call."""

    build: Callable[[Any], Model]
    layout: Layout

    def __call__(self, _: Any, values: Array) -> Model:
        return cast(self.build(self.layout.rebuild(values)), values.dtype)


def _unpack(free: tuple[int, ...], problem: _Problem, moves: Array) -> tuple[Array, Method]:
    size, method = len(free), problem.method
    if len(moves) > size:
        rates = zip(_RATE_CAPS.items(), moves[size:], strict=True)
        method = dataclasses.replace(
            method, **{name: cap * move_share(getattr(method, name) / cap, by) for (name, cap), by in rates}
        )
    return parameters.moved(problem.values, free, problem.scales, moves[:size]), method


def _loss(free: tuple[int, ...], problem: _Problem, moves: Array) -> Array:
    values, method = _unpack(free, problem, moves)
    model = problem.model_at(values)
    if isinstance(method, Switching) and method.lag <= 4:
        # Up to here the lag hardly changes the likelihood, and its window would be wasted work.
        method = dataclasses.replace(method, lag=0)

    def log_likelihood(y: Array) -> Array:
        return forward(method, model, prepare(method, model), y, jnp.isfinite(y), frugal=True).log_likelihood

    total = sum_over_rows(log_likelihood, problem.ys, _STEPS_AT_ONCE // problem.ys.shape[1])
    prior = 0.5 * jnp.sum((moves[len(free) :] / _RATE_PRIOR) ** 2)
    loss = (prior - total) / jnp.isfinite(problem.ys).sum().astype(total.dtype)
    # Likelihoods with different unknown starts cannot be compared, as when a stationary part stops being so.
    first = problem.model_at(problem.values).unknown
    same_start = model.unknown is None or first is None or jnp.array_equal(model.unknown, first)
    # Variances that have underflowed would explain any data at no cost.
    noisy = model.state_cov.max() + model.obs_cov.max() > float(jnp.finfo(loss.dtype).tiny) ** 0.75
    return jnp.where(same_start & noisy, loss, jnp.inf)


_find_scales = jax.jit(parameters.are_scales, static_argnums=2)


@partial(jax.jit, static_argnums=0)
def _segment(
    free: tuple[int, ...], optimizer: descent.Optimizer | None, problem: _Problem, search: descent.Search, until: Array
) -> descent.Search:
    loss = partial(_loss, free, problem)
    if optimizer is None:
        return descent.minimize(loss, len(free), search, until)
    return descent.descend(lambda moves: (value := loss(moves), (value, jnp.array(True))), optimizer, search, until)


def _read_series(y: Any, obs_dim: int | None) -> Any:
    """The data as ``(N, T, q)``. Without a model to ask, two axes are steps and coordinates."""
    data = as_floats("y", y)
    if data.ndim == 1 or (data.ndim == 2 and obs_dim == 1 and data.shape[1] != 1 and not hasattr(y, "iloc")):
        data = data[..., None]
    if data.ndim not in (2, 3) or (obs_dim is None and data.shape[-1] > data.shape[-2]):
        raise ValueError(f"y has shape {data.shape}; give (T,), (T, q) with time first, or (N, T, q) for a batch")
    if not is_traced(data) and np.isfinite(np.asarray(data)).sum() < 2:
        raise ValueError("y has fewer than two observed values, so there is nothing to fit")
    return data if data.ndim == 3 else data[None]


def fit(
    build: Callable[..., Model] | Sequence[Callable[..., Model]],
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
    recognized and kept positive, so pass them as they are. It warns if it did not converge.

    Args:
        build: A function from ``params`` to a model. Or a ready-made constructor, a
            ``functools.partial`` of one with the arguments that are known, or a list of those to
            be combined.
        params: Any pytree of starting values. For a ready-made constructor it may be left out,
            or be a dict of some of its arguments.
        y: One series, or a batch ``(N, T, q)`` that shares the parameters. Gaps are allowed.
        method: Whose likelihood to maximize. By default that of ``switching``, with its outlier
            rates estimated too. ``kalman()`` gives Gaussian maximum likelihood, and
            ``switching(...)`` keeps the rates as given.
        optimizer: Any optax optimizer. By default L-BFGS, with long jumps to leave plateaus.
        fixed: The parameters to hold: names, or booleans in the structure of ``params``.
        iterations: The most iterations to take.
        progress: As in ``study``.

    Examples:
        >>> y = rk.simulate(rk.local_level(1.0, 9.0), jax.random.key(0), 2000).observations
        >>> fitted = rk.fit(rk.local_level, y, method=rk.kalman())
        >>> round(float(fitted.params["obs_var"]) ** 0.5)
        3
    """
    if y is None and ready_made.is_ready_made(build):
        params, y = None, params
    if y is None or (params is None and not ready_made.is_ready_made(build)):
        raise ValueError(
            "call fit(build, params, y) with starting values, or fit(rk.local_level, y) for a ready-made model"
        )
    if method is not None and not isinstance(method, Kalman | Switching):
        raise ValueError(
            "method must be kalman(), switching(...) or None: the other filters have no likelihood of their own"
        )
    if is_ready_made := ready_made.is_ready_made(build):
        ys = _read_series(y, None)
        build, params, held = ready_made.prepare(build, params, jnp.asarray(ys))
        masks = zip(parameters.fixed_masks(params, fixed), parameters.fixed_masks(params, held), strict=True)
        fixed = jax.tree.unflatten(jax.tree.structure(params), [a | b for a, b in masks])
    if not callable(build) or not isinstance(model := build(params), Model):
        raise ValueError("build must be a function that takes params and returns a model")
    ys = jnp.asarray(read_observations(_read_series(y, model.obs_dim), model, ("N", "T")))
    check_method(chosen := switching() if method is None else method, model, ys.shape[1])

    layout, values = parameters.flatten(params, fixed, ys.dtype)
    model_at = (
        with_values(_ReadyModel(build, layout))
        if is_ready_made
        else capture(lambda values: cast(captured(build(layout.rebuild(values)), ys.dtype), ys.dtype), values)
    )
    problem = _Problem(model_at, values, _find_scales(model_at, values, layout.free), cast(chosen, ys.dtype), ys)
    start = jnp.zeros(len(layout.free) + (len(_RATE_CAPS) if method is None else 0), ys.dtype)
    iterations = count("iterations", iterations, 1)
    search = (
        descent.begin_minimum(start, iterations)
        if optimizer is None
        else descent.begin_descent(optimizer, start, iterations)
    )
    rule = None if optimizer is None else descent.as_argument(optimizer, start)
    search = descent.drive(partial(_segment, layout.free, rule, problem), search, problem, progress)
    if not is_traced(search) and not search.converged:
        cause = (
            "raise iterations, or check that the data can tell the parameters apart"
            if jnp.isfinite(search.loss)
            else "the likelihood is not finite at the starting values"
        )
        warnings.warn(
            f"fit did not converge in {int(search.iteration)} iterations: {cause}", RuntimeWarning, stacklevel=2
        )
    values, fitted = _unpack(layout.free, problem, search.best)
    params = layout.rebuild(values)
    return Fit(params, cast(build(params), ys.dtype), fitted, search.converged, search.losses)
