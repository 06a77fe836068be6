"""Lining up the rows of the data, the steps of a run, and the time axis of a model."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jrobkal.backend.host import array_namespace, on_host
from jrobkal.data.containers import import_pandas, index_of
from jrobkal.data.index import NO_KEY, Times, continued, times_of
from jrobkal.data.inputs import as_floats
from jrobkal.data.times import as_times
from jrobkal.numerics.nodes import exportable

# In microseconds.
_ZONES_APART = 14 * 3600 * 10**6
_NUMERIC = ("numbers", "rows")
_DESCRIPTIONS = {"stamps": "dates without a time zone", "zoned": "dates with a time zone"}


@exportable
class Axis(NamedTuple):
    """The labels of a model's time axis.

    Attributes:
        name: The argument that they came with.
        keys: As in ``Times``. A step that fills a hole in the data has ``NO_KEY``.
        kind: As in ``Times``.
        are_steps: The model takes a step for each label, whether or not the data has a row there.
        also_bare: Another argument varies in time and has no labels.
    """

    name: str
    keys: np.ndarray
    kind: str
    are_steps: bool = False
    also_bare: bool = False

    def shown(self, key: Any) -> str:
        """Spell a key as the time that it stands for."""
        if self.kind in _NUMERIC:
            return str(key)
        time = np.array(key).view("m8[us]" if self.kind == "durations" else "M8[us]")
        return str(time.item()).removesuffix(" 00:00:00") + " UTC" * (self.kind == "zoned")


class Timeline(NamedTuple):
    """The steps of a run.

    Attributes:
        rows: For each step, the row of the data there, or before it if the step fills a hole.
        steps: For each row of the data, its step.
        entries: The entry of the model's time axis for each step, and for a forecast's steps.
        future: The labels of a forecast's steps, where the model's time axis gives them.
    """

    rows: np.ndarray
    steps: np.ndarray
    entries: np.ndarray
    future: Any = None

    def by_step(self, values: Any, axis: int = 0) -> Any:
        """Put the data in the order of time, with NaN in the holes."""
        values = on_host(values)
        xp = array_namespace(values)
        taken = xp.take(values, self.rows, axis)
        if len(self.rows) == len(self.steps):
            return taken
        real = self.steps[self.rows] == np.arange(len(self.rows))
        shape = [-1 if i == axis else 1 for i in range(values.ndim)]
        return xp.where(real.reshape(shape), taken, np.nan)


def _placed(places: np.ndarray, ahead: int) -> Timeline:
    """Return the timeline on which each row has the given step, and the model goes by row."""
    order = np.argsort(places)
    rows = np.repeat(order, np.diff(places[order], append=places.max(initial=-1) + 1))
    return Timeline(rows, places, np.r_[rows, len(places) : len(places) + ahead])


def in_time_order(times: Times | None, length: int, ahead: int = 0, fill: bool = False) -> Timeline:
    """Sort the rows. With ``fill``, the holes in a grid of times become steps without a reading."""
    places = np.arange(length)
    if fill and times is not None and times.clock is not None and times.clock.is_on_grid:
        assert times.clock.steps is not None
        places = np.r_[0, times.clock.steps.cumsum()]
    if times is not None and times.order is not None:
        places[times.order] = places.copy()
    return _placed(places, ahead)


def _is_default(keys: np.ndarray) -> bool:
    return bool((keys == np.arange(len(keys))).all())


def _goes_by_label(axis: Axis, keys: np.ndarray, kind: str) -> bool:
    """Tell whether labels of this kind can be looked up on the axis."""
    if axis.kind not in _NUMERIC or kind not in _NUMERIC:
        if {axis.kind, kind} == set(_DESCRIPTIONS):
            # The same stamps, once with their zone and once without, go by position.
            if len(keys) == len(axis.keys) and (np.abs(keys - axis.keys) <= _ZONES_APART).all():
                return False
            raise ValueError(
                f"{axis.name} has {_DESCRIPTIONS[axis.kind]}, but the data has "
                f"{_DESCRIPTIONS[kind]}; use tz_localize on one of them"
            )
        return axis.kind == kind
    if "rows" not in (axis.kind, kind):
        return True
    # pandas numbers the rows from 0 where nobody has labelled them.
    if _is_default(keys) or _is_default(axis.keys):
        ascending = (np.diff(keys) > 0).all() and (np.diff(axis.keys) > 0).all()
        return bool(axis.kind == kind and ascending and np.isin(keys, axis.keys).all())
    return bool(np.isin(keys, axis.keys).any())


def _in_months(axis: Axis, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace monthly or quarterly stamps by their periods, whichever day stands for one."""
    if axis.kind != "stamps" or (axis.keys == NO_KEY).any():
        return axis.keys, keys
    months = [x.view("M8[us]").astype("M8[M]").view(np.int64) for x in (axis.keys, keys)]
    sizes = {int(np.gcd.reduce(np.diff(np.sort(x)))) for x in months}
    distinct = all(len(np.unique(x)) == len(x) for x in months)
    if len(sizes) > 1 or not distinct or not sizes <= {1, 3, 12}:
        return axis.keys, keys
    return months[0] // min(sizes), months[1] // min(sizes)


