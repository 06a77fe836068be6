"""What a study measures beside the MSE.

Each replicate gives each metric a numerator and a denominator, and the metric is the ratio of their
means. The denominator is 1, except for the shares and the delay of ``detection``.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jrobkal.backend.algebra import diagonal, dot, ldl, total
from jrobkal.data.inputs import choice
from jrobkal.inference.results import SERIES_FIELDS, FilterResult
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, state_difference
from jrobkal.models.system import system_at
from jrobkal.numerics.arithmetic import length, ratio
from jrobkal.numerics.functions import Captured, capture, keyed_on
from jrobkal.numerics.gain import BAND
from jrobkal.numerics.nodes import Node, field
from jrobkal.search.windows import ahead, nearby_max
from jrobkal.simulation.simulate import Simulation

DETECTION = ("ao_precision", "ao_recall", "io_precision", "io_recall", "io_delay")
_FIELDS = {
    "mae": (),
    "coverage": ("cov",),
    "nees": ("cov",),
    "detection": ("weight", "switched", "ao_probability", "io_probability", "provisional_mean"),
}
# A flag finds a jump if it lies within this many steps of it.
_REACH = 2


class Metrics(Node):
    """The metrics' names, and for each the user's function, or None if it is built in."""

    functions: tuple[Captured | None, ...] = ()
    names: tuple[str, ...] = field(static=True, default=())

    @property
    def columns(self) -> tuple[str, ...]:
        """The name of each number that is measured."""
        pairs = zip(self.names, self.functions, strict=True)
        each = (DETECTION if (name, own) == ("detection", None) else (name,) for name, own in pairs)
        return tuple(column for columns in each for column in columns)

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields of a filter's result that they may read."""
        if any(own is not None for own in self.functions):
            return SERIES_FIELDS
        return tuple(dict.fromkeys(name for metric in self.names for name in _FIELDS[metric]))


class Run(NamedTuple):
    """One method on one replicate. ``errors`` and their ``cov`` are the states' or the signal's."""

    result: FilterResult
    simulation: Simulation
    errors: Array
    cov: Array | None


def _own_values(function: Callable[..., Any], result: FilterResult, simulation: Simulation) -> Any:
    """Call a user's metric. It is NaN if it fails on a field that the method does not report."""
    try:
        values = function(result, simulation)
    except (TypeError, ValueError, AttributeError):
        # Any other fault has shown in ``read_metrics``, on a result with all fields.
        values = None
    return jnp.asarray(np.nan if values is None else values, simulation.states.dtype)


def _shaped(kind: type, model: Model, steps: int, regimes: int) -> Any:
    """Return a result with all its arrays, in the shapes that their annotations state."""
    sizes = {"T": steps, "p": model.state_dim, "q": model.obs_dim, "K": regimes}
    arrays = {
        name: jax.ShapeDtypeStruct(
            [sizes[axis] for axis in annotation.dim_str.split()],
            bool if annotation.dtype is Bool else model.state_cov.dtype,
        )
        for name, annotation in inspect.get_annotations(kind).items()
        if hasattr(annotation, "dim_str")
    }
    return kind(**arrays)


def read_metrics(metrics: Any, models: list[Model], steps: int, methods: Iterable[Any]) -> Metrics:
    """Read names, a dict of functions by name, or both. The first model is the simulated one."""
    if not isinstance(metrics, list | tuple):
        metrics = [] if metrics is None else [metrics]
    named: dict[str, Any] = {}
    for each in metrics:
        if isinstance(each, Mapping):
            named |= each
        else:
            named[choice("metrics", each, tuple(_FIELDS))] = None
    taken = {"mse", "stderr", "prediction_mse", *(DETECTION if "detection" in named else ())}
    if clashes := taken & set(named):
        raise ValueError(f"metrics may not be named {sorted(clashes)}, as the study's own are")

    regimes = 1 + max((len(parts.models(x)) for x in methods if isinstance(x, Method)), default=0)
    simulation = _shaped(Simulation, models[0], steps, regimes)
    results = [_shaped(FilterResult, each, steps, regimes) for each in models[1:] or models]

    def captured(name: str, function: Any) -> Captured | None:
        if function is None and name in _FIELDS:
            return None
        if not callable(function):
            raise ValueError(
                f"the metric {name!r} must be a function of (filter_result, simulation)"
            )
        # The trace on a result with all fields shows what the function reads now.
        return keyed_on(
            capture(lambda xs, run: [function(x, run) for x in xs], results, simulation), function
        )

    return Metrics(tuple(captured(*pair) for pair in named.items()), tuple(map(str, named)))


