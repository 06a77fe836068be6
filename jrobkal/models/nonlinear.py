"""Nonlinear models, filtered by linearizing at the current estimate."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree, Real

from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.precision import full_precision
from jrobkal.data.inputs import choice, count, finite, owned, warn
from jrobkal.models.base import Model, check_model, reading_difference, state_difference, unlabeled
from jrobkal.models.by_step import model_at
from jrobkal.models.checks import in_common_dtype, noise_and_prior
from jrobkal.models.labels import keeps_labels
from jrobkal.models.linearization import Line, regression_line
from jrobkal.numerics.functions import Captured, capture
from jrobkal.numerics.modules import unwrapped, wrapped
from jrobkal.numerics.nodes import field
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Listed, Matrix, VaryingMatrix, Vector


class NonlinearModel(Model):
    """What ``nonlinear_model`` returns. Its fields are named after that function's arguments."""

    params: Any
    inputs: Array | None
    transition_fn: Callable[..., Any]
    observation_fn: Callable[..., Any]
    residual_fn: Callable[[Array, Array], Any] | None
    state_residual_fn: Callable[[Array, Array], Any] | None = None
    linearization: str = field(static=True, default="extended")
    iterations: int = field(static=True, default=1)

    _AXES: ClassVar[dict[str, int]] = {**Model._AXES, "inputs": 0}

    def _evaluate(self, function: Callable[..., Any], state: Array, index: Array) -> Array:
        step = index if self.inputs is None else self.inputs
        if isinstance(function, Captured):
            return function(state, wrapped(self.params), step)
        return _call(function, state, self.params, step)

    def _linearize(
        self, function: Callable[..., Any], state: Array, index: Array
    ) -> tuple[Array, Array]:
        linearized = jax.jacfwd(lambda x: (self._evaluate(function, x, index),) * 2, has_aux=True)
        # A custom derivative's rule is traced only now.
        with full_precision():
            jacobian, value = linearized(state)
        return value, jacobian

    def _propagate(self, state: Array, index: Array) -> tuple[Array, Array]:
        return self._linearize(self.transition_fn, state, index)

    def _observe(self, state: Array, index: Array) -> tuple[Array, Array]:
        return self._linearize(self.observation_fn, state, index)

    def _line(self, of_reading: bool, mean: Array, cov: Any, index: Array) -> Line | None:
        function = self.observation_fn if of_reading else self.transition_fn
        if self.linearization == "unscented":
            difference = partial(reading_difference if of_reading else state_difference, self)
            evaluate = partial(self._evaluate, function, index=index)
            return regression_line(evaluate, mean, cov.factored(), difference)
        if of_reading and self.iterations > 1:
            return Line(mean, *self._linearize(function, mean, index), None)
        return None


def _call(function: Callable[..., Any], state: Array, params: PyTree, step: Array) -> Array:
    """Give the function as many of the arguments as it takes."""
    extra = ((), (step if params is None else params,), (params, step))[_arity(function) - 1]
    with full_precision():
        return jnp.atleast_1d(jnp.asarray(function(state, *extra), state.dtype))


def _call_wrapped(function: Callable[..., Any], state: Array, params: PyTree, step: Array) -> Array:
    return _call(function, state, unwrapped(params), step)


def reads_step_number(model: Model) -> bool:
    """Tell whether one of the model's functions is given the number of the step."""
    return takes_input(model) and getattr(model, "inputs", None) is None


def takes_input(model: Model) -> bool:
    """Tell whether one of the model's functions has the argument ``u``."""
    if not isinstance(model, NonlinearModel):
        return False
    without_step = 1 if model.params is None else 2
    return max(_arity(model.transition_fn), _arity(model.observation_fn)) > without_step


