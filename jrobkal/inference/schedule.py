"""Kalman's covariances, gains and heights, which the data's values do not affect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.methods.protocol import Fields, Method
from jrobkal.models.base import Model
from jrobkal.models.frames import Frame, Geometry, prior_spread
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.numerics.gaussian import Spread
from jrobkal.numerics.small import dot
from jrobkal.numerics.trees import blank, time_series
from jrobkal.numerics.xla import for_whole_batch, total


class Entry(NamedTuple):
    """One step of the schedule."""

    geometry: Geometry
    prepared: Any
    covariances: Fields


class Progress(NamedTuple):
    """The latest entry, and how far its recursion is from a fixed point."""

    entry: Entry
    variances: Array
    contraction: Array
    calm_steps: Array
    settled: Array


def has_schedule(method: Method, model: Model) -> bool:
    """Whether the covariances depend on nothing but where the gaps are."""
    return isinstance(model, LinearModel) and not method.changes_cov


class Schedule:
    """The covariance recursion, which stops computing once it has converged."""

    def __init__(self, method: Method, model: Model, plan: Any) -> None:
        self.method, self.model = method, model
        self.converges = is_time_invariant(model) and not time_series(plan)
        # ``start`` needs the step's shapes, and jit lets it share that trace with the loop.
        self._entry = jax.jit(self._compute, inline=True) if self.converges else self._compute

    def _compute(self, spread: Spread, frame: Frame, plan: Any, observed: Array) -> Entry:
        geometry = frame.linear_geometry(spread, observed)
        return Entry(geometry, self.method._prepare(plan, geometry), geometry.covariances())

    def start(self, frame: Frame, plan: Any) -> Spread | Progress:
        """The carry before step 0, given any step's frame and plan."""
        prior = prior_spread(self.model)
        if not self.converges:
            return prior
        entry = blank(self._entry, prior, frame, plan, jnp.ones(self.model.obs_dim, bool))
        entry = entry._replace(geometry=entry.geometry._replace(filtered=prior))
        variances = jnp.zeros_like(self.model.initial_mean)
        return Progress(entry, variances, jnp.diag(variances + 1), jnp.int32(0), jnp.array(False))

    def advance(
        self, carry: Spread | Progress, frame: Frame, plan: Any, observed: Array
    ) -> tuple[Spread | Progress, Entry]:
        """The next carry and this step's entry."""
        if isinstance(carry, Spread):
            entry = self._entry(carry, frame, plan, observed)
            return entry.geometry.filtered, entry
        same_gaps = jnp.all(observed == carry.entry.geometry.observed)

        # Recomputing in the backward pass spares the reused steps from storing empty residuals.
        @jax.checkpoint
        def compute(carry: Progress) -> Progress:
            entry = self._entry(carry.entry.geometry.filtered, frame, plan, observed)
            return Progress(entry, *_track(carry, lax.stop_gradient(entry.geometry), frame, same_gaps))

        progress = lax.cond(for_whole_batch(carry.settled & same_gaps), lambda carry: carry, compute, carry)
        return progress, progress.entry


def _track(before: Progress, geometry: Geometry, frame: Frame, same_gaps: Array) -> tuple[Array, Array, Array, Array]:
    """Decide whether later steps may reuse this one.

    That the covariance stands still is not enough: started at its limit, its derivative still
    has to converge. So from the step at which it nearly stands still, the closed-loop matrices
    are multiplied up until their product shows that both have forgotten that step.
    """
    assert isinstance(frame.model, LinearModel)
    variances = geometry.predicted.finite.variances()
    eps, identity = jnp.finfo(variances.dtype).eps, jnp.eye(len(variances), dtype=variances.dtype)
    still = jnp.all(jnp.abs(variances - before.variances) <= eps**0.4 * variances)
    calm = still & same_gaps & geometry.predicted.identified() & ~geometry.gain.identifying & (frame.step > 0)
    moved = dot(lax.stop_gradient(frame.model.transition), before.contraction)
    contraction = jnp.where(calm, moved - dot(geometry.gain.matrix, dot(geometry.observation, moved)), identity)
    calm_steps = jnp.where(calm, before.calm_steps + 1, 0)
    # Unlike a norm, this measure of the product's square does not depend on the states' units.
    forgotten = total(total(jnp.abs(contraction * contraction.T))) <= eps**0.7
    return variances, contraction, calm_steps, forgotten & (calm_steps > len(variances))
