"""A state's covariance, which may be infinite in directions of which nothing is known yet."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot
from jrobkal.backend.sums import total
from jrobkal.numerics.factors import Factor, compress
from jrobkal.numerics.nodes import exportable


@exportable
class Unknown(NamedTuple):
    """The directions in which nothing is known yet: the columns of ``span``.

    ``rank`` bounds how many there are. ``settling`` belongs to ``models/settling.py``.
    """

    span: Array
    rank: Array
    settling: Array

    def spanning(self, span: Array) -> "Unknown":
        """The same directions in other coordinates."""
        return self._replace(span=span)


@exportable
class Covariance(NamedTuple):
    """A covariance ``finite + κ span span'``, in the limit of infinite κ."""

    finite: Factor
    unknown: Unknown | None = None

    def dense(self, vast: Array) -> Array:
        """The covariance as a matrix, with ``vast`` standing in for κ."""
        return self.bounded(vast).dense()

    def bounded(self, vast: Array) -> Factor:
        """The covariance as a factor, with ``vast`` standing in for κ."""
        if self.unknown is None:
            return self.finite
        return self.finite.plus(Factor(self.unknown.span, jnp.full(self.unknown.span.shape[1], vast)))

    def mapped(self, matrix: Array) -> "Covariance":
        """The covariance of ``matrix @ x``."""
        if self.unknown is None:
            return Covariance(self.finite.mapped(matrix))
        span = self.unknown.span
        moved = drop_rounding(dot(matrix, span), dot(jnp.abs(matrix), jnp.abs(span)))
        return Covariance(self.finite.mapped(matrix), self.unknown.spanning(moved))

    def rows(self, start: int, stop: int) -> "Covariance":
        """The covariance of ``x[start:stop]``."""
        unknown = None if self.unknown is None else self.unknown.spanning(self.unknown.span[start:stop])
        return Covariance(Factor(self.finite.basis[start:stop], self.finite.weights), unknown)

    def above(self, other: "Covariance") -> "Covariance":
        """The joint covariance of two linear functions of the same sources."""
        finite = Factor(jnp.vstack([self.finite.basis, other.finite.basis]), self.finite.weights)
        if self.unknown is None or other.unknown is None:
            return Covariance(finite)
        return Covariance(finite, self.unknown.spanning(jnp.vstack([self.unknown.span, other.unknown.span])))

    def plus(self, noise: Factor) -> "Covariance":
        """The covariance after adding independent noise."""
        return Covariance(self.finite.plus(noise), self.unknown)

    def compressed(self) -> "Covariance":
        """The same covariance with a square basis."""
        return Covariance(compress(self.finite), self.unknown)

    def resized(self, width: int) -> "Covariance":
        """The same covariance with ``width`` columns, since a loop's carry cannot change shape."""
        basis, weights = self.finite if len(self.finite.weights) <= width else compress(self.finite)
        spare = (0, width - len(weights))
        return Covariance(Factor(jnp.pad(basis, ((0, 0), spare)), jnp.pad(weights, spare)), self.unknown)

    def identified(self) -> Array:
        """Whether no direction is unknown any more."""
        return jnp.array(True) if self.unknown is None else jnp.all(self.unknown.span == 0)


def drop_rounding(span: Array, before: Array) -> Array:
    """Zero the rows that cancellation has shrunk by the root of the precision, which leaves only rounding error."""
    survives = total(span * span) > jnp.finfo(span.dtype).eps * total(before * before)
    return jnp.where(survives[:, None], span, 0)


def without_false_span(row: Array, identifies: Array, first: int) -> Array:
    """A reading's row, with zeros from column ``first`` on unless it identifies an unknown direction.

    What is left there is then rounding error, and a known state that took on any of it would pass for unknown.
    """
    return jnp.where(identifies | (jnp.arange(len(row)) < first), row, 0)
