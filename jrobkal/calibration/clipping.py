"""Which vector an rLS step clips, how it is measured, and the exact height for that step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.calibration import criteria
from jrobkal.calibration.law import Law, Normal, standard_law
from jrobkal.data.inputs import as_floats, choice
from jrobkal.models.base import Model
from jrobkal.models.checks import covariance
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import gram, length, ratio, root
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.factors import Factor, factorize, orthogonalize, regress_rows
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.nodes import Node, field


class Norm(Node):
    """The Euclidean norm, the Mahalanobis norm, or ``sqrt(z' matrix z)``."""

    matrix: Array | None
    name: str = field(static=True)

    def check(self, size: int, vector: str) -> None:
        """Raise unless the norm can measure a vector of this size."""
        if self.matrix is not None and self.matrix.shape != (size, size):
            raise ValueError(
                f"norm has shape {self.matrix.shape}, but it measures {vector}; give ({size}, "
                f"{size})"
            )

    def length(self, vector: Array) -> Array:
        """Return a vector's norm.

        This does not serve Mahalanobis's, which needs the vector's law.
        """
        metric = self.metric(vector[:, None])
        return length(vector if metric is None else dot(metric, vector))

    def metric(self, colored: Array) -> Array | None:
        """Return ``U`` such that ``|U z|`` is the norm of ``z = colored @ ξ``.

        None stands for the identity.
        """
        if self.matrix is not None:
            return factorize(self.matrix).square_root().T
        if self.name == "euclidean":
            return None
        # Gram-Schmidt on the rows whitens z.
        size, width = colored.shape
        weights = jnp.ones(width, colored.dtype)
        variances, _, combinations = regress_rows(colored, weights, size, _rank_tolerance(colored))
        return inverse_deviations(variances)[:, None] * combinations


def read_norm(norm: Any, *other_names: str) -> Norm:
    """Return the ``norm`` argument of a method or a calibration function."""
    if isinstance(norm, str):
        return Norm(None, choice("norm", norm, ("euclidean", "mahalanobis", *other_names)))
    matrix = jnp.atleast_1d(as_floats("norm", norm))
    return Norm(jnp.asarray(covariance("norm", matrix, matrix.shape[-1], varying=False)), "matrix")


def check_norm(norm: Norm, model: Model, kind: str) -> None:
    """Raise unless the norm fits the vector that this kind of filter clips."""
    if kind == "ao":
        norm.check(model.state_dim, "the state's correction")
    else:
        norm.check(model.obs_dim, "the observation's error")


def has_rank_one(model: Model, kind: str) -> bool:
    """Tell whether the shapes alone confine the clipped vector to a line."""
    return model.obs_dim == 1 or (kind == "ao" and model.state_dim == 1)


def _rank_tolerance(matrix: Array) -> float:
    """Return the relative size below which a direction counts as absent.

    Inverting one of size ``a`` amplifies rounding to ``eps / a``, and dropping it errs by ``a``.
    They balance at ``eps^(1/2)``; 5/8 leans toward keeping a faint sensor, at an error of
    ``eps^(3/8)``.
    """
    return float(jnp.finfo(matrix.dtype).eps) ** 0.625


def _noiseless_gain(covariances: CovarianceStep, norm: Norm) -> Array:
    """Return ``G = P Z' (Z P Z')⁺``, the gain of a noiseless reading."""
    observation = covariances.observation
    observed = covariances.observed
    count = len(observed)
    finite = covariances.predicted.finite
    # Only factors can tell which of several sensors are redundant.
    predicted = Covariance(finite if count == 1 else finite.factored())
    silent = Factor(observation[:, :0], observation[0, :0])
    gain, _ = kalman.update(predicted, observation, silent, observed, _rank_tolerance(observation))
    if count == 1:
        return gain.matrix
    # That gain trusts the first of several redundant sensors. Projecting onto the readings that
    # the state can produce makes it Moore and Penrose's, which trusts them all alike.
    weights = jnp.ones(count, observation.dtype)
    if norm.name == "mahalanobis":
        # Each sensor is measured in its own standard deviations, so that its unit does not matter.
        variances = finite.mapped(observation).variances() + diagonal(covariances.obs_cov)
        weights = ratio(1.0, variances)
    factor, orthogonal = orthogonalize(gain.color.T, weights, count)
    projector = gram(orthogonal.T, ratio(1.0, factor.weights)) * weights[None]
    full_rank = jnp.all((factor.weights > 0) == observed)
    return jnp.where(full_rank, gain.matrix, dot(gain.matrix, projector))


class Clipping(NamedTuple):
    """One step's clipped vector ``w = source @ e``, for the innovation ``e = color @ ξ``.

    Its norm is ``R = |metric @ w|``, and what is cut off moves the state by ``noiseless_gain``
    times it. None stands for the identity. ``R² = ξ' squared_norm ξ``, and ``loss_form`` is the
    same form for ``|noiseless_gain @ w|``.
    """

    source: Array
    metric: Array | None
    noiseless_gain: Array | None
    color: Array
    squared_norm: Array
    loss_form: Array
    error: Array
    error_in_norm: Array

    def scale(self) -> Array:
        """Return the root of ``E R²``."""
        return root(total(diagonal(self.squared_norm)))

    def largest_premium(self) -> Array:
        """Return what a height of 0 costs.

        Where Kalman's error is 0, any loss is an infinite share of it.
        """
        loss_form = total(diagonal(self.loss_form))
        return jnp.where((self.error <= 0) & (loss_form > 0), jnp.inf, ratio(loss_form, self.error))

    def law(self, rank_one: bool, *, in_norm: bool = False) -> Law:
        """Return the standardized law, with losses measured in the state or ``in_norm``."""
        if rank_one:
            return Normal()
        return standard_law(self.squared_norm, self.squared_norm if in_norm else self.loss_form)

    def rescale(self, height: Array) -> Array:
        """Return a standardized height in the data's units, without ``inf * 0``."""
        infinite = jnp.isinf(height)
        return jnp.where(infinite, jnp.inf, self.scale() * jnp.where(infinite, 0, height))

    def standardize(self, b: Array) -> Array:
        """Return the inverse of ``rescale``."""
        scale = self.scale()
        infinite = jnp.isinf(b)
        return jnp.where(infinite | (scale == 0), jnp.inf, ratio(jnp.where(infinite, 0, b), scale))

    def height_for_premium(self, premium: Array, rank_one: bool) -> Array:
        """Return b(δ), or 0 where even that costs less than δ."""
        largest = self.largest_premium()
        infinite = jnp.isinf(largest)
        share = jnp.where(infinite, 0, ratio(premium, jnp.where(infinite, 1, largest)))
        return self.rescale(criteria.height_at_loss(self.law(rank_one), share))

    def least_favorable_radius(
        self, low: Array, high: Array, rank_one: bool, criterion: str
    ) -> Array:
        """Return r₀, with the error measured in the norm that clips."""
        scale = self.scale()
        error = ratio(self.error_in_norm, scale * scale)
        error = jnp.where(scale == 0, 1 / jnp.finfo(scale.dtype).eps, error)
        law = self.law(rank_one, in_norm=True)
        return criteria.least_favorable(law, error, low, high, criterion)


def clipping(covariances: CovarianceStep, kind: str, norm: Norm) -> Clipping:
    """Return the clipped vector of rLS.AO (``M e``) or of rLS.IO (``e - Z M e``)."""
    gain = covariances.gain
    error = covariances.filtered.finite
    if kind == "ao":
        source = gain.matrix
        noiseless_gain = None
        measured = error
    else:
        # V Δ⁻¹ equals I - Z M, and is exactly 0 for a noiseless sensor.
        noise = jnp.where(covariances.observed[:, None], covariances.obs_cov, 0)
        source = dot(noise, gram(gain.whiten.T))
        noiseless_gain = _noiseless_gain(covariances, norm)
        observation = jnp.where(covariances.observed[:, None], covariances.observation, 0)
        measured = error.mapped(observation)
    colored = dot(source, gain.color)
    metric = norm.metric(colored)
    measured = measured if metric is None else measured.mapped(metric)
    in_norm = colored if metric is None else dot(metric, colored)
    in_state = colored if noiseless_gain is None else dot(noiseless_gain, colored)
    return Clipping(
        source=source,
        metric=metric,
        noiseless_gain=noiseless_gain,
        color=gain.color,
        squared_norm=gram(in_norm.T),
        loss_form=gram(in_state.T),
        error=total(error.variances()),
        error_in_norm=total(measured.variances()),
    )
