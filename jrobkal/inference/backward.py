"""The backward pass, which carries what the later readings say back to each state.

Each form of covariance takes the step back that suits it. On plain matrices that is the recursion
for ``r`` and ``N``, which inverts no covariance of the state (Durbin and Koopman 2012, Time Series
Analysis by State Space Methods, sections 4.4 and 4.5):

    r ← F' r                 N ← F' N F
    smoothed mean x + Σ r    smoothed covariance Σ − Σ N Σ
    u = Δ⁻¹ e − M' r         D = Δ⁻¹ + M' N M
    r ← r + Z' u             N ← N + Z' D Z − Z' M' N − N M Z

On factors that subtraction would lose the digits that factors are there to keep. So the state is
conditioned on the next one by ``kalman.update``, with ``F`` for ``Z`` and ``Q`` for ``V``. With
``J`` and ``R`` the gain and the covariance of that update, this is Rauch, Tung and Striebel's

    smoothed mean x + J (x̂ − F x − c)       smoothed covariance R + J V̂ J'
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import dot, total
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.shifts import Transition
from jrobkal.methods.estimate import ABSENT
from jrobkal.models.base import Model, state_difference, varying
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import Jump, System, systems
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import gram, symmetrize
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.gain import Gain
from jrobkal.numerics.matrices import Matrix, keeps_digits
from jrobkal.numerics.time_axis import PerStep, scan_steps, time_series, with_slices


class Filtered(NamedTuple):
    """What the forward pass keeps of a step. Factors need only the first three fields.

    The mean and the innovation are matrices. Their first column is the usual vector, and any others
    say how that depends on a diffuse start, as in ``augmented.py``.
    """

    mean: Array
    cov: Covariance
    kappa: Array
    innovation: Array = ABSENT
    innovation_cov: Array = ABSENT
    whiten: Array = ABSENT
    gain: Array = ABSENT
    observation: Array = ABSENT
    log_scale: Array = ABSENT


class Smoothed(NamedTuple):
    """A state given all readings. Each column of ``draws`` is a random deviation from its mean."""

    mean: Array
    cov: Form
    draws: Array | None = None


class Adjoint(NamedTuple):
    """``r`` and ``N`` of a state, which are its score and its information in the later readings."""

    r: Array
    n: Array

    def smoothed(self, mean: Array, cov: Array) -> Smoothed:
        """Return the smoothed state, given its moments without those readings."""
        shrunk = symmetrize(cov - dot(dot(cov, self.n), cov))
        return Smoothed(mean + dot(cov, self.r), Matrix(shrunk))


def smoothing_keeps_digits(before: Array, n: Array, after: Array, share: float = 0.5) -> Array:
    """Tell whether ``Σ − Σ N Σ`` keeps this share of its digits, given the three diagonals."""
    largest = before * (1 + total(before * n)[..., None])
    return keeps_digits(largest, jnp.where(largest == 0, 1, after), share)


class Disturbances(NamedTuple):
    """What one step back on plain matrices finds.

    Attributes:
        filtered: ``r`` and ``N`` of the filtered state.
        predicted: ``r`` and ``N`` of the predicted state.
        score: ``u`` of the readings' noise.
        information: ``D`` of the readings' noise.
        cross: The covariance of the predicted state's ``r`` with ``u``.
        transition: ``F`` of the next step.
    """

    filtered: Adjoint
    predicted: Adjoint
    score: Array
    information: Array
    cross: Array
    transition: Transition


def _adjoint_step(
    later: Adjoint, now: Filtered, following: System, has_next: Array
) -> tuple[Adjoint, Disturbances]:
    _, transition = following.propagate(now.mean[:, 0])
    r = jnp.where(has_next, transition.times(later.r, transposed=True), 0)
    n = jnp.where(has_next, transition.sandwich(later.n, transposed=True), 0)
    precision = gram(now.whiten.T)
    score = dot(precision, now.innovation) - dot(now.gain.T, r)
    pull = dot(now.gain.T, n).T
    information = precision + dot(now.gain.T, pull)
    cross = dot(now.observation.T, information) - pull
    earlier = Adjoint(
        r + dot(now.observation.T, score),
        symmetrize(n + dot(cross - pull, now.observation)),
    )
    return earlier, Disturbances(Adjoint(r, n), earlier, score, information, cross, transition)


def regression_tolerance(like: Array) -> float:
    """Return the share of its deviation below which a state counts as fixed by the other states.

    Regressing on a direction whose variance has died out would amplify rounding at each step. The
    root of the precision balances that against dropping it. After a huge variance, such as that of
    a wide prior or a jump, it is too coarse in float32.
    """
    return min(float(jnp.finfo(like.dtype).eps) ** 0.5, 2e-5)


def _tolerance_at(now: Filtered, following: System, may_be_huge: bool) -> Array:
    """Adapt ``regression_tolerance`` to a step. ``may_be_huge`` refers to the states' variances."""
    usual = regression_tolerance(now.mean)
    precision = jnp.finfo(now.mean.dtype)
    if precision.bits <= 32:
        # The direction that a noiseless reading has fixed collects the rounding of many steps.
        constrained = jnp.any(following.obs_noise.variances() == 0)
        return jnp.where(constrained | (not may_be_huge), float(precision.eps) ** 0.5, usual)
    # While a start settles, directions really differ by more than that.
    settling = now.cov.diffuse is not None and now.cov.diffuse.settling
    return jnp.where(settling, 1e-14, usual)


