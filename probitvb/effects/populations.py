"""The weighted rows that an average runs over."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.labels import one_row_of_each
from ..data.table import Table
from ..design.base import Design
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array
from .counterfactuals import Change, Setting, repeated
from .variables import Scenarios, Variable

_MOST_COMPARED = 40  # variables; rows of more are hardly ever alike, and each costs a pass


@dataclass(frozen=True, eq=False)
class Sample:
    """Some weighted rows, encoded.

    The group terms add the variance u = Σ zᵀΣz to a row's latent. That is linear in the entries
    of the Σs, and `squares` (n, entries) holds what they multiply: the entries of each zzᵀ.
    """

    scenarios: Scenarios
    table: Table
    inputs: list[Array]  # for each of the scenarios' rewriters
    weights: Array
    fixed: frozenset[str]  # the variables that have one value in all the rows

    @cached_property
    def design(self) -> Design:
        return self.scenarios.spec.design(self.inputs[0])

    @cached_property
    def offset(self) -> Array:
        return self.scenarios.spec.encoder.offset(self.table)

    @cached_property
    def _group_designs(self) -> list[Array]:
        pairs = zip(self.scenarios.spec.groups, self.inputs[1:], strict=True)
        return [term.predictors.design(inputs).dense() for term, inputs in pairs]

    def _products(self, left: list[Array], right: list[Array]) -> Array:
        n = len(self.weights)
        parts = [a[:, :, None] * b[:, None, :] for a, b in zip(left, right, strict=True)]
        return np.hstack([np.empty((n, 0)), *(part.reshape(n, -1) for part in parts)])

    @cached_property
    def squares(self) -> Array:
        return self._products(self._group_designs, self._group_designs)

    def moved(self, setting: Setting) -> tuple[Change, Array]:
        """The change in the linear predictor under a setting, and the new `squares`."""
        uniform = self.fixed.issuperset(setting.values)
        change, *others = (
            rewriter.moved(self.table, inputs, setting, uniform)
            for rewriter, inputs in zip(self.scenarios.rewriters, self.inputs, strict=True)
        )
        if not any(len(other.columns) for other in others):
            return change, self.squares
        z = [z + c.dense(z.shape[1]) for z, c in zip(self._group_designs, others, strict=True)]
        return change, self._products(z, z)

    def slope(self, variable: Variable) -> tuple[Change, Array]:
        """The derivatives of the linear predictor and of `squares`."""
        change, *others = (
            rewriter.slope(self.table, inputs, variable.name, variable.span)
            for rewriter, inputs in zip(self.scenarios.rewriters, self.inputs, strict=True)
        )
        z = self._group_designs
        rates = [c.dense(own.shape[1]) for own, c in zip(z, others, strict=True)]
        return change, self._products(z, rates) + self._products(rates, z)


@dataclass(frozen=True, eq=False)
class Population:
    """Some of the training cells, with weights that sum to one; or one typical row."""

    scenarios: Scenarios
    cells: Array
    weights: Array
    fixed: Mapping[str, Column] = field(default_factory=dict)  # held at one value in every row
    at: str = "overall"

    @classmethod
    def of(cls, scenarios: Scenarios, cells: Array | None = None) -> Population:
        """These cells, or all, each weighted by its trials and its weight of either kind."""
        training = scenarios.training
        cells = np.arange(len(training.response.y)) if cells is None else cells
        counts = np.ones(len(cells)) if training.counts is None else training.counts[cells]
        return cls(scenarios, cells, counts / counts.sum())

    @classmethod
    def typical(cls, scenarios: Scenarios, at: str) -> Population:
        return cls(scenarios, np.zeros(1, dtype=np.intp), np.ones(1), at=at)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def wide(self) -> bool:
        return self.scenarios.training.rows.design.wide

    def take(self, rows: Array, weights: Array) -> Population:
        """Some of the rows, in rising order, with weights in proportion to these."""
        return replace(self, cells=self.cells[rows], weights=weights / weights.sum())

    def holding(self, values: Mapping[str, Column]) -> Population:
        return replace(self, fixed={**self.fixed, **values})

    def distinct(self) -> Population:
        """The same average over one of each set of like rows, if that saves a third of them."""
        spec, n = self.scenarios.spec, len(self)
        ignored = {*self.fixed, *spec.groupings}
        names = [name for name in spec.schema if name not in ignored]
        if n == 1 or len(names) > _MOST_COMPARED:
            return self
        codes = np.zeros(n, dtype=np.int64)
        for name in names:
            own, found = pd.factorize(self.scenarios.variable(name).column.values[self.cells])
            if 3 * len(found) <= 2 * n:
                codes, found = pd.factorize(codes * len(found) + own)
            if 3 * len(found) > 2 * n:
                return self
        rows = one_row_of_each(codes)
        order = np.argsort(rows)
        return self.take(rows[order], np.bincount(codes, self.weights)[order])

    def _sample(self, rows: slice) -> Sample:
        scenarios, fixed, weights = self.scenarios, frozenset(self.fixed), self.weights[rows]
        predictors = [rewriter.predictors for rewriter in scenarios.rewriters]
        if self.at != "overall":
            table, own = scenarios.typical(self.at, self.fixed, 1)
            rest = [scenarios.typical_inputs(p, self.at, table, fixed) for p in predictors[1:]]
            return Sample(scenarios, table, [own, *rest], weights, fixed)
        cells = self.cells[rows]
        unbroken = cells[-1] - cells[0] == len(cells) - 1
        variables = scenarios.training.variables
        table = variables.take(slice(cells[0], cells[-1] + 1) if unbroken else cells)
        table = table.replace({k: repeated(v, 0, len(table)) for k, v in self.fixed.items()})
        return Sample(scenarios, table, [p.inputs(table) for p in predictors], weights, fixed)

    def samples(self, width: int) -> Iterator[Sample]:
        """All the rows, in parts that leave room for `width` numbers a row."""
        width = max(width, len(self.scenarios.spec.encoder.input_names))
        for rows in spans(len(self), LARGE_BLOCK // width):
            yield self._sample(rows)
