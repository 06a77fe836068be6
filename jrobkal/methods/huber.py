"""Huber's filter, as the iteratively saturated Kalman filter of Yang and Boyd.

From the prediction ``x⁰``, with ``H_y`` clipping in the norm of ``V⁻¹`` and ``H_x`` in that of
``P⁻¹``:

    xᵏ = xᵏ⁻¹ + M H_y(y − Z xᵏ⁻¹) + (I − M Z) H_x(x⁰ − xᵏ⁻¹)

Each ``xᵏ − x⁰`` is ``M a`` for some innovation ``a``, and its squared norm is ``a' Δ⁻¹ Z M a``. So
the iteration runs on ``a``, and never inverts ``P``.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot, total
from jrobkal.backend.loops import repeat
from jrobkal.data.inputs import count, positive
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.update import (
    Correction,
    Update,
    covariances_of,
    noise_whitener,
    sensors_present,
)
from jrobkal.numerics.arithmetic import clipped_share, gram, length, root
from jrobkal.numerics.nodes import field
from jrobkal.numerics.types import Number

# The default limit also grows with the innovation's variance, beyond so many times the noise's.
_ROOM = 3.0


class _Norms(NamedTuple):
    """``Z M``, the matrix that whitens a reading, and ``Δ⁻¹ Z M``."""

    explained: Array
    of_reading: Array
    of_state: Array


class Huber(Resistant):
    """What ``huber`` returns."""

    obs_limit: Array
    state_limit: Array
    iterations: int = field(static=True)
    follows_sensors: bool = field(static=True, default=False)

    _has_clipping_error = True

    shifts_along_gain: ClassVar[bool] = True

    def prepare_step(self, update: Update) -> _Norms:
        """Compute the matrices that the readings' values do not affect."""
        pairs = update.observed[:, None] & update.observed[None]
        explained = jnp.where(pairs, dot(update.observation, update.gain), 0)
        of_reading = noise_whitener(update)
        if self.follows_sensors:
            expected = total(total(dot(of_reading, covariances_of(update).gain.color) ** 2))
            of_reading /= jnp.sqrt(
                jnp.maximum(sensors_present(update), expected - _ROOM * sensors_present(update))
            )
        return _Norms(
            explained=explained,
            of_reading=of_reading,
            of_state=dot(gram(covariances_of(update).gain.whiten.T), explained),
        )

    def correct(self, update: Update) -> Correction:
        """Iterate the clipped update."""
        norms = update.step_constants

        def improve(_: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            taken = carry[0]
            explained = dot(norms.explained, taken)
            residual = update.innovation - explained
            weight = clipped_share(length(dot(norms.of_reading, residual)), self.obs_limit)
            moved = root(jnp.sum(taken * dot(norms.of_state, taken)))
            pull = clipped_share(moved, self.state_limit)
            return taken + weight * residual - pull * (taken - explained), weight

        # The first round starts at the prediction, where only the reading pulls.
        weight = clipped_share(length(dot(norms.of_reading, update.innovation)), self.obs_limit)
        taken, weight = repeat(self.iterations - 1, improve, (weight * update.innovation, weight))
        return Correction(dot(update.gain, taken), weight)


def huber(
    obs_limit: Number | None = None, *, state_limit: Number = 1.0, iterations: int = 2
) -> Huber:
    """Build the filter that takes a few steps toward the minimum of Huber's loss on both noises.

    It keeps Kalman's covariances, so a batch shares them. They are its ``ideal_cov``.

    Args:
        obs_limit: Where the reading's loss turns linear, in standard deviations of its noise. By
            default that is 2.5 times the root of the number of observed coordinates, and more
            where the prediction is far less certain than the reading.
        state_limit: The same for the state, in standard deviations of the prediction.
        iterations: The number of steps. With more, a lasting change is followed sooner.

    Examples:
        >>> out = rk.filter(rk.huber(iterations=1), rk.local_level(0.0, 1.0), [0.0, 100.0])
        >>> out.mean.ravel().round(3).tolist()
        [0.0, 1.25]

    Reference:
        A. Yang and S. Boyd (2025), Iteratively Saturated Kalman Filtering, arXiv 2507.00272.
    """
    return Huber(
        obs_limit=positive("obs_limit", 2.5 if obs_limit is None else obs_limit),
        state_limit=positive("state_limit", state_limit),
        iterations=count("iterations", iterations, 1),
        follows_sensors=obs_limit is None,
    )
