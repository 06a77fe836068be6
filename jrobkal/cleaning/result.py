"""What ``clean`` returns."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jrobkal.cleaning.events import Event, with_error
from jrobkal.cleaning.forecast_origin import ForecastOrigin
from jrobkal.cleaning.picture import draw
from jrobkal.data.containers import import_pandas
from jrobkal.data.index import Times
from jrobkal.data.inputs import count
from jrobkal.fitting.fitted import Fit
from jrobkal.pictures.axes import time_axis

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_EVENTS_SHOWN = 5
_GROUPS_SHOWN = 20
_NOUNS = {"reading": "bad reading", "jump": "jump", "temporary": "temporary change"}


class ColumnGroup(NamedTuple):
    """The columns that one model explains, with its title, components, events and warnings.

    In a long table they belong to one ``id``, which has only some of the ``rows``.
    """

    columns: list[Any]
    title: str
    components: dict[str, np.ndarray]
    events: list[Event]
    warnings: list[str]
    origin: ForecastOrigin | None = None
    id: Any = None
    rows: Any = slice(None)

    def among(self, name: Any, rows: np.ndarray) -> "ColumnGroup":
        """Return the group as one series of a long table."""
        events = [event._replace(step=int(rows[event.step])) for event in self.events]
        return self._replace(events=events, id=name, rows=rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cleaned:
    """The result of `clean`, in NumPy's arrays.

    Print it for a summary, and draw it with `plot.cleaned`.

    Attributes:
        y: The readings, with NaN for the missing ones.
        signal: The readings' expected values, without noise and bad readings.
        lower: The lower end of the signal's 95% band.
        upper: The upper end.
        cleaned: ``y``, with the bad and the missing readings replaced by the signal.
        index: The data's pandas index, or None.
    """

    y: Float[np.ndarray, "T q"]
    signal: Float[np.ndarray, "T q"]
    lower: Float[np.ndarray, "T q"]
    upper: Float[np.ndarray, "T q"]
    cleaned: Float[np.ndarray, "T q"]
    index: Any
    _groups: list[ColumnGroup]
    # Each row's place in the order of time.
    _ranks: np.ndarray
    _fits: list[Fit | Callable[[], Fit]]
    _times: Times | None = None

    @cached_property
    def fit(self) -> Fit | dict[Any, Any]:
        """The `Fit` of the data as it is, whose ``method`` and ``model`` serve the other verbs.

        Where `clean` used a transformation or a daily profile, it is fitted at first use. Columns
        that were cleaned each by itself give a dict by column, and a long table a dict by id.
        """
        fits: dict[Any, dict[Any, Any]] = {}
        for group, fit in zip(self._groups, self._fits, strict=True):
            fits.setdefault(group.id, {})[group.columns[0]] = fit() if callable(fit) else fit
        each = {name: x if len(x) > 1 else next(iter(x.values())) for name, x in fits.items()}
        return each if self._is_long else each[None]

    @property
    def _is_long(self) -> bool:
        return self._groups[0].id is not None

    @property
    def _columns(self) -> list[Any]:
        return list(dict.fromkeys(name for group in self._groups for name in group.columns))

    @property
    def _labels(self) -> Any:
        """Each row's time."""
        if self._is_long and self._times is not None:
            return self._times.labels
        return np.arange(len(self.y)) if self.index is None else self.index

    def _frame(self, fields: dict[str, np.ndarray], index: Any) -> "pandas.DataFrame":
        """Return a frame of these ``(T, q)`` arrays, whose names are the upper level if q > 1."""
        pandas = import_pandas()
        if len(self._columns) == 1:
            return pandas.DataFrame({name: x[:, 0] for name, x in fields.items()}, index)
        table = np.hstack(list(fields.values()))
        columns = pandas.MultiIndex.from_product([fields, self._columns])
        return pandas.DataFrame(table, index, columns)

    def _rank(self, event: Event) -> int:
        return self._ranks[event.step]

    def events(self) -> "pandas.DataFrame":
        """List the bad readings and jumps that are more likely than not, in the order of time.

        The columns are ``step`` (the row of ``y``), ``time``, ``kind``, ``name`` (the reading's
        column or the state that jumped), ``size``, its ``stderr``, ``probability``, and the
        ``length`` in readings, which is above 1 for a stretch. A long
        table adds the ``id``. The kinds are ``"reading"``, ``"jump"``, and ``"temporary"`` for a
        change that is kept and passes. A jump's probability is that of one within five steps.
        """

        def named(group: ColumnGroup, event: Event) -> Event:
            apart = event.kind != "reading" and len(group.columns) < columns
            return event._replace(name=f"{group.columns[0]}: {event.name}") if apart else event

        columns = len(self._columns)
        found = [(named(group, x), group.id) for group in self._groups for x in group.events]
        found.sort(key=lambda pair: self._rank(pair[0]))
        table = import_pandas().DataFrame([event for event, _ in found], columns=Event._fields)
        table = table.astype(
            {"step": int, "size": float, "stderr": float, "probability": float, "length": int}
        )
        table.insert(1, "time", list(self._labels[table["step"].to_numpy()]))
        if self._is_long:
            table.insert(0, "id", [name for _, name in found])
            return table.sort_values("id", kind="stable", ignore_index=True)
        return table

    def to_frame(self) -> "pandas.DataFrame":
        """Return a data frame of ``y``, ``signal``, ``lower``, ``upper`` and ``cleaned``.

        With several columns, these names are the upper level of the frame's columns.
        """
        names = ("y", "signal", "lower", "upper", "cleaned")
        return self._frame({name: getattr(self, name) for name in names}, self.index)

    def components(self) -> "pandas.DataFrame":
        """Return a data frame of the level, each season, the regressors and the ``remainder``.

        They are in the data's own terms, and add up to ``y``. A series without some component has
        zeros there. Several columns are arranged as in `to_frame`.
        """
        places = {name: i for i, name in enumerate(self._columns)}
        fields: dict[str, np.ndarray] = {}
        for group in self._groups:
            columns = slice(places[group.columns[0]], places[group.columns[-1]] + 1)
            parts = group.components or {"level": self.signal[group.rows, columns]}
            for name, values in parts.items():
                fields.setdefault(name, np.zeros_like(self.signal))[group.rows, columns] = values
        return self._frame(fields | {"remainder": self.y - self.signal}, self.index)

    def forecast(self, steps: int) -> "pandas.DataFrame":
        """Return a data frame of ``signal``, ``lower`` and ``upper`` for the coming times.

        The band is for a reading, so it includes the noise, and it assumes that no outlier occurs.
        Several columns are arranged as in `to_frame`, and a long table gets rows for each id.
        """
        steps = count("steps", steps)
        by_id: dict[Any, list[Any]] = {}
        for group in self._groups:
            if group.origin is None:
                raise ValueError("an earlier release stored this result; clean the data again")
            by_id.setdefault(group.id, []).append(group.origin.ahead(steps))
        frames = {}
        for name, each in by_id.items():
            arrays = map(np.hstack, zip(*(arrays for _, arrays in each), strict=True))
            fields = dict(zip(("signal", "lower", "upper"), arrays, strict=True))
            frames[name] = self._frame(fields, each[0][0])
        return import_pandas().concat(frames, names=["id"]) if self._is_long else frames[None]

    def plot(self, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw each column with its signal, band and events, and its components below it."""
        time = time_axis(self.index, len(self.y)) if self._times is None else self._times.local
        return draw(self, self._groups, self._columns, time, self._ranks, axes)

    def __repr__(self) -> str:
        lines = [f"{len(self.y):,} steps, {np.isnan(self.y).sum():,} readings missing"]
        labels = self._labels
        for group in self._groups[:_GROUPS_SHOWN]:
            by_size = sorted(group.events, key=lambda event: -abs(event.size))
            kinds = {kind: [x for x in by_size if x.kind == kind] for kind in _NOUNS}
            counts = [
                _counted(sum(each.length if kind == "reading" else 1 for each in x), _NOUNS[kind])
                for kind, x in kinds.items()
                if x or kind != "temporary"
            ]
            name = ", ".join(map(str, [group.id] * self._is_long + group.columns))
            lines.append(f"{name}: {group.title}; {', '.join(counts)}")
            bad = kinds["reading"]
            shown = [*bad[:1], *kinds["jump"], *bad[1:], *kinds["temporary"]]
            for event in sorted(shown[:_EVENTS_SHOWN], key=self._rank):
                what = f"jump in {event.name}" if event.kind == "jump" else _NOUNS[event.kind]
                if event.length > 1 and event.kind == "reading":
                    what = _counted(event.length, what)
                elif event.length > 1:
                    what += f" of {event.length:,} readings"
                time = str(labels[event.step]).removesuffix(" 00:00:00")
                lines.append(f"  {time}  {what}  {with_error(event.size, event.stderr)}")
            if len(shown) > _EVENTS_SHOWN:
                lines.append(f"  and {len(shown) - _EVENTS_SHOWN:,} more in events()")
            lines += [f"  warning: {message}" for message in group.warnings]
        if len(self._groups) > _GROUPS_SHOWN:
            lines.append(f"and {len(self._groups) - _GROUPS_SHOWN:,} more series")
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
