"""Opening what earlier releases stored. All such code is here.

Format 1 is release 0.1.0's: pickled models, methods and fits, and an online state as its leaves in
order, or pickled whole. All leaves still mean what they did. Only the classes inside a pickled state
have moved.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import jax

# The module and name that a pickle asks for, and where the class is now.
_MOVED = {
    "numerics.gaussian:Spread": "numerics.covariance:Covariance",
    "numerics.gaussian:Unknown": "numerics.covariance:Unknown",
    "numerics.mixture:Window": "methods.switching.mixture:Window",
    "methods.rls_ioao:Carry": "methods.rls_ioao:Memory",
    "methods.switching:Carry": "methods.switching.hypotheses:Memory",
}


def provide_old_names() -> None:
    """Let pickle find each moved class under its old name."""
    for old, new in _MOVED.items():
        (old_module, old_name), (module, name) = (f"jrobkal.{path}".split(":") for path in (old, new))
        moved = getattr(importlib.import_module(module), name)
        setattr(sys.modules.setdefault(old_module, ModuleType(old_module)), old_name, moved)


def upgraded_state(state: Any, fresh: Any) -> Any:
    """A state that was pickled whole, in the containers that the ``fresh`` one has. Any other is left as it is."""
    leaves, structure = jax.tree.leaves(state), jax.tree.structure(fresh)
    outdated = type(state.calibration) is not type(fresh.calibration)
    return jax.tree.unflatten(structure, leaves) if outdated and len(leaves) == len(jax.tree.leaves(fresh)) else state
