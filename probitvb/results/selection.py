"""From the name of a coefficient, a linear combination or weights, to a row of weights."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraintParser

from ..design.spec import Coefficients
from ..errors import FormulaError, OptionError
from ..utils.arguments import require_number
from ..utils.phrases import listing, suggestion
from ..utils.types import Array

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.:])")
_BREAKS = " +-*/()=,"


def position(coefficients: Coefficients, name: Any) -> int:
    """The position of one coefficient."""
    where, is_column = coefficients.locate(str(name))
    if is_column:
        return int(where[0])
    hint = suggestion(str(name), coefficients.names)
    if len(where):
        hint = f" That term's coefficients are {listing(coefficients.names_of(where))}."
    elif str(name).startswith(("sd(", "cor(")):
        hint = " The sds and correlations of group effects are in group_params."
    raise FormulaError(f"The model has no coefficient {name!r}.{hint}")


def positions(coefficients: Coefficients, column: Any) -> Array:
    """The positions for a `column=` argument: a name or a position, several, or a mask."""
    p, found = len(coefficients.orders), []
    if np.shape(column) == (p,) and np.asarray(column).dtype == bool:
        column = coefficients.names_of(np.flatnonzero(column))
    for item in [column] if np.ndim(column) == 0 else column:
        whole = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if whole and not coefficients.locate(str(item))[1]:
            if not 0 <= item < p:
                raise OptionError(f"column={item} is out of range for {p:,} coefficients.")
            found.append(int(item))
        else:
            found.append(position(coefficients, item))
    if not found:
        raise OptionError("column= must name at least one coefficient.")
    return np.array(found)


def combination(coefficients: Coefficients, what: Any) -> tuple[Array, float]:
    """Weights (p,) and a constant."""
    weights, constant = np.zeros(len(coefficients.orders)), 0.0
    if isinstance(what, str):
        if coefficients.locate(what)[1]:
            weights[position(coefficients, what)] = 1
        else:
            constant = _read_combination(coefficients, what, weights)
    elif isinstance(what, Mapping | pd.Series):
        for name, weight in what.items():
            require_number(f"The weight of {name!r}", weight, -np.inf)
            weights[position(coefficients, name)] += weight
    elif (
        np.shape(what) in (weights.shape, (1, len(weights)))
        and np.asarray(what).dtype.kind in "fiub"
    ):
        weights[:] = np.ravel(what)
    else:
        raise OptionError(
            f"Give a coefficient's name, a combination such as 'a - 2*b', or {len(weights):,} "
            f"weights, not an argument of shape {np.shape(what)}."
        )
    if not np.isfinite(weights).all() or not weights.any():
        raise OptionError("The weights of a combination must be finite and not all zero.")
    return weights, constant


def hypotheses(coefficients: Coefficients, given: Any) -> tuple[list[str], Array, Array]:
    """The labels, R (k, p) and q (k,) of Rβ = q, from any form that statsmodels takes."""
    values: Any = 0.0
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0:
        given, values = given
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in given.iterrows()]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    listed = isinstance(given, list | tuple) and len(given) > 0
    several = listed and (isinstance(given[0], str | Mapping) or np.ndim(given[0]) > 0)
    items = [
        part
        for item in (given if several else [given])
        for part in (_statements(coefficients, item) if isinstance(item, str) else [item])
    ]
    read = [combination(coefficients, item) for item in items]
    weights, constants = map(np.array, zip(*read, strict=True))
    values = np.ravel(values)
    usable = values.dtype.kind in "fiu" and len(values) in (1, len(items))
    if not (usable and np.isfinite(values).all()):
        raise OptionError(
            f"In (R, q), q must be a finite number for each of R's {len(items)} rows."
        )
    labels = [item if isinstance(item, str) else f"c{k}" for k, item in enumerate(items)]
    return labels, weights, values - constants


def _statements(coefficients: Coefficients, text: str) -> list[str]:
    """The text cut at its commas, but not at those within names. "a = b = 0" is two statements."""
    found, sides, start, at = [], [], 0, 0
    while at <= len(text):
        mark = text[at : at + 1] or ","
        if mark in ",=":
            sides.append(text[start:at].strip())
            start = at + 1
        if mark == ",":
            found += [" = ".join(pair) for pair in pairwise(sides)] or sides
            sides = []
        if mark == "`" and "`" in text[at + 1 :]:
            at = text.index("`", at + 1) + 1
        else:
            at = at + 1 if mark in _BREAKS else _name_end(coefficients, text, at)
    return found


def _name_end(coefficients: Coefficients, text: str, start: int) -> int:
    """Where the name that begins at `start` ends: the longest known one, or the next operator."""
    ends = [k for k in range(start + 1, len(text) + 1) if k == len(text) or text[k] in _BREAKS]
    for end in reversed(ends):
        if coefficients.is_name(text[start:end]):
            return end
    for end in ends:
        piece = text[start:end]
        balanced = sum(map(piece.count, "([")) == sum(map(piece.count, ")]"))
        if balanced and text[end : end + 1] != "(":
            return end
    return len(text)


def _read_combination(coefficients: Coefficients, text: str, weights: Array) -> float:
    """Names may hold any punctuation, so each becomes a placeholder before formulaic parses."""
    pieces, found, at = [], {}, 0
    while at < len(text):
        if text[at] in _BREAKS:
            piece, end = text[at], at + 1
        elif number := _NUMBER.match(text, at):
            piece, end = np.format_float_positional(float(number[0])), number.end()
        else:
            quoted = text[at] == "`" and "`" in text[at + 1 :]
            end = text.index("`", at + 1) + 1 if quoted else _name_end(coefficients, text, at)
            j = position(coefficients, text[at + quoted : end - quoted])
            piece = f" c{j} "
            found[f"c{j}"] = j
        pieces.append(piece)
        at = end
    # formulaic takes no sign straight after another operator, so "a*-2" becomes "a*(-2)".
    skeleton = re.sub(r"(?<=[-+*/=])\s*([-+]\s*[\w.]+)", r"(\1)", "".join(pieces))
    try:
        matrix, constants = map(
            np.asarray, LinearConstraintParser(list(found)).get_matrix(skeleton)
        )
        if len(matrix) != 1:
            raise ValueError("there must be exactly one")
    except (FormulaicError, RuntimeError, ValueError, ZeroDivisionError) as error:
        raise FormulaError(
            f"Cannot read {text!r} as one linear combination of coefficients, such as 'a - 2*b'."
        ) from error
    weights[list(found.values())] = matrix[0]
    return -float(constants[0])
