"""Where the classes and fields of earlier releases are now."""

from typing import Any

from jrobkal.cleaning.result import Cleaned
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.method import Switching
from jrobkal.methods.switching.mixture import Window
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.diffuse import Diffuse

# The first entry that begins a stored name counts.
_MOVED = {
    "numerics.gaussian.Spread": "numerics.covariance.Covariance",
    "numerics.gaussian.Unknown": "numerics.diffuse.Diffuse",
    "numerics.covariance.Unknown": "numerics.diffuse.Diffuse",
    "numerics.mixture.Window": "methods.switching.mixture.Window",
    "methods.rls_ioao.Carry": "methods.rls_ioao.Memory",
    "methods.switching.Carry": "methods.switching.hypotheses.Memory",
    "cleaning.result.Piece": "cleaning.result.ColumnGroup",
    "models.structural.constant_velocity": "models.kinematics.constant_velocity",
    "methods.step.EffectiveNoise": "methods.update.EffectiveNoise",
    "inference.lineup.Lineup": "inference.aligned_data.AlignedData",
    "learning.tune.": "tuning.tune.",
    "learning.worst_case.": "tuning.worst_case.",
    "learning.": "fitting.",
}

# None stands for a field that is gone. In a named tuple, that was the last one.
CHANGED_FIELDS: dict[type, dict[str, str | None]] = {
    Cleaned: {"_pieces": "_groups"},
    Covariance: {"unknown": "diffuse"},
    Diffuse: {"square": None},
    Memory: {"unknown": "diffuse"},
    Switching: {"wary": "checks_noise"},
    Window: {"cross": None},
}


def current_name(stored: str) -> str:
    """Return the full name that a class or a function has now."""
    for old, new in _MOVED.items():
        if stored.startswith(f"jrobkal.{old}"):
            return stored.replace(old, new, 1)
    return stored


def current_fields(cls: type, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored fields that a class still has, under their present names."""
    changed = CHANGED_FIELDS.get(cls, {})
    return {now: x for name, x in stored.items() if (now := changed.get(name, name))}
