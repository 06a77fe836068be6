"""One series that is to be cleaned, and how models are told of its times."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import numpy as np

from jrobkal.cleaning.faults import gross_faults
from jrobkal.cleaning.runs import runs_of
from jrobkal.cleaning.verdict import Context
from jrobkal.data.alignment import Timeline, axis_of, in_time_order, taken
from jrobkal.data.calendar import Clock
from jrobkal.data.index import gaps_by_row
from jrobkal.data.table import Table
from jrobkal.data.times import as_duration, as_steps, is_duration
from jrobkal.fitting.ready_made import arguments_of, constructor_of
from jrobkal.inference.aligned_data import align
from jrobkal.models import structural
from jrobkal.models.base import Model, axis_length, reordered, source_of, timed_fields, varying
from jrobkal.models.labels import has_time_axis
from jrobkal.models.linear import is_still

# A regressor may explain a departure where it changes by this many times its median change.
_UNUSUAL = 3.0
# A dummy marks single days if it is on for at most this share of the steps, and never for a tenth
# of them in a row. Dummies that together mark most steps, as those of weekdays do, mark none.
_RARE = 0.25
_VERY_RARE = 0.05


def _keeps_its_own_time(part: Any) -> bool:
    if isinstance(part, Model):
        return bool(timed_fields(part, inputs=True))
    return np.ndim(arguments_of(part).get("dt", 1.0)) > 0


def for_rows(part: Any, rows: np.ndarray, length: int) -> Any:
    """Cut a part that has a row for each row of a long table down to one of its series."""
    if isinstance(part, Model):
        by_row = axis_length(part) == length and source_of(part).axis is None
        return reordered(part, rows) if by_row else part
    given = arguments_of(part)
    for name, value in given.items():
        if has_time_axis(name, value, length, ()) and axis_of(name, value) is None:
            given[name] = taken(value, rows)
    return partial(constructor_of(part), **given)


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The columns of a table that one model explains, with the parts that the user gave.

    ``faults`` has the readings that were set aside, and NaN elsewhere. The table lacks them.
    """

    table: Table
    parts: list[Any]
    faults: np.ndarray | None = None

    def without_faults(self, periods: list[float]) -> "Series":
        """Set the gross faults aside. Seasons of these periods may explain a departure."""
        values = self.table.values
        explained = np.zeros(len(self.step_times), bool)
        for x in self._regressors:
            sizes = np.abs(np.diff(x, prepend=x[:1]))
            explained |= sizes > _UNUSUAL * np.median(sizes)
        columns = self.timeline.by_step(values).T
        faults = [
            gross_faults(y, self.step_times, periods, explained, self.context) for y in columns
        ]
        bad = np.column_stack(faults)[self.timeline.steps]
        table = self.table._replace(values=np.where(bad, np.nan, values))
        return Series(table, self.parts, np.where(bad, values, np.nan))

    @cached_property
    def _regressors(self) -> list[np.ndarray]:
        """Each entry of the user's parts that varies in time, by step."""
        found = []
        for part in self.parts:
            if constructor_of(part) is structural.regression and "x" in arguments_of(part):
                part = structural.regression(
                    arguments_of(part)["x"], dim=self.table.values.shape[1]
                )
            if not isinstance(part, Model) or not varying(part):
                continue
            aligned = align(self.table, self.timed(part))
            steps = (
                np.arange(len(aligned.y)) if aligned.timeline is None else aligned.timeline.steps
            )
            for x in map(np.asarray, varying(aligned.model_by_step(part)).values()):
                entries = x.reshape(len(x), -1).take(steps[self.timeline.rows], 0, mode="clip")
                found += [each for each in entries.T if np.ptp(each) > 0]
        return found

    @cached_property
    def context(self) -> Context:
        """The user's marks and the dates, by step."""
        count = len(self.step_times)
        dummies = [x != np.median(x) for x in self._regressors]
        dummies = [x for x in dummies if x.mean() <= _RARE]
        dummies = [x for x in dummies if np.diff(runs_of(x)).max(initial=0) <= max(count / 10, 2)]
        if dummies and np.mean(np.any(dummies, 0)) > 0.5:
            dummies = [x for x in dummies if x.mean() <= _VERY_RARE]
        marked = np.any([np.zeros(count, bool), *dummies], 0)
        times, clock = self.table.times, self.clock
        if times is None or clock is None or times.local.dtype.kind != "M":
            return Context(marked, None, None)
        return Context(marked, times.local[self.timeline.rows], clock.spacing)

    @cached_property
    def clock(self) -> Clock | None:
        """The rhythm of the times, unless there are none or a part has its own."""
        if self.table.times is None or any(map(_keeps_its_own_time, self.parts)):
            return None
        return self.table.times.clock

    @cached_property
    def is_irregular(self) -> bool:
        """Whether the times lie on no grid, so that models need a ``dt``."""
        return self.clock is not None and not self.clock.is_on_grid

    @cached_property
    def timeline(self) -> Timeline:
        """The steps, on which the holes of a grid are missing readings."""
        return in_time_order(self.table.times, len(self.table.values), fill=self.clock is not None)

    @cached_property
    def step_times(self) -> np.ndarray:
        """Each step's time, in usual steps."""
        if self.clock is not None and self.is_irregular:
            return np.r_[0, self.clock.gaps.cumsum()]
        return np.arange(len(self.timeline.rows), dtype=float)

    def timed(self, part: Any) -> Any:
        """Return a model or a ready-made part, told of irregular times."""
        if self.clock is None or not self.is_irregular:
            return part
        if isinstance(part, Model):
            if not is_still(part):
                raise ValueError(
                    "the times are irregular, so a finished model needs dt=; or pass its "
                    "constructor"
                )
            return part
        constructor = constructor_of(part)
        given = arguments_of(part)
        if constructor is structural.autoregressive:
            # The errors that ``clean`` itself adds fade with each reading, whenever it comes.
            if all(part is not given_part for given_part in self.parts):
                return part
            raise ValueError("the times are irregular, and an autoregression needs equal steps")
        if is_duration(given.get("period")) and "dt" not in given and self.clock.days:
            given["period"] = self.clock.in_steps(as_duration(given["period"]))
        if constructor is structural.seasonal and not given.get("harmonics"):
            given["harmonics"] = max(int(as_duration(given["period"]) - 1) // 2, 1)
        assert self.table.times is not None
        given["dt"] = gaps_by_row(self.table.times) * float(as_steps(given.get("dt", 1.0)))
        return partial(constructor, **given)
