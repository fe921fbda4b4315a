"""One column of any dtype, read into one of two plain forms: floats, or codes with levels."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Selection
from ..errors import DataError
from ..phrases import listing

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
    """Floats with NaN for gaps (`kind` in NUMERIC), or codes into `levels` with -1 for gaps.

    Labels are "text" as found, or "category" or "ordered" where the user declared them.
    """

    kind: str
    values: Array
    levels: tuple[Hashable, ...] = ()

    @property
    def numeric(self) -> bool:
        return self.kind in NUMERIC

    def gaps(self) -> Array:
        return np.isnan(self.values) if self.numeric else self.values < 0

    def take(self, rows: Selection) -> Column:
        return Column(self.kind, self.values[rows], self.levels)

    def cell(self, row: int) -> Any:
        value = self.values[row]
        if not self.numeric:
            return self.levels[value]
        return {"integer": int, "bool": bool}.get(self.kind, float)(value)

    def labelled(self) -> Column:
        """As labels, with only the levels that occur. There must be no gaps."""
        if not self.numeric:
            used = np.bincount(self.values, minlength=len(self.levels)) > 0
            levels = tuple(level for level, kept in zip(self.levels, used, strict=True) if kept)
            return replace(self, values=(np.cumsum(used) - 1)[self.values], levels=levels)
        codes, found = pd.factorize(self.values, sort=True)
        whole = np.all(found == np.round(found)) and np.all(np.abs(found) < 2**62)
        if self.kind == "integer" and whole:
            found = found.astype(np.int64)
        elif self.kind == "bool" and np.isin(found, (0, 1)).all():
            found = found.astype(bool)
        return Column("category", codes, tuple(found.tolist()))

    def series(self) -> pd.Series:
        """A private copy, as a formula's expression sees it."""
        if self.numeric:
            return pd.Series(self.values, copy=True)
        levels = pd.Index(self.levels, dtype=object, tupleize_cols=False)
        if self.kind == "text":
            return pd.Series(levels.to_numpy()[self.values], dtype=object)
        return pd.Series(pd.Categorical.from_codes(self.values, levels, self.kind == "ordered"))


def time_error(name: str) -> DataError:
    column = f"data[{name!r}]"
    return DataError(
        f"Column {name!r} holds dates or times, which have no one numeric meaning. Convert it "
        f"first, say to days with (pd.to_datetime({column}) - pd.Timestamp('2000-01-01')).dt.days, "
        f"to a part such as pd.to_datetime({column}).dt.year, or, for durations, with "
        f"{column}.dt.total_seconds()."
    )


def read_column(name: str, series: pd.Series) -> Column:
    """Classify a column by what it holds, whatever its dtype. Float64 data are not copied."""
    if hasattr(arrow := getattr(series.dtype, "pyarrow_dtype", None), "ordered"):
        series = series.array.__arrow_array__().to_pandas()  # a dictionary, as a Categorical
        if not arrow.ordered:  # type: ignore[union-attr]
            series = series.cat.reorder_categories(series.cat.categories.sort_values())
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(dtype=np.intp), dtype.categories.tolist()
        return _labels("ordered" if dtype.ordered else "category", codes, levels)
    if dtype.kind in "fiub":
        kind = {"f": "number", "b": "bool"}.get(dtype.kind, "integer")
        if isinstance(dtype, np.dtype):
            return Column(kind, series.to_numpy(dtype=np.float64))
        return Column(kind, series.to_numpy(dtype=np.float64, na_value=np.nan))
    if dtype.kind in "mM":
        raise time_error(name)
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give it one number or label a row."
        ) from error
    levels = [level.item() if isinstance(level, np.generic) else level for level in found.tolist()]
    filled = [level for level in levels if not _blank(level)]
    inferred = pd.api.types.infer_dtype(filled)
    if inferred in _TIMES:
        raise time_error(name)
    if inferred == "complex":
        raise DataError(f"Column {name!r} holds complex numbers. Use their real part or modulus.")
    if inferred in _INFERRED or all(isinstance(v, numbers.Real | Decimal) for v in filled):
        lookup = np.array([np.nan if _blank(v) else float(v) for v in levels] + [np.nan])
        return Column(_INFERRED.get(inferred, "number"), lookup[codes])
    order = sorted(range(len(levels)), key=lambda k: str(levels[k]))
    rank = np.append(np.argsort(order), -1)
    return _labels("text", rank[codes], [levels[k] for k in order])


def _blank(level: Any) -> bool:
    return isinstance(level, str) and not level.strip()


def _labels(kind: str, codes: Array, levels: list) -> Column:
    """Labels in which blank text is a gap."""
    kept = np.array([not _blank(level) for level in levels] + [False])
    if not kept[:-1].all():
        codes = np.where(kept, np.cumsum(kept) - 1, -1)[codes]
    return Column(kind, codes, tuple(level for level in levels if not _blank(level)))


def row_label(index: pd.Index, row: int) -> str:
    return repr(index[row : row + 1].tolist()[0])


def spelt(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def match_levels(found: Sequence[Hashable], known: Sequence[Hashable]) -> Array:
    """Each level's position in `known`, or -1. Equal values match, and so does 1 with '1'."""
    by_value = {level: k for k, level in enumerate(known)}
    by_text = {_text(level): k for k, level in enumerate(known)}
    return np.array([by_value.get(v, by_text.get(_text(v), -1)) for v in found], dtype=np.intp)


def _text(level: Hashable) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(level))


def look_alikes(levels: Sequence[Hashable]) -> str:
    """The levels that differ only in case or spaces, listed; empty if there are none."""
    groups: dict[str, list] = {}
    for level in levels:
        groups.setdefault("".join(str(level).split()).casefold(), []).append(level)
    return "; ".join([listing(group) for group in groups.values() if len(group) > 1][:3])


def conform(name: str, column: Column, trained: Column, index: pd.Index) -> Column:
    """A gapless column of new data, in the form that the training data had."""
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
