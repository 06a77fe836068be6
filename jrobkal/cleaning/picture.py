"""The picture of a cleaned series."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jrobkal.pictures.axes import label_times, new_axes


def draw(
    result: Any,
    groups: Sequence[Any],
    columns: list[Any],
    time: np.ndarray,
    ranks: np.ndarray,
    axes: Any,
) -> Any:
    """Draw a `Cleaned`, given its groups, its columns' names, and each row's time and rank."""
    panels = [(group, i) for group in groups for i in range(len(group.columns))]
    shown: list[dict[str, Any]] = [
        group.components if len(group.components) > 1 else {} for group, _ in panels
    ]
    heights = [height for parts in shown for height in (2.5, *[1] * len(parts))]
    if axes is None:
        size = 9, 1 + 1.1 * sum(heights)
        options = {"sharex": True, "squeeze": False, "height_ratios": heights, "figsize": size}
        axes = list(new_axes(len(heights), **options)[:, 0])
    if len(axes) != len(heights):
        raise ValueError(
            f"this result needs {len(heights)} axes, one for each column and component; got "
            f"{len(axes)}"
        )
    unused = iter(axes)
    for (group, i), parts in zip(panels, shown, strict=True):
        column = columns.index(group.columns[i])
        within = np.argsort(ranks[group.rows])
        order = np.arange(len(time))[group.rows][within]
        ax = next(unused)
        y = result.y[:, column]
        line = result.signal[:, column]
        dots = 5 if len(order) < 500 else 2
        ax.plot(time[order], y[order], ".", color="0.6", markersize=dots, label="readings")
        ax.plot(time[order], line[order], linewidth=1.2, label="signal")
        band = result.lower[order, column], result.upper[order, column]
        ax.fill_between(time[order], *band, alpha=0.25, linewidth=0)
        bad = np.flatnonzero(np.isfinite(y) & (y != result.cleaned[:, column]))
        bad = np.intersect1d(bad, order).tolist()
        jumps = [event.step for event in group.events if event.kind != "reading"]
        for steps, values, marker, color, label in (
            (bad, y, "x", "tab:red", "bad reading"),
            (jumps, line, "^", "tab:green", "change"),
        ):
            if steps:
                ax.plot(time[steps], values[steps], marker, color=color, markersize=5, label=label)
        ax.set_ylabel(("" if group.id is None else f"{group.id}: ") + str(group.columns[i]))
        ax.set_title(group.title, loc="left", fontsize="medium")
        ax.legend(fontsize="small", ncols=4, framealpha=0.6)
        for label, values in parts.items():
            ax = next(unused)
            ax.plot(time[order], values[within, i], linewidth=1)
            ax.set_ylabel(textwrap.fill(label.partition(" (")[0], 13))
    for ax in axes:
        label_times(ax, time)
    return axes
