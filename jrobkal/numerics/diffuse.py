"""The exact diffuse start of a filter, by Gaussian elimination.

The covariance is ``P + κ A A'`` in the limit of infinite ``κ``. A reading with the row ``z`` sees
the diffuse part through ``s = z A``. If ``s`` is not zero, the reading identifies one direction.
With ``s_j`` the largest entry:

    gain             k = A_j / s_j
    diffuse part     A ← A − k s,     which makes column j zero
    log-likelihood   − log |s_j| − ½ log 2π

Once all directions are identified, the results equal those of Koopman and Durbin (2000), Fast
filtering and smoothing for multivariate state space models.

Each entry is judged to be zero against the terms of its own sum. It is never compared with a norm
over several states, since their units differ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import SMALL, dot, stored, total
from jrobkal.backend.batches import shortcut
from jrobkal.backend.loops import repeat
from jrobkal.backend.shifts import Transition
from jrobkal.numerics.arithmetic import cancellation_limit, gram, zeroed
from jrobkal.numerics.gain import log_scales
from jrobkal.numerics.nodes import exportable

Result = TypeVar("Result")


@exportable
class Diffuse(NamedTuple):
    """The part of a covariance that is infinite.

    Attributes:
        span: ``A``. Nothing is known yet in the directions of its columns.
        rank: A bound on the number of those directions.
        settling: Whether readings are still taken on trust, as ``models/settling.py`` decides.
    """

    span: Array
    rank: Array
    settling: Array

    @staticmethod
    def of(states: Array) -> "Diffuse":
        """Make those states diffuse for which ``states`` is 1."""
        return Diffuse(jnp.diag(states), states.sum(), jnp.array(False))

    def identified(self) -> Array:
        """Tell whether no direction is diffuse any more."""
        return self.rank <= 0

    def mapped(self, matrix: Array) -> "Diffuse":
        """Return the diffuse part of ``matrix @ x``."""
        zeros = jnp.zeros((len(matrix), self.span.shape[1]), matrix.dtype)
        span = self.unless_identified(lambda: _exact_product(matrix, self.span), zeros)
        return self._replace(span=span)

    def moved(self, transition: Transition) -> "Diffuse":
        """Return the diffuse part of ``F x``."""

        move = partial(transition.rows_times, self.span, _exact_product)
        return self._replace(span=self.unless_identified(move, self.span))

    def added_to(self, finite: Array, kappa: Array) -> Array:
        """Return ``finite + kappa A A'``."""
        return self.unless_identified(lambda: finite + kappa * gram(self.span), finite)

    def unless_identified(self, work: Callable[[], Result], same: Result) -> Result:
        """Return ``work()``. A large model skips it once it can only give ``same``."""
        if self.span.shape[1] <= SMALL:
            return work()
        return shortcut(self.identified(), lambda: same, work)


def _exact_product(a: Array, b: Array) -> Array:
    """Multiply two matrices, and make the entries that cancel to rounding error exactly zero."""
    terms = lax.stop_gradient(dot(jnp.abs(a), jnp.abs(b)))
    return _unless_cancelled(dot(a, b), terms)


def _unless_cancelled(result: Array, terms: Array) -> Array:
    return zeroed(result, jnp.abs(result) <= cancellation_limit(result) * terms)


