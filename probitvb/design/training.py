"""Everything that a model keeps of its training data, and how a formula makes it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._typing import Selection
from ..formula.columns import Column
from ..formula.learn import Kept, complete_rows, learn_encoder
from ..formula.parse import Parsed, parse
from ..formula.response import Response, read_response
from ..formula.table import Header, Table, as_frame, read_table
from .spec import Rows, Spec, schema_of


class Variables(Protocol):
    """The training variables, a row for each observation: a `Table`, or a stored matrix."""

    def column(self, name: str) -> Column: ...

    def take(self, rows: Selection) -> Table: ...


@dataclass(frozen=True)
class Training:
    spec: Spec
    rows: Rows
    response: Response
    variables: Variables
    kept: Kept
    # The rest is enough to make this again, from the file of a saved fit.
    formula: str | None = None
    table: Table | None = None  # the used columns and kept rows, before counts are expanded
    header: list[str] = field(default_factory=list)  # the names of all the input's columns
    context: dict[str, Any] = field(default_factory=dict)  # the caller's objects in the formula

    @property
    def dropped(self) -> int:
        return int(np.sum(~self.kept.mask))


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
    table, kept = complete_rows(read_table(frame, header, names), missing)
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
    expanded = table if response.rows is None else table.take(response.rows)
    encoder, values = learn_encoder(parsed, expanded, levels or {})
    spec = Spec(encoder, schema_of(table, parsed.variables), standardize)
    sources = [parsed.response, *parsed.sources, *parsed.offsets]
    context = {k: v for s in sources if s.expression for k, v in s.expression.context.items()}
    rows = spec.train(expanded, values)
    return Training(spec, rows, response, expanded, kept, formula, table, header, context)
