"""``load_pickle``."""

import os
import pickle
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from jrobkal.inference.online import OnlineState
from jrobkal.storage.renames import CHANGED_FIELDS, current_fields, current_name
from jrobkal.storage.states import converted, with_stacked_looks


class _Unpickler(pickle.Unpickler):
    """Builds today's classes. ``objects`` are those whose attributes may need new names."""

    objects: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("jrobkal."):
            module, _, name = current_name(f"{module}.{name}").rpartition(".")
        cls = super().find_class(module, name)
        if cls is not OnlineState and not (isinstance(cls, type) and cls in CHANGED_FIELDS):
            return cls

        def build(_: type, *values: Any) -> Any:
            if not issubclass(cls, tuple):
                self.objects.append(object.__new__(cls))
                return self.objects[-1]
            value: Any = cls(*values[: len(cls._fields)])  # type: ignore[attr-defined]
            if cls is not OnlineState:
                return value
            return converted(value) if len(values) == 3 else with_stacked_looks(value)

        return type(name, (), {"__new__": build})


def load_pickle(path: str | os.PathLike[str]) -> PyTree:
    """Read a pickle of this or an earlier release, and convert its online states as `load` does.

    Like any pickle it can run code, so read only those from a source that you trust.
    """
    with Path(path).open("rb") as file:
        reader = _Unpickler(file)
        reader.objects = []
        value = reader.load()
    for each in reader.objects:
        object.__setattr__(each, "__dict__", current_fields(type(each), vars(each)))
    return value
