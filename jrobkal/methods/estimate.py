"""What a method carries from step to step, and what it reports."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float

from jrobkal.data.inputs import as_floats
from jrobkal.models.checks import covariance
from jrobkal.numerics.covariance import KAPPA, Covariance
from jrobkal.numerics.factors import Factor, factorize
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.mixtures import logs, pool
from jrobkal.numerics.nodes import Node, exportable
from jrobkal.numerics.stacks import alike
from jrobkal.numerics.trees import cast

# Typed loosely, so that users of a field need not rule out None first.
ABSENT: Any = None


NEEDS_OWN_COV = "this method reads or changes the covariance, so it must set changes_cov = True"


def factor_of(name: str, cov: Any, size: int) -> Factor:
    """Factor a user's covariance. An invalid one raises an error, or gives NaN if it is traced."""
    cov = as_floats(name, cov)
    if cov.shape != (size, size):
        raise ValueError(f"{name} has shape {cov.shape}, but {size} states need ({size}, {size})")
    return factorize(covariance(name, cov, size, varying=False))


class _Moments(NamedTuple):
    mean: Float[Array, " p"]
    factor: Covariance | None


@exportable
class Belief(_Moments):
    """A state's mean and covariance. ``Belief(mean, cov)`` takes a plain ``(p, p)`` matrix.

    Attributes:
        mean: The mean.
        factor: The covariance in a private form, which can stand in for ``cov``. It is None where
            the verb keeps Kalman's covariances for the method.

    Examples:
        >>> rk.Belief([0.0, 1.0], [[4.0, 2.0], [2.0, 2.0]]).cov.tolist()
        [[4.0, 2.0], [2.0, 2.0]]
    """

    __slots__ = ()

    def __new__(cls, mean: Any, cov: Any = None, *, factor: Any = None) -> Self:
        """Factor a plain matrix, or a stack of them."""
        if not isinstance(cov, list) and not hasattr(cov, "__array__"):
            return super().__new__(cls, mean, cov if factor is None else factor)
        mean = jnp.asarray(as_floats("mean", mean))
        if mean.ndim > 1 and np.shape(cov)[:-2] == mean.shape[:-1]:
            return jax.vmap(cls)(mean, jnp.asarray(cov))
        mean = jnp.atleast_1d(mean)
        finite = cast(factor_of("a Belief's cov", cov, len(mean)), mean.dtype)
        return super().__new__(cls, mean, Covariance(finite))

    @property
    def cov(self) -> Float[Array, "p p"]:
        """The covariance. What is still unknown shows as 10¹² times the other variances."""
        if self.factor is None:
            raise ValueError(NEEDS_OWN_COV)
        if self.mean.ndim > 1:
            return jax.vmap(lambda each: each.cov)(self)
        known = self.factor.finite.variances().sum()
        return self.factor.dense(KAPPA * jnp.where(known > 0, known, 1))

    def mixed(self, beliefs: "Belief", weights: Float[Array, " k"]) -> "Belief":
        """Return the moments of a mixture of beliefs, which are stacked along a leading axis.

        The weights sum to 1. What this belief does not know of the start stays unknown.
        """
        if self.factor is None or beliefs.factor is None:
            raise ValueError(NEEDS_OWN_COV)
        factors = jax.vmap(lambda each: each.factored())(beliefs.factor.finite)
        mean, pooled = pool(logs(weights), beliefs.mean, factors)
        return Belief(mean, Covariance(self.factor.finite.holding(pooled), self.factor.diffuse))


def is_belief(node: Any) -> bool:
    """Tell whether a node of a memory is a belief."""
    return isinstance(node, Belief)


def shaped_like(memory: Any, like: Any) -> Any:
    """Give each belief in a memory the private form that it has in the other, as a loop needs."""

    def shaped(new: Any, old: Any) -> Any:
        if not (is_belief(new) and is_belief(old)) or len(alike([new, old])) == 1:
            return new
        if new.factor is None or old.factor is None:
            raise ValueError(NEEDS_OWN_COV)
        if new.mean.ndim > 1:
            return jax.vmap(shaped)(new, old)
        diffuse = new.factor.diffuse or optax.tree.zeros_like(old.factor.diffuse)
        return Belief(new.mean, Covariance(old.factor.finite.holding(new.factor.finite), diffuse))

    if len({jax.tree.structure(each, is_belief) for each in (memory, like)}) > 1:
        return memory
    return jax.tree.map(shaped, memory, like, is_leaf=is_belief)


class Estimate(Node):
    """One step's row of a `FilterResult`, whose fields these are.

    What a method does not report is None.

    Attributes:
        belief: The filtered belief, from which `smooth` works backward.
    """

    mean: Float[Array, " p"] = ABSENT
    cov: Float[Array, "p p"] = ABSENT
    predicted_mean: Float[Array, " p"] = ABSENT
    predicted_cov: Float[Array, "p p"] = ABSENT
    innovation: Float[Array, " q"] = ABSENT
    innovation_cov: Float[Array, "q q"] = ABSENT
    weight: Float[Array, ""] = ABSENT
    obs_weight: Float[Array, " q"] | None = None
    identified: Bool[Array, ""] = ABSENT
    log_likelihood: Float[Array, ""] = ABSENT
    switched: Bool[Array, ""] = ABSENT
    ao_probability: Float[Array, ""] = ABSENT
    io_probability: Float[Array, ""] = ABSENT
    belief: Belief = ABSENT
    # What the backward pass needs of a step of the augmented filter.
    _record: Any = dataclasses.field(default=None, repr=False)
    noise_scale: Float[Array, " q"] = ABSENT
    ideal_cov: Float[Array, "p p"] = ABSENT
    # ``E`` of ``clipping_error.py``.
    _excess: Any = dataclasses.field(default=None, repr=False)
    regime_probability: Float[Array, " K"] = ABSENT
    predicted_obs_mean: Float[Array, " q"] = ABSENT

    def updated(self, newer: "Estimate") -> "Estimate":
        """Return this estimate, with the fields that the newer one has in place of its own."""
        return dataclasses.replace(self, **reported(newer))


def with_record(estimate: Estimate, record: Any) -> Estimate:
    """Attach what the backward pass needs."""
    return dataclasses.replace(estimate, _record=record)


def record_of(estimate: Estimate) -> Any:
    """Return what ``with_record`` has attached."""
    return estimate._record


def with_own_error(estimate: Estimate) -> tuple[Estimate, Array]:
    """Add the excess to the estimate's covariance, and return it for the next step."""
    cov, excess = estimate.cov, estimate._excess
    return dataclasses.replace(estimate, cov=cov + excess, ideal_cov=cov, _excess=None), excess


def reported(estimate: Estimate, names: Collection[str] | None = None) -> dict[str, Any]:
    """Return the fields that are not None, or those of them that are named."""
    return {
        name: x
        for name, x in vars(estimate).items()
        if x is not None and (names is None or name in names)
    }


def dense_covariances(step: CovarianceStep) -> Estimate:
    """Return the fields that the readings' values do not affect."""
    return Estimate(
        cov=step.filtered.dense(step.kappa),
        predicted_cov=step.predicted.dense(step.kappa),
        innovation_cov=step.innovation_cov(),
        identified=step.filtered.identified(),
    )
