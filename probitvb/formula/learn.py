"""Fits a parsed formula to its training rows.

The rows with a missing value are dropped first. Each factor then learns its levels or its
transforms from the rest, and is checked.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from ..data.columns import row_label
from ..data.missing_codes import NONE_ADVICE, lost_level_advice
from ..data.table import Table
from ..errors import DataError, FormulaError
from ..utils.phrases import listing
from ..utils.types import Array
from .checks import absent_levels, check_factor, check_numeric_predictors
from .encoder import Encoder
from .factors import Factor, learn_factor
from .parse import Parsed


class Kept(NamedTuple):
    """Which rows of the caller's data are used, and why the others are not."""

    mask: Array  # over the input's rows
    missing_counts: str = ""  # the columns with the most missing values, and in how many rows


def complete_rows(table: Table, missing: str) -> tuple[Table, Kept]:
    """Drop the rows that have a missing value, or refuse them if `missing` is "raise"."""
    masks = table.missing()
    if masks and missing == "raise":
        name, mask = next(iter(masks.items()))
        others = f" So do {listing(list(masks)[1:])}." if len(masks) > 1 else ""
        raise DataError(
            f"Column {name!r} has missing values: {mask.sum():,} of them, the first in row "
            f"{row_label(table.index, int(mask.argmax()))}.{others} Fill them, or drop their rows "
            f"with missing='drop'.{NONE_ADVICE * (table.column(name).kind == 'text')}"
        )
    complete, keep = table.complete(masks)
    if not len(table):
        raise DataError("The data have no rows.")
    worst = sorted(masks, key=lambda name: -masks[name].sum())
    counts = ", ".join(f"{name!r} in {masks[name].sum():,}" for name in worst[:4])
    if len(worst) > 4:
        counts += ", among others"
    if not len(complete):
        raise DataError(
            f"No rows are left: each of the {len(table):,} has a missing value ({counts}). Fill "
            "those columns, or leave them out of the formula."
        )
    return complete, Kept(keep, counts)


def learn_encoder(
    parsed: Parsed, table: Table, levels: Mapping[str, Sequence[Hashable]]
) -> tuple[Encoder, list[Array]]:
    """Return the encoder of the terms, and each factor's values on the table.

    `levels` fixes the levels of some factors, by their labels.
    """
    factors, values = [], []
    for source in [*parsed.sources, *parsed.offsets]:
        try:
            factor, value = learn_factor(source, table, levels.get(source.label, ()))
        except FormulaError as error:
            if advice := lost_level_advice(absent_levels(source, table)):
                raise FormulaError(f"{error}{advice}") from error
            raise
        check_factor(factor, value, table, source.label in parsed.swept)
        factors.append(factor)
        values.append(value)
    check_numeric_predictors(factors, table)
    count = len(parsed.sources)
    for offset in factors[count:]:
        if type(offset) is not Factor:
            raise FormulaError(f"{offset.label} must be one number for each row.")
    return Encoder(factors[:count], parsed.terms, factors[count:]), values[:count]
