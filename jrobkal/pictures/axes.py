"""What all pictures share. matplotlib is optional, so it is imported on first use."""

from typing import Any

import numpy as np

from jrobkal.data.index import times_of


def new_axes(rows: int = 1, **options: Any) -> Any:
    """Return the axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jrobkal.plot needs matplotlib: pip install matplotlib") from error
    options = {"figsize": (9, 4), "layout": "constrained"} | options
    return pyplot.subplots(rows, **options)[1]


def time_axis(index: Any, steps: int) -> np.ndarray:
    """Return the times to draw at: those of a pandas index, or the steps' numbers."""
    if index is None:
        return np.arange(steps)
    if len(index) != steps:
        raise ValueError(f"the index has {len(index)} entries, but the result has {steps} steps")
    times = times_of(index) if hasattr(index, "nlevels") else None
    if times is None:
        return np.arange(steps) if hasattr(index, "nlevels") else np.asarray(index)
    return times.local


def label_times(ax: Any, time: np.ndarray) -> None:
    """Give an axis of dates short labels, which do not run into each other."""
    if time.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