def with_input(model: Model, u: Array) -> Model:
    """Return the model whose functions get this ``u`` at every step, if it ``takes_input``."""
    if not isinstance(model, NonlinearModel) or not takes_input(model):
        return model
    if model.inputs is not None:
        shape = model.inputs.shape[1:]
        if u.shape != shape and not (u.size == 1 == math.prod(shape)):
            raise ValueError(f"u has shape {u.shape}, but the model's inputs have {shape} a step")
        u = u.reshape(shape)

    def given(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda state, params, _: _call(function, state, params, u)

    functions = given(model.transition_fn), given(model.observation_fn)
    return dataclasses.replace(
        model, inputs=None, transition_fn=functions[0], observation_fn=functions[1]
    )


def captured(model: Model, dtype: DTypeLike) -> Model:
    """Capture what the model's functions read now, for work in this dtype."""
    model = unlabeled(model)
    if not isinstance(model, NonlinearModel) or isinstance(model.transition_fn, Captured):
        return model
    state = jax.ShapeDtypeStruct((model.state_dim,), dtype)
    reading = jax.ShapeDtypeStruct((model.obs_dim,), dtype)
    step = jax.ShapeDtypeStruct((), jnp.int32)
    if model.inputs is not None:
        step = jax.ShapeDtypeStruct(model.inputs.shape[1:], dtype)
    params = jax.eval_shape(lambda params: cast(params, dtype), wrapped(model.params))
    functions: dict[str, Any] = {
        name: capture(partial(_call_wrapped, getattr(model, name)), state, params, step)
        for name in ("transition_fn", "observation_fn")
    }
    if model.residual_fn is not None:
        functions["residual_fn"] = capture(model.residual_fn, reading, reading)
    if model.state_residual_fn is not None:
        functions["state_residual_fn"] = capture(model.state_residual_fn, state, state)
    return dataclasses.replace(model, **functions)


def _arity(function: Callable[..., Any]) -> int:
    """Return how many arguments the function requires by position."""
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return max(1, sum(p.default is p.empty for p in positional))


def _warn_if_it_wraps(model: NonlinearModel) -> None:
    """Warn if the transition passes a state on, but takes whole turns off it."""
    if is_staged(model):
        return

    def transition(state: Array) -> Array:
        return model_at(model, 0)._evaluate(model.transition_fn, state, jnp.int32(0))

    # Only code that has such an operation is worth running.
    code = str(jax.make_jaxpr(transition)(model.initial_mean))
    if not any(name in code for name in ("rem", "atan2", "floor", "round", "select_n")):
        return
    size = model.state_dim
    turns = np.array([2 * np.pi, 360.0])[:, None]
    # Each state is moved by a few parts of a turn, and then by two whole ones.
    moves = turns * np.array([0, 0.05, 0.3, 0.35, 0.6, 0.65, 2])
    points = np.asarray(model.initial_mean) + moves[..., None, None] * np.eye(size)
    states = points.reshape(-1, size).astype(model.initial_mean.dtype)
    values = jax.jit(jax.vmap(transition))(states)
    own = np.asarray(values).reshape(points.shape).diagonal(0, -2, -1) / turns[..., None]
    follows = (np.abs(own[:, 1:6:2] - own[:, 0:6:2] - 0.05) < 0.02).sum(1) >= 2
    falls_back = (np.diff(own, axis=1) < -0.3).any(1)
    wraps = (follows & falls_back).any(0)
    if wraps.any():
        warn(
            f"transition_fn wraps state {int(wraps.argmax())} as an angle, so averages of states "
            "would go wrong at its cut; give a state_residual_fn that wraps its differences"
        )


@keeps_labels
def nonlinear_model(
    transition_fn: Callable[..., Vector],
    observation_fn: Callable[..., Vector],
    state_cov: VaryingMatrix,
    obs_cov: VaryingMatrix,
    initial_mean: Vector,
    initial_cov: Matrix,
    *,
    params: PyTree = None,
    inputs: Real[ArrayLike, "T ..."] | Listed | None = None,
    residual_fn: Callable[[Array, Array], Vector] | None = None,
    predict_first: bool = True,
    linearization: Literal["extended", "unscented"] = "extended",
    iterations: int = 1,
    state_residual_fn: Callable[[Array, Array], Vector] | None = None,
) -> NonlinearModel:
    """Build the model ``x[t] = f(x[t-1]) + v[t]``, ``y[t] = h(x[t]) + ε[t]``.

    Each function may take ``(x)``, ``(x, params)`` or ``(x, params, u)``, or ``(x, u)`` when
    there are no ``params``. ``u`` is ``inputs[t]``, or the index ``t`` when there are no inputs.
    A verb sees the values that the functions read at the time of its call, and compiles anew only
    if they compute something else. A function that is a pytree, such as an equinox or flax module,
    is data: its arrays are leaves of the model.

    Args:
        transition_fn: ``f``, from ``(p,)`` to ``(p,)``.
        observation_fn: ``h``, from ``(p,)`` to ``(q,)``.
        state_cov: The covariance of ``v``, as in ``linear_model``.
        obs_cov: The covariance of ``ε``.
        initial_mean: The prior mean ``(p,)``, where the first linearization takes place.
        initial_cov: The prior covariance.
        params: Any pytree of arrays or of modules. Gradients flow to it.
        inputs: An array with a leading axis ``T``.
        residual_fn: ``(y, expected) -> innovation``, for instance to wrap an angle.
        predict_first: As in ``linear_model``.
        linearization: ``"extended"`` takes the functions' tangents. ``"unscented"`` takes their
            regression lines through sigma points, and adds what those miss to the noise.
        iterations: How often each reading is linearized: first about the prediction, and then
            about the method's latest correction of it.
        state_residual_fn: ``(x, other) -> x - other``, for states among which are angles.

    Examples:
        >>> model = rk.nonlinear_model(lambda x, a: a * x, jnp.exp, 0.1, 0.1, 0.0, 1.0, params=0.9)
        >>> rk.filter(rk.rls_ao(), model, [1.1, 0.9, 30.0]).mean.shape
        (3, 1)
    """
    if initial_mean is None or initial_cov is None:
        raise ValueError(
            "a nonlinear model needs initial_mean and initial_cov, since it is linearized at its "
            "estimate"
        )
    for name, function in (("transition_fn", transition_fn), ("observation_fn", observation_fn)):
        if not callable(function) or _arity(function) > 3:
            raise ValueError(f"{name} must be a function of (x), (x, params) or (x, params, u)")
    for name, residual in (("residual_fn", residual_fn), ("state_residual_fn", state_residual_fn)):
        if residual is not None and not callable(residual):
            raise ValueError(f"{name} must be a function of two vectors, or None")
    controls = None if inputs is None else finite("inputs", inputs)
    if controls is not None and controls.ndim == 0:
        raise ValueError("inputs needs a leading time axis; pass a constant in params")
    mean = jnp.atleast_1d(finite("initial_mean", initial_mean))
    params = unwrapped(jax.tree.map(owned, wrapped(params)))

    step = (
        jnp.int32(0)
        if controls is None
        else jax.ShapeDtypeStruct(controls.shape[1:], controls.dtype)
    )

    def result_shape(name: str, function: Callable[..., Any]) -> tuple[int, ...]:
        shape = jax.eval_shape(partial(_call, function, mean, params), step).shape
        if len(shape) != 1 or (name == "transition_fn" and shape != mean.shape):
            raise ValueError(
                f"{name} returned shape {shape} for a state of shape {mean.shape}; return one "
                "vector"
            )
        return shape

    (p,) = result_shape("transition_fn", transition_fn)
    (q,) = result_shape("observation_fn", observation_fn)
    fields = noise_and_prior(state_cov, obs_cov, mean, initial_cov, p, q)
    if fields["unknown"] is not None:
        raise ValueError(
            "initial_cov must be finite in a nonlinear model; give a wide prior instead"
        )
    model = NonlinearModel(
        **in_common_dtype(fields, state_cov, obs_cov, initial_mean, initial_cov),
        params=params,
        inputs=controls,
        transition_fn=transition_fn,
        observation_fn=observation_fn,
        residual_fn=residual_fn,
        predict_first=bool(predict_first),
        state_residual_fn=state_residual_fn,
        linearization=choice("linearization", linearization, ("extended", "unscented")),
        iterations=count("iterations", iterations, 1),
    )
    check_model(model)
    if state_residual_fn is None:
        _warn_if_it_wraps(model)
    elif np.prod(jax.eval_shape(state_residual_fn, mean, mean).shape) != p:
        raise ValueError(f"state_residual_fn must return a vector of {p} differences")
    return model
