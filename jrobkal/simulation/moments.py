"""Running means and variances over a study's replicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.numerics.nodes import exportable


@exportable
class Moments(NamedTuple):
    """Summaries over ``count`` replicates. The other fields are arrays, or pytrees of them.

    ``mean`` and ``scatter`` (the sum of squared deviations) describe the replicates' own scores,
    such as their MSEs. ``by_step`` is the mean of each step's squared error.
    """

    count: Any
    mean: Any
    scatter: Any
    by_step: Any


def mean_over(values: Array, counted: Array) -> Array:
    """Average ``(scenarios, N, ...)`` over the ``counted`` replicates."""
    mask = counted.reshape(1, -1, *[1] * (values.ndim - 2))
    return jnp.where(mask, values, 0).sum(1) / jnp.maximum(counted.sum(), 1).astype(values.dtype)


def summarize(scores: Any, by_step: Array, counted: Array) -> Moments:
    """Reduce scores of shape ``(scenarios, N, ...)`` to their moments."""
    count = counted.sum().astype(by_step.dtype)
    mean = jax.tree.map(lambda x: mean_over(x, counted), scores)
    scatter = jax.tree.map(
        lambda x, m: count * mean_over((x - m[:, None]) ** 2, counted), scores, mean
    )
    return Moments(count, mean, scatter, by_step)


def with_scores_of(moments: Moments, other: Moments) -> Moments:
    """Keep the scores that the other has too. A checkpoint of release 0.3 has fewer."""
    mean, scatter = ({name: x[name] for name in other.mean} for x in moments[1:3])
    return moments._replace(mean=mean, scatter=scatter)


def pooled(first: Moments, second: Moments) -> Moments:
    """Return the moments of both samples, by Chan's update, on NumPy's or JAX's arrays."""
    count = first.count + second.count
    share = second.count / (count + (count == 0).astype(count.dtype))

    def mean(a: Any, b: Any) -> Any:
        return a + share * (b - a)

    def scatter(a: Any, b: Any, mean_a: Any, mean_b: Any) -> Any:
        return a + b + (mean_b - mean_a) ** 2 * first.count * share

    return Moments(
        count,
        jax.tree.map(mean, first.mean, second.mean),
        jax.tree.map(scatter, first.scatter, second.scatter, first.mean, second.mean),
        mean(first.by_step, second.by_step),
    )
