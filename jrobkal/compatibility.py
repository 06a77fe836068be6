"""Opening what earlier releases stored. All such code is here.

Format 1 is release 0.1.0's: pickled models, methods and fits, and an online state as its leaves in
order, or pickled whole. The classes inside a pickled state have moved, and ``switching``'s memory
has the same number of leaves but has grown.

Format 2 is that of ``save``'s first files, which name each class by its module.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.batches import shortcut
from jrobkal.methods.switching import noise
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.method import Switching
from jrobkal.methods.switching.regimes import COUNTS
from jrobkal.numerics.arithmetic import gram, root
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor, factorize

# The module and name that a pickle asks for, and where the class is now.
_MOVED = {
    "numerics.gaussian:Spread": "numerics.covariance:Covariance",
    "numerics.gaussian:Unknown": "numerics.diffuse:Diffuse",
    "numerics.covariance:Unknown": "numerics.diffuse:Diffuse",
    "cleaning.result:Piece": "cleaning.result:ColumnGroup",
    "numerics.mixture:Window": "methods.switching.mixture:Window",
    "methods.rls_ioao:Carry": "methods.rls_ioao:Memory",
    "methods.switching:Carry": "methods.switching.hypotheses:Memory",
}


FORMAT_2_TAGS = {
    "jrobkal.models.linear.LinearModel": "linear_model",
    "jrobkal.models.nonlinear.NonlinearModel": "nonlinear_model",
    "jrobkal.models.names.Part": "model_part",
    "jrobkal.models.steady.SteadyState": "steady_state",
    "jrobkal.methods.kalman.Kalman": "kalman",
    "jrobkal.methods.rls_ao.RlsAo": "rls_ao",
    "jrobkal.methods.rls_io.RlsIo": "rls_io",
    "jrobkal.methods.rls_ioao.RlsIoao": "rls_ioao",
    "jrobkal.methods.acm.Acm": "acm",
    "jrobkal.methods.wolf.Wolf": "wolf",
    "jrobkal.methods.student.Student": "student",
    "jrobkal.methods.switching.method.Switching": "switching",
    "jrobkal.calibration.clipping.Norm": "norm",
    "jrobkal.inference.online.OnlineState": "online_state",
    "jrobkal.methods.step.Constants": "constants",
    "jrobkal.calibration.rules.Anchor": "radius_anchor",
    "jrobkal.methods.estimate.Belief": "belief",
    "jrobkal.methods.estimate.Estimate": "estimate",
    "jrobkal.methods.step.Correction": "correction",
    "jrobkal.numerics.covariance.Covariance": "covariance",
    "jrobkal.numerics.factors.Factor": "factor",
    "jrobkal.numerics.covariance.Unknown": "diffuse",
    "jrobkal.methods.rls_ioao.Memory": "rls_ioao_memory",
    "jrobkal.methods.rls_ioao.Row": "rls_ioao_row",
    "jrobkal.methods.switching.hypotheses.Memory": "switching_memory",
    "jrobkal.methods.switching.mixture.Window": "switching_window",
    "jrobkal.learning.fitted.Fit": "fit",
    "jrobkal.learning.tune.Tuning": "tuning",
    "jrobkal.simulation.simulate.Simulation": "simulation",
    "jrobkal.simulation.report.Study": "study",
    "jrobkal.simulation.moments.Moments": "study_moments",
    "jrobkal.simulation.contamination.Inflation": "inflation",
    "jrobkal.simulation.contamination.Substitution": "substitution",
    "jrobkal.simulation.contamination.Dropout": "dropout",
    "jrobkal.simulation.contamination.Placed": "placed",
    "jrobkal.simulation.contamination.Trend": "trend",
    "jrobkal.simulation.contamination.Hold": "hold",
}

# The fields that have been renamed, by class.
_RENAMED: dict[type, dict[str, str]] = {
    Covariance: {"unknown": "diffuse"},
    Memory: {"unknown": "diffuse"},
    Switching: {"wary": "checks_noise"},
}


def renamed_fields(cls: type, fields: dict[str, Any]) -> dict[str, Any]:
    """Give the stored fields of a class the names that they have now."""
    names = _RENAMED.get(cls, {})
    return {names.get(name, name): value for name, value in fields.items()}


def _restore_pickled(self: Any, state: dict[str, Any]) -> None:
    vars(self).update(renamed_fields(type(self), state))


def provide_old_names() -> None:
    """Let pickle find each moved class, and each renamed field, under its old name."""
    Switching.__setstate__ = _restore_pickled  # type: ignore[attr-defined]
    for old, new in _MOVED.items():
        old_module, old_name = f"jrobkal.{old}".split(":")
        module, name = f"jrobkal.{new}".split(":")
        moved = getattr(importlib.import_module(module), name)
        setattr(sys.modules.setdefault(old_module, ModuleType(old_module)), old_name, moved)


def _with_sensors(old: Memory) -> Memory:
    """Upgrade a memory of ``switching`` from before it judged single sensors and learned rates.

    What it lacks starts afresh.
    """
    log_weights, windows, outliers, innovations, unknown, kappa, untested = old
    count = innovations.shape[1]
    basis, weights = windows.factor
    factor = Factor(
        jnp.pad(basis, ((0, 0), (0, 0), (0, count))), jnp.pad(weights, ((0, 0), (0, count)))
    )
    return Memory(
        log_weights,
        windows._replace(factor=factor),
        jnp.concatenate([outliers, jnp.repeat(1 - outliers[..., :1], count, 2)], 2),
        jnp.pad(innovations, ((0, 0), (0, COUNTS))),
        unknown,
        jnp.stack([kappa, untested, 0 * untested]),
        jnp.zeros((3, count), untested.dtype),
    )


def _with_independent_columns(diffuse: Diffuse) -> Diffuse:
    """Reduce the span of an earlier release, which kept all its columns, to ``rank`` of them.

    Elimination would mistake the rounding in the other columns for further directions.
    """
    span = diffuse.span
    width = span.shape[1]

    def reduced() -> Array:
        basis, weights = factorize(gram(span), strict=False)
        kept = jnp.arange(width, dtype=span.dtype) < diffuse.rank
        return basis[:, :width] * jnp.where(kept, root(weights[:width]), 0)[None]

    columns = jnp.any(span != 0, axis=0).sum().astype(span.dtype)
    return diffuse.with_span(shortcut(columns <= diffuse.rank, lambda: span, reduced))


def _current(memory: Memory) -> Memory:
    """Upgrade a memory of ``switching`` from any earlier release."""
    memory = _with_sensors(memory) if memory.sensors.ndim == 0 else memory
    if len(memory.sensors) != 3:
        return memory
    return memory._replace(sensors=jnp.pad(memory.sensors, ((0, noise.ROWS), (0, 0))))


def with_current_spans(state: Any) -> Any:
    """Convert a state that an earlier release stored before its start was identified."""
    return jax.tree.map(
        lambda x: (
            _with_independent_columns(x) if isinstance(x, Diffuse) and x.rank.ndim == 0 else x
        ),
        state,
        is_leaf=lambda x: isinstance(x, Diffuse),
    )


def upgraded_state(state: Any, fresh: Any) -> Any:
    """Convert an earlier release's state to the form of the ``fresh`` one, if it needs that."""
    leaves = jax.tree.leaves(state)
    structure = jax.tree.structure(fresh)
    is_older = type(state.calibration) is not type(fresh.calibration)
    if is_older and len(leaves) == len(jax.tree.leaves(fresh)):
        state = jax.tree.unflatten(structure, leaves)
    carry = jax.tree.map(
        lambda x: _current(x) if isinstance(x, Memory) else x,
        state.carry,
        is_leaf=lambda x: isinstance(x, Memory),
    )
    return state._replace(carry=carry)
