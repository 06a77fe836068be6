"""The sum of independent models."""

import dataclasses
import operator
from functools import reduce
from typing import Any

import jax
import jax.scipy.linalg
import numpy as np
from jax import Array

from jrobkal.backend.algebra import matmul
from jrobkal.backend.host import array_namespace, on_host, padded
from jrobkal.data.alignment import Axis, common_axis
from jrobkal.models.base import (
    Source,
    check_model,
    elapsed_model,
    parts_of,
    reordered,
    source_of,
    varying,
    with_source,
)
from jrobkal.models.by_step import all_matrices
from jrobkal.models.checks import in_common_dtype
from jrobkal.models.labels import in_float64
from jrobkal.models.linear import LinearModel


def on_one_time_axis(arrays: list[Any], axes: int) -> list[Array]:
    """Give the arrays one dtype, and one time axis if any of them has a time axis."""
    times = {x.shape[:-axes] for x in arrays} - {()}
    if len(times) > 1:
        raise ValueError(
            f"the arguments that vary in time have {sorted(x[0] for x in times)} steps; make them "
            "agree"
        )
    time = times.pop() if times else ()
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *(x.dtype for x in arrays)))
    arrays = on_host(arrays)
    xp = array_namespace(*arrays)
    return [xp.broadcast_to(xp.asarray(x, dtype), time + x.shape[-axes:]) for x in arrays]


def added(arrays: list[Array], axes: int) -> Array:
    """Return the sum, at each step."""
    return reduce(operator.add, on_one_time_axis(arrays, axes))


def _side_by_side(arrays: list[Any], axes: int) -> Array:
    arrays = on_one_time_axis(arrays, axes)
    return array_namespace(*arrays).concatenate(arrays, -1)


def block_diagonal(blocks: list[Array]) -> Array:
    """Return the block-diagonal matrix, at each step."""
    blocks = on_one_time_axis(blocks, 2)
    edges = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    rows = [
        padded(block, start, edges[-1] - stop, -1)
        for block, start, stop in zip(blocks, edges, edges[1:], strict=False)
    ]
    return array_namespace(*rows).concatenate(rows, -2)


def _starting_at_first_reading(model: LinearModel) -> LinearModel:
    """Move the model's prior to ``y[0]``, unless it is partly diffuse.

    A known level and an unknown slope leave only their difference known a step later, which no
    prior can say.
    """
    if model.predict_first is not True or model.unknown is not None:
        return model
    now = on_host(model)
    transition, _, state_cov, _ = (x[0] for x in all_matrices(now, 1))
    mean = matmul(transition, now.initial_mean) + now.state_offset.reshape(-1, now.state_dim)[0]
    cov = matmul(matmul(transition, now.initial_cov), transition.T) + state_cov
    return dataclasses.replace(model, initial_mean=mean, initial_cov=cov, predict_first=False)


def _lined_up(models: tuple[LinearModel, ...]) -> tuple[tuple[LinearModel, ...], Source]:
    """Put the dated parts on their common labels, and merge what all know of their data."""
    sources = [source_of(model) for model in models]
    merged = Source._make(
        next((x for x in each if x is not None), None) for each in zip(*sources, strict=True)
    )
    if merged.elapsed is not None and not any(isinstance(x.elapsed, Axis) for x in sources):
        others: Any = [elapsed_model(model) for model in models]
        merged = merged._replace(elapsed=combine(*others))
    dated = {i: each.axis for i, each in enumerate(sources) if each.axis is not None}
    if not dated:
        return models, merged
    axis, rows = common_axis(list(dated.values()))
    taken = {i: reordered(models[i], x) for i, x in zip(dated, rows, strict=True) if x is not None}
    bare = any(varying(model) for i, model in enumerate(models) if i not in dated)
    merged = merged._replace(axis=axis._replace(also_bare=axis.also_bare or bare))
    return tuple(taken.get(i, model) for i, model in enumerate(models)), merged


def combine(*models: LinearModel) -> LinearModel:
    """Add independent linear models. Their states stand side by side, and their readings add.

    Examples:
        >>> rk.combine(rk.local_linear_trend(0.1, 0.01, 1.0), rk.seasonal(3, 0.01)).state_names
        ('level', 'slope', 'season', 'season_lag1')
    """
    if not models or not all(isinstance(model, LinearModel) for model in models):
        raise ValueError("models must be one or more linear models, as in combine(level, season)")
    if len({model.obs_dim for model in models}) > 1:
        raise ValueError(
            f"models observe {[model.obs_dim for model in models]} coordinates; give them all the "
            "same number"
        )
    if any(source_of(model).coarse for model in models):
        return in_float64(_combined, models)
    return _combined(models)


def _combined(models: tuple[LinearModel, ...]) -> LinearModel:
    models, source = _lined_up(models)
    lengths = [len(values) for model in models for values in varying(model).values()]
    for model in models:
        check_model(model, lengths[0] if lengths else None, "another of the models has")
    alike = all(model.predict_first is True for model in models)
    parts = list(models) if alike else [_starting_at_first_reading(model) for model in models]
    moves = np.concatenate([np.broadcast_to(part.predict_first, part.state_dim) for part in parts])

    def each(name: str) -> list[Array]:
        return [x for part in parts if (x := getattr(part, name)) is not None]

    unknown = [
        np.zeros(part.state_dim, part.initial_mean.dtype) if part.unknown is None else part.unknown
        for part in parts
    ]
    combined = LinearModel(
        transition=block_diagonal(each("transition")),
        observation=_side_by_side(each("observation"), 2),
        state_cov=block_diagonal(each("state_cov")),
        obs_cov=added(each("obs_cov"), 2),
        initial_mean=_side_by_side(each("initial_mean"), 1),
        initial_cov=block_diagonal(each("initial_cov")),
        unknown=_side_by_side(unknown, 1) if each("unknown") else None,
        state_offset=_side_by_side(each("state_offset"), 1),
        obs_offset=added(each("obs_offset"), 1),
        predict_first=bool(moves[0]) if moves.all() == moves.any() else tuple(moves.tolist()),
        _unstated=added(each("_unstated"), 1) if each("_unstated") else None,
    )
    names = tuple(part for model in models for part in parts_of(model))
    combined = in_common_dtype(combined, models)
    return with_source(dataclasses.replace(combined, _names=names), **source._asdict())
