"""Opening what earlier releases stored. All such code is here.

Format 1 is release 0.1.0's: pickled models, methods and fits, and an online state as its leaves in
order, or pickled whole. The classes inside a pickled state have moved, and ``switching``'s memory has
the same number of leaves but has grown.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.regimes import COUNTS
from jrobkal.numerics.factors import Factor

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


def _with_sensors(old: Memory) -> Memory:
    """``switching``'s memory from before it judged single sensors and learned its rates, which start afresh."""
    log_weights, windows, outliers, innovations, unknown, vast, untested = old
    count, (basis, weights) = innovations.shape[1], windows.factor
    factor = Factor(jnp.pad(basis, ((0, 0), (0, 0), (0, count))), jnp.pad(weights, ((0, 0), (0, count))))
    return Memory(
        log_weights,
        windows._replace(factor=factor),
        jnp.concatenate([outliers, jnp.repeat(1 - outliers[..., :1], count, 2)], 2),
        jnp.pad(innovations, ((0, 0), (0, COUNTS))),
        unknown,
        jnp.stack([vast, untested, 0 * untested]),
        jnp.zeros((3, count), untested.dtype),
    )


def upgraded_state(state: Any, fresh: Any) -> Any:
    """An earlier release's state in the form that the ``fresh`` one has. Any other is left as it is."""
    leaves, structure = jax.tree.leaves(state), jax.tree.structure(fresh)
    if type(state.calibration) is not type(fresh.calibration) and len(leaves) == len(jax.tree.leaves(fresh)):
        state = jax.tree.unflatten(structure, leaves)
    outdated = isinstance(state.carry, Memory) and state.carry.sensors.ndim == 0
    return state._replace(carry=_with_sensors(state.carry)) if outdated else state
