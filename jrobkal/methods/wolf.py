"""The weighted observation likelihood filter (WoLF)."""

import dataclasses
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal, dot, total
from jrobkal.calibration.clipping import Norm, read_norm
from jrobkal.data.inputs import positive
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.update import Correction, Update, noise_whitener, sensors_present
from jrobkal.models.base import Model
from jrobkal.numerics.arithmetic import length, ratio
from jrobkal.numerics.nodes import field
from jrobkal.numerics.types import NormLike, Number


class Wolf(Resistant):
    """What ``wolf`` returns."""

    c: Array
    norm: Norm = field(tuned=False)
    follows_sensors: bool = field(static=True, default=False)

    changes_cov: ClassVar[bool] = True
    shifts_along_gain: ClassVar[bool] = True

    def check_model(self, model: Model) -> None:
        """Check that the norm fits the innovation."""
        self.norm.check(model.obs_dim, "the innovation")

    def correct(self, update: Update) -> Correction:
        """Do Kalman's update with ``V (1 + |e|² / c²)`` in place of ``V``."""
        if self.norm.name == "mahalanobis":
            size = update.distance
        elif self.norm.name == "noise":
            size = length(dot(noise_whitener(update), update.innovation))
        else:
            size = self.norm.length(update.innovation)
        if self.follows_sensors:
            size /= jnp.sqrt(sensors_present(update))
        # Beyond this the weight is 0 to working precision, and its square would overflow.
        relative = jnp.minimum(size / self.c, float(jnp.finfo(size.dtype).eps) ** -2)
        excess = jnp.where(self.c > 0, relative * relative, jnp.nan)
        # Inflating V does little where it is a small part of Δ, so report the share of the gain
        # that is left.
        shares = 1 / (1 + excess * ratio(diagonal(update.obs_cov), diagonal(update.innovation_cov)))
        weight = 1 - total(jnp.where(update.observed, 1 - shares, 0)) / sensors_present(update)
        correction = update.downweighted(1 / (1 + excess))
        return dataclasses.replace(correction, weight=weight, obs_weight=shares)


def wolf(c: Number | None = None, *, norm: NormLike | Literal["noise"] = "mahalanobis") -> Wolf:
    """Build WoLF with inverse multi-quadric weights, where ``V`` becomes ``V (1 + |e|² / c²)``.

    The result's weights are the shares of Kalman's gain that this leaves. Where the model has
    no observation noise they are 1, since no reading can then be discounted.

    Args:
        c: The size of innovation at which a reading's variance is doubled. By default it is 3
            times the root of the number of observed coordinates.
        norm: How ``e`` is measured: ``"mahalanobis"``, in its own standard deviations;
            ``"noise"``, in those of the reading's noise, as in the published filter;
            ``"euclidean"``, in the data's units; or by a ``(q, q)`` matrix.

    Examples:
        >>> out = rk.filter(rk.wolf(2.0, norm="euclidean"), rk.local_level(1.0, 1.0), [0.0, 2.0])
        >>> out.weight.tolist()
        [1.0, 0.75]

    Reference:
        G. Duran-Martin et al. (2024), Outlier-robust Kalman Filtering through Generalised Bayes.
    """
    return Wolf(positive("c", 3.0 if c is None else c), read_norm(norm, "noise"), c is None)
