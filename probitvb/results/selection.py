"""Reading the user's choice of coefficients, linear combinations and hypotheses.

A choice may be a name, text such as "a - 2*b = 1", weights by name, or a matrix. Each becomes
positions among the coefficients, or rows of weights on them.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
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
_FRACTION = re.compile(r"-?[\d.]+/-?[\d.]+")  # as a cutpoint between two numbers is named
_BREAKS = " +-*/()=,"  # the characters at which a name may end


def position(coefficients: Coefficients, name: Any) -> int:
    """Return the position of one coefficient, or refuse its name with a hint."""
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
    """Return the positions for a `column=` argument: a name or a position, several, or a mask."""
    p, chosen = len(coefficients), []
    if np.shape(column) == (p,) and np.asarray(column).dtype == bool:
        column = coefficients.names_of(np.flatnonzero(column))
    for item in [column] if np.ndim(column) == 0 else column:
        is_integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_integer and not coefficients.locate(str(item))[1]:
            if not 0 <= item < p:
                raise OptionError(f"column={item} is out of range for {p:,} coefficients.")
            chosen.append(int(item))
        else:
            chosen.append(position(coefficients, item))
    if not chosen:
        raise OptionError("column= must name at least one coefficient.")
    return np.array(chosen)


def combination(
    coefficients: Coefficients, what: Any, cutpoints: Sequence[str] = ()
) -> tuple[Array, float]:
    """Return one linear combination's weights and its constant.

    The weights are on the coefficients, and then on any `cutpoints`, which only a name can select.
    """
    names, p = _Names(coefficients, cutpoints), len(coefficients)
    weights, constant = np.zeros(p + len(cutpoints)), 0.0
    if isinstance(what, str):
        if what in cutpoints or coefficients.locate(what)[1]:
            weights[names.position(what)] = 1
        else:
            constant = _read_combination(names, what, weights)
    elif isinstance(what, Mapping | pd.Series):
        for name, weight in what.items():
            require_number(f"The weight of {name!r}", weight, -np.inf)
            weights[names.position(name)] += weight
    elif np.shape(what) in ((p,), (1, p)) and np.asarray(what).dtype.kind in "fiub":
        weights[:p] = np.ravel(what)
    else:
        raise OptionError(
            f"Give a coefficient's name, a combination such as 'a - 2*b', or {p:,} "
            f"weights, not an argument of shape {np.shape(what)}."
        )
    if not np.isfinite(weights).all() or not weights.any():
        raise OptionError("The weights of a combination must be finite and not all zero.")
    return weights, constant


def hypotheses(
    coefficients: Coefficients, stated: Any, cutpoints: Sequence[str] = ()
) -> tuple[list[str], Array, Array]:
    """Return the labels, R and q of Rβ = q, from any form that statsmodels takes.

    R has a column for each coefficient, and then one for each of the `cutpoints`.
    """
    values: Any = 0.0
    if isinstance(stated, tuple) and len(stated) == 2 and np.ndim(stated[0]) > 0:
        stated, values = stated
    if isinstance(stated, pd.DataFrame):
        stated = [row for _, row in stated.iterrows()]
    if isinstance(stated, np.ndarray):
        stated = stated.tolist()
    listed = isinstance(stated, list | tuple) and len(stated) > 0
    several = listed and (isinstance(stated[0], str | Mapping) or np.ndim(stated[0]) > 0)
    names = _Names(coefficients, cutpoints)
    items = [
        part
        for item in (stated if several else [stated])
        for part in (_statements(names, item) if isinstance(item, str) else [item])
    ]
    combinations = [combination(coefficients, item, cutpoints) for item in items]
    weights, constants = map(np.array, zip(*combinations, strict=True))
    values = np.ravel(values)
    usable = values.dtype.kind in "fiu" and len(values) in (1, len(items))
    if not (usable and np.isfinite(values).all()):
        raise OptionError(
            f"In (R, q), q must be a finite number for each of R's {len(items)} rows."
        )
    labels = [item if isinstance(item, str) else f"c{k}" for k, item in enumerate(items)]
    return labels, weights, values - constants


class _Names:
    """The names that text may use: the coefficients', and after them those of any cutpoints."""

    def __init__(self, coefficients: Coefficients, cutpoints: Sequence[str]) -> None:
        self._coefficients, self.cutpoints = coefficients, list(cutpoints)

    def position(self, name: Any) -> int:
        if name in self.cutpoints and not self._coefficients.is_name(name):
            return len(self._coefficients) + self.cutpoints.index(name)
        try:
            return position(self._coefficients, name)
        except FormulaError as error:
            raise FormulaError(f"{error}{self.advice}") from None

    @property
    def advice(self) -> str:
        """How to name a cutpoint, if there are any."""
        if not self.cutpoints:
            return ""
        return (
            f" The cutpoints are {listing(self.cutpoints)}; write one in backticks, as in "
            f"`{self.cutpoints[0]}`."
        )

    def is_cutpoint(self, text: str) -> bool:
        """Whether text outside backticks names a cutpoint. There, "1/2" is a half."""
        return text in self.cutpoints and not _FRACTION.fullmatch(text)

    def end(self, text: str, start: int) -> int:
        """Return where the name at `start` ends: the longest known one, or at the next operator."""
        ends = [k for k in range(start + 1, len(text) + 1) if k == len(text) or text[k] in _BREAKS]
        for end in reversed(ends):
            if self._coefficients.is_name(text[start:end]) or self.is_cutpoint(text[start:end]):
                return end
        for end in ends:
            piece = text[start:end]
            balanced = sum(map(piece.count, "([")) == sum(map(piece.count, ")]"))
            if balanced and text[end : end + 1] != "(":
                return end
        return len(text)


