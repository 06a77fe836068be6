"""Expectations over ``R = |B ξ|`` for standard normal ``ξ``, a root of a weighted χ² sum.

With ``N = B'B``, the moment generating function of ``R²`` is ``det(I - 2zN)^(-1/2)``, and
``E f(R²)`` is its contour integral against the Laplace transform of ``f``. The contour is a
hyperbola through the saddle point, sampled by the trapezoid rule in a sinh parameter. The error
is then relative, far into the tail, for weights that are zero, equal or decades apart.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, eigenvectors, matmul, total
from jrobkal.numerics.arithmetic import ratio

_NODES = 64
_OPENING = math.pi / 5
# Below this height the expectations are linear in it to one part in a million.
_SMALLEST_HEIGHT = 1e-3

# Both transforms are Stieltjes integrals, ∫ density(t) exp(-t) / (t + ζ) dt, on these nodes.
_STEP = 0.4
_GRID = np.arange(-19.5, 3.9, _STEP)
_POLES = np.exp(_GRID - np.exp(-_GRID - 16))
_MEASURE = _STEP * _POLES * (1 + np.exp(-_GRID - 16)) * np.exp(-_POLES)
_OVERSHOOT = _MEASURE / (2 * np.sqrt(np.pi * _POLES))
_LOSS = _MEASURE * (2 * np.sqrt(_POLES / np.pi) - _POLES)


class Normal(NamedTuple):
    """The law for rank one, ``R = |ξ|``, in closed form."""

    def overshoot(self, b: Array) -> Array:
        """Return ``E (R - b)₊``."""
        return math.sqrt(2 / math.pi) * jnp.exp(-0.5 * b * b) - b * erfc(b / math.sqrt(2))

    def loss(self, b: Array) -> Array:
        """Return ``E (R - b)₊²``."""
        return erfc(b / math.sqrt(2)) - b * self.overshoot(b)

    def frozen(self) -> "Normal":
        """Return the law for use where no gradient is needed."""
        return self


class WeightedChi(NamedTuple):
    """The law for any rank, with ``E R² = 1``, in the eigenvectors of ``N``.

    Eigenvectors have no derivative where eigenvalues repeat. So they are held fixed, and
    ``coupling``, the off-diagonal of ``N``, is zero in value but carries the derivative.
    """

    weights: Array
    loss_form: Array
    coupling: Array | None

    def frozen(self) -> "WeightedChi":
        """Return a cheaper form of the law, for use where no gradient is needed."""
        return WeightedChi(self.weights, self.loss_form, None)

    def overshoot(self, b: Array) -> Array:
        """Return ``E (R - b)₊``."""
        height = jnp.maximum(b, _SMALLEST_HEIGHT)
        _, terms = self._integrand(height, _OVERSHOOT)
        return height * terms.sum().imag + (height - b)

    def loss(self, b: Array) -> Array:
        """Return ``E [ξ' H ξ (1 - b/R)₊²]``, where ``H`` is ``loss_form``.

        That is ``E (R - b)₊²`` when ``H`` is ``N``.
        """
        height = jnp.maximum(b, _SMALLEST_HEIGHT)
        z, terms = self._integrand(height, _LOSS)
        weights = self.weights.astype(z.dtype)[None]
        loss_form = self.loss_form.astype(z.dtype)
        resolvent = 1 / (1 - 2 * z[:, None] * weights)
        tilted = (resolvent * diagonal(loss_form)[None]).sum(-1)
        if self.coupling is not None:
            # (I - 2zN)⁻¹ to second order in the coupling.
            coupling = self.coupling.astype(z.dtype)[None]
            step = 2 * z[:, None, None] * resolvent[:, :, None] * coupling
            terms_in_step = loss_form[None] * (step + matmul(step, step)) * resolvent[:, None, :]
            tilted = tilted + terms_in_step.sum((1, 2))
        value = (terms * tilted).sum().imag
        return value + (1 - b / height) * (jnp.trace(self.loss_form) - value)

    def _integrand(self, b: Array, density: np.ndarray) -> tuple[Array, Array]:
        z, dz = _contour(lax.stop_gradient(self.weights), lax.stop_gradient(b * b))
        zeta = lax.complex(b * b * z.real, b * b * z.imag)
        # Real arithmetic vectorizes where complex division and logarithms do not.
        across = _POLES.astype(b.dtype)[None] + zeta.real[:, None]
        share = density.astype(b.dtype)[None] / (across * across + zeta.imag[:, None] ** 2)
        transform = lax.complex(total(share * across), -zeta.imag * total(share))
        real = 1 - 2 * jnp.outer(self.weights, z.real)
        imaginary = -2 * jnp.outer(self.weights, z.imag)
        log_modulus = 0.5 * jnp.log(real**2 + imaginary**2).sum(0)
        log_det = lax.complex(log_modulus, jnp.arctan2(imaginary, real).sum(0))
        if self.coupling is not None:
            resolvent = 1 / lax.complex(real, imaginary)
            squares = (self.coupling**2).astype(z.dtype)
            pairs = resolvent[:, None] * resolvent[None] * squares[..., None]
            log_det = log_det - 2 * z * z * pairs.sum((0, 1))
        return z, jnp.exp(-0.5 * log_det - zeta) * transform * dz / z


Law = Normal | WeightedChi


def _contour(weights: Array, threshold: Array) -> tuple[Array, Array]:
    """Return the upper half of the contour, and its quadrature weights over π."""
    edge = 0.5 / weights.max()
    # Many equal weights make a pole of high order, which the contour must pass more steeply.
    opening = min(_OPENING, 1.3 / math.sqrt(len(weights)))
    nodes = round(_NODES * _OPENING / opening)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (bracket[0] + bracket[1])
        beyond = (weights / (1 - 2 * middle * weights)).sum() > threshold + 1.5 / middle
        return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

    low, high = loops.fori_loop(0, 11, halve, (jnp.zeros_like(edge), edge))
    saddle = 0.5 * (low + high)
    curvature = 2 * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + 1.5 / saddle**2
    width = 1.5 * lax.rsqrt(curvature)
    reach = jnp.maximum(jnp.log(80 / (threshold * width)), 3.0) + math.log(_OPENING / opening)
    step = reach / nodes
    growth = jnp.exp(step * (jnp.arange(nodes, dtype=edge.dtype) + 0.5))
    cosh = 0.5 * (growth + 1 / growth)
    sinh = 0.5 * (growth - 1 / growth)
    sine = math.sin(opening)
    cosine = math.cos(opening)
    z = lax.complex(saddle + width * sine * (cosh - 1), width * cosine * sinh)
    measure = width * step / math.pi
    return z, lax.complex(measure * sine * sinh, measure * cosine * cosh)


def standard_law(squared_norm: Array, loss_form: Array) -> WeightedChi:
    """Return the law for ``N = squared_norm``, with both matrices scaled to trace 1."""

    def standardized(matrix: Array) -> Array:
        # A vanishing matrix has no shape, and any stand-in gives the same height.
        stand_in = jnp.eye(len(matrix), dtype=matrix.dtype) / len(matrix)
        scaled = ratio(matrix, jnp.trace(matrix))
        return jnp.where(jnp.trace(scaled) == 0, stand_in, scaled)

    squared_norm = standardized(squared_norm)
    vectors = eigenvectors(squared_norm)
    rotated = dot(vectors.T, dot(squared_norm, vectors))
    weights = diagonal(rotated)
    # Rounding must not leave a negative weight, which would put a singularity left of the origin.
    weights = weights - lax.stop_gradient(jnp.minimum(weights, 0))
    return WeightedChi(
        weights=weights,
        loss_form=dot(vectors.T, dot(standardized(loss_form), vectors)),
        coupling=rotated - jnp.diag(diagonal(rotated)),
    )
