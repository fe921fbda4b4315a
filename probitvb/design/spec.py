"""The description of a model's columns, which is learnt once and turns any data into a design.

A `Spec` holds the fitted encoding and standardization, and no training row. `Rows` are data that it
has encoded, and `Coefficients` are its columns as users name them.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.columns import NUMERIC, Column, match_levels
from ..data.containers import Frame, as_frame
from ..data.labels import read_labels
from ..data.table import Header, Table, read_table
from ..formula.checks import check_numeric_predictors
from ..formula.encoder import Encoder
from ..formula.factors import Factor, unseen_level
from ..formula.learn import learn_encoder
from ..formula.parse import Parsed
from ..utils.types import Array, Selection
from .base import Dense, Design
from .groups import GroupTerm, Membership, learn_groups
from .predictors import Predictors

_FREE_TEXT = 100  # a column with more levels than this is expected to have new ones


@dataclass(frozen=True)
class Rows:
    """Encoded data: a design and an offset for the complete rows, and the labels of all rows."""

    design: Design
    offset: Array
    index: pd.Index
    complete: Array | None = None  # a mask over `index`; None if no value is missing
    groups: tuple[Membership, ...] = ()  # one for each of `Spec.groups`

    def take(self, rows: Selection) -> Rows:
        """Select among the design's rows."""
        index = self.index if self.complete is None else self.index[self.complete]
        groups = tuple(membership.take(rows) for membership in self.groups)
        return Rows(self.design.take(rows), self.offset[rows], index[rows], None, groups)

    def aligned(self, values: Array) -> Array:
        """Spread values for the complete rows over all the rows, with NaN for the others."""
        if self.complete is None:
            return values
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.complete] = values
        return result


class Spec(Predictors):
    """The population's predictors, with the offsets, the group terms and the variables' forms."""

    def __init__(
        self, encoder: Encoder, schema: dict[str, Column], standardize: bool, edition: int = 2
    ) -> None:
        super().__init__(encoder, standardize, edition)
        self.schema = schema  # each variable's kind and levels in training, as an empty column
        self.groups: tuple[GroupTerm, ...] = ()
        self.groupings: frozenset[str] = frozenset()  # the variables that do nothing but group

    def train(self, table: Table, values: list[Array]) -> Rows:
        """Learn the standardization from the factors' training values, and apply it."""
        return Rows(self.learn_design(table, values), self.encoder.offset(table), table.index)

    @property
    def factors(self) -> list[Factor]:
        """The population's factors, and then those of the group terms."""
        encoders = [self.encoder, *(term.predictors.encoder for term in self.groups)]
        return [factor for encoder in encoders for factor in encoder.factors]

    @property
    def levels(self) -> dict[str, tuple[Hashable, ...]]:
        """Each factor's levels, with which `learn_spec` gives any part the same columns."""
        return {factor.label: factor.levels for factor in self.factors}

    def conformed(self, table: Table) -> Table:
        """Put complete new columns in their training form, and refuse a label that is new.

        A factor checks its own levels, but behind I(g == "b") a misspelt one would pass unseen.
        """
        columns = {name: c for name, c in table.columns.items() if name not in self.groupings}
        columns = replace(table, columns=columns).conformed(self.schema).columns
        for name, column in columns.items():
            known = self.schema[name].levels
            # A fit that was saved without its rows knows no level of free text.
            if len(column.levels) == len(known) or not 0 < len(known) <= _FREE_TEXT:
                continue
            users = [f for f in self.factors if name in f.source.variables]
            if any(getattr(f.source.expression, "function", "") == "hashed" for f in users):
                continue
            declared = [*known, *(level for factor in users for level in factor.levels)]
            unseen = (match_levels(column.levels, declared) < 0)[column.values]
            if unseen.any():
                raise unseen_level(name, column, table, int(unseen.argmax()), known)
        return table.replace(columns)

    def rows(self, data: Any, groups_needed: bool = True) -> Rows:
        """Encode new data, in any form that the training data could take or as a single row.

        Unless `groups_needed`, a row whose grouping is absent or missing is in a new level.
        """
        optional = frozenset() if groups_needed else self.groupings
        needed = [name for name in self.schema if name not in optional]
        if isinstance(data, pd.Series) and needed == [str(data.name)]:
            data = data.to_frame()
        frame = as_frame(data, one_row=True)
        if not len(frame) and not len(frame.columns):
            frame = pd.DataFrame(columns=list(self.schema))
        if self.edition == 1:  # its training data were read so
            frame = replace(frame, verbatim=True)
        header = Header(frame)
        names = needed + [name for name in optional if name in header]
        table = read_variables(frame, header, names, self.groupings)
        missing = {name: where for name, where in table.missing().items() if name not in optional}
        table, keep = table.complete(missing)
        rows = self.no_rows()
        if len(table):
            table = self.conformed(table)
            check_numeric_predictors([*self.factors, *self.encoder.offsets], table)
            rows = self.encoded(table)
        return replace(rows, index=frame.index, complete=keep if missing else None)

    def no_rows(self) -> Rows:
        """Return rows of length 0 that have the model's columns."""
        design, codes = Dense(np.empty((0, len(self.encoder.index)))), np.empty(0, dtype=np.intp)
        groups = tuple(Membership(codes, np.empty((0, len(term.names)))) for term in self.groups)
        return Rows(design, np.empty(0), pd.RangeIndex(0), None, groups)

    def encoded(self, table: Table) -> Rows:
        """Encode a table whose predictors are complete and in their training form.

        A row is in a new level of any grouping whose column the table lacks.
        """
        design, offset = self.design(self.inputs(table)), self.encoder.offset(table)
        groups = tuple(term.membership(table) for term in self.groups)
        return Rows(design, offset, table.index, None, groups)


