"""How a file holds levels and row labels, which may be of types that JSON lacks.

Dates, intervals and a few other types are written as their parts, and come back as they were. A
label of any other type is written as its text, which new data still match.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

PLAIN = (bool, int, float, str)  # the types that JSON has, besides None

# How pandas, pytz and dateutil print a fixed offset, each with the seconds in its unit.
_OFFSETS = {
    r"seconds=(-?\d+)": 1,
    r"tzoffset\(.*, (-?\d+)\)": 1,
    r"pytz\.FixedOffset\((-?\d+)\)": 60,
}
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo[^/]*/)?(?:posix/|right/)?(.*)'\)")


def _zone_text(zone: datetime.tzinfo) -> str:
    """Name a time zone. A fixed offset may call itself anything, so it is given in seconds."""
    offset = zone.utcoffset(None)
    return f"seconds={offset.total_seconds():.0f}" if offset else str(zone)


def _in_zone(moments: Any, text: str) -> Any:
    """Show zoned moments in the zone that `text` names. If it is unknown here, they stay as is."""
    zone: Any = text
    for pattern, unit in _OFFSETS.items():
        if offset := re.fullmatch(pattern, text):
            zone = datetime.timezone(datetime.timedelta(seconds=unit * int(offset[1])))
    if file := _ZONE_FILE.fullmatch(text):
        zone = file[1]
    with suppress(LookupError, ValueError, OSError):
        return moments.tz_convert(zone)
    return moments


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return _in_zone(pd.Timestamp(text), zone) if zone else pd.Timestamp(text)


def _timestamp_parts(moment: pd.Timestamp) -> list:
    if moment.tz is None:
        return [moment.isoformat(), None]
    # pandas cannot read back an offset that has seconds, as local times before 1900 do.
    whole_minutes = moment.utcoffset().total_seconds() % 60 == 0
    written = moment if whole_minutes else moment.tz_convert("UTC")
    return [written.isoformat(), _zone_text(moment.tz)]


def _iso(value: Any) -> list:
    return [value.isoformat()]


# For each type: how to take a value apart, and how to put it together.
_TYPES: dict[type, tuple[Callable[[Any], list], Callable]] = {
    pd.Timestamp: (_timestamp_parts, _timestamp),
    pd.Timedelta: (_iso, pd.Timedelta),
    pd.Period: (lambda v: [v.ordinal, v.freqstr], lambda k, freq: pd.Period(ordinal=k, freq=freq)),
    pd.Interval: (lambda v: [v.left, v.right, v.closed], pd.Interval),
    pd.IntervalIndex: (lambda v: [v.tolist()], pd.IntervalIndex),
    type(pd.NaT): (lambda _: [], lambda: pd.NaT),
    type(pd.NA): (lambda _: [], lambda: pd.NA),
    datetime.datetime: (_iso, datetime.datetime.fromisoformat),
    datetime.date: (_iso, datetime.date.fromisoformat),
    datetime.time: (_iso, datetime.time.fromisoformat),
    datetime.timedelta: (lambda v: [v.days, v.seconds, v.microseconds], datetime.timedelta),
    Decimal: (lambda v: [str(v)], Decimal),
    bytes: (lambda v: [v.hex()], bytes.fromhex),
    range: (lambda v: [v.start, v.stop, v.step], range),
}
_MAKERS = {kind.__name__: make for kind, (_, make) in _TYPES.items()}


def take_apart(value: Any) -> list | None:
    """Return the name of a value's type and its parts, or None for a type that is not known."""
    kind = type(value)
    return [kind.__name__, *_TYPES[kind][0](value)] if kind in _TYPES else None


def put_together(parts: list) -> Any:
    """Return the value that `take_apart` gave these parts for."""
    return _MAKERS[parts[0]](*parts[1:])


def storable(label: Any) -> Hashable:
    """Return a label as a file can hold it: itself, or else its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if type(label) is tuple:
        return tuple(map(storable, label))
    if label is None or type(label) in PLAIN or type(label) in _TYPES:
        return label
    # Coefficients are named by their levels' text, so a subclass that prints otherwise is text too.
    for kind in PLAIN:
        if isinstance(label, kind) and str(plain := kind(label)) == str(label):
            return plain
    return str(label)


def index_content(index: pd.Index) -> dict[str, Any]:
    """Return what a file holds of some row labels."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": [index_content(index.get_level_values(k)) for k in range(index.nlevels)]}
    content = {"name": storable(index.name)}
    if isinstance(index, pd.RangeIndex):
        return {**content, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        in_utc = index.tz_convert(None).to_numpy()
        return {**content, "values": in_utc, "zone": _zone_text(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return {**content, "values": index.asi8, "period": index.freqstr}
    if isinstance(index.dtype, np.dtype) and not index.dtype.hasobject:
        return {**content, "values": index.to_numpy()}
    return {**content, "values": [storable(value) for value in index.tolist()]}


def restore_index(saved: dict[str, Any], n: int) -> pd.Index:
    """Return the n row labels that `index_content` wrote."""
    if "levels" in saved:
        return pd.MultiIndex.from_arrays([restore_index(level, n) for level in saved["levels"]])
    if len(range(*saved["range"]) if "range" in saved else saved["values"]) != n:
        raise ValueError("its row labels do not fit the rest")
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=saved["name"])
    if "period" in saved:
        periods = pd.arrays.PeriodArray(saved["values"], dtype=pd.PeriodDtype(saved["period"]))
        return pd.Index(periods, name=saved["name"])
    index = pd.Index(saved["values"], name=saved["name"], tupleize_cols=False)
    return _in_zone(index.tz_localize("UTC"), saved["zone"]) if "zone" in saved else index
