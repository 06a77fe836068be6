"""Running means and variances of a study's errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jrobkal.numerics.nodes import exportable


@exportable
class Moments(NamedTuple):
    """Summaries over ``count`` replicates, with any leading axes.

    ``mean`` and ``scatter`` (the sum of squared deviations) describe the replicates' own MSEs.
    """

    count: Any
    mean: Any
    scatter: Any
    by_step: Any


def summarize(errors: Array, counted: Array, kept: Array) -> Moments:
    """Reduce squared errors ``(scenarios, N, T)`` to their moments.

    Only the ``counted`` replicates and the ``kept`` steps enter.
    """
    count = counted.sum().astype(errors.dtype)
    each = jnp.where(kept[None, None], errors, 0).sum(-1) / kept.sum().astype(errors.dtype)
    mean = jnp.where(counted[None], each, 0).sum(-1) / jnp.maximum(count, 1)
    scatter = (jnp.where(counted[None], each - mean[..., None], 0) ** 2).sum(-1)
    return Moments(
        count,
        mean,
        scatter,
        jnp.where(counted[None, :, None], errors, 0).sum(-2) / jnp.maximum(count, 1),
    )


def pooled(first: Moments, second: Moments) -> Moments:
    """Return the moments of both samples, by Chan's update, on NumPy's or JAX's arrays."""
    count = first.count + second.count
    share = second.count / (count + (count == 0).astype(count.dtype))
    gap = second.mean - first.mean
    scatter = first.scatter + second.scatter + gap * gap * first.count * share
    return Moments(
        count,
        first.mean + share * gap,
        scatter,
        first.by_step + share * (second.by_step - first.by_step),
    )
