"""From the text of a formula to its response, factors, terms and offsets.

formulaic tokenizes and parses. Its tree is then expanded here, with the algebra of `terms`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from .._typing import Array
from ..errors import DataError, DataWarning, FormulaError
from ..notes import warn
from . import terms as algebra
from .expression import STRING, Expression
from .factors import Source
from .table import Header

_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_PARSER = DefaultFormulaParser()


@dataclass(frozen=True)
class Parsed:
    response: Source
    sources: list[Source]  # the factor with id k is sources[k - 1]
    terms: Array  # in the order of the design's columns
    offsets: list[Source]
    swept: frozenset[str]  # the columns that came in through "."
    edition: int = 2  # 1 for the meanings that a file of format 1 was fitted under

    @cached_property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        used = [*self.sources, *self.offsets]
        return list(dict.fromkeys(name for source in used for name in source.variables))


def parse(
    formula: str, header: Header, context: Mapping[str, Any], rows: int, edition: int = 2
) -> Parsed:
    """Read a formula against the columns of a frame with `rows` rows."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}. It is "
            "the first argument, and the data are the second."
        )
    parsed = _Reader(unicodedata.normalize("NFC", formula), header, context, rows).read()
    return replace(parsed, edition=edition)


class _Reader:
    def __init__(self, formula: str, header: Header, context: Mapping[str, Any], rows: int) -> None:
        self._formula, self._header, self._context, self._rows = formula, header, context, rows
        self._tokens: list[tuple[str, bool]] = []  # each factor's text, and whether it is code
        self._sources: list[Source] = []
        self._ids: dict[tuple[str, bool], int] = {}
        self._swept: set[str] = set()

    def _fail(self, reason: str) -> FormulaError:
        shown = self._formula if len(self._formula) < 200 else self._formula[:200] + "..."
        return FormulaError(f"Cannot use the formula {shown!r}: {reason}")

    def _skeleton(self) -> str:
        """The formula with a placeholder for each factor, so that no name can upset the parser."""
        quoted: list[str] = []

        def hide(match: re.Match) -> str:
            quoted.append(match[0])
            return f" _q{len(quoted) - 1}_ "

        pieces = []
        for token in tokenize(_QUOTED.sub(hide, self._formula)):
            kind, text = token.kind.value, token.token
            if kind in ("name", "python"):
                text = re.sub(r" ?_q(\d+)_ ?", lambda match: quoted[int(match[1])], text)
                if kind == "name" and text[0] in "'\"":
                    raise self._fail(f"{text} is a string. Put a column's name in backticks.")
                self._tokens.append((text.strip("`") if kind == "name" else text, kind != "name"))
                text = f"_f{len(self._tokens) - 1}_"
            elif kind == "operator" and "|" in text:
                raise self._fail(
                    "'|' marks random effects such as (1|g), or a formula in several parts, and "
                    "neither is supported. For a group effect add C(g); Normal(scale={'C(g)': "
                    "'auto'}) then shrinks its levels. For a logical or, write I(a | b)."
                )
            elif kind == "operator" and set(text) & set("<>="):
                raise self._fail(f"a condition must be inside I(), as in I(x {text} 1).")
            elif kind == "operator" and text == "in":
                text = "%in%"
            pieces.append(text)
        return " ".join(pieces)

    def _tree(self) -> Any:
        try:
            skeleton = self._skeleton()
            sides = skeleton.split("~")
            if len(sides) != 2 or not all(side.strip() for side in sides):
                raise self._fail(
                    "it needs one '~', with the response before it and the predictors after, as "
                    "in 'y ~ x1 + x2' or 'y ~ 1'."
                )
            response = sides[0].strip(" ()")
            if not re.fullmatch(r"_f\d+_", response):
                raise self._fail(
                    "there must be one response before the '~'. Fit two responses one at a time; "
                    "for counts write cbind(successes, failures)."
                )
            if re.search(r"_f\d+_ _f\d+_", skeleton):
                raise self._fail(
                    "two names stand side by side. Join terms with '+', and put a name that has "
                    "spaces in backticks, as in `unit price`."
                )
            return _PARSER.get_ast(skeleton).args[1]
        except FormulaicError as error:
            reason = str(error).split("\n")[0]
            reason = re.sub(r"_f(\d+)_", lambda match: self._tokens[int(match[1])][0], reason)
            raise self._fail(f"{reason} A name with punctuation needs backticks.") from error

    def _source(self, text: str, code: bool) -> Source:
        if not code:
            self._header.position(text)
            return Source(text)
        expression = Expression(text, self._header, self._context, self._rows)
        return Source(expression.label, expression)

    def _id(self, source: Source) -> int:
        key = (source.label, source.expression is None)
        if key not in self._ids:
            self._sources.append(source)
            self._ids[key] = len(self._sources)
        return self._ids[key]

    def _leaf(self, text: str) -> Array:
        if text == "1":
            return algebra.INTERCEPT
        if not text.startswith("_f"):
            advice = f"For the column, write `{text}`." if text in self._header else (
                f"To scale a predictor, write I({text} * x)."
            )  # fmt: skip
            raise self._fail(f"the number {text} cannot be a term. {advice}")
        return algebra.singles([self._id(self._source(*self._tokens[int(text[2:-1])]))])

    def _sum(self, node: Any) -> Array:
        """A chain of + and −, without recursion: it may be thousands of terms long."""
        chain = []
        while hasattr(node, "args") and len(node.args) == 2 and node.operator.symbol in "+-":
            chain.append((node.operator.symbol, node.args[1]))
            node = node.args[0]
        parts = [self._expand(node)]
        for symbol, operand in reversed(chain):
            if symbol == "+":
                parts.append(self._expand(operand))
            else:
                parts = [algebra.difference(algebra.union(*parts), self._expand(operand))]
        return algebra.union(*parts)

    def _power(self, base: Any, exponent: Any) -> Array:
        text = getattr(exponent, "token", "")
        if not text.isdecimal() or int(text) < 1:
            raise self._fail(
                "'^' crosses terms and needs a positive whole number. For a power of a variable "
                "use I(), as in I(x^0.5)."
            )
        terms = self._expand(base)
        if len(terms) == 1 and int(text) > 1 and terms[0, 0] and not self._is_dot(base):
            name = ":".join(self._sources[k - 1].label for k in terms[0])
            warn(
                f"In a formula, {name}^{text} (or {name}**{text}) crosses {name} with itself, "
                f"which is just {name}. For the power, write I({name}^{text}).",
                DataWarning,
            )
        return algebra.power(terms, int(text))

    @staticmethod
    def _is_dot(node: Any) -> bool:
        return hasattr(node, "args") and node.operator.symbol == "."

    def _expand(self, node: Any) -> Array:
        if not hasattr(node, "args"):
            return self._leaf(node.token)
        symbol, arguments = node.operator.symbol, node.args
        if self._is_dot(node):
            own = self._response.variables
            names = [name for name in dict.fromkeys(self._header.names) if name not in own]
            self._swept.update(names)
            return algebra.singles([self._id(Source(name)) for name in names])
        if len(arguments) == 1:
            terms = self._expand(arguments[0])
            return terms if symbol == "+" else algebra.NONE
        if symbol in "+-":
            return self._sum(node)
        if symbol in ("**", "^"):
            return self._power(*arguments)
        left, right = (self._expand(argument) for argument in arguments)
        if symbol == ":":
            return algebra.product(left, right)
        if symbol == "*":
            return algebra.union(left, right, algebra.product(left, right))
        return algebra.nest(left, right) if symbol == "/" else algebra.nest(right, left)

    def read(self) -> Parsed:
        tree = self._tree()
        self._response = response = self._source(*self._tokens[0])
        terms = self._expand(tree)
        terms = terms[np.argsort(algebra.degrees(terms).astype(np.int16), kind="stable")]
        is_offset = np.array(
            [False, *(getattr(s.expression, "function", "") == "offset" for s in self._sources)]
        )
        offsets = []
        if is_offset.any():
            marked = is_offset[terms].any(axis=1)
            if np.any(algebra.degrees(terms[marked]) > 1):
                raise self._fail("offset() cannot be part of an interaction. Add it on its own.")
            if marked.sum() < is_offset.sum():
                raise self._fail("an offset cannot be subtracted. Write + offset(-x).")
            offsets = [self._sources[k - 1] for k in terms[marked, 0]]
            terms = terms[~marked]
        if not len(terms):
            raise self._fail("it leaves no coefficient to estimate.")
        used = np.bincount(terms.ravel(), minlength=len(is_offset)) > 0
        used[0] = True
        sources = [source for source, kept in zip(self._sources, used[1:], strict=True) if kept]
        terms = (np.cumsum(used, dtype=np.int32) - 1)[terms]
        parsed = Parsed(response, sources, terms, offsets, frozenset(self._swept))
        self._check(parsed)
        return parsed

    def _check(self, parsed: Parsed) -> None:
        if any(source.label == "Intercept" for source in parsed.sources):
            raise DataError(
                "The data have a column called 'Intercept', which is the name of the model's own "
                "constant. Rename it, or drop it (with '.', write '. - Intercept')."
            )
        own = parsed.response.variables
        if len(own) == 1 and own[0] in parsed.variables:
            raise self._fail(f"the response {own[0]!r} is also among the predictors. Remove it.")
