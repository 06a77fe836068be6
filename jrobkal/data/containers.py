"""Reading arrays from NumPy, pandas, polars and Arrow, without importing the last three."""

import re
from typing import Any

import jax
import numpy as np


def from_xarray(value: Any) -> Any:
    """Return xarray's data as pandas', with its times first. Anything else is left as it is."""
    if not type(value).__module__.startswith("xarray"):
        return value
    if hasattr(value, "data_vars"):
        return value.to_dataframe()[list(value.data_vars)]
    if not value.indexes:
        return value.values
    timed = [name for name in value.indexes if value[name].dtype.kind in "mM" or name == "time"]
    if value.ndim > 2 and timed:
        # The first other dimension names the series, and the last one their coordinates.
        series, *rest = (name for name in value.dims if name != timed[0])
        return value.transpose(series, timed[0], *rest).to_series().unstack()
    return value.transpose(*timed[:1], ...).to_pandas() if value.ndim <= 2 else value.values


def is_categorical(value: Any) -> bool:
    """Tell whether this is a column of categories, or a table that has one."""
    columns = [column for _, column in named_columns(value) or [(None, value)]]
    kinds = (str(getattr(x, "dtype", getattr(x, "type", ""))).lower() for x in columns)
    return any(kind.startswith(("categor", "dictionary", "enum")) for kind in kinds)


def index_of(y: Any) -> Any:
    """Return the pandas index of the data, if it has one."""
    return y.index if hasattr(y, "iloc") and not isinstance(y, jax.Array) else None


def named_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """Return the labels and columns of a data frame or an Arrow table, and otherwise None."""
    if hasattr(table, "iloc") and table.ndim == 2:
        return list(table.items())
    if hasattr(table, "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if hasattr(table, "column_names") and hasattr(table, "columns"):
        return list(zip(table.column_names, table.columns, strict=True))
    return None


def column_names(y: Any) -> list[Any] | None:
    """Return the names of the data's coordinates, if it has any."""
    if (columns := named_columns(y)) is not None:
        return [label for label, _ in columns]
    name = getattr(y, "name", None)
    return None if name is None or name == "" else [name]


def to_numpy(name: str, value: Any) -> np.ndarray:
    """Return a numeric array with NaN for whatever is marked as missing."""
    if isinstance(value, np.ndarray | float | int):
        return _from_array(name, value)
    if (columns := named_columns(value)) is not None:
        arrays = [_from_column(f"column {label!r} of {name}", column) for label, column in columns]
        return np.stack(arrays, axis=1) if arrays else np.zeros((len(value), 0))
    items = value if isinstance(value, list | tuple) else ()
    if any(np.ma.isMaskedArray(x) or _is_column(x) for x in items):
        return _from_array(name, [to_numpy(name, item) for item in value])
    label = column_names(value)
    return _from_column(name if label is None else f"column {label[0]!r} of {name}", value)


def _is_column(value: Any) -> bool:
    """Tell whether this is one of pandas' series, indexes or extension arrays."""
    return hasattr(value, "isna") and hasattr(value, "dtype")


def _from_column(name: str, column: Any) -> np.ndarray:
    if not _is_column(column):
        # polars turns its small integers into float32 if one is null.
        is_whole = str(getattr(column, "dtype", "")).startswith(("Int", "UInt"))
        return _from_array(name, np.asarray(column, float) if is_whole else column)
    if column.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates or times; make it the index, or convert it to numbers"
        )
    if column.dtype.kind not in "fiub":
        return _from_array(name, np.asarray(column.astype(object)))
    single = str(column.dtype).lower() in ("float32", "float[pyarrow]")
    return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)


def _from_array(name: str, value: Any) -> np.ndarray:
    masked = np.ma.isMaskedArray(value)
    try:
        array = np.asarray(value.data if masked else value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; pad them with NaN") from error
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or times; drop them, or convert them to numbers")
    if masked:
        gap: Any = np.nan if array.dtype.kind in "fiubc" else None
        array = np.where(np.ma.getmaskarray(value), gap, array)
    if array.dtype.kind in "OUST":
        numbers = [_number(name, item) for item in array.ravel().tolist()]
        array = np.array(numbers, float).reshape(array.shape)
    return array


def _number(name: str, item: Any) -> float:
    is_arrow_null = getattr(item, "is_valid", True) is False
    if item is None or is_arrow_null or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if isinstance(item, str | bytes):
        remedy = "drop it or convert it to numbers, with NaN for gaps"
        if re.fullmatch(r"[-+]?[\d. ]*\d,\d+", str(item).strip()):
            remedy = 'if that is a decimal comma, read the file with decimal=","'
        raise ValueError(f"{name} holds text ({item!r}); {remedy}")
    try:
        return float(item)
    except TypeError as error:
        raise ValueError(
            f"{name} holds a {type(item).__name__}, where numbers are expected"
        ) from error


def import_pandas() -> Any:
    """Import pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("data frames need pandas: pip install pandas") from error
    return pandas
