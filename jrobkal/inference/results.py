"""What the verbs return."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

# Typed loosely, so that users of a field need not rule out None first.
_ABSENT: Any = None


def import_pandas() -> Any:
    """pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("data frames need pandas: pip install pandas") from error
    return pandas


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A pytree of arrays over time. ``index`` is the data's pandas index; ``jit`` drops it."""

    index: Any = dataclasses.field(default=None, repr=False)

    # Each covariance's diagonal becomes a standard deviation with this name in a data frame.
    _DEVIATIONS: ClassVar[dict[str, str]] = {"cov": "std", "obs_cov": "obs_std"}

    def __init_subclass__(cls) -> None:
        names = [name for name in cls.__annotations__ if not name.startswith("_")]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda result: ([(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None),
            lambda _, values: cls(**dict(zip(names, values, strict=True))),
        )

    def _indexed(self, index: Any) -> Self:
        return self if index is None else dataclasses.replace(self, index=index)

    def to_frame(self, index: Any = None) -> Any:
        """A pandas data frame with a row for each step, on the data's own index.

        Vectors get a column for each coordinate (``mean_0``, ``mean_1``; plain ``mean`` if there
        is one), and ``cov`` becomes the standard deviations ``std``.
        """
        mean = self.__dict__["mean"]
        if mean is None or np.ndim(mean) != 2:
            raise ValueError("to_frame needs the result of one whole series; index a batch with jax.tree.map first")
        columns: dict[str, np.ndarray] = {}
        for name, value in self.__dict__.items():
            if (
                name == "index"
                or value is None
                or np.ndim(value) == 0
                or (name == "provisional_mean" and value is mean)
            ):
                continue
            array = np.asarray(value)
            if array.ndim == 3:
                if name not in self._DEVIATIONS:
                    continue
                name, array = self._DEVIATIONS[name], np.sqrt(np.diagonal(array, axis1=1, axis2=2))
            array = array[:, None] if array.ndim == 1 else array
            columns |= {name if array.shape[1] == 1 else f"{name}_{i}": column for i, column in enumerate(array.T)}
        return import_pandas().DataFrame(columns, index=self.index if index is None else index)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FilterResult(Result):
    """The result of ``filter``. Fields that a method lacks, or that were not asked for, are None.

    Attributes:
        mean: ``(T, p)``, the final estimates.
        cov: ``(T, p, p)``.
        provisional_mean: ``(T, p)``, the estimates as known at the time, before any delay.
        predicted_mean: ``(T, p)``.
        predicted_cov: ``(T, p, p)``.
        innovation: ``(T, q)``, as seen at the time; NaN where ``y`` is missing.
        innovation_cov: ``(T, q, q)``.
        weight: ``(T,)``, the share of the clipped vector that was kept; 1 means untouched.
        identified: ``(T,)``, False while part of an unknown start is still unknown.
        log_likelihood: A number.
        switched: ``(T,)``, the steps whose estimate ``rls_ioao`` took from rLS.IO.
        ao_probability: ``(T,)``, from ``switching``.
        io_probability: ``(T,)``, from ``switching``.
        revised: From ``step`` only: the last ``delay + 1`` steps as they now stand, oldest first.
    """

    mean: Array = _ABSENT
    cov: Array = _ABSENT
    provisional_mean: Array = _ABSENT
    predicted_mean: Array = _ABSENT
    predicted_cov: Array = _ABSENT
    innovation: Array = _ABSENT
    innovation_cov: Array = _ABSENT
    weight: Array = _ABSENT
    identified: Array = _ABSENT
    log_likelihood: Array = _ABSENT
    switched: Array = _ABSENT
    ao_probability: Array = _ABSENT
    io_probability: Array = _ABSENT
    revised: "FilterResult" = _ABSENT

    @classmethod
    def _of(cls, fields: dict[str, Any], **more: Any) -> "FilterResult":
        """The result with these fields. Without a delay, the provisional estimates are the final ones."""
        return cls(**{"provisional_mean": fields["mean"]} | fields | more)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SmoothResult(Result):
    """The result of ``smooth``: ``mean`` ``(T, p)`` and ``cov`` ``(T, p, p)`` given all the data."""

    mean: Array
    cov: Array


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Forecast(Result):
    """The result of ``forecast``: the states' ``mean`` and ``cov``, and the readings'."""

    mean: Array
    cov: Array
    obs_mean: Array
    obs_cov: Array
