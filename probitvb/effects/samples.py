"""A block of weighted rows, encoded for the model, and how a counterfactual changes it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from scipy import sparse

from ..data.columns import Column
from ..data.table import Table
from ..design.base import Design
from ..design.spec import Spec
from ..utils.types import Array
from .counterfactuals import Change, Rewriter, Setting, repeated
from .groups import GroupChoice


@dataclass(frozen=True, eq=False)
class RowEncoder:
    """Turns a table into a `Sample`. It holds no rows, so it can go to a cluster's workers."""

    spec: Spec
    rewriters: list[Rewriter]  # for the population's columns, and then for each group term's
    groups: GroupChoice
    fixed: Mapping[str, Column] = field(default_factory=dict)  # held at one value in every row

    def __call__(self, table: Table, weights: Array, *codes: Array) -> Sample:
        """Encode rows that have these weights, and these levels of the kept group terms."""
        table = table.replace({k: repeated(v, 0, len(table)) for k, v in self.fixed.items()})
        inputs = [rewriter.predictors.inputs(table) for rewriter in self.rewriters]
        return self.assemble(table, inputs, weights, *codes)

    def assemble(self, table: Table, inputs: list[Array], weights: Array, *codes: Array) -> Sample:
        """Make the sample of a table that is already held and encoded."""
        levels = dict(zip(self.groups.levels, codes, strict=True))
        return Sample(self, table, inputs, weights, self.regrouped(table, levels, self.fixed))

    def regrouped(
        self, table: Table, codes: Mapping[int, Array], changed: Collection[str]
    ) -> dict[int, Array]:
        """Return the rows' levels once these variables have changed; −1 for one never fitted."""
        codes = dict(codes)
        for k in codes:
            term = self.groups.terms[k]
            if any(name in changed for name in term.by):
                codes[k] = term.membership(table).codes.copy()
                codes[k][codes[k] >= len(term.levels)] = -1
        return codes


@dataclass(frozen=True, eq=False)
class Sample:
    """Some weighted rows, encoded.

    The linear predictor is `design` β + `effects` b + `offset`. The group terms that are averaged
    over add the variance u = Σ zᵀΣz to a row's latent. That is linear in the entries of the Σs,
    and `squares` (n, entries) holds what they multiply.
    """

    encoder: RowEncoder
    table: Table
    inputs: list[Array]  # for each of the encoder's rewriters
    weights: Array
    codes: Mapping[int, Array]  # for each kept group term, the rows' levels

    @cached_property
    def design(self) -> Design:
        return self.encoder.spec.design(self.inputs[0])

    @cached_property
    def offset(self) -> Array:
        return self.encoder.spec.encoder.offset(self.table)

    @cached_property
    def _group_inputs(self) -> list[Array]:
        pairs = zip(self.encoder.spec.groups, self.inputs[1:], strict=True)
        return [term.predictors.design(inputs).dense() for term, inputs in pairs]

    @cached_property
    def effects(self) -> sparse.csr_matrix | None:
        return self.encoder.groups.design(self._group_inputs, self.codes) if self.codes else None

    @cached_property
    def squares(self) -> Array:
        z = self._group_inputs
        return self.encoder.groups.products(z, z, self.codes, len(self.weights))

    def moved(self, setting: Setting) -> tuple[Change, Array]:
        """Return the change in the linear predictor under a setting, and the new `squares`."""
        encoder, groups, codes = self.encoder, self.encoder.groups, self.codes
        uniform = all(name in encoder.fixed for name in setting.values)
        change, *others = (
            rewriter.moved(self.table, inputs, setting, uniform)
            for rewriter, inputs in zip(encoder.rewriters, self.inputs, strict=True)
        )
        if not set(groups.variables).isdisjoint(setting.variables):
            table = self.table.replace(setting.applied(self.table, setting.variables).columns)
            codes = encoder.regrouped(table, codes, setting.variables)
        elif not any(len(other.columns) for other in others):
            return change, self.squares
        z = [z + c.dense(z.shape[1]) for z, c in zip(self._group_inputs, others, strict=True)]
        if codes:
            change = replace(change, effects=groups.design(z, codes) - self.effects)
        return change, groups.products(z, z, codes, len(self.weights))

    def slope(self, name: str, span: tuple[float, float]) -> tuple[Change, Array]:
        """Return the derivatives of the linear predictor and of `squares` in a variable."""
        change, *others = (
            rewriter.slope(self.table, inputs, name, span)
            for rewriter, inputs in zip(self.encoder.rewriters, self.inputs, strict=True)
        )
        z, groups, codes, n = self._group_inputs, self.encoder.groups, self.codes, len(self.weights)
        rates = [other.dense(term.shape[1]) for term, other in zip(z, others, strict=True)]
        if codes and any(len(other.columns) for other in others):
            change = replace(change, effects=groups.design(rates, codes))
        return change, groups.products(z, rates, codes, n) + groups.products(rates, z, codes, n)