def _statements(names: _Names, text: str) -> list[str]:
    """Cut text at its commas, but not at those within names. "a = b = 0" is two statements."""
    statements, sides, start, at = [], [], 0, 0
    while at <= len(text):
        mark = text[at : at + 1] or ","
        if mark in ",=":
            sides.append(text[start:at].strip())
            start = at + 1
        if mark == ",":
            statements += [" = ".join(pair) for pair in pairwise(sides)] or sides
            sides = []
        if mark == "`" and "`" in text[at + 1 :]:
            at = text.index("`", at + 1) + 1
        else:
            at = at + 1 if mark in _BREAKS else names.end(text, at)
    return statements


def _with_placeholders(names: _Names, text: str) -> tuple[str, dict[str, int]]:
    """Replace each name, which may hold any punctuation, by one that formulaic can parse.

    Returns the new text, and the position that each placeholder stands for.
    """
    pieces, placeholders, at = [], {}, 0
    while at < len(text):
        if text[at] in _BREAKS:
            pieces.append(text[at])
            at += 1
            continue
        quoted = text[at] == "`" and "`" in text[at + 1 :]
        end = text.index("`", at + 1) + 1 if quoted else names.end(text, at)
        number = _NUMBER.match(text, at)
        if number and not names.is_cutpoint(text[at:end]):
            pieces.append(np.format_float_positional(float(number[0])))
            end = number.end()
        else:
            j = names.position(text[at + quoted : end - quoted])
            pieces.append(f" c{j} ")
            placeholders[f"c{j}"] = j
        at = end
    # formulaic takes no sign straight after another operator, so "a*-2" becomes "a*(-2)".
    return re.sub(r"(?<=[-+*/=])\s*([-+]\s*[\w.]+)", r"(\1)", "".join(pieces)), placeholders


def _read_combination(names: _Names, text: str, weights: Array) -> float:
    """Write the weights of a combination such as "a - 2*b + 1", and return its constant."""
    skeleton, placeholders = _with_placeholders(names, text)
    try:
        parser = LinearConstraintParser(list(placeholders))
        matrix, constants = map(np.asarray, parser.get_matrix(skeleton))
        if len(matrix) != 1 or not placeholders:
            raise ValueError("there must be exactly one, and it must name something")
    except (FormulaicError, RuntimeError, ValueError, ZeroDivisionError) as error:
        raise FormulaError(
            f"Cannot read {text!r} as one linear combination of coefficients, such as "
            f"'a - 2*b'.{names.advice}"
        ) from error
    weights[list(placeholders.values())] = matrix[0]
    return -float(constants[0])
