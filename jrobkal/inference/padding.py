"""A verb's arguments, padded so that eager calls on series of similar lengths share their compiled code."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.stages import Lowered

from jrobkal.backend.driven import is_staged
from jrobkal.backend.lengths import lengthened, padded_length
from jrobkal.inference.preparation import prepared_apart
from jrobkal.methods import parts
from jrobkal.methods.protocol import Method
from jrobkal.methods.rls import Rls
from jrobkal.methods.rls_ioao import RlsIoao
from jrobkal.methods.step import Constants
from jrobkal.models.base import Model, lengthened_model, varying
from jrobkal.numerics.inputs import working_dtype


class Padded(NamedTuple):
    """``length`` is the number of real steps, or None if nothing was padded. ``once`` is for ``prepare``."""

    method: Method
    model: Model
    y: Any
    length: Any
    once: Constants | None = None


def _prepares_from_all_steps(method: Method) -> bool:
    """Whether the method's constants may depend on a model's whole time axis, and so on its padding."""
    hooks = type(method).prepare_once, type(method).prepare_run
    if isinstance(method, Rls) and hooks == (Rls.prepare_once, Rls.prepare_run):
        return method.premium is not None or (method.radius is not None and np.ndim(method.radius) > 0)
    return hooks not in ((Method.prepare_once, Method.prepare_run), (Method.prepare_once, RlsIoao.prepare_run))


def padded(method: Method, model: Model, y: Any, lower: Callable[[Padded], Lowered] | None = None) -> Padded:
    """The checked arguments for a series of at least one step; as they are if any is traced.

    ``lower`` gives the program that they are meant for, which can then compile alongside the calibration.
    """
    if is_staged((method, model, y)) or (
        varying(model) and any(map(_prepares_from_all_steps, parts.with_parts(method)))
    ):
        return Padded(method, model, y, None)
    steps = padded_length(len(y))
    longer = parts.map_varying(partial(lengthened, steps=steps), method), lengthened_model(model, steps)
    given = partial(Padded, *longer, lengthened(y, steps, fill=np.inf), np.int32(len(y)))
    meanwhile = None if lower is None else lambda once: lower(given(once)).compile()
    return given(prepared_apart(*longer, working_dtype(y), meanwhile))
