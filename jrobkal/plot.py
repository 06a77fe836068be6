"""Pictures. Each function takes and returns matplotlib axes; matplotlib is the ``plot`` extra."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jrobkal import paper
from jrobkal.calibration.heights import height_for_radius, premium_for_height
from jrobkal.cleaning.result import Cleaned
from jrobkal.data.containers import column_names, index_of
from jrobkal.data.inputs import choice
from jrobkal.data.table import column_order, coordinate_names, read_table
from jrobkal.fitting.fitted import Fit
from jrobkal.inference.filtering import filter
from jrobkal.inference.results import FilterResult, Forecast, SmoothResult
from jrobkal.inference.tables import cov_for_signals
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model, varying
from jrobkal.models.by_step import signal
from jrobkal.models.names import state_names
from jrobkal.numerics.types import NormLike, Series
from jrobkal.pictures.axes import label_times, new_axes, time_axis
from jrobkal.simulation.metrics import flags
from jrobkal.simulation.picture import draw_grid, draw_scenarios
from jrobkal.simulation.report import Study
from jrobkal.tuning.tune import Tuning

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

__all__ = ["cleaned", "comparison", "diagnostics", "estimates", "paper_figure", "trace", "tradeoff"]

_PAPER_LABELS = {"kalman": "Kalman", "rls_io": "rLS.IO", "rls_ao": "rLS.AO", "rls_ioao": "rLS.IOAO"}
_PAPER_TITLES = {
    "ideal": "Ideal model",
    "io": "Innovation outliers",
    "ao": "Additive outliers",
    "ioao": "Both kinds",
}


def _position(argument: str, which: int | str, names: Sequence[Any]) -> int:
    if isinstance(which, str) and which not in names:
        raise ValueError(f"{argument} must be a number or one of {list(names)}; got {which!r}")
    return list(names).index(which) if isinstance(which, str) else which


def estimates(
    result: FilterResult | SmoothResult | Forecast,
    y: Series | None = None,
    *,
    state: int | str = 0,
    coordinate: int | str = 0,
    model: Model | None = None,
    method: Method | None = None,
    index: "pandas.Index | Sequence[object] | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one state's estimates, a band of two standard deviations, and the flagged outliers.

    Args:
        result: From ``filter``, ``smooth`` or ``forecast``.
        y: The data, to be drawn as dots.
        state: The state to draw, by number or name.
        coordinate: The column of ``y`` to draw, by number or name.
        model: If given, draw the reading that the states imply, such as level plus season.
        method: The method used, which tells whether a clipped step was an AO or an IO.
        index: The time axis; by default the data's pandas index.
        ax: The axes to draw on.
    """
    mean = result.mean
    cov = result.cov
    if mean is None or cov is None or np.ndim(mean) != 2:
        raise ValueError("result must hold the mean and cov of one series")
    columns = (result.labels and result.labels.columns) or column_names(y)
    names = state_names(result.labels.parts, columns) if result.labels else []
    state = _position("state", state, names)
    coordinate = _position("coordinate", coordinate, columns or [])
    if model is not None:
        # A forecast's steps come after the data's, so a varying model's first steps do not apply to
        # them.
        if isinstance(result, Forecast) and varying(model):
            mean = result.obs_mean
            cov = result.obs_cov
        else:
            mean, cov = signal(jax.device_get(model), np.asarray(mean), cov_for_signals(result))
        state = coordinate
        names = columns or []
    index = next((x for x in (index, result.index, index_of(y)) if x is not None), None)
    time = time_axis(index, len(mean))
    line = np.asarray(mean[:, state])
    variance = np.asarray(cov[:, state, state])
    identified = np.asarray(getattr(result, "identified", None), bool)
    if identified.any():
        # A state that is still unknown has no meaningful band, and would flatten the picture.
        unknown = ~identified & (variance > 1e4 * variance[identified].min())
        line = np.where(unknown, np.nan, line)
    ax = new_axes() if ax is None else ax
    marked = line
    if y is not None:
        table = read_table(y)
        marked = np.asarray(table.values)
        if len(marked) != len(mean):
            raise ValueError(f"y has {len(marked)} steps, but the result has {len(mean)}")
        # The result may have its columns in the order of a fitted model's.
        own = result.labels.columns if result.labels else None
        order = column_order(table.columns, own and [str(name) for name in own])
        marked = marked.reshape(len(mean), -1)[:, order[coordinate] if order else coordinate]
        dots = 6 if len(line) < 500 else 2
        ax.plot(time, marked, ".", color="0.6", markersize=dots, label="readings")
    rank = np.argsort(time, kind="stable")
    (drawn,) = ax.plot(time[rank], line[rank], label="estimate")
    width = 2 * np.sqrt(np.maximum(variance, 0))
    band = (line - width)[rank], (line + width)[rank]
    ax.fill_between(time[rank], *band, color=drawn.get_color(), alpha=0.25, linewidth=0)
    bad, jumped = jax.device_get(flags(method, result))
    is_unknown = method is None and jumped is None
    for label, where in (("clipped" if is_unknown else "AO", bad), ("IO", jumped)):
        if where is not None and where.any():
            heights = line if label == "IO" else marked
            marker, color = ("^", "tab:green") if label == "IO" else ("x", "tab:red")
            ax.plot(time[where], heights[where], marker, color=color, markersize=5, label=label)
    if names and not ax.get_ylabel():
        ax.set_ylabel(str(names[state]))
    ax.legend()
    label_times(ax, time)
    return ax


