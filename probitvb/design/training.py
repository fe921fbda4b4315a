"""Everything that a model keeps of its training data, and how a formula makes it.

A *cell* is a row of the likelihood. Usually it is a row of the caller's data. A row of `cbind`
counts has up to two cells, one for its successes and one for its failures, and each cell has a
count. Rows with a missing value or a weight of 0 have no cell.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, ParamSpec, Protocol

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.containers import as_frame
from ..data.table import Header, Table
from ..formula import terms as algebra
from ..formula.expressions.expression import Expression
from ..formula.learn import Kept
from ..formula.parse import Parsed, parse, require_text
from ..formula.response import Response, read_response
from ..utils.memory import as_slice, require_memory, spans
from ..utils.notes import Note, collecting
from ..utils.threads import is_tall, own_threads
from ..utils.types import Array, Selection
from .groups import check_groups
from .options import DataOptions
from .outcomes import Outcome, make_outcome
from .spec import Coefficients, Rows, Spec, grouping_variables, learn_spec, read_variables
from .tally import Tally, count_rows
from .weights import Strata, Weighting, cell_clusters, cell_strata, cell_weights, usable_rows

_UNWEIGHTED = Weighting()
_P = ParamSpec("_P")


class Variables(Protocol):
    """The training variables, with a row for each cell: a `Table`, or a source that is read."""

    def column(self, name: str) -> Column: ...

    def take(self, rows: Selection) -> Table: ...


class RemoteVariables(ABC):
    """Training variables that stay with Dask's workers. Each method makes a pass over them."""

    outline: Table  # some of the cells, among which are every level and each number's extremes

    @abstractmethod
    def column(self, name: str) -> Column: ...

    @abstractmethod
    def take(self, rows: Selection) -> Table: ...

    @abstractmethod
    def map(self, function: Callable, cells: Array, along: tuple, step: int) -> Iterator[Any]:
        """Do the work of `map_rows` on the workers."""


def map_rows(
    variables: Variables, function: Callable, cells: Array, *along: Any, step: int
) -> Iterator[Any]:
    """Yield `function(table, *slices)` for each run of at most `step` of these cells, in order.

    `cells` must be rising, and each of `along` has a value for each of them. For rows on a cluster
    the function is sent to the workers, so it should hold no training data and return little.
    """
    if isinstance(variables, RemoteVariables):
        yield from variables.map(function, cells, along, step)
        return
    for span in spans(len(cells), step):
        yield function(variables.take(as_slice(cells[span])), *(values[span] for values in along))


@dataclass(frozen=True)
class Training:
    """The data of a model, read, checked and encoded. Its arrays have a value for each cell."""

    # False for a fit that was saved without its rows. Each array over the rows is then a stand-in
    # that is not None, and that raises NotAvailableError at any use.
    has_rows: ClassVar[bool] = True

    spec: Spec
    rows: Rows
    response: Response
    variables: Variables
    kept: Kept
    weights: Array | None = None  # of each cell: frequencies, or sampling weights of mean 1
    clusters: Array | None = None  # of each cell, numbered from 0
    # The rest is enough to make this again, from the file of a saved fit.
    options: DataOptions = field(default_factory=DataOptions)
    formula: str | None = None
    table: Table | None = None  # the used columns and kept rows, before counts are split into cells
    header: list[str] = field(default_factory=list)  # the names of all the input's columns
    context: dict[str, Any] = field(default_factory=dict)  # the caller's objects in the formula
    expressions: tuple[Expression, ...] = ()  # all of the formula's, the response's included
    notes: tuple[Note, ...] = ()  # the warnings given while the caller's data were read
    strata: Strata | None = None  # None too for a part of the rows, which gets no intervals

    @property
    def dropped(self) -> int:
        """How many rows were dropped for a missing value."""
        return int(np.sum(~self.kept.mask)) - self.options.weightless

    @property
    def remote(self) -> bool:
        """Whether the predictors stay with Dask's workers, so that each use of them is a pass."""
        return self.has_rows and isinstance(self.variables, RemoteVariables)

    @property
    def outline(self) -> Variables:
        """Cells at hand that have every level and each number's extremes: all, unless `remote`."""
        variables = self.variables
        return variables.outline if isinstance(variables, RemoteVariables) else variables

    @property
    def sampled(self) -> bool:
        """Whether the weights are sampling weights."""
        return self.options.sampled

    @cached_property
    def counts(self) -> Array | None:
        """How many observations each cell stands for in the likelihood; None if each is one."""
        return _product(self.response.trials, self.weights)

    @property
    def observations(self) -> float:
        """The number of observations, counting trials and weights."""
        return self.total(np.ones(len(self.response.y)))

    def total(self, values: Array) -> float:
        """Sum a value for each cell over all the observations."""
        return float(values.sum() if self.counts is None else self.counts @ values)

    @cached_property
    def outcome(self) -> Outcome:
        return make_outcome(self.response)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.spec, self.outcome.hidden_columns)

    @cached_property
    def tally(self) -> Tally:
        return count_rows(self)

    def emptied(self) -> Training:
        """Return this with no cells: enough to predict new rows, and small enough to send."""
        table, none = Table({}, pd.RangeIndex(0)), np.empty(0)
        response = replace(self.response, y=none, rows=None, trials=None)
        rows, kept = self.spec.no_rows(), Kept(none.astype(bool))
        return Training(self.spec, rows, response, table, kept, options=self.options)

    def per_trial(self, values: Array) -> Array:
        """Repeat values for each cell for each trial of `cbind` counts, as users get them."""
        trials = self.response.trials
        if trials is None:
            return values
        require_memory(
            2.0 * trials.sum() * np.prod(values.shape[1:]),
            f"A result for each of {trials.sum():,.0f} trials",
            "Pass the data, as in predict(data), for one result for each row of counts.",
        )
        return np.repeat(values, trials.astype(np.intp), axis=0)

    @property
    def trial_index(self) -> pd.Index:
        """The labels of `per_trial` values."""
        index = self.rows.index
        return (
            index if self.response.trials is None else index[self.per_trial(np.arange(len(index)))]
        )


