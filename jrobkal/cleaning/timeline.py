"""Putting the readings in the order of time, and telling the model how far apart they are."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jrobkal.inference.calendar import clock_of
from jrobkal.learning.ready_made import arguments_of, constructor_of, is_by_step
from jrobkal.models import structural
from jrobkal.models.base import Model, reordered, timed_fields, varying
from jrobkal.numerics.containers import column_names
from jrobkal.numerics.inputs import as_floats
from jrobkal.numerics.times import as_steps

# Gaps are filled with missing readings as long as that makes the series at most this many times as
# long, or leaves it short.
_MOST_FILLED = 10
_SHORT = 2_000


class Timeline(NamedTuple):
    """The steps at which the model runs.

    Attributes:
        rows: For each step, the row of the data there, or before it if the step fills a gap.
        steps: For each row of the data, its step.
        dt: The usual steps that lead to each step, or None where all are 1.
        days: The length of a usual step, or None without dates.
    """

    rows: np.ndarray
    steps: np.ndarray
    dt: np.ndarray | None = None
    days: float | None = None

    @property
    def times(self) -> np.ndarray:
        """Each step's time, in usual steps."""
        return (
            np.arange(len(self.rows), dtype=float)
            if self.dt is None
            else np.cumsum(self.dt) - self.dt[0]
        )

    def spread(self, data: np.ndarray) -> np.ndarray:
        """Return the data by step, with NaN in the gaps."""
        by_step = np.full((len(self.rows), data.shape[1]), np.nan, data.dtype)
        by_step[self.steps] = data
        return by_step

    def _rows_of(self, length: int) -> np.ndarray:
        """Return the steps' rows for an argument that may run past the data."""
        if length < len(self.steps):
            raise ValueError(
                f"a part of the model varies over {length} steps, but y has {len(self.steps)}"
            )
        return np.r_[self.rows, len(self.steps) : length]

    def arranged(self, part: Any) -> Any:
        """Return a model or a ready-made part, with its arguments by step and told of the times."""
        if isinstance(part, Model):
            lengths = [len(x) for x in varying(part).values()]
            if self.dt is not None and not timed_fields(part) and not _is_still(part):
                raise ValueError(
                    "the times are irregular, so a finished model needs dt=; or pass its "
                    "constructor"
                )
            return reordered(part, self._rows_of(lengths[0])) if lengths else part
        constructor = constructor_of(part)
        given = arguments_of(part)
        if constructor is structural.regression and "x" in given:
            given.setdefault("names", column_names(given["x"]))
        for name in [
            name for name, value in given.items() if is_by_step(name, value, len(self.steps))
        ]:
            values = np.asarray(as_floats(name, given[name]))
            given[name] = values[self._rows_of(len(values))].reshape(-1, *values.shape[1:] or (1,))
        if self.dt is not None:
            if constructor is structural.autoregressive:
                raise ValueError("the times are irregular, and an autoregression needs equal steps")
            if constructor is structural.seasonal and not given.get("harmonics"):
                given["harmonics"] = max(int(given["period"] - 1) // 2, 1)
            given["dt"] = self.dt * np.asarray(as_steps(given.get("dt", 1.0)))
        return partial(constructor, **given)


def _is_still(model: Any) -> bool:
    """Tell whether time means nothing to the model, as to fixed coefficients."""
    still = hasattr(model, "transition") and np.array_equal(
        model.transition, np.eye(model.state_dim)
    )
    return still and not np.any(model.state_cov)


def keeps_its_own_time(part: Any) -> bool:
    """Tell whether the user has given the part its times."""
    if isinstance(part, Model):
        return bool(timed_fields(part, inputs=True))
    return np.ndim(arguments_of(part).get("dt", 1.0)) > 0


def timeline_of(index: Any, length: int) -> Timeline:
    """Return the rows as they are, unless a dated index is uneven."""
    clock = clock_of(index)
    rows = np.arange(length)
    if clock is None or clock.is_even:
        return Timeline(rows, rows, None, clock and clock.days)
    if np.isnan(clock.times).any():
        raise ValueError(
            f"the index has no time at row {int(np.isnan(clock.times).argmax())}; drop that row"
        )
    order = np.argsort(clock.times, kind="stable")
    gaps = np.diff(clock.times[order])
    ranks = np.argsort(order)
    if not clock.is_on_grid or gaps.sum() > max(_MOST_FILLED * length, _SHORT):
        return Timeline(order, ranks, np.r_[1.0, gaps], clock.days)
    # Equal steps suit every model, and share their compiled code.
    places = np.r_[0, np.round(gaps).cumsum()].astype(int)
    return Timeline(
        np.repeat(order, np.diff(places, append=places[-1] + 1)), places[ranks], None, clock.days
    )
