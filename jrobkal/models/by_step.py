"""Reading a model's matrices and its signal at given steps."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, compiled_for_host
from jrobkal.models.base import Model, varying
from jrobkal.models.linear import LinearModel
from jrobkal.numerics.arithmetic import sandwich
from jrobkal.numerics.time_axis import PerStep, at_step

Kind = TypeVar("Kind", bound=Model)


def marked_model(model: Kind) -> Kind:
    """Return the model with its time axes marked for ``scan_steps`` and ``at_step``."""
    marks: dict[str, Any] = {name: PerStep(x) for name, x in varying(model).items()}
    return dataclasses.replace(model, **marks)


def model_at(model: Kind, index: Array | int) -> Kind:
    """Return the model with one step's matrices."""
    return at_step(marked_model(model), index)


def matrices_at(model: Model, step: Array | int) -> tuple[Array, Array, Array, Array]:
    """Return ``F``, ``Z``, ``Q`` and ``V`` of one step, linearized at the prior mean."""
    now = model_at(model, step)
    index = jnp.asarray(step, jnp.int32)
    predicted, transition = now._propagate(model.initial_mean, index)
    return transition, now._observe(predicted, index)[1], now.state_cov, now.obs_cov


def signal(model: Model, means: Any, covs: Any = None) -> tuple[Array, Any]:
    """Return ``Z x + d`` for each step's state, and its covariance if ``covs`` are given."""
    if isinstance(model, LinearModel):
        xp = array_namespace(means, model.observation)
        z = model.observation[: len(means)] if model.observation.ndim == 3 else model.observation
        d = model.obs_offset.reshape(-1, model.obs_dim)[: len(means)]
        observation = xp.broadcast_to(z, (len(means), *z.shape[-2:]))
        expected = (observation * means[:, None]).sum(2) + d
    else:
        expected, observation = _observed(model, np.arange(len(means), dtype=np.int32), means)
    if covs is None:
        return expected, None
    if array_namespace(covs, observation) is np:
        cov = observation @ covs @ observation.mT
        return expected, 0.5 * (cov + cov.mT)
    return expected, jax.vmap(sandwich)(observation, covs)


@compiled_for_host
def _observed(model: Model, steps: Any, means: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda step, mean: model_at(model, step)._observe(mean, step))(steps, means)


def all_matrices(model: Model, steps: int) -> tuple[Array, ...]:
    """Return ``matrices_at`` each step. A matrix that does not vary has a time axis of length 1."""
    if not isinstance(model, LinearModel):
        return _linearized(model, np.arange(steps, dtype=np.int32))
    matrices = model.transition, model.observation, model.state_cov, model.obs_cov
    return tuple(x if x.ndim == 3 else x[None] for x in matrices)


_linearized: Any = compiled_for_host(jax.vmap(matrices_at, (None, 0)))
