"""Drawing a study."""

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jrobkal.data.inputs import choice
from jrobkal.pictures.axes import new_axes
from jrobkal.simulation.grid import described, values_of
from jrobkal.simulation.report import Study

_STYLES = ("o-", "s--", "^:", "D-.", "v-", "P--", "X:")
# Values that span this factor get a logarithmic axis.
_WIDE_RANGE = 30


def _estimates(study: Study, metric: str, method: str, cells: Iterable[Any]) -> np.ndarray:
    """Return the metric in these cells, above its standard errors."""
    tables = study.metric(metric), study.metric_stderr(metric)
    return np.array([[table[cell][method] for table in tables] for cell in cells]).T


def _y_axis(metric: str) -> dict[str, str]:
    return {
        "yscale": "log" if metric == "mse" else "linear",
        "ylabel": metric.replace("mse", "MSE"),
    }


def draw_scenarios(study: Study, metric: str, ax: Any) -> Any:
    """Draw a point for each method in each scenario."""
    ax = new_axes() if ax is None else ax
    count = len(study.scenarios)
    offsets = np.linspace(-0.4, 0.4, len(study.methods) + 2)[1:-1]
    for offset, method in zip(offsets, study.methods, strict=True):
        values, errors = _estimates(study, metric, method, study.scenarios)
        ax.errorbar(np.arange(count) + offset, values, 2 * errors, fmt="o", label=method)
    for boundary in range(1, count):
        ax.axvline(boundary - 0.5, color="0.85", linewidth=1)
    ax.set_xticks(range(count), ["\n".join(map(str, values_of(x))) for x in study.scenarios])
    ax.set(xlabel=", ".join(study.levels), xlim=(-0.5, count - 0.5), **_y_axis(metric))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def draw_grid(study: Study, metric: str, x: str | None, by: Any, ax: Any) -> Any:
    """Draw a curve for each method along the level ``x``, in a panel for each value of ``by``."""
    if not study.levels:
        raise ValueError("x and by need a grid; name the study's variables with levels=")
    x = choice("x", x, study.levels)
    others = tuple(name for name in study.levels if name != x)
    by = [] if by is None else [by] if isinstance(by, str) else list(by)
    by = [choice("by", name, others) for name in by]
    rest = [name for name in others if name not in by]

    def on(levels: Sequence[str], cell: Any) -> tuple[Any, ...]:
        return tuple(values_of(cell)[study.levels.index(name)] for name in levels)

    def distinct(levels: Sequence[str]) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(on(levels, cell) for cell in study.scenarios))

    rows, columns = distinct(by[:-1]), distinct(by[-1:])
    if ax is None:
        size = max(3.2 * len(columns) + 1.5, 7), 2.6 * len(rows) + 0.8
        ax = new_axes(len(rows), ncols=len(columns), sharex=True, sharey="row", figsize=size)
    panels = np.ravel(ax)
    if len(panels) != len(rows) * len(columns):
        raise ValueError(f"ax must hold {len(rows) * len(columns)} axes; got {len(panels)}")
    ticks = [value for (value,) in distinct([x])]
    is_numeric = all(isinstance(value, numbers.Real) and math.isfinite(value) for value in ticks)
    places = dict(zip(ticks, ticks if is_numeric else range(len(ticks)), strict=True))
    legend = {}
    for panel, (row, column) in zip(panels, itertools.product(rows, columns), strict=True):
        for style, fixed in zip(itertools.cycle(_STYLES), distinct(rest)):
            wanted = row + column + fixed
            cells = {
                places[on([x], c)[0]]: c for c in study.scenarios if on(by + rest, c) == wanted
            }
            along = sorted(cells)
            for number, method in enumerate(study.methods if cells else ()):
                values, errors = _estimates(study, metric, method, map(cells.get, along))
                label = ", ".join(filter(None, [str(method), described(rest, fixed)]))
                color = f"C{number}"
                (legend[label],) = panel.plot(along, values, style, c=color, ms=4, label=label)
                band = values - 2 * errors, values + 2 * errors
                panel.fill_between(along, *band, color=color, alpha=0.25, linewidth=0)
        if is_numeric and max(ticks) >= _WIDE_RANGE * min(ticks) > 0:
            panel.set_xscale("log")
        elif not is_numeric:
            panel.set_xticks(range(len(ticks)), list(map(str, ticks)))
        panel.set(title=described(by, row + column), xlabel=x, **_y_axis(metric))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
    panels[len(columns) - 1].legend(legend.values(), legend, **beside)
    return np.atleast_1d(ax) if by else panels[0]
