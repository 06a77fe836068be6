"""What ``clean`` returns."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jrobkal.cleaning.events import Event
from jrobkal.cleaning.picture import draw
from jrobkal.inference.tables import import_pandas
from jrobkal.learning.fitted import Fit

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_EVENTS_SHOWN = 5


class ColumnGroup(NamedTuple):
    """The columns that one model explains, with its title, components, events and warnings."""

    columns: list[Any]
    title: str
    components: dict[str, np.ndarray]
    events: list[Event]
    warnings: list[str]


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
        fit: The `Fit`; for columns that were cleaned each by itself, a dict of them by column.
        index: The data's pandas index, or None.
    """

    y: Float[np.ndarray, "T q"]
    signal: Float[np.ndarray, "T q"]
    lower: Float[np.ndarray, "T q"]
    upper: Float[np.ndarray, "T q"]
    cleaned: Float[np.ndarray, "T q"]
    fit: Fit | dict[Any, Fit]
    index: Any
    _groups: list[ColumnGroup]
    # Each row's place in the order of time.
    _ranks: np.ndarray

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled the groups under another name.
        vars(self).update({name.replace("_pieces", "_groups"): x for name, x in state.items()})

    def _time(self, step: int) -> Any:
        return step if self.index is None else self.index[step]

    def _rank(self, event: Event) -> int:
        return self._ranks[event.step]

    def events(self) -> "pandas.DataFrame":
        """List the bad readings and jumps that are more likely than not, in the order of time.

        The columns are ``step`` (the row of ``y``), ``time``, ``kind`` (``"reading"`` or
        ``"jump"``), ``name`` (the reading's column or the state that jumped), ``size``, its
        ``stderr``, and ``probability``. A jump's probability is that of one within five steps.
        """

        def named(group: ColumnGroup, event: Event) -> Event:
            apart = event.kind == "jump" and len(self._groups) > 1
            return event._replace(name=f"{group.columns[0]}: {event.name}") if apart else event

        rows = sorted(
            (named(group, x) for group in self._groups for x in group.events), key=self._rank
        )
        table = import_pandas().DataFrame(rows, columns=Event._fields)
        table = table.astype({"step": int, "size": float, "stderr": float, "probability": float})
        table.insert(
            1,
            "time",
            table["step"] if self.index is None else list(self.index[table["step"].to_numpy()]),
        )
        return table

    def to_frame(self) -> "pandas.DataFrame":
        """Return a data frame of ``y``, ``signal``, ``lower``, ``upper`` and ``cleaned``.

        With several columns, these names are the upper level of the frame's columns.
        """
        pandas = import_pandas()
        columns = [column for group in self._groups for column in group.columns]
        fields = {
            name: getattr(self, name) for name in ("y", "signal", "lower", "upper", "cleaned")
        }
        if len(columns) == 1:
            return pandas.DataFrame(
                {name: values[:, 0] for name, values in fields.items()}, self.index
            )
        return pandas.concat(
            {
                name: pandas.DataFrame(values, self.index, columns)
                for name, values in fields.items()
            },
            axis=1,
        )

    def plot(self, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw each column with its signal, band and events, and its components below it."""
        return draw(self, self._groups, np.argsort(self._ranks), axes)

    def __repr__(self) -> str:
        lines = [f"{len(self.y):,} steps, {np.isnan(self.y).sum():,} readings missing"]
        for group in self._groups:
            bad = sum(event.kind == "reading" for event in group.events)
            counts = f"{_counted(bad, 'bad reading')}, {_counted(len(group.events) - bad, 'jump')}"
            lines.append(f"{', '.join(map(str, group.columns))}: {group.title}; {counts}")
            clearest = sorted(
                group.events, key=lambda event: (event.kind != "jump", -abs(event.size))
            )[:_EVENTS_SHOWN]
            for event in sorted(clearest, key=self._rank):
                what = "bad reading" if event.kind == "reading" else f"jump in {event.name}"
                lines.append(
                    f"  {self._time(event.step)}  {what}  {event.size:+.4g} ± {event.stderr:.2g}"
                )
            if len(group.events) > len(clearest):
                lines.append(f"  and {len(group.events) - len(clearest):,} more in events()")
            lines += [f"  warning: {message}" for message in group.warnings]
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
