"""The covariances of one Kalman step as plain matrices: the equations of ``kalman.py``, without its factors.

That is several times faster, but subtraction loses digits. So each step
checks that half of them are left, and where one is not sound the verb starts again with factors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import SMALL, diagonal, dot, product, stored
from jrobkal.backend.batches import shortcut
from jrobkal.backend.loops import repeat
from jrobkal.backend.sums import total
from jrobkal.numerics.arithmetic import ratio, root, symmetrize
from jrobkal.numerics.covariance import Covariance, Unknown
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.kalman import CovarianceStep, Gain

# What is left of an infinite variance is rounding error below this many roundings of its largest value so far.
_ROUNDINGS = 256


class Matrix(NamedTuple):
    """A covariance with the methods of a ``Factor``."""

    matrix: Array

    def dense(self) -> Array:
        """The matrix."""
        return self.matrix

    def variances(self) -> Array:
        """Its diagonal."""
        return diagonal(self.matrix)

    def trace(self) -> Array:
        """The sum of the variances."""
        return total(self.variances())

    def mapped(self, matrix: Array) -> "Matrix":
        """The covariance of ``matrix @ x``."""
        return Matrix(symmetrize(product(product(matrix, self.matrix), matrix.T)))


class Infinite(NamedTuple):
    """The part of a covariance that an unknown start multiplies by κ; as in ``Unknown``.

    ``reach`` is the largest that each of its standard deviations has been, which bounds their rounding.
    """

    matrix: Array
    reach: Array
    rank: Array
    settling: Array

    def without_rounding(self) -> "Infinite":
        """With zeros for the states of which only rounding error is left."""
        variances = lax.stop_gradient(Matrix(self.matrix).variances())
        left = stored((variances > _ROUNDINGS * jnp.finfo(variances.dtype).eps * self.reach**2) & (self.rank > 0))
        return self._replace(
            matrix=jnp.where(left[:, None] & left[None], self.matrix, 0),
            reach=jnp.maximum(self.reach, root(variances)),
            rank=jnp.where(jnp.any(left), self.rank, 0),
        )


class DenseCovariance(NamedTuple):
    """A ``Covariance`` of matrices. ``sound`` says that no step so far has lost too many digits."""

    finite: Matrix
    unknown: Infinite | None
    sound: Array

    def dense(self, vast: Array) -> Array:
        """The covariance as a matrix, with ``vast`` standing in for κ."""
        return self.finite.matrix if self.unknown is None else self.finite.matrix + vast * self.unknown.matrix

    def mapped(self, matrix: Array) -> "DenseCovariance":
        """The covariance of ``matrix @ x``."""

        def infinite(unknown: Infinite) -> Infinite:
            reach = dot(jnp.abs(lax.stop_gradient(matrix)), unknown.reach)
            return unknown._replace(matrix=Matrix(unknown.matrix).mapped(matrix).matrix, reach=reach).without_rounding()

        def nothing(unknown: Infinite) -> Infinite:
            zeros = jnp.zeros((len(matrix), len(matrix)), matrix.dtype)
            return unknown._replace(matrix=zeros, reach=zeros[0])

        unknown = self.unknown and shortcut(self.identified(), nothing, infinite, self.unknown)
        return DenseCovariance(self.finite.mapped(matrix), unknown, self.sound)

    def plus(self, noise: Factor) -> "DenseCovariance":
        """The covariance after adding independent noise."""
        return self._replace(finite=Matrix(self.finite.matrix + noise.dense()))

    def identified(self) -> Array:
        """Whether no direction is unknown any more."""
        return jnp.array(True) if self.unknown is None else self.unknown.rank == 0

    def factored(self) -> Covariance:
        """The same as factors, for the rare work that needs them."""
        finite = factorize(self.finite.matrix, strict=False)
        if self.unknown is None:
            return Covariance(finite)
        basis, weights = factorize(self.unknown.matrix, strict=False)
        return Covariance(finite, Unknown(basis * root(weights)[None], self.unknown.rank, self.unknown.settling))


def as_factors(step: CovarianceStep) -> CovarianceStep:
    """The step with its covariances as factors, whichever form they had."""
    both: dict[str, Any] = {"predicted": step.predicted, "filtered": step.filtered}
    both = {name: x.factored() if isinstance(x, DenseCovariance) else x for name, x in both.items()}
    return step._replace(**both)


def keeps_digits(largest: Array, result: Array, share: float = 0.5) -> Array:
    """Whether results that are differences of numbers up to ``largest`` have this share of their digits."""
    return jnp.all(float(jnp.finfo(result.dtype).eps) ** (1 - share) * largest < result)


class Identified(NamedTuple):
    """What one step's readings settle of an unknown start, which the finite variances do not affect.

    Row ``j`` of ``columns`` is reading ``j``'s infinite covariance with the readings and the states, given the
    earlier readings; or 0 if it settles nothing. ``clear`` says that no such decision was a close one.
    """

    predicted: Infinite
    filtered: Infinite
    columns: Array
    clear: Array


def _columns(cov: Array, observation: Array, noise: Array | float, observed: Array) -> Array:
    """Each reading's covariance with the readings and the states; 0 for the missing ones."""
    cross = product(observation, cov)
    among = jnp.where(observed[None], product(cross, observation.T) + noise, 0)
    return jnp.where(observed[:, None], jnp.hstack([among, cross]), 0)