class Elimination(NamedTuple):
    """How the diffuse directions are removed from one step's readings.

    Attributes:
        informs: Which readings are left for the ordinary update. They are those that are observed
            and identify nothing.
        mixing: ``mixing @ e`` are those readings, less their share of the diffuse directions.
        gain: The gain of the readings that identify a direction.
        log_scales: What each of those readings adds to the log-likelihood.

    The last three are None if the model has no diffuse start.
    """

    informs: Array
    mixing: Array | None = None
    gain: Array | None = None
    log_scales: Array | None = None

    def of_readings(self, readings: Array) -> Array:
        """Apply the elimination to a matrix that has a row for each reading."""
        if self.mixing is None:
            return jnp.where(self.informs[:, None], readings, 0)
        return dot(self.mixing, readings)

    def of_states(self, states: Array, readings: Array) -> Array:
        """Apply it to the states' rows, given the readings' rows before the elimination."""
        return states if self.gain is None else states - dot(self.gain, readings)

    def of_covariance(self, states: Array, cross: Array, among: Array) -> tuple[Array, Array]:
        """Apply it to the states' covariance ``P``, and to the states in ``cross = Z P``.

        ``among`` is the readings' covariance. Only the symmetric part of the new ``P`` counts: it
        is Joseph's form for this gain.
        """
        if self.gain is None:
            return states, cross
        through_gain = dot(among, self.gain.T)
        states -= dot(*stored((self.gain, 2 * cross - through_gain)))
        return states, cross - through_gain

    def of_sizes(self, sizes: Array) -> Array:
        """Bound the terms that go into each reading's row, given a bound on each row before."""
        if self.mixing is None:
            return jnp.where(self.informs, sizes, 0)
        return dot(jnp.abs(self.mixing), sizes)


def eliminate(
    diffuse: Diffuse | None, observation: Array, observed: Array
) -> tuple[Elimination, Diffuse | None]:
    """Let each observed reading in turn identify a diffuse direction, and return what is left."""
    if diffuse is None:
        return Elimination(observed), None
    count, width = observation.shape
    size, directions = diffuse.span.shape
    dtype = observation.dtype
    index = jnp.arange(count)
    nothing = Elimination(
        informs=observed,
        mixing=jnp.diag(observed.astype(dtype)),
        gain=jnp.zeros((size, count), dtype),
        log_scales=jnp.zeros(count, dtype),
    )

    def identify(j: Array | int, carry: tuple[Elimination, Array, Array]) -> tuple:
        done, seen, span = carry
        assert done.mixing is not None
        assert done.gain is not None
        assert done.log_scales is not None
        # The first entry that is nearly the largest serves, so that rounding breaks no tie.
        sizes = jnp.abs(seen[j])
        is_pivot = jnp.arange(directions) == jnp.argmax(sizes >= 0.97 * sizes.max())
        pivot = total(jnp.where(is_pivot, seen[j], 0))
        identifies = pivot != 0
        pivot = jnp.where(identifies, pivot, 1)
        is_pivot &= identifies

        def subtract(rows: Array) -> tuple[Array, Array]:
            slope = total(jnp.where(is_pivot[None], rows, 0)) / pivot
            return slope, _unless_cancelled(rows - jnp.outer(slope, seen[j]), jnp.abs(rows))

        on_readings, still_seen = subtract(seen)
        on_states, span = subtract(span)
        here = (index == j) & identifies
        # The reading's own slope is 1 up to rounding, and its row must vanish exactly.
        on_readings = jnp.where(here, 1, on_readings)
        log_scale = log_scales(jnp.ones_like(pivot)) - jnp.log(jnp.abs(pivot))
        done = Elimination(
            informs=done.informs & ~here,
            mixing=done.mixing - jnp.outer(on_readings, done.mixing[j]),
            gain=done.gain + jnp.outer(on_states, done.mixing[j]),
            log_scales=done.log_scales + jnp.where(here, log_scale, 0),
        )
        return done, still_seen, span

    def identify_all() -> tuple[Elimination, Diffuse]:
        rows = jnp.where(observed[:, None], observation, 0)
        seen = _exact_product(rows, diffuse.span[:width])
        start = nothing, seen, diffuse.span
        done, _, span = repeat(count, identify, start, longest=2)
        rank = diffuse.rank - total((observed & ~done.informs).astype(dtype))
        # A singular transition also ends a direction.
        rank = lax.stop_gradient(jnp.where(jnp.any(span != 0), rank, 0))
        return done, Diffuse(jnp.where(rank > 0, span, 0), rank, diffuse.settling)

    return diffuse.unless_identified(identify_all, (nothing, diffuse))
