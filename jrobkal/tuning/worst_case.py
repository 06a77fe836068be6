"""Searching for the contamination that hurts a method most.

Each reading is replaced, with the probability ``radius``, by what Kalman's filter predicts from the
uncontaminated past, plus an offset. The search tries offsets of many sizes in several directions,
and refines the best one.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jrobkal.backend import loops
from jrobkal.backend.algebra import eigenvectors, matmul
from jrobkal.backend.eager_control import first_or_else, frozen
from jrobkal.backend.host import (
    array_namespace,
    compiled_for_host,
    compiled_unless_on_host,
    on_host,
    select,
)
from jrobkal.data.inputs import count, probability, read_key, scalar
from jrobkal.inference.arguments import checked_arguments
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.by_step import matrices_at
from jrobkal.models.linear import is_time_invariant
from jrobkal.models.steady import steady_covariances
from jrobkal.numerics.arithmetic import gram
from jrobkal.numerics.nodes import Node, exportable
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Number
from jrobkal.simulation.offset_prediction import OffsetPrediction, predicted_readings
from jrobkal.simulation.simulate import Scenario, draw_replicates, realize
from jrobkal.tuning.samples import Sample, losses, squared_error

# The offsets' sizes, in standard deviations of the innovation.
_SIZES = np.r_[np.geomspace(1, 16, 13), 32, 128, 1000]
# The best of them is then tried at these multiples.
_FINER = np.geomspace(0.8, 1.25, 11)
# The error counts as unbounded if it doubles between these sizes.
_FAR = (1e3, 1e5)
_REFINEMENTS = 15
_MOST_AXES = 4


@exportable
class WorstCase(NamedTuple):
    """The result of `worst_case`.

    Attributes:
        mse: The method's MSE under the worst contamination found, on fresh draws. It is ``inf``
            if the error grows without bound with the offset.
        stderr: Its Monte Carlo standard error, or ``inf`` likewise.
        offset: What is added to the predicted reading.
        scenario: That contamination, for `simulate`, `study` and `tune`.
    """

    mse: Float[Array, ""]
    stderr: Float[Array, ""]
    offset: Float[Array, " q"]
    scenario: Scenario


class OffsetFamily(Node):
    """Ideal series, their predicted readings, and the ``directions`` of the offsets to try.

    Offsets are whitened, so that a reading moves by ``color @ offset``. It is replaced where its
    number in ``chances`` lies below the radius.
    """

    ideal: Sample
    predicted: Array
    chances: Array
    radius: Array
    color: Array
    directions: Array

    def sample(self, white: Array, radius: Array) -> Sample:
        """Return the series with the offset ``color @ white``."""
        hit = self.chances < radius
        substitutes = self.predicted + matmul(self.color, white)[None, None]
        return Sample(self.ideal.states, jnp.where(hit, substitutes, self.ideal.observations), True)

    def worst(self, method: Method, model: Model) -> Array:
        """Return the offset of a usual size that hurts the method most. It has no gradient."""
        sizes = _SIZES.astype(self.directions.dtype)
        offsets = (sizes[:, None, None] * self.directions[None]).reshape(-1, model.obs_dim)
        return _worst_of(method, model, self, offsets)


@compiled_for_host
def _errors(
    method: Method, model: Model, family: OffsetFamily, white: Array, radius: Array
) -> Array:
    """Return the method's MSE on each series. The whole search shares this compiled code."""
    return losses(method, model, family.sample(white, radius), partial(squared_error, model), False)


def _mses(
    method: Method, model: Model, family: OffsetFamily, offsets: Array, radius: Array
) -> Array:
    """Return the MSE for each of these offsets. It is inf where the filter overflows."""
    xp = array_namespace(offsets)
    method, model = frozen((method, model))

    def errors(white: Array) -> Array:
        return _errors(method, model, family, white, radius)

    each = np.stack([*map(errors, offsets)]) if xp is np else lax.map(errors, offsets)
    return xp.nan_to_num(each.mean(1), nan=np.inf, posinf=np.inf)


def _worst_of(method: Method, model: Model, family: OffsetFamily, offsets: Array) -> Array:
    return offsets[_mses(method, model, family, offsets, family.radius).argmax()]


@compiled_unless_on_host
def far_offset(method: Method, model: Model, family: OffsetFamily) -> tuple[Array, Array]:
    """Return the far offset at which the error is largest, and whether the error is bounded."""
    xp = array_namespace(family.radius)
    # Any run of outliers has some probability at any radius, and a high one shows it sooner.
    often = xp.where(family.radius > 0, xp.maximum(family.radius, 0.5), 0)
    offsets = xp.vstack([size * family.directions for size in _FAR])
    near, far = _mses(method, model, family, offsets, often).reshape(2, -1)
    return offsets[xp.argmax(far)], xp.all((far <= 2 * near) & (far < np.inf))


@jax.jit
def with_settled_start(model: Model) -> Model:
    """Replace an unknown start by the steady state, since no filter can doubt its first reading."""
    if model.unknown is None or not is_time_invariant(model):
        return model
    step, exists = steady_covariances(*matrices_at(model, 0))
    cov = jnp.where(exists, step.filtered.finite.dense(), model.state_cov)
    return dataclasses.replace(model, initial_cov=cov, unknown=None, predict_first=True)


