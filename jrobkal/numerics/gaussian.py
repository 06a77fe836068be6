"""The covariance side of prediction and conditioning, with an exact unknown start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.numerics.factors import Factor, compress, rounding_floor
from jrobkal.numerics.small import dot, inner_products, length, ratio, repeat, root
from jrobkal.numerics.xla import total


class Unknown(NamedTuple):
    """The directions in which nothing is known yet: the columns of ``span``.

    ``rank`` bounds how many there are. ``settling`` says that the start is still being worked off.
    """

    span: Array
    rank: Array
    settling: Array

    def spanning(self, span: Array) -> "Unknown":
        """The same directions in other coordinates."""
        return self._replace(span=span)


class Spread(NamedTuple):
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

    def mapped(self, matrix: Array) -> "Spread":
        """The spread of ``matrix @ x``."""
        if self.unknown is None:
            return Spread(self.finite.mapped(matrix))
        span = self.unknown.span
        moved = _drop_rounding(dot(matrix, span), dot(jnp.abs(matrix), jnp.abs(span)))
        return Spread(self.finite.mapped(matrix), self.unknown.spanning(moved))

    def rows(self, start: int, stop: int) -> "Spread":
        """The spread of ``x[start:stop]``."""
        unknown = None if self.unknown is None else self.unknown.spanning(self.unknown.span[start:stop])
        return Spread(Factor(self.finite.basis[start:stop], self.finite.weights), unknown)

    def above(self, other: "Spread") -> "Spread":
        """The joint spread of two linear functions of the same sources."""
        finite = Factor(jnp.vstack([self.finite.basis, other.finite.basis]), self.finite.weights)
        if self.unknown is None or other.unknown is None:
            return Spread(finite)
        return Spread(finite, self.unknown.spanning(jnp.vstack([self.unknown.span, other.unknown.span])))

    def plus(self, noise: Factor) -> "Spread":
        """The spread after adding independent noise."""
        return Spread(self.finite.plus(noise), self.unknown)

    def compressed(self) -> "Spread":
        """The same spread with a square basis."""
        return Spread(compress(self.finite), self.unknown)

    def resized(self, width: int) -> "Spread":
        """The same spread with ``width`` columns, since a loop's carry cannot change shape."""
        basis, weights = self.finite if len(self.finite.weights) <= width else compress(self.finite)
        spare = (0, width - len(weights))
        return Spread(Factor(jnp.pad(basis, ((0, 0), spare)), jnp.pad(weights, spare)), self.unknown)

    def identified(self) -> Array:
        """Whether no direction is unknown any more."""
        return jnp.array(True) if self.unknown is None else jnp.all(self.unknown.span == 0)


class Gain(NamedTuple):
    """What turns an innovation ``e`` into a correction and a likelihood.

    The correction is ``matrix @ e``. ``whiten @ e`` is standard normal and ``color`` maps it
    back, both with zeros for entries that carry no information. ``identifying`` says that the
    reading settled an unknown direction, so that no size of it is surprising.
    """

    matrix: Array
    whiten: Array
    color: Array
    log_scale: Array
    identifying: Array

    def distance(self, innovation: Array) -> Array:
        """The Mahalanobis length of an innovation."""
        return length(dot(self.whiten, innovation))

    def log_density(self, innovation: Array) -> Array:
        """The normal log-density, which saturates rather than overflow on absurd readings."""
        largest = float(jnp.finfo(innovation.dtype).max) ** 0.5 * 1e-4
        white = jnp.clip(dot(self.whiten, innovation), -largest, largest)
        return self.log_scale - 0.5 * total(white * white)


_Elimination = tuple[Array, Array, Array, Array]


def _drop_rounding(span: Array, before: Array) -> Array:
    """Zero the rows that cancellation has reduced to rounding error."""
    survives = total(span * span) > jnp.finfo(span.dtype).eps * total(before * before)
    return jnp.where(survives[:, None], span, 0)


