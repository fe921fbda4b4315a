"""Columns that only say which rows belong together: groupings and clusters."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning
from ..utils.notes import warn
from ..utils.types import Array
from .columns import PLAIN_NUMBER, Column, read_column

_EXACT = 2**53  # from here on, a float cannot tell a whole number from the next


def read_labels(name: str, series: pd.Series) -> Column:
    """A column of any dtype as labels. Dates, and whole numbers of any size, stay as they are."""
    try:
        column = read_column(name, series)
    except DataError:  # dates are no predictor, but they are good labels
        return _as_they_are(name, series)
    if not column.numeric or not np.any(np.abs(column.values) >= _EXACT):
        return Column(column.kind, column.values.copy(), column.levels)
    if series.dtype.kind == "f":
        warn(
            "rounded-labels",
            f"Column {name!r} holds labels of 16 digits or more as floats, which have lost their "
            "last digits, so different labels may have become one. Read the column as text.",
            DataWarning,
        )
    return _as_they_are(name, series)


def _as_they_are(name: str, series: pd.Series) -> Column:
    try:
        codes, found = pd.factorize(series, sort=True)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give it one label a row."
        ) from error
    return Column("category", codes, tuple(found.tolist()))


def occurring(column: Column) -> Column:
    """Labels with only the levels that occur, and -1 for a gap. The number 3.0 is the label 3."""
    if column.kind == "number":
        column = Column("integer", column.values)
    gaps = column.gaps()
    if not gaps.any():
        return column.labelled()
    labels, codes = column.take(~gaps).labelled(), np.full(len(gaps), -1)
    codes[~gaps] = labels.values
    return Column(labels.kind, codes, labels.levels)


def _reading(label: Hashable) -> Hashable:
    """What stays of a label when it is written to a text file and read again."""
    text = unicodedata.normalize("NFC", str(label))
    return Decimal(text) if PLAIN_NUMBER.fullmatch(text) else text.removesuffix(" 00:00:00")


class Levels:
    """The labels of one column in training, among which those of new data are looked up."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self.labels = labels

    @cached_property
    def _by_value(self) -> dict[Hashable, int]:
        return {label: k for k, label in enumerate(self.labels)}

    @cached_property
    def _by_reading(self) -> dict[Hashable, int]:
        return {_reading(label): k for k, label in enumerate(self.labels)}

    def _position(self, label: Hashable) -> int:
        """1 is "1" or "01", and a date is its text; but "1" and "01" are two labels."""
        k = self._by_value.get(label, -1)
        if k < 0 and (k := self._by_value.get(str(label), -1)) < 0:
            k = self._by_reading.get(reading := _reading(label), -1)
            texts = isinstance(label, str) and isinstance(self.labels[k], str)
            if texts and isinstance(reading, Decimal):
                return -1
        return k

    def codes(self, column: Column | None, n: int) -> Array:
        """Each row's position. A new label is numbered past the last, and so is every gap."""
        if column is None:
            return len(self.labels) + np.arange(n)
        found = occurring(column)
        positions = np.array([*map(self._position, found.levels), 0], dtype=np.intp)
        new, gaps = positions < 0, found.values < 0
        positions[new] = len(self.labels) + np.arange(new.sum())
        codes = positions[found.values]
        codes[gaps] = len(self.labels) + new.sum() + np.arange(gaps.sum())
        return codes


def combined(codes: Sequence[Array], sort: bool) -> Array:
    """A number from 0 for each combination of some codes: sorted, or by first appearance."""
    result = np.zeros(len(codes[0]), dtype=np.int64)
    for part in codes:
        result = pd.factorize(result * (part.max(initial=0) + 1) + part, sort=sort)[0]
    return result


def one_row_of_each(codes: Array) -> Array:
    """For codes that take every value from 0 to their largest, a row that has each."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows
