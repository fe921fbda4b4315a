"""Defines the operators of an expression, which do what R's do, row by row, whatever the dtype."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import match_levels
from ...utils.types import Array
from .categories import Categories

LONGEST_SEQUENCE = 1_000_000  # of a:b or seq(); far beyond any list of knots, breaks or levels


class RVector(list):
    """R's vector of constants, as from c(): a list, on which arithmetic is elementwise."""

    @classmethod
    def of(cls, values: Iterable) -> RVector:
        return cls(value.item() if isinstance(value, np.generic) else value for value in values)


def as_number(value: Any) -> Any:
    """Convert truth values to 0 and 1, so that True + True is 2, and refuse what is no number."""
    if isinstance(value, Categories):
        raise ValueError("categories are not numbers")
    if isinstance(value, dict):
        raise ValueError("a basis has several columns. To multiply it by z, write bs(x):z")
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, RVector | range):
        value = np.array(value)
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any) -> Any:
    """Convert 0 and 1 to truth values, and refuse other numbers."""
    if getattr(value, "dtype", None) != np.dtype(bool) and not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ need truth values, or 0 and 1. Write a test, such as x != 0")
    return value.astype(bool) if isinstance(value, pd.Series | np.ndarray) else np.bool_(value)


def plain(value: Any) -> Any:
    """Return the values of declared categories, and any other value as it is."""
    return value.values if isinstance(value, Categories) else value


def _is_numeric(value: Any) -> bool:
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind in "fiub"


def _matched(levels: list, wanted: set) -> Array:
    """Whether each level is wanted, as it is or with a number for its text or the reverse."""
    texts = [value for value in wanted if isinstance(value, str)]
    others = [value for value in wanted if not isinstance(value, str)]
    is_text = np.array([isinstance(level, str) for level in levels], dtype=bool)
    crossed = np.where(is_text, match_levels(levels, others), match_levels(levels, texts)) >= 0
    return crossed | np.array([level in wanted for level in levels], dtype=bool)


def is_among(values: Any, wanted: Any) -> Any:
    """Test each value for membership, as R's %in% does. The number 1 matches the text "1"."""
    wanted = plain(wanted)
    wanted = [wanted] if np.ndim(wanted) == 0 and not isinstance(wanted, set | dict) else wanted
    values = plain(values)
    if _is_numeric(values) and _is_numeric(wanted):
        matches = np.isin(values, wanted)
    else:
        codes, levels = pd.factorize(pd.Series(values), use_na_sentinel=False)
        matches = _matched(levels.tolist(), set(wanted))[codes]
    return pd.Series(matches) if np.ndim(values) else matches.item()


def _equal(left: Any, right: Any) -> Any:
    """Compare row by row. As in R, a number equals its text."""
    if np.ndim(left) == 0:
        left, right = right, left
    if np.ndim(left) == 1 and np.ndim(right) == 0 and not _is_numeric(left) & _is_numeric(right):
        return is_among(left, [right])
    if isinstance(getattr(left, "dtype", None), pd.CategoricalDtype):
        left = left.astype(object)  # pandas compares two only if their levels are the same
    return left == right


def _unequal(left: Any, right: Any) -> Any:
    return np.logical_not(_equal(left, right))


def sequence(start: Any, stop: Any, step: Any) -> RVector:
    """Return start, start + step, and so on as far as stop, forgiving rounding as R does."""
    if any(np.ndim(value) for value in (start, stop, step)):
        raise ValueError("a sequence needs single numbers. For a product of columns write a * b")
    if not step or not 0 <= (steps := (stop - start) / step) <= LONGEST_SEQUENCE:
        raise ValueError(
            f"steps of {step:g} do not lead from {start:g} to {stop:g} in {LONGEST_SEQUENCE:,} "
            "or fewer"
        )
    values = start + np.arange(int(steps + 1e-10) + 1) * step
    return RVector.of(np.minimum(values, stop) if step > 0 else np.maximum(values, stop))


def _colon(start: Any, stop: Any) -> RVector:
    return sequence(start, stop, 1 if np.all(stop >= start) else -1)


