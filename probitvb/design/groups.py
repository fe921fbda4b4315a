"""Builds group terms such as (1 + x | g): each row's level, and what that level's effects multiply.

A row in level l gets the term zᵀuₗ added to its linear predictor, where z holds the term's inputs
(here 1 and x) and uₗ the level's effects. This module also refuses, or warns of, the terms whose
variances the data cannot inform.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..data.columns import Column, spelt
from ..data.labels import Levels, combined, occurring, one_row_of_each
from ..data.roles import Role, check_labels
from ..data.table import Table
from ..errors import DataError, DataWarning
from ..formula.encoder import Encoder
from ..formula.learn import learn_encoder
from ..formula.parse import ParsedGroup
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array, Selection
from .base import Design
from .predictors import Predictors

_ROUNDING = 1e-9  # standardized inputs that differ by less than this are equal
_EXACT_FIT = 1e-7  # a relative residual of least squares that only rounding can leave


class Membership(NamedTuple):
    """The levels and inputs of some rows, for one group term."""

    codes: Array  # (n,) the level's position; new levels are numbered on from the last known one
    inputs: Array  # (n, q) what the level's standardized effects multiply

    def take(self, rows: Selection) -> Membership:
        return Membership(self.codes[rows], self.inputs[rows])


class Grouping:
    """A grouping factor, whose levels are the combinations of the columns `by` in training."""

    def __init__(self, by: tuple[str, ...], table: Table) -> None:
        self.by = by
        columns = [occurring(table.column(name)) for name in by]
        self.labels = {name: Levels(c.levels, name) for name, c in zip(by, columns, strict=True)}
        self.codes, self.levels = columns[0].values, columns[0].levels
        if len(by) > 1:
            self.codes = combined([column.values for column in columns], sort=True)
            rows = one_row_of_each(self.codes)
            self._members = [column.values[rows] for column in columns]
            self.levels = _joined_labels([column.take(rows) for column in columns])

    def one_row_of_each_level(self) -> dict[str, Column]:
        """Return one row for each level: enough to make the grouping again without the data."""
        members = self._members if len(self.by) > 1 else [np.arange(len(self.levels))]
        parts = zip(self.labels.items(), members, strict=True)
        return {name: Column("category", codes, tuple(k.labels)) for (name, k), codes in parts}

    def look_up(self, table: Table) -> Array:
        """Return the level of each of any rows. One whose label is missing gets a new level."""
        codes = [
            levels.codes(table.columns.get(name), len(table))
            for name, levels in self.labels.items()
        ]
        if len(codes) == 1:
            return codes[0]
        stacked = [np.concatenate(pair) for pair in zip(self._members, codes, strict=True)]
        return combined(stacked, sort=False)[len(self.levels) :]


def _joined_labels(columns: Sequence[Column]) -> tuple[str, ...]:
    """Join each row's labels as "a:b". If two would then be equal, quote those with a colon."""
    for quoted in False, True:
        texts = [
            [repr(text) if quoted and ":" in text else text for text in map(str, column.levels)]
            for column in columns
        ]
        parts = (np.array(t, dtype=object)[c.values] for t, c in zip(texts, columns, strict=True))
        labels = tuple(map(":".join, zip(*parts, strict=True)))
        if len(set(labels)) == len(labels):
            break
    return labels


class GroupTerm:
    """A set of q correlated effects that vary over the levels of a grouping factor.

    `position` is that of its `ParsedGroup` in the formula. One written with `||` makes a term of
    each of its columns.
    """

    def __init__(self, grouping: Grouping, predictors: Predictors, position: int = 0) -> None:
        self.grouping, self.predictors, self.position = grouping, predictors, position
        self.factor, self.by, self.levels = ":".join(grouping.by), grouping.by, grouping.levels
        self.names = predictors.encoder.names
        # Effects in data units = transform @ standardized effects.
        self.transform: Array = predictors.standardization.transform.toarray()

    def membership(self, table: Table) -> Membership:
        """Return the levels and inputs of new rows."""
        design = self.predictors.design(self.predictors.inputs(table))
        return Membership(self.grouping.look_up(table), design.dense())


def learn_groups(
    parsed: Sequence[ParsedGroup],
    table: Table,
    standardize: bool,
    levels: Mapping[str, Sequence[Hashable]],
) -> tuple[tuple[GroupTerm, ...], tuple[Membership, ...]]:
    """Return the terms, and their training rows. `levels` fixes those of categorical slopes."""
    groupings = {by: Grouping(by, table) for by in dict.fromkeys(group.by for group in parsed)}
    terms, memberships = [], []
    for position, group in enumerate(parsed):
        whole, values = learn_encoder(group.effects, table, levels)
        singles = (Encoder(whole.factors, whole.terms, column=j) for j in range(len(whole.index)))
        for encoder in [whole] if group.correlated else singles:
            predictors = Predictors(encoder, standardize, group.effects.edition)
            inputs = predictors.learn_design(table, values).dense()
            terms.append(GroupTerm(groupings[group.by], predictors, position))
            memberships.append(Membership(groupings[group.by].codes, inputs))
    return tuple(terms), tuple(memberships)


