"""A user's function as a contender in a study, whether or not JAX can trace it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.inference.results import FilterResult, Result
from jrobkal.models.base import Model
from jrobkal.numerics.functions import Captured, capture, with_values
from jrobkal.numerics.trees import cast, is_traced


class _WrongShapeError(ValueError):
    pass


def _estimates(output: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """Return the filtered and the predicted means in what the function returned."""
    mean = output
    predicted = None
    # An array has a ``mean`` too, but that one is a function.
    if hasattr(output, "mean") and not callable(output.mean):
        mean = output.mean
        predicted = getattr(output, "predicted_mean", None)
    if np.shape(mean) != shape and not (shape[1] == 1 and np.shape(mean) == shape[:1]):
        raise _WrongShapeError(
            f"a function in methods returned shape {np.shape(mean)}; it must return the states, "
            f"{shape}"
        )
    mean = mean if hasattr(mean, "reshape") else np.asarray(mean)
    return mean.reshape(shape), np.full(shape, np.nan) if predicted is None else predicted


@dataclasses.dataclass(frozen=True, repr=False)
class _OnHost:
    """A function of NumPy's arrays, which reads the current outside values at each call."""

    function: Callable[..., Any] = dataclasses.field(hash=False)
    structure: Any

    def evaluate(self, leaves: Any, y: Any) -> tuple[np.ndarray, ...]:
        """Return the estimates. The function gets copies, into which it may write."""
        model = jax.tree.unflatten(self.structure, map(np.array, leaves))
        y = np.array(y)
        estimates = _estimates(self.function(model, y), (len(y), model.state_dim))
        return tuple(np.asarray(x, y.dtype) for x in estimates)

    def __call__(self, leaves: Any, y: Array) -> Any:
        model = jax.tree.unflatten(self.structure, leaves)
        result = jax.ShapeDtypeStruct((len(y), model.state_dim), y.dtype)
        mean, predicted = jax.pure_callback(
            self.evaluate, (result, result), leaves, y, vmap_method="sequential"
        )
        return FilterResult(mean=mean, predicted_mean=predicted)

    def __repr__(self) -> str:
        # A checkpoint knows the function by this text.
        code = getattr(self.function, "__code__", None)
        return repr(
            self.function if code is None else (code.co_code, code.co_names, code.co_consts)
        )


def as_estimator(
    function: Callable[..., Any], model: Model, like: Any, example: Callable[[], Array]
) -> Captured:
    """Turn a function of ``(model, y)`` into one of ``y`` that gives a filter's result."""

    def traced(y: Array) -> FilterResult:
        output = function(model, y)
        mean, predicted = map(jnp.asarray, _estimates(output, (len(y), model.state_dim)))
        shared = {each.name for each in dataclasses.fields(FilterResult)} - {"index", "labels"}
        given = vars(output) if isinstance(output, Result) else {}
        fields: dict[str, Any] = {name: x for name, x in given.items() if name in shared}
        fields |= {"mean": mean, "predicted_mean": predicted}
        return cast(FilterResult(**fields), y.dtype)

    try:
        return capture(traced, like)
    except _WrongShapeError:
        raise
    except Exception:
        # NumPy code fails on a traced array in many ways. It gets one series at a time instead.
        leaves, structure = jax.tree.flatten(model)
    host = _OnHost(function, structure)
    # A fault of the function's own shows here with its traceback, where XLA would garble it.
    y = example()
    if not is_traced((leaves, y)):
        host.evaluate(leaves, y)
    return with_values(host, leaves)