def regression(
    now: Filtered, following: System, has_next: Array, may_be_huge: bool
) -> tuple[Array, Gain, Factor]:
    """Condition a state on the next one. Return that one's prediction, ``J`` and ``R``."""
    predicted, transition = following.propagate(now.mean[:, 0])
    anchor = jnp.hstack([predicted[:, None], transition.times(now.mean[:, 1:])])
    informs = jnp.broadcast_to(has_next, predicted.shape)
    tolerance = _tolerance_at(now, following, may_be_huge)
    gain, rest = kalman.update(
        now.cov, transition.dense(), following.added_noise(), informs, tolerance
    )
    return anchor, gain, rest.bounded(now.kappa).factored()


def _regression_step(
    later: Smoothed,
    now: Filtered,
    following: System,
    has_next: Array,
    key: Array | None,
    may_be_huge: bool,
) -> tuple[Smoothed, Smoothed]:
    anchor, gain, residual = regression(now, following, has_next, may_be_huge)
    surprise = state_difference(following.model, later.mean.T, anchor.T).T
    mean = now.mean + dot(gain.matrix, jnp.where(has_next, surprise, 0))
    cov = later.cov.mapped(gain.matrix).plus(residual).compressed()
    draws = None
    if key is not None and later.draws is not None:
        draws = dot(gain.matrix, later.draws) + normal_draws(residual, key, later.draws.shape[1])
    smoothed = Smoothed(mean, cov, draws)
    return smoothed, smoothed


def normal_draws(cov: Factor, key: Array, count: int) -> Array:
    """Draw ``count`` columns with mean zero and this covariance."""
    normals = jax.random.normal(key, (len(cov.weights), count), cov.basis.dtype)
    return dot(cov.square_root(), normals)


def backward_pass(
    model: Model,
    filtered: Filtered,
    keep: Callable[[Filtered, Any], Any],
    *,
    length: Array | None = None,
    jumps: Jump | None = None,
    key: Array | None = None,
    draws: int = 0,
) -> Any:
    """Go back over the steps of a forward pass, and stack ``keep(step, result)``.

    The result is a step's ``Disturbances`` on plain matrices, and its ``Smoothed`` on factors.
    ``length`` and ``jumps`` are as in ``forward_pass``. On factors, a ``key`` adds ``draws``.
    """
    steps, size, _ = filtered.mean.shape
    dtype = filtered.mean.dtype
    form = type(filtered.cov.finite)
    every = systems(model, steps, form, jumps)
    # The last real step has no next one, so whatever stands there is not used.
    following = jax.tree.map(lambda x: jnp.roll(x, -1, 0), time_series(every))
    index = jnp.arange(steps, dtype=jnp.int32)
    has_next = index < (steps if length is None else length) - 1
    keys = None if key is None else jax.random.split(key, steps)
    zeros = jnp.zeros((size, size), dtype)
    last: Any = Adjoint(jnp.zeros_like(filtered.mean[0]), zeros)
    if form is Factor:
        no_draws = None if key is None else jnp.zeros((size, draws), dtype)
        last = Smoothed(last.r, Factor(zeros, zeros[0]), no_draws)
    # The augmented filter takes a wide prior out of a linear model. Only it keeps the innovations.
    has_moderate_prior = isinstance(model, LinearModel) and filtered.innovation is not ABSENT
    may_be_huge = not has_moderate_prior or jumps is not None or "state_cov" in varying(model)

    def step(later: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        now, slices, has_next, key = inputs
        system = with_slices(every, slices).moving_from(now.mean[:, 0], now.cov.finite)
        if form is Factor:
            earlier, result = _regression_step(later, now, system, has_next, key, may_be_huge)
            return earlier, keep(now, result)
        adjoint, disturbances = _adjoint_step(later, now, system, has_next)
        return adjoint, keep(now, disturbances)

    def loop(last: Any, inputs: tuple[Any, ...]) -> Any:
        return scan_steps(step, last, PerStep(inputs), steps, length=length, reverse=True)[1]

    return one_kernel(loop)(last, (filtered, following, has_next, keys))
