"""The caller's data, read into a table of only the columns that are used."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, UnknownColumnError
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.phrases import listing, suggestion
from ..utils.types import Array, Selection
from .columns import Column, conform, read_column, row_label
from .containers import Frame, as_frame, as_series
from .low_precision import as_printed, is_narrow

# From pandas 3 on, a shallow copy keeps the old values when the original is written to.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_SHORT = 20_000  # up to this many rows, copying a column costs less than asking pandas for it
_MOST_COPIED = 2**24  # numbers, or 134 MB: a second copy of more would be felt


class Header:
    """A frame's column names as text, and where each stands."""

    def __init__(self, frame: Frame | pd.DataFrame) -> None:
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError(
                "The frame's columns have several levels. Flatten them first, for example with "
                "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
            )
        self.names = [unicodedata.normalize("NFC", str(name)) for name in frame.columns.tolist()]
        self._positions = {name: k for k, name in enumerate(self.names)}
        self._in_index = [str(name) for name in frame.index.names if name is not None]
        self._repeated: set[str] = set()
        if len(self._positions) < len(self.names):
            self._repeated = {
                name for k, name in enumerate(self.names) if self._positions[name] != k
            }

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def unknown(self, name: str) -> UnknownColumnError:
        if name in self._in_index:
            return UnknownColumnError(
                f"The data have no column {name!r}: it is in the index. Make it a column with "
                "data.reset_index()."
            )
        hint = suggestion(name, self.names) or f" The columns are {listing(self.names, 8)}."
        longer = [
            n for n in self.names if n.strip() == name or n.startswith((name + " ", name + "-"))
        ]
        if longer:
            hint = f" Did you mean `{longer[0]}`? Such a name needs its backticks."
        return UnknownColumnError(f"The data have no column {name!r}.{self._misread(name) or hint}")

    def _misread(self, name: str) -> str:
        """How the file was misread, if the names show that it was."""
        first = self.names[0] if self.names else ""
        for mark in ";\t|,":
            if mark in first and name in (part.strip(' "') for part in first.split(mark)):
                return f" It is part of {first[:80]!r}: read the file with sep={mark!r}."
        unnamed = sum(label.startswith("Unnamed: ") for label in self.names)
        if unnamed and 2 * unnamed >= len(self.names) and not suggestion(name, self.names):
            return (
                f" The columns are {listing(self.names, 4)}. If the file has a title above its "
                "header, read it with skiprows=."
            )
        return ""

    def position(self, name: str) -> int:
        if name not in self._positions:
            raise self.unknown(name)
        if name in self._repeated:
            raise DataError(
                f"The data have duplicate columns named {name!r}. Rename or drop all but one."
            )
        return self._positions[name]


@dataclass
class Table:
    """Columns of one length, which nothing writes to."""

    columns: dict[str, Column]
    index: pd.Index
    _owner: Any = field(default=None, repr=False)  # keeps copy-on-write guarding shared arrays
    counts: Array | None = None  # how many observations each training row stands for; None for 1

    def __len__(self) -> int:
        return len(self.index)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_owner": None}

    def column(self, name: str) -> Column:
        return self.columns[name]

    def take(self, rows: Selection) -> Table:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        counts = None if self.counts is None else self.counts[rows]
        return Table(columns, self.index[rows], self._owner, counts)

    def only(self, names: Iterable[str]) -> Table:
        columns = {name: self.columns[name] for name in names}
        return Table(columns, self.index, self._owner, self.counts)

    def replace(self, columns: Mapping[str, Column]) -> Table:
        return Table({**self.columns, **columns}, self.index, self._owner, self.counts)

    def counted(self, counts: Array | None) -> Table:
        """The same rows, each standing for this many when a statistic is learnt from them."""
        return Table(self.columns, self.index, self._owner, counts)

    def gaps(self) -> dict[str, Array]:
        """Where each incomplete column is missing. Refuses infinity."""
        found = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for name, column in self.columns.items():
                values = column.values
                if column.numeric and math.isfinite(values.dot(values)):  # the quickest full pass
                    continue
                if column.numeric and (infinite := np.isinf(values)).any():
                    row = int(infinite.argmax())
                    raise DataError(
                        f"Column {name!r} holds {values[row]} in row "
                        f"{row_label(self.index, row)}. Infinite values cannot be modelled: "
                        "correct them, or set them to NaN to have their rows dropped."
                    )
                if (missing := column.gaps()).any():
                    found[name] = missing
        return found

    def complete(self, gaps: Mapping[str, Array]) -> tuple[Table, Array]:
        """The rows without any of these gaps, and a mask of them."""
        keep = np.ones(len(self), dtype=bool)
        for missing in gaps.values():
            keep &= ~missing
        return (self.take(keep) if gaps else self), keep

    def conformed(self, trained: Mapping[str, Column]) -> Table:
        """Gapless new data, each column in the form that it had in training."""
        return self.replace(
            {
                name: conform(name, column, trained[name], self.index)
                for name, column in self.columns.items()
                if not (column.numeric and column.kind == trained[name].kind)
            }
        )