def _nees(errors: Array, cov: Array) -> Array:
    _, decorrelate, variances = ldl(cov)
    return total(ratio(dot(decorrelate, errors) ** 2, variances)) / len(errors)


def flags(method: Any, result: Any) -> tuple[Any, Any]:
    """Return the steps that a method takes for bad readings, and those that it takes for jumps."""
    marks = getattr(method, "low_weight_marks", "ao")
    if getattr(result, "ao_probability", None) is not None and result.io_probability is not None:
        return result.ao_probability > 0.5, result.io_probability > 0.5
    if getattr(result, "weight", None) is None or marks is None:
        return None, None
    # Mild clipping is routine, so only a weight below a half counts.
    halved = (result.weight < 0.5).reshape(len(result.weight), -1).any(1)
    if result.switched is not None:
        return halved & ~result.switched, result.switched
    return (None, halved) if marks == "io" else (halved, None)


def _behind(model: Model, run: Run) -> Array:
    """Mark the steps at which the estimate has not yet covered half of the last jump."""
    states, _, _, jumps, start = run.simulation
    index = jnp.arange(len(states), dtype=jnp.int32)

    def size(step: Array, before: Array, after: Array) -> Array:
        system = system_at(model, step)
        jump = length(state_difference(model, after, system.propagate(before)[0]))
        # A jump within the state's own noise leaves nothing to follow.
        return jnp.maximum(0.5 * jump, 2 * jnp.sqrt(total(system.state_noise.variances())))

    allowed = jax.vmap(size)(index, jnp.vstack([start, states[:-1]]), states)
    errors = run.errors
    if run.result.provisional_mean is not None:
        errors = errors + state_difference(model, run.result.provisional_mean, run.result.mean)

    def follow(carry: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Array]:
        jumped, allowed, error = now
        limit = jnp.where(jumped, allowed, carry[1])
        behind = (carry[0] | jumped) & ~(error <= limit)
        return (behind, limit), behind

    return lax.scan(follow, (jumps[0] & False, allowed[0]), (jumps, allowed, length(errors)))[1]


def _detection(method: Any, model: Model, run: Run, of_signal: bool) -> list[Any]:
    """Return the steps that count for the numerator and for the denominator of each column."""
    bad, jumped = flags(method, run.result)
    if jumped is not None and run.result.switched is not None:
        jumped &= ~ahead(jumped, -1)
    _, y, ao, io, _ = run.simulation
    ao &= jnp.isfinite(y).any(1)

    def near(steps: Array) -> Array:
        return nearby_max(steps.astype(y.dtype), _REACH) > 0

    return [
        None if bad is None else (bad & ao, bad),
        None if bad is None else (bad & ao, ao),
        None if jumped is None else (jumped & near(io), jumped),
        None if jumped is None else (near(jumped) & io, io),
        None if of_signal else (_behind(model, run), io),
    ]


def measure(
    metrics: Metrics, method: Any, model: Model, kept: Array, of_signal: bool, run: Run
) -> Array:
    """Return each column's numerator, its denominator and their sum, over the ``kept`` steps."""
    dtype = run.errors.dtype
    every = jnp.ones(len(kept), dtype)
    terms: list[Any] = []
    for name, own in zip(metrics.names, metrics.functions, strict=True):
        if own is not None:
            values = _own_values(own, run.result, run.simulation)
            if values.shape not in ((), every.shape, (len(kept), 1)):
                raise ValueError(
                    f"the metric {name!r} returned shape {values.shape}; return a number, or one "
                    f"for each of the {len(kept)} steps"
                )
            terms.append((values.reshape(-1) * every, every))
        elif name == "detection":
            terms += _detection(method, model, run, of_signal)
        elif name == "mae":
            terms.append((jnp.abs(run.errors).mean(1), every))
        elif run.cov is None:
            terms.append(None)
        elif name == "nees":
            terms.append((jax.vmap(_nees)(run.errors, run.cov), every))
        else:
            inside = run.errors**2 <= BAND**2 * diagonal(run.cov)
            shares = jnp.where(jnp.isnan(run.errors), run.errors, inside.astype(dtype))
            terms.append((shares.mean(1), every))
    pairs = [(np.nan * every, every) if each is None else each for each in terms]
    sums = jnp.array([[jnp.where(kept, x.astype(dtype), 0).sum() for x in pair] for pair in pairs])
    return jnp.column_stack([sums, sums.sum(1)])
