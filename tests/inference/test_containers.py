"""Gaps and dates in other libraries' containers."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jrobkal as rk
from tests.support import close

LEVEL, VALUES = rk.local_level(1.0, 1.0), [100, None, 102]
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]


@pytest.mark.parametrize(
    "y",
    [
        *(
            pd.array(VALUES, dtype=dtype)
            for dtype in ("Int64", "UInt8", "Float64", "int64[pyarrow]", "double[pyarrow]")
        ),
        pd.Series(VALUES, dtype="Int64").values,
        pd.Series(VALUES, dtype="category"),
        pd.Index(VALUES, dtype="Int64"),
        pd.DataFrame({"a": pd.array(VALUES, dtype="int32[pyarrow]")}),
        pd.arrays.SparseArray([100, np.nan, 102]),
        [pd.array([value], dtype="Int64") for value in VALUES],
        pl.Series(VALUES),
        pl.DataFrame({"a": VALUES}),
        pa.array(VALUES),
        pa.chunked_array([VALUES[:1], VALUES[1:]]),
        pa.table({"a": VALUES}),
    ],
    ids=lambda y: type(y).__name__,
)
def test_a_gap_is_missing(y):
    close(rk.filter(rk.kalman(), LEVEL, y).mean[:, 0], [100, 100, 101.5])


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pd.DataFrame])
@pytest.mark.parametrize(
    "times", [DAYS, [datetime.timedelta(1)] * 3, [datetime.datetime(2020, 1, 1)] * 3]
)
def test_a_column_of_dates_is_refused_by_name(table, times):
    with pytest.raises(ValueError, match="column 'day' of y holds"):
        rk.filter(
            rk.kalman(), rk.local_level([1.0, 1.0], 1.0), table({"day": times, "a": [1.0, 2, 3]})
        )
