"""Padding a ready-made model's arguments, so that similar fits share compiled code."""

from typing import Any

import jax
import numpy as np

from jrobkal.backend.driven import is_staged
from jrobkal.backend.lengths import indexed_on_host, lengthened, padded_length
from jrobkal.learning.ready_made import Prepared, is_by_step
from jrobkal.models.base import Model, lengthened_model, varying


def _is_model(node: Any) -> bool:
    return isinstance(node, Model)


def _steps(path: tuple[Any, ...], argument: Any, held: list[str]) -> set[int]:
    """Return the lengths of an argument's time axes, unless the argument is estimated."""
    if isinstance(argument, Model):
        return {len(x) for x in varying(argument).values()}
    name = path[-1].key
    given = name == "x" or jax.tree_util.keystr(path[1:], simple=True, separator=".") in held
    by_step = np.ndim(argument) == 1 if name == "dt" else is_by_step(name, argument, -1)
    return {len(argument)} if given and by_step else set()


def with_padding(prepared: Prepared, ys: Any) -> tuple[Prepared, int] | None:
    """Pad the arguments with their last step, and return them with their true length.

    The result is None if they are best left alone.
    """
    arguments = prepared.known, prepared.start
    if is_staged((arguments, ys)):
        return None
    leaves, structure = jax.tree.flatten_with_path(arguments, _is_model)
    each = [_steps(path, argument, prepared.held) for path, argument in leaves]
    if len(lengths := set[int]().union(*each)) != 1:
        return None
    length = padded_length(steps := lengths.pop())
    # Too few steps are an error to report, and square variances would be taken for a covariance.
    if steps < ys.shape[1] or length == ys.shape[2]:
        return None

    def longer(argument: Any) -> Any:
        return (
            lengthened_model(argument, length)
            if _is_model(argument)
            else lengthened(argument, length)
        )

    padded = [
        longer(argument) if axes else argument
        for (_, argument), axes in zip(leaves, each, strict=True)
    ]
    known, start = jax.tree.unflatten(structure, padded)
    return prepared._replace(known=jax.device_put(known), start=start), steps


def without_padding(params: Any, start: Any) -> Any:
    """Return the parameters in the shapes of the unpadded starting values."""
    return jax.tree.map(
        lambda x, like: (
            x if np.shape(x) == np.shape(like) else indexed_on_host(x, slice(len(like)))
        ),
        params,
        start,
    )
