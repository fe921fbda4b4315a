"""Fitting a parsed formula to its training rows, with warnings about what looks unintended."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

from .._typing import Array
from ..errors import DataError, DataWarning, FormulaError, listing, warn
from .columns import look_alikes, row_label, spelt
from .encoder import Encoder
from .factors import Factor, learn_factor
from .parse import Parsed
from .table import Table


def complete_rows(table: Table, missing: str) -> tuple[Table, Array]:
    """The rows without a gap, and a mask of them; `missing="raise"` refuses any gap."""
    gaps = table.gaps()
    if gaps and missing == "raise":
        name, where = next(iter(gaps.items()))
        others = f" So do {listing(list(gaps)[1:])}." if len(gaps) > 1 else ""
        raise DataError(
            f"Column {name!r} has missing values: {where.sum():,} of them, the first in row "
            f"{row_label(table.index, int(where.argmax()))}.{others} Fill them, or drop their rows "
            "with missing='drop'."
        )
    complete, keep = table.complete(gaps)
    if not len(table):
        raise DataError("The data have no rows.")
    if not len(complete):
        worst = sorted(gaps, key=lambda name: -gaps[name].sum())[:3]
        counts = ", ".join(f"{name!r} in {gaps[name].sum():,}" for name in worst)
        raise DataError(
            f"No rows are left: each of the {len(table):,} has a missing value ({counts}). Fill "
            "those columns, or leave them out of the formula."
        )
    return complete, keep


def learn_encoder(
    parsed: Parsed, table: Table, levels: Mapping[str, Sequence[Hashable]]
) -> tuple[Encoder, list[Array]]:
    """The encoder, and each factor's values on the table. `levels` fixes some factors' levels."""
    factors, values = [], []
    for source in [*parsed.sources, *parsed.offsets]:
        factor, value = learn_factor(source, table, levels.get(source.label, ()))
        if factor.levels:
            _check_levels(factor, len(table), source.label in parsed.swept)
        if source.expression and factor.depends_on_other_rows(table, value):
            factor.inline_statistic = True
            warn(
                f"{factor.label} computes a statistic of the rows at hand, so new data would "
                "change it and predictions would be wrong. Use center() or scale(), which remember "
                "the training values, or compute the column before the fit.",
                DataWarning,
            )
        factors.append(factor)
        values.append(value)
    count = len(parsed.sources)
    for offset in factors[count:]:
        if type(offset) is not Factor:
            raise FormulaError(f"{offset.label} must be one number for each row.")
    return Encoder(factors[:count], parsed.terms, factors[count:]), values[:count]


def _check_levels(factor: Factor, rows: int, swept: bool) -> None:
    count = len(factor.levels)
    if count == 1:
        warn(
            f"{factor.label} is constant: it has the one level {factor.levels[0]!r} in the rows "
            "used, so its effect cannot be estimated. Remove it from the formula.",
            DataWarning,
        )
    if swept and count >= 10 and 2 * count > rows:
        warn(
            f"Column {factor.label!r} looks like an ID: it has {count:,} different values in "
            f"{rows:,} rows, and '.' gives each a coefficient. Leave it out with "
            f"'. - {spelt(factor.label)}'.",
            DataWarning,
        )
    if alike := look_alikes(factor.levels):
        warn(
            f"{factor.label} has levels that differ only in case or spaces: {alike}. They are "
            "fitted as separate levels; if they are one, tidy them with .str.strip().str.lower().",
            DataWarning,
        )
