"""A fitted model's variables, values that users give for them, and typical rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column, match_levels, read_column
from ..data.labels import read_labels
from ..data.table import Table
from ..design.derivatives import NoSlopeError, derivative
from ..design.predictors import Predictors
from ..design.training import Training
from ..errors import DataError, NotAvailableError, OptionError
from ..formula.expressions import weighted
from ..formula.factors import Categorical, Factor
from ..utils.phrases import listing, suggestion
from ..utils.types import Array
from .counterfactuals import Rewriter, is_step, repeated

_PROBED = 2000  # rows, spread over the data, on which a variable is found to have no slope


@dataclass(frozen=True)
class Variable:
    name: str
    column: Column  # its training values
    factors: list[Factor]  # those that use it, the group terms' included
    states: Column | None  # if it is discrete, the values that it takes, the reference first
    labelled: bool  # whether those are levels, and not the two values of a number

    @cached_property
    def span(self) -> tuple[float, float]:
        values = self.column.values
        return values.min(), values.max()


class Scenarios:
    """What a fitted formula makes of rows that were never observed."""

    def __init__(self, training: Training) -> None:
        self.training, self.spec = training, training.spec
        for factor in [*self.spec.factors, *self.spec.encoder.offsets]:
            if factor.inline_statistic:
                raise NotAvailableError(
                    f"Effects cannot be computed, because {factor.label} takes a statistic of "
                    "whichever rows it is given. Use center() or scale(), or compute the column "
                    "before the fit."
                )
        self.users: dict[str, list[Factor]] = defaultdict(list)
        for factor in self.spec.factors:
            for name in factor.source.variables:
                self.users[name].append(factor)
        self._variables: dict[str, Variable] = {}

    @cached_property
    def rewriters(self) -> list[Rewriter]:
        """For the population's columns, and then for those of each group term."""
        return [Rewriter(self.spec), *(Rewriter(term.predictors) for term in self.spec.groups)]

    def variable(self, name: Any) -> Variable:
        name = str(name)
        if name not in self.spec.schema:
            hint = suggestion(name, self.spec.schema) or f" It has {listing(self.spec.schema)}."
            raise OptionError(f"The model has no variable {name!r}.{hint}")
        if name not in self._variables:
            self._variables[name] = self._describe(name)
        return self._variables[name]

    def _describe(self, name: str) -> Variable:
        column, users = self.training.variables.column(name), self.users.get(name, [])
        own = [
            factor
            for factor in users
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
        columns, counts = dict(fixed), self.training.counts
        free = self.spec.schema.keys() - fixed.keys() - self.spec.groupings
        for variable in map(self.variable, free):
            values = variable.column.values
            if variable.states is not None:
                _, first, codes = np.unique(values, return_index=True, return_inverse=True)
                commonest = first[np.bincount(codes, counts).argmax()]
                columns[variable.name] = repeated(variable.column, commonest, n)
            elif at == "mean":
                columns[variable.name] = Column("number", np.full(n, weighted.mean(values, counts)))
            else:
                median = weighted.quantiles(values, counts, 0.5)
                columns[variable.name] = Column("number", np.full(n, median))
        table = Table(columns, pd.RangeIndex(n))
        return table, self.typical_inputs(self.spec, at, table, fixed)

    def typical_inputs(
        self, predictors: Predictors, at: str, table: Table, fixed: Collection[str]
    ) -> Array:
        """The inputs of the table that `typical` made: the population's, or a group term's."""
        encoder, standardization = predictors.encoder, predictors.standardization
        inputs = predictors.raw_inputs(table, encoder.values(table))
        parts = [(encoder.factors[k].source.variables, rows) for k, _, rows in encoder.encodings]
        parts += [((name,), slice(row, row + 1)) for name, row in predictors.hidden.items()]
        for names, rows in parts if at == "mean" else ():
            if all(name not in fixed and self.variable(name).states is not None for name in names):
                inputs[rows] = standardization.means[rows, None]
        return standardization.apply(inputs)

    def is_flat(self, variable: Variable) -> bool:
        """Whether a continuous variable acts only in jumps, as in floor(age / 10)."""
        if any(factor.source.expression is None for factor in variable.factors):
            return False
        values = variable.column.values
        rows = np.r_[0 : len(values) : 1 + len(values) // _PROBED, values.argmin(), values.argmax()]
        table = self.training.variables.take(rows)
        try:
            return not any(
                derivative(factor, table, variable.name, variable.span).any()
                for factor in variable.factors
                if not is_step(factor)
            )
        except NoSlopeError:
            return False

    def require_predictor(self, name: Any) -> Variable:
        """A variable that can be set: one that does more than group the rows."""
        variable = self.variable(name)
        if variable.name in self.spec.groupings:
            raise OptionError(
                f"{variable.name!r} only groups the rows, and effects and averages are over the "
                "whole population of groups. For particular groups, see random_effects, or give "
                "their rows to get_prediction() or posterior_epred()."
            )
        return variable
