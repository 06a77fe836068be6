"""The precision of matrix products in code that users write."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax


def full_precision() -> AbstractContextManager[Any]:
    """Return a context whose products keep all their digits, unless the user has set a precision.

    A GPU would otherwise round float32 factors to ten bits.
    """
    is_set = jax.config.jax_default_matmul_precision is not None  # type: ignore[attr-defined]
    return nullcontext() if is_set else jax.default_matmul_precision("highest")
