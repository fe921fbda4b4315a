"""Reads the text of a formula into its response, factors, terms, offsets and group terms.

`syntax` checks its shape and `expansion` expands its operators. Here its names are looked up among
the data's columns, and the parts are put together. No value of the data is read.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.table import Header
from ..errors import DataError, FormulaError
from ..utils.types import Array
from . import terms as algebra
from .expansion import Side
from .expressions.editions import EDITIONS, LATEST
from .expressions.expression import Expression
from .expressions.functions import LIBRARIES, library
from .expressions.names import CallerObjects
from .expressions.translation import STRING
from .factors import Source
from .syntax import Bar, Syntax, Written

# Grouping columns are labels anyway, so these wrappers add nothing.
_AS_LABELS = re.compile(r"(?:C|factor|as[._]factor)\((.*)\)")
_STRUCTURE = re.compile(
    r"(us|diag|homdiag|cs|homcs|ar1|hetar1|toep|homtoep|ou|gau|mat|rr|propto)"
    r"\(([^|]+)\|+([^|,]+)(,.*)?\)"
)
_LEVEL_OF = re.compile(rf"([\w.]+|`[^`]*`)\[\s*({STRING}|[\w.]+)\s*\]")


@dataclass(frozen=True)
class Parsed:
    """A formula whose names are all known, but which has learnt nothing from the rows yet."""

    response: Source
    sources: list[Source]  # the factor with id k is sources[k - 1]
    terms: Array  # in the order of the design's columns
    offsets: list[Source]
    swept: frozenset[str]  # the columns that came in through "."
    edition: int = LATEST  # of the rules that it is read by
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
        return CallerObjects(item for e in self.expressions for item in e.context.items())

    def take_levels_from(self, fitted: Sequence[Expression]) -> None:
        """Keep the categories, such as cut()'s bands, of the same formula's fit to more rows."""
        for expression, whole in zip(self.expressions, fitted, strict=True):
            expression.take_levels_from(whole)


@dataclass(frozen=True)
class ParsedGroup:
    """A group term, whose effects vary over the combinations of the columns `by`."""

    by: tuple[str, ...]
    effects: Parsed  # the left side of the bar
    correlated: bool = True  # if not, each of its columns has a variance and no covariance

    @property
    def label(self) -> str:
        return ":".join(self.by)


def require_text(formula: object) -> None:
    """Refuse a formula that is not a string."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}. It is "
            "the first argument, and the data are the second."
        )


def parse(
    formula: str,
    header: Header,
    context: Mapping[str, Any],
    rows: int,
    edition: int = LATEST,
    apart: Collection[str] = (),
) -> Parsed:
    """Read a formula against the columns of a frame with `rows` rows.

    "." leaves out the columns `apart`, such as weights.
    """
    syntax = Syntax(unicodedata.normalize("NFC", formula))
    return _Reader(syntax, header, context, rows, edition, apart).read()


