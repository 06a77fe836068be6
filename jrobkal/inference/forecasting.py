"""Looking past the end of the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.lengths import indexed_on_host, lengthened, padded_length
from jrobkal.data.index import continued
from jrobkal.data.inputs import count
from jrobkal.inference import online
from jrobkal.inference.aligned_data import AlignedData
from jrobkal.inference.arguments import check_own_covariances, checked_arguments, read_one
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.online import OnlineState
from jrobkal.inference.results import FilterResult, Forecast, labeled
from jrobkal.inference.tables import labels_of
from jrobkal.inference.working_precision import working_precision
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, lengthened_model, source_of, timed_fields
from jrobkal.models.system import system_at
from jrobkal.numerics.arithmetic import sandwich
from jrobkal.numerics.matrices import Matrix
from jrobkal.numerics.time_axis import PerStep, scan_steps
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Series


@jax.jit
def _predictions(model: Model, out: FilterResult, first: Any) -> Forecast:
    """Read a forecast from the results for missing readings, which begin at the step ``first``."""
    mean, cov, obs_cov = out.predicted_mean, out.predicted_cov, out.innovation_cov
    steps = len(mean)
    model = cast(model, mean.dtype)
    future = online.later_step(jnp.asarray(first, jnp.int32), jnp.arange(steps, dtype=jnp.int32))

    def expected(index: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        return system_at(model, index).reading_at(mean, Matrix(cov)).observe(mean)

    obs_mean, observation = jax.vmap(expected)(future, mean, cov)
    if out.predicted_obs_mean is not None:
        obs_mean = out.predicted_obs_mean
    if out.ideal_cov is not None:
        excess = out.cov - out.ideal_cov
        cov += excess
        obs_cov += jax.vmap(sandwich)(observation, excess)
    return Forecast(mean=mean, cov=cov, obs_mean=obs_mean, obs_cov=obs_cov)


def _after_data(method: Method, model: Model, y: Array, steps: int) -> Forecast:
    total = len(y) + steps
    # The coming steps' innovations are NaN.
    with jax.debug_nans(False):
        out = run_filter(method, model, lengthened(y, total, fill=np.inf))
        last = jax.tree.map(lambda x: indexed_on_host(x, slice(len(y), None)) if x.ndim else x, out)
    model = lengthened_model(model, padded_length(total)) if total else model
    return _predictions(model, last, np.int32(len(y)))


@partial(jax.jit, static_argnames="steps")
def _after_state(method: Method, model: Model, state: OnlineState, steps: int) -> Forecast:
    method, model, state = online.in_step(method, model, state)
    nothing = jnp.full((steps, model.obs_dim), jnp.inf, model.state_cov.dtype)
    advance = partial(online.take_reading, 0.0, method, model)
    out = one_kernel(partial(scan_steps, advance, steps=steps))(state, PerStep(nothing))[1]
    return _predictions(model, out, state.steps)


def _from_state(method: Method, model: Model, state: OnlineState, steps: int) -> Forecast:
    forecast = _after_state(
        *checked_arguments(method, model, online.dtype_of(state), None), state, steps
    )
    if is_traced(state.steps):
        return forecast
    first = int(state.steps)
    horizon = online.horizon(method, model)
    if horizon is not None and first + steps > horizon:
        raise ValueError(
            f"the time axis of the model or of the method ends after {horizon} steps, but the "
            f"state and the forecast together have {first + steps}; extend it"
        )
    return labeled(forecast, None, labels_of(model, None, slice(first, first + steps)))


def future_labels(aligned: AlignedData, model: Model, steps: int) -> Any:
    """Return the labels of a forecast's steps, or None if the data's times do not tell them."""
    times = aligned.table.times
    if aligned.timeline is not None and aligned.timeline.future is not None:
        return aligned.timeline.future
    timed = timed_fields(model)
    clock = times and times.clock
    has_own_steps = timed and not is_traced(timed) and not source_of(model).from_clean
    if has_own_steps and clock and clock.uneven.any():
        # The times go on at their usual step only if the model does.
        usual = int(np.argmin(np.abs(clock.gaps - 1))) + 1
        for values in map(np.asarray, timed):
            if not np.allclose(values[len(aligned.y) :], values[usual], 1e-3, 0):
                return None
    return continued(times, steps)


def forecast(method: Method, model: Model, y: Series | OnlineState, steps: int) -> Forecast:
    """Predict the states and readings of the next steps, after ``y`` or an online state.

    A model that varies in time must cover those steps too. The covariances assume that no
    outlier occurs in them. A pandas index is continued at its usual step. Where the model's
    ``dt`` goes on with other steps, pass their times to ``to_frame`` or ``tidy``.

    Examples:
        >>> line = rk.local_linear_trend(0.0, 0.0, 1.0)
        >>> rk.forecast(rk.kalman(), line, [1.0, 2.0], 2).obs_mean.tolist()
        [[3.0], [4.0]]
    """
    steps = count("steps", steps)
    if isinstance(y, OnlineState):
        return _from_state(method, model, y, steps)
    with working_precision(read_one(y, model, steps), model, method) as (aligned, in_dtype):
        result = _from_data(method, model, aligned, steps)
        check_own_covariances(method, result)
        return labeled(in_dtype(result), result.index, result.labels)


def _from_data(method: Method, model: Model, aligned: AlignedData, steps: int) -> Forecast:
    data = aligned.y
    method = aligned.method_by_step(method, steps)

    def extended(x: Array) -> Array:
        """Repeat a constant for the steps without readings, where it hardly matters."""
        if np.shape(x) != (len(data),):
            return x
        return lengthened(x, len(x) + steps, fill=None if len(x) else 0)

    if isinstance(method, Method):
        method = parts.map_varying(extended, method)
    source = "y and the forecast together have"
    method, cut = checked_arguments(
        method, aligned.model_by_step(model), data.dtype, len(data) + steps, source
    )
    labels = labels_of(cut, aligned.columns, slice(len(data), None))
    return labeled(
        _after_data(method, cut, data, steps), future_labels(aligned, cut, steps), labels
    )
