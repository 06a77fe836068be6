"""What a method carries from step to step, and what it reports."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.nodes import Node, exportable

# Typed loosely, so that users of a field need not rule out None first.
ABSENT: Any = None


@exportable
class Belief(NamedTuple):
    """A state's mean and covariance.

    Attributes:
        mean: The mean.
        factor: The covariance in a private form, to be passed on as it is. It is None where the
            verb keeps Kalman's covariances for the method.
    """

    mean: Float[Array, " p"]
    factor: Covariance | None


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
    # ``E`` of ``excess.py``.
    _excess: Any = dataclasses.field(default=None, repr=False)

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
