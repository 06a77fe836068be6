"""The keys of a study's cells. A cell is one model in one scenario."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

# A level becomes a column of the table, beside these.
_TAKEN = ("method", "mse", "stderr", "prediction_mse", "prediction_stderr")


def values_of(key: Hashable) -> tuple[Any, ...]:
    """Return a key's value on each level. NumPy's numbers become Python's, which are equal."""
    values = key if isinstance(key, tuple) else (key,)
    return tuple(x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in values)


def described(levels: Sequence[str], key: Hashable) -> str:
    """Spell a key with the names of its levels, as in ``rate=0.1, size=10``."""
    shown = (f"{x:g}" if isinstance(x, float) else x for x in values_of(key))
    return ", ".join(map("{}={}".format, levels, shown))


def _default_levels(name: str, keys: Iterable[Hashable]) -> list[str]:
    first, *others = keys
    width = len(values_of(first))
    for key in others:
        if len(values_of(key)) != width:
            raise ValueError(
                f"the {name} keys {first!r} and {key!r} differ in length; in a grid, each key "
                "needs a value for each of its levels"
            )
    return [name] if width == 1 else [f"{name}_{i}" for i in range(width)]


def read_grid(
    model: Any, scenarios: Any, levels: str | Sequence[str] | None, metrics: Sequence[str]
) -> tuple[tuple[Hashable, ...], tuple[str, ...]]:
    """Return the cells' keys and the names of their levels. A plain study has no such names."""
    if levels is None and not isinstance(model, Mapping):
        return tuple(scenarios) if isinstance(scenarios, Mapping) else ("scenario",), ()
    given = {"model": model, "scenario": scenarios}
    keys = {name: list(x) for name, x in given.items() if isinstance(x, Mapping)}
    defaults = [level for name, each in keys.items() for level in _default_levels(name, each)]
    names = (levels,) if isinstance(levels, str) else defaults if levels is None else levels
    if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"levels must be names, such as ('rate', 'size'); got {levels!r}")
    names = tuple(names)
    if len(set(names)) < len(names) or {*names} & {*_TAKEN, *metrics}:
        raise ValueError(
            f"levels must differ from each other, from the metrics and from {_TAKEN}; got {names}"
        )
    cells: list[tuple[Any, ...]] = [()]
    for each in keys.values():
        cells = [cell + values_of(key) for cell in cells for key in each]
    if len(names) != len(defaults) or not names:
        raise ValueError(
            f"levels has the {len(names)} names {names}, but the cell {cells[0]} has "
            f"{len(defaults)} values: those of a model's key, and then those of a scenario's"
        )
    if len(set(cells)) < len(cells):
        raise ValueError(f"two cells of the grid have the same values on the levels {names}")
    return tuple(cell[0] if len(cell) == 1 else cell for cell in cells), names
