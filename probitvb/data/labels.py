"""Reads columns that only say which rows belong together: groupings, clusters and strata."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array
from .columns import PLAIN_NUMBER, Column, numpy_dtype, read_column
from .low_precision import as_printed
from .similar_labels import appearance, are_generated_keys, replacing_code

_EXACT_IN_DOUBLE = 2**53  # from here on, a float64 cannot tell a whole number from the next
_EXACT_IN_SINGLE = 2**24  # the same for a float32
_FEWEST_ROUNDED = 10  # labels that all fit a float32, which by chance has probability below 2⁻¹⁰


def read_labels(name: str, series: pd.Series) -> Column:
    """Read a column of any dtype as labels. Dates, and whole numbers of any size, stay exact."""
    try:
        column = read_column(name, series)
    except DataError:  # dates are no predictor, but they are good labels
        return _exact_labels(name, series)
    if not column.numeric:
        return Column(column.kind, column.values.copy(), column.levels)
    largest = np.fmax.reduce(np.abs(column.values), initial=0)
    if series.dtype.kind == "f":
        precision = np.finfo(numpy_dtype(series.dtype))
        if largest >= 2 ** (precision.nmant + 1):
            _warn_of_rounding(name, precision.bits)
    if largest >= _EXACT_IN_DOUBLE:
        return _exact_labels(name, series)
    return Column(column.kind, column.values.copy())


def check_single_precision(name: str, labels: Sequence[Hashable]) -> None:
    """Warn of large whole numbers that were once held as float32, whatever their dtype is now.

    Every such label fits a float32 exactly. So do round numbers, but no two of those are
    neighbours among the float32s.
    """
    if len(labels) < _FEWEST_ROUNDED or not isinstance(labels[-1], int | float):
        return
    sizes = [label for label in labels if isinstance(label, int | float)]
    large = np.array([size for size in sizes if _EXACT_IN_SINGLE <= size < _EXACT_IN_DOUBLE], float)
    if len(large) < _FEWEST_ROUNDED:
        return
    large.sort()
    single = large.astype(np.float32)
    neighbours = np.any(np.diff(single) == np.spacing(single[:-1]))
    if neighbours and (np.all(single == large) or np.all(as_printed(single) == large)):
        _warn_of_rounding(name, 32)


def _warn_of_rounding(name: str, bits: int) -> None:
    digits = {16: 4, 32: 8}.get(bits, 16)
    warn(
        "rounded-labels",
        f"Column {name!r} holds labels of {digits} digits or more that have been stored as "
        f"float{bits}, which loses their last digits, so different labels may have become one. "
        "Read the column from its source as text or as integers.",
        DataWarning,
        name,
    )


def _exact_labels(name: str, series: pd.Series) -> Column:
    try:
        codes, levels = pd.factorize(series, sort=True)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give it one label a row."
        ) from error
    return Column("category", codes, tuple(levels.tolist()))


def occurring(column: Column) -> Column:
    """Return the column as labels, with only the levels that occur and -1 for a missing value.

    The number 3.0 becomes the label 3.
    """
    if column.kind == "number":
        column = Column("integer", column.values)
    missing = column.missing()
    if not missing.any():
        return column.labelled()
    labels, codes = column.take(~missing).labelled(), np.full(len(missing), -1)
    codes[~missing] = labels.values
    return Column(labels.kind, codes, labels.levels)


def _after_text_file(label: Hashable) -> Hashable:
    """Return what stays of a label when it is written to a text file and read again."""
    text = unicodedata.normalize("NFC", str(label))
    return Decimal(text) if PLAIN_NUMBER.fullmatch(text) else text.removesuffix(" 00:00:00")


class Levels:
    """The labels that the column `name` had in training, among which new rows are looked up."""

    def __init__(self, labels: Sequence[Hashable], name: str) -> None:
        self.labels, self._name = labels, name

    @cached_property
    def _by_value(self) -> dict[Hashable, int]:
        return {label: k for k, label in enumerate(self.labels)}

    @cached_property
    def _by_text(self) -> dict[Hashable, int]:
        return {_after_text_file(label): k for k, label in enumerate(self.labels)}

    @cached_property
    def _ignores_case(self) -> bool:
        return not are_generated_keys(self.labels)

    @cached_property
    def _by_appearance(self) -> dict[Hashable, Hashable]:
        return {appearance(label, self._ignores_case): label for label in self.labels}

    def _position(self, label: Hashable) -> int:
        """Return -1 for a new label. The number 1 matches "1" or "01", and a date its text.

        Two texts such as "1" and "01" stay two labels, as they would in training.
        """
        position = self._by_value.get(label, -1)
        if position < 0 and (position := self._by_value.get(str(label), -1)) < 0:
            position = self._by_text.get(key := _after_text_file(label), -1)
            both_text = isinstance(label, str) and isinstance(self.labels[position], str)
            if both_text and isinstance(key, Decimal):
                return -1
        return position

    def codes(self, column: Column | None, n: int) -> Array:
        """Return the position of each of n rows' labels.

        New labels are numbered on from the last known one. So is each row whose label is missing,
        and every row if there is no column.
        """
        if column is None:
            return len(self.labels) + np.arange(n)
        labels = occurring(column)
        positions = np.array([*map(self._position, labels.levels), 0], dtype=np.intp)
        new, missing = positions < 0, labels.values < 0
        self._check_new([labels.levels[k] for k in np.flatnonzero(new)])
        positions[new] = len(self.labels) + np.arange(new.sum())
        codes = positions[labels.values]
        codes[missing] = len(self.labels) + new.sum() + np.arange(missing.sum())
        return codes

    def _check_new(self, new: list[Hashable]) -> None:
        """Warn of new labels that look like known ones."""
        keys = {
            label: appearance(label, self._ignores_case) for label in new if label == str(label)
        }
        known = {
            k: self._by_appearance[key] for k, key in keys.items() if key in self._by_appearance
        }
        if known:
            warn(
                "similar-labels",
                f"In the new data {self._name!r} has {listing(known, 3)}, which the fit has not "
                f"seen, though it has seen {listing(known.values(), 3)}. Such rows are predicted "
                f"as new groups. If they are not, write {replacing_code(self._name, known)}.",
                DataWarning,
                self._name,
            )


def combined(codes: Sequence[Array], sort: bool) -> Array:
    """Number the combinations of several codes from 0: in sorted order, or as they first occur."""
    result = np.zeros(len(codes[0]), dtype=np.int64)
    for part in codes:
        result = pd.factorize(result * (part.max(initial=0) + 1) + part, sort=sort)[0]
    return result


def one_row_of_each(codes: Array) -> Array:
    """Return a row that has each code, for codes that take every value from 0 to their largest."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows
