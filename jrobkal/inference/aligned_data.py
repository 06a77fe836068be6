"""Lining users' data up with a model. Every verb, ``fit`` and ``clean`` do that here, once."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.backend.lengths import indexed_on_host
from jrobkal.data.alignment import Axis, Timeline, line_up, look_up
from jrobkal.data.index import Times, check_no_stray
from jrobkal.data.table import Table, column_order
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import (
    Model,
    axis_length,
    check_model,
    elapsed_axis,
    elapsed_model,
    periods_of,
    reordered,
    source_of,
    timed_fields,
    unstated,
    varying,
)
from jrobkal.models.linear import is_still
from jrobkal.numerics.trees import is_traced

Tree = TypeVar("Tree")


class AlignedData(NamedTuple):
    """How a table and a model go together.

    Attributes:
        table: The data as it was given.
        y: The readings, of shape ``(..., T, q)``, by step and in the model's order of columns.
        columns: The names of those columns, or None.
        timeline: The steps, or None if they are the rows as they stand.
        elapsed: Whether the model's ``dt`` is the data's index.
    """

    table: Table
    y: Any
    columns: list[Any] | None
    timeline: Timeline | None
    elapsed: bool

    def model_by_step(self, model: Model) -> Model:
        """Return the model with an entry for each step, in the order of time."""
        source = source_of(model)
        if self.elapsed and source.elapsed is not None:
            return self.model_by_step(elapsed_model(model))
        length = axis_length(model)
        if self.timeline is None or length is None:
            return model
        entries = self.timeline.entries
        if source.from_clean and source.axis and set(varying(model)) <= {"transition", "state_cov"}:
            # The earliest entry is a usual step.
            entries = np.where(entries < length, entries, np.argmin(source.axis.keys))
        if entries.max(initial=0) >= length:
            check_model(model, int(entries.max()) + 1, "y and any forecast together have")
        return reordered(model, entries)

    def models_by_step(self, method: Any, ahead: int = 0) -> Any:
        """Do the same for a method's own models."""

        def own_by_step(model: Model) -> Model:
            if self.table.times is None or not varying(model):
                return model
            axes = ("N", "T")[3 - self.y.ndim :]
            return align(self.table, model, axes, ahead=ahead).model_by_step(model)

        return parts.map_models(own_by_step, method) if isinstance(method, Method) else method

    def method_by_step(self, method: Any, ahead: int = 0) -> Any:
        """Do the same for those, and for a method's constants that were given for each row."""
        method = self.models_by_step(method, ahead)
        if self.timeline is None or not isinstance(method, Method):
            return method
        rows, steps, *_ = self.timeline
        return parts.map_varying(lambda x: x[rows] if np.shape(x) == steps.shape else x, method)

    def by_row(self, results: Tree, axis: int = 0) -> Tree:
        """Put results back in the order of the data's rows."""
        if self.timeline is None:
            return results
        index = (*[slice(None)] * axis, self.timeline.steps)
        return jax.tree.map(lambda x: indexed_on_host(x, index) if x.ndim > axis else x, results)


def _is_own_index(times: Times | None, axis: Axis | None) -> bool:
    """Tell whether the data's times are among those that a model was given as its ``dt``."""
    if times is None or axis is None:
        return False
    numbered = times.kind == "rows" and not np.array_equal(times.keys, np.arange(len(times.keys)))
    kind = "numbers" if numbered else times.kind
    return kind == axis.kind and bool(np.isin(times.keys, axis.keys).all())


def check_step_length(times: Times | None, model: Model, timeline: Timeline | None) -> None:
    """Check that a model which takes equal steps suits the data's times."""
    if times is None or timed_fields(model, inputs=True) or (clock := times.clock) is None:
        return
    needed = source_of(model).step_days
    if needed is not None and clock.days is not None and abs(clock.days / needed - 1) > 0.01:
        raise ValueError(
            f"a period was given as a duration, which takes a step to be {needed:g} days long, but "
            f"the data's step is {clock.days:.4g} days. Give the period in steps, of which a week "
            f"has {clock.in_steps(7):.4g}; or give harmonics and dt=y.index"
        )
    filled = timeline is not None and len(timeline.rows) > len(timeline.steps)
    if not (filled or clock.is_on_grid or is_still(model)):
        check_no_stray(times)
        first = times.in_order.labels[int(np.argmax(clock.uneven)) + 1]
        raise ValueError(
            f"the time index is uneven, first at {first}, but the model takes equal steps. Build "
            "the model with dt=y.index; or if each row is one step, pass y.to_numpy()"
        )


