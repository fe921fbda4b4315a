"""Frames and series of any library, opened so that a column is converted only when it is used.

pandas is the common form: every column leaves here as a pandas Series.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sized, ValuesView
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from narwhals import dependencies

from ..errors import DataError
from ..utils.phrases import listing

_INTEGERS = nw.Int8, nw.Int16, nw.Int32, nw.Int64, nw.UInt8, nw.UInt16, nw.UInt32, nw.UInt64


@dataclass(frozen=True, eq=False)
class Frame:
    """The caller's data: its column names, its row labels, and a way to get one column."""

    columns: pd.Index
    index: pd.Index
    series: Callable[[int], pd.Series]  # the column at a position
    indexed: bool = False  # whether a pandas Series is matched to the rows by `index`
    pandas: pd.DataFrame | None = None  # the same data, if they are a pandas frame
    private: bool = False  # whether nobody else holds its memory
    verbatim: bool = False  # as in `read_column`

    def __len__(self) -> int:
        return len(self.index)


def as_frame(data: Any, one_row: bool = False) -> Frame:
    """Open a pandas, polars or Arrow frame, a dict of columns or records; or one row."""
    if isinstance(data, Frame):
        return data
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data)
    _refuse_near_misses(data)
    if isinstance(data, pd.Series) and one_row:
        label = 0 if data.name is None else data.name
        return _from_pandas(pd.DataFrame([list(data.array)], index=[label], columns=data.index))
    if isinstance(data, Mapping):
        return _from_mapping(data, one_row)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return replace(_from_pandas(pd.DataFrame(data)), indexed=False)
    if _library(data) == "narwhals" and hasattr(data, "to_native"):
        return as_frame(data.to_native(), one_row)
    if dependencies.is_polars_lazyframe(data):
        data = data.collect()  # once and whole: a second run may give the rows in another order
    if dependencies.is_polars_dataframe(data):
        frame = nw.from_native(data, eager_only=True)
        names = frame.columns
        return Frame(
            pd.Index(names, dtype=object),
            pd.RangeIndex(len(frame)),
            lambda k: _from_narwhals(frame.get_column(names[k])),
        )
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return _from_arrow(dependencies.get_pyarrow().table(data))
    if hasattr(data, "to_pandas") and isinstance(converted := data.to_pandas(), pd.DataFrame):
        return replace(_from_pandas(converted), indexed=False)
    raise DataError(
        "The data must be a pandas, polars or Arrow frame or a dict of columns, not "
        f"{type(data).__name__}. For a ready matrix use ProbitVB(endog, exog)."
    )


def _library(value: Any) -> str:
    """The package that defines the value's class; `dask_expr` counts as `dask`."""
    return type(value).__module__.split(".")[0].split("_")[0]


def is_frame(value: Any) -> bool:
    """Whether this is a data frame of any library."""
    return hasattr(type(value), "columns")


def _refuse_near_misses(data: Any) -> None:
    """Refuse what is one step short of a frame, and name the step."""
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(
            f"The data must be a data frame, not the path {str(data)[:200]!r}. Read the file "
            "first, for example with pd.read_csv."
        )
    if isinstance(data, Mapping) and data and all(_is_sheet(part) for part in data.values()):
        raise DataError(
            f"The data are a dict of frames ({listing(data)}), such as the sheets that "
            f"pd.read_excel(sheet_name=None) returns. Pass one of them, as in "
            f"data[{next(iter(data))!r}], or stack them with pd.concat(data)."
        )
    if isinstance(data, tuple) and data and is_frame(data[0]):
        raise DataError(
            "The data are a tuple that starts with a frame, such as the frame and metadata that "
            "pyreadstat returns. Pass the frame alone: data[0]."
        )
    if _library(data) == "dask" and is_frame(data):
        raise DataError(
            "The data are a Dask DataFrame, and a frame must be in memory. Pass "
            "data[columns].compute() with the columns that you use. If those do not fit, pass a "
            "Dask array of numbers to ProbitVB(endog, exog)."
        )


def _is_sheet(value: Any) -> bool:
    return not isinstance(value, list | np.ndarray) and is_frame(value)


def _from_pandas(data: pd.DataFrame) -> Frame:
    # While this shallow copy lives, pandas 3 copies before it writes to the caller's frame.
    held, labels = data.copy(deep=False), data.columns

    def series(k: int) -> pd.Series:
        return held[labels[k]] if labels.is_unique else held.iloc[:, k]

    return Frame(labels, data.index, series, indexed=True, pandas=held)


