"""The filter's memory, and the estimates that can be read from it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.switching import noise, regimes, sensors
from jrobkal.methods.switching.mixture import Window, diagonal_blocks, merge
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.mixtures import average
from jrobkal.numerics.nodes import exportable


@exportable
class Memory(NamedTuple):
    """One hypothesis for each class of ``regimes``, stacked; the rest is shared.

    Attributes:
        outliers: For each step of the window, the probabilities of an AO, of an IO, and that each
            sensor was good.
        history: The last innovation, followed by what ``regimes.counted`` counts.
        shared: The stand-in for an infinite variance, the model's ``u``, and the number of steps
            judged.
        sensors: The three rows of a ``sensors.Record``, and then those of ``noise.py``.
    """

    log_weights: Array
    windows: Window
    outliers: Array
    history: Array
    diffuse: Diffuse | None
    shared: Array
    sensors: Array


def start(prior: Belief, lag: int) -> Memory:
    """Return the memory before step 0."""
    assert prior.factor is not None
    finite = prior.factor.finite.factored()
    diffuse = prior.factor.diffuse
    size = len(prior.mean)
    slots = lag + 1
    dtype = prior.mean.dtype
    count = len(regimes.classes(lag).regime)
    readings = finite.spare
    basis = jnp.pad(finite.basis, ((0, lag * size), (0, readings)))
    factor = Factor(basis, jnp.pad(finite.weights, (0, readings)))
    window = Window(jnp.tile(prior.mean, (slots, 1)), factor, jnp.zeros((slots, size, size), dtype))
    if diffuse is not None:
        diffuse = diffuse._replace(span=jnp.pad(diffuse.span, ((0, lag * size), (0, 0))))
    is_quiet = jnp.arange(count) == regimes.QUIET
    return Memory(
        log_weights=jnp.where(is_quiet, 0, regimes.IMPOSSIBLE).astype(dtype),
        windows=jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), window),
        outliers=jnp.zeros((count, slots, 2 + readings), dtype),
        history=jnp.zeros((count, readings + regimes.COUNTS), dtype),
        diffuse=diffuse,
        shared=jnp.array([0, 1, 0], dtype),
        sensors=jnp.zeros((sensors.ROWS + noise.ROWS, readings), dtype),
    )


def restarted(memory: Memory, belief: Belief, lag: int) -> Memory:
    """Start from a belief that has been tested, with the likeliest hypothesis' earlier states."""
    fresh = start(belief, lag)
    likeliest = jnp.argmax(memory.log_weights)
    old, outliers = jax.tree.map(lambda x: x[likeliest], (memory.windows, memory.outliers))

    def with_earlier(new: Array, earlier: Array) -> Array:
        earlier = jnp.broadcast_to(earlier, new.shape)
        return jnp.concatenate([new[:, :1], earlier[:, 1:]], 1)

    own = old.own + diagonal_blocks(old.factor, len(belief.mean))
    windows = fresh.windows
    return fresh._replace(
        windows=Window(
            with_earlier(windows.mean, old.mean), windows.factor, with_earlier(windows.own, own)
        ),
        outliers=jnp.broadcast_to(outliers, fresh.outliers.shape),
        shared=memory.shared * np.array([1, 0, 1], memory.shared.dtype),
    )


def belief(memory: Memory) -> Belief:
    """Return the mixture's moments as one belief, if the window has one state."""
    state = merge(memory.log_weights, memory.windows)
    return Belief(state.mean[0], state.newest(memory.diffuse).compressed(memory.sensors.shape[1]))


def estimate(memory: Memory, age: Array | int) -> Estimate:
    """Return the results for the step that lies ``age`` steps back."""
    windows = memory.windows
    size = windows.mean.shape[-1]
    rows = partial(lax.dynamic_slice_in_dim, start_index=age * size, slice_size=size)
    factor = Factor(rows(windows.factor.basis, axis=1), windows.factor.weights)
    state = merge(memory.log_weights, Window(windows.mean[:, age], factor, windows.own[:, age]))
    cov = state.own + state.factor.dense()
    identified = jnp.array(True)
    if memory.diffuse is not None:
        diffuse = memory.diffuse._replace(span=rows(memory.diffuse.span))
        cov = diffuse.added_to(cov, kappa=memory.shared[0])
        identified = jnp.all(diffuse.span == 0)
    shares = jnp.minimum(average(jnp.exp(memory.log_weights), memory.outliers[:, age]), 1)
    return Estimate(
        mean=state.mean,
        cov=cov,
        identified=identified,
        weight=1 - shares[0],
        obs_weight=shares[2:],
        ao_probability=shares[0],
        io_probability=shares[1],
    )
