"""The frozen description of a model's columns, which turns any new data into a design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataError, DataWarning
from ..formula.columns import NUMERIC, Column, match_levels
from ..formula.encoder import Encoder
from ..formula.factors import unseen_level
from ..formula.table import Header, Table, as_frame, read_table
from ..notes import warn
from ..phrases import listing
from .base import Dense, Design
from .products import multiply
from .standardization import ColumnStatistics, Standardization, summarize

_FAR = 5.0  # spreads from zero, where making up for a unit effect costs one default prior sd
_FREE_TEXT = 100  # a column with more levels than this is expected to have new ones


@dataclass(frozen=True)
class Rows:
    """Data as the model sees them. The design holds only the complete rows."""

    design: Design
    offset: Array
    index: pd.Index
    complete: Array | None = None  # a mask over `index`; None if no row has a gap

    def aligned(self, values: Array) -> Array:
        """Values for the complete rows, with NaN put in for the others."""
        if self.complete is None:
            return values
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.complete] = values
        return result


class Spec:
    def __init__(self, encoder: Encoder, schema: dict[str, Column], standardize: bool) -> None:
        self.encoder = encoder
        self.schema = schema  # each variable's kind and levels in training, as an empty column
        self.standardization = Standardization(encoder.index, len(encoder.input_names), standardize)
        self._implicit = False  # whether all pairs stay unmade, as suits a wide training design

    def train(self, table: Table, values: list[Array]) -> Rows:
        """Learn the standardization from the factors' training values, and apply it."""
        inputs = self.encoder.inputs(values, len(table), len(self.standardization.copies))
        self.learn(summarize(inputs[: len(self.encoder.input_names)], table.counts))
        self._implicit = len(table) <= len(self.encoder.index)
        design = self.design(self.standardization.apply(inputs))
        return Rows(design, self.encoder.offset(table), table.index)

    def learn(self, summary: ColumnStatistics) -> None:
        names = np.array(self.encoder.input_names, dtype=object)
        spread = summary.spread
        if len(extreme := names[~((spread > 1e-100) & (spread < 1e100))]):
            raise DataError(
                f"The values of {listing(extreme)} are too large or too small to square in double "
                "precision. Change their units."
            )
        if len(constant := names[1:][summary.constant[1:]]):
            warn(
                f"Constant in the rows used: {listing(constant)}. The data say nothing of a "
                "constant predictor's effect, so its estimate only repeats the prior. Remove it.",
                DataWarning,
            )
        self.standardization.learn(summary)
        far = (
            self.standardization.uncentred
            & ~summary.constant
            & (np.abs(summary.mean) > _FAR * spread)
        )
        if self.standardization.standardize and far.any():
            warn(
                f"Far from zero, and not centred: {listing(names[far])}. A term is centred only if "
                "the model has an intercept and all its lower-order terms; otherwise the prior can "
                "shrink its effect a great deal. Add those terms, or use center().",
                DataWarning,
            )

    def inputs(self, table: Table) -> Array:
        """The standardized input matrix of a gapless table."""
        encoder = self.encoder
        raw = encoder.inputs(encoder.values(table), len(table), len(self.standardization.copies))
        return self.standardization.apply(raw)

    def design(self, inputs: Array) -> Design:
        return multiply(inputs, self.standardization.layout, self._implicit)

    def conformed(self, table: Table) -> Table:
        """Gapless new columns in their training form.

        A factor checks its own levels, but behind I(g == "b") a misspelt one would pass unseen.
        """
        table = table.conformed(self.schema)
        for name, column in table.columns.items():
            known = self.schema[name].levels
            if len(column.levels) == len(known) or len(known) > _FREE_TEXT:
                continue
            users = [f for f in self.encoder.factors if name in f.source.variables]
            if any(getattr(f.source.expression, "function", "") == "hashed" for f in users):
                continue
            declared = [*known, *(level for factor in users for level in factor.levels)]
            unseen = (match_levels(column.levels, declared) < 0)[column.values]
            if unseen.any():
                raise unseen_level(name, column, table, int(unseen.argmax()), known)
        return table

    def rows(self, data: Any) -> Rows:
        """New data in any form that the training data could take, or a single row."""
        if isinstance(data, pd.Series) and list(self.schema) == [str(data.name)]:
            data = data.to_frame()
        frame = as_frame(data, one_row=True)
        if not len(frame) and not len(frame.columns):
            frame = pd.DataFrame(columns=list(self.schema))
        table = read_table(frame, Header(frame), self.schema)
        gaps = table.gaps()
        table, keep = table.complete(gaps)
        complete = keep if gaps else None
        if not len(table):
            return Rows(
                Dense(np.empty((0, len(self.encoder.index)))), np.empty(0), frame.index, complete
            )
        return replace(self.encoded(self.conformed(table)), index=frame.index, complete=complete)

    def encoded(self, table: Table) -> Rows:
        """The rows of a gapless table whose columns have their training form."""
        return Rows(self.design(self.inputs(table)), self.encoder.offset(table), table.index)


def schema_of(table: Table, names: list[str]) -> dict[str, Column]:
    empty = np.empty(0)
    plain = {kind: Column(kind, empty) for kind in NUMERIC}
    columns = ((name, table.columns[name]) for name in names)
    return {name: plain.get(c.kind) or Column(c.kind, empty, c.levels) for name, c in columns}
