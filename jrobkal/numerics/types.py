"""The types that public functions take.

Their shapes have ``T`` steps, ``p`` states, ``q`` observed coordinates and ``N`` series.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

from jaxtyping import ArrayLike, Real


@runtime_checkable
class Convertible(Protocol):
    """Anything that NumPy reads as an array, such as a pandas series or frame."""

    def __array__(self) -> Any: ...


Listed: TypeAlias = Sequence[Any] | Convertible
"""Nested lists or a pandas object, in place of an array of the same shape."""

Number: TypeAlias = Real[ArrayLike, ""]
"""One number, which may be traced."""

Numbers: TypeAlias = Real[ArrayLike, "..."] | Listed
"""A number, or an array of them to be treated one by one."""

NumberPerStep: TypeAlias = Number | Real[ArrayLike, " T"] | Listed
"""A number, or one for each step."""

Duration: TypeAlias = Number | timedelta | str | Convertible
"""A number of units of time, or a duration such as ``"7D"``, for which the unit is the day."""

TimeSteps: TypeAlias = Duration | Real[ArrayLike, " T"] | Listed
"""The time between readings; one for each; or the readings' time stamps."""

Regressors: TypeAlias = Real[ArrayLike, "T k"] | Real[ArrayLike, " T"] | Listed
"""A row of known values for each step."""

Vector: TypeAlias = Number | Real[ArrayLike, " n"] | Listed
"""A vector, or one number for all its entries."""

VaryingVector: TypeAlias = Vector | Real[ArrayLike, "T n"]
"""A vector, or one for each step."""

Matrix: TypeAlias = Vector | Real[ArrayLike, "m n"]
"""A matrix. A covariance may also be a multiple of the identity, or a diagonal."""

VaryingMatrix: TypeAlias = Matrix | Real[ArrayLike, "T m n"]
"""A matrix, or one for each step."""

Reading: TypeAlias = Number | Real[ArrayLike, " q"] | Listed | None
"""One step's reading. NaN, ±inf, None, a masked entry and pandas' NA mean missing."""

Series: TypeAlias = Real[ArrayLike, "T q"] | Real[ArrayLike, " T"] | Listed
"""A reading for each step. The last axis may be left out if ``q`` is 1."""

Batch: TypeAlias = Real[ArrayLike, "N T q"] | Real[ArrayLike, "N T"] | Listed
"""Several series of one length."""

NormLike: TypeAlias = Literal["euclidean", "mahalanobis"] | Matrix
"""The name of a norm, or the matrix ``W`` of ``sqrt(z' W z)``."""
