"""The table of bad readings and jumps."""

import math
from typing import Any, NamedTuple

import numpy as np

from jrobkal.search.smoother import ShockEstimates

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
    length: int = 1


def bad_readings(
    names: list[Any], residuals: np.ndarray, stderr: np.ndarray, probability: np.ndarray
) -> list[Event]:
    """List the readings that are more likely bad than good. All arrays are ``(T, q)``."""
    events = []
    for t, i in zip(*np.nonzero(probability > 0.5), strict=True):
        size, spread, chance = (float(x[t, i]) for x in (residuals, stderr, probability))
        events.append(Event(int(t), "reading", names[i], size, spread, chance))
    return events


def stretch(
    kind: str, name: Any, steps: np.ndarray, residuals: np.ndarray, stderr: np.ndarray
) -> Event:
    """List a stretch of one column once, with its median size."""
    size, spread = (float(np.median(x[steps])) for x in (residuals, stderr))
    return Event(int(steps[0]), kind, name, size, spread, 1.0, len(steps))


def jumps(names: list[str], shocks: ShockEstimates) -> list[tuple[Event, int]]:
    """List the jumps that are more likely there than not, each with its state's number."""
    on, size, variance, _, probability, _, axes = map(np.asarray, shocks)
    events = []
    for column, axis in enumerate(axes):
        steps = np.flatnonzero(on[:, column])
        # Each step counts toward the nearest jump only.
        edges = np.r_[0, (steps[1:] + steps[:-1]) // 2 + 1, len(on)]
        for t, first, stop in zip(steps, edges[:-1], edges[1:], strict=False):
            near = slice(max(first, t - _REACH), min(stop, t + _REACH + 1))
            nearby = float(min(probability[near, column].sum(), 1))
            if nearby > 0.5:
                stderr = float(variance[t, column]) ** 0.5
                event = Event(int(t), "jump", names[axis], float(size[t, column]), stderr, nearby)
                events.append((event, int(axis)))
    return events


def with_error(size: float, stderr: float) -> str:
    """Write a size to the two digits that its standard error has, as in ``−246 ± 28``."""
    scale = max(stderr, 1e-5 * abs(size))
    if not 1e-7 < scale < 1e13:
        return f"{size:+.4g} ± {stderr:.2g}".replace("-", "−", size < 0)
    digits = 1 - math.floor(math.log10(scale))
    size, stderr = (round(x, digits) for x in (size, stderr))
    return f"{size:+,.{max(digits, 0)}f} ± {stderr:,.{max(digits, 0)}f}".replace("-", "−")
