"""Warns of factors that are hardly meant as they enter the model.

The checks of labels and codes themselves are in `data.roles`. This module says which columns of a
formula go to them, and adds the checks that need the formula's text.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from ..data.columns import spelt
from ..data.missing_codes import lost_level_advice
from ..data.roles import Role, check_labels, check_numbers, check_order, warn_of_look_alikes
from ..data.similar_labels import appearance, look_alikes
from ..data.table import Table
from ..data.text_values import value_label_advice
from ..errors import DataWarning
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array
from .expressions.translation import STRING
from .factors import Categorical, Factor, Source

_ID_NAME = re.compile(r"row[._]?names?|index|unnamed: 0|(.*[._ ])?id", re.IGNORECASE)
_FEWEST_IDS = 10  # fewer values may all differ by chance


def check_factor(factor: Factor, values: Array, table: Table, from_dot: bool) -> None:
    """Warn of what is amiss in one predictor. `from_dot` says that "." brought it in."""
    if isinstance(factor, Categorical):
        _check_levels(factor)
    expression = factor.source.expression
    if expression is None:
        _check_plain_column(factor, values, table, from_dot)
        return
    check_named_levels(factor.source, table, factor.levels)
    if not expression.rowwise and factor.depends_on_other_rows(table, values):
        factor.inline_statistic = True
        warn(
            "statistic-of-rows",
            f"{factor.label} computes a statistic of the rows at hand, so new data would change it "
            "and predictions would be wrong. Use center() or scale(), which remember the training "
            "values, or compute the column before the fit.",
            DataWarning,
            factor.label,
        )


def check_numeric_predictors(factors: Iterable[Factor], table: Table) -> None:
    """Look for missing codes in the columns that enter as numbers, in training or in new rows."""
    numeric = [factor.source for factor in factors if not factor.levels]
    check_numeric_variables(numeric, table, Role.PREDICTOR)


def check_numeric_variables(sources: Sequence[Source], table: Table, role: Role) -> None:
    """Look for missing codes in the columns that these factors use."""
    uses = {source.label: "" for source in sources if source.expression is None}
    for source in sources:
        for name in source.variables if source.expression else ():
            uses[name] = f"{uses.get(name, '')} {source.label}"
    check_numbers(uses, table, role)


def absent_levels(source: Source, table: Table) -> list[str]:
    """Return the quoted texts of an expression that no row of its columns of labels has."""
    columns = [table.column(name) for name in source.variables]
    labels = [column.labelled().levels for column in columns if not column.numeric]
    texts = _quoted_texts(source) if labels else []
    return [text for text in texts if not any(text in levels for levels in labels)]


def check_named_levels(source: Source, table: Table, levels: Sequence[Hashable] = ()) -> None:
    """Warn where a quoted label, as in I(g == "a"), misses rows that it is meant to match.

    `levels` are those of the expression's result, if it is categorical.
    """
    if not (texts := _quoted_texts(source)):
        return
    absent = [text for text in absent_levels(source, table) if text not in levels]
    if advice := lost_level_advice(absent):
        warn(
            "level-read-as-missing",
            f"{source.label} names {listing(absent)}, which no row used has.{advice}",
            DataWarning,
            source.label,
        )
    if levels or not (source.expression and source.expression.rowwise):
        return  # the levels have been checked, or the expression may tidy the labels itself
    named = set(map(appearance, texts))
    for name in source.variables:
        if not (column := table.column(name)).numeric:
            sets = look_alikes(column.labelled().levels)
            split = [s for s in sets if appearance(s[0]) in named and not set(s) <= set(texts)]
            if split:
                warn_of_look_alikes(name, split, f"{source.label} tells them apart")


def _quoted_texts(source: Source) -> list[str]:
    texts = []
    for match in re.finditer(rf"`[^`]*`|({STRING})", source.label if source.expression else ""):
        with suppress(ValueError, SyntaxError):  # a name in backticks, or a broken escape
            texts.append(ast.literal_eval(match[1]))
    return texts


def _check_levels(factor: Categorical) -> None:
    if len(factor.levels) == 1:
        warn(
            "constant-predictor",
            f"{factor.label} is constant: it has the one level {factor.levels[0]!r} in the rows "
            "used, so its effect cannot be estimated. Remove it from the formula.",
            DataWarning,
            factor.label,
        )
    # Advice must name a column. A level that the formula quotes is meant as it is.
    name, quoted = factor.label, _quoted_texts(factor.source)
    if len(factor.source.variables) == 1:
        name = factor.source.variables[0]
    marked = [level for level in quoted if lost_level_advice([level])]
    check_labels(name, [level for level in factor.levels if level not in marked], Role.PREDICTOR)
    if factor.uses_order and not set(factor.levels) <= set(quoted):
        check_order(name, factor.levels, "State their order with C(..., levels=[...]).")


def _check_plain_column(factor: Factor, values: Array, table: Table, from_dot: bool) -> None:
    name = factor.label
    if factor.levels and (advice := value_label_advice(name, table.column(name))):
        warn(
            "numbers-as-text",
            f"{advice} As it is, each number gets a coefficient of its own; if you mean that, "
            f"write C({spelt(name)}).",
            DataWarning,
            name,
        )
    elif from_dot and _is_id(factor, values):
        warn(
            "id-as-predictor",
            f"Column {name!r} looks like an ID, yet '.' makes it a predictor: nearly every row "
            f"has its own value. Leave it out with '. - {spelt(name)}'.",
            DataWarning,
            name,
        )


def _is_id(factor: Factor, values: Array) -> bool:
    """Whether labels seldom repeat, or whole numbers never do and have a name such as "id"."""
    if factor.levels:
        return len(factor.levels) >= _FEWEST_IDS and 2 * len(factor.levels) > len(values)
    if len(values) < _FEWEST_IDS or values[0] % 1 or not _ID_NAME.fullmatch(factor.label):
        return False
    return len(np.unique(values)) == len(values) and not np.any(values % 1)
