"""Recognizing the functions of a model again, which a file cannot hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jrobkal.models.nonlinear import NonlinearModel, captured
from jrobkal.numerics.modules import wrapped
from jrobkal.numerics.trees import cast

_SCALES = (0.0, 0.1, 1.0, 1.0, 10.0, 10.0, 1000.0, 1000.0)


def sample_values(model: NonlinearModel) -> dict[str, np.ndarray]:
    """Evaluate the model's functions at fixed points around its prior mean.

    Unlike code, these values stay the same when a function is renamed or Python is upgraded. They
    also show a change in what a function reads from outside.
    """
    dtype = jax.dtypes.canonicalize_dtype(model.state_cov.dtype)
    model = cast(model, dtype)
    functions: Any = captured(model, dtype)

    def points(center: Any, variances: Any, phase: int) -> Any:
        wave = np.cos(phase + np.arange(len(_SCALES) * len(center)) ** 2).reshape(len(_SCALES), -1)
        spread = np.sqrt(np.where(variances > 0, variances, 1))
        values = np.asarray(center) + np.array(_SCALES)[:, None] * spread * wave
        return jnp.asarray(values.astype(np.float32), dtype)

    states = points(model.initial_mean, np.diagonal(model.initial_cov), 0)
    last = 1000 if model.inputs is None else len(model.inputs) - 1
    steps = jnp.asarray(np.linspace(0, last, len(_SCALES)), jnp.int32)
    inputs = steps if model.inputs is None else jnp.take(model.inputs, steps, axis=0)
    readings = (points(np.zeros(model.obs_dim), np.ones(model.obs_dim), phase) for phase in (1, 2))
    params = wrapped(model.params)
    with jax.debug_nans(False):
        values = {
            name: jax.vmap(getattr(functions, name), (0, None, 0))(states, params, inputs)
            for name in ("transition_fn", "observation_fn")
        }
        if model.residual_fn is not None:
            values["residual_fn"] = jax.vmap(functions.residual_fn)(*readings)
        if model.state_residual_fn is not None:
            values["state_residual_fn"] = jax.vmap(functions.state_residual_fn)(
                states, states[::-1]
            )
    return {name: np.asarray(x, dtype) for name, x in values.items()}


def same_values(stored: np.ndarray, now: np.ndarray) -> bool:
    """Tell whether two results of ``sample_values`` agree to half of their digits."""
    if stored.shape != now.shape:
        return False
    tolerance = max(np.finfo(x.dtype).eps for x in (stored, now)) ** 0.5
    typical = np.median(np.abs(np.nan_to_num(stored)), axis=0)
    return bool(np.isclose(now, stored, tolerance, tolerance * typical, equal_nan=True).all())
