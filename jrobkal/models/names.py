"""What a model's states and parts are called."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jrobkal.numerics.nodes import exportable


@exportable
class Part(NamedTuple):
    """Consecutive states that belong together.

    Each has a name, and the coordinate that it serves, if only one.
    """

    label: str
    states: tuple[tuple[str, int | None], ...]


def one_part(label: str, states: Sequence[str], coordinates: int = 1) -> tuple[Part]:
    """Return the names of a model with a copy of these states for each coordinate."""
    served = range(coordinates) if coordinates > 1 else [None]
    return (Part(label, tuple((name, i) for i in served for name in states)),)


def unnamed(size: int) -> tuple[Part]:
    """Return the names of a model that was given none."""
    return one_part("states", [f"state_{i}" for i in range(size)])


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names, with a number after each that is repeated."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return numbered


def state_names(parts: Sequence[Part], columns: Sequence[Any] | None = None) -> list[str]:
    """Return each state's name, with its coordinate's column or number."""

    def spelled(name: str, coordinate: int | None) -> str:
        if coordinate is None:
            return name
        return f"{columns[coordinate]}: {name}" if columns else f"{name}_{coordinate}"

    return distinct([spelled(*state) for part in parts for state in part.states])
