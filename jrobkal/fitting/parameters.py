"""A user's parameters as one unconstrained vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.host import array_namespace, compiled_for_host, on_host
from jrobkal.data.inputs import as_floats, finite, fixed_masks
from jrobkal.fitting.variances import LinearInVariances
from jrobkal.methods import parts
from jrobkal.models.arma import invertible_twin, moved_inside
from jrobkal.models.base import Model
from jrobkal.models.system import prior, systems
from jrobkal.numerics.functions import Captured
from jrobkal.numerics.nodes import Node, field


@dataclasses.dataclass(frozen=True)
class ParameterLayout:
    """Where a pytree's numbers lie in a vector. Whole numbers that are held stay Python's."""

    structure: Any
    slots: tuple[Any, ...]
    free: tuple[int, ...]

    def rebuild(self, values: Array) -> Any:
        """Return the pytree with these numbers."""
        leaves = []
        used = 0
        for slot in self.slots:
            if isinstance(slot, tuple):
                size = int(np.prod(slot))
                slot = values[used : used + size].reshape(slot)
                used = used + size
            leaves.append(slot)
        return jax.tree.unflatten(self.structure, leaves)


_call = compiled_for_host(Captured.__call__)


class Parameters(Node):
    """A model as a function of a vector of numbers.

    ``model_at`` takes the whole vector. The entries at ``free`` are estimated, and those among them
    that are ``scales`` stay positive. ``armas`` has the places of each ``arma``'s ``ar``, ``ma``
    and ``state_var``.
    """

    model_at: Captured | LinearInVariances
    start: Array
    scales: Array
    free: tuple[int, ...] = field(static=True)
    armas: tuple[Any, ...] = field(static=True)

    def invertible(self, values: Array) -> Array:
        """Return the values of the same likelihood whose moving averages are invertible."""
        for _, ma, variances in (each for each in self.armas if each[1]):
            twin = invertible_twin(values[np.array(ma)], values[np.array(variances)])
            values = with_entries(values, ma + variances, array_namespace(values).hstack(twin))
        return values

    def built(self, values: Array) -> Model:
        """Return the model with these values."""
        if isinstance(self.model_at, Captured):
            return _call(self.model_at, values)
        return self.model_at(values)

    def keeps_start(self, model: Model) -> Array:
        """Tell whether the model has the same diffuse states as the first one.

        Likelihoods cannot be compared otherwise, as when a stationary part stops being stationary.
        """
        first = self.model_at(self.start).unknown
        if model.unknown is None or first is None:
            return jnp.asarray(True)
        return jnp.array_equal(model.unknown, first)


def flatten(params: Any, fixed: Any, dtype: Any) -> tuple[ParameterLayout, Array]:
    """Return the layout of the parameters, and their numbers."""
    leaves, structure = jax.tree.flatten(params)
    slots: list[Any] = []
    held: list[bool] = []
    arrays = []
    for leaf, mask in zip(leaves, fixed_masks(params, fixed), strict=True):
        if isinstance(leaf, str | bool) or (isinstance(leaf, int) and mask.all()):
            slots.append(leaf)
        else:
            array = as_floats("params", leaf) if mask.all() else finite("params", leaf)
            arrays.append(on_host(array).astype(dtype).ravel())
            slots.append(np.shape(leaf))
            held.extend(mask.ravel())
    if all(held):
        raise ValueError(
            "params has nothing left to estimate; give starting values, and hold fewer of them "
            "fixed"
        )
    free = tuple(np.flatnonzero(~np.array(held)).tolist())
    values = array_namespace(*arrays).concatenate(arrays)
    return ParameterLayout(structure, tuple(slots), free), values


def are_scales(
    model_at: Callable[[Array], Model], values: Array, free: tuple[int, ...], method_at: Any
) -> Array:
    """Tell which free parameters are variances, standard deviations or the like.

    They are the positive ones whose negative gives an invalid model or method, or the very same.
    """

    def summary(values: Array) -> Array:
        method = method_at and method_at(values)
        models = [model_at(values), *(parts.models(method) if method else ())]
        leaves = jax.tree.leaves((method, [(x, systems(x, 1).factors, prior(x)) for x in models]))
        return jnp.concatenate([jnp.ravel(leaf).astype(values.dtype) for leaf in leaves])

    flips = np.vstack([np.zeros(len(values)), np.eye(len(values))[list(free)]])
    summaries = jax.vmap(summary)(values[None] * (1 - 2 * flips).astype(values.dtype))
    invalid = jnp.isnan(summaries[1:]).any(1)
    unchanged = (summaries[1:] == summaries[:1]).all(1)
    return (values[np.array(free)] > 0) & (invalid | unchanged)


def moved(given: Parameters, moves: Array) -> Array:
    """Return the values after unconstrained moves, which reach far in few steps."""
    start, scales = given.start[np.array(given.free)], given.scales
    scaled = start * jnp.exp(jnp.where(scales, moves, 0))
    entries = jnp.where(scales, scaled, start + 8 * jnp.sinh(moves / 8))
    # With any of those, all parameters are free. A moving average may well have a unit root.
    for ar, ma, _ in given.armas:
        for sign, places in ((1, np.array(ar, int)), (-1, np.array(ma, int))):
            if len(places):
                inside = moved_inside(sign * start[places], moves[places], reaches_edge=sign < 0)
                entries = entries.at[places].set(sign * inside)
    return with_entries(given.start, given.free, entries)


def with_entries(values: Array, places: tuple[int, ...], entries: Array) -> Array:
    """Return the vector with new entries at these places."""
    source = np.arange(len(values))
    source[list(places)] = len(values) + np.arange(len(places))
    return array_namespace(values, entries).concatenate([values, entries])[source]
