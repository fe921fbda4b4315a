"""A fitted model's variables: which are discrete, the values that users give, and typical rows."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column, match_levels, read_column
from ..data.labels import Levels, occurring, read_labels
from ..data.table import Table
from ..design.derivatives import NoSlopeError, derivative
from ..design.predictors import Predictors
from ..design.training import Training
from ..errors import DataError, NotAvailableError, OptionError
from ..formula.expressions import weighted
from ..formula.factors import Categorical, Factor
from ..results.targets import Groups, kept_terms
from ..utils.phrases import listing, suggestion
from ..utils.types import Array
from .counterfactuals import Rewriter, is_step, repeated

_PROBED = 2000  # rows, spread over the data, on which a variable is found to have no slope


@dataclass(frozen=True)
class Variable:
    """One column of the data, as the model uses it."""

    name: str
    factors: list[Factor]  # those that use it, the group terms' included
    states: Column | None  # if it is discrete, the values that it takes, the reference first
    labelled: bool  # whether those are levels, and not the two values of a number
    outline: Column  # training values, among which are all its levels and its extremes
    training: Training

    @cached_property
    def column(self) -> Column:
        """Its value in every training cell."""
        return self.training.variables.column(self.name) if self.training.remote else self.outline

    @cached_property
    def span(self) -> tuple[float, float]:
        """Its least and greatest training values."""
        values = self.outline.values
        return values.min(), values.max()

    @property
    def is_logged(self) -> bool:
        """Whether it is never negative and the formula takes its logarithm, as in log(dose + 1)."""
        logged = rf"\blog(2|10|1p)?\(\s*`?{re.escape(self.name)}`?\s*[),+*/]"
        return any(re.search(logged, factor.label) for factor in self.factors) and self.span[0] >= 0


class Scenarios:
    """A fitted formula's variables, and the means to encode rows that were never observed."""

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
        """One for the population's columns, and then for those of each group term."""
        return [Rewriter(self.spec), *(Rewriter(term.predictors) for term in self.spec.groups)]

    def variable(self, name: Any) -> Variable:
        """Look up a variable by the name that the user gave."""
        name = str(name)
        if name not in self.spec.schema:
            hint = suggestion(name, self.spec.schema) or f" It has {listing(self.spec.schema)}."
            raise OptionError(f"The model has no variable {name!r}.{hint}")
        if name not in self._variables:
            self._variables[name] = self._describe(name)
        return self._variables[name]

    def _describe(self, name: str) -> Variable:
        column, factors = self.training.outline.column(name), self.users.get(name, [])
        states, labelled = _states(name, column, factors, name in self.spec.groupings)
        return Variable(name, factors, states, labelled, column, self.training)

    def read_values(self, name: Any, values: Any) -> Column:
        """Read the user's values for a variable into its training form."""
        variable = self.variable(name)
        name, series = variable.name, pd.Series(values if np.ndim(values) else [values])
        column = (read_labels if name in self.spec.groupings else read_column)(name, series)
        table = Table({name: column}, series.index)
        if table.missing():
            raise DataError(f"The value given for {name!r} is missing.")
        if name not in self.spec.groupings:
            return self.spec.conformed(table).column(name)
        assert variable.states is not None
        levels = occurring(variable.states).levels
        if (unseen := Levels(levels, name).codes(column, len(series)) >= len(levels)).any():
            level = column.cell(int(unseen.argmax()))
            hint = suggestion(str(level), map(str, levels)) or f" It saw {listing(levels)}."
            raise DataError(f"The fit saw no {name} {level!r}, and so has no effect for it.{hint}")
        return column

    def typical(self, at: str, fixed: Mapping[str, Column], n: int) -> tuple[Table, Array]:
        """Make n rows with all but the `fixed` columns at the "mean" or "median", and encode them.

        A discrete variable is at its commonest value, but at the mean a factor of discrete
        variables alone takes its training average: dummies become proportions, as in statsmodels.
        A grouping that is not fixed is left out.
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
        """Encode the table that `typical` made, for the population or for a group term."""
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
        values = variable.outline.values
        rows = np.r_[0 : len(values) : 1 + len(values) // _PROBED, values.argmin(), values.argmax()]
        table = self.training.outline.take(rows)
        try:
            return not any(
                derivative(factor, table, variable.name, variable.span).any()
                for factor in variable.factors
                if not is_step(factor)
            )
        except NoSlopeError:
            return False

    def require_predictor(self, name: Any, groups: Groups = "new") -> Variable:
        """Return a variable that can be set: a predictor, or a grouping that keeps its effects."""
        variable, terms = self.variable(name), self.spec.groups
        kept = any(variable.name in terms[k].by for k in kept_terms(self.spec, groups))
        if variable.name in self.spec.groupings and not kept:
            raise OptionError(
                f"{variable.name!r} only groups the rows, and its fitted effects are unused, so "
                "setting it would change nothing. To use them, pass groups='known'."
            )
        return variable


def _states(
    name: str, column: Column, factors: list[Factor], is_grouping: bool
) -> tuple[Column | None, bool]:
    """Return the `states` of a `Variable`, and whether it is `labelled`."""
    codings = [f for f in factors if isinstance(f, Categorical) and f.source.variables == (name,)]
    is_number = column.numeric and not is_grouping
    if is_number and not codings and len(np.unique(column.values[:100])) > 2:
        return None, False
    labels = column.labelled()
    states = column.take(np.unique(labels.values, return_index=True)[1])
    for factor in codings:
        at = match_levels(labels.levels, factor.levels)
        if np.all(at >= 0):  # the factor's levels are the variable's own values
            return states.take(np.argsort(np.where(at == factor.reference, -1, at))), True
    return (None if is_number and len(labels.levels) != 2 else states), not is_number
