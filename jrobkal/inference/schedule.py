"""Kalman's covariances and each step's constants, computed once for all who can share them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import dot
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.sums import total
from jrobkal.methods import parts
from jrobkal.methods.estimate import Estimate, dense_covariances
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.system import System, prior, systems
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.time_axis import PerStep, at_step, scan_steps
from jrobkal.numerics.trees import zeros_for

# Once the variances move by under eps^0.4 a step, their distance from the limit shrinks with the
# square of the closed-loop product. Waiting until that is eps^0.7 leaves eps^1.1 in the values: below
# rounding, with room for slow convergence. Derivatives, which may start anywhere, are left at eps^0.7.
_STILL, _FORGOTTEN = 0.4, 0.7


class SharedStep(NamedTuple):
    """All of a step that the readings' values do not affect."""

    covariances: CovarianceStep
    constants: Constants
    dense: Estimate


class _Convergence(NamedTuple):
    """The latest step, and how far its recursion is from a fixed point."""

    latest: SharedStep
    variances: Array
    contraction: Array
    calm_steps: Array
    settled: Array


def has_schedule(method: Method, model: Model) -> bool:
    """Whether the covariances depend on nothing but where the gaps are."""
    return isinstance(model, LinearModel) and not any(part.changes_cov for part in parts.with_parts(method))


class Schedule:
    """The covariance recursion, which stops computing once it has converged."""

    def __init__(self, method: Method, model: Model, constants: Constants) -> None:
        self.method, self.model, self.constants = method, model, constants
        self.converges = is_time_invariant(model) and not parts.varying_fields(method)
        # ``start`` needs the step's shapes, and jit lets it share that trace with the loop.
        self._step = jax.jit(self._compute, inline=True) if self.converges else self._compute

    def _compute(self, last: Covariance, system: System, method: Method, observed: Array) -> SharedStep:
        step = system.linear_covariances(last, observed)
        return SharedStep(step, parts.prepare_step(method, self.constants, step), dense_covariances(step))

    def start(self, all_systems: System) -> Covariance | _Convergence:
        """The carry before step 0."""
        first = prior(self.model)
        if not self.converges:
            return first
        blank = zeros_for(self._step, first, at_step(all_systems, 0), self.method, jnp.ones(self.model.obs_dim, bool))
        blank = blank._replace(covariances=blank.covariances._replace(filtered=first))
        variances = jnp.zeros_like(self.model.initial_mean)
        return _Convergence(blank, variances, jnp.diag(variances + 1), jnp.int32(0), jnp.array(False))

    def advance(
        self, carry: Covariance | _Convergence, system: System, method: Method, observed: Array
    ) -> tuple[Covariance | _Convergence, SharedStep]:
        """The next carry and this step."""
        if isinstance(carry, Covariance):
            step = self._step(carry, system, method, observed)
            return step.covariances.filtered, step
        same_gaps = jnp.all(observed == carry.latest.covariances.observed)

        # Recomputing in the backward pass spares the reused steps from storing empty residuals.
        @jax.checkpoint
        def compute(carry: _Convergence) -> _Convergence:
            step = self._step(carry.latest.covariances.filtered, system, method, observed)
            return _Convergence(step, *_track(carry, lax.stop_gradient(step.covariances), system, same_gaps))

        following = loops.cond(for_whole_batch(carry.settled & same_gaps), lambda carry: carry, compute, carry)
        return following, following.latest


def _track(
    before: _Convergence, step: CovarianceStep, system: System, same_gaps: Array
) -> tuple[Array, Array, Array, Array]:
    """Decide whether later steps may reuse this one.

    That the covariance stands still is not enough: started at its limit, its derivative still
    has to converge. So from the step at which it nearly stands still, the closed-loop matrices
    ``(I − M Z) F`` are multiplied up until their product shows that both have forgotten that step.
    """
    assert isinstance(system.model, LinearModel)
    variances = step.predicted.finite.variances()
    eps, identity = float(jnp.finfo(variances.dtype).eps), jnp.eye(len(variances), dtype=variances.dtype)
    still = jnp.all(jnp.abs(variances - before.variances) <= eps**_STILL * variances)
    calm = still & same_gaps & step.predicted.identified() & ~step.gain.identifying & (system.index > 0)
    moved = dot(lax.stop_gradient(system.model.transition), before.contraction)
    contraction = jnp.where(calm, moved - dot(step.gain.matrix, dot(step.observation, moved)), identity)
    calm_steps = jnp.where(calm, before.calm_steps + 1, 0)
    # Unlike a norm, this measure of the product's square does not depend on the states' units.
    forgotten = total(total(jnp.abs(contraction * contraction.T))) <= eps**_FORGOTTEN
    return variances, contraction, calm_steps, forgotten & (calm_steps > len(variances))


def tabulate(method: Method, model: Model, constants: Constants, observed: Array) -> SharedStep:
    """The whole schedule, for series that have their gaps in the same places."""

    def loop(method: Method, model: Model, constants: Constants, observed: Array) -> SharedStep:
        schedule, steps = Schedule(method, model, constants), len(observed)
        inputs = systems(model, steps), parts.marked(method), PerStep(observed)
        return scan_steps(lambda carry, now: schedule.advance(carry, *now), schedule.start(inputs[0]), inputs, steps)[1]

    return one_kernel(loop, method, model, constants, observed)