def _from_mapping(data: Mapping, one_row: bool) -> Frame:
    parts = list(data.values())
    keyed = any(isinstance(part, pd.Series | Mapping) for part in parts)
    lengths = {_length(part) for part in parts}
    if not keyed and len(lengths) == 1 and (n := lengths.pop()) is not None:
        names = pd.Index(list(data))
        return Frame(names, pd.RangeIndex(n), lambda k: _column(names[k], parts[k]))
    # pandas aligns Series by their index, and repeats a single value down its column.
    columns = {
        name: part
        if isinstance(part, pd.Series | Mapping) or _length(part) is None
        else _column(name, part).array
        for name, part in data.items()
    }
    single = one_row and all(np.ndim(values) == 0 for values in columns.values())
    try:
        frame = pd.DataFrame(columns, index=[0] if single else None)
    except (ValueError, TypeError) as error:
        sizes = listing(f"{name}: {np.size(values)}" for name, values in columns.items())
        raise DataError(f"The columns must be of one length, but have {sizes}.") from error
    return replace(_from_pandas(frame), indexed=any(isinstance(part, pd.Series) for part in parts))


def _length(values: Any) -> int | None:
    """None for a single value."""
    single = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    try:
        return len(values) if isinstance(values, Sized) and not single else None
    except ValueError:  # a Dask array of unknown length
        return len(values.compute_chunk_sizes())


def _column(name: Any, values: Any) -> pd.Series:
    return as_series(f"Column {name!r}", values)


def _from_arrow(table: Any) -> Frame:
    """A table that pandas wrote remembers its index, and which columns were categoricals."""
    notes = table.schema.pandas_metadata or {}
    stored = [name for name in notes.get("index_columns", []) if name in table.column_names]
    declared = {
        column.get("field_name")
        for column in notes.get("columns", [])
        if column["pandas_type"] == "categorical"
    }
    index = table.select(stored).to_pandas().index if notes else pd.RangeIndex(len(table))
    if len(index) != len(table):
        index = pd.RangeIndex(len(table))
    kept = [(k, name) for k, name in enumerate(table.column_names) if name not in stored]

    def series(k: int) -> pd.Series:
        position, name = kept[k]
        return _from_arrow_column(table.column(position), name in declared)

    names = pd.Index([name for _, name in kept], dtype=object)
    return Frame(names, index, series)


def _from_arrow_column(column: Any, declared: bool = False) -> pd.Series:
    """An Arrow dictionary is in the order that its values first came, unless that was declared."""
    arrow = dependencies.get_pyarrow()
    if isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    if arrow.types.is_float16(column.type):  # unknown to narwhals
        return pd.Series(column.to_numpy())
    if not arrow.types.is_dictionary(column.type):
        return _from_narwhals(nw.from_native(column, series_only=True))
    whole = column.unify_dictionaries().combine_chunks()
    try:
        ranks, levels = pd.factorize(
            whole.dictionary.to_pandas(), sort=not (declared or column.type.ordered)
        )
    except TypeError:  # of containers, which are refused by the column's name
        return pd.Series(column.to_pylist(), dtype=object)
    codes = np.append(ranks, -1)[whole.indices.cast("int64").fill_null(-1).to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, levels, column.type.ordered))


def _from_narwhals(series: Any) -> pd.Series:
    """A polars series, without the help of pyarrow; or an Arrow one that is no dictionary.

    Only an Enum has an order of its own. A Categorical's is accidental, so it is read as text.
    """
    dtype, native = series.dtype, series.to_native()
    if dtype == nw.Enum:
        levels = native.dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if dtype in _INTEGERS:
        if not series.null_count():
            return pd.Series(series.to_numpy(), copy=False)
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps))
    if _library(native) == "pyarrow":
        return native.to_pandas()
    if native.dtype.is_float() or (dtype == nw.Boolean and not series.null_count()):
        return pd.Series(native.to_numpy(), copy=False)
    return pd.Series(series.to_list(), dtype=object)


def as_series(what: str, values: Any) -> pd.Series:
    """One value for each row, from any container; a table of one column will do.

    `what` begins the error. The result may share the caller's memory.
    """
    if _library(values) == "dask":
        values = values.compute()
    if _library(values) == "narwhals":
        values = values.to_native()
    if is_frame(values) and len((frame := as_frame(values)).columns) == 1:
        return frame.series(0)
    if isinstance(values, pd.Series):
        if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):
            labels = _from_arrow_column(values.array.__arrow_array__())
            return labels.set_axis(values.index).rename(values.name)
        return values
    if dependencies.is_polars_series(values):
        return _from_narwhals(nw.from_native(values, series_only=True))
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow_column(values)
    if isinstance(values, ValuesView):
        values = list(values)
    if isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)
    array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        found = (
            f"its shape is {array.shape}"
            if array.ndim
            else f"it is of type {type(values).__name__}"
        )
        raise DataError(f"{what} must have one value for each row, but {found}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if np.ma.is_masked(array) and array.dtype.kind not in "fmM":
        return pd.Series(np.ma.getdata(array), dtype=object).mask(np.ma.getmaskarray(array))
    return pd.Series(array if np.ma.is_masked(array) else np.ma.getdata(array), copy=False)
