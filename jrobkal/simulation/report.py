"""The result of a study."""

from collections.abc import Sequence
from typing import Any

from jrobkal.data.containers import import_pandas
from jrobkal.numerics.nodes import Node, field
from jrobkal.simulation.moments import Moments

Table = dict[str, dict[str, Any]]


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Align the rows as text, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


class Study(Node):
    """Mean squared errors, each indexed as ``[scenario][method]``. Print it for a table."""

    _moments: Moments
    scenarios: tuple[str, ...] = field(static=True)
    methods: tuple[str, ...] = field(static=True)
    replicates: int = field(static=True)

    def _table(self, values: Any, which: int) -> Table:
        return {
            s: {m: values[i, j, which] for j, m in enumerate(self.methods)}
            for i, s in enumerate(self.scenarios)
        }

    def _errors(self) -> Any:
        return (
            self._moments.scatter / ((self.replicates - 1) * self.replicates or float("nan"))
        ) ** 0.5

    @property
    def mse(self) -> Table:
        """The mean over replicates and steps of the squared Euclidean error."""
        return self._table(self._moments.mean, 0)

    @property
    def stderr(self) -> Table:
        """The Monte Carlo standard error of ``mse``."""
        return self._table(self._errors(), 0)

    @property
    def prediction_mse(self) -> Table:
        """The same for ``predicted_mean``; NaN for a function that gives none."""
        return self._table(self._moments.mean, 1)

    @property
    def prediction_stderr(self) -> Table:
        """The Monte Carlo standard error of ``prediction_mse``."""
        return self._table(self._errors(), 1)

    @property
    def mse_by_step(self) -> Table:
        """``(T,)``: the MSE of each step, the excluded ones too."""
        return self._table(self._moments.by_step, 0)

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each scenario and method."""
        pandas = import_pandas()
        index = pandas.MultiIndex.from_product(
            [self.scenarios, self.methods], names=["scenario", "method"]
        )
        tables = {
            name: getattr(self, name)
            for name in ("mse", "stderr", "prediction_mse", "prediction_stderr")
        }
        return pandas.DataFrame(
            {name: [float(table[s][m]) for s, m in index] for name, table in tables.items()}, index
        )

    def __repr__(self) -> str:
        def cell(value: float, error: float) -> str:
            return "-" if value != value else f"{value:#.4g} ± {error:.2g}"

        blocks = []
        for title, values, errors in (
            ("filter MSE", self.mse, self.stderr),
            ("prediction MSE", self.prediction_mse, self.prediction_stderr),
        ):
            rows = [
                [str(m), *(cell(float(values[s][m]), float(errors[s][m])) for s in self.scenarios)]
                for m in self.methods
            ]
            blocks += [[title, *map(str, self.scenarios)], *rows, [""] * (len(self.scenarios) + 1)]
        footer = f"{self.replicates:,} replicates; ± one Monte Carlo standard error"
        return f"{format_table(blocks)}\n{footer}"
