"""Heights inside a running filter, which follow each step's covariance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, total
from jrobkal.calibration import criteria
from jrobkal.calibration.clipping import Clipping, Norm, has_rank_one
from jrobkal.calibration.law import Normal
from jrobkal.calibration.reference import steady_clipping, typical_clipping
from jrobkal.models.base import Model, varying
from jrobkal.numerics.arithmetic import ratio, root
from jrobkal.numerics.nodes import exportable


@exportable
class Anchor(NamedTuple):
    """How far the interpolated b(r) is from the exact one at the steady state."""

    concentration: Array
    correction: Array


class ByRadius(NamedTuple):
    """b(r) without a root search in the loop.

    In units of ``sqrt(E R²)`` the height is ``line`` for rank one and tends to ``1 - r`` as the
    rank grows. In between it is nearly linear in the weights' concentration, and the ``anchor``
    makes it exact at the steady state.
    """

    radius: Array
    line: Array
    anchor: Anchor | None

    def interpolate(self, concentration: Array) -> Array:
        """Return the standardized height for finite ``line``."""
        line = jnp.where(jnp.isinf(self.line), 1, self.line)
        return (1 - self.radius) * (1 - concentration) + line * concentration

    def height(self, step: Clipping, rank_one: bool) -> Array:
        """Return this step's height."""
        if rank_one:
            return step.rescale(self.line)
        concentration = _concentration(step)
        height = self.interpolate(concentration)
        if self.anchor is not None:
            # Weight 1 at the anchor, fading to 0 at rank one, where no correction is needed.
            here = 1 - concentration
            there = 1 - self.anchor.concentration
            nearness = ratio(2 * here * there, here * here + there * there)
            height = height * (1 + self.anchor.correction * nearness)
        return step.rescale(jnp.where(jnp.isinf(self.line), jnp.inf, height))


def _concentration(step: Clipping) -> Array:
    """Return ``|λ|₂ / |λ|₁`` of the χ² weights.

    It is 1 for rank one, and ``k^(-1/2)`` for ``k`` equal weights.
    """
    shares = ratio(step.squared_norm, total(diagonal(step.squared_norm)))
    return root(total(total(shares * shares)))


def by_radius(radius: Array, anchor: Anchor | None) -> ByRadius:
    """Return the rule for one radius."""
    valid = (radius >= 0) & (radius <= 1)
    line = jnp.where(valid, criteria.height_at_radius(Normal(), radius), jnp.nan)
    return ByRadius(radius, line, anchor)


def find_anchor(model: Model, radius: Array, kind: str, norm: Norm) -> Anchor | None:
    """Return the anchor, if one is needed.

    A model that changes is anchored as it is at its start.
    """
    if has_rank_one(model, kind) or 0 in map(len, varying(model).values()):
        return None
    step, exists = steady_clipping(model, kind, norm)
    usable = exists & (radius > 0) & (radius < 1) & (step.scale() > 0)
    radius = jnp.where(usable, radius, 0.5)
    concentration = _concentration(step)
    exact = criteria.height_at_radius(step.law(False), radius)
    interpolated = by_radius(radius, None).interpolate(concentration)
    return Anchor(concentration, jnp.where(usable, exact / interpolated - 1, 0))


@partial(jax.jit, static_argnames="kind")
def radius_for_range(model: Model, ends: Array, kind: str, norm: Norm) -> Array:
    """Return the least favorable radius of the model's typical step, or NaN if it has none."""
    step, exists = typical_clipping(model, kind, norm, unit_free=norm.name == "mahalanobis")
    radius = step.least_favorable_radius(ends[0], ends[1], has_rank_one(model, kind), "paper")
    return jnp.where(exists & (ends[0] >= 0), radius, jnp.nan)


@partial(jax.jit, static_argnames="kind")
def largest_premium(model: Model, kind: str, norm: Norm) -> Array:
    """Return what a height of 0 costs at the model's typical step, or NaN if it has none."""
    step, exists = typical_clipping(model, kind, norm)
    return jnp.where(exists, step.largest_premium(), jnp.nan)
