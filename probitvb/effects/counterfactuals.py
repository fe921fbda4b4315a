"""Counterfactuals: what becomes of the design when a variable is set or moved in every row.

A variable is in only a few of the design's columns. So the design is never rebuilt: a `Rewriter`
finds the columns that a `Setting` touches, and gives the `Change` in those alone, or their slopes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.columns import Column
from ..data.table import Table
from ..design.derivatives import derivative
from ..design.predictors import Predictors
from ..design.products import Layout, Products
from ..errors import DataError
from ..formula.factors import Categorical, Factor
from ..utils.types import Array


def repeated(column: Column, row: int, n: int) -> Column:
    """Return a column that has one row's value n times."""
    return column.take(np.full(n, row))


def is_step(factor: Factor) -> bool:
    """Whether a factor only jumps, and so has no slope."""
    return isinstance(factor, Categorical) or factor.indicator


@dataclass(frozen=True, eq=False)
class Setting:
    """One thing done to every row. The empty setting leaves the rows as they are."""

    values: Mapping[str, Column] = field(default_factory=dict)  # of one row each
    added: Mapping[str, float] = field(default_factory=dict)
    steps: Mapping[str, int] = field(default_factory=dict)  # a factor's label, and its new code

    @property
    def variables(self) -> list[str]:
        return [*self.values, *self.added]

    def applied(self, table: Table, names: Iterable[str]) -> Table:
        """Return these columns of the table, as the setting makes them."""
        columns = {}
        for name in names:
            if name in self.values:
                columns[name] = repeated(self.values[name], 0, len(table))
            elif name in self.added:
                columns[name] = Column("number", table.column(name).values + self.added[name])
            else:
                columns[name] = table.column(name)
        return Table(columns, table.index)

    def factor(self, factor: Factor, table: Table) -> Array:
        """Evaluate a factor under the setting."""
        changed = self.applied(table, factor.source.variables)
        try:
            return factor.values(changed)
        except DataError as error:
            cause = str(error).rpartition(". ")[0] or str(error)  # less its advice on the data
            raise DataError(
                f"The model cannot be evaluated at the values asked for: {cause}. Name values that "
                "it covers, as in avg_comparisons(variable, (low, high))."
            ) from error


@dataclass(frozen=True)
class Change:
    """What is added to the parts of the linear predictor, or their slopes in a variable."""

    columns: Array
    values: Array  # (n, columns)
    offset: Array
    effects: sparse.csr_matrix | None = None  # to the matrix of the kept group effects

    def dense(self, p: int) -> Array:
        """Return the change as a matrix with all p columns."""
        matrix = np.zeros((len(self.offset), p))
        matrix[:, self.columns] = self.values
        return matrix


