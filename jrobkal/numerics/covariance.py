"""A state's covariance: a finite part in one of two forms, and a diffuse part."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.shifts import Transition
from jrobkal.numerics.diffuse import Diffuse, Elimination
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.gain import Gain
from jrobkal.numerics.nodes import exportable

# Results show a diffuse state with this multiple of the noise's variance. That is a million
# standard deviations, which no one takes for an estimate, and float32 still holds its square.
KAPPA = 1e12


class Form(Protocol):
    """What the recursions ask of a finite covariance. ``Factor`` and ``Matrix`` provide it."""

    @property
    def spare(self) -> int:
        """The argument with which ``compressed`` gives this shape."""

    def dense(self) -> Array:
        """Return the covariance as an array."""

    def factored(self) -> Factor:
        """Return the covariance as a factor."""

    def like(self, matrix: Array) -> Self:
        """Return another covariance in the same form."""

    def holding(self, other: Any) -> Self:
        """Return another state's covariance, of either form, in this one's form and shape."""

    def variances(self) -> Array:
        """Return the diagonal."""

    def is_diagonal(self) -> Array:
        """Tell whether the covariance is plainly diagonal."""

    def mapped(self, matrix: Array) -> Self:
        """Return the covariance of ``matrix @ x``."""

    def moved(self, transition: Transition) -> Self:
        """Return the covariance of ``F x``."""

    def scaled(self, scale: Array | float) -> Self:
        """Return the covariance times a number."""

    def plus(self, other: Any) -> Self:
        """Add a covariance of the same form, or a factor."""

    def compressed(self, spare: int = 0) -> Self:
        """Return the covariance in a fixed shape, which has room for ``spare`` more sources."""

    def conditioned(
        self,
        observation: Array,
        noise: Any,
        elimination: Elimination,
        tolerance: Array | float | None = None,
        disturbance: Array | None = None,
    ) -> tuple[Gain, Self]:
        """Return the gain, and the covariance given the readings ``observation @ x + noise``.

        A reading counts as redundant if the earlier ones leave less than the share ``tolerance``
        of its standard deviation. By default that share is a few roundings.

        ``disturbance`` is roughly the variance that the state noise gives each reading. A variance
        of that size is real, however wide the prior is.
        """


@exportable
class Covariance(NamedTuple):
    """The covariance ``finite + κ A A'`` in the limit of infinite κ. ``diffuse`` holds ``A``."""

    finite: Form
    diffuse: Diffuse | None = None

    def dense(self, kappa: Array) -> Array:
        """Return the covariance as an array, with a large number for κ."""
        finite = self.finite.dense()
        return finite if self.diffuse is None else self.diffuse.added_to(finite, kappa)

    def is_infinite(self) -> Array:
        """Mark the coordinates whose variance is infinite."""
        if self.diffuse is None:
            return jnp.zeros_like(self.finite.variances(), bool)
        return jnp.any(self.diffuse.span != 0, axis=1)

    def with_noise(self, noise: Array, kappa: Array) -> Array:
        """Return the covariance of readings as an array, given that of their signal and noise.

        One κ cannot suit all units. So an infinite variance shows as at least ``KAPPA`` times the
        reading's own noise.
        """
        cov = self.dense(kappa) + noise
        if self.diffuse is None:
            return cov
        infinite = jnp.eye(len(cov), dtype=bool) & self.is_infinite()[None]
        return jnp.where(infinite, jnp.maximum(cov, KAPPA * noise), cov)

    def bounded(self, kappa: Array) -> Form:
        """Return the covariance in its finite form, with a large number for κ."""
        if self.diffuse is None:
            return self.finite
        span = self.diffuse.span
        return self.finite.plus(Factor(span, jnp.full(span.shape[1], kappa)))

    def mapped(self, matrix: Array) -> "Covariance":
        """Return the covariance of ``matrix @ x``."""
        return Covariance(self.finite.mapped(matrix), self.diffuse and self.diffuse.mapped(matrix))

    def moved(self, transition: Transition) -> "Covariance":
        """Return the covariance of ``F x``."""
        diffuse = self.diffuse and self.diffuse.moved(transition)
        return Covariance(self.finite.moved(transition), diffuse)

    def plus(self, noise: Form) -> "Covariance":
        """Add independent noise."""
        return Covariance(self.finite.plus(noise), self.diffuse)

    def compressed(self, spare: int = 0) -> "Covariance":
        """Return the covariance in a fixed shape, as the carry of a loop needs."""
        return Covariance(self.finite.compressed(spare), self.diffuse)

    def identified(self) -> Array:
        """Tell whether no direction is diffuse any more."""
        return jnp.array(True) if self.diffuse is None else self.diffuse.identified()
