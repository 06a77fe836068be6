"""The result of a study."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jrobkal.backend.host import array_namespace
from jrobkal.data.containers import import_pandas
from jrobkal.numerics.nodes import Node, field
from jrobkal.simulation.grid import described, values_of
from jrobkal.simulation.metrics import DETECTION
from jrobkal.simulation.moments import Moments

Table = dict[Any, dict[str, Any]]


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Align the rows as text, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


class Study(Node):
    """A study's errors and metrics, each indexed as ``[scenario][method]``.

    Print it for a table. ``metrics`` lists the names that `metric` takes. In a grid, ``scenarios``
    holds the cells' keys, and ``levels`` names their values.
    """

    _moments: Moments
    scenarios: tuple[Any, ...] = field(static=True)
    methods: tuple[str, ...] = field(static=True)
    replicates: int = field(static=True)
    # The differences and the metrics. A study that an earlier release stored has neither.
    _others: Moments | None = None
    metrics: tuple[str, ...] = field(static=True, default=())
    levels: tuple[str, ...] = field(static=True, default=())

    def _table(self, values: Any, which: int) -> Table:
        return {
            s: {m: values[i, j, which] for j, m in enumerate(self.methods)}
            for i, s in enumerate(self.scenarios)
        }

    def _stderr(self, scatter: Any) -> Any:
        return (scatter / ((self.replicates - 1) * self.replicates or float("nan"))) ** 0.5

    def _ratios(self) -> tuple[Any, Any]:
        """Return each metric, and its standard error by the delta method."""
        assert self._others is not None
        mean = self._others.mean["metrics"]
        xp = array_namespace(mean)
        above, below, both = xp.moveaxis(self._others.scatter["metrics"], -1, 0)
        with np.errstate(all="ignore"):
            value = mean[..., 0] / mean[..., 1]
            scatter = above - value * (both - above - below) + value**2 * below
            return value, self._stderr(xp.maximum(scatter, 0)) / mean[..., 1]

    def _is_detection(self, name: str) -> bool:
        return name == "detection" and name not in self.metrics and DETECTION[0] in self.metrics

    def _column(self, name: str) -> int:
        if name not in self.metrics:
            raise ValueError(f"this study has the metrics {list(self.metrics)}, not {name!r}")
        return self.metrics.index(name)

    def _metric(self, name: str, which: int) -> Table:
        if name == "mse":
            return (self.mse, self.stderr)[which]
        if self._is_detection(name):
            each = {column: self._metric(column, which) for column in DETECTION}
            return {
                s: {m: {k: x[s][m] for k, x in each.items()} for m in self.methods}
                for s in self.scenarios
            }
        column = self._column(name)
        return self._table(self._ratios()[which], column)

    def metric(self, name: str) -> Table:
        """Return a metric's mean. It is NaN for a method that cannot give it.

        ``"detection"`` gives a dict of ``ao_precision``, ``ao_recall``, ``io_precision``,
        ``io_recall`` and ``io_delay``, each of which can also be asked for by its name.
        """
        return self._metric(name, 0)

    def metric_stderr(self, name: str) -> Table:
        """Return the Monte Carlo standard error of `metric`."""
        return self._metric(name, 1)

    def _paired_ratios(self, a: int, b: int, column: int) -> tuple[Any, Any]:
        """Return the difference of two methods' metrics, and its error by the delta method."""
        assert self._others is not None
        mean, scatter = self._others.mean["metrics"], self._others.scatter
        xp = array_namespace(mean)
        places = np.array([a, b])
        both = mean[:, places, column]
        own = scatter["metrics"][:, places, column, :2]
        apart = scatter["pairs"][:, places[:, None], places[None], column]
        with np.errstate(all="ignore"):
            ratios = both[..., 0] / both[..., 1]
            slopes = xp.stack([xp.ones_like(ratios), -ratios], -1) / both[..., 1:2]
            slopes = slopes * np.array([1, -1], slopes.dtype)[None, :, None]
            # The variance of a weighted sum, from those of its terms and of their differences.
            products = slopes[:, :, None, :, None] * slopes[:, None, :, None, :]
            spread = slopes.sum((1, 2)) * (slopes * own).sum((1, 2))
            spread -= 0.5 * (products * apart).sum((1, 2, 3, 4))
            return ratios[:, 0] - ratios[:, 1], self._stderr(xp.maximum(spread, 0))

    def difference(self, a: str, b: str, metric: str = "mse") -> dict[Any, Any]:
        """Return a metric of method ``a`` less that of ``b``, and its standard error, by scenario.

        Both saw the same draws, so this error is usually far below their own. ``metric`` is as in
        `metric`.
        """
        if strangers := [name for name in (a, b) if name not in self.methods]:
            raise ValueError(
                f"this study has the methods {list(self.methods)}, not {strangers[0]!r}"
            )
        if self._is_detection(metric):
            each = {column: self.difference(a, b, column) for column in DETECTION}
            return {s: {name: x[s] for name, x in each.items()} for s in self.scenarios}
        column = None if metric == "mse" else self._column(metric)
        if self._others is None or (column is not None and "pairs" not in self._others.mean):
            raise ValueError(
                "an earlier release stored this study without these paired differences"
            )
        pair = self.methods.index(a), self.methods.index(b)
        if column is None:
            means = self._others.mean["differences"][:, *pair]
            errors = self._stderr(self._others.scatter["differences"][:, *pair])
        else:
            means, errors = self._paired_ratios(*pair, column)
        return {name: (means[i], errors[i]) for i, name in enumerate(self.scenarios)}

    @property
    def mse(self) -> Table:
        """The mean over replicates and steps of the squared Euclidean error."""
        return self._table(self._moments.mean, 0)

    @property
    def stderr(self) -> Table:
        """The Monte Carlo standard error of ``mse``."""
        return self._table(self._stderr(self._moments.scatter), 0)

    @property
    def prediction_mse(self) -> Table:
        """The same for ``predicted_mean``; NaN for a function that gives none."""
        return self._table(self._moments.mean, 1)

    @property
    def prediction_stderr(self) -> Table:
        """The Monte Carlo standard error of ``prediction_mse``."""
        return self._table(self._stderr(self._moments.scatter), 1)

    @property
    def mse_by_step(self) -> Table:
        """``(T,)``: the MSE of each step, the excluded ones too."""
        return self._table(self._moments.by_step, 0)

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each scenario and method.

        A grid has a column for each level and for the method. A plain study has its scenarios and
        methods in the index.
        """
        pandas = import_pandas()
        rows = list(itertools.product(self.scenarios, self.methods))
        tables = {
            name: getattr(self, name)
            for name in ("mse", "stderr", "prediction_mse", "prediction_stderr")
        }
        for name in self.metrics:
            tables |= {name: self.metric(name), f"{name}_stderr": self.metric_stderr(name)}
        columns = {name: [float(table[s][m]) for s, m in rows] for name, table in tables.items()}
        if not self.levels:
            index = pandas.MultiIndex.from_tuples(rows, names=["scenario", "method"])
            return pandas.DataFrame(columns, index)
        keys = [(*values_of(s), m) for s, m in rows]
        return pandas.DataFrame(keys, columns=[*self.levels, "method"]).assign(**columns)

    def __repr__(self) -> str:
        def cell(value: float, error: float) -> str:
            return "-" if value != value else f"{value:#.4g} ± {error:.2g}"

        # A grid has many cells, so they run down the page.
        down, across = (self.scenarios, self.methods)[:: 1 if self.levels else -1]
        blocks = []
        for title, values, errors in (
            ("filter MSE", self.mse, self.stderr),
            ("prediction MSE", self.prediction_mse, self.prediction_stderr),
            *((name, self.metric(name), self.metric_stderr(name)) for name in self.metrics),
        ):
            blocks.append([title, *map(str, across)])
            for row in down:
                places = [(row, x) if self.levels else (x, row) for x in across]
                texts = [cell(float(values[s][m]), float(errors[s][m])) for s, m in places]
                blocks.append([described(self.levels, row) or str(row), *texts])
            blocks.append([""] * (len(across) + 1))
        footer = f"{self.replicates:,} replicates; ± one Monte Carlo standard error"
        return f"{format_table(blocks)}\n{footer}"
