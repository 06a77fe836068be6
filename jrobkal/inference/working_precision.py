"""Working in float64 where float32 would lose the answer."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jrobkal.backend.algebra import LARGE
from jrobkal.backend.eager_control import is_staged
from jrobkal.backend.host import array_namespace, is_on_host, on_host
from jrobkal.data.inputs import loses_digits, lost_digits, warn, working_dtype
from jrobkal.inference.aligned_data import AlignedData
from jrobkal.models.base import Model, source_of
from jrobkal.models.linear import LinearModel
from jrobkal.numerics.trees import is_traced

_EPS = float(np.finfo(np.float32).eps)
# Float32 serves while its spacing is below these shares of a typical correction, and of the
# estimate's standard deviation. The first decides the work's dtype, and the second the result's.
_OF_CORRECTION = 0.1
_OF_ESTIMATE = 0.05
# It serves a prior of up to this many times the variance that a step adds or a reading has.
_WIDEST_PRIOR = 1e8


def _some_rows(array: Any, axes: int = 1) -> np.ndarray:
    """Return a few hundred rows from all over an array. No more than those leave a device."""
    lead, rest = array.shape[: array.ndim - axes], array.shape[array.ndim - axes :]
    count = math.prod(lead)
    stride = max(1, count // 256)
    if is_on_host(array) or stride == 1:
        return np.asarray(array).reshape(count, *rest)[::stride]
    with jax.ensure_compile_time_eval():
        return np.asarray(array[np.unravel_index(np.arange(0, count, stride), lead)])


def _variances(cov: Any) -> np.ndarray:
    return _some_rows(cov, 2).diagonal(0, 1, 2).min(0).astype(float)


def _lower_quartiles(sizes: Any) -> Any:
    """Return those along the second axis, or -1 where all are missing."""
    xp = array_namespace(sizes)
    present = xp.isfinite(sizes)
    ordered = xp.sort(xp.where(present, sizes, np.inf), axis=1)
    quartiles = xp.take_along_axis(ordered, present.sum(1, keepdims=True) // 4, 1)[:, 0]
    return xp.where(xp.isfinite(quartiles), quartiles, -1)


def _level(y: Any) -> np.ndarray:
    """Return each coordinate's size in the series where it is largest.

    That is a lower quartile, so that outliers count for no offset.
    """
    with jax.ensure_compile_time_eval():
        ys = np.asarray(y) if is_on_host(y) else y
        ys = ys.reshape(-1, *y.shape[-2:])
        count, steps, _ = ys.shape
        # Multiples of the golden ratio fall into step with no pattern of gaps.
        sample = np.unique((np.arange(max(256 // count, 12)) * 0.618034 % 1 * steps).astype(int))
        levels = _lower_quartiles(abs(ys[:, sample]))
        unseen = (levels < 0).any(1)
        level = levels.max(0)
        if unseen.any():
            level = array_namespace(ys).maximum(level, _lower_quartiles(abs(ys[unseen])).max(0))
        return np.maximum(np.asarray(level), 0)


def _demands(y: Any, model: Model, noise: Any, smooths: bool) -> tuple[bool, bool, str | None]:
    """Tell whether the work and whether the result need float64, and what to warn of without it."""
    of_reading, of_state, prior = map(
        _variances, (model.obs_cov, model.state_cov, model.initial_cov)
    )
    squares = np.ones((model.obs_dim, model.state_dim))
    if isinstance(model, LinearModel):
        squares = (_some_rows(model.observation, 2).astype(float) ** 2).mean(0)
    added = squares @ of_state
    variance = np.minimum(np.where(of_reading > 0, of_reading, added), np.square(noise))
    deviation = np.sqrt(np.where(variance > 0, variance, np.inf))
    # The gain falls like 1 / t until the state noise holds it up.
    gain = np.clip(np.sqrt(added) / deviation, 1 / y.shape[-2], 1)
    level = _level(y)
    message = source_of(model).coarse or lost_digits("y", level, np.sqrt(variance))
    result = bool(message or (_EPS * level > _OF_ESTIMATE * np.sqrt(gain) * deviation).any())
    is_wide = (squares @ prior > _WIDEST_PRIOR * deviation**2).any()
    is_wide |= ((of_state > 0) & (prior > _WIDEST_PRIOR * of_state)).any()
    if not isinstance(model, LinearModel) and model.state_dim > LARGE:
        # Plain matrices would fail their check, and factors cost ten times as much.
        is_wide |= (_EPS**0.5 * (squares @ prior) > 0.3 * deviation**2).any()
    is_fine = (_EPS * level > _OF_CORRECTION * gain * deviation).any()
    # Without noise the covariances are singular, and a backward pass regresses on their rounding.
    is_singular = smooths and (of_reading == 0).any()
    return bool(result or is_wide or is_fine or is_singular), result, message


def demands(
    aligned: AlignedData, model: Model, noise: Any = np.inf, smooths: bool = False
) -> tuple[bool, bool, str | None]:
    """Return ``_demands``, as far as the values can be seen. ``noise`` bounds its deviation."""
    y = aligned.y
    if working_dtype(y) != np.float32 or not y.size or not model.state_cov.size:
        return False, False, None
    if is_traced((y, model)) or not model.obs_cov.size:
        return False, False, source_of(model).coarse
    return _demands(y, model, noise, smooths)


def _converted(dtype: Any, as_jax: bool, tree: Any) -> Any:
    def leaf(x: Any) -> Any:
        if not isinstance(x, jax.Array | np.ndarray | np.generic) or x.dtype != np.float64:
            return x
        return jax.device_put(x.astype(dtype)) if as_jax else np.asarray(x)

    return jax.tree.map(leaf, tree)


def widened(y: Any) -> Any:
    """Return the readings in float64. JAX must be set to allow that."""
    return on_host(y).astype(np.float64)


@contextmanager
def working_precision(
    aligned: AlignedData, model: Model, others: Any, noise: Any = np.inf, smooths: bool = False
) -> Iterator[tuple[AlignedData, Callable[[Any], Any]]]:
    """Enter the precision that an eager call needs. ``others`` are its other arguments.

    Yields:
        The data in that precision, and the function that gives a result its dtype. A result that
        float32 cannot hold stays in float64, as NumPy's arrays unless JAX is set to 64 bits.
    """
    for_work, for_result, message = demands(aligned, model, noise, smooths)
    if not for_work or is_staged(others):
        if message:
            warn(message)
        yield aligned, lambda result: result
        return
    as_jax = jax.enable_x64.value or not for_result
    with jax.enable_x64(True):
        finish = partial(_converted, np.float64 if for_result else np.float32, as_jax)
        yield aligned._replace(y=widened(aligned.y)), finish


def check_step(reading: Any, model: Model, result: Any) -> None:
    """Raise if an online step in float32 has lost its reading's digits."""
    if is_traced((reading, result.mean)) or not is_on_host(result.mean):
        return
    noise = np.sqrt(_variances(model.obs_cov))
    y = np.asarray(reading, float)
    # The usual case is decided without waiting for the step.
    if not (loses_digits(100 * y, noise) & (noise > 0)).any() and not source_of(model).coarse:
        return
    with np.errstate(all="ignore"):
        variance = np.diagonal(result.innovation_cov).astype(float)
        gain = np.maximum(1 - noise**2 / variance, _EPS)
        spacing = _EPS * np.abs(y)
        # A far reading may be an outlier. It is none if it was predicted, and if nothing could
        # predict it, float32 has at least cut off digits that it was given.
        is_predicted = np.abs(np.asarray(result.innovation)) < 1e-3 * np.abs(y)
        is_cut = (variance > 1e8 * noise**2) & (np.abs(y - y.astype(np.float32)) > 0.1 * noise)
        lost = (is_predicted | is_cut) & (spacing > gain * noise) & (spacing < 1e3 * noise)
    if lost.any():
        i = int(lost.argmax())
        raise ValueError(
            f"y_t lies near {y[i]:.6g}, where float32 resolves only about {spacing[i]:.2g}, "
            f"against corrections of {gain[i] * noise[i]:.2g}. Subtract an offset from the "
            "readings, or build the model and the state in float64, after "
            "jax.config.update('jax_enable_x64', True)"
        )
    if source_of(model).coarse:
        warn(source_of(model).coarse or "")
