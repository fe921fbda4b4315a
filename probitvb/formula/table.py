"""The caller's data in any container, read into a table of only the columns that are used."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Selection
from ..blocks import LARGE_BLOCK, spans
from ..errors import DataError, FormulaError
from ..phrases import listing, suggestion
from .columns import Column, conform, read_column, row_label

# From pandas 3 on, a shallow copy keeps the old values when the original is written to.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_SHORT = 20_000  # up to this many rows, copying a column costs less than asking pandas for it


class UnknownColumnError(FormulaError, DataError):
    """The formula names a column that the data lack; either may be at fault."""


def as_frame(data: Any, one_row: bool = False) -> pd.DataFrame:
    """A pandas frame from a pandas, polars or Arrow one, a dict or records; or from one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(
            f"The data must be a data frame, not the path {str(data)[:200]!r}. Read the file "
            "first, for example with pd.read_csv."
        )
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return _from_polars(data.lazy().collect())
    if isinstance(data, pd.Series) and one_row:
        label = 0 if data.name is None else data.name
        return pd.DataFrame([data.tolist()], index=[label], columns=data.index)
    if isinstance(data, Mapping):
        columns = {
            name: values.to_list() if type(values).__module__.startswith("polars") else values
            for name, values in data.items()
        }
        single = one_row and all(np.ndim(values) == 0 for values in columns.values())
        try:
            return pd.DataFrame(columns, index=[0] if single else None)
        except (ValueError, TypeError) as error:
            sizes = listing(f"{name}: {np.size(values)}" for name, values in columns.items())
            raise DataError(f"The columns must be of one length, but have {sizes}.") from error
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    raise DataError(
        "The data must be a pandas or polars frame or a dict of columns, not "
        f"{type(data).__name__}. For a ready matrix use ProbitVB(endog, exog)."
    )


def _from_polars(data: Any) -> pd.DataFrame:
    """Needs no pyarrow. Only an Enum has an order of its own; a Categorical's is accidental."""
    columns = {}
    for series in data.get_columns():
        dtype = series.dtype
        if type(dtype).__name__ == "Enum":
            values = pd.Categorical(series.to_list(), dtype.categories.to_list())
        elif dtype.is_float() or (dtype.is_integer() and not series.null_count()):
            values = series.to_numpy()
        else:
            values = pd.Series(series.to_list(), dtype=object)
        columns[series.name] = values
    return pd.DataFrame(columns)


class Header:
    """A frame's column names as text, and where each stands."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError(
                "The frame's columns have several levels. Flatten them first, for example with "
                "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
            )
        self.names = [unicodedata.normalize("NFC", str(name)) for name in frame.columns.tolist()]
        self._positions = {name: k for k, name in enumerate(self.names)}
        self._repeated: set[str] = set()
        if len(self._positions) < len(self.names):
            self._repeated = {
                name for k, name in enumerate(self.names) if self._positions[name] != k
            }

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def unknown(self, name: str) -> UnknownColumnError:
        hint = suggestion(name, self.names) or f" The columns are {listing(self.names, 8)}."
        longer = [
            n for n in self.names if n.strip() == name or n.startswith((name + " ", name + "-"))
        ]
        if longer:
            hint = f" Did you mean `{longer[0]}`? Such a name needs its backticks."
        return UnknownColumnError(f"The data have no column {name!r}.{hint}")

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
                if column.numeric and np.isfinite(column.values.sum()):
                    continue
                if column.numeric and (infinite := np.isinf(column.values)).any():
                    row = int(infinite.argmax())
                    raise DataError(
                        f"Column {name!r} holds {column.values[row]} in row "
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


def read_table(frame: pd.DataFrame, header: Header, names: Iterable[str]) -> Table:
    """The named columns, safe from whatever the caller later does to the frame."""
    positions = {name: header.position(name) for name in names}
    owner = frame.copy(deep=False)
    columns: dict[str, Column] = {}
    if len(positions) > 8 and len(frame) <= _SHORT:
        kinds = {"f": "number", "i": "integer", "u": "integer"}
        dtypes = frame.dtypes.tolist()
        plain = [
            (name, k)
            for name, k in positions.items()
            if isinstance(dtypes[k], np.dtype) and dtypes[k].kind in kinds
        ]
        for span in spans(len(plain), LARGE_BLOCK // max(len(frame), 1)):
            block = owner.iloc[:, [k for _, k in plain[span]]].to_numpy(np.float64)
            block = np.ascontiguousarray(block.T) if _COPY_ON_WRITE else block.T.copy()
            for (name, k), values in zip(plain[span], block, strict=True):
                columns[name] = Column(kinds[dtypes[k].kind], values)
    labels = frame.columns
    for name, k in positions.items():
        if name not in columns:
            column = read_column(name, owner[labels[k]] if labels.is_unique else owner.iloc[:, k])
            if not _COPY_ON_WRITE:
                column = Column(column.kind, column.values.copy(), column.levels)
            columns[name] = column
    return Table({name: columns[name] for name in positions}, frame.index, owner)