def identify(predicted: Infinite, rows: Array, observed: Array) -> Identified:
    """Learn the readings ``rows @ x`` in turn."""
    count, dtype, index = len(rows), rows.dtype, jnp.arange(len(rows))
    bound = dot(jnp.abs(lax.stop_gradient(rows)), predicted.reach) ** 2

    def learn(j: Array | int, columns: Array) -> Array:
        own = jnp.where(columns[j, j] > _ROUNDINGS * jnp.finfo(dtype).eps * bound[j], columns[j], 0)
        later = columns - jnp.outer(jnp.where(index > j, ratio(own[:count], own[j]), 0), own)
        return jnp.where((index == j)[:, None], own[None], later)

    columns = repeat(count, learn, _columns(predicted.matrix, rows, 0.0, observed), 2)
    pivots, states = diagonal(columns), columns[:, count:]
    left = stored(symmetrize(predicted.matrix - product(*stored((states.T, ratio(states, pivots[:, None]))))))
    rank = lax.stop_gradient(predicted.rank - total((pivots > 0).astype(dtype)))
    clear = keeps_digits(bound, jnp.where(pivots > 0, pivots, jnp.inf))
    return Identified(predicted, predicted._replace(matrix=left, rank=rank).without_rounding(), columns, clear)


def update(
    predicted: Matrix, rows: Array, noise: Array, least: Array, infinite: Array | None, observed: Array
) -> tuple[Gain, Matrix, Array]:
    """The gain, ``Σ``, and whether they are sound; one observed coordinate at a time.

    Take the joint covariance ``J`` of the readings and the states. If ``c`` is reading ``j``'s column, ``f``
    its variance and ``k`` everyone's regression on it, to learn that reading is

        J  −=  k h' + h k',        h = c − ½ f k.

    That also holds where ``infinite``, the columns of ``identify``, decides ``k``. ``rows`` and ``noise`` are
    ``Z`` and ``V``, and ``least`` is from ``least_variances``.
    """
    count, size, dtype = *rows.shape, rows.dtype
    index = jnp.arange(count + size)
    identifying = index[:count] < 0 if infinite is None else diagonal(infinite) > 0

    def learn(j: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        finite, on_readings, slopes, halves, variances = carry
        deciding = finite[j] if infinite is None else jnp.where(identifying[j], infinite[j], finite[j])
        slope, here = jnp.where(index >= j, ratio(deciding, deciding[j]), 0), index[:count] == j
        half = finite[j] - 0.5 * finite[j, j] * slope
        return (
            finite - jnp.outer(slope[:count], half) - jnp.outer(half[:count], slope),
            on_readings - jnp.outer(on_readings[:, j], jnp.where(index > j, slope, 0)),
            jnp.where(here[:, None], slope[None], slopes),
            jnp.where(here[:, None], half[None], halves),
            jnp.where(here, deciding[j], variances),
        )

    finite = _columns(predicted.matrix, rows, noise, observed)
    on_readings = jnp.where(observed[:, None], jnp.eye(count, count + size, dtype=dtype), 0)
    blank = jnp.zeros_like(finite)
    start: tuple[Array, ...] = finite, on_readings, blank, blank, blank[:, 0]
    _, on_readings, slopes, halves, variances = repeat(count, learn, start, 2)

    filtered = symmetrize(predicted.matrix - product(*stored((slopes[:, count:].T, 2 * halves[:, count:]))))
    # Rounding may leave a state that is known exactly with a variance just below 0.
    filtered = jnp.where(jnp.eye(size, dtype=bool) & (filtered < 0), filtered - lax.stop_gradient(filtered), filtered)
    informs = jnp.where(identifying, 0, variances)
    gain = Gain(
        matrix=-on_readings[:, count:].T,
        whiten=root(ratio(1.0, informs))[:, None] * on_readings[:, :count].T,
        color=slopes[:, :count].T * root(informs)[None],
        log_scale=-0.5 * total(jnp.log(jnp.where(variances > 0, 2 * jnp.pi * variances, 1))),
        identifying=jnp.any(identifying),
        exact=jnp.zeros_like(noise),
        lost=jnp.zeros_like(variances),
    )
    least = jnp.where(observed, jnp.where(identifying, least, jnp.minimum(least, variances)), jnp.inf)
    largest = largest_variances(predicted, rows) + diagonal(noise)
    # For a small model factors cost little more, so it may lose less.
    return gain, Matrix(filtered), keeps_digits(largest, least, 0.5 if size > SMALL else 0.75)


def largest_variances(cov: Matrix, rows: Array) -> Array:
    """A bound on the numbers that go into the variances of ``rows @ x``."""
    return total(jnp.abs(rows) * root(cov.variances())[None]) ** 2


def least_variances(rows: Array, state_cov: Array, obs_cov: Array) -> Array:
    """The least that each reading's variance can be. Rounding stays in a covariance, so it must be small beside it."""
    own = diagonal(obs_cov)
    return jnp.where(own > 0, own, total(product(rows, state_cov) * rows))
