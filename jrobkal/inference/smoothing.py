"""The backward pass."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.inference.arguments import check_method, index_of, read_observations
from jrobkal.inference.forward import plan_for, scan_method, settle
from jrobkal.inference.results import SmoothResult
from jrobkal.inference.schedule import Entry
from jrobkal.methods.protocol import Fields, Linking, Method
from jrobkal.models.base import Model
from jrobkal.models.frames import frames
from jrobkal.numerics.factors import Factor, compress, factorize
from jrobkal.numerics.gaussian import Link, link
from jrobkal.numerics.kernel import one_kernel
from jrobkal.numerics.small import dot
from jrobkal.numerics.trees import cast, time_series, with_slices


def _backward(mean: Array, cov: Factor, link_at: Any, inputs: Any) -> tuple[Array, Array]:
    """From the last step's estimate, follow each step's link to the one after it."""

    def retreat(later: tuple[Array, Factor], now: Any) -> tuple[tuple[Array, Factor], tuple[Array, Array]]:
        tie: Link = link_at(now)
        mean = tie.mean + dot(tie.slope, later[0] - tie.anchor)
        cov = compress(later[1].mapped(tie.slope).plus(tie.residual))
        return (mean, cov), (mean, cov.dense())

    means, covs = lax.scan(retreat, (mean, compress(cov)), inputs, reverse=True)[1]
    return jnp.concatenate([means, mean[None]]), jnp.concatenate([covs, cov.dense()[None]])


def _rauch_tung_striebel(method: Method, model: Model, plan: Any, y: Array) -> tuple[Array, Array]:
    def keep(state: Any, fields: Fields, entry: Entry | None) -> tuple[Any, ...]:
        spread = method._spread(state) if entry is None else entry.geometry.filtered
        return fields["mean"], method._recall(state, method.delay), spread

    last, (means, recalled, spreads) = scan_method(method, model, plan, y, jnp.isfinite(y), keep)
    means = settle(method, last, recalled).get("mean", means)
    all_frames = frames(model, len(y))
    # Regressing on a direction whose variance has died out would amplify rounding at each step back.
    amplitude = min(float(jnp.finfo(y.dtype).eps) ** 0.5, 2e-5)

    def vast(slices: list[Any], y: Array) -> Array:
        return with_slices(all_frames, slices).vast(jnp.isfinite(y))

    def link_at(now: tuple[Any, ...]) -> Link:
        (mean, spread, scale), following = now[0], with_slices(all_frames, now[1])
        anchor, transition = following.propagate(mean)
        return Link(mean, anchor, *link(spread, transition, following.state_noise, scale, amplitude))

    filtered = means, spreads, jax.vmap(vast)(time_series(all_frames), y)
    mean, spread, scale = jax.tree.map(lambda x: x[-1], filtered)
    inputs = jax.tree.map(lambda x: x[:-1], filtered), jax.tree.map(lambda x: x[1:], time_series(all_frames))
    return _backward(mean, spread.bounded(scale), link_at, inputs)


def _along_own_links(method: Linking, model: Model, plan: Any, y: Array) -> tuple[Array, Array]:
    last, ripe = scan_method(
        method, model, plan, y, jnp.isfinite(y), lambda state, *_: method._link(state, method.delay)
    )
    recent = jax.vmap(lambda age: method._link(last, age))(jnp.arange(method.delay - 1, 0, -1))
    links = jax.tree.map(lambda a, b: jnp.concatenate([a, b])[method.delay :], ripe, recent)
    final = method._recall(last, 0)
    return _backward(final["mean"], factorize(final["cov"], strict=False), lambda tie: tie, links)


@jax.jit
def _smooth(method: Method, model: Model, y: Array) -> tuple[Array, Array]:
    method, model = cast((method, model), y.dtype)
    if len(y) == 0:
        return jnp.zeros((0, model.state_dim), y.dtype), jnp.zeros((0, model.state_dim, model.state_dim), y.dtype)
    if (linking := method._linking()) is not None:
        return one_kernel(_along_own_links, linking, model, plan_for(linking, model), y)
    return one_kernel(_rauch_tung_striebel, method, model, plan_for(method, model), y)


def smooth(method: Method, model: Model, y: Any) -> SmoothResult:
    """Estimate each step's state from all the readings, by a backward pass over ``filter``'s results.

    For ``kalman`` this is the exact Rauch-Tung-Striebel smoother. The rLS filters, ``acm`` and
    ``wolf`` get the same pass, which spreads a jump over the steps before it. ``switching`` keeps
    jumps sharp.

    Example:
        >>> rk.smooth(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]).mean.ravel().tolist()
        [2.0, 2.0]
    """
    data = read_observations(y, model)
    check_method(method, model, len(data))
    mean, cov = _smooth(method, model, data)
    return SmoothResult(mean=mean, cov=cov, index=index_of(y))
