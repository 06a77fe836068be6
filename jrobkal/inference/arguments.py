"""Checking a verb's arguments, outside ``jit`` where their values can be seen."""

import math
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jrobkal.backend.host import is_on_host, namespace
from jrobkal.inference.calendar import warn_if_uneven
from jrobkal.inference.results import Kind, labeled
from jrobkal.inference.tables import labels_of
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.methods.stamp import stamped
from jrobkal.models.base import Model, check_model, noise_variances, shortened, unstated
from jrobkal.models.nonlinear import captured
from jrobkal.numerics.containers import column_names, index_of
from jrobkal.numerics.inputs import as_floats, loses_digits, warn_if_digits_are_lost, working_dtype
from jrobkal.numerics.trees import is_traced


def check_method(method: Any, model: Any, steps: int | None, source: str = "y has") -> None:
    """Raise unless the method can run on the model for that many steps."""
    if not isinstance(method, Method):
        hint = (
            f"call it, as in {method.__name__}()"
            if hasattr(method, "__name__")
            else "the order is (method, model, ...)"
        )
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


def ready(
    method: Any, model: Any, dtype: Any, steps: int | None, source: str = "y has"
) -> tuple[Method, Model]:
    """Check the method and the model, cut them to ``steps``, and capture what their code reads.

    ``dtype`` None is the model's.
    """
    check_method(method, model := shortened(model, steps), steps, source)
    dtype = model.state_cov.dtype if dtype is None else dtype
    return stamped(method), captured(model, jax.dtypes.canonicalize_dtype(dtype))


def read_observations(y: Any, model: Model, axes: tuple[str, ...] = ("T",), name: str = "y") -> Any:
    """Return the data as floats of shape ``(*axes, q)``."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a model, and the order is (method, model, {name}); got "
            f"{type(model).__name__}"
        )
    array = as_floats(name, y)
    q = model.obs_dim
    if array.ndim == len(axes) and (q == 1 or array.shape == (0,)):
        array = array.reshape(*array.shape, q)
    if array.ndim != len(axes) + 1 or array.shape[-1] != q:
        hint = f"give ({', '.join((*axes, str(q)))}{'' if axes else ','})"
        if axes and array.shape[:1] == (q,) and array.shape[1:] in ((), (1,), (2,), (3,)) and q > 3:
            hint = (
                f"a vector of {q} variances builds a model of {q} coordinates. If obs_var has one "
                f"for each reading, give it the shape ({q}, 1); otherwise {hint}"
            )
        elif axes and array.ndim >= 2 and array.shape[-2] == q and array.ndim == len(axes) + 1:
            hint = "it looks transposed, since time must come before the coordinates: " + hint
        elif axes == ("T",) and (array.ndim == 3 or (q == 1 and array.ndim == 2)):
            hint += ", or use filter_batch for several series"
        raise ValueError(
            f"{name} has shape {array.shape}, but the model observes {q} coordinate(s); {hint}"
        )
    if axes and unstated(model) is not None and not is_traced((array, unstated(model))):
        _check_accuracies(name, array, unstated(model))
    if (
        working_dtype(array) == np.float32
        and array.size
        and not is_traced((array, model.obs_cov, model.state_cov))
    ):
        _check_resolution(name, array, model)
    return array


def _check_accuracies(name: str, readings: Any, lacking: Any) -> None:
    steps = min(len(lacking), readings.shape[-2])
    xp = namespace(readings, lacking)
    with jax.ensure_compile_time_eval():
        seen = xp.isfinite(readings).reshape(-1, *readings.shape[-2:]).any(0)
        clashes = (seen[:steps] & (xp.asarray(lacking)[:steps] > 0)).any(1)
        first = int(clashes.argmax()) if clashes.any() else None
    if first is not None:
        raise ValueError(
            f"obs_var (obs_cov) is NaN at step {first}, where {name} has a reading; give that "
            "reading a variance, or make it NaN too"
        )


def _some_rows(array: Any) -> np.ndarray:
    """Return a few hundred rows from all over the data. No more than those leave a device."""
    count = math.prod(array.shape[:-1])
    stride = max(1, count // 256)
    if is_on_host(array) or stride == 1:
        return np.asarray(array).reshape(count, -1)[::stride]
    return np.asarray(array[np.unravel_index(np.arange(0, count, stride), array.shape[:-1])])


def _check_resolution(name: str, array: Any, model: Model) -> None:
    with (
        nullcontext()
        if namespace(array, model.obs_cov, model.state_cov) is np
        else jax.ensure_compile_time_eval()
    ):
        sample = np.abs(_some_rows(array))
        variances = np.asarray(noise_variances(model).min(0))
        # The usual case, at a fraction of the cost, which an online step would notice.
        if not loses_digits(sample, np.sqrt(variances)).any() and variances.all():
            return
        noise = np.where(
            variances > 0,
            variances,
            float(namespace(model.state_cov).asarray(model.state_cov).max()),
        )
    # A low quantile, so that outliers do not count as an offset.
    ordered = np.sort(np.where(np.isfinite(sample), sample, np.inf), axis=0)
    present = np.isfinite(sample).sum(0)
    level = np.where(present > 0, ordered[present // 4, np.arange(model.obs_dim)], 0)
    # One online reading may be a wild outlier; an offset that leaves no noise at all is not meant.
    plausible = len(sample) > 1 or (level * np.finfo(np.float32).eps < 1e3 * np.sqrt(noise))
    warn_if_digits_are_lost(name, np.where(plausible, level, 0), np.sqrt(noise))


def read_series(method: Any, model: Any, y: Any) -> tuple[Method, Model, Any]:
    """Return the checked arguments of a verb on one series."""
    data = read_observations(y, model)
    warn_if_uneven(index_of(y), model, stacklevel=3)
    return *ready(method, model, data.dtype, len(data)), data


def labeled_like(result: Kind, y: Any, model: Model) -> Kind:
    """Return the result with the data's index and the names of its columns and of the states."""
    return labeled(result, index_of(y), labels_of(model, column_names(y)))
