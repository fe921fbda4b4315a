"""Reads the response: which of two values is the event, the order of several, or counts of two.

Where the data leave the event or the order in doubt, the user is asked to state it, since a wrong
guess would reverse or hide every effect.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.answers import is_negative
from ..data.columns import PLAIN_NUMBER, Column, match_levels, row_label, spelt
from ..data.missing_codes import NONE_ADVICE, is_whole, lost_level_advice, masking_advice
from ..data.roles import Role, check_labels, check_order, codes_in_response
from ..data.similar_labels import describe_look_alikes, look_alikes, merging_code
from ..data.table import Table
from ..data.text_values import UNITS_ADVICE
from ..errors import DataError, DataWarning, OptionError
from ..utils.notes import warn
from ..utils.phrases import listing, suggestion
from ..utils.types import Array
from .checks import check_named_levels, check_numeric_variables
from .expressions.categories import Categories
from .factors import Block, Categorical, Source, declared_levels

Order = bool | tuple[Hashable, ...]

_MOST_LEVELS = 101  # a scale from 0 to 100; each level adds a cutpoint to integrate over


@dataclass(frozen=True)
class Response:
    """The outcome of each cell, which is a row of the table or one outcome of a row of counts."""

    name: str
    y: Array  # the position in `levels` of each cell's outcome, as a float
    levels: tuple[Hashable, ...]  # from lowest to highest; of two, the second is the event
    rows: Array | None = None  # for counts, the table's row that each cell is from
    trials: Array | None = None  # for counts, how many trials each cell holds; never 0

    @property
    def event(self) -> Hashable:
        return self.levels[-1]

    @property
    def ordered(self) -> bool:
        return len(self.levels) > 2


def read_response(
    source: Source, table: Table, event: Any, ordered: Order = False, part: bool = False
) -> Response:
    """Read the response from a table with no missing value.

    A `part` of the data, such as a training fold, keeps the `ordered` levels that it lacks.
    """
    value = source.evaluate(table)
    if isinstance(value, Block):
        if ordered:
            raise DataError(
                f"ordered= needs one column of categories, not {source.label}. For a table of "
                "counts, give each category a row (DataFrame.melt), and pass freq_weights=."
            )
        response = _counts(source.label, value, table, event)
        check_numeric_variables([source], table, Role.COUNT)
        return response
    if isinstance(value, Categories):
        declared = value.levels is not None or value.values.kind == "ordered"
        factor = Categorical(source, value, declared_levels(source.label, value))
        check_named_levels(source, table, factor.levels)
        if ordered is True and value.levels is not None and len(factor.levels) > 1:
            ordered = factor.levels  # stated in the formula, and so beyond doubt
        codes = factor.codes(value.values, table)
        value = Column("ordered" if declared else "category", codes, factor.levels)
    elif source.expression is not None:  # a condition such as I(score > 3) hides its columns
        check_numeric_variables([source], table, Role.RESPONSE)
        check_named_levels(source, table)
    return _categorical(source.label, value, event, ordered, part, table.counts)


def _categorical(
    name: str, column: Column, event: Any, ordered: Order, part: bool, counts: Array | None
) -> Response:
    """Read a response of two values, or of more if they are `ordered`."""
    if not ordered:
        return binary(name, column, event)
    labels = _varied(name, column)
    if ordered is True and len(labels.levels) == 2 and not _has_order(column):
        return binary(name, column, event)
    ranks = _ranks(name, column, ordered, part, counts)
    if len(ranks.levels) == 2:
        return binary(name, ranks, ranks.levels[1] if event is None else event)
    if event is not None:
        raise DataError(
            f"event= does not apply to the ordered response {name!r}, which has "
            f"{len(ranks.levels)} levels. To turn their order round, list them in ordered=; to "
            f"model one against the rest, write I({spelt(name)} == {event!r}) without ordered=."
        )
    return Response(name, ranks.values.astype(float), ranks.levels)


def _varied(name: str, column: Column) -> Column:
    """Return the response as labels, or refuse it if it has only one."""
    labels = column.labelled()
    if len(labels.levels) == 1:
        raise DataError(
            f"The response {name!r} has only one value, {labels.levels[0]!r}, in the rows used. A "
            "probit model needs both outcomes; check the filter that chose these rows, and their "
            f"missing values.{NONE_ADVICE * (column.kind == 'text')}"
        )
    return labels


def _advice_on_many_values(name: str, column: Column, levels: tuple) -> str:
    """Say what to do about a response of more than two values."""
    if alike := look_alikes(levels):
        return (
            "Some differ only in case or spaces, or otherwise look alike: "
            f"{describe_look_alikes(alike)}. Merge them with {merging_code(name, alike)}."
        )
    if column.numeric and min(levels) >= 0 and max(levels) <= 1:
        return (
            "If they are shares of some trials, write cbind(successes, failures), or "
            "cbind(y, n - y) for y events in n trials."
        )
    lone = np.count_nonzero(column.values == column.values[0]) == 1
    if column.kind == "text" and len(levels) == 3 and lone:
        return f"Only the first row has {column.cell(0)!r}.{UNITS_ADVICE}"
    codes = codes_in_response(column.labelled(), None)
    answers = [level for level in levels if level not in codes]
    if len(answers) == 2:
        return masking_advice(name, codes)
    return (
        "If they are grades, pass ordered=True, or the levels from lowest to highest as "
        f"ordered=[...]. Otherwise recode it, or model a condition such as I({name} == "
        f"{answers[-1]!r}); for counts write cbind(successes, failures)."
    )


def binary(name: str, column: Column, event: Any) -> Response:
    """Read a response of two values from a column with no missing value."""
    labels = _varied(name, column)
    levels = labels.levels
    if len(levels) > 2:
        raise DataError(
            f"The response {name!r} must have two values, but has {len(levels):,}: "
            f"{listing(levels)}. {_advice_on_many_values(name, column, levels)}"
        )
    if event is None:
        _check_default_event(name, column, levels)
        chosen = 1
    else:
        chosen = match_levels([event], levels)[0] if isinstance(event, Hashable) else -1
        if chosen < 0:
            raise DataError(
                f"event={event!r} is not a value of the response {name!r}, whose values are "
                f"{listing(levels)}.{suggestion(str(event), map(str, levels))}"
                f"{lost_level_advice([str(event)])}"
            )
    if event is None or not look_alikes(levels):  # to name the event says that the two differ
        check_labels(name, levels, Role.RESPONSE)
    return Response(
        name, (labels.values == chosen).astype(float), (levels[1 - chosen], levels[chosen])
    )


def _check_default_event(name: str, column: Column, levels: tuple) -> None:
    """Refuse or warn if it would be a guess to take the last level as the event."""
    texts = [str(level) for level in levels]
    digits = column.kind == "text" and all(text.strip().lstrip("-").isdecimal() for text in texts)
    if (column.numeric and levels != (0, 1)) or (digits and texts != ["0", "1"]):
        raise DataError(
            f"The response {name!r} has the values {levels[0]!r} and {levels[1]!r}, and either "
            f"could be the event. Say which, with event={levels[1]!r} or event={levels[0]!r}."
        )
    if alike := look_alikes(levels):
        raise DataError(
            f"The two values of the response {name!r} differ only in case or spaces, or otherwise "
            f"look alike: {describe_look_alikes(alike)}. If they really are two outcomes, name one "
            "with event=."
        )
    if is_negative(levels[1], levels[0]):
        warn(
            "negative-event",
            f"The event is {levels[1]!r}, because it comes last among the values of {name!r}, but "
            f"it reads as the absence of {levels[0]!r}. If you mean to model {levels[0]!r}, every "
            f"sign is reversed. Say which you mean, with event={levels[0]!r} or "
            f"event={levels[1]!r}.",
            DataWarning,
        )
    elif column.kind == "text" and texts[0].strip().casefold() > texts[1].strip().casefold():
        warn(
            "similar-labels",
            f"The event is {levels[1]!r}, which sorts after {levels[0]!r} only by case or spaces. "
            "Say which you mean with event=.",
            DataWarning,
        )


def _counts(name: str, block: Block, table: Table, event: Any) -> Response:
    """Read cbind(successes, failures). Each count that is not 0 becomes a cell."""
    counts = block.values
    if len(counts) != 2:
        raise DataError(f"The response {name} has {len(counts)} columns; counts need exactly two.")
    if event is not None:
        raise DataError(f"event= does not apply to {name}, whose first column counts the events.")
    bad = ((counts < 0) | (np.abs(counts - np.round(counts)) > 1e-8)).any(axis=0)
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"{name} must be counts of successes and failures, whole and not negative, but row "
            f"{row_label(table.index, row)} has {counts[0, row]:g} and {counts[1, row]:g}."
        )
    if not counts.any(axis=1).all():
        raise DataError(f"{name} counts only one outcome. A probit model needs both.")
    trials = np.round(counts).T.ravel()
    cells = np.flatnonzero(trials)
    return Response(name, 1.0 - cells % 2, ("failure", "success"), cells // 2, trials[cells])


def read_order(ordered: Any) -> Order:
    """Check the argument `ordered`, and return it as True, False or a tuple of levels."""
    if ordered is None or isinstance(ordered, bool | np.bool_):
        return bool(ordered)
    listed = hasattr(ordered, "__iter__") and not isinstance(ordered, str | bytes | Mapping | Set)
    levels = [v.item() if isinstance(v, np.generic) else v for v in ordered] if listed else []
    if len(levels) < 2 or not all(isinstance(level, Hashable) for level in levels):
        raise OptionError(
            "ordered must be True, False, or a list of two or more levels from lowest to highest, "
            f"not {repr(ordered)[:200]}."
        )
    if len(set(map(str, levels))) < len(levels) or len(set(levels)) < len(levels):
        raise OptionError(f"ordered must name each level once, but it is {listing(levels, 12)}.")
    return tuple(levels)


def _has_order(column: Column) -> bool:
    """Whether its levels were declared to be ordered, or are whole numbers that rise."""
    levels: Any = column.labelled().levels
    return column.kind == "ordered" or (
        all(map(is_whole, levels)) and list(levels) == sorted(levels)
    )


def _ranks(
    name: str, column: Column, ordered: Order, keep_empty: bool, counts: Array | None
) -> Column:
    """Return each row's rank among the levels: those listed in `ordered`, or else the column's."""
    labels = (Column("integer", column.values) if column.kind == "number" else column).labelled()
    if len(labels.levels) > _MOST_LEVELS:
        raise DataError(
            f"The ordered response {name!r} has {len(labels.levels):,} values, and the limit is "
            f"{_MOST_LEVELS}, since each needs a cutpoint. Group them into a few bands with "
            "pd.cut; a measurement is better served by a linear model."
        )
    if isinstance(ordered, tuple):
        declared = ordered
    else:
        _check_unstated_order(name, column, labels, counts)
        declared = column.levels if column.kind == "ordered" else labels.levels
    places = match_levels(labels.levels, declared)
    if unlisted := [level for level, k in zip(labels.levels, places, strict=True) if k < 0]:
        hint = suggestion(str(unlisted[0]), map(str, declared))
        raise DataError(
            f"The response {name!r} has {listing(unlisted)}, which ordered= does not list among "
            f"{listing(declared, 12)}.{hint} List every level, or set such rows to missing."
        )
    ranks = Column("ordered", places[labels.values], tuple(declared))
    if keep_empty:
        return ranks
    ranks = ranks.labelled()
    if empty := [level for level in declared if level not in ranks.levels]:
        warn(
            "empty-category",
            f"No row used has {name} = {listing(empty)}, so that is dropped from its levels and "
            f"gets no probability. Those left are {listing(ranks.levels, 12)}."
            f"{lost_level_advice(empty)}",
            DataWarning,
        )
    return ranks


def _check_unstated_order(name: str, column: Column, labels: Column, counts: Array | None) -> None:
    """Check the order that `ordered=True` takes from the column itself."""
    levels = labels.levels
    if column.numeric and not _has_order(column):
        raise DataError(
            f"The response {name!r} has values that are not whole numbers ({listing(levels)}), so "
            "it may be a measurement. If they are grades, list them from lowest to highest in "
            "ordered=[...]."
        )
    codes = codes_in_response(labels, counts)
    if not _has_order(column):
        digits = all(PLAIN_NUMBER.fullmatch(str(level)) or level in codes for level in levels)
        raise DataError(
            f"The response {name!r} has labels with no stated order ({listing(levels, 12)}), and "
            "the alphabet would be a guess. List its levels from lowest to highest, as in "
            f"ordered=['low', 'medium', 'high']{', or convert it with pd.to_numeric' * digits}."
            + (f" {masking_advice(name, codes)}" if codes else "")
        )
    if codes:
        warn(
            "missing-code",
            f"The ordered response {name!r} has {listing(levels, 12)}, all fitted as grades, but "
            f"{masking_advice(name, codes)} If not, list the levels in ordered=[...].",
            DataWarning,
            name,
        )
    check_labels(name, [level for level in levels if level not in codes], Role.RESPONSE)
    check_order(name, levels, "List the levels from lowest to highest in ordered=[...].")
