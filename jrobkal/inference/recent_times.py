"""Finding the holes between dated readings that arrive one at a time.

The state keeps the latest times, and reads them by the rule that serves a whole series.
"""

import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jrobkal.data.containers import import_pandas
from jrobkal.data.index import Times
from jrobkal.models.base import Model, periods_of, timed_fields
from jrobkal.models.linear import is_still
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.trees import is_traced

_KEPT = 1024
# Fewer times than this cannot show that they are uneven.
_FEWEST_UNEVEN = 20
_MOST_HOLES = 10**7
_REMEDY = (
    "Pass rows whose index has a freq, or pass a row of NaN for each time without a reading. If "
    "each row is one step, pass bare numbers"
)


@exportable
class RecentTimes(NamedTuple):
    """The latest dated readings, in 32-bit numbers, which JAX keeps whatever its precision.

    Attributes:
        times: The bits of each one's time, and of its local time. The latest comes last.
        gaps: The steps that were taken to reach each one.
        count: The number of them, or -1 once the model has shown that it follows the time itself.
        steps: The state's count of steps after the latest one.
        dynamics: A checksum of the model's step.
    """

    times: Any
    gaps: Any
    count: Any
    steps: Any
    dynamics: Any


def _checksum(model: Model) -> np.uint32:
    arrays = model.state_cov, getattr(model, "transition", ()), getattr(model, "params", ())
    # In float32, which a state keeps under any setting.
    leaves = (np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(arrays))
    return np.uint32(zlib.crc32(b"".join(leaves)))


def _bits(row: Times) -> np.ndarray:
    if row.values.dtype.kind in "mM":
        local = row.local.astype(f"{row.values.dtype.kind}8[us]").view(np.int64)
        return np.r_[row.keys, local].view(np.int32)
    return np.repeat(row.values.astype(float), 2).view(np.int32)


def _as_times(bits: np.ndarray, like: Times) -> Times:
    kind = like.values.dtype.kind
    values, local = np.ascontiguousarray(bits).view(f"{kind}8[us]" if kind in "mM" else float).T
    if kind == "i" and not (values % 1).any():
        values = values.astype(int)
    return Times(values, like.kind, like.labels, local)


def _steps_by_frequency(times: Times, row: Times) -> int | None:
    """Count the steps between the last two times, if the row's index has a frequency."""
    frequency = getattr(row.labels, "freq", None)
    if (
        frequency is None
        or times.values.dtype.kind != "M"
        or len(getattr(frequency, "holidays", ()))
    ):
        return None
    pandas = import_pandas()
    is_fixed = isinstance(frequency, pandas.offsets.Tick) and frequency.name != "D"
    ends = (times.values if is_fixed else times.local)[-2:]
    if is_fixed:
        return max(round((ends[1] - ends[0]) / pandas.Timedelta(frequency)), 1)
    count = pandas.period_range if isinstance(row.labels, pandas.PeriodIndex) else pandas.date_range
    return max(len(count(*ends, freq=frequency)) - 1, 1)


def _steps_by_clock(times: Times, taken: np.ndarray, label: Any) -> int:
    """Count the steps between the last two times, and check those that were ``taken`` before."""
    clock = times.clock
    assert clock is not None
    if clock.steps is None:
        if len(taken) >= _FEWEST_UNEVEN and clock.gaps[-1] != 1:
            raise ValueError(
                f"the times up to {label} are uneven, but the model takes equal steps. Build the "
                "model with each reading's dt; or if each row is one step, pass bare numbers"
            )
        return max(round(clock.gaps[-1]), 1)
    # Once the earliest times are dropped, the rest may show less than they all did.
    if len(times.values) < _KEPT and clock.steps[:-1].sum() != taken.sum():
        raise ValueError(
            f"the reading at {label} shows that the earlier ones span {clock.steps[:-1].sum()} "
            f"steps, where {taken.sum()} were taken. Start again from init. {_REMEDY}"
        )
    return int(clock.steps[-1])


def holes_before(
    row: Times | None, model: Model, recent: RecentTimes | None, steps: Any
) -> tuple[int, RecentTimes | None]:
    """Count the steps without a reading that precede a row, and add its time to the ``recent``.

    ``steps`` is the state's count. The caller must set the result's after it has taken the row.
    """
    if row is None or row.kind == "rows" or is_traced((model, recent, steps)):
        return 0, recent
    if timed_fields(model, inputs=True) or is_still(model):
        return 0, recent
    if recent is None:
        blank = np.zeros((_KEPT, 4), np.int32)
        recent = RecentTimes(blank, blank[:, 0], np.int32(0), np.int32(0), _checksum(model))
    count = int(recent.count)
    # A model that is built anew for each reading's dt has no holes.
    if count < 0 or _checksum(model) != recent.dynamics:
        return 0, recent._replace(count=np.int32(-1))
    bits = np.vstack([np.asarray(recent.times)[1:], _bits(row)])
    earlier = min(count, _KEPT - 1)
    gap = taken = 0
    if count:
        times = _as_times(bits[-earlier - 1 :], row).suiting(periods_of(model))
        if times.values[-1] < times.values[-2]:
            raise ValueError(f"y_t is at {row.labels[0]}, before the last reading; sort the rows")
        before = np.asarray(recent.gaps)[_KEPT - earlier + 1 :]
        gap = _steps_by_frequency(times, row) or _steps_by_clock(times, before, row.labels[0])
        # Readings without a date may have filled some of the holes.
        taken = int(steps) - int(recent.steps) + 1
        if gap > _MOST_HOLES:
            raise ValueError(f"y_t is at {row.labels[0]}, which is {gap:,} steps after the last")
    gaps = np.r_[np.asarray(recent.gaps)[1:], gap].astype(np.int32)
    recent = recent._replace(times=bits, gaps=gaps, count=np.int32(earlier + 1))
    return max(gap - taken, 0), recent
