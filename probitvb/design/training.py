"""Everything that a model keeps of its training data, and how a formula makes it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._typing import Array, Selection
from ..formula.columns import Column
from ..formula.learn import Kept, complete_rows
from ..formula.parse import Parsed, parse
from ..formula.response import Response, read_response
from ..formula.table import Header, Table, as_frame
from ..limits import require_memory
from .coefficients import Coefficients
from .spec import Rows, Spec, groupings_of, learn_spec, read_variables


class Variables(Protocol):
    """The training variables, a row for each cell: a `Table`, or a stored matrix."""

    def column(self, name: str) -> Column: ...

    def take(self, rows: Selection) -> Table: ...


@dataclass(frozen=True)
class Training:
    spec: Spec
    rows: Rows
    response: Response
    variables: Variables
    kept: Kept
    weights: Array | None = None  # of each cell: frequencies, or sampling weights of mean 1
    sampled: bool = False  # whether they are sampling weights
    clusters: Array | None = None  # of each cell, numbered from 0
    # The rest is enough to make this again, from the file of a saved fit.
    formula: str | None = None
    table: Table | None = None  # the used columns and kept rows, before counts are split into cells
    header: list[str] = field(default_factory=list)  # the names of all the input's columns
    context: dict[str, Any] = field(default_factory=dict)  # the caller's objects in the formula

    @property
    def dropped(self) -> int:
        return int(np.sum(~self.kept.mask))

    @cached_property
    def counts(self) -> Array | None:
        """How many observations each cell stands for in the likelihood; None if each is one."""
        trials = self.response.trials
        if trials is None or self.weights is None:
            return self.weights if trials is None else trials
        return trials * self.weights

    @property
    def observations(self) -> float:
        return self.total(np.ones(len(self.response.y)))

    def total(self, values: Array) -> float:
        """The sum over all observations of a value for each cell."""
        return float(values.sum() if self.counts is None else self.counts @ values)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.spec, int(self.response.ordered))

    def per_trial(self, values: Array) -> Array:
        """Values for each cell, as users get them: repeated for each trial of `cbind` counts."""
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


def from_formula(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    standardize: bool,
    event: Any,
    missing: str,
) -> Training:
    frame = as_frame(data) if isinstance(formula, str) else pd.DataFrame()
    header = Header(frame)
    parsed = parse(formula, header, context, len(frame))
    names = dict.fromkeys([*parsed.response.variables, *parsed.variables])
    table, kept = complete_rows(read_variables(frame, header, names, groupings_of(parsed)), missing)
    return from_table(formula, parsed, table, kept, header.names, standardize, event)


def from_table(
    formula: str,
    parsed: Parsed,
    table: Table,
    kept: Kept,
    header: list[str],
    standardize: bool,
    event: Any,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
) -> Training:
    """From the gapless table of the columns that a parsed formula uses."""
    response = read_response(parsed.response, table, event)
    cells = table if response.rows is None else table.take(response.rows).counted(response.trials)
    spec, rows = learn_spec(parsed, cells, standardize, levels)
    return Training(
        spec,
        rows,
        response,
        cells,
        kept,
        formula=formula,
        table=table,
        header=header,
        context=parsed.context,
    )
