"""Rows that were never observed: typical ones, and ones with a variable changed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from ..errors import DataError, NotAvailableError, OptionError
from ..formula.columns import Column, match_levels, read_column
from ..formula.factors import Categorical, Factor
from ..formula.table import Table
from ..phrases import listing, suggestion
from .labels import read_labels
from .products import Layout, Products
from .slopes import NoSlopeError, derivative, quietly
from .training import Training


@dataclass(frozen=True)
class Variable:
    name: str
    column: Column  # its training values
    factors: list[int]  # the positions of the factors that use it
    states: Column | None  # if it is discrete, the values that it takes, the reference first
    labelled: bool  # whether those are levels, and not the two values of a number

    @cached_property
    def span(self) -> tuple[float, float]:
        return self.column.values.min(), self.column.values.max()


@dataclass(frozen=True)
class Change:
    """What some design columns and the offset become, or their slopes."""

    columns: Array
    values: Array  # (n, columns)
    offset: Array


def repeated(column: Column, row: int, n: int) -> Column:
    return column.take(np.full(n, row))


class Scenarios:
    """What a fitted formula makes of such rows."""

    def __init__(self, training: Training) -> None:
        self._training, self.spec = training, training.spec
        self._encoder, self._standardization = self.spec.encoder, self.spec.standardization
        for factor in [*self.spec.factors, *self._encoder.offsets]:
            if factor.inline_statistic:
                raise NotAvailableError(
                    f"Effects cannot be computed, because {factor.label} takes a statistic of "
                    "whichever rows it is given. Use center() or scale(), or compute the column "
                    "before the fit."
                )
        self.users: dict[str, list[int]] = defaultdict(list)
        for position, factor in enumerate(self._encoder.factors):
            for name in factor.source.variables:
                self.users[name].append(position)
        self._encodings = defaultdict(list)
        for encoding in self._encoder.encodings:
            self._encodings[encoding.factor].append(encoding)
        self._hidden = self.spec.hidden
        self._variables: dict[str, Variable] = {}

    def variable(self, name: Any) -> Variable:
        name = str(name)
        if name not in self.spec.schema:
            hint = suggestion(name, self.spec.schema) or f" It has {listing(self.spec.schema)}."
            raise OptionError(f"The model has no variable {name!r}.{hint}")
        if name not in self._variables:
            self._variables[name] = self._describe(name)
        return self._variables[name]

    def _describe(self, name: str) -> Variable:
        column, users = self._training.variables.column(name), self.users.get(name, [])
        own = [
            factor
            for factor in (self._encoder.factors[k] for k in users)
            if isinstance(factor, Categorical) and factor.source.variables == (name,)
        ]
        if column.numeric and not own and len(np.unique(column.values[:100])) > 2:
            return Variable(name, column, users, None, False)
        labels = column.labelled()
        states = column.take(np.unique(labels.values, return_index=True)[1])
        for factor in own:
            at = match_levels(labels.levels, factor.levels)
            if np.all(at >= 0):  # the factor's levels are the variable's own values
                order = np.argsort(np.where(at == factor.reference, -1, at))
                return Variable(name, column, users, states.take(order), True)
        discrete = not column.numeric or len(labels.levels) == 2
        return Variable(name, column, users, states if discrete else None, not column.numeric)

    def given(self, name: Any, values: Any) -> Column:
        """The user's values for a variable, in its training form."""
        variable = self.variable(name)
        series = pd.Series(values if np.ndim(values) else [values])
        read = read_labels if variable.name in self.spec.groupings else read_column
        column = read(variable.name, series)
        table = Table({variable.name: column}, series.index)
        if table.gaps():
            raise DataError(f"The value given for {variable.name!r} is missing.")
        return self.spec.conformed(table).column(variable.name)

    def typical(self, at: str, fixed: Mapping[str, Column], n: int) -> tuple[Table, Array]:
        """n rows with the `fixed` columns and all else at its "mean" or "median"; and their inputs.

        A discrete variable is at its commonest value, but at the mean a factor of discrete
        variables alone takes its training average: dummies become proportions, as in statsmodels.
        A grouping that is not fixed is left out, which puts the rows in new levels.
        """
        columns = dict(fixed)
        free = self.spec.schema.keys() - fixed.keys() - self.spec.groupings
        for variable in map(self.variable, free):
            values = variable.column.values
            if variable.states is None:
                middle = np.mean(values) if at == "mean" else np.median(values)
                columns[variable.name] = Column("number", np.full(n, middle))
            else:
                _, first, counts = np.unique(values, return_index=True, return_counts=True)
                columns[variable.name] = repeated(variable.column, first[counts.argmax()], n)
        table = Table(columns, pd.RangeIndex(n))
        encoder = self._encoder
        inputs = self.spec.raw_inputs(table, encoder.values(table))
        parts = [(encoder.factors[k].source.variables, rows) for k, _, rows in encoder.encodings]
        parts += [((name,), slice(row, row + 1)) for name, row in self._hidden.items()]
        for names, rows in parts if at == "mean" else ():
            if all(name not in fixed and self.variable(name).states is not None for name in names):
                inputs[rows] = self._standardization.means[rows, None]
        return table, self._standardization.apply(inputs)

    @cached_property
    def _columns_using(self) -> sparse.csc_matrix:
        source = self._standardization.source
        index = source[self._standardization.layout.index]
        p, width = index.shape
        starts = np.arange(0, p * width + 1, width)
        shape = (p, len(source))
        return sparse.csr_matrix((np.ones(p * width, bool), index.ravel(), starts), shape).tocsc()

    def _encoded(self, values: Mapping[int, Array], n: int) -> dict[int, Array]:
        """Input rows, unstandardized, from some factors' values."""
        found: dict[int, Array] = {}
        for position, factor_values in values.items():
            for _, reduced, rows in self._encodings[position]:
                block = np.empty((rows.stop - rows.start, n))
                self._encoder.factors[position].fill(factor_values, reduced, block)
                found.update(zip(range(rows.start, rows.stop), block, strict=True))
        return found

    def _affected(self, rows: Mapping[int, Array]) -> tuple[Array, Array, Array]:
        """The columns that use these inputs, all inputs of those, and the index into them."""
        using = self._columns_using
        parts = [using.indices[using.indptr[row] : using.indptr[row + 1]] for row in rows]
        columns = np.unique(np.concatenate([np.empty(0, int), *parts]))
        index = self._standardization.layout.index[columns]
        inputs = np.union1d(0, index)
        return columns, inputs, np.searchsorted(inputs, index)

    def difference(self, inputs: Array, values: Mapping[int, Array], offset: Array) -> Change:
        """How the design moves from `inputs` when some factors take these values."""
        return self._moved(inputs, self._encoded(values, inputs.shape[1]), offset)

    def _moved(self, inputs: Array, rows: Mapping[int, Array], offset: Array) -> Change:
        columns, used, index = self._affected(rows)
        before, standardization = inputs[used], self._standardization
        after = before.copy()
        for k in np.flatnonzero(np.isin(standardization.source[used], list(rows))):
            row = used[k]
            after[k] = (
                rows[standardization.source[row]] - standardization.centre[row]
            ) / standardization.spread[row]
        layout = Layout(index)
        moved = Products(after, layout).dense() - Products(before, layout).dense()
        return Change(columns, moved, offset)

    def setting(self, table: Table, inputs: Array, variable: Variable, state: int) -> Change:
        """How the design moves when a discrete variable takes one of its states in every row."""
        assert variable.states is not None
        changed = table.replace({variable.name: repeated(variable.states, state, len(table))})
        with quietly():
            values = {k: self._encoder.factors[k].values(changed) for k in variable.factors}
            offset = self._encoder.offset(changed) - self._encoder.offset(table)
        rows = self._encoded(values, len(table))
        if variable.name in self._hidden:
            rows[self._hidden[variable.name]] = changed.column(variable.name).values
        return self._moved(inputs, rows, offset)

    def is_flat(self, variable: Variable) -> bool:
        """Whether a continuous variable acts only in jumps, as in floor(age / 10)."""
        factors = [self._encoder.factors[k] for k in variable.factors]
        if any(factor.source.expression is None for factor in factors):
            return False
        values = variable.column.values
        rows = np.r_[0 : len(values) : 1 + len(values) // 2000, values.argmin(), values.argmax()]
        table = self._training.variables.take(rows)
        try:
            return not any(
                derivative(f, table, variable.name, variable.span).any()
                for f in factors
                if not is_step(f)
            )
        except NoSlopeError:
            return False

    def slope(self, table: Table, inputs: Array, variable: Variable) -> Change:
        """The design's derivative in a continuous variable, by the product rule."""
        n, factors, standardization = len(table), self._encoder.factors, self._standardization
        smooth = [k for k in variable.factors if not is_step(factors[k])]
        rows = self._encoded(
            {k: derivative(factors[k], table, variable.name, variable.span) for k in smooth}, n
        )
        if variable.name in self._hidden:
            rows[self._hidden[variable.name]] = np.ones(n)
        columns, used, index = self._affected(rows)
        own = inputs[used]
        values = np.zeros((len(columns), n))
        for k in np.flatnonzero(np.isin(standardization.source[used], list(rows))):
            rate = rows[standardization.source[used[k]]] / standardization.spread[used[k]]
            for position in np.flatnonzero((index == k).any(axis=0)):  # a power has several
                where = np.flatnonzero(index[:, position] == k)
                others = index[where]
                others[:, position] = 0
                values[where] += Products(own, Layout(others)).dense().T * rate
        offset = np.zeros(n)
        for factor in self._encoder.offsets:
            if variable.name in factor.source.variables:
                offset += derivative(factor, table, variable.name, variable.span)
        return Change(columns, values.T, offset)


def is_step(factor: Factor) -> bool:
    """Whether a factor only jumps, and so has no slope."""
    return isinstance(factor, Categorical) or factor.indicator
