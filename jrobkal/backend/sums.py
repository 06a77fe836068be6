"""Sums over short axes, written so that XLA's CPU backend fuses them."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jrobkal.backend.switch import uses

# A sum over more elements than this is handed to a library kernel, and no longer fuses.
FUSIBLE_ELEMENTS = 2048
_LONGEST_SHORT_SUM = 64


def total(x: Array) -> Array:
    """Sum over a short last axis, in the form that suits the size that it has after ``vmap``."""
    return total_along(x, x.ndim - 1)


def total_along(x: Array, axis: int) -> Array:
    """The same over any axis."""
    if x.shape[axis] == 1:
        return lax.squeeze(x, (axis,))
    return _total_p.bind(x, axis=axis) if uses("short_sums") else _plain_sum(x, axis)


def _plain_sum(x: Array, axis: int) -> Array:
    return lax.reduce_sum(x, (axis,))


def _cpu_sum(x: Array, axis: int) -> Array:
    if x.size <= FUSIBLE_ELEMENTS or x.shape[axis] > _LONGEST_SHORT_SUM:
        return _plain_sum(x, axis)
    # The library kernel is slow on short axes. It does not recognize addition written this way.
    return lax.reduce(x, jnp.zeros((), x.dtype), lambda a, b: -(-a - b), (axis,))


def _batched_total(arguments: tuple[Array], batch_axes: tuple[int], axis: int) -> tuple[Array, int]:
    (x,), (batch,) = arguments, batch_axes
    return total_along(x, axis + (batch <= axis)), batch - (batch > axis)


_total_p = Primitive("jrobkal_total")
_total_p.def_impl(_plain_sum)
_total_p.def_abstract_eval(lambda x, axis: jax.make_jaxpr(_plain_sum, static_argnums=1)(x, axis).out_avals[0])
ad.deflinear2(_total_p, lambda cotangent, x, axis: [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), x.aval.shape)])
batching.primitive_batchers[_total_p] = _batched_total
mlir.register_lowering(_total_p, mlir.lower_fun(_plain_sum, multiple_results=False))
mlir.register_lowering(_total_p, mlir.lower_fun(_cpu_sum, multiple_results=False), platform="cpu")
