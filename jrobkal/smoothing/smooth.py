"""``smooth``: a forward pass, and then the backward pass."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import diagonal
from jrobkal.backend.eager_control import first_or_else, is_staged
from jrobkal.backend.host import beside
from jrobkal.backend.lengths import first_steps
from jrobkal.data.inputs import choice, working_dtype
from jrobkal.inference.arguments import by_step, labeled_like, read_one
from jrobkal.inference.augmented import Augmented, Start, augmented_pass, with_diffuse_part
from jrobkal.inference.backward import Filtered, backward_pass, smoothing_keeps_digits
from jrobkal.inference.filter_pass import as_result, final_estimates, without_steps
from jrobkal.inference.forms import in_fastest_form, suits_matrices
from jrobkal.inference.forward import forward_pass
from jrobkal.inference.memory import check_memory
from jrobkal.inference.padding import Padded, padded_arguments
from jrobkal.inference.results import SmoothResult
from jrobkal.inference.working_precision import working_precision
from jrobkal.methods import parts
from jrobkal.methods.estimate import Estimate, reported
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.by_step import signal
from jrobkal.models.system import systems
from jrobkal.models.validity import is_valid
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix, stays_semidefinite
from jrobkal.numerics.progress import showing_passes
from jrobkal.numerics.time_axis import time_series, with_slices
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series
from jrobkal.search.smoother import smooth_whole
from jrobkal.smoothing.equivalent import (
    SMOOTHED_FIELDS,
    equivalent_problem,
    has_equivalent,
    needs_tilts,
    with_learned_noise,
)
from jrobkal.smoothing.regimes import smooth_regimes


def _as_filtered(
    method: Method, model: Model, y: Array, length: Array | None
) -> tuple[Augmented, Array]:
    """Run the method's own filter, on factors, and keep its estimates as they are."""

    def keep(estimate: Estimate, recalled: Estimate) -> tuple[Any, ...]:
        if estimate.predicted_obs_mean is not None:
            raise ValueError(
                f"{type(method).__name__} predicts under other models than the verb's, so the "
                "backward pass would be wrong for it; use filter, or smooth with imm or switching"
            )
        if estimate.belief is None:
            raise ValueError(
                f"{type(method).__name__} reports no belief in its Estimate, so it cannot be "
                "smoothed"
            )
        needed = (Estimate(**reported(each, SMOOTHED_FIELDS)) for each in (estimate, recalled))
        return *needed, estimate.belief.factor

    observed = jnp.isfinite(y)
    run = forward_pass(method, model, y, keep, length=length)
    at_the_time, recalled, covs = run.kept
    final = as_result(final_estimates(method, run.memory, at_the_time, recalled, length), observed)
    every = systems(model, len(y), Matrix)
    kappa_at = jax.vmap(lambda now, seen: with_slices(every, now).kappa(seen))
    kappa = kappa_at(time_series(every), observed)
    one = jnp.ones((1, 1), y.dtype)
    nothing_to_estimate = Start(one[0], Factor(one, 0 * one[0]), 0 * one[0], 0 * one[0, 0])
    filtered = Filtered(final.mean[..., None], covs, kappa)
    return Augmented(filtered, nothing_to_estimate, run.accurate), final.obs_weight


def run_forward(
    method: Method, model: Model, y: Array, length: Array | None, form: type
) -> tuple[Augmented, Array]:
    """Run the forward pass for smoothing, and also return the readings' weights.

    That is the augmented filter of the equivalent problem, which loses no digits at the start. A
    single state with a prior has none to lose.
    """
    gaussian = None
    if has_equivalent(method, model) and (model.unknown is not None or model.state_dim > 1):
        gaussian = equivalent_problem(method, model, y, length, form)
    if gaussian is None:
        return _as_filtered(method, model, y, length)
    run = augmented_pass(gaussian.model, gaussian.y, form=form, length=length, tilts=gaussian.tilts)
    return run._replace(accurate=gaussian.accurate & run.accurate), gaussian.obs_weight


class _FinitePart(NamedTuple):
    """The result without the infinite part of its covariances.

    Attributes:
        result: That result.
        accurate: Whether it has kept its digits.
        identified: Whether the readings identify the start, so that nothing is to be added.
        rest: What ``with_diffuse_part`` needs if they do not, or None if no start is estimated.
    """

    result: SmoothResult
    accurate: Array
    identified: Array
    rest: tuple[Array, Start] | None


