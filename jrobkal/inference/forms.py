"""The choice between factors and plain matrices. It is the same for eager and traced calls."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jrobkal.backend.algebra import SMALL
from jrobkal.backend.eager_control import first_or_else
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.models.base import Model
from jrobkal.models.linear import is_time_invariant
from jrobkal.models.nonlinear import NonlinearModel
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.matrices import Matrix

Result = TypeVar("Result")


def suits_matrices(method: Method, model: Model, dtype: Any) -> bool:
    """Tell whether plain matrices are worth a try."""
    if any(part.needs_factors for part in parts.with_parts(method)) or parts.models(method):
        return False
    if isinstance(model, NonlinearModel):
        # Sigma points need a factor at each step.
        return model.linearization == "extended" and model.state_dim > SMALL
    # A small model gains only if its covariances never converge, and if it has digits to spare.
    small_gains = not is_time_invariant(model) and jnp.finfo(dtype).bits > 32
    return model.state_dim > (2 if small_gains else SMALL)


def in_fastest_form(run: Callable[[type], tuple[Result, Array]], matrices: bool) -> Result:
    """Run on plain matrices if asked to, and on factors unless those have kept their digits."""
    if not matrices:
        return run(Factor)[0]
    return first_or_else(*run(Matrix), lambda: run(Factor)[0])
