"""What rLS.AO and rLS.IO share: a clipping height, and the ways to give it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.calibration import rules
from jrobkal.calibration.clipping import Norm, check_norm, clipping, read_norm
from jrobkal.calibration.heights import read_height, read_range
from jrobkal.calibration.reference import require_reachable
from jrobkal.methods.protocol import Method, move_share
from jrobkal.models.base import Model
from jrobkal.models.frames import Geometry
from jrobkal.models.steady import require_steady
from jrobkal.numerics.inputs import as_floats, checked, nonnegative, probability, scalar
from jrobkal.numerics.small import dot, length, ratio
from jrobkal.numerics.trees import PerStep, is_traced

DEFAULT_RADIUS = 0.05


class Clip(NamedTuple):
    """One step's height, with the matrices of its ``Clipping``."""

    b: Array
    source: Array
    ruler: Array | None
    lift: Array | None

    def weight(self, vector: Array) -> Array:
        """``min(1, b / |vector|)``, so that ``H_b(z)`` is ``weight * z``."""
        size = length(vector if self.ruler is None else dot(self.ruler, vector))
        kept = size <= self.b
        return jnp.where(kept, 1, ratio(jnp.where(kept, 1, self.b), jnp.where(kept, 1, size)))


class Rls(Method):
    """An rLS filter. Exactly one of ``b``, ``premium`` and ``radius`` is not None."""

    b: Array | None
    premium: Array | None
    radius: Array | None
    norm: Norm

    _KIND: ClassVar[str]
    _SHARES: ClassVar[tuple[str, ...]] = ("radius",)

    def _check(self, model: Model, steps: int | None) -> None:
        check_norm(self.norm, model, self._KIND)
        if self.b is not None and jnp.ndim(self.b) and steps is not None and self.b.shape != (steps,):
            raise ValueError(
                f"b has shape {self.b.shape}, but y has {steps} steps; give a number or one height for each step"
            )
        if is_traced((self, model)):
            return
        if self.premium is not None:
            largest = _largest_premium(model, self._KIND, self.norm)
            require_steady(~jnp.isnan(largest), "give b or a radius instead of a premium")
            require_reachable(jnp.asarray(self.premium), largest)
        elif self.radius is not None and jnp.ndim(self.radius):
            require_steady(~jnp.isnan(_largest_premium(model, self._KIND, self.norm)), "give a single radius")

    def _varying(self) -> list[Array]:
        return [self.b] if self.b is not None and jnp.ndim(self.b) else []

    def _calibrate(self, model: Model) -> Any:
        if self.premium is not None:
            return rules.largest_premium(model, self._KIND, self.norm)
        if self.radius is None:
            return None
        hedged = rules.hedge(model, self.radius, self._KIND, self.norm) if self.radius.ndim else None
        return hedged, rules.find_anchor(model, self.radius if hedged is None else hedged, self._KIND, self.norm)

    def _plan(self, calibration: Any, model: Model) -> rules.Rule:
        if self.premium is not None:
            return rules.by_premium(self.premium, calibration)
        if self.radius is not None:
            hedged, anchor = calibration
            return rules.by_radius(self.radius if hedged is None else hedged, anchor)
        assert self.b is not None
        return rules.Fixed(PerStep(self.b) if self.b.ndim else self.b)

    def _prepare(self, plan: rules.Rule, geometry: Geometry) -> Clip:
        step = clipping(geometry, self._KIND, self.norm)
        return Clip(plan.height(step, min(step.source.shape) == 1), step.source, step.ruler, step.lift)

    def _tunable(self, model: Model) -> Self:
        if self.b is not None:
            checked("b, as the start of tuning,", self.b, lambda b: (b > 0) & (b < jnp.inf), "positive and finite")
        elif self.premium is not None:
            checked("premium, as the start of tuning,", self.premium, lambda x: x > 0, "positive")
        elif self.radius is not None and self.radius.ndim:
            return dataclasses.replace(self, radius=rules.hedge(model, self.radius, self._KIND, self.norm))
        else:
            checked("radius, as the start of tuning,", self.radius, lambda r: (r > 0) & (r < 1), "in (0, 1)")
        return self

    def _moved(self, moves: Self, model: Model) -> Self:
        if self.premium is None or moves.premium is None:
            return super()._moved(moves, model)
        largest = rules.largest_premium(model, self._KIND, self.norm)
        return dataclasses.replace(self, premium=largest * move_share(self.premium / largest, moves.premium))


_largest_premium = jax.jit(rules.largest_premium, static_argnames="kind")


def read_arguments(
    b: Any, premium: Any, radius: Any, norm: Any
) -> tuple[Array | None, Array | None, Array | None, Norm]:
    """The fields of an ``Rls`` from its factory's arguments."""
    given = [name for name, value in (("b", b), ("premium", premium), ("radius", radius)) if value is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of b, premium and radius; got {' and '.join(given)}")
    if b is not None:
        if (b := read_height(b)).ndim > 1:
            raise ValueError(f"b has shape {b.shape}; give a number or (T,), and use jax.vmap to try several")
    elif premium is not None:
        premium = scalar("premium", nonnegative("premium", premium))
    else:
        values = as_floats("radius", DEFAULT_RADIUS if radius is None else radius)
        if values.shape not in ((), (2,)):
            raise ValueError(f"radius has shape {values.shape}; give a number or a range (low, high)")
        radius = jnp.stack(read_range(values[0], values[1], "paper")) if values.ndim else probability("radius", values)
    return b, premium, radius, read_norm(norm)