def keeping_notes(read: Callable[_P, Training]) -> Callable[_P, Training]:
    """Have the warnings that `read` gives kept on its result, for summaries to repeat."""

    @wraps(read)
    def noted(*args: _P.args, **kwargs: _P.kwargs) -> Training:
        with collecting(silent=False) as notes:
            training = read(*args, **kwargs)
        return replace(training, notes=tuple(dict.fromkeys([*notes, *training.notes])))

    return noted


@keeping_notes
def from_formula(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    options: DataOptions,
    missing: str = "drop",
    weighting: Weighting = _UNWEIGHTED,
) -> Training:
    """Read the caller's frame and learn the formula from it. `weighting` completes `options`."""
    require_text(formula)  # first, in case the formula and the data were swapped
    frame = as_frame(data)
    header = Header(frame)
    options, columns = weighting.read(frame, header, options)
    parsed = parse(formula, header, context, len(frame), options.edition, options.columns)
    names = dict.fromkeys([*parsed.response.variables, *parsed.variables])
    with own_threads(is_tall(len(frame))):
        table = read_variables(frame, header, names, grouping_variables(parsed))
        table = table.replace({k: column for k, column in columns.items() if k not in names})
        table, kept, options = usable_rows(table, options, missing)
        return _learn_training(formula, parsed, table, kept, header.names, options)


def from_table(
    formula: str,
    table: Table,
    kept: Kept,
    header: list[str],
    context: Mapping[str, Any],
    options: DataOptions,
    whole: Training | None = None,
) -> Training:
    """Make a `Training` again from the fields of these names, or from a part of `whole`."""
    columns = Header(pd.DataFrame(columns=header))
    parsed = parse(formula, columns, context, len(kept.mask), options.edition, options.columns)
    if whole is not None:
        parsed.take_levels_from(whole.expressions)
    return _learn_training(formula, parsed, table, kept, header, options, whole)


def rebuilt(whole: Training, rows: Selection, frequencies: Array | None = None) -> Training:
    """Make a `Training` of part of `whole.table`, learning all but the lists of levels anew.

    `frequencies`, one for each row of that table, replace its weights. A 0 drops its row.
    """
    assert whole.formula is not None and whole.table is not None
    table, rows = whole.table, np.arange(len(whole.table))[rows]
    if frequencies is not None:
        table = table.counted(frequencies.astype(float))  # the column may be a predictor too
        rows = rows[frequencies[rows] > 0]
    mask = np.zeros_like(whole.kept.mask)
    mask[np.flatnonzero(whole.kept.mask)[rows]] = True
    table, kept = table.take(rows), whole.kept._replace(mask=mask)
    return from_table(whole.formula, table, kept, whole.header, whole.context, whole.options, whole)


def _learn_training(
    formula: str,
    parsed: Parsed,
    table: Table,
    kept: Kept,
    header: list[str],
    options: DataOptions,
    whole: Training | None = None,
) -> Training:
    """Learn the response, the encoding and the standardization from a table of usable rows."""
    parsed, response, cells, weights, clusters = read_cells(parsed, table, options, bool(whole))
    levels = None if whole is None else whole.spec.levels
    spec, rows = learn_spec(parsed, cells, options.standardize, levels)
    if whole is None:
        trials = response.trials if options.sampled else cells.counts
        check_groups(spec.groups, rows.groups, trials, rows.design)
    return Training(
        spec,
        rows,
        response,
        cells,
        kept,
        weights,
        clusters,
        settled(options, response),
        formula,
        table,
        header,
        parsed.context,
        tuple(parsed.expressions),
        strata=None if whole else cell_strata(table, response.rows, options),
    )


def read_cells(
    parsed: Parsed, table: Table, options: DataOptions, part: bool = False
) -> tuple[Parsed, Response, Table, Array | None, Array | None]:
    """Read the response of a table of usable rows, and divide those rows into cells.

    Return the formula as that response needs it, the response, the table with a row for each
    cell, and the cells' weights and clusters. A `part` of some data keeps all ordered levels.
    """

    def row_weights(rows: Table, trials: Array | None) -> Array | None:
        return cell_weights(rows, trials, options) if rows.counts is None else rows.counts

    counted = table.counted(row_weights(table, None))  # for a cut() at quantiles
    response = read_response(parsed.response, counted, options.event, options.ordered, part)
    if options.ordered:  # the cutpoints are intercepts, whether or not the formula has one
        parsed = replace(parsed, terms=algebra.union(algebra.INTERCEPT, parsed.terms))
    cells = table if response.rows is None else table.take(response.rows)
    weights, clusters = row_weights(cells, response.trials), cell_clusters(cells, options)
    cells = cells.counted(_product(response.trials, weights))
    return parsed, response, cells, weights, clusters


def settled(options: DataOptions, response: Response) -> DataOptions:
    """Return the options with the event, or the levels, that the response was read with."""
    if options.ordered:
        return replace(options, event=None, ordered=response.levels)
    return replace(options, event=response.event if response.trials is None else None)


def _product(first: Array | None, second: Array | None) -> Array | None:
    """Multiply two vectors of counts, where None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return first * second
