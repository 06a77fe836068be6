"""The backward pass."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.driven import if_sound
from jrobkal.backend.lengths import first_steps
from jrobkal.inference.arguments import labeled_like, read_series
from jrobkal.inference.filtering import attempt_filter
from jrobkal.inference.forward import as_result, scan_method, settle, without_steps
from jrobkal.inference.padding import Padded, padded
from jrobkal.inference.preparation import prepare
from jrobkal.inference.results import SmoothResult
from jrobkal.inference.search.gaussian import gaussian_pass
from jrobkal.inference.search.smoother import smooth_whole
from jrobkal.methods.estimate import Estimate, reported
from jrobkal.methods.kalman import Kalman
from jrobkal.methods.protocol import Method
from jrobkal.methods.rls_ao import RlsAo
from jrobkal.methods.step import Constants
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model
from jrobkal.models.dense import suits_matrices
from jrobkal.models.system import signal, systems
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.inputs import working_dtype
from jrobkal.numerics.links import Link, follow_back, regress
from jrobkal.numerics.time_axis import time_series, with_slices
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series

_NEEDED = ("mean", "weight", "obs_weight", "switched")


def chain(
    method: Method, model: Model, constants: Constants, y: Array, length: Array | None = None
) -> tuple[tuple[Array, Factor, Any, Any], Array]:
    """Filter; return the arguments of ``follow_back``, and ``obs_weight``."""

    def keep(estimate: Estimate, recalled: Estimate) -> tuple[Any, ...]:
        if estimate.belief is None:
            raise ValueError(f"{type(method).__name__} reports no belief in its Estimate, so it cannot be smoothed")
        return *(Estimate(**reported(each, _NEEDED)) for each in (estimate, recalled)), estimate.belief.factor

    last, (at_the_time, recalled, covs), _ = scan_method(method, model, constants, y, jnp.isfinite(y), keep, length)
    final = as_result(at_the_time.updated(settle(method, last, recalled, length)), jnp.isfinite(y))
    means, all_systems = final.mean, systems(model, len(y))
    # Regressing on a direction whose variance has died out would amplify rounding at each step back.
    # The root of the precision balances that against dropping it, but in float32 would drop real ones.
    amplitude = min(float(jnp.finfo(y.dtype).eps) ** 0.5, 2e-5)

    def vast(slices: list[Any], y: Array) -> Array:
        return with_slices(all_systems, slices).vast(jnp.isfinite(y))

    def link_at(now: tuple[Any, ...]) -> Link:
        (mean, cov, scale), following = now[0], with_slices(all_systems, now[1])
        anchor, transition = following.propagate(mean)
        return Link(mean, anchor, *regress(cov, transition, following.state_noise, scale, amplitude))

    filtered = means, covs, jax.vmap(vast)(time_series(all_systems), y)
    mean, cov, scale = jax.tree.map(lambda x: x[-1 if length is None else length - 1], filtered)
    inputs = jax.tree.map(lambda x: x[:-1], filtered), jax.tree.map(lambda x: x[1:], time_series(all_systems))
    return (mean, cov.bounded(scale), link_at, inputs), final.obs_weight


def _with_signal(model: Model, mean: Array, cov: Array, obs_weight: Array) -> SmoothResult:
    obs_mean, signal_cov = signal(model, mean, cov)
    return SmoothResult(mean=mean, cov=cov, obs_mean=obs_mean, signal_cov=signal_cov, obs_weight=obs_weight)


@jax.jit
def _by_factors(given: Padded) -> SmoothResult:
    method, model = cast((given.method, given.model), given.y.dtype)
    links, obs_weight = chain(method, model, prepare(method, model, given.once), given.y, given.length)
    return _with_signal(model, *follow_back(*links, given.length), obs_weight)


@jax.jit
def _by_matrices(given: Padded) -> tuple[SmoothResult, Array]:
    model, y, weight, sound = cast(given.model, given.y.dtype), given.y, jnp.isfinite(given.y), jnp.array(True)
    if isinstance(given.method, RlsAo):
        # Its means are Kalman's for readings whose innovations were clipped, so the two share their smoother.
        out, sound = attempt_filter(given, False, True)
        expected = signal(model, out.predicted_mean, out.predicted_cov)[0]
        y = jnp.where(weight, expected + out.obs_weight * jnp.where(weight, out.innovation, 0), jnp.inf)
        weight = out.obs_weight
    mean, cov, kept_digits = gaussian_pass(model, y, jnp.int32(len(y)) if given.length is None else given.length)
    return _with_signal(model, mean, cov, weight.astype(y.dtype)), sound & kept_digits


def smooth_checked(method: Method, model: Model, y: Array) -> SmoothResult:
    """``smooth`` on checked arguments."""
    if len(y) == 0:
        return without_steps(lambda both, y: smooth_checked(both[0], both[1], y), (method, model), y)
    if isinstance(method, Switching):
        return smooth_whole(method, model, y)[0]
    dense = type(method) in (Kalman, RlsAo) and suits_matrices(model, working_dtype(y))
    given = padded(method, model, y, (_by_matrices if dense else _by_factors).lower)
    if dense:
        return first_steps(if_sound(_by_matrices(given), lambda: _by_factors(given)), len(y))
    return first_steps(_by_factors(given), len(y))


def smooth(method: Method, model: Model, y: Series) -> SmoothResult:
    """Estimate each step's state, and the signal behind its reading, from all the readings.

    With `switching` this is a search over the whole series, which judges each single reading and
    each possible jump given all the rest; its lag plays no part. Any other method gets the
    Rauch-Tung-Striebel pass over `filter`'s results. That is exact for `kalman`, and for the others
    spreads a jump over the steps before it.

    Examples:
        >>> rk.smooth(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]).mean.ravel().tolist()
        [2.0, 2.0]
    """
    method, model, data = read_series(method, model, y)
    return labeled_like(smooth_checked(method, model, data), y, model)
