"""What linear and nonlinear models share."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jrobkal.numerics.factors import factorize
from jrobkal.numerics.gaussian import Spread, Unknown
from jrobkal.numerics.trees import Node, PerStep, static


class Model(Node):
    """A state-space model: a pytree of arrays, built by ``linear_model`` and its relatives.

    Attributes:
        state_cov: ``(p, p)``, or ``(T, p, p)`` if it varies in time.
        obs_cov: ``(q, q)`` or ``(T, q, q)``.
        initial_mean: ``(p,)``.
        initial_cov: ``(p, p)``, zero in the rows and columns of unknown states.
        unknown: ``(p,)``, 1 for the states that start unknown, or None if none does.
        predict_first: Whether the prior describes the state one step before ``y[0]``.
    """

    state_cov: Array
    obs_cov: Array
    initial_mean: Array
    initial_cov: Array
    unknown: Array | None
    predict_first: bool = static()

    # The number of axes that each field has when it does not vary in time.
    _AXES: ClassVar[dict[str, int]] = {"state_cov": 2, "obs_cov": 2}

    @property
    def state_dim(self) -> int:
        """``p``, the number of states."""
        return self.state_cov.shape[-1]

    @property
    def obs_dim(self) -> int:
        """``q``, the number of observed coordinates."""
        return self.obs_cov.shape[-1]

    def _varying(self) -> dict[str, Array]:
        """The fields that have a time axis."""
        fields = {name: getattr(self, name) for name in self._AXES}
        return {name: x for name, x in fields.items() if x is not None and x.ndim > self._AXES[name]}

    def _marked(self) -> Self:
        """The model with its time axes marked for ``scan_steps`` and ``at_step``."""
        marks: dict[str, Any] = {name: PerStep(x) for name, x in self._varying().items()}
        return dataclasses.replace(self, **marks)

    def _prior(self) -> Spread:
        if self.unknown is None:
            return Spread(factorize(self.initial_cov))
        unknown = (self.unknown > 0.5).astype(self.initial_cov.dtype)
        return Spread(factorize(self.initial_cov), Unknown(jnp.diag(unknown), unknown.sum(), jnp.array(False)))

    def _propagate(self, state: Array, index: Array) -> tuple[Array, Array]:
        """The next state's mean, and its Jacobian."""
        raise NotImplementedError

    def _observe(self, state: Array, index: Array) -> tuple[Array, Array]:
        """The observation's mean, and its Jacobian."""
        raise NotImplementedError

    def _residual(self, y: Array, expected: Array) -> Array:
        return y - expected


def check_model(model: Any, steps: int | None = None, source: str = "y has") -> None:
    """Raise unless this is one model whose time axes agree with each other and with ``steps``."""
    if not isinstance(model, Model):
        raise TypeError(f"model must come from linear_model, local_level or the like; got {type(model).__name__}")
    if model.initial_mean.ndim != 1:
        raise ValueError("model is a stack of models; map over it with jax.vmap")
    for name, values in model._varying().items():
        if steps is None:
            steps, source = len(values), f"{name} has"
        if len(values) != steps:
            raise ValueError(
                f"{name} has a time axis of length {len(values)}, but {source} {steps} steps; "
                "give it one entry for each step, or drop its time axis"
            )
