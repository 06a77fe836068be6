"""Dropping the derivatives that are NaN, in forward and in reverse mode."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def like_identity(name: str, function: Callable[[Array], Array]) -> Primitive:
    """Return an elementwise primitive that passes for linear, and is its own transpose."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x: x)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_finite_p = like_identity("jrobkal_finite", lambda x: jnp.where(jnp.isfinite(x), x, 0))


@jax.custom_jvp
def _identity(x: Array, where: Array) -> Array:
    return x


_identity.defjvps(lambda dx, _, x, where: jnp.where(where, _finite_p.bind(dx), dx), None)


def without_nan_derivatives(tree: Tree, where: Array) -> Tree:
    """Return the tree as it is. If ``where`` holds, its derivatives that are not finite are 0."""

    def guarded(x: Array) -> Array:
        is_real = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
        return _identity(x, where) if is_real else x

    return jax.tree.map(guarded, tree)
