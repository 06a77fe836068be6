"""The approximate conditional mean filter of Masreliez and Martin."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import total
from jrobkal.backend.batches import shortcut
from jrobkal.calibration.chi_square import same_quantile
from jrobkal.data.inputs import positive
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.sensor_faults import exclusion_weights, is_refuted, pull_of
from jrobkal.methods.update import Correction, Update, restricted, sensors_present
from jrobkal.models.base import Model
from jrobkal.numerics.nodes import field
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Number

_DEFAULTS = 2.5, 2.5, 5.0


def _by_sensor(correction: Correction, update: Update, kept: Array) -> Correction:
    weights = jnp.where(kept, correction.weight, 0)
    lost = total(jnp.where(update.observed, 1 - weights, 0)) / sensors_present(update)
    return dataclasses.replace(correction, weight=1 - lost, obs_weight=weights)


class Acm(Resistant):
    """What ``acm`` returns."""

    a: Array
    b: Array
    c: Array
    follows_sensors: tuple[bool, ...] = field(static=True, default=(False,) * 3)
    excludes: bool = field(static=True, default=False)

    changes_cov: ClassVar[bool] = True
    shifts_along_gain: ClassVar[bool] = True

    def _constants(self, update: Update) -> list[Array]:
        """Return Hampel's constants for the coordinates that were observed."""
        a, b, c = (
            same_quantile(x, sensors_present(update)) if follows else x
            for x, follows in zip((self.a, self.b, self.c), self.follows_sensors, strict=True)
        )
        # A constant that was given holds the others on their sides of it.
        b = jnp.minimum(b, c) if self.follows_sensors[1] else b
        return [jnp.minimum(a, b) if self.follows_sensors[0] else a, b, c]

    def correct(self, update: Update) -> Correction:
        """Take the share ``ψ(d) / d`` of Kalman's update."""
        if not self.excludes or len(update.observed) == 1:
            return self._share(update)

        def with_all_sensors() -> Correction:
            return _by_sensor(self._share(update), update, jnp.ones_like(update.observed))

        # No sensor's residual exceeds the distance of them all.
        return shortcut(update.distance < self.c, with_all_sensors, lambda: self._excluding(update))

    def _excluding(self, update: Update) -> Correction:
        def is_far(_: Array, residual: Array, left: Array) -> Array:
            return (residual >= self.c).astype(residual.dtype)

        kept = exclusion_weights(update, is_far) > 0
        # What hits half of the sensors, which the rest cannot replace, has likely hit them all.
        left = kept & update.observed
        is_replaced = is_refuted(update, pull_of(update, ~kept), left)
        kept |= ~is_replaced & (2 * left.sum() <= update.observed.sum())
        return _by_sensor(self._share(restricted(update, kept)), update, kept)

    def _share(self, update: Update) -> Correction:
        a, b, c = self._constants(update)
        distance = update.distance
        inside = distance <= a
        falling = (distance > b) & (distance < c) & jnp.isfinite(c)
        descent = jnp.where(falling, c - distance, 0) / jnp.where(falling, c - b, 1)
        level = ((distance <= b) | jnp.isinf(c)).astype(distance.dtype)
        psi = jnp.where(inside, 1, a) * jnp.where(falling, descent, level)
        weight = jnp.where(inside, 1, psi / jnp.where(inside, 1, distance))
        # The margin admits a finite difference at the default, where a equals b.
        ordered = (self.a > 0) & (self.a <= 1.001 * self.b) & (self.b <= self.c)
        return update.partial(jnp.where(ordered, weight, jnp.nan))

    def tuning_move(self, moves: Self, model: Model) -> Self:
        """Keep ``a <= b <= c``."""

        # Reflected at the boundary, which the default lies on and a logarithm could not leave.
        def beyond(lower: Array, start: Array, by: Array) -> Array:
            gap = jnp.where(jnp.isinf(start), 0, jnp.abs(jnp.log(start) + by - jnp.log(lower)))
            return jnp.where(jnp.isinf(start), start, lower * jnp.exp(gap))

        a = self.a * jnp.exp(moves.a)
        b = beyond(a, self.b, moves.b)
        return dataclasses.replace(self, a=a, b=b, c=beyond(b, self.c, moves.c))


def acm(a: Number | None = None, b: Number | None = None, c: Number | None = None) -> Acm:
    """Build the ACM filter, which takes a share ``ψ(d)/d`` of Kalman's update.

    ``d`` is the innovation in standard deviations. Hampel's ψ is ``d`` up to ``a``, ``a`` up to
    ``b``, and falls to 0 at ``c``. A far reading is ignored entirely, and so is a real jump,
    until the growing covariance reaches it.

    For one sensor the defaults are 2.5, 2.5 and 5, as in the R package robKalman. For more they
    stay at the same quantiles of χ², and a sensor is first excluded if it lies 5 deviations from
    what the prediction and the others say. With several sensors robKalman shrinks the covariance by
    ψ's Jacobian, and this filter by ``ψ(d)/d``.

    Examples:
        >>> rk.filter(rk.acm(), rk.local_level(1.0, 1.0), [0.0, 100.0]).mean.ravel().tolist()
        [0.0, 0.0]

    Reference:
        Masreliez and Martin (1977) and Martin (1979), as used in Ruckdeschel (2010), section 5.
    """
    follows = tuple(x is None for x in (a, b, c))
    a, b, c = (usual if x is None else x for x, usual in zip((a, b, c), _DEFAULTS, strict=True))
    if not is_traced((a, b, c)):
        middle = np.asarray(b)
        if not np.all(a <= 1.001 * middle) or not np.all(middle <= c):
            raise ValueError(f"Hampel's constants need a <= b <= c; got a={a}, b={b}, c={c}")
    return Acm(positive("a", a), positive("b", b), positive("c", c), follows, all(follows))