def condition(
    spread: Spread, observation: Array, noise: Factor, observed: Array, amplitude: float | None = None
) -> tuple[Gain, Spread]:
    """Condition on ``observation @ x + noise``, one observed coordinate at a time.

    The readings and the states are rows of loadings on independent sources, and each reading is
    projected out of the rows below it. What remains of the states is Joseph's form of the
    posterior, as a factor. A reading that loads on an unknown direction is projected along that
    direction, which is the exact diffuse update of Koopman and Durbin. States beyond the
    columns of ``observation`` are not observed, and are updated along with the others.
    """
    count, size, dtype = len(observation), len(spread.finite.basis), observation.dtype
    seen = spread.rows(0, observation.shape[1]).mapped(jnp.where(observed[:, None], observation, 0))
    sources = seen.finite.plus(Factor(jnp.where(observed[:, None], noise.basis, 0), noise.weights))
    width, index = len(sources.weights), jnp.arange(count + size)
    states = jnp.pad(spread.finite.basis, ((0, 0), (0, len(noise.weights))))
    floor = rounding_floor(sources.basis, sources.weights, amplitude)

    # The identity on the right records the row operations, which are the gain.
    blocks = [jnp.vstack([sources.basis, states]), jnp.eye(count + size, count, dtype=dtype) * observed]
    if spread.unknown is not None and seen.unknown is not None:
        blocks.append(jnp.vstack([seen.unknown.span, spread.unknown.span]))
        unknown_floor = jnp.finfo(dtype).eps * total(blocks[2] ** 2)

    def project(j: Array | int, carry: _Elimination) -> _Elimination:
        rows, lower, pivots, fresh = carry
        inner = inner_products(rows[:, :width], rows[j, :width] * sources.weights)
        lowest, here = floor[j], index[:count] == j
        if spread.unknown is not None:
            overlap = inner_products(rows[:, width + count :], rows[j, width + count :])
            identifies = overlap[j] > unknown_floor[j]
            inner, lowest = jnp.where(identifies, overlap, inner), jnp.where(identifies, 0, lowest)
            fresh = fresh | (here & identifies)
        slope = jnp.where(index > j, ratio(inner, inner[j], lowest), 0)
        pivots = jnp.where(here & ~(inner[j] <= lowest), inner[j], pivots)
        return rows - slope[:, None] * rows[j], lower + jnp.where(here, slope[:count, None], 0), pivots, fresh

    start = jnp.hstack(blocks), jnp.eye(count, dtype=dtype), jnp.zeros(count, dtype), jnp.zeros(count, bool)
    rows, lower, pivots, fresh = repeat(count, project, start)

    unknown = None
    if spread.unknown is not None:
        left = spread.unknown.rank - total(fresh.astype(dtype))
        span = _drop_rounding(rows[count:, width + count :], spread.unknown.span)
        unknown = Unknown(jnp.where(left > 0, span, 0), lax.stop_gradient(left), spread.unknown.settling)
    operations = rows[:, width : width + count]
    log_scale = -0.5 * total(jnp.log(jnp.where(pivots == 0, 1, 2 * jnp.pi * pivots)))
    variances = jnp.where(fresh, 0, pivots)
    whiten, color = root(ratio(1.0, variances))[:, None] * operations[:count], lower * root(variances)
    gain = Gain(-operations[count:], whiten, color, log_scale, jnp.any(fresh))
    return gain, Spread(Factor(rows[count:, :width], sources.weights), unknown)


class Link(NamedTuple):
    """A state given the next one: ``mean + slope @ (next - anchor)``, with ``residual`` spread."""

    mean: Array
    anchor: Array
    slope: Array
    residual: Factor


def link(spread: Spread, transition: Array, noise: Factor, vast: Array, amplitude: float) -> tuple[Array, Factor]:
    """The ``slope`` and ``residual`` of a state given ``transition @ state + noise``."""
    gain, rest = condition(spread, transition, noise, jnp.ones(len(transition), bool), amplitude)
    return gain.matrix, rest.bounded(vast)
