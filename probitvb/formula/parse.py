"""From the text of a formula to its response, factors, terms, offsets and group terms.

The trees of `syntax` are expanded here, with the algebra of `terms`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from ..errors import DataError, DataWarning, FormulaError
from ..notes import warn
from . import terms as algebra
from .expression import Expression
from .factors import Source
from .syntax import Bar, Syntax, Written
from .table import Header

# Grouping columns are labels anyway, so these wrappers add nothing.
_AS_LABELS = re.compile(r"(?:C|factor|as[._]factor)\((.*)\)")


@dataclass(frozen=True)
class Parsed:
    response: Source
    sources: list[Source]  # the factor with id k is sources[k - 1]
    terms: Array  # in the order of the design's columns
    offsets: list[Source]
    swept: frozenset[str]  # the columns that came in through "."
    edition: int = 2  # 1 for the meanings that a file of format 1 was fitted under
    groups: tuple[ParsedGroup, ...] = ()

    @cached_property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        names = [name for source in (*self.sources, *self.offsets) for name in source.variables]
        names += [name for group in self.groups for name in (*group.effects.variables, *group.by)]
        return list(dict.fromkeys(names))

    @property
    def expressions(self) -> list[Expression]:
        """Every expression of the formula, the response's and the group terms' included."""
        slopes = [source for group in self.groups for source in group.effects.sources]
        sources = [self.response, *self.sources, *self.offsets, *slopes]
        return list(dict.fromkeys(source.expression for source in sources if source.expression))

    @property
    def context(self) -> dict[str, Any]:
        """The caller's objects that the formula names."""
        return {name: value for e in self.expressions for name, value in e.context.items()}


@dataclass(frozen=True)
class ParsedGroup:
    """Effects that vary together over the combinations of the columns `by`."""

    by: tuple[str, ...]
    effects: Parsed  # the left side of the bar

    @property
    def label(self) -> str:
        return ":".join(self.by)


