"""What the states of ready-made parts are called, and what each part adds to the signal."""

from typing import Any, NamedTuple

import numpy as np

from jrobkal.learning.ready_made import arguments_of, constructor_of
from jrobkal.models import structural
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel

# For each constructor: the part's name, and the names of each coordinate's states if they have a fixed number.
_NAMES: dict[Any, tuple[str, tuple[str, ...]]] = {
    structural.local_level: ("level", ("level",)),
    structural.local_linear_trend: ("trend", ("level", "slope")),
    structural.constant_velocity: ("position", ("position", "velocity")),
    structural.seasonal: ("season", ()),
    structural.autoregressive: ("autoregression", ()),
}


class Part(NamedTuple):
    """One part of a model: its label, and the names of its states."""

    label: str
    states: list[str]


def describe(parts: list[Any], params: list[dict[str, Any]], columns: list[Any]) -> list[Part]:
    """Each part, given its fitted parameters and the names of the coordinates."""
    described = []
    for part, estimated in zip(parts, params, strict=True):
        (label, own), arguments = _NAMES[constructor_of(part)], arguments_of(part) | estimated
        if label == "season":
            period, harmonics = arguments["period"], arguments.get("harmonics")
            label = f"season of {period:g}" + (f" ({harmonics} harmonic{'s' * (harmonics > 1)})" if harmonics else "")
            own = ("season",) * (int(period) - 1 if harmonics is None else 2 * harmonics - (period == 2 * harmonics))
        elif label == "autoregression":
            own = (label,) * np.size(arguments["coefficients"])
        described.append(
            Part(label, [name if len(columns) == 1 else f"{column}: {name}" for column in columns for name in own])
        )
    return described


def contributions(parts: list[Part], model: Model, mean: np.ndarray) -> dict[str, np.ndarray]:
    """What each part adds to the signal, ``(T, q)``."""
    if not isinstance(model, LinearModel) or len(parts) < 2:
        return {}
    terms, ends = np.asarray(model.observation) * mean[:, None], np.cumsum([len(part.states) for part in parts])
    return {part.label: terms[..., end - len(part.states) : end].sum(-1) for part, end in zip(parts, ends, strict=True)}
