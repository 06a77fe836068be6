"""The autoregressive moving-average model, in Harvey's state space form."""

import dataclasses
import operator
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.inputs import finite
from jrobkal.models.labels import keeps_labels
from jrobkal.models.linear import LinearModel, linear_model
from jrobkal.models.names import one_part
from jrobkal.models.structural import finished, replicated, stationary_start
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import VaryingMatrix, Vector


def _coefficients(name: str, values: Any) -> Array:
    vector = on_host(finite(name, values))
    if vector.ndim > 1:
        raise ValueError(f"{name} has shape {vector.shape}; give one coefficient for each lag")
    return vector.reshape(-1)


def _partial_autocorrelations(ar: Any) -> list[Any]:
    """Return those of the lags from the first on, by Levinson's recursion in reverse."""
    partials = []
    with np.errstate(all="ignore"):
        while len(ar):
            partials.append(last := ar[-1])
            ar = (ar[:-1] + last * ar[:-1][::-1]) / (1 - last * last)
    return partials[::-1]


def is_stationary(ar: Any) -> Any:
    """Tell whether all partial autocorrelations lie inside (-1, 1)."""
    return reduce(operator.and_, (abs(x) < 1 for x in _partial_autocorrelations(ar)), np.True_)


def moved_inside(ar: Array, moves: Array, reaches_edge: bool) -> Array:
    """Apply unconstrained moves to the partial autocorrelations, which stay between -1 and 1."""
    there, back = (jnp.arcsin, jnp.sin) if reaches_edge else (jnp.arctanh, jnp.tanh)
    partials = back(there(jnp.stack(_partial_autocorrelations(ar))) + moves)
    ar = partials[:0]
    for last in partials:
        ar = jnp.append(ar - last * ar[::-1], last)
    return ar


@keeps_labels
def arma(
    ar: Vector, ma: Vector, state_var: VaryingMatrix, obs_var: VaryingMatrix = 0.0
) -> LinearModel:
    """Build ``x[t] = Σ ar[i] x[t-1-i] + v[t] + Σ ma[j] v[t-1-j]``, with the signs of statsmodels.

    The first state is ``x[t]``. The model must be stationary, and starts from its stationary law.
    For a mean or a trend, `combine` it with a level.

    Args:
        ar: The autoregressive coefficients, which may be ``[]``.
        ma: The moving-average coefficients, which may be ``[]``.
        state_var: The variance of ``v``. A vector gives several series.
        obs_var: As in `local_level`.

    Examples:
        >>> round(float(rk.arma([0.5], [0.5], state_var=3.0).initial_cov[0, 0]), 3)
        7.0
    """
    lags, shocks = _coefficients("ar", ar), _coefficients("ma", ma)
    xp = array_namespace(lags, shocks)
    stationary = is_stationary(lags)
    if not is_traced(stationary) and not stationary:
        raise ValueError(f"ar={ar} is not stationary; combine a stationary arma with a local_level")
    size = max(len(lags), len(shocks) + 1)
    later = np.eye(size, size - 1, dtype=lags.dtype)
    transition = xp.hstack([xp.pad(lags, (0, size - len(lags)))[:, None], later])
    loading = xp.pad(xp.pad(shocks, (1, 0), constant_values=1), (0, size - 1 - len(shocks)))
    noise = xp.outer(loading, loading)
    model = linear_model(*replicated(transition, np.eye(size)[0], noise, state_var, obs_var))
    cov, wanders = stationary_start(model.transition, model.state_cov)
    if not is_traced(wanders) and np.any(np.asarray(wanders)):
        raise ValueError(f"ar={ar} is too near a unit root; combine an arma with a local_level")
    cov = jnp.where(stationary & (wanders[0] == 0), cov, jnp.nan)
    model = dataclasses.replace(model, initial_cov=cov, unknown=None)
    states = ["arma", *(f"arma_ahead{i}" for i in range(1, size))]
    return finished(model, one_part("arma", states, model.obs_dim), ar, ma, state_var, obs_var)


def invertible_arma(ar: Vector, ma: Vector, **variances: Any) -> LinearModel:
    """Return ``arma``. Traced coefficients that are not invertible give an invalid model."""
    shocks = _coefficients("ma", ma)
    model = arma(ar, ma, **variances)
    invertible = is_stationary(-shocks)
    if not is_traced(invertible):
        return model
    return dataclasses.replace(model, initial_cov=jnp.where(invertible, model.initial_cov, jnp.nan))


def invertible_twin(ma: Any, state_var: Any) -> tuple[Any, Any]:
    """Return the invertible moving average with the same law, by reflecting its outer roots."""
    xp = array_namespace(ma, state_var)
    polynomial = xp.pad(xp.where(xp.isfinite(ma), ma, 0), (1, 0), constant_values=1)
    roots = np.roots(polynomial) if xp is np else jnp.roots(polynomial, strip_zeros=False)
    growth = xp.maximum(abs(roots), 1) ** 2
    reflected = xp.poly(roots / growth.astype(roots.dtype)).real[1:]
    return xp.where(
        growth.max() > 1, reflected.astype(ma.dtype), ma
    ), state_var * growth.prod().astype(ma.dtype)
