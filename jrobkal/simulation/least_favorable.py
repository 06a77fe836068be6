"""The contamination against which b(r) is the best that can be done."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jrobkal.backend import loops
from jrobkal.backend.algebra import eigenvectors, matmul
from jrobkal.calibration.clipping import has_rank_one, read_norm
from jrobkal.calibration.criteria import height_at_radius
from jrobkal.calibration.reference import steady_clipping
from jrobkal.data.inputs import checked, count, read_key, scalar
from jrobkal.models.base import Model
from jrobkal.models.steady import require_steady, require_time_invariant
from jrobkal.numerics.roots import bisect
from jrobkal.numerics.trees import is_traced
from jrobkal.numerics.types import Number


@partial(jax.jit, static_argnames="size")
def _sample(key: Array, model: Model, radius: Array, size: int) -> tuple[Array, Array, Array]:
    step, exists = steady_clipping(lax.stop_gradient(model), "ao", read_norm("euclidean"))
    form = step.squared_norm / step.scale() ** 2
    vectors = eigenvectors(form)
    weights = jnp.maximum(jnp.sum(vectors * matmul(form, vectors), 0), 0)
    law = step.law(has_rank_one(model, "ao"))
    b = height_at_radius(law, lax.stop_gradient(radius).astype(form.dtype))

    # Rejection from a normal law tilted by exp(θ R²), with the θ that rejects least.
    def peak(tilt: Array) -> Array:
        return 0.5 * (b + jnp.sqrt(b * b + 2 / tilt))

    def imbalance(tilt: Array) -> Array:
        return jnp.log(peak(tilt) ** 2 / (weights / (1 - 2 * tilt * weights)).sum())

    edge = 0.5 / weights.max()
    tilt = bisect(imbalance, 0 * edge, edge, halvings=16, secants=0)
    valid = exists & jnp.isfinite(tilt) & jnp.isfinite(b)

    def propose(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, sample, done = carry
        key, normal_key, coin_key = jax.random.split(key, 3)
        normals = jax.random.normal(normal_key, sample.shape, b.dtype)
        trial = normals * lax.rsqrt(1 - 2 * tilt * weights)[None]
        norm = jnp.sqrt((trial * trial * weights[None]).sum(-1))
        chance = (norm - b) / (peak(tilt) - b) * jnp.exp(tilt * (peak(tilt) ** 2 - norm * norm))
        accepted = ~done & (jax.random.uniform(coin_key, done.shape, b.dtype) < chance)
        return key, jnp.where(accepted[:, None], trial, sample), done | accepted

    start = key, jnp.full((size, len(weights)), jnp.nan, b.dtype), jnp.full(size, ~valid)
    _, sample, _ = loops.while_loop(lambda carry: ~carry[2].all(), propose, start)
    return matmul(sample, matmul(step.color, vectors).T), exists, step.scale()


def least_favorable_sample(
    key: PRNGKeyArray, model: Model, radius: Number, size: int
) -> Float[Array, "size q"]:
    """Draw ``(size, q)`` innovations from the least favorable contamination at the steady state.

    Their density is ``(1 - r)/r (|M e| / b(r) - 1)₊`` times the ideal one (Ruckdeschel 2010,
    Theorem 3.2). Add the predicted reading to get substitutive outliers. The draws are exact, by
    rejection, and carry no gradient.

    Examples:
        >>> rk.least_favorable_sample(jax.random.key(0), rk.local_level(1.0, 1.0), 0.1, 4).shape
        (4, 1)
    """
    remedy = "use a model that has one"
    require_time_invariant(model, remedy)
    radius = scalar("radius", checked("radius", radius, lambda r: (r > 0) & (r <= 1), "in (0, 1]"))
    sample, exists, scale = _sample(read_key(key), model, radius, count("size", size))
    require_steady(exists, remedy)
    if not is_traced(scale) and scale == 0:
        raise ValueError(
            "model's steady gain is 0, so no contamination harms it; give its state some noise"
        )
    return sample
