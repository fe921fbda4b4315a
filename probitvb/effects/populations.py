"""The weighted rows that an average runs over: those of the fit, new ones, or a typical row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.columns import Column, row_label
from ..data.containers import Frame, as_frame
from ..data.labels import combined
from ..data.roles import Role, check_numbers
from ..data.table import Header, Table, read_argument
from ..design.equal_rows import merge_rows
from ..design.matrix import MatrixSpec
from ..design.spec import read_variables
from ..design.training import Training, Variables, map_rows
from ..errors import DataError, OptionError
from ..formula.checks import check_numeric_predictors
from ..results.fit import Fit
from ..results.targets import Groups, kept_terms, read_cell_values
from ..results.units import FrameRows, cell_counts
from ..utils.memory import LARGE_BLOCK, require_memory, spans
from ..utils.types import Array, ColumnOrValues, Data, Selection
from .counterfactuals import repeated
from .groups import GroupChoice
from .samples import RowEncoder, Sample
from .variables import Scenarios

T = TypeVar("T")

_MOST_COMPARED = 40  # variables; rows of more are hardly ever alike, and each costs a pass


@dataclass(frozen=True, eq=False)
class Source:
    """Where a population's rows are: the training variables, or a table of new data."""

    variables: Variables
    size: int
    codes: Mapping[int, Array]  # the rows' levels, for each group term whose columns are here
    remote: bool = False
    used: Array | None = None  # of new data: a mask of the caller's rows that are here
    _columns: dict[str, Array] = field(default_factory=dict)

    def values(self, name: str) -> Array:
        """One variable in all the rows. It is read once, since a stored matrix is slow to read."""
        if name not in self._columns:
            self._columns[name] = self.variables.column(name).values
        return self._columns[name]


