"""Training data from a ready matrix, for `ProbitVB(endog, exog)`.

Each column is taken as a numeric variable, and the first that is all ones as the intercept. An
array or a frame is copied, and its incomplete rows are dropped. A memory-mapped, sparse or Dask
matrix stays where it is, and must be complete.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.columns import Column, row_label
from ..data.containers import Frame, as_frame, as_series, is_frame
from ..data.table import Header, Table, read_argument, read_table
from ..data.text_values import refuse_disguised, value_label_advice
from ..errors import DataError, OptionError
from ..formula.checks import check_numeric_predictors
from ..formula.encoder import Encoder
from ..formula.factors import Factor, Source
from ..formula.response import binary
from ..formula.terms import singles
from ..utils.phrases import listing
from ..utils.types import Array, Selection, Vector
from .base import ALL, ROWS
from .options import DataOptions
from .partitions import FrameVariables, Partitions
from .spec import Rows, Spec, table_schema
from .standardization import ColumnStatistics
from .stored import Distributed, Stored, is_dask, stored
from .training import RemoteVariables, Training, keeping_notes, settled
from .weights import Weighting, cell_weights, usable_rows


def _stays_put(matrix: Any) -> bool:
    """Whether this is a kind of matrix that is not read into memory whole."""
    return is_dask(matrix) or sparse.issparse(matrix) or isinstance(matrix, np.memmap)


def _is_array(data: Any) -> bool:
    """Whether these data are a matrix without column names, and not a frame or records."""
    if isinstance(data, list | tuple):
        return not (data and (isinstance(data[0], dict) or is_frame(data[0])))
    return _stays_put(data) or isinstance(data, np.ndarray)


def _checked_matrix(matrix: Any) -> Any:
    """Check a matrix that stays where it is, and return a form whose blocks are quick to cut."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiub":
        raise DataError(f"exog must be a matrix of numbers, not {matrix.ndim}-D {matrix.dtype}.")
    if sparse.issparse(matrix):
        by_rows = _unscaled(matrix).long_axis == ROWS
        return (sparse.csr_matrix if by_rows else sparse.csc_matrix)(matrix, copy=True)
    return matrix.compute_chunk_sizes() if np.isnan(matrix.shape).any() else matrix


def _float_array(data: Any) -> Array:
    """Return a float64 copy of a matrix, with NaN for any masked entry."""
    try:
        if np.ma.isMaskedArray(data):
            return np.ma.filled(data.astype(float), np.nan)
        return np.array(data, dtype=float, order="F")  # as a table holds its columns
    except (TypeError, ValueError) as error:
        raise DataError(
            f"exog must hold numbers alone ({error}). Use a formula for text."
        ) from error


def _verbatim_frame(data: Any, one_row: bool = False) -> Frame:
    """Open a frame verbatim: a ready matrix has no levels, so float32 need only be widened."""
    return replace(as_frame(data, one_row), verbatim=True)


def _private_frame(values: Array | None, names: list[str] | None = None) -> Frame:
    """Wrap an array that nobody else holds as a frame, without copying it."""
    frame = _verbatim_frame(pd.DataFrame(values, columns=names, copy=False))
    return replace(frame, indexed=False, private=True)


def _unscaled(matrix: Any) -> Stored:
    return stored(matrix, np.zeros(matrix.shape[1]), np.ones(matrix.shape[1]))


def _summarize_columns(matrix: Any, counts: Array | None = None) -> ColumnStatistics:
    """Summarize the columns of a stored matrix in one pass, and refuse any that is not finite."""
    design = _unscaled(matrix)
    axis = design.long_axis
    if axis == ROWS and counts is not None:
        parts = design.map(axis, ColumnStatistics.of, counts)
    else:
        parts = design.map(axis, partial(ColumnStatistics.of, counts=counts))
    with np.errstate(invalid="ignore"):
        summary = (
            reduce(ColumnStatistics.above, parts)
            if axis == ROWS
            else ColumnStatistics.side_by_side(list(parts))
        )
    if len(bad := np.flatnonzero(~np.isfinite(summary.mean))):
        raise DataError(
            f"exog has missing, masked or infinite values in the columns at positions "
            f"{listing(bad.tolist())}. Rows are not dropped from a memory-mapped, sparse or Dask "
            "matrix: remove or fill them first."
        )
    return summary


class StoredVariables:
    """The columns of a stored matrix, read on demand."""

    def __init__(self, matrix: Any, names: list[str], index: pd.Index) -> None:
        self._design, self._index = _unscaled(matrix), index
        self._positions = {name: k for k, name in enumerate(names)}

    @property
    def matrix(self) -> Any:
        return self._design.matrix

    def column(self, name: str) -> Column:
        position = np.array([self._positions[name]])
        return Column("number", self._design.block(ALL, position)[:, 0])

    def take(self, rows: Selection) -> Table:
        block = self._design.take(rows).dense()
        columns = {name: Column("number", block[:, k]) for name, k in self._positions.items()}
        return Table(columns, self._index[rows])


