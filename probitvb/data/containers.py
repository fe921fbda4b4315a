"""Opens the frames and series of any library, and converts a column only when it is used.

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
    """Open a pandas, polars, Arrow or DuckDB frame, a dict of columns, or a list of records.

    With `one_row`, a Series or a dict of single values is taken as one row.
    """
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
    if dependencies.is_duckdb_relation(data):  # run once, for the same reason as a LazyFrame
        return replace(_from_pandas(data.df()), indexed=False)
    if hasattr(data, "to_pandas") and isinstance(converted := data.to_pandas(), pd.DataFrame):
        return replace(_from_pandas(converted), indexed=False)
    raise DataError(
        "The data must be a pandas, polars, Arrow or DuckDB frame or a dict of columns, not "
        f"{type(data).__name__}. For a ready matrix use ProbitVB(endog, exog)."
    )


def _library(value: Any) -> str:
    """Return the package that defines the value's class; `dask_expr` counts as `dask`."""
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
            "This needs a frame in memory, and the data are a Dask DataFrame. probit_vb and "
            "predict take one as it is. For anything else pass data[columns].compute(), or a part "
            "such as data.sample(frac=0.01).compute()."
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
    """Open a dict of columns. Those that have an index are matched by it."""
    data = _with_common_index(data)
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


def _with_common_index(data: Mapping) -> Mapping:
    """Turn the Dask and narwhals series of a dict into pandas ones with one order of rows."""
    wrapped = [name for name, part in data.items() if _is_wrapped_series(part)]
    if not wrapped:
        return data
    series = {name: _column(name, data[name]) for name in wrapped}
    plain = (part for part in data.values() if isinstance(part, pd.Series))
    index = next(plain, series[wrapped[0]]).index
    aligned = {name: align(f"Column {name!r}", part, index, True) for name, part in series.items()}
    return {**data, **aligned}


def _is_wrapped_series(values: Any) -> bool:
    """Whether this is a Dask or narwhals series, or one-column frame, that has a pandas index."""
    if _library(values) == "narwhals":
        values = values.to_native()
        return isinstance(values, pd.Series | pd.DataFrame) or _is_wrapped_series(values)
    return _library(values) == "dask" and hasattr(values, "index")


def has_index(values: Any) -> bool:
    """Whether the values have row labels, by which they can be matched to a frame."""
    return isinstance(values, pd.Series | pd.DataFrame) or _is_wrapped_series(values)


def align(what: str, series: pd.Series, index: pd.Index, may_number_rows: bool) -> pd.Series:
    """Put a series in the order of `index`, or refuse it if their labels do not correspond.

    Dask numbers the rows of each partition from 0 if they have no labels. With `may_number_rows`,
    such a series goes by position, unless those numbers are the very labels of `index`.
    """
    if series.index.equals(index):
        return series
    if len(series) == len(index) and series.index.nlevels == index.nlevels:
        if series.index.is_unique and index.is_unique:
            rows = series.index.get_indexer(index)
            if np.all(rows >= 0):
                return series.iloc[rows]
        if may_number_rows and _numbers_rows(series.index):
            return series.set_axis(index)
    raise DataError(
        f"{what} and the data have different indexes, so their rows may not correspond. Align "
        "them, or pass a plain array (.to_numpy()) to match rows by position."
    )


def _numbers_rows(index: pd.Index) -> bool:
    """Whether the labels count 0, 1, 2, ..., perhaps starting again from 0 after two or more."""
    if index.dtype.kind not in "iu" or not len(index):
        return False
    labels = index.to_numpy()
    steps_on = labels[1:] == labels[:-1] + 1
    return labels[0] == 0 and bool(np.all(steps_on | ((labels[1:] == 0) & (labels[:-1] > 0))))


def _length(values: Any) -> int | None:
    """Return the number of values, or None for a single value."""
    single = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    try:
        return len(values) if isinstance(values, Sized) and not single else None
    except ValueError:  # a Dask array of unknown length
        return len(values.compute_chunk_sizes())


def _column(name: Any, values: Any) -> pd.Series:
    return as_series(f"Column {name!r}", values)


def _from_arrow(table: Any) -> Frame:
    """Open an Arrow table. One that pandas wrote remembers its index and its categoricals."""
    metadata = table.schema.pandas_metadata or {}
    stored = [name for name in metadata.get("index_columns", []) if name in table.column_names]
    declared = {
        column.get("field_name")
        for column in metadata.get("columns", [])
        if column["pandas_type"] == "categorical"
    }
    index = table.select(stored).to_pandas().index if metadata else pd.RangeIndex(len(table))
    if len(index) != len(table):
        index = pd.RangeIndex(len(table))
    kept = [(k, name) for k, name in enumerate(table.column_names) if name not in stored]

    def series(k: int) -> pd.Series:
        position, name = kept[k]
        return _from_arrow_column(table.column(position), name in declared)

    names = pd.Index([name for _, name in kept], dtype=object)
    return Frame(names, index, series)


def _from_arrow_column(column: Any, declared: bool = False) -> pd.Series:
    """Convert an Arrow column.

    A dictionary lists its levels as they first came, so they are sorted unless `declared`.
    """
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
    """Convert a polars series, without the help of pyarrow, or an Arrow one but a dictionary.

    Only an Enum has an order of its own. A Categorical's is accidental, so it is read as text.
    """
    dtype, native = series.dtype, series.to_native()
    if dtype == nw.Enum:
        levels = native.dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if dtype in _INTEGERS:
        if not series.null_count():
            return pd.Series(series.to_numpy(), copy=False)
        missing = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), missing))
    if _library(native) == "pyarrow":
        return native.to_pandas()
    if native.dtype.is_float() or (dtype == nw.Boolean and not series.null_count()):
        return pd.Series(native.to_numpy(), copy=False)
    return pd.Series(series.to_list(), dtype=object)


def as_series(what: str, values: Any) -> pd.Series:
    """Convert any container of one value for each row; a table of one column will do.

    `what` begins the error. The result may share the caller's memory.
    """
    if _library(values) == "narwhals":
        values = values.to_native()
    if _library(values) == "dask":
        values = values.compute()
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
        fault = (
            f"its shape is {array.shape}"
            if array.ndim
            else f"it is of type {type(values).__name__}"
        )
        raise DataError(f"{what} must have one value for each row, but {fault}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if np.ma.is_masked(array) and array.dtype.kind not in "fmM":
        return pd.Series(np.ma.getdata(array), dtype=object).mask(np.ma.getmaskarray(array))
    return pd.Series(array if np.ma.is_masked(array) else np.ma.getdata(array), copy=False)
