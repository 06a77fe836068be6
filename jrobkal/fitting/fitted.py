"""What ``fit`` returns, and what a statistician asks of it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jrobkal.backend.algebra import diagonal, invert
from jrobkal.fitting.parameters import Parameters
from jrobkal.fitting.scoring import Problem
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, labeled_as, parts_of
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.search.shocks import Shocks, layouts
from jrobkal.simulation.report import format_table

# A variance that is within this many of its standard errors of 0, squared, lies on its bound.
_ON_BOUND = 1e-3


class Statistics(NamedTuple):
    """The numbers behind a fit's summary.

    ``steps`` counts the steps with a reading, and ``estimated`` the parameters and diffuse states.
    ``stderr`` may be a function that computes the standard errors.
    """

    log_likelihood: Array
    steps: Array
    estimated: Array
    stderr: PyTree | Callable[[], PyTree]


@jax.jit
def standard_errors(problem: Problem, values: Array, shocks: Shocks) -> Array:
    """Compute the standard errors of a Gaussian fit, given the outliers."""
    layout = layouts(problem.model(values), problem.readings)
    return from_hessian(lambda x: problem.likelihood(x, layout, shocks)[0], problem, values)


def from_hessian(
    log_likelihood: Callable[[Array], Array], problem: Parameters, values: Array
) -> Array:
    """Return standard errors. A parameter that is held gets 0, and one on its bound gets NaN."""
    free = np.array(problem.free)
    unit = jnp.where(problem.scales, values[free], 1)
    curvature = jax.hessian(lambda moves: log_likelihood(values.at[free].add(unit * moves)))
    information = -curvature(jnp.zeros_like(unit))
    inside = ~(problem.scales & (jnp.abs(diagonal(information)) < _ON_BOUND))
    identity = jnp.eye(len(unit), dtype=unit.dtype)
    information = jnp.where(inside[:, None] & inside[None], information, identity)
    own = diagonal(information)
    # Where the data cannot tell parameters apart, the inverse is rounding.
    inflation = diagonal(invert(information)) * own
    usable = inside & (own > 0) & (inflation < float(jnp.finfo(unit.dtype).eps) ** -0.5)
    errors = unit * jnp.sqrt(jnp.where(usable, inflation / own, jnp.nan))
    return jnp.zeros_like(values).at[free].set(errors)


class _Fields(NamedTuple):
    params: PyTree
    model: Model
    method: Method
    converged: Bool[Array, ""]
    losses: Float[Array, " iterations"]


class _Text(str):
    """Shown without quotes and escapes when it is a notebook cell's value."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


@exportable
class Fit(_Fields):
    """The result of `fit`: a named tuple of five fields, with statistics beside them.

    The statistics are no part of the pytree, so under ``jit`` or ``vmap`` read them inside the
    function.

    Attributes:
        params: The estimates, in the structure of the starting values.
        model: ``build(params)``.
        method: The method for `filter` and `smooth`, with the estimated outlier rates.
        converged: Whether a maximum was reached.
        losses: Minus the log-likelihood per reading, given the outliers found so far, after each
            iteration.
    """

    _statistics: Statistics | None = None

    def _known(self) -> Statistics:
        if self._statistics is None:
            raise AttributeError(
                "this fit has no statistics: it has passed through a JAX transformation, or was "
                "stored by release 0.1. Read them inside the transformed function, or fit again"
            )
        return self._statistics

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The exact diffuse log-likelihood.

        For a robust fit it is that of the data together with the outliers that were found. With a
        filter as ``method``, it is that filter's ``log_likelihood``.
        """
        return self._known().log_likelihood

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion.

        As in statsmodels, each unknown state of the start counts as a parameter.
        """
        return 2 * self._known().estimated - 2 * self.log_likelihood

    @property
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion, with the number of steps that have a reading."""
        return jnp.log(self._known().steps) * self._known().estimated - 2 * self.log_likelihood

    @property
    def stderr(self) -> PyTree:
        """Standard errors from the Hessian, in the structure of ``params``, computed at first use.

        A held parameter has 0. NaN marks a variance at 0, or parameters that the data cannot tell
        apart. A robust fit takes its outliers as known.
        """
        errors = self._known().stderr
        if callable(errors):
            errors = errors()
            if not is_traced(errors):
                self._statistics = self._known()._replace(stderr=errors)
        return errors

    def summary(self) -> str:
        """Return a table of the estimates with their standard errors, below the criteria."""
        labels = [part.label for part in parts_of(self.model)]
        rows = []
        by_part = isinstance(self.params, list) and len(self.params) == len(labels)
        estimates = jax.tree.leaves_with_path(self.params)
        for (path, value), error in zip(estimates, jax.tree.leaves(self.stderr), strict=True):
            keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
            name = " ".join([f"{labels[path[0].idx]}:", *keys[1:]] if by_part else keys)
            if isinstance(value, str) or (np.ndim(value) and not np.any(error)):
                continue
            for place in np.ndindex(np.shape(value)):
                spread = float(np.asarray(error)[place])
                shown = "undefined" if math.isnan(spread) else f"{spread:.4g}"
                shown = "held" if spread == 0 else shown
                estimate = float(np.asarray(value)[place])
                rows.append((f"{name}{list(place) or ''}", f"{estimate:.6g}", shown))
        lines = [
            f"{type(self.method).__name__} fit to {int(self._known().steps):,} steps, "
            f"{'converged' if self.converged else 'NOT converged'}",
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            format_table([("", "estimate", "stderr"), *rows]),
        ]
        return _Text("\n".join(lines))

    def __getstate__(self) -> dict[str, Any]:
        # The way to the errors holds traced functions, which cannot be pickled.
        return {"_statistics": statistics_of(self)}


def statistics_of(fit: Fit) -> Statistics | None:
    """Return the statistics with the errors computed, for storing them."""
    return None if fit._statistics is None else fit._statistics._replace(stderr=fit.stderr)


def with_statistics(fit: Fit, statistics: Statistics | None) -> Fit:
    """Return the fit, given its statistics."""
    fit._statistics = statistics
    return fit


def with_model(fit: Fit, model: Model) -> Fit:
    """Return the fit with another model, and with its statistics."""
    return with_statistics(fit._replace(model=model), fit._statistics)


def _errors(convert: Callable[[Any], Any], x64: bool, fit: Fit) -> PyTree:
    with jax.enable_x64(x64):
        return convert(fit.stderr)


def converted_fit(fit: Fit, convert: Callable[[Any], Any]) -> Fit:
    """Convert all numbers of a fit, under the settings that it was computed with."""
    result = convert(fit)._replace(model=labeled_as(convert(fit.model), fit.model))
    if fit._statistics is None:
        return result
    errors = partial(_errors, convert, jax.enable_x64.value, fit)
    return with_statistics(result, Statistics._make((*convert(fit._statistics[:3]), errors)))


def in_dtype(fit: Fit, dtype: Any) -> Fit:
    """Return the fit on the device and in this dtype."""

    def on_device(x: Any) -> Any:
        return jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x

    return converted_fit(fit, lambda tree: jax.tree.map(on_device, cast(tree, dtype)))
