"""Reads the caller's frame into a table of only the columns that a model uses.

The table is safe from whatever the caller later does to the frame, and nothing writes to it.
"""

from __future__ import annotations

import math
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, UnknownColumnError
from ..utils.memory import LARGE_BLOCK, as_slice, spans
from ..utils.phrases import listing, suggestion
from ..utils.types import Array, Selection
from .columns import Column, conform, read_column, row_label
from .containers import Frame, align, as_frame, as_series, has_index
from .low_precision import as_printed, is_narrow

# From pandas 3 on, a shallow copy keeps the old values when the original is written to.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_SHORT = 20_000  # up to this many rows, copying a column costs less than asking pandas for it
_MOST_COPIED = 2**24  # numbers, or 134 MB: a second copy of more would be felt
_RUN = 1023  # rows to a checksum; odd, or a change of every sign would cancel


class Header:
    """A frame's column names as text, with the position of each."""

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
        """Return the error for a name that is no column's, with its likeliest cause."""
        if name in self._in_index:
            return UnknownColumnError(
                f"The data have no column {name!r}: it is in the index. Make it a column with "
                "data.reset_index()."
            )
        hint = suggestion(name, self.names) or f" The columns are {listing(self.names, 8)}."
        if padded := [n for n in self.names if n.strip() == name]:
            hint = f" They have {padded[0]!r}: trim it with data.rename(columns=str.strip)."
        elif longer := [n for n in self.names if n.startswith((name + " ", name + "-"))]:
            hint = f" Did you mean `{longer[0]}`? Such a name needs its backticks."
        return UnknownColumnError(f"The data have no column {name!r}.{self._misread(name) or hint}")

    def _misread(self, name: str) -> str:
        """Say how the file was misread, if the names show that it was; else return ""."""
        first = self.names[0] if self.names else ""
        if first.startswith(("ÿþ", "þÿ", "\ufffd\ufffd")) or any("\0" in n for n in self.names[:9]):
            return " The names look like those of a UTF-16 file: read it with encoding='utf-16'."
        garbled = name.encode(errors="replace").decode("cp1252", errors="replace")
        if first in (f"\ufeff{name}", f"ï»¿{name}") or (garbled != name and garbled in self):
            return " The file seems to be UTF-8: read it with encoding='utf-8-sig'."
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
        """Return the position of a column, or refuse a name that is unknown or repeated."""
        if name not in self._positions:
            raise self.unknown(name)
        if name in self._repeated:
            raise DataError(
                f"The data have duplicate columns named {name!r}. Rename or drop all but one."
            )
        return self._positions[name]


@dataclass
class Table:
    """Columns of one length by name, with the labels of their rows."""

    columns: dict[str, Column]
    index: pd.Index
    _owner: Any = field(default=None, repr=False)  # keeps copy-on-write guarding shared arrays
    counts: Array | None = None  # how many observations each training row stands for; None for 1
    # Where one row of the user's is repeated here, as a row of counts is for its two outcomes: the
    # user's row that each is from.
    origins: Array | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_owner": None}

    def column(self, name: str) -> Column:
        return self.columns[name]

    def take(self, rows: Selection) -> Table:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        counts = None if self.counts is None else self.counts[rows]
        origins = None if self.origins is None else self.origins[rows]
        if origins is None and _repeats_rows(rows):
            origins = np.asarray(rows)
        return Table(columns, self.index[rows], self._owner, counts, origins)

    def only(self, names: Iterable[str]) -> Table:
        """Return the same rows with only these columns."""
        return replace(self, columns={name: self.columns[name] for name in names})

    def replace(self, columns: Mapping[str, Column]) -> Table:
        """Return the same rows with these columns added, or put in place of their namesakes."""
        return replace(self, columns={**self.columns, **columns})

    def counted(self, counts: Array | None) -> Table:
        """Return the same rows, each standing for this many when a statistic is learnt."""
        return replace(self, counts=counts)

    def describe_rows(self, mask: Array) -> str:
        """Say how many of the user's rows a mask picks, as in "3 of 25 rows"."""
        if self.origins is None:
            return f"{np.count_nonzero(mask):,} of {len(self):,} rows"
        return f"{len(np.unique(self.origins[mask])):,} of {len(np.unique(self.origins)):,} rows"

    def missing(self) -> dict[str, Array]:
        """Return a mask of the missing values of each column that has any. Refuse infinity."""
        masks = {}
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
                if (missing := column.missing()).any():
                    masks[name] = missing
        return masks

    def complete(self, masks: Mapping[str, Array]) -> tuple[Table, Array]:
        """Return the rows that none of these masks of missing values marks, and a mask of them."""
        keep = np.ones(len(self), dtype=bool)
        for missing in masks.values():
            keep &= ~missing
        return (self.take(keep) if masks else self), keep

    def conformed(self, trained: Mapping[str, Column]) -> Table:
        """Convert new data, with no missing value, to the forms that they had in training."""
        return self.replace(
            {
                name: conform(name, column, trained[name], self.index)
                for name, column in self.columns.items()
                if not (column.numeric and column.kind == trained[name].kind)
            }
        )