def _arithmetic(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a Python operator follow R: floating point throughout, and no arithmetic on text."""

    def apply(left: Any, right: Any) -> Any:
        a, b = as_number(left), as_number(right)
        if isinstance(a, int | float) and isinstance(b, int | float):
            # Python's own numbers would raise at 1/0, turn complex, or grow without end.
            result = float(function(np.float64(a), np.float64(b)))
            whole = isinstance(a + b, int) and function is not operator.truediv
            return int(result) if whole and result.is_integer() and abs(result) <= 2**53 else result
        if function is not operator.add and not all(map(_is_quantity, (a, b))):
            raise ValueError("arithmetic needs numbers, and one side is text or categories")
        if function is operator.pow and np.asarray(a).dtype.kind in "iu":
            a = a * 1.0  # whole numbers refuse negative powers, and overflow in silence
        result = function(a, b)
        constant = all(isinstance(v, RVector) or np.ndim(v) == 0 for v in (left, right))
        return RVector.of(result) if constant and np.ndim(result) == 1 else result

    return apply


def _quotient(a: Any, b: Any) -> Any:
    """Divide as R's %/% does, which keeps infinity where NumPy gives NaN."""
    return np.where(np.isinf(a), a / b, a // b) if np.any(np.isinf(a)) else a // b


def _is_quantity(value: Any) -> bool:
    """Whether a value is not text, judged by its first element."""
    return pd.api.types.infer_dtype(np.ravel(value)[:1]) != "string"


_ARITHMETIC = {
    **dict.fromkeys(("^", "**"), operator.pow),
    **dict.fromkeys(("%%", "%"), operator.mod),
    "%/%": _quotient,
    "//": operator.floordiv,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS |= {"==": _equal, "!=": _unequal}
_PYTHON_TESTS = {
    "in": lambda a, b: a in b,
    "not in": lambda a, b: a not in b,
    "is": operator.is_,
    "is not": operator.is_not,
}
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{sign: _arithmetic(function) for sign, function in _ARITHMETIC.items()},
    **dict.fromkeys(("&", "and"), lambda a, b: as_truth(a) & as_truth(b)),
    **dict.fromkeys(("|", "or"), lambda a, b: as_truth(a) | as_truth(b)),
    **_TESTS,
    **_PYTHON_TESTS,
    "%in%": is_among,
    ":": _colon,
    "@": lambda a, b: as_number(a) @ as_number(b),
    "<<": operator.lshift,
    ">>": operator.rshift,
}


class Chains:
    """Applies chains of operators during one evaluation, and notes comparisons with NaN.

    These have no answer in R. Here they have numpy's, or its opposite if `contrary`; so two
    evaluations show whether any of them mattered.
    """

    def __init__(self, operators: Mapping[str, Callable], contrary: bool = False) -> None:
        self._operators, self._contrary = operators, contrary
        self.met_nan = False

    def __call__(self, first: Any, *rest: Any) -> Any:
        """Evaluate `first, sign, operand, sign, operand, ...`, whose signs bind equally."""
        signs, operands = rest[::2], rest[1::2]
        if signs[0] in _TESTS or signs[0] in _PYTHON_TESTS:  # a < b < c is a < b & b < c
            tests = map(self._test, (first, *operands), signs, operands)
            return reduce(self._operators["&"], tests)
        for sign, operand in zip(signs, operands, strict=True):
            first = self._operators[sign](first, operand)
        return first

    def prefix(self, sign: str, value: Any) -> Any:
        """Apply a sign or a negation to one operand."""
        if sign in ("-", "+"):
            result = -as_number(value) if sign == "-" else +as_number(value)
            return RVector.of(result) if isinstance(value, RVector) else result
        if sign == "~" or not _is_numeric(value):
            return ~as_truth(value)
        return self._test(as_number(value), "==", np.float64(0))

    def _test(self, left: Any, sign: str, right: Any) -> Any:
        """Make one comparison, and note whether it met NaN."""
        if sign[0] in "<>" and Categories in (type(left), type(right)):
            raise ValueError(f"categories cannot be compared with {sign}. List them with %in%")
        if sign in _TESTS and (isinstance(left, dict) or isinstance(right, dict)):
            raise ValueError("a basis has several columns, and cannot be compared")
        left, right = plain(left), plain(right)
        result = self._operators[sign](left, right)
        if sign in _TESTS and np.any(unknown := _is_nan(left) | _is_nan(right)):
            self.met_nan = True
            return result ^ unknown if self._contrary else result
        return result


def _is_nan(value: Any) -> Array:
    return np.isnan(np.asarray(value, dtype=float) if _is_numeric(value) else 0.0)
