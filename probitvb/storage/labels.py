"""Levels and row labels of the types that JSON lacks, such as dates and intervals."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text)
    with suppress(LookupError, ValueError):  # the text has the offset, if the zone is unknown here
        moment = moment.tz_convert(zone) if zone else moment
    return moment


def _iso(value: Any) -> list:
    return [value.isoformat()]


# For each type, by its name in a file: how to take a value apart, and how to put it together.
_TYPES: dict[type, tuple[Callable[[Any], list], Callable]] = {
    pd.Timestamp: (lambda v: [v.isoformat(), v.tz and str(v.tz)], _timestamp),
    pd.Timedelta: (_iso, pd.Timedelta),
    pd.Period: (lambda v: [v.ordinal, v.freqstr], lambda k, freq: pd.Period(ordinal=k, freq=freq)),
    pd.Interval: (lambda v: [v.left, v.right, v.closed], pd.Interval),
    datetime.datetime: (_iso, datetime.datetime.fromisoformat),
    datetime.date: (_iso, datetime.date.fromisoformat),
    datetime.time: (_iso, datetime.time.fromisoformat),
    datetime.timedelta: (lambda v: [v.days, v.seconds, v.microseconds], datetime.timedelta),
    Decimal: (lambda v: [str(v)], Decimal),
    bytes: (lambda v: [v.hex()], bytes.fromhex),
}
_MAKERS = {kind.__name__: make for kind, (_, make) in _TYPES.items()}


def taken_apart(value: Any) -> list | None:
    """The name of a value's type and its parts; None for a type that is not known here."""
    kind = type(value)
    return [kind.__name__, *_TYPES[kind][0](value)] if kind in _TYPES else None


def put_together(parts: list) -> Any:
    return _MAKERS[parts[0]](*parts[1:])


def storable(label: Any) -> Any:
    """A label as a file can hold it. One of an unknown type becomes its text, and matches so."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return tuple(map(storable, label))
    plain = label is None or isinstance(label, str | bool | int | float)
    return label if plain or type(label) in _TYPES else str(label)
