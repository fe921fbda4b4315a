"""The levels of an ordered response, from lowest to highest. The alphabet never decides."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np

from ..errors import DataError, DataWarning, OptionError
from ..notes import warn
from ..phrases import listing, suggestion
from .answers import is_whole, missing_advice, no_answers
from .data.columns import PLAIN_NUMBER, Column, match_levels

Order = bool | tuple[Hashable, ...]

_MOST_LEVELS = 101  # a scale from 0 to 100; each level adds a cutpoint to integrate over


def read_order(ordered: Any) -> Order:
    """The argument `ordered`, checked."""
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


def has_order(column: Column) -> bool:
    """Whether its levels were declared to be ordered, or are whole numbers that rise."""
    levels: Any = column.labelled().levels
    return column.kind == "ordered" or (
        all(map(is_whole, levels)) and list(levels) == sorted(levels)
    )


def ranked(name: str, column: Column, ordered: Order, keep_empty: bool) -> Column:
    """A gapless column as codes into its levels, which are the `ordered` ones or its own."""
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
        _check_own_order(name, column, labels.levels)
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
            f"No row used has {name} = {listing(empty)}, so that is dropped from its levels and "
            f"gets no probability. Those left are {listing(ranks.levels, 12)}.",
            DataWarning,
        )
    return ranks


def _check_own_order(name: str, column: Column, levels: tuple[Hashable, ...]) -> None:
    way = "list its levels from lowest to highest, as in ordered=['low', 'medium', 'high']"
    if column.numeric and not has_order(column):
        raise DataError(
            f"The response {name!r} has values that are not whole numbers ({listing(levels)}), so "
            "it may be a measurement. If they are grades, list them from lowest to highest in "
            "ordered=[...]."
        )
    if not has_order(column):
        digits = all(PLAIN_NUMBER.fullmatch(str(level)) for level in levels)
        other = "convert it with pd.to_numeric" if digits else "make it an ordered categorical"
        raise DataError(
            f"The response {name!r} has labels with no stated order ({listing(levels, 12)}), and "
            f"the alphabet would be a guess. Either {way}, or {other}."
        )
    if codes := no_answers(levels):
        warn(
            f"The ordered response {name!r} has {listing(levels, 12)}, all fitted as grades, but "
            f"{missing_advice(name, codes)} If not, list the levels in ordered=[...].",
            DataWarning,
        )
