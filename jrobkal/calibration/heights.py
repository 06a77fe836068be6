"""Exact heights, their inverses, and the least favorable radius."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.kernel import one_kernel
from jrobkal.calibration import criteria
from jrobkal.calibration.clipping import (
    Clipping,
    Norm,
    check_norm,
    clipping,
    has_rank_one,
    read_norm,
)
from jrobkal.calibration.reference import (
    for_each_step,
    require_reachable,
    steady_clipping,
    within_reach,
)
from jrobkal.data.inputs import checked, choice, count, nonnegative, probability
from jrobkal.models.base import Model, check_model
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.models.steady import require_steady, require_time_invariant
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.numerics.types import NormLike, Numbers

_REMEDY = "pass steps=T to calibrate each step"


def read_height(b: Any) -> Array:
    """Return a clipping height, from 0 to infinity."""
    return checked("b", b, lambda x: x >= 0, "at least 0 (inf turns clipping off)")


def read_range(low: Any, high: Any, criterion: str) -> tuple[Array, Array]:
    """Return the ends of a range of radii."""
    ends = probability("radius (low)", low), probability("radius (high)", high)
    if not is_traced((low, high)):
        with jax.ensure_compile_time_eval():
            first = jnp.asarray(low)
            last = jnp.asarray(high)
            if (first > last).any():
                raise ValueError(
                    f"a range of radii needs low <= high; got low={low}, high={high}, so swap them"
                )
            if criterion == "paper" and (last == 1).any():
                raise ValueError(
                    "the paper's criterion degenerates at a radius of high=1; lower it, or use "
                    "criterion='exact'"
                )
    return ends


def _convert(step: Clipping, value: Array, task: str, rank_one: bool) -> Array:
    if task == "height_for_premium":
        return step.height_for_premium(value, rank_one)
    law = step.law(rank_one)
    if task == "height_for_radius":
        return step.rescale(criteria.height_at_radius(law, value))
    if task == "radius_for_height":
        return criteria.radius_at_height(law, step.standardize(value))
    loss = criteria.loss_at_height(law, step.standardize(value))
    return jnp.where(loss == 0, 0, step.largest_premium()) * loss


# Compiled apart from the tasks, which all share it and would each take twice as long to compile.
@partial(jax.jit, static_argnames="kind")
def _steady_step(model: Model, norm: Norm, kind: str) -> tuple[Clipping, Array]:
    norm = cast(norm, model.state_cov.dtype)
    step, exists = one_kernel(lambda model, norm: steady_clipping(model, kind, norm))(model, norm)
    # What a height depends on has the readings' shapes, so that more models share compiled code.
    return step._replace(source=step.color, metric=None, noiseless_gain=None), exists


def _where_valid(result: Array, value: Array, task: str, largest: Array) -> Array:
    valid = within_reach(value, largest) if task == "height_for_premium" else ~jnp.isnan(value)
    return jnp.where(valid, result, jnp.nan)


@partial(jax.jit, static_argnames=("task", "rank_one"))
def _at_steady_state(
    step: Clipping, exists: Array, value: Array, task: str, rank_one: bool
) -> tuple[Array, Array]:
    """Return the result and the largest premium."""

    def convert(step: Clipping, exists: Array, value: Array) -> tuple[Array, Array]:
        largest = step.largest_premium()
        value = jnp.where(exists, value.astype(largest.dtype), jnp.nan)
        result = jnp.vectorize(partial(_convert, step, task=task, rank_one=rank_one))(value)
        return _where_valid(result, value, task, largest), largest

    return one_kernel(convert)(step, exists, value)


@partial(jax.jit, static_argnames=("task", "kind", "steps"))
def _at_each_step(
    model: Model, value: Array, norm: Norm, task: str, kind: str, steps: int
) -> tuple[Array, Array]:
    """Return the results and the largest premium."""
    value, norm = cast((value, norm), model.state_cov.dtype)

    def measure(covariances: CovarianceStep) -> tuple[Clipping, Array]:
        return clipping(covariances, kind, norm), covariances.gain.identifying

    each, identifying = for_each_step(model, steps, measure)
    convert = partial(_convert, task=task, rank_one=has_rank_one(model, kind))
    result = jax.vmap(convert)(each, jnp.broadcast_to(value, (steps,)))
    result = jnp.where(identifying, jnp.inf if task.startswith("height") else 0, result)
    largest = jax.vmap(Clipping.largest_premium)(each).max(initial=0)
    largest = jnp.where(identifying.all(), jnp.inf, largest)
    if task == "height_for_premium" and is_time_invariant(model):
        # Otherwise a wide prior would hide that all later heights are 0.
        step, settles = steady_clipping(model, kind, norm)
        largest = jnp.where(settles, step.largest_premium(), largest)
    return _where_valid(result, value, task, largest), largest


def _run(task: str, model: Model, value: Array, kind: str, norm: Any, steps: int | None) -> Array:
    if steps is None or not isinstance(model, LinearModel):
        require_time_invariant(model, _REMEDY)
    else:
        steps = count("steps", steps)
        check_model(model, steps, "the call asks for")
        if value.shape not in ((), (steps,)):
            raise ValueError(
                f"{task.rpartition('_')[2]} has shape {value.shape}; with steps={steps} give a "
                f"number or ({steps},)"
            )
    norm = read_norm(norm)
    check_norm(norm, model, choice("kind", kind, ("ao", "io")))
    if steps is None:
        step, exists = _steady_step(model, norm, kind)
        require_steady(exists, _REMEDY)
        result, largest = _at_steady_state(step, exists, value, task, has_rank_one(model, kind))
    else:
        result, largest = _at_each_step(model, value, norm, task, kind, steps)
    if task == "height_for_premium":
        require_reachable(value, largest)
    return result


def height_for_premium(
    model: Model,
    premium: Numbers,
    *,
    kind: Literal["ao", "io"] = "ao",
    norm: NormLike = "euclidean",
    steps: int | None = None,
) -> Array:
    """Find b(δ), the height that raises one ideal step's MSE by the share ``premium``.

    Args:
        model: A linear model.
        premium: δ, a number or an array of them. More than a height of 0 costs is an error.
        kind: ``"ao"`` for ``rls_ao``, ``"io"`` for ``rls_io``.
        norm: As in ``rls_ao``. The MSE is Euclidean whichever norm clips.
        steps: None for the steady state, or ``T`` for each step's height on complete data. That
            is ``inf`` while an unknown start is being identified, and 0 at a step where even
            that costs less than δ.

    Examples:
        >>> round(float(rk.height_for_premium(rk.local_level(1.0, 1.0), 0.05)), 3)
        1.649
    """
    return _run("height_for_premium", model, nonnegative("premium", premium), kind, norm, steps)


def height_for_radius(
    model: Model,
    radius: Numbers,
    *,
    kind: Literal["ao", "io"] = "ao",
    norm: NormLike = "euclidean",
    steps: int | None = None,
) -> Array:
    """Find b(r), the minimax height when a share ``radius`` of the steps may be outliers.

    It solves ``(1 - r) E(R - b)₊ = r b``. The other arguments are ``height_for_premium``'s.

    Examples:
        >>> round(float(rk.height_for_radius(rk.local_level(1.0, 1.0), 0.1)), 3)
        1.14
    """
    return _run("height_for_radius", model, probability("radius", radius), kind, norm, steps)


def premium_for_height(
    model: Model,
    b: Numbers,
    *,
    kind: Literal["ao", "io"] = "ao",
    norm: NormLike = "euclidean",
    steps: int | None = None,
) -> Array:
    """Invert ``height_for_premium``. A height of 0 gives the largest premium.

    Examples:
        >>> round(float(rk.premium_for_height(rk.local_level(1.0, 1.0), 0.0)), 3)
        1.618
    """
    return _run("premium_for_height", model, read_height(b), kind, norm, steps)


def radius_for_height(
    model: Model,
    b: Numbers,
    *,
    kind: Literal["ao", "io"] = "ao",
    norm: NormLike = "euclidean",
    steps: int | None = None,
) -> Array:
    """Return the inverse of ``height_for_radius``.

    Examples:
        >>> round(float(rk.radius_for_height(rk.local_level(1.0, 1.0), 1.14)), 3)
        0.1
    """
    return _run("radius_for_height", model, read_height(b), kind, norm, steps)


@partial(jax.jit, static_argnames=("rank_one", "criterion"))
def _least_favorable(
    step: Clipping, exists: Array, low: Array, high: Array, rank_one: bool, criterion: str
) -> Array:
    solve = partial(step.least_favorable_radius, rank_one=rank_one, criterion=criterion)
    ends = cast((low, high), step.largest_premium().dtype)
    return jnp.where(exists, jnp.vectorize(solve)(*ends), jnp.nan)


def least_favorable_radius(
    model: Model,
    low: Numbers,
    high: Numbers,
    *,
    kind: Literal["ao", "io"] = "ao",
    criterion: Literal["paper", "exact"] = "paper",
    norm: NormLike = "euclidean",
) -> Array:
    """Find r₀, the radius to calibrate for when the true one is only known to lie in a range.

    Args:
        model: A linear model with a steady state.
        low: The smallest radius thought possible.
        high: The largest.
        kind: ``"ao"`` or ``"io"``.
        criterion: ``"paper"`` solves Ruckdeschel's equation ``A(r₀)/A(low) = B(r₀)/B(high)``.
            ``"exact"`` minimizes the worst inefficiency over the range, which that does not.
        norm: As in ``rls_ao``. The MSE is measured in the same norm.

    Examples:
        >>> round(float(rk.least_favorable_radius(rk.local_level(1.0, 1.0), 0.0, 0.1)), 3)
        0.074
    """
    remedy = "choose a single radius"
    require_time_invariant(model, remedy)
    measure = read_norm(norm)
    check_norm(measure, model, choice("kind", kind, ("ao", "io")))
    ends = read_range(low, high, choice("criterion", criterion, ("paper", "exact")))
    step, exists = _steady_step(model, measure, kind)
    require_steady(exists, remedy)
    return _least_favorable(step, exists, *ends, has_rank_one(model, kind), criterion)
