"""The linear Gaussian model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.backend.host import on_host, padded
from jrobkal.data.inputs import finite
from jrobkal.models.base import Model, check_model, varying
from jrobkal.models.checks import in_common_dtype, noise_and_prior, vector
from jrobkal.models.labels import keeps_labels
from jrobkal.models.names import one_part
from jrobkal.numerics.arithmetic import zeroed
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Matrix, VaryingMatrix, VaryingVector, Vector


class LinearModel(Model):
    """What ``linear_model`` returns. Its fields are named after that function's arguments."""

    transition: Array
    observation: Array
    state_offset: Array
    obs_offset: Array

    _AXES: ClassVar[dict[str, int]] = {
        "transition": 2,
        "observation": 2,
        **Model._AXES,
        "state_offset": 1,
        "obs_offset": 1,
    }

    def _propagate(self, state: Array, index: Array) -> tuple[Array, Array]:
        return dot(self.transition, state) + self.state_offset, self.transition

    def _observe(self, state: Array, index: Array) -> tuple[Array, Array]:
        return dot(self.observation, state) + self.obs_offset, self.observation


def is_time_invariant(model: Model) -> bool:
    """Tell whether the covariance recursion is the same at every step. Offsets do not enter it."""
    return isinstance(model, LinearModel) and set(varying(model)) <= {"state_offset", "obs_offset"}


def is_still(model: Model) -> bool:
    """Tell whether time is known to mean nothing to the model, as to fixed coefficients."""
    if not isinstance(model, LinearModel) or is_traced((model.transition, model.state_cov)):
        return False
    return np.array_equal(model.transition, np.eye(model.state_dim)) and not np.any(model.state_cov)


def with_idle_states(model: LinearModel, states: int) -> LinearModel:
    """Append states that stay at zero, until there are at least this many.

    Models of different sizes can then share their compiled code.
    """
    more = states - model.state_dim
    if more <= 0:
        return model
    model = on_host(model)
    squares = ("transition", "state_cov", "initial_cov")
    fields: dict[str, Any] = {}
    for name in (*squares, "observation", "initial_mean", "state_offset", "unknown"):
        if (x := getattr(model, name)) is not None:
            fields[name] = padded(padded(x, 0, more, -2) if name in squares else x, 0, more, -1)
    if isinstance(model.predict_first, tuple):
        fields["predict_first"] = model.predict_first + (False,) * more
    return dataclasses.replace(model, **fields)


def _with_exact_turns(transition: Array) -> Array:
    """Make the zeros of a half or a quarter turn exact, which ``sin`` and ``cos`` miss by rounding.

    A diffuse start would otherwise be identified through that error. The test compares products
    that do not depend on the states' units.
    """
    xp: Any = jnp if is_traced(transition) else np
    matrix = xp.asarray(transition)
    own = xp.diagonal(matrix, axis1=-2, axis2=-1)
    along = own[..., :, None] * own[..., None, :]
    across = -matrix * xp.swapaxes(matrix, -1, -2)
    rounding = (8 * float(np.finfo(matrix.dtype).eps)) ** 2
    half = (own < 0)[..., None] & (across > 0) & (across < rounding * along)
    quarter = ((along > 0) & (along < rounding * across)).any(-1, keepdims=True)
    inexact = half | (quarter & xp.broadcast_to(np.eye(own.shape[-1], dtype=bool), matrix.shape))
    if xp is jnp:
        return zeroed(transition, inexact)
    return jax.device_put(np.where(inexact, 0, matrix)) if inexact.any() else transition


@keeps_labels
def linear_model(
    transition: VaryingMatrix,
    observation: VaryingMatrix,
    state_cov: VaryingMatrix,
    obs_cov: VaryingMatrix,
    initial_mean: Vector | None = None,
    initial_cov: Matrix | None = None,
    *,
    state_offset: VaryingVector | None = None,
    obs_offset: VaryingVector | None = None,
    predict_first: bool = True,
    state_names: Sequence[str] | None = None,
) -> LinearModel:
    """Build the model ``x[t] = F x[t-1] + c + v[t]``, ``y[t] = Z x[t] + d + ε[t]``.

    A matrix or offset with an extra leading axis ``T`` varies in time: its entry ``t`` is the
    one used to reach and observe ``y[t]``. A covariance may be singular, and may be given as a
    diagonal or as a multiple of the identity.

    Args:
        transition: ``F``, ``(p, p)``.
        observation: ``Z``, ``(q, p)``; a vector is one row.
        state_cov: The covariance of ``v``.
        obs_cov: The covariance of ``ε``. ``(T, q)``, or ``(T,)`` for all coordinates alike, gives
            each reading its own variance, which may be NaN where the reading is missing.
        initial_mean: The prior mean; zero if only ``initial_cov`` is given.
        initial_cov: The prior covariance. Without it the start is unknown (exactly diffuse).
            An untraced ``inf`` on its diagonal makes that state alone unknown.
        state_offset: ``c``, ``(p,)``. Control inputs are a time-varying offset.
        obs_offset: ``d``, ``(q,)``.
        predict_first: True if the prior describes the state one step before ``y[0]``; False if
            it describes the state at ``y[0]``, as in statsmodels and dynamax.
        state_names: What tables and plots call the states.

    Examples:
        >>> model = rk.linear_model([[1, 1], [0, 1]], [1, 0], state_cov=[0.3, 0.02], obs_cov=1)
        >>> model.state_dim, model.obs_dim
        (2, 1)
    """
    given: list[Any] = [transition, observation, state_cov, obs_cov]
    given += [initial_mean, initial_cov, state_offset, obs_offset]
    transition = on_host(finite("transition", transition))
    observation = on_host(finite("observation", observation))
    if transition.shape in ((), (1,)):
        transition = transition.reshape(1, 1)
    if transition.ndim not in (2, 3) or not transition.shape[-1] == transition.shape[-2] > 0:
        raise ValueError(
            f"transition has shape {transition.shape}; give (p, p), or (T, p, p) to vary in time"
        )
    p = transition.shape[-1]
    if observation.ndim < 2:
        observation = observation.reshape(1, -1)
    if observation.ndim > 3 or observation.shape[-1] != p or observation.shape[-2] == 0:
        raise ValueError(
            f"observation has shape {observation.shape}, but transition has {p} states; "
            f"give (q, {p}), or (T, q, {p}) to vary in time"
        )
    q = observation.shape[-2]
    state_offset = np.zeros(p) if state_offset is None else state_offset
    obs_offset = np.zeros(q) if obs_offset is None else obs_offset
    fields = noise_and_prior(state_cov, obs_cov, initial_mean, initial_cov, p, q) | {
        "transition": _with_exact_turns(transition),
        "observation": observation,
        "state_offset": vector("state_offset", state_offset, p),
        "obs_offset": vector("obs_offset", obs_offset, q),
    }
    # An unknown state is unknown at y[0]; a singular transition must not make it look known.
    model = LinearModel(
        **in_common_dtype(fields, given),
        predict_first=bool(predict_first) and initial_cov is not None,
    )
    check_model(model)
    if state_names is None:
        return model
    if isinstance(state_names, str) or len(state_names) != p:
        raise ValueError(
            f"state_names must be a list with a name for each of the {p} states; got "
            f"{state_names!r}"
        )
    return dataclasses.replace(model, _names=one_part("states", [*map(str, state_names)]))
