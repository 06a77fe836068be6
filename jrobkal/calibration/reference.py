"""The steps on which a model is calibrated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.kernel import one_kernel
from jrobkal.calibration.clipping import Clipping, Norm, clipping
from jrobkal.models.base import Model, varying
from jrobkal.models.by_step import matrices_at
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.steady import steady_covariances
from jrobkal.models.system import System, prior, systems
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.time_axis import scan_steps
from jrobkal.numerics.trees import is_traced


def steady_clipping(model: Model, kind: str, norm: Norm) -> tuple[Clipping, Array]:
    """Return the steady step of the model as it is at its start, and whether there is one."""
    covariances, exists = steady_covariances(*matrices_at(model, 0))
    return clipping(covariances, kind, norm), exists


def for_each_step(model: Model, steps: int, measure: Callable[[CovarianceStep], Any]) -> Any:
    """Apply ``measure`` to each step of a linear model on complete data."""

    def advance(last: Covariance, system: System) -> tuple[Covariance, Any]:
        covariances = system.linear_covariances(last, jnp.ones(model.obs_dim, bool))
        return covariances.filtered, measure(covariances)

    loop = partial(scan_steps, advance, steps=steps)
    return one_kernel(loop)(prior(model), systems(model, steps))[1]


def typical_clipping(
    model: Model, kind: str, norm: Norm, unit_free: bool = False
) -> tuple[Clipping, Array]:
    """Return the steady step.

    A model that varies in time has none, and gives the step with the median ``largest_premium``.
    That premium is Euclidean. A ``unit_free`` choice measures it in the norm that clips.
    """
    steps = max(map(len, varying(model).values()), default=0)
    if not isinstance(model, LinearModel) or is_time_invariant(model) or steps == 0:
        return steady_clipping(model, kind, norm)

    def measure(covariances: CovarianceStep) -> tuple[Clipping, Array]:
        step = clipping(covariances, kind, norm)
        if not unit_free:
            return step, step.largest_premium()
        premium = ratio(step.scale() ** 2, step.error_in_norm)
        return step, jnp.where(covariances.predicted.identified(), premium, 0)

    clippings, premiums = for_each_step(model, steps, measure)
    # Steps that learn nothing, or only identify the state, do not count.
    idle = jnp.sum(premiums <= 0)
    median = jnp.argsort(premiums)[jnp.minimum((idle + steps) // 2, steps - 1)]
    return jax.tree.map(lambda x: x[median], clippings), jnp.array(True)


def require_reachable(premium: Array, largest: Array) -> None:
    """Raise if the premium is known to exceed what a height of 0 costs."""
    if not is_traced((premium, largest)) and not within_reach(premium, largest).all():
        raise ValueError(
            f"premium {float(premium.max()):.6g} is out of reach: even a height of 0 costs only "
            f"{float(largest):.6g} in this model. Ask for less than that, or give a radius instead"
        )


def within_reach(premium: Array, largest: Array) -> Array:
    """Tell whether a height costs this much, allowing for rounding at the limit."""
    return premium <= largest * (1 + 64 * jnp.finfo(largest.dtype).eps)