def _repeats_rows(rows: Selection) -> bool:
    """Whether a selection takes some row twice running."""
    if not isinstance(rows, np.ndarray) or rows.dtype.kind not in "iu":
        return False
    return bool(np.any(rows[1:] == rows[:-1]))


def read_table(frame: Frame | pd.DataFrame, header: Header, names: Iterable[str]) -> Table:
    """Read the named columns of a frame.

    They are copies, but for the float64 columns of a very large pandas frame, which are borrowed.
    """
    frame = as_frame(frame)
    positions = {name: header.position(name) for name in names}
    large = len(frame) * len(positions) > _MOST_COPIED
    owner = frame.pandas if large and _COPY_ON_WRITE and not frame.private else None
    in_bulk = len(positions) > 8 and len(frame) <= _SHORT
    columns = _read_in_bulk(frame, positions, owner is not None) if in_bulk else {}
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
    """Whether a column may share the caller's memory: reading copies all but float64."""
    return column.numeric and series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 8


def _read_in_bulk(frame: Frame, positions: Mapping[str, int], borrow: bool) -> dict[str, Column]:
    """Read a pandas frame's columns of NumPy numbers many at a time, and leave out the others."""
    if frame.pandas is None:
        return {}
    kinds, dtypes = {"f": "number", "i": "integer", "u": "integer"}, frame.pandas.dtypes.tolist()
    groups: dict[np.dtype, list[str]] = {}
    for name, k in positions.items():
        if isinstance(dtypes[k], np.dtype) and dtypes[k].kind in kinds:
            groups.setdefault(dtypes[k], []).append(name)
    columns: dict[str, Column] = {}
    for dtype, names in groups.items():
        for span in spans(len(names), LARGE_BLOCK // max(len(frame), 1)):
            where = np.array([positions[name] for name in names[span]])
            chosen = as_slice(where) if np.all(np.diff(where) > 0) else where
            raw = frame.pandas.iloc[:, chosen].to_numpy().T
            if borrow and dtype == np.float64 and raw[0].flags.c_contiguous:
                for name, values in zip(names[span], raw, strict=True):
                    columns[name] = BorrowedColumn("number", values, name=name)
                continue
            printed = is_narrow(dtype) and not frame.verbatim
            block = as_printed(raw) if printed else raw.astype(float, "C", copy=not frame.private)
            for name, values in zip(names[span], block, strict=True):
                columns[name] = Column(kinds[dtype.kind], values)
    return columns


def read_argument(
    argument: str,
    values: Any,
    frame: Frame | pd.DataFrame,
    read: Callable[[str, pd.Series], Column] = read_column,
) -> Column:
    """Read an argument that has a value for each row of the frame, or names a column of it.

    A series with an index is matched to the rows by it, if the frame has one too. Anything else
    is matched by position. The result is a copy, and keeps its missing values.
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
        if frame.indexed and has_index(values):
            foreign = not isinstance(values, pd.Series | pd.DataFrame)
            series = align(argument, series, frame.index, may_number_rows=foreign)
    column = read(argument, series)
    return Column(column.kind, column.values.copy(), column.levels)


def _checksums(values: Array) -> Array:
    """Sum the bits of the values in each run of rows. The sum changes if any one value does."""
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
        # A sum would not notice a shuffle of a column that is all one run, so that gets a CRC.
        checksums = _checksums(values) if len(values) > _RUN else zlib.crc32(values.data)
        self.__dict__["held"] = values, checksums

    def take(self, rows: Selection) -> Column:
        run = rows if isinstance(rows, slice) and rows.step is None else slice(None)
        return Column(self.kind, self._checked(run)[rows])

    def _checked(self, rows: slice) -> Array:
        """Return all the values, after checking that those of these rows are unchanged."""
        values, checksums = self.__dict__["held"]
        if len(values) > _RUN:
            start, stop, _ = rows.indices(len(values))
            first, last = start // _RUN, -(-stop // _RUN)
            now = _checksums(values[first * _RUN : last * _RUN])
            changed = bool(np.any(now != checksums[first:last]))
        else:
            changed = zlib.crc32(values.data) != checksums
        if changed:
            raise DataError(
                f"Column {self.name!r} has been changed in place since the model was made, and a "
                "frame this large is not copied. Fit again; to keep a fit apart from later "
                "changes, give it data.copy()."
            )
        return values

    def __reduce__(self) -> tuple:
        return Column, (self.kind, self.values, self.levels)