class Rewriter:
    """Finds the changes to the population's columns, or to those of one group term."""

    def __init__(self, predictors: Predictors) -> None:
        self.predictors, self._hidden = predictors, predictors.hidden
        self._encoder, self._standardization = predictors.encoder, predictors.standardization
        self._users: dict[str, list[int]] = defaultdict(list)
        self._steps: dict[str, int] = {}
        for position, factor in enumerate(self._encoder.factors):
            self._steps[factor.label] = position
            for name in factor.source.variables:
                self._users[name].append(position)
        self._encodings = defaultdict(list)
        for encoding in self._encoder.encodings:
            self._encodings[encoding.factor].append(encoding)
        self._constants: dict[Setting, tuple[Array, Array]] = {}

    def uses(self, name: str) -> bool:
        """Whether a variable is in any of these columns or offsets."""
        return name in self._users or bool(self._offsets([name]))

    def _offsets(self, names: Sequence[str]) -> list[Factor]:
        return [f for f in self._encoder.offsets if not set(names).isdisjoint(f.source.variables)]

    def _factors(self, setting: Setting) -> tuple[list[int], list[int]]:
        """Return the positions of the factors that a setting makes constant, and that it varies."""
        factors, assigned = self._encoder.factors, set(setting.values)
        users = sorted({k for name in setting.variables for k in self._users.get(name, ())})
        constant = [k for k in users if assigned.issuperset(factors[k].source.variables)]
        return constant, [k for k in users if k not in constant]

    @cached_property
    def _copies(self) -> dict[int, list[int]]:
        """The later rows of the input matrix that hold an input again, about another centre."""
        source, copies = self._standardization.source, defaultdict(list)
        for row in np.flatnonzero(source != np.arange(len(source))).tolist():
            copies[int(source[row])].append(row)
        return copies

    @cached_property
    def _columns_using(self) -> sparse.csc_matrix:
        """Which columns of the design (rows here) use which rows of the input matrix."""
        index = self._standardization.layout.index
        p, width = index.shape
        starts = np.arange(0, p * width + 1, width)
        shape = (p, len(self._standardization.source))
        return sparse.csr_matrix((np.ones(p * width, bool), index.ravel(), starts), shape).tocsc()

    def _columns(self, rows: Iterable[int]) -> Array:
        """Return the design's columns that use these rows of the input matrix."""
        using = self._columns_using
        parts = [using.indices[using.indptr[row] : using.indptr[row + 1]] for row in rows]
        return np.unique(np.concatenate([np.empty(0, int), *parts]))

    def _affected(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the columns that use some inputs, all their inputs, and their index into those."""
        columns = self._columns(rows)
        index = self._standardization.layout.index[columns]
        used = np.union1d(0, index)
        return columns, used, np.searchsorted(used, index)

    def _encoded(
        self, factors: Mapping[int, Array], variables: Mapping[str, Array], n: int
    ) -> tuple[Array, Array]:
        """Return the input matrix's rows that some factors and variables fill, and raw values."""
        rows: list[int] = []
        blocks = [np.empty((0, n))]
        for position, values in factors.items():
            for _, reduced, span in self._encodings[position]:
                blocks.append(np.empty((span.stop - span.start, n)))
                self._encoder.factors[position].fill(values, reduced, blocks[-1])
                rows += range(span.start, span.stop)
        for name in variables.keys() & self._hidden.keys():
            rows.append(self._hidden[name])
            blocks.append(variables[name][None])
        raw = np.vstack(blocks)
        again = [(k, copy) for k, row in enumerate(rows) for copy in self._copies.get(row, ())]
        if again:
            rows, raw = rows + [c for _, c in again], np.vstack([raw, raw[[k for k, _ in again]]])
        return np.array(rows, dtype=np.intp), raw

    def _inputs(
        self, table: Table, setting: Setting, positions: list[int], names: Iterable[str]
    ) -> tuple[Array, Array]:
        """Return rows of the input matrix, and their standardized values under the setting."""
        values = {k: setting.factor(self._encoder.factors[k], table) for k in positions}
        for label in setting.steps.keys() & self._steps.keys():
            values[self._steps[label]] = np.full(len(table), setting.steps[label])
        hidden = setting.applied(table, [name for name in names if name in self._hidden]).columns
        rows, raw = self._encoded(values, {k: c.values for k, c in hidden.items()}, len(table))
        standardization = self._standardization
        return rows, (raw - standardization.centre[rows, None]) / standardization.spread[rows, None]

    def expect(self, settings: Iterable[Setting]) -> None:
        """Encode the constant inputs of these settings, all those of the same variables at once."""
        alike = defaultdict(list)
        for setting in settings:
            forms = tuple((name, c.kind, c.levels) for name, c in setting.values.items())
            alike[forms, tuple(setting.steps.items())].append(setting)
        for (forms, _), batch in alike.items():
            columns = {
                name: Column(kind, np.concatenate([s.values[name].values for s in batch]), levels)
                for name, kind, levels in forms
            }
            table, steps = Table(columns, pd.RangeIndex(len(batch))), Setting(steps=batch[0].steps)
            rows, values = self._inputs(table, steps, self._factors(batch[0])[0], columns)
            self._constants.update((s, (rows, values[:, k, None])) for k, s in enumerate(batch))

    def reach(self, setting: Setting) -> Array:
        """Return all the columns that a setting of the same variables or steps could change."""
        positions = [k for part in self._factors(setting) for k in part]
        positions += [self._steps[label] for label in setting.steps if label in self._steps]
        spans = [encoding.rows for k in positions for encoding in self._encodings[k]]
        rows = [row for span in spans for row in range(span.start, span.stop)]
        rows += [self._hidden[name] for name in setting.variables if name in self._hidden]
        return self._columns(rows + [copy for row in rows for copy in self._copies.get(row, ())])

    def moved(self, table: Table, inputs: Array, setting: Setting, uniform: bool) -> Change:
        """Return how the design of a table with these `inputs` moves under a setting.

        `uniform` promises that the table has one value of each variable that is set. Going from
        one level of a factor to another then costs O(n), however many levels there are.
        """
        if setting not in self._constants:
            self.expect([setting])
        rows, values = self._constants[setting]
        if uniform and not setting.steps:
            differs = values[:, 0] != inputs[rows, 0]
            rows, values = rows[differs], values[differs]
        parts = [(rows, values)]
        if varying := self._factors(setting)[1]:
            parts.append(self._inputs(table, setting, varying, setting.added))
        columns, used, index = self._affected(np.concatenate([rows for rows, _ in parts]))
        before = inputs[used]
        after = before.copy()
        for rows, values in parts:
            wanted = np.isin(rows, used)
            after[np.searchsorted(used, rows[wanted])] = values[wanted]
        offset = np.zeros(len(table))
        for factor in self._offsets(setting.variables):
            offset += setting.factor(factor, table) - factor.values(table)
        layout = Layout(index)
        difference = Products(after, layout).dense() - Products(before, layout).dense()
        return Change(columns, difference, offset)

    def slope(self, table: Table, inputs: Array, name: str, span: tuple[float, float]) -> Change:
        """Differentiate in a continuous variable whose range is `span`, by the product rule."""
        n, factors = len(table), self._encoder.factors
        smooth = [k for k in self._users.get(name, ()) if not is_step(factors[k])]
        slopes = {k: derivative(factors[k], table, name, span) for k in smooth}
        rows, rates = self._encoded(slopes, {name: np.ones(n)}, n)
        columns, used, index = self._affected(rows)
        needed, values = inputs[used], np.zeros((len(columns), n))
        for row, rate in zip(rows, rates / self._standardization.spread[rows, None], strict=True):
            matches = used[index] == row
            for position in np.flatnonzero(matches.any(axis=0)):  # a power has several
                where = np.flatnonzero(matches[:, position])
                others = index[where]
                others[:, position] = 0
                values[where] += Products(needed, Layout(others)).dense().T * rate
        offset = sum((derivative(f, table, name, span) for f in self._offsets([name])), np.zeros(n))
        return Change(columns, values.T, offset)

    def sole_column(self, name: str) -> tuple[int, float] | None:
        """If a number is a plain main effect and no more, return its column and its slope there."""
        users = self._users.get(name, [])
        if len(users) != 1 or self._offsets([name]):
            return None
        factor, encodings = self._encoder.factors[users[0]], self._encodings[users[0]]
        if factor.source.expression is not None or is_step(factor) or len(encodings) != 1:
            return None
        row, using = encodings[0].rows.start, self._columns_using
        columns = using.indices[using.indptr[row] : using.indptr[row + 1]]
        index = self._standardization.layout.index
        if len(columns) != 1 or row in self._copies or np.count_nonzero(index[columns[0]]) != 1:
            return None
        return int(columns[0]), 1 / self._standardization.spread[row]