def diagnostics(
    result: FilterResult, *, coordinate: int | str = 0, axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """Draw the standardized innovations, their normal quantiles and their autocorrelation.

    They should be an even band, a straight line, and bars within the dotted lines. Readings with a
    weight below a half are marked, and left out of the last two.
    """
    if not isinstance(result, FilterResult) or np.ndim(result.innovation) != 2:
        raise ValueError("result must be what filter returns for one series")
    columns = coordinate_names(result.labels and result.labels.columns, result.innovation.shape[1])
    coordinate = _position("coordinate", coordinate, columns)
    values = np.asarray(result.standardized_innovation)[:, coordinate]
    flagged = np.asarray(result.obs_weight)[:, coordinate] < 0.5
    if result.io_probability is not None:
        flagged |= np.asarray(result.io_probability) > 0.5
    usual = np.isfinite(values) & ~flagged
    if usual.sum() < 3:
        raise ValueError("result has fewer than 3 innovations to judge the model by")
    if axes is None:
        grid = new_axes(2, ncols=2, figsize=(9, 5))
        figure = grid[0, 0].figure
        top = grid[0, 0].get_gridspec()[0, :]
        for ax in grid[0]:
            ax.remove()
        axes = [figure.add_subplot(top), *grid[1]]
    over_time, quantiles, lags = axes
    time = time_axis(result.index, len(values))
    count = usual.sum()
    over_time.plot(time[usual], values[usual], ".", markersize=4)
    over_time.plot(time[flagged], np.clip(values[flagged], -6, 6), "x", color="tab:red")
    over_time.axhspan(-1.96, 1.96, color="0.9", zorder=0)
    over_time.set(title=str(columns[coordinate]), ylabel="standardized innovation")
    expected = [NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)]
    quantiles.plot(expected, np.sort(values[usual]), ".")
    quantiles.axline((0, 0), slope=1, color="0.5", linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="innovation")
    centered = np.where(usual, values - values[usual].mean(), 0)
    reach = range(1, min(30, count // 3) + 1)
    correlations = [centered[lag:] @ centered[:-lag] / (centered @ centered) for lag in reach]
    lags.bar(reach, correlations, 0.4)
    for side in (-1, 1):
        lags.axhline(side * 1.96 / count**0.5, color="0.5", linestyle=":")
    lags.set(xlabel="lag", ylabel="autocorrelation")
    return axes


def cleaned(result: Cleaned, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Draw each column with its signal, band and events, and its components below it."""
    return result.plot(axes=axes)


def paper_figure(scenario: str, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Return one of the paper's four figures, on two axes: the filters above, the data below.

    ``scenario`` is ``"ideal"``, ``"io"``, ``"ao"`` or ``"ioao"``.
    """
    series = paper.realization()[choice("scenario", scenario, tuple(_PAPER_TITLES))]
    methods = paper.methods()
    axes = new_axes(2, sharex=True, height_ratios=(2, 1), figsize=(9, 6)) if axes is None else axes
    time = np.arange(1, paper.STEPS + 1)
    for ax in axes:
        ax.plot(time, series.states, color="black", linewidth=2, label="state")
    for name, label in _PAPER_LABELS.items():
        out = filter(methods[name], paper.model(), series.observations)
        axes[0].plot(time, out.mean, linewidth=1, label=label)
    axes[1].plot(time, series.observations, ".", color="tab:red", label="readings")
    axes[0].set_title(_PAPER_TITLES[scenario])
    axes[1].set_xlabel("time")
    for ax in axes:
        ax.legend(fontsize="small")
    return axes


def comparison(
    study: Study,
    *,
    ax: "Axes | Sequence[Axes] | None" = None,
    metric: str = "mse",
    x: str | None = None,
    by: str | Sequence[str] | None = None,
) -> "Axes | Sequence[Axes]":
    """Draw a study's MSEs or another ``metric``, with two standard errors each way.

    Args:
        study: The result of ``study``.
        ax: The axes to draw on; with ``by``, one for each panel.
        metric: ``"mse"``, or one of the study's metrics.
        x: The level of a grid along which to draw a curve for each method. Without it, each
            scenario has its own place on the axis.
        by: The level that gets a panel for each value, or two levels for rows and columns. The
            result is then an array of axes. Any other level is told apart by the line's style.
    """
    choice("metric", metric, ("mse", *study.metrics))
    if x is not None or by is not None:
        return draw_grid(study, metric, x, by, ax)
    return draw_scenarios(study, metric, ax)


def tradeoff(
    model: Model,
    *,
    kind: Literal["ao", "io"] = "ao",
    norm: NormLike = "euclidean",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the premium that protection against each radius costs, with some of the heights."""
    radii = np.geomspace(1e-3, 0.5, 49)
    heights = height_for_radius(model, radii, kind=kind, norm=norm)
    premiums = np.asarray(premium_for_height(model, heights, kind=kind, norm=norm))
    ax = new_axes(figsize=(6, 4)) if ax is None else ax
    ax.loglog(radii, premiums, "o-", markevery=12, label=f"rLS.{kind.upper()}")
    for i in range(0, len(radii), 12):
        ax.annotate(
            f"b = {heights[i]:.3g}",
            (radii[i], premiums[i]),
            (6, -9),
            textcoords="offset points",
            fontsize="small",
        )
    ax.set(xlabel="radius r", ylabel="premium δ", xlim=(7e-4, 1.5))
    ax.legend()
    return ax


def trace(result: Fit | Tuning, *, ax: "Axes | None" = None) -> "Axes":
    """Return the loss at each iteration of ``tune`` or ``fit``."""
    ax = new_axes(figsize=(6, 4)) if ax is None else ax
    ax.plot(np.asarray(result.losses).T)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel="loss")
    return ax