def parse(
    formula: str, header: Header, context: Mapping[str, Any], rows: int, edition: int = 2
) -> Parsed:
    """Read a formula against the columns of a frame with `rows` rows."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}. It is "
            "the first argument, and the data are the second."
        )
    syntax = Syntax(unicodedata.normalize("NFC", formula))
    return _Reader(syntax, header, context, rows, edition).read()


class _Reader:
    """Looks a formula's names up in the data, and puts its parts together."""

    def __init__(
        self, syntax: Syntax, header: Header, context: Mapping[str, Any], rows: int, edition: int
    ) -> None:
        self.syntax, self.header = syntax, header
        self._context, self._rows, self._edition = context, rows, edition
        self._response = self.source(syntax.factors[0])
        self._groupings = [self._grouping(bar) for bar in syntax.bars]

    def source(self, written: Written) -> Source:
        if not written.code:
            self.header.position(written.text)
            return Source(written.text)
        expression = Expression(written.text, self.header, self._context, self._rows)
        return Source(expression.label, expression)

    def others(self) -> list[str]:
        """What "." stands for: the columns that are neither the response nor a grouping."""
        taken = set(self._response.variables).union(*(by for bys in self._groupings for by in bys))
        return [name for name in dict.fromkeys(self.header.names) if name not in taken]

    def _grouping(self, bar: Bar) -> list[tuple[str, ...]]:
        """The columns of each grouping that the right of a bar names: a/b is a, and a:b."""
        side = _Side(self)
        terms = side.expand(bar.grouping)
        for source in side.sources:
            wrapped = _AS_LABELS.fullmatch(source.label)
            inner, name = wrapped[1] if wrapped else source.label, source.variables[0]
            if inner not in (name, f"`{name}`", f"Q({name!r})"):
                raise self.syntax.error(
                    f"{bar.text} groups by {source.label}, but a grouping must be a column. Add "
                    "it to the data; for combinations of two columns write (1 | a:b)."
                )
        names = ([side.sources[k - 1].variables[0] for k in term if k] for term in terms.tolist())
        return [tuple(dict.fromkeys(by)) for by in names if by]

    def _parsed(self, side: _Side, terms: Array, offsets: list[Source]) -> Parsed:
        """These terms, with only the factors that they use."""
        used = np.bincount(terms.ravel(), minlength=len(side.sources) + 1) > 0
        used[0] = True
        sources = [source for source, kept in zip(side.sources, used[1:], strict=True) if kept]
        if any(source.label == "Intercept" for source in sources):
            raise DataError(
                "The data have a column called 'Intercept', which is the name of the model's own "
                "constant. Rename it, or drop it (with '.', write '. - Intercept')."
            )
        terms = algebra.packed((np.cumsum(used, dtype=np.int32) - 1)[terms])
        return Parsed(self._response, sources, terms, offsets, frozenset(side.swept), self._edition)

    def _groups(self) -> Iterator[ParsedGroup]:
        seen: dict[tuple[frozenset[str], frozenset[str]], Bar] = {}
        for bar, groupings in zip(self.syntax.bars, self._groupings, strict=True):
            side = _Side(self)
            terms, offsets = side.terms(bar.effects)
            if offsets:
                raise self.syntax.error(f"an offset has no coefficient to vary in {bar.text}.")
            if not len(terms):
                raise self.syntax.error(f"{bar.text} has no effect to vary. Write (1 | ...).")
            for by in groupings:
                for term in terms.tolist():
                    labels = [side.sources[k - 1].label for k in term if k]
                    if (key := (frozenset(by), frozenset(labels))) in seen:
                        raise self._given_twice(labels, ":".join(by), seen[key], bar)
                    seen[key] = bar
                for block in [terms] if bar.correlated else terms[:, None]:
                    yield ParsedGroup(by, self._parsed(side, block, []))

    def _given_twice(self, labels: list[str], by: str, first: Bar, second: Bar) -> FormulaError:
        effect = f"the effect of {':'.join(labels)}" if labels else "the intercept"
        advice = "Keep one."
        if not labels and first.text != second.text:
            advice += f" A group term has an intercept unless it is removed, as in (0 + x | {by})."
        return self.syntax.error(
            f"{effect} by {by} is given twice, in {first.text} and in {second.text}, and the data "
            f"cannot tell the two apart. {advice}"
        )

    def read(self) -> Parsed:
        side = _Side(self)
        terms, offsets = side.terms(self.syntax.tree)
        if not len(terms):
            advice = " Group effects vary about the model's own, so keep its intercept."
            raise self.syntax.error(
                f"it leaves no coefficient to estimate.{advice * bool(self.syntax.bars)}"
            )
        parsed = replace(self._parsed(side, terms, offsets), groups=tuple(self._groups()))
        own = parsed.response.variables
        if len(own) == 1 and own[0] in parsed.variables:
            raise self.syntax.error(
                f"the response {own[0]!r} is also among the predictors. Remove it."
            )
        return parsed


