"""What rLS.AO and rLS.IO share: a clipping height, and the ways to give it."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.calibration import rules
from jrobkal.calibration.clipping import Norm, check_norm, clipping, read_norm
from jrobkal.calibration.heights import read_height, read_range
from jrobkal.calibration.reference import require_reachable, within_reach
from jrobkal.data.inputs import as_floats, checked, nonnegative, probability, scalar
from jrobkal.methods.protocol import Method
from jrobkal.methods.update import Update, covariances_of
from jrobkal.models.base import Model
from jrobkal.models.nonlinear import captured
from jrobkal.models.steady import require_steady
from jrobkal.numerics.arithmetic import clipped_share, length
from jrobkal.numerics.bounds import move_share
from jrobkal.numerics.nodes import field
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import Number

DEFAULT_RADIUS = 0.05

Radius: TypeAlias = Number | tuple[Number, Number]
"""A share of outliers, or a range ``(low, high)`` of them."""


class HuberFunction(NamedTuple):
    """The paper's ``H_b`` at one step: the height, with the matrices of its ``Clipping``."""

    b: Array
    source: Array
    metric: Array | None
    noiseless_gain: Array | None

    def weight(self, vector: Array) -> Array:
        """Return ``min(1, b / |vector|)``, so that ``H_b(z)`` is ``weight * z``."""
        size = length(vector if self.metric is None else dot(self.metric, vector))
        return clipped_share(size, self.b)


class Rls(Method):
    """An rLS filter. Exactly one of ``b``, ``premium`` and ``radius`` is not None."""

    b: Array | None = field(per_step=True)
    premium: Array | None = field()
    radius: Array | None = field(bounds=(0, 1))
    norm: Norm = field(tuned=False)

    _KIND: ClassVar[str]
    _has_heavy_tails: ClassVar[bool] = True
    _has_clipping_error = True

    def check_model(self, model: Model) -> None:
        """Check the norm's shape, and that a premium or a range of radii suits the model."""
        check_norm(self.norm, model, self._KIND)
        if is_traced((self, model)):
            return
        if self.premium is not None:
            largest = self._largest_premium(model)
            require_steady(~jnp.isnan(largest), "give b or a radius instead of a premium")
            require_reachable(jnp.asarray(self.premium), largest)
        elif self.radius is not None and jnp.ndim(self.radius):
            require_steady(~jnp.isnan(self._largest_premium(model)), "give a single radius")

    @property
    def prepares_from_all_steps(self) -> bool:
        """Whether the height is calibrated on the whole time axis."""
        return (
            self.premium is not None or jnp.ndim(self.radius if self.radius is not None else 0) > 0
        )

    @partial(jax.jit, inline=True)
    def prepare_once(self, model: Model) -> Any:
        """Compute what needs the steady state.

        That is the largest premium, or a range's r₀ and the radius's anchor.
        """
        if self.premium is not None:
            return rules.largest_premium(model, self._KIND, self.norm)
        if self.radius is None:
            return None
        radius = self.radius
        least_favorable = None
        if radius.ndim:
            radius = least_favorable = rules.radius_for_range(model, radius, self._KIND, self.norm)
        return least_favorable, rules.find_anchor(model, radius, self._KIND, self.norm)

    def prepare_run(self, model: Model, once: Any) -> rules.ByRadius | Array | None:
        """Return the rule for a radius, or the premium. That is NaN if it is out of reach."""
        if self.premium is not None:
            return jnp.where(within_reach(self.premium, once), self.premium, jnp.nan)
        if self.radius is None:
            return None
        least_favorable, anchor = once
        return rules.by_radius(self.radius if least_favorable is None else least_favorable, anchor)

    def prepare_step(self, update: Update) -> HuberFunction:
        """Return this step's ``H_b``. A traced constant that is negative gives NaN."""
        step = clipping(covariances_of(update), self._KIND, self.norm)
        rank_one = min(step.source.shape) == 1
        if self.b is not None:
            b = jnp.where(self.b >= 0, self.b, jnp.nan)
        elif self.premium is not None:
            premium = update.run_constants
            b = jnp.where(premium >= 0, step.height_for_premium(premium, rank_one), jnp.nan)
        else:
            b = update.run_constants.height(step, rank_one)
        return HuberFunction(b, step.source, step.metric, step.noiseless_gain)

    def tuning_move(self, moves: Self, model: Model) -> Self:
        """Keep a premium within reach, and turn a range into its least favorable radius."""
        start = "as the start of tuning,"
        if self.premium is not None and moves.premium is not None:
            largest = self._largest_premium(model)
            premium = checked(f"premium, {start}", self.premium, lambda x: x > 0, "positive")
            share = move_share(premium / largest, moves.premium)
            return dataclasses.replace(self, premium=largest * share)
        if self.radius is None:
            b = checked(
                f"b, {start}", self.b, lambda b: (b > 0) & (b < jnp.inf), "positive and finite"
            )
            return Method.tuning_move(dataclasses.replace(self, b=b), moves, model)
        if self.radius.ndim:
            least_favorable = rules.radius_for_range(model, self.radius, self._KIND, self.norm)
            return dataclasses.replace(self, radius=least_favorable)
        radius = checked(f"radius, {start}", self.radius, lambda r: (r > 0) & (r < 1), "in (0, 1)")
        return Method.tuning_move(dataclasses.replace(self, radius=radius), moves, model)

    def _largest_premium(self, model: Model) -> Array:
        dtype = model.state_cov.dtype
        model, norm = cast((captured(model, dtype), self.norm), dtype)
        return rules.largest_premium(model, self._KIND, norm)


def read_arguments(
    b: Any, premium: Any, radius: Any, norm: Any
) -> tuple[Array | None, Array | None, Array | None, Norm]:
    """Return the fields of an ``Rls`` from its factory's arguments."""
    options = {"b": b, "premium": premium, "radius": radius}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of b, premium and radius; got {' and '.join(given)}")
    if b is not None:
        b = read_height(b)
        if b.ndim > 1:
            raise ValueError(
                f"b has shape {b.shape}; give a number or (T,), and use jax.vmap to try several"
            )
    elif premium is not None:
        premium = scalar("premium", nonnegative("premium", premium))
    else:
        values = as_floats("radius", DEFAULT_RADIUS if radius is None else radius)
        if values.shape not in ((), (2,)):
            raise ValueError(
                f"radius has shape {values.shape}; give a number or a range (low, high)"
            )
        if values.ndim:
            radius = jnp.stack(read_range(values[0], values[1], "paper"))
        else:
            radius = probability("radius", values)
    return b, premium, radius, read_norm(norm)