class DaskVariables(StoredVariables, RemoteVariables):
    """The columns of a tall Dask array, whose chunks the workers can read as frames."""

    @cached_property
    def _frames(self) -> FrameVariables:
        from dask import delayed

        assert isinstance(self._design, Distributed)
        chunks, lengths, workers = self._design.chunks(ROWS)
        as_frame = delayed(partial(pd.DataFrame, columns=list(self._positions), dtype=float))
        partitions = Partitions([as_frame(chunk) for chunk in chunks], lengths, workers)
        schema = dict.fromkeys(self._positions, Column("number", np.empty(0)))
        return FrameVariables(partitions, range(len(self._index)), schema)

    @property
    def outline(self) -> Table:  # type: ignore[override]
        return self._frames.outline

    def map(self, function: Callable, cells: Array, along: tuple, step: int) -> Iterator[Any]:
        return self._frames.map(function, cells, along, step)


class MatrixSpec(Spec):
    """The columns of a ready matrix: each is a numeric factor, except for the intercept."""

    def __init__(self, names: list[str], intercept: int | None, options: DataOptions) -> None:
        self._names, self._intercept = names, intercept
        factors = [Factor(Source(name)) for k, name in enumerate(names) if k != intercept]
        ids = list(range(1, len(factors) + 1))
        if intercept is not None:
            ids.insert(intercept, 0)
        encoder = Encoder(factors, singles(ids), (), "" if intercept is None else names[intercept])
        blank = Column("number", np.empty(0))
        super().__init__(
            encoder,
            {factor.label: blank for factor in factors},
            options.standardize,
            options.edition,
        )

    def stored_rows(self, matrix: Any, index: pd.Index) -> Rows:
        """Return the rows of a matrix that stays where it is, standardized as in training."""
        inputs = self.encoder.index[:, 0]
        design = stored(
            matrix, self.standardization.centre[inputs], self.standardization.spread[inputs]
        )
        return Rows(design, np.zeros(len(index)), index)

    def _require_ones(self, all_ones: bool) -> None:
        if not all_ones:
            raise DataError(
                f"Column {self._intercept} of exog is the model's intercept and must be all ones."
            )

    def rows(self, data: Any, groups_needed: bool = True) -> Rows:
        """Encode new data as `Spec.rows` does, or a matrix with the training columns in order."""
        if _is_array(data):
            matrix = _checked_matrix(data) if _stays_put(data) else _float_array(data)
            if matrix.ndim == 1:
                matrix = matrix[:, None] if len(self._names) == 1 else matrix[None]
            if matrix.ndim != 2 or matrix.shape[1] != len(self._names):
                raise DataError(
                    f"exog must have the model's {len(self._names)} columns "
                    f"({listing(self._names)}), but its shape is {matrix.shape}."
                )
            if _stays_put(matrix) and matrix.shape[0]:
                summary, k = _summarize_columns(matrix), self._intercept
                self._require_ones(k is None or summary.low[k] == summary.high[k] == 1)
                return self.stored_rows(matrix, pd.RangeIndex(matrix.shape[0]))
            data = _private_frame(matrix if matrix.shape[0] else None, self._names)
        frame = _verbatim_frame(data, one_row=True)
        header = Header(frame)
        if self._intercept is not None and (name := self._names[self._intercept]) in header:
            ones = read_table(frame, header, [name]).column(name)
            self._require_ones(bool(np.all((ones.values == 1) | ones.missing())))
        return super().rows(frame)


def _default_names(p: int, intercept: int | None) -> list[str]:
    """Name p columns as statsmodels does: `const`, `x1`, `x2` and so on."""
    names = [f"x{k}" for k in range(1, p + (intercept is None))]
    if intercept is not None:
        names.insert(intercept, "const")
    return names


def _checked_names(names: Any, p: int) -> list[str]:
    """Return the argument `names` as text, if it has a different name for each column."""
    if isinstance(names, str | bytes | Mapping | Set) or not isinstance(names, Iterable):
        raise OptionError(
            f"names must be a list with a name for each column of exog, not {repr(names)[:80]}."
        )
    texts = [unicodedata.normalize("NFC", str(name)) for name in names]
    if len(texts) != p:
        hint = " A column of ones needs a name too." * (len(texts) == p - 1)
        raise DataError(f"exog has {p:,} columns, but names has {len(texts):,} entries.{hint}")
    if repeated := [name for name, count in Counter(texts).items() if count > 1]:
        raise DataError(f"names must all differ, but it repeats {listing(repeated)}.")
    return texts


def _first_true(mask: Any) -> int | None:
    """Return the position of the first true value, or None."""
    return next((k for k, true in enumerate(mask) if true), None)


def _read_endog(endog: Any, frame: Frame) -> tuple[str, Column, pd.Index]:
    """Return the response's name and values, and the rows' labels: exog's if it has any."""
    name, index = None, frame.index
    if isinstance(endog, pd.Series | pd.DataFrame):
        series = as_series("endog", endog)
        name, index = series.name, index if frame.indexed else series.index
    return "y" if name is None else str(name), read_argument("endog", endog, frame), index


