"""Expands the operators of a formula, such as `a * b` or `.^2`, into a list of terms.

It walks the tree of a right side, or of one side of a bar, with the algebra of `terms`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..data.table import Header
from ..errors import DataWarning
from ..utils.memory import require_coefficients
from ..utils.notes import collecting, warn
from ..utils.phrases import listing
from ..utils.types import Array
from . import terms as algebra
from .factors import Source
from .syntax import Syntax, Written

_OPERATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "-": algebra.difference,
    ":": algebra.product,
    "*": lambda left, right: algebra.union(left, right, algebra.product(left, right)),
    "/": algebra.nest,
    "in": lambda left, right: algebra.nest(right, left),
}


class Side:
    """Expands one tree into terms, numbering its factors from 1 as it meets them."""

    def __init__(
        self,
        syntax: Syntax,
        header: Header,
        source: Callable[[Written], Source],
        others: Callable[[], list[str]],
    ) -> None:
        """`source` makes a factor from its text, and `others` gives the columns of "."."""
        self._syntax, self._header, self._source, self._others = syntax, header, source, others
        self.sources: list[Source] = []
        self.swept: set[str] = set()
        self._ids: dict[Hashable, int] = {}
        self._bars: dict[str, int] = {}  # the id that stands for each group term
        self._expanded = algebra.NONE

    def terms(self, tree: Any) -> tuple[Array, list[Source]]:
        """Return the terms that have coefficients, by degree, and the offsets."""
        self._bound_size(tree)
        terms = self._expanded = self.expand(tree)
        terms = terms[np.argsort(algebra.degrees(terms).astype(np.int16), kind="stable")]
        terms, _ = self._set_aside(
            terms,
            list(self._bars.values()),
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
        """Split off these factors, each of which must be a term by itself, from the other terms."""
        if not ids:
            return terms, []
        marked = np.isin(terms, ids).any(axis=1)
        if np.any(algebra.degrees(terms[marked]) > 1):
            raise self._syntax.error(if_crossed)
        if marked.sum() < len(ids):
            raise self._syntax.error(if_subtracted)
        return terms[~marked], terms[marked, 0].tolist()

    def _id(self, source: Source) -> int:
        """Return a factor's id, which two spellings of one expression share."""
        key = source.expression.identity if source.expression else source.label
        if key not in self._ids:
            self.sources.append(source)
            self._ids[key] = len(self.sources)
        return self._ids[key]

    def _leaf(self, text: str) -> Array:
        """Return the one term of a leaf: the intercept, a factor or a group term."""
        syntax = self._syntax
        if text == "1":
            return algebra.INTERCEPT
        if text.startswith("_g"):
            self._bars[text] = self._id(Source(text))
            return algebra.singles([self._bars[text]])
        if not text.startswith("_f"):
            advice = f"For the column, write `{text}`." if text in self._header else (
                f"To scale a predictor, write I({text} * x)."
            )  # fmt: skip
            raise syntax.error(f"the number {text} cannot be a term. {advice}")
        return algebra.singles([self._id(self._source(syntax.factors[int(text[2:-1])]))])

    def _power(self, base: Any, exponent: Any) -> Array:
        """Expand `base^exponent`, with a warning where a square was surely meant."""
        text = getattr(exponent, "token", "")
        if not re.fullmatch(r"0*[1-9][0-9]{0,17}", text):
            raise self._syntax.error(
                "'^' crosses terms and needs a positive whole number. For a power of a variable "
                "use I(), as in I(x^0.5)."
            )
        terms = self.expand(base)
        if len(terms) == 1 and int(text) > 1 and terms[0, 0] and not _is_dot(base):
            name = ":".join(self.sources[k - 1].label for k in terms[0])
            warn(
                "power-as-crossing",
                f"In a formula, {name}^{text} (or {name}**{text}) crosses {name} with itself, "
                f"which is just {name}. For the power, write I({name}^{text}).",
                DataWarning,
            )
        return algebra.power(terms, int(text))

    def expand(self, node: Any) -> Array:
        """Return all the terms of a tree, in the order written."""
        node, chain = _chain(node)
        parts = [self._operand(node)]  # a sum is made distinct once, not at each of its signs
        for symbol, operand in chain:
            if symbol == "+":
                parts.append(self.expand(operand))
            else:
                left = algebra.union(*parts) if len(parts) > 1 else parts[0]
                parts = [_OPERATIONS[symbol](left, self.expand(operand))]
        return algebra.union(*parts) if len(parts) > 1 else parts[0]

    def _operand(self, node: Any) -> Array:
        """Expand a leaf, a dot, a power, or a tree under a sign."""
        if not hasattr(node, "args"):
            return self._leaf(node.token)
        if _is_dot(node):
            self.swept.update(names := self._others())
            return algebra.singles([self._id(Source(name)) for name in names])
        if len(node.args) == 2:
            return self._power(*node.args)
        terms = self.expand(node.args[0])
        return terms if node.operator.symbol == "+" else algebra.NONE

    def _bound_size(self, node: Any) -> tuple[int, set[str]]:
        """Return a lower bound on a tree's number of terms, and its factors.

        A model that is too large is refused here, before any of its terms is made.
        """
        node, chain = _chain(node)
        if _is_dot(node):
            factors = set(self._others())
            count = len(factors)
        elif hasattr(node, "args"):
            count, factors = self._bound_size(node.args[0])
            count *= node.operator.symbol != "-"
        elif node.token.startswith("_f"):
            count, factors = 1, {self._syntax.factors[int(node.token[2:-1])].text}
        else:
            count, factors = 0, set()
        most = count
        for symbol, operand in chain:
            other, more = self._bound_size(operand)
            shared = len(factors & more)
            if symbol == "-":
                count = 0
            elif symbol == ":":  # each shared factor can at most halve the products
                count = max(count, other) >> shared if shared else count * other
            elif shared:
                count = max(count, other) if symbol in "+*" else 0
            else:
                count += other + count * other * (symbol == "*")
            factors |= more
            most = max(most, count)
        require_coefficients(most)
        return count, factors

    def compare_with_r(self) -> None:
        """Warn where the right side, which `terms` has expanded, would be another model in R."""
        terms = self._expanded
        if self._syntax.removes_intercept_in_brackets and not terms[:, 0].all():
            warn(
                "intercept-in-brackets",
                "A 0 or -1 inside brackets leaves the intercept in the model, though in R it would "
                "remove it. To remove it, write the -1 outside all brackets.",
                DataWarning,
            )
        if self._syntax.r_tree is not None:
            with collecting():
                extra = algebra.difference(terms, self.expand(self._syntax.r_tree))
            if extra.any():
                names = [":".join(self.sources[k - 1].label for k in row if k) for row in extra[:9]]
                warn(
                    "nesting-operator",
                    f"b %in% a is read as a/b, so the model has {listing(names)}, which R's would "
                    "lack. Write a/b to keep that, or a:b for R's meaning.",
                    DataWarning,
                )


def _is_dot(node: Any) -> bool:
    return hasattr(node, "args") and node.operator.symbol == "."


def _chain(node: Any) -> tuple[Any, list[tuple[str, Any]]]:
    """Flatten a chain, which may be too long for recursion, into an operand and signed operands."""
    chain = []
    while len(getattr(node, "args", ())) == 2 and node.operator.symbol not in ("^", "**"):
        chain.append((node.operator.symbol, node.args[1]))
        node = node.args[0]
    return node, chain[::-1]
