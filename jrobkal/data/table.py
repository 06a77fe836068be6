"""Reading users' data, once, into numbers, times and names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jrobkal.data.containers import (
    column_names,
    from_xarray,
    import_pandas,
    index_of,
    named_columns,
)
from jrobkal.data.index import Times, has_time_name, is_dated, times_of
from jrobkal.data.inputs import as_floats
from jrobkal.data.parsing import dates_in_text
from jrobkal.data.times import as_times


class Table(NamedTuple):
    """Users' data, with its rows in their own order.

    Attributes:
        values: The numbers, with NaN for the missing ones.
        index: The pandas index for the results, or None.
        columns: The names of the coordinates, or None.
        times: What the index says about time, or None.
        series: For a long table of several series, the rows of each, by its id. Otherwise None.
    """

    values: Any
    index: Any = None
    columns: list[Any] | None = None
    times: Times | None = None
    series: dict[Any, np.ndarray] | None = None

    def part(self, rows: np.ndarray) -> "Table":
        """Return these rows as one series."""
        return Table(
            self.values[rows], self.index[rows], self.columns, self.times and self.times[rows]
        )


def coordinate_names(columns: Sequence[Any] | None, count: int) -> list[Any]:
    """Return the data's own names, or ``y``, or ``y_0``, ``y_1``, ..."""
    return list(columns or (["y"] if count == 1 else [f"y_{i}" for i in range(count)]))


def _as_index(label: Any, column: Any) -> Any:
    """Return a column as a pandas index if it holds times, and otherwise None."""
    kind = getattr(getattr(column, "dtype", None), "kind", None)
    if kind in ("f", "i", "u", "b"):
        return None
    first = next((x for x in _as_list(column[:100]) if x is not None and x == x), None)
    if isinstance(first, str):
        dates = dates_in_text(f"column {label!r}", _as_list(column))
        return None if dates is None or dates.dtype.kind not in "MO" else dates.rename(label)
    if first is None or as_times([first]) is None:
        return None
    if hasattr(column, "iloc"):
        return import_pandas().Index(column, name=label)
    index = import_pandas().Index(as_times(column), name=label)
    zone = getattr(first, "tzinfo", None)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _as_list(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


def _time_level(index: Any, name: str) -> int | None:
    """Find the level of an index that is the time in a long table.

    The result is None if the levels are parts of one time, such as a year and a month.
    """
    levels = [index.levels[i] for i in range(index.nlevels)]
    named = [has_time_name(level) for level in levels]
    kinds = [getattr(times_of(level, f"the index of {name}"), "kind", None) for level in levels]
    months = kinds == ["numbers", "rows"] and index.names[1] is None
    if all(named) or (months and set(levels[1]) in (set(range(1, 5)), set(range(1, 13)))):
        return None
    # Dates come before named times, and those before bare numbers. The later level wins a tie.
    ranks = [
        (
            kind in ("stamps", "zoned", "durations"),
            kind is not None and is_named,
            kind == "numbers",
            kind is not None,
            i,
        )
        for i, (kind, is_named) in enumerate(zip(kinds, named, strict=True))
    ]
    *evidence, level = max(ranks)
    if not any(evidence):
        raise ValueError(f"the index of {name} has several levels, but none of them holds times")
    others = named[:level] + named[level + 1 :]
    return None if all(others) else level


def _long_table(values: Any, index: Any, columns: Any, name: str) -> Table:
    level = _time_level(index, name)
    if level is None:
        ranks = np.argsort(index.argsort())
        # Only whole numbers and dates sort as time does. The names of months do not.
        sortable = all(times_of(each) is not None for each in index.levels)
        times = Times(ranks, "numbers", import_pandas().Index(ranks)) if sortable else None
        return Table(values, index, columns, times)
    times = times_of(index.get_level_values(level), f"the index of {name}")
    codes, ids = index.droplevel(level).factorize(sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"the index of {name} has no id at row {int(codes.argmin())}; drop that row"
        )
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    series = dict(zip(ids, rows, strict=True)) if len(ids) > 1 else None
    return Table(values, index, columns, times, series)


def read_table(y: Any, name: str = "y", coordinates: int | None = None) -> Table:
    """Read any container of readings.

    A table's one column of times is its index, unless all columns are among the ``coordinates``.
    """
    y = from_xarray(y)
    index = index_of(y)
    columns = named_columns(y)
    found = {}
    if columns is not None and len(columns) not in (1, coordinates):
        dated = (_as_index(label, column) for label, column in columns)
        found = {i: each for i, each in enumerate(dated) if each is not None}
    if columns is not None and len(found) == 1 and getattr(index, "nlevels", 1) == 1:
        ((place, index),) = found.items()
        del columns[place]
        arrays = [as_floats(f"column {label!r} of {name}", column) for label, column in columns]
        times = times_of(index, f"column {index.name!r}")
        return Table(np.stack(arrays, 1), index, [label for label, _ in columns], times)
    values = as_floats(name, y)
    names = column_names(y)
    if names is not None and values.shape[1:] not in ((), (len(names),)):
        names = None
    if index is not None and index.nlevels > 1 and len(index):
        return _long_table(values, index, names, name)
    return Table(values, index, names, times_of(index, f"the index of {name}"))


def read_batch(ys: Any, name: str = "ys", coordinates: int | None = None) -> Table:
    """Read several series: an array, a long table, or a list of series with their own times."""
    if getattr(ys, "ndim", 0) == 2 and is_dated(frame := from_xarray(ys)) and frame is not ys:
        ys = [frame[label] for label in frame]
    ys = from_xarray(ys) if getattr(ys, "ndim", 0) > 2 else ys
    listed = ys if isinstance(ys, list | tuple) else []
    if len(listed) > 1 and all(is_dated(y) for y in listed):
        series = (y.rename(None) if y.ndim == 1 else y for y in listed)
        ys = import_pandas().concat(dict(enumerate(series)), names=["id", "time"])
    if getattr(index_of(ys), "nlevels", 1) == 1:
        return Table(as_floats(name, ys))
    table = read_table(ys, name, coordinates)
    return table if table.series else table._replace(values=table.values[None])


def read_row(reading: Any, name: str = "y_t") -> Table:
    """Read one step's reading: numbers, a frame's row, or a series or frame of one row."""
    index = index_of(reading)
    if index is None:
        return Table(as_floats(name, reading))
    values = as_floats(name, reading)
    if len(index) == 1 and (reading.ndim == 2 or is_dated(reading)):
        return Table(values.ravel(), None, column_names(reading), times_of(index))
    return Table(
        values, None, list(index), times_of(import_pandas().Index([reading.name]).dropna())
    )


def one_series(table: Table, name: str = "y") -> Table:
    """Return the table, unless it holds several series."""
    if table.series is not None:
        raise ValueError(
            f"{name} is a long table of {len(table.series)} series; pass one of them, or give the "
            "table to filter_batch, fit or clean"
        )
    return table


def column_order(names: Sequence[Any] | None, wanted: Sequence[str] | None) -> list[int] | None:
    """Find where each wanted column is, or return None if the columns go by position."""
    if names is None or wanted is None or len(names) != len(wanted):
        return None
    given = [str(name) for name in names]
    pairs = zip(given, wanted, strict=True)
    if all(ours == theirs or ours not in wanted for ours, theirs in pairs):
        return None
    if sorted(given) != sorted(wanted) or len(set(given)) < len(given):
        raise ValueError(f"the model is for the columns {list(wanted)}, but the data has {given}")
    return [given.index(name) for name in wanted]
