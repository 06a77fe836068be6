"""What linear and nonlinear models share."""

import dataclasses
import re
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jrobkal.backend.lengths import indexed_on_host, lengthened
from jrobkal.backend.precision import full_precision
from jrobkal.data.alignment import Axis
from jrobkal.models import names
from jrobkal.numerics.nodes import LABEL, Node, exportable, field

Kind = TypeVar("Kind", bound="Model")


@exportable
class Source(NamedTuple):
    """What a model knows of the data that it is for.

    The first four fields decide a result, so they pass through JAX's transformations as static
    data. Of ``elapsed`` only the labels do, since its numbers would not follow the model's.

    Attributes:
        axis: The labels of its time axis.
        columns: The names of its observed coordinates.
        elapsed: The model to use instead, should its ``dt`` turn out to be the data's index.
        step_days: The length that its step must have, because a period was given as a duration.
        from_clean: Past its time axis it goes on at the usual step.
        coarse: Why float32 cannot resolve one of its arguments, if that is so.
    """

    axis: Axis | None = None
    columns: tuple[str, ...] | None = None
    elapsed: "Model | Axis | None" = None
    step_days: float | None = None
    from_clean: bool = False
    coarse: str | None = None


_NO_SOURCE = Source()


def _packed(axis: Axis | None) -> Any:
    return axis and (*axis._replace(keys=axis.keys.tobytes().hex()), axis.keys.dtype.str)  # type: ignore[arg-type]


def _unpacked(packed: Any) -> Axis | None:
    axis: Any = packed and Axis(*packed[:-1])
    return axis and axis._replace(keys=np.frombuffer(bytes.fromhex(axis.keys), packed[-1]))


def elapsed_axis(source: Source) -> Axis | None:
    """Return the times that the model's ``dt`` would be, if it were the data's index."""
    return source_of(source.elapsed).axis if isinstance(source.elapsed, Model) else source.elapsed


class Model(Node):
    """A state-space model: a pytree of arrays, built by ``linear_model`` and its relatives.

    Attributes:
        state_cov: ``Q``, with a leading axis ``T`` if it varies in time.
        obs_cov: ``V``, likewise.
        initial_mean: The prior mean.
        initial_cov: The prior covariance, zero in the rows and columns of unknown states.
        unknown: 1 for the states that start unknown, or None if none does.
        predict_first: Whether the prior describes the state one step before ``y[0]``. Where
            `combine` joins parts that differ in this, it has an entry for each state.
    """

    state_cov: Float[Array, "p p"] | Float[Array, "T p p"]
    obs_cov: Float[Array, "q q"] | Float[Array, "T q q"]
    initial_mean: Float[Array, " p"]
    initial_cov: Float[Array, "p p"]
    unknown: Float[Array, " p"] | None
    predict_first: bool | tuple[bool, ...] = field(static=True)
    # ``(T, q)``, positive where a reading's variance was NaN and ``obs_cov`` holds a stand-in.
    _unstated: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _names: tuple[names.Part, ...] | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata=LABEL
    )
    _source: Source | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata=LABEL
    )

    # The number of axes that each field has when it does not vary in time.
    _AXES: ClassVar[dict[str, int]] = {"state_cov": 2, "obs_cov": 2, "_unstated": 1}

    @property
    def state_dim(self) -> int:
        """``p``, the number of states."""
        return self.state_cov.shape[-1]

    @property
    def obs_dim(self) -> int:
        """``q``, the number of observed coordinates."""
        return self.obs_cov.shape[-1]

    @property
    def state_names(self) -> tuple[str, ...]:
        """What the states are called.

        A model that has passed through ``jit`` or ``vmap`` only numbers them.
        """
        return tuple(names.state_names(parts_of(self)))

    @property
    def _stamp(self) -> Any:
        """The ``Source`` as a hashable part of the pytree's structure."""
        source = self._source
        if source is None or all(x is None for x in source[:4]):
            return None
        return _packed(source.axis), source.columns, _packed(elapsed_axis(source)), source.step_days

    @_stamp.setter
    def _stamp(self, stamp: Any) -> None:
        axis, columns, elapsed, days = stamp
        vars(self)["_source"] = Source(_unpacked(axis), columns, _unpacked(elapsed), days)

    def _propagate(self, state: Array, index: Array) -> tuple[Array, Array]:
        """Return the next state's mean, and its Jacobian."""
        raise NotImplementedError

    def _observe(self, state: Array, index: Array) -> tuple[Array, Array]:
        """Return the observation's mean, and its Jacobian."""
        raise NotImplementedError

    def _line(self, of_reading: bool, mean: Array, cov: Any, index: Array) -> Any:
        """Return the ``Line`` of a function about a belief, or None if its tangent serves."""
        return None


def varying(model: Model) -> dict[str, Array]:
    """Return the fields that have a time axis."""
    fields = {name: getattr(model, name) for name in model._AXES}
    return {name: x for name, x in fields.items() if x is not None and x.ndim > model._AXES[name]}


def timed_fields(model: Model, inputs: bool = False) -> list[Array]:
    """Return the varying fields through which a model knows its times.

    With ``inputs``, a nonlinear model's inputs are among them.
    """
    timed = ("transition", "state_cov", "inputs") if inputs else ("transition", "state_cov")
    return [x for name, x in varying(model).items() if name in timed]


def parts_of(model: Model) -> tuple[names.Part, ...]:
    """Return the model's parts, with the names of their states."""
    given = model._names or ()
    fits = sum(len(part.states) for part in given) == model.state_dim
    return given if fits else names.unnamed(model.state_dim)


