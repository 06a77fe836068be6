"""Running a model on each series of a long table, and putting the results on all their times."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jrobkal.backend.host import array_namespace, on_host, padded
from jrobkal.data.stacking import Layout, Stack, on_all_times, on_own_steps
from jrobkal.data.table import Table
from jrobkal.inference.aligned_data import check_step_length
from jrobkal.inference.results import FilterResult
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, periods_of, timed_fields, varying
from jrobkal.models.linear import is_still

# These fields describe a reading, and so are not held until the next one.
_OF_READING = ("innovation", "weight", "obs_weight", "switched", "ao_probability", "io_probability")


def as_batch(table: Table, model: Any, method: Any = None) -> tuple[Table, Stack | None]:
    """Stack a long table. The second result is None unless each series takes its own steps."""
    if table.series is None or not isinstance(model, Model):
        return table, None
    varies = isinstance(method, Method) and (
        parts.varying_fields(method) or any(map(varying, parts.models(method)))
    )
    if varies or varying(model):
        takes_equal_steps = not (timed_fields(model, inputs=True) or is_still(model))
        return on_all_times(table, takes_equal_steps), None
    stack = on_own_steps(table, periods_of(model), is_still(model))
    if stack.longest.clock is not None and stack.longest.clock.is_on_grid:
        check_step_length(stack.longest, model, None)
    return stack.table, stack


def with_blank_series(table: Table, layout: Layout) -> Table:
    """Add the steps that the layout needs, and a last series without readings."""
    longer = padded(table.values, 0, layout.steps.max() + 1 - table.values.shape[1], 1, np.nan)
    return table._replace(values=padded(longer, 0, 1, 0, np.nan))


def on_all_series_times(result: FilterResult, layout: Layout) -> FilterResult:
    """Lay out the result of a batch ``with_blank_series``, which stands in for missing steps."""
    own = np.arange(len(layout.steps))[:, None]
    fields: dict[str, Any] = {}
    for name, x in vars(result).items():
        if isinstance(x, jax.Array | np.ndarray):
            values = on_host(x)
            is_blank = layout.is_held if name in _OF_READING else layout.steps < 0
            index = np.where(is_blank, -1, own), np.where(is_blank, 0, layout.steps)
            laid_out = values[index] if x.ndim > 1 else values[:-1]
            is_fetched = values is not x and array_namespace(values) is np
            fields[name] = jax.device_put(laid_out) if is_fetched else laid_out
    return dataclasses.replace(result, **fields, index=layout.times.labels)
