"""Fitting a parsed formula to its training rows, with warnings about what looks unintended."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..data.columns import look_alikes, row_label, spelt
from ..data.missing_codes import check_missing_codes
from ..data.table import Table
from ..data.text_values import value_label_advice
from ..errors import DataError, DataWarning, FormulaError
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array
from .encoder import Encoder
from .factors import Factor, learn_factor
from .parse import Parsed

_ID_NAME = re.compile(r"row[._]?names?|index|unnamed: 0|(.*[._ ])?id", re.IGNORECASE)
_FEWEST_IDS = 10  # fewer values may all differ by chance


class Kept(NamedTuple):
    mask: Array  # over the input's rows
    gaps: str = ""  # the columns with the most gaps, and in how many rows


def complete_rows(table: Table, missing: str) -> tuple[Table, Kept]:
    """The rows without a gap; `missing="raise"` refuses any gap."""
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
    worst = sorted(gaps, key=lambda name: -gaps[name].sum())
    counts = ", ".join(
        [f"{name!r} in {gaps[name].sum():,}" for name in worst[:4]] + ["..."] * (len(worst) > 4)
    )
    if not len(complete):
        raise DataError(
            f"No rows are left: each of the {len(table):,} has a missing value ({counts}). Fill "
            "those columns, or leave them out of the formula."
        )
    return complete, Kept(keep, counts)


def learn_encoder(
    parsed: Parsed, table: Table, levels: Mapping[str, Sequence[Hashable]]
) -> tuple[Encoder, list[Array]]:
    """The encoder, and each factor's values on the table. `levels` fixes some factors' levels."""
    factors, values = [], []
    for source in [*parsed.sources, *parsed.offsets]:
        factor, value = learn_factor(source, table, levels.get(source.label, ()))
        if factor.levels:
            _check_levels(factor)
        if source.expression is None:
            _check_column(factor, value, table, source.label in parsed.swept)
        elif not source.expression.rowwise and factor.depends_on_other_rows(table, value):
            factor.inline_statistic = True
            warn(
                "statistic-of-rows",
                f"{factor.label} computes a statistic of the rows at hand, so new data would "
                "change it and predictions would be wrong. Use center() or scale(), which remember "
                "the training values, or compute the column before the fit.",
                DataWarning,
            )
        factors.append(factor)
        values.append(value)
    check_missing_codes(factors, table)
    count = len(parsed.sources)
    for offset in factors[count:]:
        if type(offset) is not Factor:
            raise FormulaError(f"{offset.label} must be one number for each row.")
    return Encoder(factors[:count], parsed.terms, factors[count:]), values[:count]


def _check_column(factor: Factor, values: Array, table: Table, swept: bool) -> None:
    """Warn of a column that is hardly meant as it enters. `swept` says that "." brought it in."""
    name = factor.label
    if factor.levels and (advice := value_label_advice(name, table.column(name))):
        warn(
            "numbers-as-text",
            f"{advice} As it is, each number gets a coefficient of its own; if you mean that, "
            f"write C({spelt(name)}).",
            DataWarning,
        )
    elif swept and _is_id(factor, values):
        warn(
            "id-as-predictor",
            f"Column {name!r} looks like an ID, yet '.' makes it a predictor: nearly every row "
            f"has its own value. Leave it out with '. - {spelt(name)}'.",
            DataWarning,
        )


def _is_id(factor: Factor, values: Array) -> bool:
    """Labels that seldom repeat; or whole numbers that never do, under a name such as "id"."""
    if factor.levels:
        return len(factor.levels) >= _FEWEST_IDS and 2 * len(factor.levels) > len(values)
    if len(values) < _FEWEST_IDS or values[0] % 1 or not _ID_NAME.fullmatch(factor.label):
        return False
    return len(np.unique(values)) == len(values) and not np.any(values % 1)


def _check_levels(factor: Factor) -> None:
    if len(factor.levels) == 1:
        warn(
            "constant-predictor",
            f"{factor.label} is constant: it has the one level {factor.levels[0]!r} in the rows "
            "used, so its effect cannot be estimated. Remove it from the formula.",
            DataWarning,
        )
    if alike := look_alikes(factor.levels):
        warn(
            "similar-labels",
            f"{factor.label} has levels that differ only in case or spaces, in the width of their "
            f"letters or by a full stop: {alike}. They are fitted as separate levels; if they are "
            "one, tidy them with .str.normalize('NFKC').str.strip(' .').str.lower().",
            DataWarning,
        )