@partial(jax.jit, static_argnames=("steps", "replicates"))
def offset_family(
    model: Model, radius: Array, key: Array, steps: int, replicates: int
) -> OffsetFamily:
    """Draw the series, and choose the offsets to try."""
    series_key, chance_key = jax.random.split(key)
    draws = draw_replicates(model, series_key, steps, jnp.arange(replicates))
    ideal = jax.vmap(partial(realize, model, ()))(draws)
    dtype = ideal.states.dtype
    step, _ = steady_covariances(*matrices_at(model, 0))
    # The directions are the sensors' own, and those that move Kalman's estimate most.
    color = step.gain.color
    principal = eigenvectors(gram(matmul(step.gain.matrix, color).T))
    moves = jnp.linalg.norm(matmul(step.gain.matrix, matmul(color, principal)), axis=0)
    directions = principal.T[jnp.argsort(-moves)[:_MOST_AXES]]
    if model.obs_dim > 1:
        sensors = step.gain.whiten.T[:_MOST_AXES]
        sensors /= jnp.linalg.norm(sensors, axis=1, keepdims=True) + 1e-30
        directions = jnp.vstack([directions, sensors])
    # Each step has its exact share of replaced readings, which takes most of the noise out.
    ranks = jnp.broadcast_to(jnp.arange(replicates, dtype=dtype)[:, None], (replicates, steps))
    order_key, jitter_key = jax.random.split(chance_key)
    ranks = jax.random.permutation(order_key, ranks, independent=True)
    ranks += jax.random.uniform(jitter_key, ranks.shape, dtype)
    return OffsetFamily(
        ideal=Sample(ideal.states, ideal.observations, True),
        predicted=jax.vmap(partial(predicted_readings, model, complete=True))(ideal.observations),
        chances=ranks[..., None] / replicates,
        radius=radius.astype(dtype),
        color=color,
        directions=jnp.vstack([directions, -directions]),
    )


@compiled_for_host
def _ascend(method: Method, model: Model, family: OffsetFamily, white: Array) -> Array:
    """Climb from an offset by gradient, and return the worst one on the way."""
    size = jnp.linalg.norm(white)
    adam = optax.adam(optax.cosine_decay_schedule(0.1, _REFINEMENTS), b1=0.5, b2=0.9)
    surrogate = method.tuning_surrogate()

    def mse(method: Method, point: Array) -> Array:
        sample = family.sample(size * point, family.radius)
        return losses(method, model, sample, partial(squared_error, model)).mean()

    def climb(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        point, state = carry
        value, slope = jax.value_and_grad(partial(mse, surrogate))(point)
        exact = value if surrogate is method else mse(method, point)
        with jax.numpy_dtype_promotion("standard"):
            move, state = adam.update(-slope / value, state)
        return (point + move.astype(point.dtype), state), (exact, point)

    start = white / size
    _, (values, points) = loops.scan(climb, (start, adam.init(start)), length=_REFINEMENTS)
    return size * points[jnp.nanargmax(values)]


@compiled_unless_on_host
def _searched(method: Method, model: Model, family: OffsetFamily) -> Array:
    """Return the worst offset. With several sensors, a gradient also finds its direction."""
    white = family.worst(method, model)
    if model.obs_dim > 1:
        return _ascend(method, model, family, white)
    return _worst_of(method, model, family, _FINER.astype(white.dtype)[:, None] * white[None])


@jax.jit
def _reported(errors: Array, fresh: OffsetFamily, white: Array, bounded: Array) -> WorstCase:
    # An invalid radius that was traced has become NaN, and must show.
    mse = jnp.where(bounded, errors.mean(), np.inf) + 0 * fresh.radius
    stderr = jnp.where(bounded, errors.std(ddof=1) / len(errors) ** 0.5, np.inf)
    offset = matmul(fresh.color, white)
    return WorstCase(mse, stderr, offset, (OffsetPrediction(fresh.radius, offset),))


def worst_case(
    method: Method, model: Model, radius: Number, key: PRNGKeyArray, *, steps: int, replicates: int
) -> WorstCase:
    """Search for the bad readings that raise a method's MSE most.

    A share ``radius`` of the readings is replaced by what Kalman's filter predicts from the
    uncontaminated past, plus one fixed offset. For one step of `rls_ao` from the steady state, that
    is the worst there is (Ruckdeschel 2010, Theorem 3.2). Over many steps the result is a lower
    bound on the true worst case.

    Args:
        method: Any method.
        model: The model to simulate and to filter with. If it has an unknown start and does not
            vary in time, it starts from its steady state.
        radius: The probability that a reading is replaced.
        key: A JAX random key.
        steps: The length of each series.
        replicates: The number of series, for the search and again for the measurement.

    Examples:
        >>> model, key = rk.local_level(1.0, 1.0), jax.random.key(0)
        >>> float(rk.worst_case(rk.kalman(), model, 0.1, key, steps=5, replicates=100).mse)
        inf
    """
    steps = count("steps", steps, 1)
    replicates = count("replicates", replicates, 2)
    radius = scalar("radius", probability("radius", radius))
    method, model = checked_arguments(method, model, None, steps, "the call asks for")
    method, model = frozen(cast((method, with_settled_start(model)), model.state_cov.dtype))
    family, fresh = (
        offset_family(model, radius, x, steps, replicates) for x in jax.random.split(read_key(key))
    )
    method, model, family, fresh = on_host((method, model, family, fresh))
    far, bounded = far_offset(method, model, family)
    white = first_or_else(
        far, ~bounded, lambda: select(bounded, _searched(method, model, family), far)
    )
    return _reported(_errors(method, model, fresh, white, fresh.radius), fresh, white, bounded)
