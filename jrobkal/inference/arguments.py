"""Checking a verb's arguments, outside ``jit`` where their values can be seen."""

from typing import Any

import jax
import numpy as np

from jrobkal.data.table import one_series, read_table
from jrobkal.inference.lineup import Lineup, lined_up
from jrobkal.inference.results import Kind, labeled
from jrobkal.inference.stamps import stamped
from jrobkal.inference.tables import labels_of
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, check_model, shortened
from jrobkal.models.nonlinear import captured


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
    return stamped(method, model, dtype), model


def read_one(y: Any, model: Any, ahead: int = 0) -> Lineup:
    """Read one series, and line it up with the model."""
    table = read_table(y, "y", getattr(model, "obs_dim", None))
    return lined_up(one_series(table), model, ahead=ahead)


def read_series(method: Any, model: Any, y: Any) -> tuple[Method, Model, Lineup]:
    """Return the checked arguments of a verb on one series, by step."""
    data = read_one(y, model)
    by_step = data.method_by_step(method), data.model_by_step(model)
    return *checked_arguments(*by_step, data.y.dtype, len(data.y)), data


def labeled_like(result: Kind, data: Lineup, model: Model) -> Kind:
    """Put a result on the data's rows, with its index and the names of columns and states."""
    steps = slice(None) if data.timeline is None else data.timeline.steps
    return labeled(data.by_row(result), data.table.index, labels_of(model, data.columns, steps))
