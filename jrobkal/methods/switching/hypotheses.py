"""The filter's memory, and the estimates that can be read from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.switching import noise, regimes, sensors
from jrobkal.methods.switching.mixture import Window, average, block_moments, merge
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.nodes import exportable


@exportable
class Memory(NamedTuple):
    """One hypothesis for each class of ``regimes``, stacked; the rest is shared.

    Stored states are restored by their number of leaves, so small things share an array.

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
    readings = len(finite.weights) - size
    older = ((0, lag * size), (0, 0))
    blocks = jnp.zeros((slots, size, size), dtype)
    factor = Factor(
        jnp.pad(finite.basis, (older[0], (0, readings))), jnp.pad(finite.weights, (0, readings))
    )
    window = Window(jnp.tile(prior.mean, (slots, 1)), factor, blocks, blocks[1:])
    return Memory(
        jnp.where(jnp.arange(count) == regimes.QUIET, 0, regimes.IMPOSSIBLE).astype(dtype),
        jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), window),
        jnp.zeros((count, slots, 2 + readings), dtype),
        jnp.zeros((count, readings + regimes.COUNTS), dtype),
        None if diffuse is None else diffuse.with_span(jnp.pad(diffuse.span, older)),
        jnp.array([0, 1, 0], dtype),
        jnp.zeros((sensors.ROWS + noise.ROWS, readings), dtype),
    )


def _moments(memory: Memory, newest: Array | int, slots: int) -> tuple[Window, Diffuse | None]:
    """Merge the hypotheses over ``slots`` consecutive states, with all covariance in the blocks."""
    windows = memory.windows
    size = memory.windows.mean.shape[-1]

    def take(x: Array, rows: int = 1, axis: int = 1, fewer: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(x, newest * rows, slots * rows - fewer, axis)

    factor = Factor(take(windows.factor.basis, size), windows.factor.weights)
    cross = take(windows.cross, fewer=1) if slots > 1 else windows.cross[:, :0]
    merged = merge(memory.log_weights, Window(take(windows.mean), factor, take(windows.own), cross))
    own, cross = block_moments(merged.factor, size)
    diffuse = (
        None
        if memory.diffuse is None
        else memory.diffuse.with_span(take(memory.diffuse.span, size, 0))
    )
    return merged._replace(own=merged.own + own, cross=merged.cross + cross), diffuse


def estimate(memory: Memory, age: Array | int) -> Estimate:
    """Return the results for the step that lies ``age`` steps back."""
    moments, diffuse = _moments(memory, age, 1)
    shares = jnp.minimum(average(jnp.exp(memory.log_weights), memory.outliers[:, age]), 1)
    return Estimate(
        mean=moments.mean[0],
        cov=moments.own[0]
        if diffuse is None
        else diffuse.added_to(moments.own[0], memory.shared[0]),
        identified=jnp.array(True) if diffuse is None else jnp.all(diffuse.span == 0),
        weight=1 - shares[0],
        obs_weight=shares[2:],
        ao_probability=shares[0],
        io_probability=shares[1],
    )
