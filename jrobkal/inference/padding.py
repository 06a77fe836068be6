"""Padding a verb's arguments, so that eager calls on similar lengths share compiled code."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.lengths import lengthened, moved_explicitly, padded_length
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method, prepares_from_all_steps
from jrobkal.models.base import Model, lengthened_model, varying


class Padded(NamedTuple):
    """``length`` is the number of real steps, or None if nothing was padded."""

    method: Method
    model: Model
    y: Any
    length: Any


def padded_arguments(method: Method, model: Model, y: Any) -> Padded:
    """Pad the checked arguments for a series of at least one step, unless any is traced."""
    if is_staged((method, model, y)):
        return Padded(method, model, y, None)
    if varying(model) and any(map(prepares_from_all_steps, parts.with_parts(method))):
        return Padded(method, model, y, None)
    steps = padded_length(len(y))
    method = parts.map_varying(partial(lengthened, steps=steps), method)
    given = Padded(
        parts.map_models(partial(lengthened_model, steps=steps), method),
        lengthened_model(model, steps),
        lengthened(y, steps, fill=np.inf),
        np.int32(len(y)),
    )
    return moved_explicitly(given) if isinstance(y, jax.Array) else given