def periods_of(model: Model) -> list[float]:
    """Return the periods of the model's seasons, as far as it still has its names."""
    found = (re.match(r"season of ([\d.]+)", part.label) for part in model._names or ())
    return [float(match[1]) for match in found if match]


def _difference(residual_fn: Any, vectors: Array, others: Array) -> Array:
    if residual_fn is None:
        return vectors - others

    def of_pair(vector: Array, other: Array) -> Array:
        with full_precision():
            residual = jnp.asarray(residual_fn(vector, other), vector.dtype)
        return jnp.broadcast_to(residual.ravel(), vector.shape)

    return jnp.vectorize(of_pair, signature="(n),(n)->(n)")(*jnp.broadcast_arrays(vectors, others))


def state_difference(model: Model, states: Array, others: Array) -> Array:
    """Subtract states of shape ``(..., p)``, across the cut of any angles among them."""
    return _difference(getattr(model, "state_residual_fn", None), states, others)


def reading_difference(model: Model, readings: Array, others: Array) -> Array:
    """Subtract readings of shape ``(..., q)``, across the cut of any angles among them."""
    return _difference(getattr(model, "residual_fn", None), readings, others)


def unwrapped_near(model: Model, states: Array, reference: Array) -> Array:
    """Return the same states, with any angles on the turn nearest to the reference's."""
    if getattr(model, "state_residual_fn", None) is None:
        return states
    return reference + state_difference(model, states, reference)


def source_of(model: Model) -> Source:
    """Return what the model knows of its data."""
    return model._source or _NO_SOURCE


def with_source(model: Kind, **known: Any) -> Kind:
    """Return the model with these fields of its ``Source`` replaced."""
    source = source_of(model)._replace(**known)
    is_empty = all(x is None or x is False for x in source)
    return dataclasses.replace(model, _source=None if is_empty else source)


def unlabeled(model: Kind) -> Kind:
    """Drop the labels that the data has been lined up with, so that they compile nothing anew."""
    if model._stamp is None:
        return model
    return with_source(model, axis=None, columns=None, elapsed=None, step_days=None)


def elapsed_model(model: Model) -> Model:
    """Return the model for data whose index is its ``dt``."""
    elapsed = source_of(model).elapsed
    if isinstance(elapsed, Axis):
        raise ValueError(
            "the model's dt is the data's index, but a JAX transformation has fixed it as the gaps "
            "between the readings. Give dt those gaps, or build the model inside the function"
        )
    return elapsed or model


def labeled_as(model: Kind, like: Model) -> Kind:
    """Give a model the names and the source that a JAX transformation has dropped."""
    return dataclasses.replace(model, _names=like._names, _source=like._source)


def axis_length(model: Model) -> int | None:
    """Return the length of the model's time axis, or None if it has none."""
    return min(map(len, varying(model).values()), default=None)


def unstated(model: Model) -> Array | None:
    """Mark the readings that were given no variance, and so must be missing."""
    return model._unstated


def shortened(model: Any, steps: int | None) -> Any:
    """Cut a model's time axes after ``steps``. Anything but a model is left as it is."""
    if steps is None or not isinstance(model, Model) or model.initial_mean.ndim != 1:
        return model
    longer: dict[str, Any] = {name: x for name, x in varying(model).items() if len(x) > steps}
    cut = {name: indexed_on_host(x, slice(steps)) for name, x in longer.items()}
    return dataclasses.replace(model, **cut) if cut else model


def lengthened_model(model: Kind, steps: int) -> Kind:
    """Return the model with that many steps: cut, or with its last one repeated."""
    model = shortened(model, steps)
    longer: dict[str, Any] = {name: lengthened(x, steps) for name, x in varying(model).items()}
    return dataclasses.replace(model, **longer) if longer else model


def reordered(model: Kind, steps: Any) -> Kind:
    """Return the model with these of its steps."""
    taken: dict[str, Any] = {name: indexed_on_host(x, steps) for name, x in varying(model).items()}
    return with_source(dataclasses.replace(model, **taken), axis=None, elapsed=None)


def check_shapes(model: Model) -> None:
    """Raise unless the last axes of each array fit the numbers of states and of readings."""
    p = model.state_dim
    q = model.obs_dim
    expected = {
        "state_cov": (p, p),
        "obs_cov": (q, q),
        "initial_mean": (p,),
        "initial_cov": (p, p),
        "transition": (p, p),
        "observation": (q, p),
        "state_offset": (p,),
        "obs_offset": (q,),
    }
    for name, shape in expected.items():
        if hasattr(model, name) and getattr(model, name).shape[-len(shape) :] != shape:
            raise ValueError(f"the model's {name} does not fit {p} states and {q} readings")


def check_alternative(other: Any, model: Model) -> None:
    """Raise unless a method's own model can stand in for the verb's."""
    check_model(other)
    if (other.state_dim, other.obs_dim) != (model.state_dim, model.obs_dim):
        raise ValueError(
            f"the method has a model of {other.state_dim} states and {other.obs_dim} readings, but "
            f"the verb's has {model.state_dim} and {model.obs_dim}; give them the same sizes"
        )


def check_model(model: Any, steps: int | None = None, source: str = "y has") -> None:
    """Raise unless this is one model whose time axes agree with each other and with ``steps``."""
    if not isinstance(model, Model):
        raise TypeError(
            "model must come from linear_model, local_level or the like; got "
            f"{type(model).__name__}"
        )
    if model.initial_mean.ndim != 1:
        raise ValueError("model is a stack of models; map over it with jax.vmap")
    for name, values in varying(model).items():
        if steps is None:
            steps = len(values)
            source = f"{name} has"
        if len(values) != steps:
            raise ValueError(
                f"{name} has a time axis of length {len(values)}, but {source} {steps} steps; "
                "give it one entry for each step, or drop its time axis"
            )