@partial(jax.jit, static_argnames="form")
def _finite_part(given: Padded, form: type) -> _FinitePart:
    """Run both passes."""
    method, model = cast((given.method, given.model), given.y.dtype)
    run, obs_weight = run_forward(method, model, given.y, given.length, form)

    def moments(now: Filtered, back: Any) -> tuple[Array, Array, Array]:
        if form is Factor:
            return *run.start.moments(back), jnp.array(False)
        before = now.cov.finite.dense()
        mean, cov = run.start.moments(back.filtered.smoothed(now.mean, before))
        n = diagonal(back.filtered.n)
        return mean, cov, ~smoothing_keeps_digits(diagonal(before), n, diagonal(cov))

    mean, cov, lost = backward_pass(model, run.filtered, moments, length=given.length)
    obs_mean, signal_cov = signal(model, mean, cov)
    accurate = run.accurate
    if form is Matrix:
        accurate &= ~lost.any() & stays_semidefinite(cov[0]) & is_valid(model, clearly=True)
    result = SmoothResult(
        mean=mean, cov=cov, obs_mean=obs_mean, signal_cov=signal_cov, obs_weight=obs_weight
    )
    rest = (run.filtered.mean, run.start) if len(run.start.estimate) > 1 else None
    return _FinitePart(result, accurate, ~run.start.is_diffuse.any(), rest)


def _smooth(given: Padded, form: type) -> tuple[SmoothResult, Array]:
    """Return the result, and whether it has kept its digits."""
    result, accurate, identified, rest = _finite_part(given, form)
    if rest is None:
        return result, accurate
    means, start = rest
    in_full = partial(with_diffuse_part, given.model, means, start, result)
    return first_or_else(result, identified, in_full), accurate


_smooth_traced = jax.jit(lambda method, model, y: smooth_whole(method, model, y)[0])


def _by_search(method: Any, model: Model, y: Array) -> SmoothResult:
    if is_staged((method, model, y)):
        return _smooth_traced(method, model, y)
    with showing_passes(None), beside(y):
        return jax.device_put(smooth_whole(method, model, y)[0])


def _by_regimes(method: Method, model: Model, y: Array) -> SmoothResult:
    return first_steps(smooth_regimes(padded_arguments(method, model, y)), len(y))


def _by_backward_pass(method: Method, model: Model, y: Array) -> SmoothResult:
    matrices = has_equivalent(method, model) and not needs_tilts(method)
    matrices = matrices and suits_matrices(method, model, working_dtype(y))
    run = partial(_smooth, padded_arguments(method, model, y))
    return first_steps(in_fastest_form(run, matrices), len(y))


_SMOOTHERS = {"backward": _by_backward_pass, "search": _by_search, "regimes": _by_regimes}
# Each holds about so many copies of each step's covariance, for each of its models.
_COPIES = {"backward": 3.5, "search": 10.5, "regimes": 4.0}


def smoother_of(verb: str, method: Method, model: Model, y: Array) -> str:
    """Return the method's ``smoother``, if the machine can hold it."""
    name = choice("a method's smoother", method.smoother, tuple(_SMOOTHERS))
    check_memory(verb, model, y, _COPIES[name] * (1 + len(parts.models(method))))
    return name


def smooth_checked(method: Method, model: Model, y: Array) -> SmoothResult:
    """Do what ``smooth`` does, on arguments that have been checked."""
    if len(y) == 0:
        return without_steps(smooth_checked, method, model, y)
    method, model = with_learned_noise(method, model, y)
    return _SMOOTHERS[smoother_of("smooth", method, model, y)](method, model, y)


def smooth(method: Method, model: Model, y: Series) -> SmoothResult:
    """Estimate each step's state, and the signal behind its reading, from all the readings.

    With `switching` this is a search over the whole series, which judges each single reading and
    each possible jump given all the rest; its lag plays no part. `imm` goes back over its regimes.
    Any other method gets the Rauch-Tung-Striebel pass over `filter`'s results. That is exact for
    `kalman`, and for the others spreads a jump over the steps before it.

    An eager call raises a ``MemoryError`` at once if the machine cannot hold its covariances.

    Examples:
        >>> out = rk.smooth(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0])
        >>> out.mean.ravel().round(12).tolist()
        [2.0, 2.0]
    """
    with working_precision(read_one(y, model), model, method, smooths=True) as (data, in_dtype):
        result = in_dtype(smooth_checked(*by_step(method, model, data), data.y))
    return labeled_like(result, data, method, model, smooth_checked)
