"""Drawing whole paths of the states, given the data."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jrobkal.backend.algebra import dot
from jrobkal.inference.arguments import read_series
from jrobkal.inference.preparation import prepare
from jrobkal.inference.search.smoother import sampled_outliers
from jrobkal.inference.smoothing import chain
from jrobkal.methods.kalman import kalman
from jrobkal.methods.protocol import Method
from jrobkal.methods.switching import Switching
from jrobkal.models.base import Model
from jrobkal.numerics.inputs import count, read_key
from jrobkal.numerics.links import draw_back
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series


@partial(jax.jit, static_argnames="draws")
def _paths(method: Method, model: Model, y: Array, key: Array, draws: int) -> Array:
    method, model = cast((method, model), y.dtype)
    return draw_back(*chain(method, model, prepare(method, model), y)[0], key, draws)


@partial(jax.jit, static_argnames="draws")
def _mixed_paths(model: Model, y: Array, directions: Array, variances: Array, key: Array, draws: int) -> Array:
    """Gaussian paths for each of the sets of shocks with these ``variances`` ``(sets, T, k + q)``, shuffled."""
    model, jumps, (key, shuffle) = cast(model, y.dtype), len(directions), jax.random.split(key)
    each = -(-draws // len(variances))

    def given(shocks: tuple[Array, Array]) -> Array:
        added = jax.vmap(lambda x: (dot(directions.T * x[None, :jumps], directions), jnp.diag(x[jumps:])))(shocks[0])
        covs = (jnp.broadcast_to(a, b.shape) + b for a, b in zip((model.state_cov, model.obs_cov), added, strict=True))
        widened = dataclasses.replace(model, state_cov=next(covs), obs_cov=next(covs))
        return _paths(kalman(), widened, y, shocks[1], each)

    paths = lax.map(given, (variances, jax.random.split(key, len(variances))))
    return jax.random.permutation(shuffle, paths.reshape(-1, *paths.shape[2:]))[:draws]


def sample(method: Method, model: Model, y: Series, key: PRNGKeyArray, draws: int) -> Float[Array, "draws T p"]:
    """Draw whole paths of the states from the law whose moments `smooth` gives.

    Use them for what involves several steps, such as a change or a maximum. With `switching`
    the paths differ in their outliers too.

    Examples:
        >>> model = rk.local_level(0.01, 1.0, 0.0, 1.0)
        >>> paths = rk.sample(rk.kalman(), model, jnp.zeros(30), jax.random.key(0), 4000)
        >>> round(float((paths[:, 15] - paths[:, 14]).std()), 2)
        0.1
    """
    method, model, data = read_series(method, model, y)
    key, draws = read_key(key), count("draws", draws)
    if not len(data) or not draws:
        return jnp.zeros((draws, len(data), model.state_dim), jax.dtypes.canonicalize_dtype(data.dtype))
    if isinstance(method, Switching):
        return _mixed_paths(model, *sampled_outliers(method, model, data), key, draws)
    return _paths(method, model, data, key, draws)