def check_groups(
    terms: Sequence[GroupTerm],
    memberships: Sequence[Membership],
    trials: Array | None,
    population: Design | None = None,
) -> None:
    """Check the labels, and that the data can inform each variance.

    Row i holds `trials[i]` outcomes, or one if that is None. `population` is the design of the
    population coefficients.
    """
    pairs = list(zip(terms, memberships, strict=True))
    for term in {term.factor: term for term in terms}.values():
        _check_number_of_levels(term, trials)
    for name, known in {k: v for term in terms for k, v in term.grouping.labels.items()}.items():
        check_labels(name, known.labels, Role.GROUP)
    for first, second in combinations(terms, 2):
        shared = [name for name in first.names if name in second.names]
        if shared and _is_same_partition(first.grouping, second.grouping):
            raise DataError(
                f"{first.factor} and {second.factor} put the rows into the same "
                f"{len(first.levels):,} groups, so the group effect {listing(shared)} is given "
                "twice, and the data cannot tell the two apart. Keep one."
            )
    for factor in dict.fromkeys(term.factor for term in terms):
        _check_slopes([pair for pair in pairs if pair[0].factor == factor])
    if population is not None:
        for term, membership in pairs:
            _check_confounding(term, membership, population)


def _is_same_partition(first: Grouping, second: Grouping) -> bool:
    if len(first.levels) != len(second.levels):
        return False
    return np.array_equal(second.codes[one_row_of_each(first.codes)][first.codes], second.codes)


def _check_number_of_levels(term: GroupTerm, trials: Array | None) -> None:
    if len(term.levels) == 1:
        raise DataError(
            f"The grouping {term.factor} has the one level {term.levels[0]!r} in the rows used, so "
            "there is no variation between groups to estimate. Remove its group term."
        )
    if len(term.levels) == len(term.grouping.codes) and (trials is None or trials.max() <= 1):
        raise DataError(
            f"The grouping {term.factor} has a level for every row ({len(term.levels):,} of them). "
            "With one outcome in each group, a group effect cannot be told from the probit "
            "model's own noise. Group by a column whose values repeat, or remove the term."
        )


def _check_slopes(pairs: Sequence[tuple[GroupTerm, Membership]]) -> None:
    """Check that each slope of one grouping factor varies within some group."""
    varies: dict[str, bool] = {}
    for term, (codes, inputs) in pairs:
        encoder = term.predictors.encoder
        for j in np.flatnonzero(encoder.orders):
            ids = encoder.terms[encoder.column_terms[j]]
            slope = ":".join(encoder.factors[k - 1].label for k in ids if k)
            peers = inputs[one_row_of_each(codes)[codes], j]
            varies[slope] = varies.get(slope) or np.abs(inputs[:, j] - peers).max() > _ROUNDING
    by = ":".join(map(spelt, term.by))
    for slope in [slope for slope in varies if not varies[slope]]:
        cause = (
            f"{slope} is constant within every level of {term.factor}, so no group has a slope "
            "in it"
        )
        if any(not term.predictors.encoder.orders.all() for term, _ in pairs):
            raise DataError(
                f"{cause}. Keep it among the population's terms alone, as in {slope} + (1 | {by})."
            )
        warn(
            "group-slope-constant",
            f"{cause}. As written, the term is a group intercept whose sd depends on {slope}. For "
            f"a plain one, write {slope} + (1 | {by}).",
            DataWarning,
            f"{slope} | {by}",
        )


def _check_confounding(term: GroupTerm, membership: Membership, population: Design) -> None:
    """Warn if the population coefficients can stand in for any values of a group effect.

    They can if the effect's columns, one for each level, lie in the span of their design. A random
    combination of those columns lies in it only if they all do.
    """
    n, p = population.shape
    if not len(term.levels) <= p < n:  # too few coefficients to do so, or enough to fit anything
        return
    effects = np.random.default_rng(0).standard_normal(len(term.levels))[membership.codes]
    in_data_units = membership.inputs @ np.linalg.pinv(term.transform)
    for name, column in zip(term.names, in_data_units.T, strict=True):
        if column.any() and _is_spanned(column * effects, population):
            warn(
                "group-effect-confounded",
                f"The population's terms already give each level of {term.factor} its own "
                f"{'intercept' if name == 'Intercept' else f'slope in {name}'}, so the data say "
                f"nothing of sd({name} | {term.factor}), and its estimate comes from the priors. "
                "Keep either the group effect or those terms, as in (1 | g) or C(g) but not both.",
                DataWarning,
                f"{name} | {term.factor}",
            )


def _is_spanned(target: Array, design: Design) -> bool:
    """Whether some coefficients give the target exactly.

    A subsample that cannot be fitted settles it, which is the usual case. Otherwise the rows that
    the subsample's coefficients miss are added to it, and each such round raises its rank.
    """
    (n, p), tolerance = design.shape, _EXACT_FIT * np.abs(target).max()
    rows = np.sort(np.random.default_rng(0).choice(n, min(n, 2 * p + 50), replace=False))
    while True:
        block = design.take(rows).dense()
        coefficients = linalg.lstsq(block, target[rows], 1e-11, lapack_driver="gelsy")[0]
        if np.abs(block @ coefficients - target[rows]).max() > tolerance:
            return False
        missed = np.setdiff1d(
            np.flatnonzero(np.abs(design.matvec(coefficients) - target) > tolerance), rows
        )
        if not len(missed):
            return True
        rows = np.union1d(rows, missed[:: 1 + len(missed) // (2 * p)])
