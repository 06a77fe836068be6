"""Refusing a run whose covariances would take the machine down."""

from typing import Any

import jax
import numpy as np

from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.host import on_accelerator
from jrobkal.backend.lengths import padded_length
from jrobkal.data.inputs import working_dtype
from jrobkal.models.base import Model

_GIB = 2**30


def _free_bytes() -> int:
    import psutil

    return psutil.virtual_memory().available


def check_memory(verb: str, model: Model, y: Any, copies: float) -> None:
    """Raise unless the host has room for so many copies of each step's covariance.

    An accelerator raises its own error, and a traced call may never compute them.
    """
    itemsize = np.dtype(jax.dtypes.canonicalize_dtype(working_dtype(y))).itemsize
    needed = copies * padded_length(len(y)) * model.state_dim**2 * itemsize
    if needed > _GIB and not (on_accelerator() or is_staged((model, y))) and needed > _free_bytes():
        raise MemoryError(
            f"{verb} would need about {needed / _GIB:,.0f} GiB for {len(y):,} steps of "
            f"{model.state_dim:,} states, but {_free_bytes() / _GIB:,.0f} GiB are free. Give a "
            "long season harmonics, as in seasonal(365, 0.1, harmonics=10), or use "
            "filter(..., fields='mean'), which keeps no covariances"
        )