class _Reader:
    """Looks a formula's names up in the data, and puts its parts together."""

    def __init__(
        self,
        syntax: Syntax,
        header: Header,
        context: Mapping[str, Any],
        rows: int,
        edition: int,
        apart: Collection[str],
    ) -> None:
        self._syntax, self._header = syntax, header
        self._context, self._rows, self._edition = context, rows, edition
        self._apart = apart
        self._refuse_level_of(syntax.factors[0])
        self._response = self._source(syntax.factors[0])
        self._groupings = [self._grouping(bar) for bar in syntax.bars]

    def _refuse_level_of(self, response: Written) -> None:
        """Refuse bambi's y['yes'], which here would be a subscript."""
        chosen = _LEVEL_OF.fullmatch(response.text) if response.code else None
        if chosen and chosen[1].strip("`") in self._header:
            level = repr(chosen[2]) if chosen[2].isidentifier() else chosen[2]
            raise self._syntax.error(
                f"to say which value is the event, write {chosen[1]} ~ ... with event={level}."
            )

    def _source(self, written: Written) -> Source:
        if not written.code:
            self._header.position(written.text)
            return Source(written.text)
        self._refuse_covariance_structure(written.text)
        expression = Expression(
            written.text, self._header, self._context, self._rows, self._edition
        )
        return Source(expression.label, expression)

    def _refuse_covariance_structure(self, text: str) -> None:
        """Refuse glmmTMB's diag(x | g) and its like, which here would be a logical or."""
        call = _STRUCTURE.fullmatch(text)
        if not call or (
            call[1] in self._context and library(self._context[call[1]]) not in LIBRARIES
        ):
            return
        effects, grouping = call[2].strip(), call[3].strip()
        way = {"diag": f"({effects} || {grouping})", "us": f"({effects} | {grouping})"}
        raise self._syntax.error(
            f"for {text}, write {way[call[1]]}."
            if call[1] in way
            else f"the covariance structure {call[1]}() is not offered. Group effects are either "
            f"freely correlated, as in {way['us']}, or independent, as in {way['diag']}."
        )

    def _others(self) -> list[str]:
        """Return what "." stands for: the columns that have no other part to play."""
        groupings = [name for bys in self._groupings for by in bys for name in by]
        taken = {*self._response.variables, *groupings, *self._apart}
        return [name for name in dict.fromkeys(self._header.names) if name not in taken]

    def _side(self) -> Side:
        return Side(self._syntax, self._header, self._source, self._others)

    def _grouping(self, bar: Bar) -> list[tuple[str, ...]]:
        """Return the columns of each grouping on the right of a bar: a/b is a, and a:b."""
        side = self._side()
        terms, _ = side.terms(bar.grouping)
        for source in side.sources:
            wrapped = _AS_LABELS.fullmatch(source.label)
            inner, name = wrapped[1] if wrapped else source.label, source.variables[0]
            if inner not in (name, f"`{name}`", f"Q({name!r})"):
                raise self._syntax.error(
                    f"{bar.text} groups by {source.label}, but a grouping must be a column. Add "
                    "it to the data; for combinations of two columns write (1 | a:b)."
                )
        names = ([side.sources[k - 1].variables[0] for k in term if k] for term in terms.tolist())
        return [tuple(dict.fromkeys(by)) for by in names if by]

    def _parsed(self, side: Side, terms: Array, offsets: list[Source]) -> Parsed:
        """Put these terms together with only the factors that they use."""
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
        """Yield a group term for each grouping of each bar, and refuse an effect given twice."""
        seen: dict[tuple[frozenset[str], frozenset[str]], Bar] = {}
        for bar, groupings in zip(self._syntax.bars, self._groupings, strict=True):
            side = self._side()
            terms, offsets = side.terms(bar.effects)
            if offsets:
                raise self._syntax.error(f"an offset has no coefficient to vary in {bar.text}.")
            if not len(terms):
                raise self._syntax.error(f"{bar.text} has no effect to vary. Write (1 | ...).")
            for by in groupings:
                for term in terms.tolist():
                    labels = [side.sources[k - 1].label for k in term if k]
                    if (key := (frozenset(by), frozenset(labels))) in seen:
                        raise self._given_twice(labels, ":".join(by), seen[key], bar)
                    seen[key] = bar
                if bar.correlated or EDITIONS[self._edition].independent_columns:
                    yield ParsedGroup(by, self._parsed(side, terms, []), bar.correlated)
                else:
                    yield from (ParsedGroup(by, self._parsed(side, t, [])) for t in terms[:, None])

    def _given_twice(self, labels: list[str], by: str, first: Bar, second: Bar) -> FormulaError:
        effect = f"the effect of {':'.join(labels)}" if labels else "the intercept"
        advice = "Keep one."
        if not labels and first.text != second.text:
            advice += f" A group term has an intercept unless it is removed, as in (0 + x | {by})."
        return self._syntax.error(
            f"{effect} by {by} is given twice, in {first.text} and in {second.text}, and the data "
            f"cannot tell the two apart. {advice}"
        )

    def read(self) -> Parsed:
        side = self._side()
        terms, offsets = side.terms(self._syntax.tree)
        if not len(terms):
            advice = " Group effects vary about the model's own, so keep its intercept."
            raise self._syntax.error(
                f"it leaves no coefficient to estimate.{advice * bool(self._syntax.bars)}"
            )
        side.compare_with_r()
        parsed = replace(self._parsed(side, terms, offsets), groups=tuple(self._groups()))
        outcome = parsed.response.variables
        if len(outcome) == 1 and outcome[0] in parsed.variables:
            raise self._syntax.error(
                f"the response {outcome[0]!r} is also among the predictors. Remove it."
            )
        return parsed