def grouping_variables(parsed: Parsed) -> frozenset[str]:
    """Return the variables that only group rows, and so are read as labels whatever they hold."""
    slopes = [source for group in parsed.groups for source in group.effects.sources]
    sources = [parsed.response, *parsed.sources, *parsed.offsets, *slopes] if parsed.groups else []
    by = frozenset(name for group in parsed.groups for name in group.by)
    return by.difference(*(source.variables for source in sources))


def read_variables(
    frame: Frame | pd.DataFrame, header: Header, names: Iterable[str], labels: Collection[str]
) -> Table:
    """Read columns as `read_table` does, except that those among `labels` are read as labels."""
    frame, names = as_frame(frame), list(names)
    table = read_table(frame, header, [name for name in names if name not in labels])
    grouping = (name for name in names if name in labels)
    return table.replace({n: read_labels(n, frame.series(header.position(n))) for n in grouping})


def learn_spec(
    parsed: Parsed,
    table: Table,
    standardize: bool,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
) -> tuple[Spec, Rows]:
    """Learn the encoding and the standardization from the training rows, and encode those rows.

    For a part of some data, `levels` is `Spec.levels` of the whole.
    """
    encoder, values = learn_encoder(parsed, table, levels or {})
    spec = Spec(encoder, table_schema(table, parsed.variables), standardize, parsed.edition)
    rows = spec.train(table, values)
    spec.groups, memberships = learn_groups(parsed.groups, table, standardize, levels or {})
    spec.groupings = grouping_variables(parsed)
    return spec, replace(rows, groups=memberships)


def table_schema(table: Table, names: list[str]) -> dict[str, Column]:
    """Return the kind and levels of each named column, as a column with no rows."""
    empty = np.empty(0)
    plain = {kind: Column(kind, empty) for kind in NUMERIC}
    columns = ((name, table.columns[name]) for name in names)
    return {name: plain.get(c.kind) or Column(c.kind, empty, c.levels) for name, c in columns}


class Coefficients:
    """The coefficients that users see: the design's columns from `first` on, numbered from 0.

    An ordered outcome shows its intercept as a cutpoint, and so starts at 1.
    """

    def __init__(self, spec: Spec, first: int = 0) -> None:
        self._spec, self._encoder, self.first = spec, spec.encoder, first
        self.orders = self._encoder.orders[first:]

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def names(self) -> list[str]:
        return self._encoder.names[self.first :] if self.first else self._encoder.names

    @property
    def transform(self) -> sparse.csr_matrix:
        """The matrix that gives these coefficients in data units from all the standardized ones."""
        transform = self._spec.standardization.transform
        return transform[self.first :] if self.first else transform

    def names_of(self, columns: Array) -> list[str]:
        return self._encoder.names_of(columns + self.first)

    def is_name(self, text: str) -> bool:
        return self._encoder.is_name(text) and text not in self._encoder.names[: self.first]

    def locate(self, key: str) -> tuple[Array, bool]:
        """Return the positions that a column's or a term's name means, and whether it is a
        column's.
        """
        where, is_column = self._encoder.locate(key)
        where = np.extract(where >= self.first, where) - self.first
        return where, is_column and len(where) > 0
