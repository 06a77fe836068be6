"""The forecast of a cleaned series."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jrobkal.backend.host import beside
from jrobkal.cleaning.peaks import Peak, peak_sizes
from jrobkal.cleaning.profiles import Profile
from jrobkal.cleaning.scales import Scale
from jrobkal.data.index import times_of
from jrobkal.data.table import Table, column_order
from jrobkal.inference.aligned_data import align
from jrobkal.inference.forecasting import forecast, future_labels
from jrobkal.methods.kalman import kalman
from jrobkal.models.base import Model, check_model, reordered, shortened, with_source
from jrobkal.models.nonlinear import reads_step_number
from jrobkal.numerics.gain import BAND


class ForecastOrigin(NamedTuple):
    """What a forecast starts from: the transformed data, its model, and the last smoothed state."""

    table: Table
    model: Model
    mean: np.ndarray
    cov: np.ndarray
    scale: Scale
    profile: Profile | None
    extra_noise: Any = 0.0
    peaks: tuple[Peak, ...] = ()

    def ahead(self, steps: int) -> tuple[Any, list[np.ndarray]]:
        """Return the coming labels, and the expected readings with the ends of their band."""
        with jax.enable_x64(True), beside(self.mean):
            aligned = align(self.table, self.model, ahead=steps)
            length = len(aligned.y)
            model = shortened(aligned.model_by_step(self.model), length + steps)
            check_model(model, length + steps, "y and the forecast together have")
            index = future_labels(aligned, model, steps)
            if reads_step_number(model):
                counted: Any = np.arange(length + steps, dtype=float)
                model = dataclasses.replace(model, inputs=counted)
            start: Any = {"initial_mean": self.mean, "initial_cov": self.cov, "unknown": None}
            later = reordered(with_source(model, coarse=None), np.arange(length, length + steps))
            later = dataclasses.replace(later, **start, predict_first=True)
            out = forecast(kalman(), later, np.zeros((0, model.obs_dim)), steps)
        signal = np.asarray(out.obs_mean)
        noise = np.diagonal(later.obs_cov, 0, -2, -1) + self.extra_noise
        if self.profile is not None and (times := times_of(index)) is not None:
            signal = signal + self.profile.at(times.local)[:, None]
        width = BAND * np.sqrt(np.diagonal(out.obs_cov, 0, 1, 2) + self.extra_noise)
        arrays: tuple[np.ndarray, ...] = (
            self.scale.back(signal, noise),
            *(self.scale.back(signal + x) for x in (-width, width)),
        )
        if self.peaks and (times := times_of(index)) is not None:
            sizes = peak_sizes(self.peaks, times.local)[:, None]
            arrays = tuple(np.maximum(x + sizes, self.scale.lowest) for x in arrays)
        order = column_order(aligned.columns, [str(name) for name in self.table.columns or ()])
        index = np.arange(length, length + steps) if index is None else index
        return index, [x[:, order] if order else x for x in arrays]
