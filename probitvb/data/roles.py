"""Checks a column's labels and codes, whatever part it plays in the model.

Every predictor, response, grouping, cluster, stratum and weight is read by `columns.read_column`,
and the rows that are used then come here: labels to `check_labels`, and numbers to `check_numbers`.
So a fault that is looked for in one role is looked for in all. The role decides only which rule
for missing codes applies, and how the warning describes the harm.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from enum import Enum

import numpy as np

from ..errors import DataWarning
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array
from . import missing_codes
from .answers import is_merely_alphabetical
from .columns import Column
from .labels import check_single_precision
from .similar_labels import describe_look_alikes, look_alikes, merging_code
from .table import Table

_MOST_DESCRIBED = 3  # columns in one warning


class Role(Enum):
    """The part that a column plays. The value is what each of its labels stands for."""

    PREDICTOR = "level"
    RESPONSE = "outcome"
    GROUP = "group"
    CLUSTER = "cluster"
    STRATUM = "stratum"
    COUNT = "count"  # a weight, or a number of successes or failures

    @property
    def identifies(self) -> bool:
        """Whether its labels only say which rows belong together."""
        return self in (Role.GROUP, Role.CLUSTER, Role.STRATUM)


def check_labels(name: str, labels: Sequence[Hashable], role: Role) -> None:
    """Warn of the labels of a column that look alike, stand for missing, or have been rounded."""
    if alike := look_alikes(labels):
        warn_of_look_alikes(name, alike, f"Each is taken as a separate {role.value}")
    find = missing_codes.codes_in_identifiers if role.identifies else missing_codes.missing_markers
    if codes := find(labels):
        warn(
            "missing-code",
            f"The rows where {name!r} is {listing(codes[:1])} are taken as one {role.value}, but "
            f"{missing_codes.masking_advice(name, codes)}",
            DataWarning,
            name,
        )
    check_single_precision(name, labels)


def warn_of_look_alikes(name: str, alike: Sequence[Sequence[Hashable]], harm: str) -> None:
    """Warn of these sets of labels of the column `name`, with code that merges them."""
    warn(
        "similar-labels",
        f"{name!r} has labels that look alike: {describe_look_alikes(alike)}. {harm}. If they are "
        f"one, write {merging_code(name, alike)}.",
        DataWarning,
        name,
    )


def check_order(name: str, levels: Sequence[Hashable], remedy: str) -> None:
    """Warn if levels whose order enters the model are merely sorted as text."""
    if is_merely_alphabetical(levels):
        chain = " < ".join(map(repr, levels[:12])) + " < ..." * (len(levels) > 12)
        warn(
            "alphabetical-order",
            f"The levels of {name!r} are taken in the order {chain}, which is only how they sort "
            f"as text. A wrong order can hide or reverse an effect. {remedy}",
            DataWarning,
            name,
        )


def codes_in_response(labels: Column, counts: Array | None) -> list[Hashable]:
    """Return the levels of a response that look like codes for missing, beside two answers."""
    if all(map(missing_codes.is_whole, labels.levels)):
        return [*missing_codes.codes_in_scale(_count_levels(labels, counts))]
    codes = [level for level in labels.levels if missing_codes.says_no_answer(level)]
    return codes if len(labels.levels) - len(codes) >= 2 else []


def _count_levels(labels: Column, counts: Array | None) -> dict[int, float]:
    totals = np.bincount(labels.values, counts).tolist()
    return dict(zip(map(int, labels.levels), totals, strict=True))  # type: ignore[arg-type]


def check_numbers(uses: Mapping[str, str], table: Table, role: Role) -> None:
    """Warn, once for all, of the numeric columns that hold a code for a missing value.

    `uses` maps each column's name to the text of the expressions that use it. One that names a
    code, as `ifelse(age == 999, 0, age)` does, has seen to it.
    """
    descriptions, remedy = [], ""
    for name in _columns_to_search(list(uses), table):
        values = table.column(name).values
        codes = _numeric_codes(values, table.counts, role)
        texts = [f"{code:.10g}" for code in codes]
        if set(texts) - set(re.findall(r"(?<![\w.])-?\d+(?:\.\d*[1-9])?", uses[name])):
            coded = np.isin(values, codes)
            descriptions.append(
                f"{name!r} is {' or '.join(texts)} in {table.describe_rows(coded)}, and otherwise "
                f"from {values[~coded].min():g} to {values[~coded].max():g}"
            )
            remedy = remedy or f"data.replace({{{name!r}: [{', '.join(texts)}]}}, np.nan)"
    if descriptions:
        rest = len(descriptions) - _MOST_DESCRIBED
        more = f"; and so on in {rest:,} more columns" if rest > 0 else ""
        warn(
            "missing-code",
            f"{'; '.join(descriptions[:_MOST_DESCRIBED])}{more}. That looks like a code for a "
            f"missing value, yet it is taken as a {'count' if role is Role.COUNT else 'number'}, "
            f"which can hide or reverse an effect. If it is a code, write {remedy}.",
            DataWarning,
            role.name.lower(),
        )


def _columns_to_search(names: list[str], table: Table) -> Iterator[str]:
    """Yield the few numeric columns whose range ends in a code. Short ones go many at a time."""
    for span in spans(len(names), CACHED_BLOCK // len(table)):
        columns = [table.columns[name].values for name in names[span]]
        block = np.array(columns) if len(columns) > 1 else columns[0][None]
        ends = zip(names[span], block.min(axis=1).tolist(), block.max(axis=1).tolist(), strict=True)
        for name, low, high in ends:
            if missing_codes.may_end_in_code(low, high) and table.column(name).numeric:
                yield name


def _numeric_codes(values: Array, counts: Array | None, role: Role) -> list[float]:
    """Return the codes in a column of numbers, which may be a measurement or a short scale."""
    if role is Role.COUNT:
        return missing_codes.codes_in_measurement(values, None, positive=True)
    codes = missing_codes.codes_in_measurement(values, counts)
    if np.any(values != np.rint(values)):
        return codes
    # Nothing says that this column is a scale, so more evidence is asked than of a response: the
    # codes must recur, and a negative one must not simply continue the other values.
    totals = _count_levels(Column("integer", values).labelled(), counts)
    beside = missing_codes.codes_in_scale(totals)
    beside = [code for code in beside if code < 10 and not (code < 0 and 0 in totals)]
    if sum(totals[code] for code in beside) < missing_codes.RECURS:
        return codes
    return sorted({*codes, *beside})
