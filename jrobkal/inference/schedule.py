"""Kalman's covariances and each step's constants, computed once for all who can share them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import LARGE, SMALL, dot, total
from jrobkal.backend.batches import unless
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.precision import full_precision
from jrobkal.methods import parts
from jrobkal.methods.estimate import Estimate, dense_covariances
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.system import System, prior, systems
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.matrices import is_accurate
from jrobkal.numerics.time_axis import PerStep, at_step, scan_steps, scan_until
from jrobkal.numerics.trees import zeros_for

# Once the variances move by under eps^0.4 a step, their distance from the limit shrinks with the
# square of the closed-loop product. Waiting until that is eps^0.7 leaves eps^1.1 in the values:
# below rounding, with room for slow convergence. Derivatives, which may start anywhere, are left at
# eps^0.7.
_NEARLY_STEADY = 0.4
_FORGOTTEN = 0.7


class SharedStep(NamedTuple):
    """All of a step that the readings' values do not affect."""

    covariances: CovarianceStep
    constants: Constants
    dense: Estimate


class Table(NamedTuple):
    """The shared steps of a whole series, and whether their covariances kept their digits."""

    steps: SharedStep
    accurate: Array


class _Convergence(NamedTuple):
    """The latest step, and how far its recursion is from a fixed point."""

    latest: SharedStep
    variances: Array
    contraction: Array
    steady_steps: Array
    converged: Array


Progress = Covariance | _Convergence


def has_schedule(method: Method, model: Model) -> bool:
    """Tell whether the covariances depend on nothing but where the gaps are."""
    return isinstance(model, LinearModel) and not any(
        part.changes_cov for part in parts.with_parts(method)
    )


def _converges(method: Method, model: Model) -> bool:
    """Tell whether it pays to watch for the covariances to converge."""
    # Many diffuse states for each sensor, as in a long season, converge too slowly.
    is_slow = model.unknown is not None and model.state_dim > 2 * LARGE * model.obs_dim
    return is_time_invariant(model) and not parts.varying_fields(method) and not is_slow


class Schedule:
    """The covariance recursion, which stops computing once it has converged."""

    def __init__(self, method: Method, model: Model, constants: Constants, form: type) -> None:
        self.method = method
        self.model = model
        self.constants = constants
        self.form = form
        self.converges = _converges(method, model)
        # ``start`` needs the step's shapes, and jit lets it share that trace with the loop.
        self._step = jax.jit(self._compute, inline=True) if self.converges else self._compute

    def _compute(
        self, last: Covariance, system: System, method: Method, observed: Array
    ) -> SharedStep:
        step = system.linear_covariances(last, observed)
        # Plain matrices are their own dense form, and would only be carried twice.
        fields = dense_covariances(step) if self.form is Factor else Estimate()
        return SharedStep(step, parts.prepare_step(method, self.constants, step), fields)

    def start(self, first: Covariance, all_systems: System) -> Progress:
        """Return the carry before step 0, given the prior covariance."""
        if not self.converges:
            return first
        observed = jnp.ones(self.model.obs_dim, bool)
        blank = zeros_for(self._step, first, at_step(all_systems, 0), self.method, observed)
        variances = jnp.zeros_like(self.model.initial_mean)
        latest = blank._replace(covariances=blank.covariances._replace(filtered=first))
        identity = jnp.diag(variances + 1)
        return _Convergence(latest, variances, identity, jnp.int32(0), jnp.array(False))

    def advance(
        self, carry: Progress, system: System, method: Method, observed: Array
    ) -> tuple[Progress, SharedStep]:
        """Return the next carry and this step."""
        following: Progress
        if isinstance(carry, _Convergence):
            following = self._converge(carry, system, method, observed)
            step = following.latest
        else:
            step = self._step(carry, system, method, observed)
            following = step.covariances.filtered
        if self.form is not Factor:
            step = step._replace(dense=dense_covariances(step.covariances))
        return following, step

    def _converge(
        self, carry: _Convergence, system: System, method: Method, observed: Array
    ) -> _Convergence:
        """Compute the next step, unless it would repeat the latest one."""
        same_gaps = jnp.all(observed == carry.latest.covariances.observed)

        # A gradient recomputes the step, so that reused steps store no empty residuals.
        @jax.checkpoint
        def compute(carry: _Convergence) -> _Convergence:
            step = self._step(last_filtered(carry), system, method, observed)
            tracked = _track(carry, lax.stop_gradient(step.covariances), system, same_gaps)
            return _Convergence(step, *tracked)

        return unless(carry.converged & same_gaps, compute, carry)


