"""Dropping the derivatives that are NaN, in forward and in reverse mode."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


# On finite numbers this is the identity, so it may pass for linear and be its own transpose.
_finite_p = Primitive("jrobkal_finite")
_finite_p.def_impl(_finite)
_finite_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_finite_p, lambda cotangent, _: [_finite_p.bind(cotangent)])
batching.defvectorized(_finite_p)
mlir.register_lowering(_finite_p, mlir.lower_fun(_finite, multiple_results=False))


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
