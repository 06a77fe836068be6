"""The approximate conditional mean filter of Masreliez and Martin."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.data.inputs import positive
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Correction, Update
from jrobkal.models.base import Model
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Number


class Acm(Method):
    """What ``acm`` returns."""

    a: Array
    b: Array
    c: Array

    changes_cov: ClassVar[bool] = True

    def correct(self, update: Update) -> Correction:
        """Take the share ``ψ(d) / d`` of Kalman's update."""
        distance = update.distance
        inside = distance <= self.a
        falling = (distance > self.b) & (distance < self.c) & jnp.isfinite(self.c)
        descent = jnp.where(falling, self.c - distance, 0) / jnp.where(falling, self.c - self.b, 1)
        level = ((distance <= self.b) | jnp.isinf(self.c)).astype(distance.dtype)
        psi = jnp.where(inside, 1, self.a) * jnp.where(falling, descent, level)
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


def acm(a: Number = 2.5, b: Number = 2.5, c: Number = 5.0) -> Acm:
    """Build the ACM filter, which takes a share ``ψ(d)/d`` of Kalman's update.

    ``d`` is the innovation in standard deviations. Hampel's ψ is ``d`` up to ``a``, ``a`` up to
    ``b``, and falls to 0 at ``c``. A far reading is ignored entirely, and so is a real jump,
    until the growing covariance reaches it. The defaults are those of the R package robKalman.

    Examples:
        >>> rk.filter(rk.acm(), rk.local_level(1.0, 1.0), [0.0, 100.0]).mean.ravel().tolist()
        [0.0, 0.0]

    Reference:
        Masreliez and Martin (1977) and Martin (1979), as used in Ruckdeschel (2010), section 5.
    """
    if not is_traced((a, b, c)):
        middle = np.asarray(b)
        if not np.all(a <= 1.001 * middle) or not np.all(middle <= c):
            raise ValueError(f"Hampel's constants need a <= b <= c; got a={a}, b={b}, c={c}")
    return Acm(positive("a", a), positive("b", b), positive("c", c))