def last_filtered(progress: Progress) -> Covariance:
    """Return the filtered covariance of the latest step."""
    return progress.latest.covariances.filtered if isinstance(progress, _Convergence) else progress


def _stands_still(before: Array, now: Array) -> Array:
    eps = float(jnp.finfo(now.dtype).eps)
    return jnp.all(jnp.abs(now - before) <= eps**_NEARLY_STEADY * now)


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
    eps = float(jnp.finfo(variances.dtype).eps)
    size = len(variances)
    is_still = _stands_still(before.variances, variances)
    if isinstance(step.filtered.finite, Factor):
        # A combination of the states may have a variance that dies out, as in an ARMA model. It
        # must not be frozen on the way, since the smoother would amplify what is left of it.
        earlier = last_filtered(before).finite
        assert isinstance(earlier, Factor)
        is_still &= _stands_still(earlier.weights, step.filtered.finite.weights)
    past_start = step.predicted.identified() & ~step.gain.identifying & (system.index > 0)
    steady = is_still & same_gaps & past_start
    transition = lax.stop_gradient(system.model.transition)
    steady_steps = jnp.where(steady, before.steady_steps + 1, 0)

    def contracted(earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = jnp.where(steady_steps > 1, dot(transition, earlier[0]), transition)
        contraction = moved - dot(step.gain.matrix, dot(step.observation, moved))
        # Unlike a norm, this measure of the product's square does not depend on the states' units.
        return contraction, total(total(jnp.abs(contraction * contraction.T))) <= eps**_FORGOTTEN

    idle = before.contraction, jnp.array(False)
    if size > SMALL:
        contraction, forgotten = unless(~steady, contracted, idle)
    else:
        contraction, forgotten = contracted(idle)
    return variances, contraction, steady_steps, forgotten & (steady_steps > size)


def tabulate(
    method: Method, model: Model, constants: Constants, form: type, observed: Array
) -> Table:
    """Return the whole schedule, for series that have their gaps in the same places."""
    given = method, model, constants, observed
    with full_precision():
        if _converges(method, model):
            return _until_converged(form, *given)
        return _tabulate(False, form, *given)


def _tabulate(
    stops: bool, form: type, method: Method, model: Model, constants: Constants, observed: Array
) -> Table:
    schedule = Schedule(method, model, constants, form)
    steps = len(observed)
    # From this step on the gaps no longer change.
    changes = jnp.any(observed[1:] != observed[:-1], axis=1)
    last_change = jnp.where(changes, jnp.arange(1, steps, dtype=jnp.int32), 0).max(initial=0)

    def loop(first: Covariance, every: System, observed: Array, last_change: Array) -> Any:
        inputs = every, parts.marked(method), PerStep(observed)
        start = schedule.start(first, every)

        def advance(carry: Progress, now: Any) -> tuple[Progress, SharedStep]:
            return schedule.advance(carry, *now)

        def is_final(carry: _Convergence, step: Array) -> Array:
            return carry.converged & (step > last_change)

        if stops:
            return scan_until(is_final, advance, start, inputs, steps)
        return scan_steps(advance, start, inputs, steps)

    every, first = systems(model, steps, form), prior(model, form)
    progress, rows = one_kernel(loop)(first, every, observed, last_change)
    return Table(rows, is_accurate(last_filtered(progress)))


# A loop that stops early cannot be transposed, so derivatives come from the one that goes on.
_until_converged = jax.custom_jvp(partial(_tabulate, True), nondiff_argnums=(0,))
_until_converged.defjvp(lambda form, *both: jax.jvp(partial(_tabulate, False, form), *both))