def read_table(frame: Frame | pd.DataFrame, header: Header, names: Iterable[str]) -> Table:
    """The named columns, safe from whatever the caller later does to the frame.

    They are copies, but for the float64 columns of a very large pandas frame, which are borrowed.
    """
    frame = as_frame(frame)
    positions = {name: header.position(name) for name in names}
    columns = _in_bulk(frame, positions) if len(positions) > 8 and len(frame) <= _SHORT else {}
    large = len(frame) * len(positions) > _MOST_COPIED
    owner = frame.pandas if large and _COPY_ON_WRITE else None
    for name, k in positions.items():
        if name in columns:
            continue
        series = frame.series(k)
        column = read_column(name, series, frame.verbatim)
        if not frame.private and _may_be_shared(column, series):
            if owner is not None and column.values.flags.c_contiguous:
                column = BorrowedColumn(column.kind, column.values, name=name)
            else:
                column = Column(column.kind, column.values.copy())
        columns[name] = column
    return Table({name: columns[name] for name in positions}, frame.index, owner)


def _may_be_shared(column: Column, series: pd.Series) -> bool:
    """Reading makes a new array of anything but float64."""
    return column.numeric and series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 8


def _in_bulk(frame: Frame, positions: Mapping[str, int]) -> dict[str, Column]:
    """Copies of a pandas frame's columns of numpy numbers, made many at a time."""
    if frame.pandas is None:
        return {}
    kinds, dtypes = {"f": "number", "i": "integer", "u": "integer"}, frame.pandas.dtypes.tolist()
    groups: dict[np.dtype, list[str]] = {}
    for name, k in positions.items():
        if isinstance(dtypes[k], np.dtype) and dtypes[k].kind in kinds:
            groups.setdefault(dtypes[k], []).append(name)
    columns = {}
    for dtype, names in groups.items():
        for span in spans(len(names), LARGE_BLOCK // max(len(frame), 1)):
            raw = frame.pandas.iloc[:, [positions[name] for name in names[span]]].to_numpy().T
            printed = is_narrow(dtype) and not frame.verbatim
            block = as_printed(raw) if printed else raw.astype(np.float64, order="C")
            for name, values in zip(names[span], block, strict=True):
                columns[name] = Column(kinds[dtype.kind], values)
    return columns


def read_argument(argument: str, values: Any, frame: Frame | pd.DataFrame) -> Column:
    """An argument that has a value for each row of the frame, or is the name of a column of it.

    A pandas Series is matched to the rows by its index, if the frame has one; anything else by
    position. The column is a copy, and keeps its gaps.
    """
    frame = as_frame(frame)
    if isinstance(values, str):
        argument = unicodedata.normalize("NFC", values)
        series = frame.series(Header(frame).position(argument))
    else:
        series = as_series(argument, values)
        if len(series) != len(frame):
            raise DataError(
                f"{argument} must have one value for each of the {len(frame):,} rows of the data, "
                f"but has {len(series):,}."
            )
        if frame.indexed and isinstance(values, pd.Series | pd.DataFrame):
            series = _aligned(argument, series, frame.index)
    column = read_column(argument, series)
    return Column(column.kind, column.values.copy(), column.levels)


def _aligned(argument: str, series: pd.Series, index: pd.Index) -> pd.Series:
    if series.index.equals(index):
        return series
    if series.index.is_unique and index.is_unique and series.index.nlevels == index.nlevels:
        rows = series.index.get_indexer(index)
        if np.all(rows >= 0):
            return series.iloc[rows]
    raise DataError(
        f"{argument} and the data have different indexes, so their rows may not correspond. Align "
        "them, or pass a plain array (.to_numpy()) to match rows by position."
    )


_RUN = 1023  # rows to a checksum; odd, or a change of every sign would cancel


def _checksums(values: Array) -> Array:
    """For each run of rows, the sum of its values' bits, which changes if any value does."""
    return np.add.reduceat(values.view(np.uint64), np.arange(0, len(values), _RUN))


@dataclass(frozen=True)
class BorrowedColumn(Column):
    """A numeric column whose values raise an error once the caller has overwritten them.

    pandas guards a frame against its own edits, but not against writes to an array that it was
    made from with `copy=False`.
    """

    name: str = ""

    @property  # type: ignore[misc]
    def values(self) -> Array:
        return self._checked(slice(None))

    @values.setter
    def values(self, values: Array) -> None:
        self.__dict__["held"] = values, _checksums(values)

    def take(self, rows: Selection) -> Column:
        run = rows if isinstance(rows, slice) and rows.step is None else slice(None)
        return Column(self.kind, self._checked(run)[rows])

    def _checked(self, rows: slice) -> Array:
        """All the values, of which these rows are known to be unchanged."""
        values, checksums = self.__dict__["held"]
        start, stop, _ = rows.indices(len(values))
        first, last = start // _RUN, -(-stop // _RUN)
        if np.any(_checksums(values[first * _RUN : last * _RUN]) != checksums[first:last]):
            raise DataError(
                f"Column {self.name!r} has been changed in place since the model was made, and a "
                "frame this large is not copied. Fit again; to keep a fit apart from later "
                "changes, give it data.copy()."
            )
        return values

    def __reduce__(self) -> tuple:
        return Column, (self.kind, self.values, self.levels)
