"""Numbers such as 999 that stand for "missing" in a survey, and would be fitted as values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import DataWarning
from ..formula.factors import Factor
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.notes import warn
from ..utils.types import Array
from .table import Table

_WHOLE = [
    int(digits)
    for size in range(1, 10)
    for digits in (
        "9" * size,
        "8" * size,
        "7" * size,
        "9" * (size - 1) + "8",
        "9" * (size - 1) + "7",
    )
]
_FRACTIONAL = [float("9" * size + end) for size in range(2, 7) for end in (".9", ".99")]
_HIGH = np.unique([*_WHOLE, *_FRACTIONAL])
_LOW = -_HIGH[::-1]
_LAST = frozenset(_HIGH.tolist()) - {7, 8}  # those two are codes only beside 9
_FEWEST_OTHERS = 20  # rows, below which a gap at one end is no surprise
_RECURS = 3  # rows with one extreme value, which a long tail does not give


def check_missing_codes(factors: Sequence[Factor], table: Table) -> None:
    """Warn of the variables that enter as numbers, and hold a usual code far from all else."""
    numeric = [factor.source for factor in factors if not factor.levels]
    names = dict.fromkeys(name for source in numeric for name in source.variables)
    expressions = [source for source in numeric if source.expression]
    found = []
    for name in _ending_in_a_code(list(names), table):
        values = table.column(name).values
        coded = _far_codes(values, table.counts)
        codes = [f"{code:.10g}" for code in np.unique(values[coded])]
        # A formula that names the code, as in ifelse(age == 999, 0, age), has seen to it.
        written = " ".join(source.label for source in expressions if name in source.variables)
        if set(codes) - set(re.findall(r"(?<![\w.])-?\d+(?:\.\d*[1-9])?", written)):
            others = values[~coded]
            text = (
                f"{name!r} is {' or '.join(codes)} in {coded.sum():,} of {len(values):,} rows, and "
                f"otherwise from {others.min():g} to {others.max():g}"
            )
            found.append((text, f"data.replace({{{name!r}: [{', '.join(codes)}]}}, np.nan)"))
    if found:
        more = f"; and so on in {len(found) - 3:,} more columns" if len(found) > 3 else ""
        warn(
            "missing-code",
            f"{'; '.join(text for text, _ in found[:3])}{more}. That looks like a code for a "
            "missing value, yet it is fitted as a number, which can hide or reverse an effect. "
            f"If it is one, make it a gap: {found[0][1]}.",
            DataWarning,
        )


def _ending_in_a_code(names: list[str], table: Table) -> Iterator[str]:
    """The few columns that are worth a closer look. Short ones are searched many at a time."""
    for span in spans(len(names), CACHED_BLOCK // len(table)):
        columns = [table.columns[name].values for name in names[span]]
        block = np.array(columns) if len(columns) > 1 else columns[0][None]
        ends = zip(names[span], block.min(axis=1).tolist(), block.max(axis=1).tolist(), strict=True)
        for name, low, high in ends:
            if (high in _LAST or -low in _LAST) and table.column(name).numeric:
                yield name


def _far_codes(values: Array, counts: Array | None) -> Array:
    """A mask of the rows that hold a code at either end, far from the other values."""
    counts = np.ones(len(values)) if counts is None else counts
    # The codes of one question are of one length, as 997, 998 and 999 are.
    high = np.isin(values, _HIGH) & (values >= 0.75 * values.max())
    low = np.isin(values, _LOW) & (values <= 0.75 * values.min())
    others, far = values[~(high | low)], np.zeros(len(values), dtype=bool)
    if counts[~(high | low)].sum() < _FEWEST_OTHERS or not (width := np.ptp(others)):
        return far
    for rows, sign in (high, 1), (low, -1):
        codes, recurs = sign * values[rows], counts[rows].sum() >= _RECURS
        if not len(codes) or codes.max() not in _LAST:
            continue
        nearest, edge = codes.min(), (sign * others).max()
        # The first bound spares the years 95, 96 and 99, whose range is small too.
        needed = max(nearest / 3, _ranges_away(nearest, recurs) * width)
        only_negative = sign < 0 and others.min() >= 0 and (recurs or nearest > 90)
        if only_negative or nearest - edge >= needed:
            far |= rows
    return far


def _ranges_away(code: float, recurs: bool) -> float:
    """How many ranges of the other values a code must lie from them.

    A count or a score reaches 9 by chance far more often than 99, and 99 more often than 999.
    """
    if code < 10:
        return 1 if recurs else np.inf
    if code < 100:
        return 1 if recurs else 3
    return 0.5 if recurs else 1
