"""Looking past the end of the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.inference.arguments import index_of, read_observations, ready
from jrobkal.inference.filtering import run_filter
from jrobkal.inference.results import Forecast, import_pandas, indexed
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.system import system_at
from jrobkal.numerics.inputs import count
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series


@partial(jax.jit, static_argnames="steps")
def _forecast(method: Method, model: Model, y: Array, steps: int) -> Forecast:
    # A forecast is what the filter predicts for readings that never come.
    out = run_filter(method, model, jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan))
    mean, cov, obs_cov = (x[len(y) :] for x in (out.predicted_mean, out.predicted_cov, out.innovation_cov))
    model, future = cast(model, y.dtype), len(y) + jnp.arange(steps, dtype=jnp.int32)
    obs_mean = jax.vmap(lambda index, state: system_at(model, index).observe(state)[0])(future, mean)
    return Forecast(mean=mean, cov=cov, obs_mean=obs_mean, obs_cov=obs_cov)


def _continued(index: Any, steps: int) -> Any:
    """The labels after a regular index, or None."""
    if index is None or len(index) == 0:
        return None
    pandas = import_pandas()
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pandas.DatetimeIndex) and (frequency := index.freq or index.inferred_freq):
        return pandas.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    if index.dtype.kind in "iuf" and len(index) > 1 and np.allclose(gaps := np.diff(index), gaps[0], atol=0):
        return pandas.Index(index[-1] + gaps[0] * np.arange(1, steps + 1), name=index.name)
    return None


def forecast(method: Method, model: Model, y: Series, steps: int) -> Forecast:
    """Filter ``y``, then predict the states and readings of the next ``steps`` steps.

    A model that varies in time must cover those steps too. The covariances assume that no
    outlier occurs in them. A regular pandas index is continued for ``to_frame``.

    Examples:
        >>> rk.forecast(rk.kalman(), rk.local_linear_trend(0.0, 0.0, 1.0), [1.0, 2.0], 2).obs_mean.tolist()
        [[3.0], [4.0]]
    """
    data, steps = read_observations(y, model), count("steps", steps)
    if isinstance(method, Method):
        # Constants for the steps without readings hardly matter, so they need not be given.
        method = parts.map_varying(
            lambda x: jnp.pad(x, (0, steps), "edge" if len(x) else "constant") if np.shape(x) == (len(data),) else x,
            method,
        )
    method, model = ready(method, model, data.dtype, len(data) + steps, "y and the forecast together have")
    return indexed(_forecast(method, model, data, steps), _continued(index_of(y), steps))
