"""The scale on which a series is modelled: its own, square roots, or logarithms."""

from typing import NamedTuple

import numpy as np

# The noise's standard deviation grows with the level to this power where the scale suits the data.
POWERS = {None: 0.0, "sqrt": 0.5, "log": 1.0}
_TITLES = {None: "", "sqrt": ", in square roots", "log": ", in logarithms"}
# With more zeros than this, a transformation would mostly describe them.
_MOST_ZEROS = 0.1
_MOST_NEGATIVE = 0.02


class Scale(NamedTuple):
    """The transformation ``name`` of ``y + offset``. Answers are kept at or above ``lowest``."""

    name: str | None = None
    offset: float = 0.0
    lowest: float = -np.inf

    @property
    def title(self) -> str:
        """The words for a summary."""
        return _TITLES[self.name]

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Transform readings."""
        if self.name is None:
            return y
        y = y + self.offset
        # A few negative values, which may well be faults, keep their sign.
        return np.log(y) if self.name == "log" else np.sign(y) * np.sqrt(np.abs(y))

    def back(self, z: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the expected reading, given the transformed signal and the noise's variance."""
        if self.name == "log":
            z = np.exp(np.minimum(z + 0.5 * noise, 700))
        elif self.name == "sqrt":
            z = z * np.abs(z) + noise
        return np.maximum(z - self.offset, self.lowest)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return the logarithm of the transformation's derivative."""
        if self.name is None:
            return 0 * y
        factor = 0.5 if self.name == "sqrt" else 1.0
        return np.log(factor) - POWERS[self.name] * np.log(np.abs(y + self.offset))


def scales_for(y: np.ndarray, transform: str | None, name: object) -> list[Scale]:
    """Return the scales to choose from. The first is where the choice starts."""
    values = y[np.isfinite(y)]
    least = values.min()
    if (transform == "log" and least <= 0) or (transform == "sqrt" and least < 0):
        raise ValueError(
            f'transform="{transform}" does not suit {name!r}, which has the value {least:g}'
        )
    # Counts, and amounts that are at times exactly zero, cannot be negative.
    lowest = 0.0 if least == 0 or (least > 0 and (values % 1 == 0).all()) else -np.inf
    # A zero stands for anything that rounds to it.
    offset = 0.5 * values[values > 0].min() if (values == 0).any() and values.max() > 0 else 0.0
    own = Scale(None, 0.0, lowest)
    if transform != "auto":
        return [own if transform is None else Scale(transform, offset, 0.0)]
    mostly_positive = np.mean(values <= 0) <= _MOST_ZEROS and np.mean(values < 0) <= _MOST_NEGATIVE
    if not mostly_positive or (values == -offset).any():
        return [own]
    if least < 0:
        return [own, Scale("sqrt", offset)]
    return [own, Scale("sqrt", offset, 0.0), Scale("log", offset, 0.0)]


def expected_gain(levels: np.ndarray, squares: np.ndarray, scale: Scale) -> float:
    """Estimate what a scale would add to the log-likelihood of a fit on the data's own scale.

    That is the gain of letting the variance of each innovation grow with its level, as the scale
    implies. ``squares`` are the squared standardized innovations.
    """
    variances = np.exp(-2 * scale.log_slope(levels))
    spread = np.mean(squares / variances) / np.mean(squares)
    return float(-0.5 * (np.log(variances).sum() + len(squares) * np.log(spread)))
