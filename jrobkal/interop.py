"""Models from other libraries. Neither library is imported."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Real

from jrobkal.data.inputs import as_floats, checked
from jrobkal.models.linear import LinearModel, linear_model
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Listed

if TYPE_CHECKING:
    from dynamax.linear_gaussian_ssm import ParamsLGSSM
    from statsmodels.tsa.statespace.kalman_filter import FilterResults
    from statsmodels.tsa.statespace.mlemodel import MLEResults


def _delayed(values: Any, axes: int) -> Any:
    """Delay values by a step. statsmodels' entry ``t`` leaves step ``t``, and ours reaches it."""
    return values if values.ndim == axes else np.concatenate([values[:1], values[:-1]])


def _refuse_transformed_data(model: Any) -> None:
    """Raise if statsmodels transformed the data, so that its matrices describe other data."""
    differences_first = getattr(model, "simple_differencing", False)
    if differences_first and (model.orig_k_diff or model.orig_k_seasonal_diff):
        cause = "differenced the data first; refit with simple_differencing=False"
    elif getattr(model, "standardize", False):
        cause = (
            "standardized the data first; standardize it yourself and refit with standardize=False"
        )
    elif getattr(model, "k_constraints", 0):
        cause = "added its constraints to the data; refit without constraints"
    else:
        return
    raise ValueError(f"results is of a model that {cause}")


def from_statsmodels(results: "MLEResults | FilterResults") -> LinearModel:
    """Convert the model of a fitted or filtered statsmodels state-space result, with its prior.

    Regressors and trends become time-varying offsets, which cover only the steps that statsmodels
    was given. An exact diffuse start becomes an unknown one. statsmodels leaves its first
    ``loglikelihood_burn`` steps out of ``llf``, and ``filter`` counts them all. A model that
    differences or standardizes its data first is refused.

    Examples:
        >>> from statsmodels.tsa.api import UnobservedComponents
        >>> results = UnobservedComponents([1.0, 3.0, 2.0], "llevel").filter([2.0, 0.5])
        >>> rk.from_statsmodels(results).obs_cov.tolist()
        [[2.0]]
    """
    source = getattr(results, "filter_results", results)
    if not hasattr(source, "initial_state_cov") or not hasattr(source, "selection"):
        raise ValueError(
            "results must come from a statsmodels state-space model's fit, filter or smooth"
        )
    _refuse_transformed_data(getattr(results, "model", None))

    def time_first(name: str) -> np.ndarray:
        values = np.moveaxis(np.asarray(getattr(source, name)), -1, 0)
        return values[0] if (values == values[:1]).all() else values

    if source.filter_timing != 0:
        raise ValueError(
            "results uses statsmodels' timing_init_filtered; refit with its default timing"
        )
    selection = time_first("selection")
    cov = np.array(source.initial_state_cov)
    if (diffuse := getattr(source, "initial_diffuse_state_cov", None)) is not None:
        unknown = np.flatnonzero(np.diag(diffuse))
        cov[unknown, unknown] = np.inf
    return linear_model(
        _delayed(time_first("transition"), 2),
        time_first("design"),
        _delayed(selection @ time_first("state_cov") @ np.swapaxes(selection, -1, -2), 2),
        time_first("obs_cov"),
        np.array(source.initial_state),
        cov,
        state_offset=_delayed(time_first("state_intercept"), 1),
        obs_offset=time_first("obs_intercept"),
        predict_first=False,
        state_names=getattr(getattr(results, "model", None), "state_names", None),
    )


def from_dynamax(
    params: "ParamsLGSSM", inputs: Real[ArrayLike, "T k"] | Listed | None = None
) -> LinearModel:
    """Convert dynamax's ``ParamsLGSSM``, with the ``(T, k)`` inputs that its filter is given.

    Time-varying entries are indexed as in dynamax 1.0.3: entry ``t`` leads to step ``t``.

    Examples:
        >>> from dynamax.linear_gaussian_ssm import LinearGaussianSSM
        >>> params, _ = LinearGaussianSSM(3, 2).initialize(jax.random.key(0))
        >>> rk.from_dynamax(params).observation.shape
        (2, 3)
    """
    if not all(hasattr(params, part) for part in ("initial", "dynamics", "emissions")):
        raise ValueError(
            "params must be dynamax's ParamsLGSSM, with initial, dynamics and emissions"
        )
    for part in ("dynamics", "emissions"):
        if functions := [
            name for name, x in getattr(params, part)._asdict().items() if callable(x)
        ]:
            raise ValueError(
                f"params.{part}.{functions[0]} is a function of the step; give its values for all "
                "steps instead, as in jax.vmap(function)(jnp.arange(T))"
            )
    controls = None if inputs is None else jnp.asarray(as_floats("inputs", inputs))

    def offset(part: Any) -> Any:
        weights = part.input_weights
        bias = 0.0 if part.bias is None else part.bias
        if weights is None or weights.shape[-1] == 0:
            return part.bias
        if controls is None:
            unused = checked(
                "input_weights", weights, lambda x: x == 0, "0, or the inputs must be given as well"
            )
            return (
                jnp.asarray(bias, unused.dtype) + unused.sum() if is_traced(unused) else part.bias
            )
        if controls.ndim != 2 or controls.shape[1] != weights.shape[-1]:
            raise ValueError(
                f"inputs has shape {controls.shape}, but the input weights call for (T, "
                f"{weights.shape[-1]})"
            )
        each_step = jnp.broadcast_to(weights, (len(controls), *weights.shape[-2:]))
        pushed = (each_step.astype(controls.dtype) * controls[:, None, :]).sum(-1)
        return pushed + jnp.broadcast_to(jnp.asarray(bias, pushed.dtype), pushed.shape)

    obs_cov = jnp.asarray(params.emissions.cov)
    size = params.emissions.weights.shape[-2]
    if obs_cov.ndim == 2 and obs_cov.shape != (size, size):
        # dynamax reads this shape as a diagonal for each step.
        obs_cov = obs_cov[:, :, None] * jnp.eye(size, dtype=obs_cov.dtype)[None]
    return linear_model(
        params.dynamics.weights,
        params.emissions.weights,
        params.dynamics.cov,
        obs_cov,
        params.initial.mean,
        params.initial.cov,
        state_offset=offset(params.dynamics),
        obs_offset=offset(params.emissions),
        predict_first=False,
    )
