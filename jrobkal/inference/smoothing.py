"""The backward pass."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.kernel import one_kernel
from jrobkal.inference.arguments import index_of, read_observations, ready
from jrobkal.inference.forward import prepare, scan_method, settle
from jrobkal.inference.results import SmoothResult
from jrobkal.methods.estimate import Estimate
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.methods.switching import Switching, hypotheses
from jrobkal.models.base import Model
from jrobkal.models.system import systems
from jrobkal.numerics.factors import factorize
from jrobkal.numerics.links import Link, follow_back, regress
from jrobkal.numerics.time_axis import time_series, with_slices
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series


def _rauch_tung_striebel(method: Method, model: Model, constants: Constants, y: Array) -> tuple[Array, Array]:
    def keep(memory: Any, estimate: Estimate) -> tuple[Any, ...]:
        if estimate.belief is None:
            raise ValueError(f"{type(method).__name__} reports no belief in its Estimate, so it cannot be smoothed")
        return (
            Estimate(mean=estimate.mean),
            Estimate(mean=method.recall_estimate(memory, method.delay).mean),
            estimate.belief.factor,
        )

    last, (at_the_time, recalled, covs) = scan_method(method, model, constants, y, jnp.isfinite(y), keep)
    means, all_systems = at_the_time.updated(settle(method, last, recalled)).mean, systems(model, len(y))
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
    mean, cov, scale = jax.tree.map(lambda x: x[-1], filtered)
    inputs = jax.tree.map(lambda x: x[:-1], filtered), jax.tree.map(lambda x: x[1:], time_series(all_systems))
    return follow_back(mean, cov.bounded(scale), link_at, inputs)


def _along_own_links(method: Switching, model: Model, constants: Constants, y: Array) -> tuple[Array, Array]:
    """``switching``'s estimates already use later readings, so that Kalman's backward step would be wrong."""
    last, ripe = scan_method(
        method, model, constants, y, jnp.isfinite(y), lambda memory, _: hypotheses.link(memory, method.delay)
    )
    recent = jax.vmap(lambda age: hypotheses.link(last, age))(jnp.arange(method.delay - 1, 0, -1))
    links = jax.tree.map(lambda a, b: jnp.concatenate([a, b])[method.delay :], ripe, recent)
    final = method.recall_estimate(last, 0)
    return follow_back(final.mean, factorize(final.cov, strict=False), lambda link: link, links)


@jax.jit
def _smooth(method: Method, model: Model, y: Array) -> tuple[Array, Array]:
    method, model = cast((method, model), y.dtype)
    if len(y) == 0:
        return jnp.zeros((0, model.state_dim), y.dtype), jnp.zeros((0, model.state_dim, model.state_dim), y.dtype)
    if isinstance(method, Switching):
        method = dataclasses.replace(method, lag=max(method.lag, 1))
        return one_kernel(_along_own_links, method, model, prepare(method, model), y)
    return one_kernel(_rauch_tung_striebel, method, model, prepare(method, model), y)


def smooth(method: Method, model: Model, y: Series) -> SmoothResult:
    """Estimate each step's state from all the readings, by a backward pass over ``filter``'s results.

    For ``kalman`` this is the exact Rauch-Tung-Striebel smoother. The rLS filters, ``acm`` and
    ``wolf`` get the same pass, which spreads a jump over the steps before it. ``switching`` keeps
    jumps sharp.

    Examples:
        >>> rk.smooth(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]).mean.ravel().tolist()
        [2.0, 2.0]
    """
    data = read_observations(y, model)
    mean, cov = _smooth(*ready(method, model, data.dtype, len(data)), data)
    return SmoothResult(mean=mean, cov=cov, index=index_of(y))
