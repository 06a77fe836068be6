"""Simulated series without a fault, of which cleaning should move nothing."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jrobkal as rk
from benchmarks.problems import row


def _switching(random: Any, steps: int, on: tuple[int, int], off: tuple[int, int]) -> np.ndarray:
    """Return whether a machine runs, given the ranges of its runs' and pauses' lengths."""
    lengths = np.column_stack([random.integers(*x, steps) for x in (off, on)]).ravel()
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)[:steps]


def _between(steps: int, *ranges: tuple[int, int]) -> np.ndarray:
    index = np.arange(steps)
    return np.any([(start <= index) & (index < stop) for start, stop in ranges], 0)


def faultless_series(seed: int = 0) -> dict[str, pd.Series]:
    """Return the series by name."""
    random = np.random.default_rng(seed)

    def noise(steps: int) -> np.ndarray:
        return random.normal(size=steps)

    def machine(on: tuple[int, int], off: tuple[int, int], high: float, low: float) -> np.ndarray:
        return np.where(_switching(random, 760, on, off), high, low) * (1 + 0.02 * noise(760))

    def thermostat(*ranges: tuple[int, int]) -> np.ndarray:
        return np.round(20 + 3 * _between(500, *ranges) + 0.03 * noise(500), 1)

    storms = (random.random(730) < 0.03) * random.exponential(60, 730)
    promoted = _between(730, *((start, start + 7) for start in range(50, 730, 120)))
    by_frequency = {
        "5min": {
            "a machine that is mostly off": machine((15, 60), (120, 260), 50, 2),
            "a machine that is off at 0": machine((100, 200), (5, 30), 50, 0),
            "a pump": machine((8, 14), (15, 30), 90, 4),
            "a kettle": machine((2, 5), (30, 80), 2000, 0),
            "a heater of constant power": np.where(
                _switching(random, 760, (15, 40), (80, 160)), 2000, 3 + 0.3 * noise(760)
            ),
            "a pulse": (np.arange(760) % 61 < 4) + 0.02 * noise(760),
        },
        "h": {
            "a thermostat that is turned up": thermostat((300, 500)),
            "a thermostat that is turned back": thermostat((150, 350)),
            "humidity in rain": np.where(
                _between(500, (200, 230), (485, 500)), 100, np.round(60 + noise(500), 1)
            ),
        },
        "D": {
            "a launch": (50 + noise(500)) * (np.arange(500) >= 100),
            "a price": np.repeat([9.99, 7.99, 9.99, 10.99, 14.99], [200, 30, 200, 200, 100]),
            "promotions": 1.0 * random.poisson(np.where(promoted, 150, 50)),
            "a long promotion": 100 * (1 + _between(730, (300, 342))) + 4 * noise(730),
            "rain": np.round((random.random(730) < 0.3) * random.gamma(0.7, 8, 730), 1),
            "floods": (5 + np.convolve(storms, 0.6 ** np.arange(30))[:730])
            * np.exp(0.03 * noise(730)),
            "a closure each summer": np.where(np.arange(730) % 365 // 31 == 7, 80, 500)
            + 5 * noise(730),
        },
        "W": {"six weeks of promotion": 100 * (1 + _between(104, (30, 36))) + 4 * noise(104)},
        "MS": {
            "a policy rate": np.repeat([0.25, 0.5, 0.25, 0.5, 5.25], [30, 20, 30, 16, 24]),
            "a lockdown": (100 + 0.3 * np.arange(120) + noise(120))
            * np.where(_between(120, (80, 94)), 0.2, 1),
            "lumpy sales": (random.random(120) < 0.3) * np.ceil(random.lognormal(1, 0.8, 120)),
        },
    }
    return {
        name: pd.Series(y, pd.date_range("2020", periods=len(y), freq=frequency), float)
        for frequency, each in by_frequency.items()
        for name, y in each.items()
    }


def share_moved(y: pd.Series, cleaned: Any) -> float:
    """The sum of all changes, over the series' total."""
    return float(np.abs(np.ravel(cleaned) - y).sum() / np.abs(y).sum())


def _hampel(y: pd.Series) -> pd.Series:
    def median(x: pd.Series) -> pd.Series:
        return x.rolling(25, center=True, min_periods=1).median()

    distance = (y - median(y)).abs()
    return y.where(distance <= 3 * 1.48 * median(distance), median(y))


def faultless(seeds: int = 3) -> None:
    """The share of the total that is moved in series without a fault."""
    warnings.simplefilter("ignore")
    every = [pair for seed in range(seeds) for pair in faultless_series(seed).items()]
    cleaners = {"`clean`": lambda y: rk.clean(y).cleaned, "Hampel's filter, 25 readings": _hampel}
    row("", ["mean", "worst", "the worst series"])
    for label, cleaner in cleaners.items():
        shares = [share_moved(y, cleaner(y)) for _, y in every]
        row(label, [f"{np.mean(shares):.2%}", f"{max(shares):.2%}", every[np.argmax(shares)][0]])
