"""Drawing whole paths of the states, given the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jrobkal.backend.algebra import dot
from jrobkal.backend.host import beside
from jrobkal.backend.lengths import indexed_on_host
from jrobkal.data.inputs import count, read_key, working_dtype
from jrobkal.inference.arguments import by_step, read_one
from jrobkal.inference.augmented import Start, augmented_pass
from jrobkal.inference.backward import Filtered, Smoothed, backward_pass, normal_draws
from jrobkal.inference.padding import Padded, padded_arguments
from jrobkal.inference.working_precision import working_precision
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.system import Jump
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.trees import cast
from jrobkal.numerics.types import Series
from jrobkal.search.scores import with_shocks
from jrobkal.search.shocks import Readings, Shocks
from jrobkal.search.smoother import sampled_outliers
from jrobkal.smoothing.equivalent import with_learned_noise
from jrobkal.smoothing.regimes import sample_regimes
from jrobkal.smoothing.smooth import run_forward, smoother_of


def _draw_paths(
    model: Model,
    filtered: Filtered,
    start: Start,
    key: Array,
    draws: int,
    length: Array | None,
    jumps: Jump | None = None,
) -> Array:
    """Draw the start, and then each state given the one after it."""
    start_key, key = jax.random.split(key)
    variances = start.cov.weights + start.diffuse
    away = normal_draws(Factor(start.cov.basis, variances), start_key, draws)
    starts = start.estimate[:, None] + away

    def states(_: Filtered, smoothed: Smoothed) -> Array:
        assert smoothed.draws is not None
        return dot(smoothed.mean, starts) + smoothed.draws

    paths = backward_pass(model, filtered, states, length=length, jumps=jumps, key=key, draws=draws)
    return jnp.moveaxis(paths, 2, 0)


@partial(jax.jit, static_argnames="draws")
def _paths(given: Padded, key: Array, draws: int) -> Array:
    method, model = cast((given.method, given.model), given.y.dtype)
    run, _ = run_forward(method, model, given.y, given.length, Factor)
    return _draw_paths(model, run.filtered, run.start, key, draws, given.length)


@partial(jax.jit, static_argnames="draws")
def _mixed_paths(
    model: Model, readings: Readings, directions: Array, variances: Array, key: Array, draws: int
) -> Array:
    """Draw Gaussian paths for each set of the shocks' variances, and shuffle them."""
    y, length, *_ = readings
    key, shuffle = jax.random.split(key)
    each = -(-draws // len(variances))

    def given(inputs: tuple[Array, Array]) -> Array:
        variance, key = inputs
        shocked, _, jumps = with_shocks(model, y, directions, Shocks(variance, 0 * variance))
        run = augmented_pass(shocked, y, form=Factor, length=length, jumps=jumps)
        return _draw_paths(shocked, run.filtered, run.start, key, each, length, jumps)

    paths = lax.map(given, (variances, jax.random.split(key, len(variances))))
    return jax.random.permutation(shuffle, paths.reshape(-1, *paths.shape[2:]))[:draws]


def _by_search(method: Any, model: Model, y: Array, key: Array, draws: int) -> Array:
    with beside(y):
        outliers = sampled_outliers(method, model, y)
    return _mixed_paths(*outliers, key, draws)


def _padded(run: Any, method: Method, model: Model, y: Array, key: Array, draws: int) -> Array:
    return run(padded_arguments(method, model, y), key, draws)


_SAMPLERS: dict[str, Any] = {
    "backward": partial(_padded, _paths),
    "search": _by_search,
    "regimes": partial(_padded, sample_regimes),
}


def sample(
    method: Method, model: Model, y: Series, key: PRNGKeyArray, draws: int
) -> Float[Array, "draws T p"]:
    """Draw whole paths of the states from the law whose moments `smooth` gives.

    Use them for what involves several steps, such as a change or a maximum. With `switching`
    the paths differ in their outliers too, and with `imm` in their regimes.

    Examples:
        >>> model = rk.local_level(0.01, 1.0, 0.0, 1.0)
        >>> paths = rk.sample(rk.kalman(), model, jnp.zeros(30), jax.random.key(0), 4000)
        >>> round(float((paths[:, 15] - paths[:, 14]).std()), 2)
        0.1
    """
    key = read_key(key)
    draws = count("draws", draws)
    with working_precision(read_one(y, model), model, (method, key), smooths=True) as given:
        data, in_dtype = given
        method, model = with_learned_noise(*by_step(method, model, data), data.y)
        if not len(data.y) or not draws:
            paths = jnp.zeros((draws, len(data.y), model.state_dim), working_dtype(data.y))
        else:
            run = _SAMPLERS[smoother_of("sample", method, model, data.y)]
            paths = run(method, model, data.y, key, draws)
        paths = indexed_on_host(paths, np.s_[:, : len(data.y)])
        return data.by_row(in_dtype(paths), 1)