def _found(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return where each key is among the known ones, or -1. Repeated keys are taken in turn."""
    order = np.argsort(known, kind="stable")
    places = np.searchsorted(known[order], keys)
    if (np.diff(known[order][known[order] != NO_KEY]) == 0).any():
        turns = np.argsort(keys, kind="stable")
        places[turns] += np.arange(len(keys)) - np.searchsorted(keys[turns], keys[turns])
    entries = order[np.minimum(places, len(known) - 1)]
    return np.where((places < len(known)) & (known[entries] == keys), entries, -1)


def look_up(axis: Axis, keys: np.ndarray) -> np.ndarray:
    """Return the entry of the axis for each key."""
    head = axis.keys[: len(keys)]
    if len(head) == len(keys) and ((head == keys) | (head == NO_KEY)).all():
        return np.arange(len(keys))
    if axis.also_bare:
        raise ValueError(
            f"{axis.name} goes by its labels, which are not the data's rows, but another argument "
            "of the model varies in time without labels; give that one an index too"
        )
    if not axis.are_steps and len(np.unique(axis.keys)) < len(axis.keys):
        raise ValueError(f"{axis.name} repeats a label, so its rows must be the data's, in order")
    entries = _found(axis.keys, keys)
    if (entries < 0).all():
        entries = _found(*_in_months(axis, keys))
    if (entries < 0).any():
        lacking = axis.shown(keys[np.argmin(entries)])
        raise ValueError(
            f"{axis.name} has a time axis of length {len(axis.keys)} with no row for {lacking}; "
            "give it one for each reading, and for each step of a forecast"
        )
    return entries


def line_up(
    times: Times | None, length: int, axis: Axis | None, ahead: int, fill: bool
) -> Timeline:
    """Line up the data with a model's time axis, and go on for ``ahead`` more steps."""
    if times is None or axis is None or not _goes_by_label(axis, times.keys, times.kind):
        return in_time_order(times, length, ahead, fill)
    entries = look_up(axis, times.keys)
    order = np.arange(len(axis.keys))
    if "rows" not in (axis.kind, times.kind) and (axis.keys != NO_KEY).all():
        order = np.argsort(axis.keys, kind="stable")
    places = np.argsort(order)[entries]
    following = order[places.max() + 1 :][:ahead]
    later = axis.keys[following]
    future = times.labels_for(later) if 0 < len(later) == ahead and NO_KEY not in later else None
    if axis.are_steps and times.kind != "rows":
        beyond = len(order) + np.arange(ahead - len(following))
        taken = np.r_[order[places.min() : places.max() + 1], following, beyond]
        return _placed(places - places.min(), 0)._replace(entries=taken, future=future)

    timeline = in_time_order(times, length, 0, fill)
    skips = np.ptp(places) >= length
    clock = times.clock
    # Only the model's own labels can tell which days are holidays.
    irregular = clock is None or clock.uneven.any() or clock.timetable is not None
    if ahead and times.kind != "rows" and (skips or not irregular):
        future = continued(times, ahead)
        coming = Times(
            np.asarray(as_times(future) if times.kind not in _NUMERIC else future), times.kind
        )
        following = look_up(axis, np.r_[times.keys, coming.keys])[length:]
    elif len(following) < ahead:
        raise ValueError(
            f"{axis.name} has a time axis of length {len(axis.keys)}, of which {len(following)} "
            f"rows lie past the data, but the forecast has {ahead} steps"
        )
    return timeline._replace(entries=np.r_[entries[timeline.rows], following], future=future)


def common_axis(axes: Sequence[Axis]) -> tuple[Axis, list[np.ndarray | None]]:
    """Return the labels that several arguments share, and the rows to take of each, or None."""
    dated = [axis for axis in axes if axis.kind != "rows"]
    lead = max(dated or axes, key=lambda axis: axis.are_steps)
    labelled = [_goes_by_label(lead, axis.keys, axis.kind) for axis in axes]
    others = [axis for axis, goes in zip(axes, labelled, strict=True) if goes]
    same = all(np.array_equal(axis.keys, lead.keys) for axis in others)
    shared = lead.keys
    if not same and dated:
        shared = lead.keys[reduce(np.logical_and, (_has(axis, lead.keys) for axis in others))]
    names = " or ".join(dict.fromkeys(axis.name for axis in others))
    if not len(shared):
        raise ValueError(f"{names.replace(' or ', ' and ')} have no label in common")
    spanned = (lead.keys >= shared.min()) & (lead.keys <= shared.max())
    if lead.are_steps and len(shared) < spanned.sum():
        raise ValueError(f"{names} lacks some times of {lead.name}; give it a row for each")
    bare = not all(labelled) or not (same or dated) or any(axis.also_bare for axis in axes)
    rows = [
        look_up(axis, shared) if goes and dated and not same else None
        for axis, goes in zip(axes, labelled, strict=True)
    ]
    return lead._replace(name=names, keys=shared, also_bare=bare), rows


def _has(axis: Axis, keys: np.ndarray) -> np.ndarray:
    found = np.isin(keys, axis.keys)
    return found if found.any() else np.isin(*_in_months(axis, keys)[::-1])


def axis_of(name: str, value: Any) -> Axis | None:
    """Return the labels of a model's argument, if it is a pandas object with times or numbers."""
    index = index_of(value)
    if name == "dt" and hasattr(value, "isna"):
        stamps = as_times(value)
        if stamps is not None and stamps.dtype.kind == "M":
            index = import_pandas().Index(value)
    times = times_of(index, f"the index of {name}")
    if times is None:
        return None
    return Axis(name, times.keys, times.kind, are_steps=name == "dt" and times.kind != "rows")


def taken(value: Any, rows: np.ndarray) -> Any:
    """Return these rows of an array or of a pandas object."""
    return value.take(rows) if hasattr(value, "isna") else as_floats("an argument", value)[rows]
