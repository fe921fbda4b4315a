"""Group terms such as (1 + x | g): which level each row is in, and what its effects multiply."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..data.columns import Column, look_alikes, spelt
from ..data.labels import Levels, combined, occurring, one_row_of_each
from ..data.table import Table
from ..errors import DataError, DataWarning
from ..formula.learn import learn_encoder
from ..formula.parse import ParsedGroup
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array, Selection
from .predictors import Predictors

_ROUNDING = 1e-9  # standardized inputs that differ by less than this are equal
_NAMES = 1000  # more levels than this are generated codes, in which case may well matter


class Membership(NamedTuple):
    """Some rows as one group term sees them."""

    codes: Array  # (n,) the level's position; new levels are numbered on from the last known one
    inputs: Array  # (n, q) what the level's standardized effects multiply

    def take(self, rows: Selection) -> Membership:
        return Membership(self.codes[rows], self.inputs[rows])


class Grouping:
    """The combinations of some columns that occur in the training rows."""

    def __init__(self, by: tuple[str, ...], table: Table) -> None:
        self.by = by
        columns = [occurring(table.column(name)) for name in by]
        self._columns = [Levels(column.levels) for column in columns]
        self.codes, self.levels = columns[0].values, columns[0].levels
        if len(by) > 1:
            self.codes = combined([column.values for column in columns], sort=True)
            rows = one_row_of_each(self.codes)
            self._members = [column.values[rows] for column in columns]
            texts = (np.array([*map(str, c.levels)], dtype=object)[c.values[rows]] for c in columns)
            self.levels = tuple(map(":".join, zip(*texts, strict=True)))

    def one_row_of_each_level(self) -> dict[str, Column]:
        """Columns from which the same grouping is made again, and which say no more than it."""
        members = self._members if len(self.by) > 1 else [np.arange(len(self.levels))]
        parts = zip(self.by, members, self._columns, strict=True)
        return {name: Column("category", codes, tuple(k.labels)) for name, codes, k in parts}

    def codes_of(self, table: Table) -> Array:
        """For any rows. One with a gap, or without the column, is in a new level of its own."""
        codes = [
            levels.codes(table.columns.get(name), len(table))
            for name, levels in zip(self.by, self._columns, strict=True)
        ]
        if len(codes) == 1:
            return codes[0]
        stacked = [np.concatenate(pair) for pair in zip(self._members, codes, strict=True)]
        return combined(stacked, sort=False)[len(self.levels) :]


class GroupTerm:
    """q effects that vary together over the levels of a factor."""

    def __init__(self, grouping: Grouping, predictors: Predictors) -> None:
        self.grouping, self.predictors = grouping, predictors
        self.factor, self.by, self.levels = ":".join(grouping.by), grouping.by, grouping.levels
        self.names = predictors.encoder.names
        # Effects in data units = transform @ standardized effects.
        self.transform: Array = predictors.standardization.transform.toarray()

    def membership(self, table: Table) -> Membership:
        design = self.predictors.design(self.predictors.inputs(table))
        return Membership(self.grouping.codes_of(table), design.dense())


def learn_groups(
    parsed: Sequence[ParsedGroup],
    table: Table,
    standardize: bool,
    levels: Mapping[str, Sequence[Hashable]],
) -> tuple[tuple[GroupTerm, ...], tuple[Membership, ...]]:
    """The terms, and the training rows' memberships. `levels` fixes those of categorical slopes."""
    groupings = {by: Grouping(by, table) for by in dict.fromkeys(group.by for group in parsed)}
    terms, memberships = [], []
    for group in parsed:
        encoder, values = learn_encoder(group.effects, table, levels)
        predictors = Predictors(encoder, standardize, group.effects.edition)
        inputs = predictors.learn_design(table, values).dense()
        terms.append(GroupTerm(groupings[group.by], predictors))
        memberships.append(Membership(groupings[group.by].codes, inputs))
    return tuple(terms), tuple(memberships)


def check_groups(
    terms: Sequence[GroupTerm], memberships: Sequence[Membership], trials: Array | None
) -> None:
    """Refuse terms whose variances the data cannot tell. A row is `trials` outcomes, or one."""
    pairs = list(zip(terms, memberships, strict=True))
    for term, membership in {term.factor: (term, member) for term, member in pairs}.values():
        _check_levels(term, membership.codes, trials)
    for (first, one), (second, other) in combinations(pairs, 2):
        shared = [name for name in first.names if name in second.names]
        if shared and len(first.levels) == len(second.levels) and _same(one.codes, other.codes):
            raise DataError(
                f"{first.factor} and {second.factor} put the rows into the same "
                f"{len(first.levels):,} groups, so the group effect {listing(shared)} is given "
                "twice, and the data cannot tell the two apart. Keep one."
            )
    with_intercept = {term.factor for term in terms if not term.predictors.encoder.orders.all()}
    for term, membership in pairs:
        _check_slopes(term, membership, term.factor in with_intercept)


def _same(first: Array, second: Array) -> bool:
    """Whether two sets of codes, with equally many values, are one partition."""
    return np.array_equal(second[one_row_of_each(first)][first], second)


def _check_levels(term: GroupTerm, codes: Array, trials: Array | None) -> None:
    if len(term.levels) == 1:
        raise DataError(
            f"The grouping {term.factor} has the one level {term.levels[0]!r} in the rows used, so "
            "there is no variation between groups to estimate. Remove its group term."
        )
    if len(term.levels) == len(codes) and (trials is None or trials.max() <= 1):
        raise DataError(
            f"The grouping {term.factor} has a level for every row ({len(term.levels):,} of them). "
            "With one outcome in each group, a group effect cannot be told from the probit "
            "model's own noise. Group by a column whose values repeat, or remove the term."
        )
    named = len(term.levels) <= _NAMES and isinstance(term.levels[0], str)
    if named and len(term.by) == 1 and (alike := look_alikes(term.levels)):
        warn(
            "similar-labels",
            f"The grouping {term.factor} has levels that look alike: {alike}. They are fitted as "
            "separate groups; if they are one, tidy them with .str.strip().str.lower().",
            DataWarning,
        )


def _check_slopes(term: GroupTerm, membership: Membership, has_intercept: bool) -> None:
    encoder, (codes, inputs) = term.predictors.encoder, membership
    if not encoder.orders.any():
        return
    peers = one_row_of_each(codes)[codes]
    varies = np.array([np.abs(column - column[peers]).max() > _ROUNDING for column in inputs.T])
    idle = (encoder.orders > 0) & ~np.isin(encoder.column_terms, encoder.column_terms[varies])
    if not idle.any():
        return
    factors = encoder.terms[encoder.column_terms[idle.argmax()]]
    slope = ":".join(encoder.factors[k - 1].label for k in factors if k)
    cause = (
        f"{slope} is constant within every level of {term.factor}, so no group has a slope in it"
    )
    by = ":".join(map(spelt, term.by))
    if has_intercept:
        raise DataError(
            f"{cause}. Keep it among the population's terms alone, as in {slope} + (1 | {by})."
        )
    warn(
        "group-slope-constant",
        f"{cause}. As written, the term is a group intercept whose sd depends on {slope}. For a "
        f"plain one, write {slope} + (1 | {by}).",
        DataWarning,
    )
