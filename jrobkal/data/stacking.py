"""Stacking the series of a long table into a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jrobkal.data.alignment import in_time_order
from jrobkal.data.index import Times
from jrobkal.data.table import Table

# An array on all times of all series may have so many entries, or so many for each reading.
_MOST_ENTRIES = 10**7
_MOST_PER_READING = 50


class Stack(NamedTuple):
    """A batch in which each series takes its own steps, from its own first reading on.

    Attributes:
        table: The batch ``(N, T, q)``, without times.
        steps: For each series, the step of each of its rows.
        longest: The times of the series that has most rows.
    """

    table: Table
    steps: list[np.ndarray]
    longest: Times


def _all_times(table: Table) -> tuple[Times, np.ndarray]:
    """Return the times that any series has, and each row's place among them."""
    assert table.times is not None
    _, first, places = np.unique(table.times.values, return_index=True, return_inverse=True)
    return table.times[first], places


def _stacked(table: Table, steps: Sequence[np.ndarray], length: int) -> np.ndarray:
    assert table.series is not None
    values = np.asarray(table.values).reshape(len(table.values), -1)
    batch = np.full((len(steps), length, values.shape[1]), np.nan, values.dtype)
    for each, own, (name, rows) in zip(batch, steps, table.series.items(), strict=True):
        if len(np.unique(own)) < len(rows):
            raise ValueError(f"the series {name!r} repeats a time, so it cannot join a batch")
        each[own] = values[rows]
    return batch


def _check_size(table: Table, times: Times) -> None:
    count = len(table.series or ())
    if count * len(times.values) > max(_MOST_ENTRIES, _MOST_PER_READING * len(table.values)):
        raise ValueError(
            f"the {count:,} series have {len(times.values):,} different times, and a batch has a "
            "row for each of them in each series. Round the times to their common step, as with "
            "DatetimeIndex.floor; or pass an array (N, T, q)"
        )


def on_own_steps(table: Table, periods: Sequence[float], is_still: bool = False) -> Stack:
    """Stack the series for a model that does not vary in time, and has seasons of these periods."""
    assert table.series is not None
    assert table.times is not None
    every, places = _all_times(table)
    common = in_time_order(every.suiting(periods), len(every.values), fill=True).steps
    known: dict[bytes, np.ndarray] = {}

    def steps_of(name: Any, rows: np.ndarray) -> np.ndarray:
        assert table.times is not None
        own = table.times[rows].suiting(periods)
        if own.kind != "rows" and len(np.unique(places[rows])) == len(rows):
            if own.clock is None or own.clock.is_on_grid:
                return in_time_order(own, len(rows), fill=True).steps
            # A few readings may not show the step that the others do.
            if not (is_still or (every.clock and every.clock.is_on_grid)):
                raise ValueError(
                    f"the times of the series {name!r} are uneven, but the model takes equal "
                    "steps. Build the model with dt= the sorted times of all series"
                )
        return common[places[rows]] - common[places[rows]].min()

    steps = []
    for name, rows in table.series.items():
        if (key := places[rows].tobytes()) not in known:
            known[key] = steps_of(name, rows)
        steps.append(known[key])
    batch = _stacked(table, steps, max(x.max() for x in steps) + 1)
    longest = table.times[max(table.series.values(), key=len)].suiting(periods)
    return Stack(Table(batch, None, table.columns), steps, longest)


def on_all_times(table: Table, takes_equal_steps: bool) -> Table:
    """Stack the series on all their times, for a model that has a time axis of its own."""
    assert table.series is not None
    assert table.times is not None
    times, places = _all_times(table)
    _check_size(table, times)
    batch = _stacked(table, [places[rows] for rows in table.series.values()], len(times.values))
    longest = table.times[max(table.series.values(), key=len)].clock
    if takes_equal_steps and longest and times.clock and longest.is_on_grid:
        ours, theirs = (x.days or x.size for x in (longest, times.clock))
        if ours > 1.5 * theirs:
            raise ValueError(
                "the series report at different times, but share a model that varies in time. "
                "Round their times to a common step, or take each series by itself"
            )
    return Table(batch, times.labels, table.columns, times)


class Layout(NamedTuple):
    """Where the results of a ``Stack`` go among the ``times`` of all series.

    Attributes:
        times: The times that any series has.
        steps: ``(N, times)``, each series' latest step by then, or -1 before its first.
        is_held: Whether that step was at an earlier time.
    """

    times: Times
    steps: np.ndarray
    is_held: np.ndarray


def layout_of(table: Table, stack: Stack, periods: Sequence[float]) -> Layout:
    """Lay the series out. One that keeps to the grid of all also steps at the others' times."""
    assert table.series is not None
    times, places = _all_times(table)
    _check_size(table, times)
    times = times.suiting(periods)
    on_grid = times.clock is None or times.clock.is_on_grid
    common = in_time_order(times, len(times.values), fill=True).steps
    steps = np.full((len(stack.steps), len(common)), -1)
    for each, own, rows in zip(steps, stack.steps, table.series.values(), strict=True):
        shifted = common - common[places[rows]].min()
        if on_grid and np.array_equal(shifted[places[rows]], own):
            each[:] = np.maximum(shifted, -1)
        each[places[rows]] = own
    return Layout(times, np.maximum.accumulate(steps, 1), steps < 0)
