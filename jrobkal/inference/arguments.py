"""Checking a verb's arguments, outside ``jit`` where their values can be seen."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jrobkal.backend.eager_control import is_staged
from jrobkal.data.table import Table, one_series, read_table
from jrobkal.inference.aligned_data import AlignedData, align
from jrobkal.inference.cache_keys import with_cache_key
from jrobkal.inference.results import Kind, labeled
from jrobkal.inference.tables import labels_of
from jrobkal.inference.working_precision import widened
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method, is_built_in
from jrobkal.models.base import Model, check_alternative, check_model, shortened
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.trees import is_traced


def check_method(method: Any, model: Any, steps: int | None, source: str = "y has") -> None:
    """Raise unless the method can run on the model for that many steps."""
    if not isinstance(method, Method):
        name = getattr(method, "__name__", None)
        hint = f"call it, as in {name}()" if name else "the order is (method, model, ...)"
        raise TypeError(
            f"method must be a method such as rls_ao(); got {type(method).__name__}: {hint}"
        )
    check_model(model, steps, source)
    for name, values in parts.varying_fields(method):
        if np.ndim(values) != 1 or steps not in (None, len(values)):
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but {source} {steps or 'single'} steps; "
                "give a number or one value for each step"
            )
    for part in parts.with_parts(method):
        part.check_model(model)
    for other in parts.models(method):
        check_alternative(other, model)
        check_model(shortened(other, steps), steps, source)


def with_ready_models(method: Method, dtype: Any, steps: int | None) -> Method:
    """Cut the method's own models to ``steps``, and capture what their code reads."""
    return parts.map_models(lambda model: captured(shortened(model, steps), dtype), method)


def check_own_covariances(method: Method, result: Any) -> None:
    """Raise if a user's covariance has made NaN of an eager call's results."""
    if not any(x.changes_cov and not is_built_in(x) for x in parts.with_parts(method)):
        return
    values = [x for x in (result.mean, result.cov) if x is not None]
    if not is_traced(values) and any(np.isnan(np.asarray(x)).any() for x in values):
        raise ValueError(
            f"{type(method).__name__} gave NaN: a covariance that it set is not symmetric and "
            "positive semidefinite, or it computed a NaN itself"
        )


def checked_arguments(
    method: Any, model: Any, dtype: Any, steps: int | None, source: str = "y has"
) -> tuple[Method, Model]:
    """Check the method and the model, cut them to ``steps``, and capture what their code reads.

    ``dtype`` None is the model's.
    """
    model = shortened(model, steps)
    check_method(method, model, steps, source)
    dtype = jax.dtypes.canonicalize_dtype(model.state_cov.dtype if dtype is None else dtype)
    model = captured(model, dtype)
    return with_cache_key(with_ready_models(method, dtype, steps), model, dtype), model


def read_one(y: Any, model: Any, ahead: int = 0) -> AlignedData:
    """Read one series, and line it up with the model."""
    table = read_table(y, "y", getattr(model, "obs_dim", None))
    return align(one_series(table), model, ahead=ahead)


def by_step(method: Any, model: Any, data: AlignedData) -> tuple[Method, Model]:
    """Return the checked method and model of a verb on one series, by step."""
    given = data.method_by_step(method), data.model_by_step(model)
    return checked_arguments(*given, data.y.dtype, len(data.y))


def _in_float64(run: Callable[..., Any], method: Method, model: Model, data: AlignedData) -> Any:
    with jax.enable_x64(True):
        data = data._replace(y=widened(data.y))
        return np.asarray(data.by_row(run(*by_step(method, model, data), data.y).cov))


def labeled_like(result: Kind, data: AlignedData, method: Method, model: Model, run: Any) -> Kind:
    """Put a result of ``run`` on the data's rows, with its index and all names."""
    check_own_covariances(method, result)
    steps = slice(None) if data.timeline is None else data.timeline.steps
    labels = labels_of(shortened(data.model_by_step(model), len(data.y)), data.columns, steps)
    cov = vars(result)["cov"]
    may_cancel = cov is not None and cov.dtype == np.float32 and labels.observation is not None
    if may_cancel and model.state_dim > 1 and not is_staged((method, model, data.y)):
        # The caller may write into its own array later.
        kept = AlignedData(
            Table(None), data.y.copy() if isinstance(data.y, np.ndarray) else data.y, *data[2:]
        )
        labels = labels._replace(precise_cov=partial(_in_float64, run, method, model, kept))
    return labeled(data.by_row(result), data.table.index, labels)
