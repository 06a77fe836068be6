"""Reading the arguments of model constructors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.algebra import is_positive_definite
from jrobkal.backend.batches import for_whole_batch
from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.index import is_dated
from jrobkal.data.inputs import as_floats, finite
from jrobkal.numerics.trees import cast, is_traced

# Looser than rounding, so that a finite difference on a single entry is still accepted.
_ASYMMETRY = 1e-3


def covariance(name: str, value: Any, size: int, *, varying: bool = True) -> Array:
    """Read a covariance from a number, a diagonal, a matrix, or a matrix for each step."""
    array = as_floats(name, value)
    xp: Any = jnp if is_traced(array) else np
    valid = finite(name, array)
    # NumPy keeps the array's own precision, which JAX might lower before it is checked.
    array = valid if xp is jnp else np.asarray(array)
    if array.shape in ((), (size,)):
        array = xp.diag(xp.broadcast_to(array, (size,)))
    if array.shape[-2:] != (size, size) or array.ndim > 2 + varying:
        per_step = f", or (T, {size}, {size}) to vary in time" if varying else ""
        raise ValueError(
            f"{name} has shape {array.shape}; give a number, ({size},) for a diagonal, ({size}, "
            f"{size}){per_step}"
        )
    mirror = xp.swapaxes(array, -1, -2)
    symmetric = xp.all(abs(array - mirror) <= _ASYMMETRY * _scale_of(array, _rounding_of(array)))
    if xp is jnp:
        # Definiteness is checked where the matrix is factored.
        return jnp.where(symmetric, 0.5 * (array + mirror), jnp.nan)
    if not symmetric:
        raise ValueError(
            f"{name} is not symmetric; pass a covariance, not a Cholesky factor or a square root"
        )
    array = 0.5 * (array + mirror)
    _check_semidefinite(name, array)
    return array


def is_per_reading(value: Any) -> bool:
    """Tell whether an argument plainly holds variances by step, whatever the model's size."""
    array = as_floats("a variance", value)
    if array.ndim != 1:
        return array.ndim == 2 and array.shape[0] != array.shape[1]
    dated = is_dated(value)
    return dated or (not is_traced(array) and bool(np.isnan(np.asarray(array)).any()))


def by_step(name: str, value: Any, size: int) -> Any:
    """Turn variances for each reading into matrices, and leave anything else as it is."""
    array = as_floats(name, value)
    if not is_per_reading(value) and (array.ndim != 1 or len(array) in (1, size)):
        return array
    columns = array.reshape(len(array), -1)
    if columns.shape[1] not in (1, size):
        raise ValueError(
            f"{name} has shape {array.shape}; give (T, {size}) or (T, 1) for variances by reading"
        )
    xp: Any = jnp if is_traced(array) else np
    return xp.where(np.eye(size, dtype=bool)[None], columns[:, :, None], 0)


def reading_noise(name: str, value: Any, size: int) -> tuple[Array, Array | None]:
    """Read ``V``, and mark the readings whose variance is NaN. Those get a stand-in."""
    array = by_step(name, value, size)
    xp: Any = jnp if is_traced(array) else np
    if array.shape[1:] != (size, size) or (xp is np and not np.isnan(np.asarray(array)).any()):
        return covariance(name, array, size), None
    variances = xp.diagonal(xp.asarray(array), axis1=1, axis2=2)
    unstated = xp.isnan(variances)
    stated = xp.maximum((~unstated).sum(0, keepdims=True), 1).astype(array.dtype)
    typical = xp.where(unstated, 0, variances).sum(0, keepdims=True) / stated
    stand_in = xp.where(np.eye(size, dtype=bool)[None], typical[:, None], 0)
    filled = xp.where(unstated[:, :, None] | unstated[:, None], stand_in, xp.asarray(array))
    return covariance(name, filled, size), jnp.asarray(unstated.astype(array.dtype))


def _rounding_of(matrix: Any) -> Any:
    """Return the variance that may be lost beside the matrix's largest one."""
    variances = abs(matrix.diagonal(0, -2, -1))
    return np.finfo(matrix.dtype).eps * variances.max(-1, keepdims=True, initial=0)


def _scale_of(matrix: Any, rounding: Any) -> Any:
    """Return the product of the two standard deviations that belong to each entry."""
    spread = array_namespace(matrix).sqrt(abs(matrix.diagonal(0, -2, -1)) + rounding)
    return spread[..., :, None] * spread[..., None, :]


