"""Derivatives other than JAX's own, in forward and in reverse mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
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


def differentiated_as(twin: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, with the derivatives of a ``twin`` that gives the same values."""

    def of_twin(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(primals)
        slopes = enumerate(jax.tree.leaves(tangents))
        moving = {i: x for i, x in slopes if not isinstance(x, SymbolicZero)}

        def run(changed: dict[int, Array]) -> Any:
            return twin(
                *jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
            )

        return jax.jvp(run, ({i: leaves[i] for i in moving},), (moving,))

    either = jax.custom_jvp(function)
    either.defjvp(of_twin, symbolic_zeros=True)
    return either
