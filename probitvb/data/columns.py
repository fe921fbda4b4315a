"""Reads one column of any dtype into one of two plain forms: floats, or codes with levels.

Every column that a model uses passes through `read_column`, whatever its role, both in training and
in new data. So no later code needs to know about dtypes.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..utils.types import Array, Selection
from .containers import as_series
from .low_precision import as_printed, is_narrow, printed_alias

NUMERIC = ("number", "integer", "bool")
_INFERRED = {
    "floating": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "empty": "number",
    "integer": "integer",
    "integer-na": "integer",
    "boolean": "bool",
}
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True, slots=True)
class Column:
    """The values of one column, as numbers or as labels.

    If `kind` is in NUMERIC, `values` are floats, with NaN for a missing value. Otherwise they are
    positions in `levels`, with -1 for a missing value, and `kind` is "text", or "category" or
    "ordered" if the user declared the levels.
    """

    kind: str
    values: Array
    levels: tuple[Hashable, ...] = ()

    @property
    def numeric(self) -> bool:
        return self.kind in NUMERIC

    def missing(self) -> Array:
        """Return a mask of the rows whose value is missing."""
        return np.isnan(self.values) if self.numeric else self.values < 0

    def take(self, rows: Selection) -> Column:
        return Column(self.kind, self.values[rows], self.levels)

    def cell(self, row: int) -> Any:
        """Return one row's value as the user wrote it, for a message."""
        value = self.values[row]
        if not self.numeric:
            return self.levels[value]
        return {"integer": int, "bool": bool}.get(self.kind, float)(value)

    def labelled(self) -> Column:
        """Return the column as labels, with only the levels that occur. None may be missing."""
        if not self.numeric:
            used = np.bincount(self.values, minlength=len(self.levels)) > 0
            levels = tuple(level for level, kept in zip(self.levels, used, strict=True) if kept)
            return replace(self, values=(np.cumsum(used) - 1)[self.values], levels=levels)
        codes, distinct = pd.factorize(self.values, sort=True)
        whole = np.all(distinct == np.round(distinct)) and np.all(np.abs(distinct) < 2**62)
        if self.kind == "integer" and whole:
            distinct = distinct.astype(np.int64)
        elif self.kind == "bool" and np.isin(distinct, (0, 1)).all():
            distinct = distinct.astype(bool)
        return Column("category", codes, tuple(distinct.tolist()))

    def series(self) -> pd.Series:
        """Return a pandas copy, which a formula's expression is free to change."""
        if self.numeric:
            return pd.Series(self.values, copy=True)
        levels = pd.Index(self.levels, dtype=object, tupleize_cols=False)
        if self.kind == "text":
            return pd.Series(levels.to_numpy()[self.values], dtype=object)
        return pd.Series(pd.Categorical.from_codes(self.values, levels, self.kind == "ordered"))


def time_error(name: str) -> DataError:
    """Return the error for dates or times as a predictor, with ways to make numbers of them."""
    column = f"data[{name!r}]"
    return DataError(
        f"Column {name!r} holds dates or times, which have no one numeric meaning. Convert it "
        f"first, say to days with (pd.to_datetime({column}) - pd.Timestamp('2000-01-01')).dt.days, "
        f"to a part such as pd.to_datetime({column}).dt.year, or, for durations, with "
        f"{column}.dt.total_seconds()."
    )


def read_column(name: str, series: pd.Series, verbatim: bool = False) -> Column:
    """Classify a column by what it holds, whatever its dtype. Float64 data are not copied.

    Unless `verbatim`, values that print alike are alike: float32 and float16 are read as their
    decimals, Unicode's two ways to write "ü" are one level, and so are 7 and "7".
    """
    series = as_series(name, series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy(dtype=np.intp, copy=True)
        levels = _python_values(dtype.categories, verbatim)
        return _labels("ordered" if dtype.ordered else "category", codes, levels, verbatim)
    if not verbatim and is_narrow(stored := numpy_dtype(dtype)):
        return Column("number", as_printed(_floats(series, stored)))
    if dtype.kind in "fiub":
        kind = {"f": "number", "b": "bool"}.get(dtype.kind, "integer")
        return Column(kind, _floats(series, np.float64))
    if dtype.kind in "mM":
        raise time_error(name)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give it one number or label a row."
        ) from error
    levels = _python_values(distinct, verbatim)
    filled = [level for level in levels if not _is_blank(level)]
    inferred = pd.api.types.infer_dtype(filled)
    if inferred in _TIMES:
        raise time_error(name)
    if inferred == "complex":
        raise DataError(f"Column {name!r} holds complex numbers. Use their real part or modulus.")
    if inferred in _INFERRED or all(isinstance(v, numbers.Real | Decimal) for v in filled):
        lookup = np.array([np.nan if _is_blank(v) else float(v) for v in levels] + [np.nan])
        return Column(_INFERRED.get(inferred, "number"), lookup[codes])
    order = sorted(range(len(levels)), key=lambda k: str(levels[k]))
    rank = np.append(np.argsort(order), -1)
    return _labels("text", rank[codes], [levels[k] for k in order], verbatim)


