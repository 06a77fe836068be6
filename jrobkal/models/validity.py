"""Checking a model whose values were traced when it was built."""

from jax import Array

from jrobkal.backend.eager_control import frozen
from jrobkal.backend.host import array_namespace
from jrobkal.models.base import Model
from jrobkal.models.checks import is_semidefinite
from jrobkal.numerics.factors import INDEFINITE


def is_valid(model: Model, clearly: bool = False) -> Array:
    """Tell whether no entry is NaN and no covariance is indefinite.

    A traced model could not be checked for that when it was built. A run on plain matrices asks
    for one that is ``clearly`` valid, and leaves a nearly indefinite one to a run on factors.
    """
    tolerance = INDEFINITE / 100 if clearly else INDEFINITE
    mean, *covs = frozen((model.initial_mean, model.state_cov, model.obs_cov, model.initial_cov))
    valid = ~array_namespace(mean).isnan(mean).any()
    for cov in covs:
        valid &= is_semidefinite(cov, tolerance, strict=clearly).all()
    return valid