def align(
    table: Table, model: Model, axes: tuple[str, ...] = ("T",), name: str = "y", ahead: int = 0
) -> AlignedData:
    """Line up data of shape ``(*axes, q)`` with a model, for a run of ``ahead`` more steps."""
    y = _shaped(table.values, model, axes, name)
    columns = table.columns
    if (order := column_order(columns, source_of(model).columns)) is not None:
        y = y[..., np.array(order)]
        columns = columns and [columns[i] for i in order]
    if axes and table.times is not None:
        table = table._replace(times=table.times.suiting(periods_of(model)))
    times = table.times if axes else None
    elapsed = _is_own_index(times, elapsed_axis(source_of(model)))
    if elapsed:
        model = elapsed_model(model)
    source = source_of(model)
    timeline = None
    fill = times is not None and times.has_holes and not timed_fields(model, inputs=True)
    if times is not None and (times.order is not None or source.axis or fill):
        timeline = line_up(times, len(times.values), source.axis, ahead, fill)
        y = timeline.by_step(y, len(axes) - 1)
    if source.axis is not None and source.axis.are_steps and axes:
        steps = source.axis.keys
        if timeline is not None:
            steps = steps[timeline.entries[timeline.entries < len(steps)]]
        if (np.diff(steps) < 0).any():
            raise ValueError("dt goes back in time, and the data has no such times to be sorted by")
    if len(axes) == 2 and times is not None and source.axis is None and len(y) > 1:
        long_rows = len(y) * y.shape[1]
        if 0 < long_rows <= (axis_length(model) or 0):
            raise ValueError(
                "a batch shares one model, whose arguments need a row for each time, not for "
                "each id"
            )
    check_step_length(times, model, timeline)
    aligned = AlignedData(table, y, columns, timeline, elapsed)
    if axes and unstated(model) is not None and not is_traced((y, unstated(model))):
        _check_accuracies(name, y, unstated(aligned.model_by_step(model)))
    return aligned


def check_time_of_reading(times: Times | None, model: Model, step: Any) -> None:
    """Raise unless an online reading is known to belong to the model's next row."""
    axis = source_of(model).axis
    if axis is None or axis.kind == "rows":
        return
    dated = times is not None and (times.kind == axis.kind or times.kind == "rows")
    if axis.are_steps and not dated and (np.diff(axis.keys) >= 0).all():
        return
    if times is None or not dated:
        raise ValueError(
            f"{axis.name} goes by its labels, but y_t has no such time. Pass a dated row, such as "
            f"y.iloc[[t]]; or give {axis.name} as a bare array that begins at the first reading"
        )
    if (
        not is_traced(step)
        and step < len(axis.keys)
        and (entry := look_up(axis, times.keys)[0]) != int(step)
    ):
        raise ValueError(
            f"y_t is at {axis.shown(axis.keys[entry])}, but the next row of {axis.name} is at "
            f"{axis.shown(axis.keys[int(step)])}. step takes these rows in turn, so sort them, let "
            "them begin at the first reading, and pass NaN for a time without one"
        )


def _shaped(array: Any, model: Model, axes: tuple[str, ...], name: str) -> Any:
    """Return the data in the shape ``(*axes, q)``."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a model, and the order is (method, model, {name}); got "
            f"{type(model).__name__}"
        )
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
    return array


def _check_accuracies(name: str, readings: Any, lacking: Any) -> None:
    steps = min(len(lacking), readings.shape[-2])
    readings, lacking = on_host((readings, lacking))
    xp = array_namespace(readings, lacking)
    with jax.ensure_compile_time_eval():
        seen = xp.isfinite(readings).reshape(-1, *readings.shape[-2:]).any(0)
        clashes = (seen[:steps] & (xp.asarray(lacking)[:steps] > 0)).any(1)
        first = int(clashes.argmax()) if clashes.any() else None
    if first is not None:
        raise ValueError(
            f"obs_var (obs_cov) is NaN at step {first}, where {name} has a reading; give that "
            "reading a variance, or make it NaN too"
        )
