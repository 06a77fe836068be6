"""Results as pandas data frames."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jrobkal.backend.lengths import indexed_on_host
from jrobkal.data.containers import import_pandas
from jrobkal.data.table import coordinate_names
from jrobkal.models.base import Model, parts_of
from jrobkal.models.linear import LinearModel
from jrobkal.models.names import Part, distinct, state_names, unnamed


class Labels(NamedTuple):
    """What an eager verb knows of a result's states and readings.

    A nonlinear model has no ``Z`` and ``d``. ``precise_cov`` computes the result's ``cov`` again
    in float64.
    """

    parts: tuple[Part, ...]
    columns: list[Any] | None
    observation: Any
    obs_offset: Any
    precise_cov: Any = None


def labels_of(model: Model, columns: list[Any] | None, steps: Any = slice(None)) -> Labels:
    """Return the labels for these steps of the model."""
    columns = columns if columns is not None and len(columns) == model.obs_dim else None
    if not isinstance(model, LinearModel):
        return Labels(parts_of(model), columns, None, None)
    z = model.observation
    d = model.obs_offset
    if isinstance(steps, slice) and steps == slice(None):
        return Labels(parts_of(model), columns, z, d)
    z = indexed_on_host(z, steps) if z.ndim == 3 else z
    return Labels(parts_of(model), columns, z, indexed_on_host(d, steps) if d.ndim == 2 else d)


def effects(
    parts: Sequence[Part], observation: Any, mean: np.ndarray, cov: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return what each part adds to the readings, and its variance, both ``(T, q)``."""
    z = np.broadcast_to(observation, (len(mean), *np.shape(observation)[-2:]))
    found = {}
    names = distinct([part.label for part in parts])
    edges = np.cumsum([0, *(len(part.states) for part in parts)])
    for name, own in zip(names, map(slice, edges, edges[1:]), strict=True):
        rows = z[:, :, own]
        variances = ((rows @ cov[:, own, own]) * rows).sum(2)
        found[name] = (rows * mean[:, None, own]).sum(2), variances
    return found


def cov_for_signals(result: Any) -> np.ndarray:
    """Return the result's ``cov``, in float64 if its terms cancel in the signal's variance."""
    cov = np.asarray(result.cov)
    labels = result.labels
    if labels is None or labels.precise_cov is None:
        return cov
    z = np.asarray(labels.observation)
    terms, variances = (((a @ b) * a).sum(-1) for a, b in ((np.abs(z), np.abs(cov)), (z, cov)))
    return labels.precise_cov() if (terms > 1e4 * variances).any() else cov


def long_table(result: Any, index: Any) -> Any:
    """Return ``Result.tidy``."""
    mean = np.asarray(result.mean)
    labels = result.labels or Labels(unnamed(result.mean.shape[1]), None, None, None)
    size = mean.shape[1]
    cov = np.full((*mean.shape, size), np.nan) if result.cov is None else cov_for_signals(result)
    series: list[tuple[Any, ...]] = []

    def add(kind: str, names: Sequence[Any], means: Any, variances: Any) -> None:
        columns = zip(names, np.asarray(means).T, np.asarray(variances).T, strict=True)
        series.extend((kind, *column) for column in columns)

    if getattr(result, "obs_mean", None) is not None:
        is_signal = hasattr(result, "signal_cov")
        variances = np.diagonal(result.signal_cov if is_signal else result.obs_cov, 0, 1, 2)
        names = coordinate_names(labels.columns, variances.shape[1])
        add("signal" if is_signal else "reading", names, result.obs_mean, variances)
    elif labels.observation is not None:
        signal, variances = effects(unnamed(size), labels.observation, mean, cov)["states"]
        names = coordinate_names(labels.columns, signal.shape[1])
        add("signal", names, signal + np.asarray(labels.obs_offset), variances)
    if labels.observation is not None and len(labels.parts) > 1:
        by_part = effects(labels.parts, labels.observation, mean, cov)
        for label, (means, variances) in by_part.items():
            names = [f"{x}: {label}" for x in coordinate_names(labels.columns, means.shape[1])]
            add("part", names if len(names) > 1 else [label], means, variances)
    add("state", state_names(labels.parts, labels.columns), mean, np.diagonal(cov, 0, 1, 2))

    pandas = import_pandas()
    kinds, titles, centers, spreads = zip(*series, strict=True)
    time = pandas.RangeIndex(len(mean)) if index is None else pandas.Index(index)
    table = {
        "time": time[np.tile(np.arange(len(mean)), len(series))],
        "kind": np.repeat(kinds, len(mean)),
        "name": np.repeat(np.array(titles, object), len(mean)),
        "mean": np.concatenate(centers),
        "std": np.sqrt(np.maximum(np.concatenate(spreads), 0)),
    }
    return pandas.DataFrame(table)