class _Side:
    """Expands one tree into terms, numbering its factors from 1 as it meets them."""

    def __init__(self, reader: _Reader) -> None:
        self._reader = reader
        self.sources: list[Source] = []
        self.swept: set[str] = set()
        self._ids: dict[tuple[str, bool], int] = {}
        self._bars: list[int] = []  # the ids that stand for group terms

    def terms(self, tree: Any) -> tuple[Array, list[Source]]:
        """The terms that have coefficients, by degree, and the offsets."""
        terms = self.expand(tree)
        terms = terms[np.argsort(algebra.degrees(terms).astype(np.int16), kind="stable")]
        terms, _ = self._set_aside(
            terms,
            self._bars,
            "a group term cannot be part of an interaction. Add it on its own; for a slope that "
            "varies by group, write x + (x | g).",
            "a group term cannot be subtracted. Leave it out.",
        )
        functions = (s.expression and s.expression.function for s in self.sources)
        terms, offsets = self._set_aside(
            terms,
            [k for k, function in enumerate(functions, start=1) if function == "offset"],
            "offset() cannot be part of an interaction. Add it on its own.",
            "an offset cannot be subtracted. Write + offset(-x).",
        )
        return terms, [self.sources[k - 1] for k in offsets]

    def _set_aside(
        self, terms: Array, ids: list[int], if_crossed: str, if_subtracted: str
    ) -> tuple[Array, list[int]]:
        """The other terms, and these factors in their order. Each must be a term by itself."""
        if not ids:
            return terms, []
        marked = np.isin(terms, ids).any(axis=1)
        if np.any(algebra.degrees(terms[marked]) > 1):
            raise self._reader.syntax.error(if_crossed)
        if marked.sum() < len(ids):
            raise self._reader.syntax.error(if_subtracted)
        return terms[~marked], terms[marked, 0].tolist()

    def _id(self, source: Source) -> int:
        key = (source.label, source.expression is None)
        if key not in self._ids:
            self.sources.append(source)
            self._ids[key] = len(self.sources)
        return self._ids[key]

    def _leaf(self, text: str) -> Array:
        syntax = self._reader.syntax
        if text == "1":
            return algebra.INTERCEPT
        if text.startswith("_g"):
            self.sources.append(Source(syntax.bars[int(text[2:-1])].text))
            self._bars.append(len(self.sources))
            return algebra.singles(self._bars[-1:])
        if not text.startswith("_f"):
            advice = f"For the column, write `{text}`." if text in self._reader.header else (
                f"To scale a predictor, write I({text} * x)."
            )  # fmt: skip
            raise syntax.error(f"the number {text} cannot be a term. {advice}")
        return algebra.singles([self._id(self._reader.source(syntax.factors[int(text[2:-1])]))])

    def _sum(self, node: Any) -> Array:
        """A chain of + and −, without recursion: it may be thousands of terms long."""
        chain = []
        while hasattr(node, "args") and len(node.args) == 2 and node.operator.symbol in "+-":
            chain.append((node.operator.symbol, node.args[1]))
            node = node.args[0]
        parts = [self.expand(node)]
        for symbol, operand in reversed(chain):
            if symbol == "+":
                parts.append(self.expand(operand))
            else:
                parts = [algebra.difference(algebra.union(*parts), self.expand(operand))]
        return algebra.union(*parts)

    def _power(self, base: Any, exponent: Any) -> Array:
        text = getattr(exponent, "token", "")
        if not text.isdecimal() or int(text) < 1:
            raise self._reader.syntax.error(
                "'^' crosses terms and needs a positive whole number. For a power of a variable "
                "use I(), as in I(x^0.5)."
            )
        terms = self.expand(base)
        if len(terms) == 1 and int(text) > 1 and terms[0, 0] and not self._is_dot(base):
            name = ":".join(self.sources[k - 1].label for k in terms[0])
            warn(
                f"In a formula, {name}^{text} (or {name}**{text}) crosses {name} with itself, "
                f"which is just {name}. For the power, write I({name}^{text}).",
                DataWarning,
            )
        return algebra.power(terms, int(text))

    @staticmethod
    def _is_dot(node: Any) -> bool:
        return hasattr(node, "args") and node.operator.symbol == "."

    def expand(self, node: Any) -> Array:
        if not hasattr(node, "args"):
            return self._leaf(node.token)
        symbol, arguments = node.operator.symbol, node.args
        if self._is_dot(node):
            names = self._reader.others()
            self.swept.update(names)
            return algebra.singles([self._id(Source(name)) for name in names])
        if len(arguments) == 1:
            terms = self.expand(arguments[0])
            return terms if symbol == "+" else algebra.NONE
        if symbol in "+-":
            return self._sum(node)
        if symbol in ("**", "^"):
            return self._power(*arguments)
        left, right = (self.expand(argument) for argument in arguments)
        if symbol == ":":
            return algebra.product(left, right)
        if symbol == "*":
            return algebra.union(left, right, algebra.product(left, right))
        return algebra.nest(left, right) if symbol == "/" else algebra.nest(right, left)