@dataclass(frozen=True, eq=False)
class Population:
    """Some rows of a source, with weights that sum to one.

    Unless `at` is "overall", every row has typical values of the predictors, and the rows differ
    only in their groups.
    """

    scenarios: Scenarios
    source: Source
    cells: Array  # the rows' positions in the source, in rising order
    weights: Array
    groups: GroupChoice
    wide: bool  # of the model
    fixed: Mapping[str, Column] = field(default_factory=dict)  # held at one value in every row
    at: str = "overall"

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Selection, weights: Array | None = None) -> Population:
        """Keep some of the rows, in rising order, with weights in proportion to these or theirs."""
        weights = self.weights[rows] if weights is None else weights
        return replace(self, cells=self.cells[rows], weights=weights / weights.sum())

    def holding(self, values: Mapping[str, Column]) -> Population:
        """Give every row these values."""
        return replace(self, fixed={**self.fixed, **values})

    def keeping(self, terms: Iterable[int]) -> Population:
        """Let the group terms at these positions keep their fitted effects."""
        fitted, codes = self.groups.terms, self.source.codes
        levels = {k: max(len(fitted[k].levels), int(codes[k].max()) + 1) for k in terms}
        return replace(self, groups=replace(self.groups, levels=levels))

    def _codes(self) -> list[Array]:
        return [self.source.codes[k][self.cells] for k in self.groups.levels]

    def _merged(self, codes: Array) -> Population:
        """Keep one row for each code, with the weight of all that have it."""
        return self.take(*merge_rows(codes, self.weights))

    def distinct(self) -> Population:
        """Merge rows that are alike, if that saves a third of them. The average is the same."""
        spec, n = self.scenarios.spec, len(self)
        ignored = {*self.fixed, *spec.groupings.difference(self.groups.variables)}
        names = [name for name in spec.schema if name not in ignored]
        if self.at != "overall":
            return self._merged(combined([np.zeros(n, dtype=np.intp), *self._codes()], sort=False))
        if n == 1 or self.source.remote or len(names) > _MOST_COMPARED:
            return self
        codes = np.zeros(n, dtype=np.int64)
        for name in names:
            positions, values = pd.factorize(self.source.values(name)[self.cells])
            if 3 * len(values) <= 2 * n:
                codes, values = pd.factorize(codes * len(values) + positions)
            if 3 * len(values) > 2 * n:
                return self
        return self._merged(codes)

    def fetched(self) -> Population:
        """Copy the rows into memory, so that using them again needs no pass over the source."""
        codes = {k: levels[self.cells] for k, levels in self.source.codes.items()}
        source = Source(self.source.variables.take(self.cells), len(self), codes)
        return replace(self, source=source, cells=np.arange(len(self)))

    def map(self, function: Callable[[Sample], T], width: int) -> Iterator[T]:
        """Apply a function to all the rows, in blocks that leave room for `width` numbers a row.

        For rows on a cluster it runs on the workers.
        """
        scenarios, codes = self.scenarios, self._codes()
        encoder = RowEncoder(scenarios.spec, scenarios.rewriters, self.groups, self.fixed)
        step = max(LARGE_BLOCK // max(width, len(scenarios.spec.encoder.input_names)), 1)
        if self.at == "overall":
            task, variables = partial(_apply, function, encoder), self.source.variables
            return map_rows(variables, task, self.cells, self.weights, *codes, step=step)
        blocks = spans(len(self), step)
        return (function(self._typical_sample(encoder, rows, codes)) for rows in blocks)

    def _typical_sample(self, encoder: RowEncoder, rows: slice, codes: list[Array]) -> Sample:
        scenarios, cells = self.scenarios, self.cells[rows]
        fixed = {name: repeated(value, 0, len(cells)) for name, value in self.fixed.items()}
        table, inputs = scenarios.typical(self.at, fixed, len(cells))
        labels = [name for name in self.groups.variables if name not in table.columns]
        table = table.replace({k: self.source.variables.column(k).take(cells) for k in labels})
        others = [
            scenarios.typical_inputs(term.predictors, self.at, table, fixed)
            for term in self.groups.terms
        ]
        levels = (part[rows] for part in codes)
        return encoder.assemble(table, [inputs, *others], self.weights[rows], *levels)


def _apply(function: Callable[[Sample], T], encoder: RowEncoder, table: Table, *along: Array) -> T:
    return function(encoder(table, *along))


def choose_population(
    fit: Fit,
    scenarios: Scenarios,
    groups: Groups = "new",
    newdata: Frame | None = None,
    weights: ColumnOrValues = None,
    supplied: Mapping[str, Column] | None = None,
) -> Population:
    """Return the population that the user's arguments describe. Rows of weight 0 are left out.

    The new data may lack the variables that are `supplied`, since every row will be given them.
    """
    training, kept = fit.training, kept_terms(fit.training.spec, groups)
    if newdata is None:
        codes = {k: membership.codes for k, membership in enumerate(training.rows.groups)}
        counts = cell_counts(training) if weights is None else _reweighted(training, weights)
        source = Source(training.variables, len(counts), codes, remote=training.remote)
        cells = np.flatnonzero(counts)
        counts = counts[cells]
    else:
        counts = np.ones(len(newdata))
        if weights is not None:
            column = read_argument("weights", weights, newdata)
            counts = _checked_weights(column, newdata.index, weights)
        counts, source = counts[counts > 0], _read_rows(fit, newdata, counts > 0, kept, supplied)
        cells = np.arange(len(counts))
    choice = GroupChoice(training.spec.groups, zero=isinstance(groups, str) and groups == "zero")
    wide = fit.finished.problem.wide
    return Population(scenarios, source, cells, counts / counts.sum(), choice, wide).keeping(kept)


def open_newdata(fit: Fit, newdata: Data) -> Frame | None:
    """Open the user's `newdata=`, which must have a row."""
    if newdata is None:
        return None
    spec = fit.training.spec
    is_array = sparse.issparse(newdata) or (
        isinstance(newdata, np.ndarray) and not newdata.dtype.names
    )
    if isinstance(spec, MatrixSpec) and is_array:
        shape = spec.rows(newdata).index.size, len(spec.encoder.names)  # which checks its columns
        require_memory(float(np.prod(shape)), "newdata", "Average predict() over it instead.")
        values = newdata.toarray() if sparse.issparse(newdata) else newdata
        newdata = pd.DataFrame(np.reshape(values, shape), columns=spec.encoder.names)
    frame = as_frame(newdata, one_row=True)
    if not len(frame):
        raise DataError("newdata has no rows, so there is nothing to average over.")
    return replace(frame, verbatim=True) if spec.edition == 1 else frame


def _checked_weights(column: Column, index: pd.Index, given: ColumnOrValues) -> Array:
    if not column.numeric:
        raise DataError("weights must be numbers, but holds labels. Use pd.to_numeric.")
    weights = column.values
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        raise DataError(
            f"weights must be finite and not negative, but row {row_label(index, row)} has "
            f"{weights[row]:g}. Correct it, or give the row a weight of 0 to leave it out."
        )
    if not weights.any():
        raise DataError("weights are all 0, so there is nothing to average over.")
    name = given if isinstance(given, str) else "weights"
    check_numbers({name: ""}, Table({name: column}, index).take(weights > 0), Role.COUNT)
    return weights / weights.max()


def _reweighted(training: Training, weights: ColumnOrValues) -> Array:
    """Weight the training cells by the user's `weights=`, in place of their counts and weights."""
    rows = FrameRows(training)
    if not isinstance(weights, str):
        column = read_cell_values(training, weights, "weights")
    elif training.table is not None and weights in training.table.columns:
        column = training.table.column(weights).take(rows.owners)
    else:
        raise OptionError(
            f"weights={weights!r} is not among the columns that the fit keeps. Pass its values, as "
            f"in weights=data[{weights!r}], or the rows too, with newdata=data."
        )
    cells = np.bincount(rows.owners)[rows.owners]  # the two cells of a row of counts share it
    return _checked_weights(column, training.rows.index, weights) / cells


def _read_rows(
    fit: Fit, frame: Frame, used: Array, kept: list[int], supplied: Mapping[str, Column] | None
) -> Source:
    """Read the `used` rows of new data, and their levels of every group term that they have."""
    spec, header = fit.training.spec, Header(frame)
    absent = {name: value for name, value in (supplied or {}).items() if name not in header}
    optional = spec.groupings.difference(*(spec.groups[k].by for k in kept))
    names = [n for n in spec.schema if n in header or not (n in optional or n in absent)]
    table = read_variables(frame, header, names, spec.groupings).take(used)
    missing = table.missing()
    for name in [name for name in missing if name not in optional]:
        raise DataError(
            f"newdata has a missing value of {name!r} in row "
            f"{row_label(table.index, int(missing[name].argmax()))}, and an average without such "
            "rows would be of another population. Fill them in, or drop them with dropna()."
        )
    table = spec.conformed(table.only(name for name in names if name not in missing))
    table = table.replace({name: repeated(v, 0, len(table)) for name, v in absent.items()})
    check_numeric_predictors([*spec.factors, *spec.encoder.offsets], table)
    codes = {
        k: term.membership(table).codes
        for k, term in enumerate(spec.groups)
        if all(name in table.columns for name in term.by)
    }
    return Source(table, len(table), codes, used=used)
