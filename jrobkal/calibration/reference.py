"""The steps on which a model is calibrated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.calibration.clipping import Clipping, Norm, clipping
from jrobkal.models.base import Model
from jrobkal.models.frames import Frame, Geometry, frames, prior_spread
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.steady import steady_geometry
from jrobkal.numerics.gaussian import Spread
from jrobkal.numerics.trees import at_step, is_traced, scan_steps


def steady_clipping(model: Model, kind: str, norm: Norm) -> tuple[Clipping, Array]:
    """The steady step of the model as it is at its start, and whether there is one."""
    first, index = at_step(model._marked(), 0), jnp.int32(0)
    predicted, transition = first._propagate(model.initial_mean, index)
    _, observation = first._observe(predicted, index)
    geometry, exists = steady_geometry(transition, observation, first.state_cov, first.obs_cov)
    return clipping(geometry, kind, norm), exists


def for_each_step(model: Model, steps: int, measure: Callable[[Geometry], Any]) -> Any:
    """``measure`` of each step of a linear model on complete data."""

    def advance(spread: Spread, frame: Frame) -> tuple[Spread, Any]:
        geometry = frame.linear_geometry(spread, jnp.ones(model.obs_dim, bool))
        return geometry.filtered, measure(geometry)

    return scan_steps(advance, prior_spread(model), frames(model, steps), steps)[1]


def typical_clipping(model: Model, kind: str, norm: Norm) -> tuple[Clipping, Array]:
    """The steady step or, where matrices vary in time, the step of median ``largest_premium``."""
    steps = max(map(len, model._varying().values()), default=0)
    if not isinstance(model, LinearModel) or is_time_invariant(model) or steps == 0:
        return steady_clipping(model, kind, norm)
    clippings = for_each_step(model, steps, lambda geometry: clipping(geometry, kind, norm))
    premiums = jax.vmap(Clipping.largest_premium)(clippings)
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
    """Whether a height costs this much, allowing for rounding at the limit."""
    return premium <= largest * (1 + 64 * jnp.finfo(largest.dtype).eps)
