"""The table of bad readings and jumps."""

from typing import Any, NamedTuple

import numpy as np

from jrobkal.inference.search.smoother import ShockEstimates

# A jump's probability is spread over the steps at which it may lie: up to this many to either side.
_REACH = 5


class Event(NamedTuple):
    """One row of `Cleaned.events`."""

    step: int
    kind: str
    name: Any
    size: float
    stderr: float
    probability: float


def bad_readings(
    names: list[Any], residuals: np.ndarray, variances: np.ndarray, probability: np.ndarray
) -> list[Event]:
    """List the readings that are more likely bad than good. All arrays are ``(T, q)``."""
    return [
        Event(
            int(t),
            "reading",
            names[i],
            float(residuals[t, i]),
            float(variances[t, i]) ** 0.5,
            float(probability[t, i]),
        )
        for t, i in zip(*np.nonzero(probability > 0.5), strict=True)
    ]


def jumps(names: list[str], shocks: ShockEstimates) -> list[Event]:
    """List the jumps that are more likely there than not. ``names`` are those of the states."""
    on, size, variance, probability, axes = map(np.asarray, shocks)
    events = []
    for column, axis in enumerate(axes):
        steps = np.flatnonzero(on[:, column])
        # Each step counts toward the nearest jump only.
        edges = np.r_[0, (steps[1:] + steps[:-1]) // 2 + 1, len(on)]
        for t, first, stop in zip(steps, edges[:-1], edges[1:], strict=False):
            nearby = min(
                probability[max(first, t - _REACH) : min(stop, t + _REACH + 1), column].sum(), 1
            )
            if nearby > 0.5:
                events.append(
                    Event(
                        int(t),
                        "jump",
                        names[axis],
                        float(size[t, column]),
                        float(variance[t, column]) ** 0.5,
                        float(nearby),
                    )
                )
    return events
