"""The picture of a cleaned series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jrobkal.numerics.axes import new_axes, time_axis


def draw(result: Any, groups: Sequence[Any], order: np.ndarray, axes: Any) -> Any:
    """Draw a `Cleaned`, given its groups of columns and the order of its rows in time."""
    panels = [(group, i) for group in groups for i in range(len(group.columns))]
    heights = [height for group, _ in panels for height in (2.5, *[1] * len(group.components))]
    if axes is None:
        size = 9, 1 + 1.1 * sum(heights)
        axes = list(
            new_axes(len(heights), sharex=True, squeeze=False, height_ratios=heights, figsize=size)[
                :, 0
            ]
        )
    if len(axes) != len(heights):
        raise ValueError(
            f"this result needs {len(heights)} axes, one for each column and component; got "
            f"{len(axes)}"
        )
    time = time_axis(result.index, len(result.y))
    unused = iter(axes)
    for column, (group, i) in enumerate(panels):
        ax = next(unused)
        y = result.y[:, column]
        line = result.signal[:, column]
        ax.plot(time, y, ".", color="0.6", markersize=5 if len(y) < 500 else 2, label="readings")
        ax.plot(time[order], line[order], linewidth=1.2, label="signal")
        ax.fill_between(
            time[order],
            result.lower[order, column],
            result.upper[order, column],
            alpha=0.25,
            linewidth=0,
        )
        bad = [
            event.step
            for event in group.events
            if event.kind == "reading" and event.name == group.columns[i]
        ]
        jumps = [event.step for event in group.events if event.kind == "jump"]
        for steps, values, marker, color, label in (
            (bad, y, "x", "tab:red", "bad reading"),
            (jumps, line, "^", "tab:green", "jump"),
        ):
            if steps:
                ax.plot(time[steps], values[steps], marker, color=color, markersize=5, label=label)
        ax.set_ylabel(str(group.columns[i]))
        ax.set_title(group.title, loc="left", fontsize="medium")
        ax.legend(
            fontsize="small",
            ncols=4,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            frameon=False,
            borderaxespad=0,
        )
        for label, values in group.components.items():
            (ax := next(unused)).plot(time[order], values[order, i], linewidth=1)
            ax.set_ylabel(label.partition(" (")[0])
    return axes
