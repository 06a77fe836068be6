"""Covariances as plain matrices.

For a large state they are several times faster than factors, but their subtractions lose digits.
So each update checks that half of the digits are left. If one fails, the verb starts again with
factors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import SMALL, diagonal, dot, ldl, stored, total
from jrobkal.backend.shifts import Transition
from jrobkal.numerics.arithmetic import ratio, root, sandwich, symmetrize, zeroed
from jrobkal.numerics.diffuse import Elimination
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.gain import Gain, inverse_deviations, log_scales


class Matrix(NamedTuple):
    """A covariance as a plain matrix. ``covariance.Form`` describes the methods.

    Attributes:
        matrix: The covariance.
        peak: The largest variance that each state has had, which bounds its rounding error.
        accurate: Whether every update so far has kept half of its digits.

    Only a state's covariance has the last two. That of a noise does not.
    """

    matrix: Array
    peak: Array | None = None
    accurate: Array | None = None

    @staticmethod
    def of_prior(matrix: Array) -> "Matrix":
        """Start a state's covariance."""
        return Matrix(matrix, lax.stop_gradient(diagonal(matrix)), jnp.array(True))

    @property
    def spare(self) -> int:
        return 0

    def dense(self) -> Array:
        return self.matrix

    def factored(self) -> Factor:
        return factorize(self.matrix, strict=False)

    def like(self, matrix: Array) -> "Matrix":
        return Matrix(matrix)

    def holding(self, other: "Matrix | Factor") -> "Matrix":
        return other if isinstance(other, Matrix) else self._replace(matrix=other.dense())

    def variances(self) -> Array:
        return diagonal(self.matrix)

    def is_diagonal(self) -> Array:
        return jnp.all(jnp.eye(len(self.matrix), dtype=bool) | (self.matrix == 0))

    def mapped(self, matrix: Array) -> "Matrix":
        return Matrix(sandwich(matrix, self.matrix))

    def moved(self, transition: Transition) -> "Matrix":
        return self._replace(matrix=transition.sandwich(self.matrix))

    def scaled(self, scale: Array | float) -> "Matrix":
        return self._replace(matrix=self.matrix * scale)

    def plus(self, other: "Matrix | Factor") -> "Matrix":
        return self._replace(matrix=self.matrix + other.dense())

    def compressed(self, spare: int = 0) -> "Matrix":
        return self

    def conditioned(
        self,
        observation: Array,
        noise: "Matrix | Factor",
        elimination: Elimination,
        tolerance: Array | float | None = None,
        disturbance: Array | None = None,
    ) -> tuple[Gain, "Matrix"]:
        cross = dot(observation, self.matrix)
        among = dot(cross, observation.T) + noise.dense()
        filtered, cross = elimination.of_covariance(self.matrix, cross, among)
        lower, inverse, variances = ldl(elimination.of_readings(elimination.of_readings(among).T))
        decorrelate = dot(inverse, elimination.of_readings(jnp.eye(len(among), dtype=among.dtype)))
        covariances = dot(decorrelate, cross)
        slopes = ratio(covariances, variances[:, None])
        filtered = symmetrize(filtered - dot(*stored((slopes.T, covariances))))
        # Rounding may leave a state that is known exactly with a variance just below zero.
        filtered = zeroed(filtered, jnp.eye(len(filtered), dtype=bool) & (filtered < 0))
        matrix = dot(slopes.T, decorrelate)
        gain = Gain(
            matrix=matrix if elimination.gain is None else matrix + elimination.gain,
            decorrelate=decorrelate,
            correlate=lower,
            variances=variances,
            scales=inverse_deviations(variances),
            rounding=jnp.zeros_like(variances),
            log_scale=total(log_scales(variances)),
            identifying=jnp.array(False),
        )
        checked = self._checked(observation, noise.variances(), variances, elimination)
        return gain, checked._replace(matrix=filtered)

    def _checked(
        self, observation: Array, noise: Array, variances: Array, elimination: Elimination
    ) -> "Matrix":
        """Record whether an update keeps its digits. ``variances`` are those of its residuals."""
        assert self.peak is not None
        assert self.accurate is not None
        peak = jnp.maximum(self.peak, lax.stop_gradient(self.variances()))
        largest = elimination.of_sizes(root(dot(observation**2, peak) + noise)) ** 2
        # A reading leaves its signal with about the noise's variance. Without noise the result is
        # singular, which only float64 represents closely enough.
        noiseless = jnp.inf if jnp.finfo(noise.dtype).bits > 32 else 0
        least = jnp.minimum(variances, jnp.where(noise > 0, noise, noiseless))
        # For a small model factors cost little more, so it must keep more digits.
        share = 0.5 if len(peak) > SMALL else 0.75
        accurate = keeps_digits(largest, jnp.where(elimination.informs, least, jnp.inf), share)
        return self._replace(peak=peak, accurate=self.accurate & accurate)


def keeps_digits(largest: Array, result: Array, share: float = 0.5) -> Array:
    """Tell whether differences of numbers up to ``largest`` keep this share of their digits."""
    return jnp.all(float(jnp.finfo(result.dtype).eps) ** (1 - share) * largest < result)


def stays_semidefinite(cov: Array) -> Array:
    """Tell whether a covariance is so far from singular that float32 cannot make it indefinite."""
    if jnp.finfo(cov.dtype).bits > 32:
        return jnp.array(True)
    cov = lax.stop_gradient(cov)
    margin = 64 * float(jnp.finfo(cov.dtype).eps)
    lowered = jnp.where(cov == 0, 1, (1 - margin) * cov)
    # A lost pivot is raised to two roundings of its variance, so half of the margin tells it apart.
    tested = jnp.where(jnp.eye(len(cov), dtype=bool), lowered, cov)
    return jnp.all(ldl(tested)[2] > 0.5 * margin * diagonal(tested))


def is_accurate(tree: Any) -> Array:
    """Tell whether all the states' covariances in a pytree can be trusted. Factors always can."""
    accurate = jnp.array(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Matrix)):
        if isinstance(node, Matrix) and node.accurate is not None:
            accurate &= node.accurate.all()
            if node.matrix.ndim == 2:
                accurate &= stays_semidefinite(node.matrix)
    return accurate