def _read_weights(
    weights: Vector, frame: Frame, options: DataOptions
) -> tuple[DataOptions, dict[str, Column]]:
    """Read frequency weights, which must be values since every column of exog is a predictor."""
    if isinstance(weights, str):
        raise DataError(
            f"With a ready matrix, freq_weights must be the values, not the name {weights!r}."
        )
    return Weighting(weights).read(frame, Header(frame), options)


@keeping_notes
def from_matrix(
    endog: Any,
    exog: Any,
    standardize: bool,
    event: Any,
    missing: str,
    *,
    weights: Vector = None,
    names: Any = None,
    edition: int = 2,
) -> Training:
    """Read and check a response and a ready matrix. `weights` are frequencies."""
    if isinstance(endog, str):
        raise DataError("For a formula, call ProbitVB.from_formula(formula, data) or probit_vb.")
    options = DataOptions(standardize, event, edition=edition)
    if _stays_put(exog):
        return _from_stored(endog, _checked_matrix(exog), options, weights, names)
    labelled = not _is_array(exog)
    if labelled:
        frame = _verbatim_frame(exog.to_frame() if isinstance(exog, pd.Series) else exog)
    else:
        values = _float_array(exog)
        if values.ndim not in (1, 2):
            raise DataError(f"exog must be a matrix, but its shape is {values.shape}.")
        frame = _private_frame(values)
    if names is not None:
        labelled, columns = True, pd.Index(_checked_names(names, len(frame.columns)), dtype=object)
        frame = replace(frame, columns=columns)
    name, outcome, index = _read_endog(endog, frame)
    header = Header(frame)
    if not header.names:
        raise DataError("exog has no columns.")
    options, extra = _read_weights(weights, frame, options)
    key = name if name not in header and name not in extra else f"{name} (endog)"
    table = read_table(replace(frame, index=index), header, header.names)
    table = table.replace({key: outcome, **{k: v for k, v in extra.items() if k not in header}})
    table, kept, options = usable_rows(table, options, missing)
    response, counts = binary(name, table.column(key), event), cell_weights(table, None, options)
    table = table.only(header.names).counted(counts)
    for label, column in table.columns.items():
        refuse_disguised(label, column, table.index)
        if not column.numeric:
            raise DataError(
                value_label_advice(label, column)
                or f"Column {label!r} of exog holds labels such as {column.cell(0)!r}. A ready "
                "matrix must be numeric; use a formula to have categories encoded."
            )
    intercept = _first_true(
        c.values[0] == 1 and np.all(c.values == 1) for c in table.columns.values()
    )
    names = header.names if labelled else _default_names(len(header.names), intercept)
    table = replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
    spec = MatrixSpec(names, intercept, options)
    spec.schema = table_schema(table, list(spec.schema))
    check_numeric_predictors(spec.encoder.factors, table)
    rows = spec.train(table, spec.encoder.values(table))
    options = settled(options, response)
    return Training(
        spec, rows, response, table, kept, counts, options=options, table=table, header=names
    )


def _from_stored(
    endog: Any, matrix: Any, options: DataOptions, weights: Vector, names: Any
) -> Training:
    """Do the work of `from_matrix` for a matrix that stays where it is, in one pass over it."""
    n, p = matrix.shape
    names = None if names is None else _checked_names(names, p)
    if not n or not p:
        raise DataError(f"exog is empty: its shape is {matrix.shape}.")
    frame = _private_frame(np.empty((n, 0)))
    name, outcome, index = _read_endog(endog, frame)
    options, extra = _read_weights(weights, frame, options)
    unusable = {"endog is missing": outcome.missing()}
    for column in extra.values():
        unusable["freq_weights is missing or 0"] = ~(column.values > 0)
    for fault, where in unusable.items():
        if where.any():
            raise DataError(
                f"{fault} in row {row_label(index, int(where.argmax()))}. Rows are not dropped "
                "from a memory-mapped, sparse or Dask matrix: remove them first."
            )
    table, kept, options = usable_rows(Table(extra, index), options, "raise")
    response, counts = binary(name, outcome, options.event), cell_weights(table, None, options)
    summary = _summarize_columns(matrix, counts)
    intercept = _first_true((summary.low == 1) & (summary.high == 1))
    names = names or _default_names(p, intercept)
    spec = MatrixSpec(names, intercept, options)
    others = np.flatnonzero(np.arange(p) != (-1 if intercept is None else intercept))
    ones = replace(ColumnStatistics.of(np.ones((1, 1))), count=summary.count)
    spec.learn(ColumnStatistics.side_by_side([ones, summary.take(others)]))
    variables = (DaskVariables if is_dask(matrix) and n > p else StoredVariables)(
        matrix, names, index
    )
    rows, options = spec.stored_rows(matrix, index), settled(options, response)
    return Training(spec, rows, response, variables, kept, counts, options=options, header=names)
