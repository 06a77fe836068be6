"""Converting the online states of earlier releases."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jrobkal.inference.first_readings import closed
from jrobkal.inference.online import OnlineState, in_step, init
from jrobkal.inference.recent_times import RecentTimes
from jrobkal.methods import student
from jrobkal.methods.estimate import Belief
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Constants
from jrobkal.methods.switching import noise, sensors
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.mixture import Window
from jrobkal.methods.switching.regimes import COUNTS
from jrobkal.models.base import Model
from jrobkal.numerics.arithmetic import gram, root
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor, factorize


def _each(kind: type, change: Callable[[Any], Any], tree: Any) -> Any:
    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: change(x) if is_kind(x) else x, tree, is_leaf=is_kind)


def _widened(x: Any, by: int, axis: int = -1) -> Any:
    return np.insert(np.asarray(x), [np.shape(x)[axis]] * by, 0, axis)


def _current_memory(memory: Any) -> Memory:
    """Give ``switching`` the records that it lacks. They start afresh."""
    log_weights, windows, outliers, history, diffuse, shared, records = memory
    if np.ndim(records) < np.ndim(log_weights):
        # Format 1 judged no single sensors and learned no rates. Its last fields were κ and u.
        count = history.shape[-1]
        good = np.repeat(1 - np.asarray(outliers)[..., :1], count, -1)
        windows = windows._replace(factor=Factor(*(_widened(x, count) for x in windows.factor)))
        outliers = np.concatenate([outliers, good], -1)
        history = _widened(history, COUNTS)
        shared = _widened(np.stack([shared, records], -1), 1)
        records = np.zeros((*np.shape(records), sensors.ROWS, count), records.dtype)
    if records.shape[-2] == sensors.ROWS:
        records = _widened(records, noise.ROWS, -2)
    return Memory(log_weights, windows, outliers, history, diffuse, shared, records)


def _with_independent_columns(diffuse: Any) -> Diffuse:
    """Reduce a span that has kept all its columns to ``rank`` of them.

    Elimination would mistake the rounding in the other columns for further directions.
    """
    span, rank = np.array(diffuse.span), np.asarray(diffuse.rank)
    width = span.shape[-1]
    for place in map(tuple, np.argwhere(span.any(-2).sum(-1) > rank)):
        with jax.enable_x64(True):
            basis, weights = factorize(gram(jnp.asarray(span[place])), strict=False)
            columns = np.asarray(basis * root(weights)[None])[:, :width]
        span[place] = np.where(np.arange(width) < rank[place], columns, 0)
    return diffuse if np.array_equal(span, diffuse.span) else diffuse._replace(span=span)


def converted(state: OnlineState) -> OnlineState:
    """Convert what can be converted without the method and the model."""
    carry = _each(Diffuse, _with_independent_columns, _each(Memory, _current_memory, state.carry))
    calibration = state.calibration
    if not isinstance(calibration, Constants):
        calibration = Constants(calibration, {})
    excess = state.excess
    # Only the method could tell whether it needs an excess. The others pass it on as it is.
    nodes = jax.tree.leaves(carry, is_leaf=lambda node: isinstance(node, Belief))
    if excess is None and (means := [x.mean for x in nodes if isinstance(x, Belief)]):
        excess = np.zeros((*means[0].shape, means[0].shape[-1]), means[0].dtype)
    return with_stacked_looks(state._replace(calibration=calibration, carry=carry, excess=excess))


def with_stacked_looks(state: OnlineState) -> OnlineState:
    """Convert a state of format 4, which took one look at its first readings and takes no other."""
    if state.start is None or state.start[1].dtype != bool:
        return state
    first, doubts = jax.tree.map(partial(np.expand_dims, axis=np.ndim(state.steps)), state.start)
    return state._replace(start=(first, doubts.astype(np.int32)))


def _from_leaves(fresh: OnlineState, leaves: Sequence[Any]) -> OnlineState:
    # Before format 5 the memory of ``student`` was a belief.
    bare = _each(student.Memory, lambda memory: memory.belief, fresh)
    # Before format 4 a state ended with its carry, and each window of ``switching`` with a leaf
    # that was not used.
    older = _each(
        Window, lambda window: window._replace(own=(window.own, 0)), OnlineState(*bare[:3])
    )
    dated = fresh._replace(times=RecentTimes._make(range(len(RecentTimes._fields))))
    for template in (fresh, dated, bare, bare._replace(start=None), older):
        if len(jax.tree.leaves(template)) == len(leaves):
            state = jax.tree.unflatten(jax.tree.structure(template), leaves)
            if template is not older:
                return state
            return _each(Window, lambda window: window._replace(own=window.own[0]), state)
    raise ValueError(f"a state of this method and model does not have {len(leaves)} leaves")


def upgrade(method: Method, model: Model, state: OnlineState | Sequence[ArrayLike]) -> OnlineState:
    """Return an earlier release's online state, or the list of its leaves, in today's form.

    Examples:
        >>> method, model = rk.rls_ao(), rk.local_level(1.0, 1.0)
        >>> leaves = jax.tree.leaves(rk.init(method, model))
        >>> int(rk.upgrade(method, model, leaves).steps)
        0
    """
    fresh = init(method, model)
    if isinstance(state, OnlineState):
        # Format 1 nested some of the same leaves otherwise.
        nested = _from_leaves(OnlineState(*fresh[:3]), jax.tree.leaves(state[:3]))
        found = converted(
            nested._replace(excess=state.excess, start=state.start, times=state.times)
        )
    else:
        found = converted(_from_leaves(fresh, state))
    # The first readings were not kept, so there are none to judge.
    full = fresh.start and (closed(fresh.start[0]), fresh.start[1])
    excess = None if fresh.excess is None else found.excess
    return in_step(method, model, found._replace(excess=excess, start=found.start or full))[2]