def is_semidefinite(matrix: Any, tolerance: float, strict: bool = False) -> Any:
    """Tell for each matrix whether no eigenvalue of its correlations lies below ``-tolerance``.

    A ``strict`` test excuses nothing as the rounding of a larger variance, so no units affect it.
    """
    xp = array_namespace(matrix)
    on_diagonal = xp.broadcast_to(np.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    variances = matrix.diagonal(0, -2, -1)
    rounding = 0 if strict else _rounding_of(matrix)
    valid = ((variances >= -rounding) & (variances < np.inf)).all(-1)

    def with_correlations() -> Any:
        # On the scale of correlations, a small variance cannot hide behind a large one.
        scale = _scale_of(matrix, rounding)
        precise = matrix.astype(float) if xp is np else matrix
        correlation = precise / xp.where(scale > 0, scale, 1)
        raised = xp.where(on_diagonal, abs(correlation) + tolerance, correlation)
        without_variance = ((scale == 0) & (matrix != 0)).any((-2, -1))
        return valid & is_positive_definite(raised) & ~(strict & without_variance)

    # Large covariances are mostly diagonal, and LAPACK's threads would slow a filter down.
    is_diagonal = for_whole_batch((on_diagonal | (matrix == 0)).all())
    return loops.cond(is_diagonal, lambda: valid, with_correlations)


def _check_semidefinite(name: str, matrix: np.ndarray) -> None:
    if matrix.size == 0:
        return
    tolerance = max(4 * matrix.shape[-1] * np.finfo(matrix.dtype).eps, 1e-6)
    broken = ~is_semidefinite(matrix, tolerance)
    if broken.any():
        step = int(np.argmax(broken))
        culprit, where = (matrix[step], f" at step {step}") if matrix.ndim == 3 else (matrix, "")
        raise ValueError(
            f"{name} is not positive semidefinite{where} (smallest eigenvalue "
            f"{np.linalg.eigvalsh(culprit)[0]:.3g}); variances must be at least 0 and "
            "correlations within ±1, as they are in any L @ L.T"
        )


def vector(name: str, value: Any, size: int, *, varying: bool = True) -> Array:
    """Return a vector from a number, a vector or one for each step."""
    array = on_host(finite(name, value))
    if array.ndim == 0:
        return array_namespace(array).broadcast_to(array, (size,))
    if varying and size == 1 and array.ndim == 1 and len(array) != 1:
        return array[:, None]
    if array.shape[-1] != size or array.ndim > 1 + varying:
        per_step = f", or (T, {size}) to vary in time" if varying else ""
        raise ValueError(f"{name} has shape {array.shape}; give a number, ({size},){per_step}")
    return array


def noise_and_prior(
    state_cov: Any, obs_cov: Any, initial_mean: Any, initial_cov: Any, p: int, q: int
) -> dict[str, Any]:
    """Read the fields that every model has. An infinite prior variance makes a state diffuse."""
    if initial_cov is None and initial_mean is not None:
        raise ValueError(
            "initial_mean needs an initial_cov; give both, or neither for an unknown start"
        )
    cov = as_floats("initial_cov", np.inf if initial_cov is None else initial_cov)
    unknown = None
    has_infinite = not is_traced(cov) and np.isposinf(np.asarray(cov)).any()
    if has_infinite and cov.shape in ((), (p,), (p, p)):
        cov = np.asarray(cov)
        cov = cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, (p,)))
        unknown = np.isposinf(np.diag(cov))
        cov = np.where(unknown[:, None] | unknown, 0, cov)
    mean = np.zeros(p) if initial_mean is None else initial_mean
    noise, unstated = reading_noise("obs_cov", obs_cov, q)
    return {
        "state_cov": covariance("state_cov", state_cov, p),
        "obs_cov": noise,
        "_unstated": unstated,
        "initial_mean": vector("initial_mean", mean, p, varying=False),
        "initial_cov": covariance("initial_cov", cov, p, varying=False),
        "unknown": None if unknown is None else jax.device_put(unknown.astype(float)),
    }


def in_common_dtype(fields: Any, *arguments: Any) -> Any:
    """Return the fields in the widest dtype of the arguments. Python's numbers count for none."""
    typed = [
        x.dtype
        for x in jax.tree.leaves(arguments)
        if hasattr(x, "dtype") and not getattr(x, "weak_type", False)
    ]
    floats = [
        jax.dtypes.canonicalize_dtype(dtype)
        for dtype in typed
        if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    ]
    return cast(fields, np.result_type(np.float32, *floats) if floats else jnp.result_type(float))
