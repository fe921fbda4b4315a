"""Subsetting and comparing whatever an expression gives: a column, a basis or categories."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._typing import Array
from .transforms import Categories


def rows_of(value: Any, rows: Array, length: int) -> Any:
    """Some of a value's `length` rows. A value of another length is left to be refused."""
    if metadata := getattr(value, "__formulaic_metadata__", None):
        return FactorValues(rows_of(value.__wrapped__, rows, length), metadata=metadata)
    if isinstance(value, Categories):
        return replace(value, values=rows_of(value.values, rows, length))
    if isinstance(value, dict):
        return {key: rows_of(column, rows, length) for key, column in value.items()}
    if np.shape(value)[:1] != (length,):
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    return [value[row] for row in rows] if isinstance(value, list | tuple) else value[rows]


def snapshot(value: Any) -> Array:
    """A value as one plain array of its own, with a row for each row."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Categories):
        return snapshot(value.values)
    if isinstance(value, dict):
        value = np.column_stack([value[key] for key in value if not str(key).startswith("__")])
    array = np.array(value, ndmin=1)
    return array.astype(float if array.dtype.kind in "fiub" else str)


def differing(first: Array, second: Array) -> Array:
    """The rows in which two snapshots differ by more than rounding."""
    if first.shape != second.shape or first.dtype.kind != second.dtype.kind:
        return np.arange(len(first))
    if first.dtype.kind == "f":
        slack = 1e-12 * np.abs(first[np.isfinite(first)]).max(initial=0)
        same = np.isclose(first, second, 1e-9, slack, equal_nan=True)
    else:
        same = first == second
    return np.flatnonzero(~same.all(axis=tuple(range(1, same.ndim))))