def numpy_dtype(dtype: Any) -> Any:
    """Return the NumPy dtype of the numbers inside a nullable, Arrow or sparse dtype."""
    return (
        dtype.subtype if isinstance(dtype, pd.SparseDtype) else getattr(dtype, "numpy_dtype", dtype)
    )


def _floats(series: pd.Series, dtype: Any) -> Array:
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=dtype)
    return series.to_numpy(dtype=dtype, na_value=np.nan)


def _python_values(levels: pd.Index, verbatim: bool) -> list:
    """Return distinct values as Python's objects, not NumPy's, so that they print plainly."""
    if not verbatim and is_narrow(stored := numpy_dtype(levels.dtype)):
        return as_printed(levels.to_numpy(dtype=stored)).tolist()

    def item(value: Any) -> Any:
        printed = is_narrow(value.dtype) and not verbatim
        return float(np.format_float_scientific(value)) if printed else value.item()

    return [item(level) if isinstance(level, np.generic) else level for level in levels.tolist()]


def _is_blank(level: Any) -> bool:
    return isinstance(level, str) and not level.strip()


def _printed(level: Hashable) -> str:
    """Return a level as it prints, with accents composed, and the number 7.0 as "7"."""
    return unicodedata.normalize("NFC", level) if isinstance(level, str) else _text(level)


def _labels(kind: str, codes: Array, levels: list, verbatim: bool) -> Column:
    """Make a column of labels, where blank text is missing and levels that print alike are one."""
    has_text = not verbatim and any(isinstance(level, str) for level in levels)
    keys = [_printed(level) for level in levels] if has_text else levels
    spellings: dict[Hashable, Hashable] = {}
    for key, level in zip(keys, levels, strict=True):
        if not _is_blank(level):
            spellings[key] = key if key in spellings else level
    if len(spellings) < len(levels):
        order = sorted(spellings, key=str) if kind == "text" else list(spellings)
        positions = {key: k for k, key in enumerate(order)}
        codes = np.array([*(positions.get(key, -1) for key in keys), -1])[codes]
        levels = [spellings[key] for key in order]
    return Column(kind, codes, tuple(levels))


def row_label(index: pd.Index, row: int) -> str:
    """Return the index label of the row at a position, as a message quotes it."""
    return repr(index[row : row + 1].tolist()[0])


def spelt(name: str) -> str:
    """Return a column's name as a formula must write it, in backticks if need be."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def match_levels(levels: Sequence[Hashable], known: Sequence[Hashable]) -> Array:
    """Return each level's position in `known`, or -1.

    Equal values match. Failing that, so do those that print alike: 1 and '1', a composed and a
    decomposed accent, 0.1 and the float32 nearest to it.
    """
    by_value = {level: k for k, level in enumerate(known)}
    positions = np.array([by_value.get(level, -1) for level in levels], dtype=np.intp)
    for key in _text, _loose_text:
        if len(unmatched := np.flatnonzero(positions < 0)):
            listed, by_text = list(levels), {key(level): k for k, level in enumerate(known)}
            positions[unmatched] = [by_text.get(key(listed[k]), -1) for k in unmatched]
    return positions


def _text(level: object) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(level))


def _loose_text(level: object) -> str:
    return unicodedata.normalize("NFC", _text(printed_alias(level)))


def conform(name: str, column: Column, trained: Column, index: pd.Index) -> Column:
    """Convert a column of new data, with no missing value, to the form that it had in training.

    Levels that training did not have are put after those that it had.
    """
    if not trained.numeric:
        labels = column.labelled()
        positions = match_levels(labels.levels, trained.levels)
        unseen = [level for level, k in zip(labels.levels, positions, strict=True) if k < 0]
        positions[positions < 0] = len(trained.levels) + np.arange(len(unseen))
        return Column(trained.kind, positions[labels.values], (*trained.levels, *unseen))
    if not column.numeric:
        labels = column.labelled()
        real = np.array(
            [
                isinstance(v, numbers.Real) or bool(PLAIN_NUMBER.fullmatch(str(v)))
                for v in labels.levels
            ]
        )
        if not real.all():
            row = int(np.flatnonzero(~real[labels.values])[0])
            raise DataError(
                f"Column {name!r} was numeric in the training data, but row "
                f"{row_label(index, row)} holds {labels.cell(row)!r}. Use pd.to_numeric."
            )
        column = Column(
            "number", np.array(labels.levels, dtype=object).astype(float)[labels.values]
        )
    return Column(trained.kind, column.values)
