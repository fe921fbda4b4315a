"""Parses the text of a formula into trees: one of its right side, and two for each group term.

formulaic tokenizes and parses, but sees only placeholders, so that no name can upset it: `_f3_`
for the factor `Syntax.factors[3]`, and `_g0_` for the group term `Syntax.bars[0]`.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from ..errors import FormulaError
from .expressions.names import shortened
from .expressions.translation import STRING

_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_PARSER = DefaultFormulaParser()
_DEEPEST = 200  # brackets within brackets: Python's own limit, and well within its stack
_BARS = ("|", "||")
_GROUPING = ("(", ")", ":", "/", "+", "*", "%in%")


class Written(NamedTuple):
    """A factor as the formula has it."""

    text: str
    code: bool  # an expression, rather than a column's name


class Bar(NamedTuple):
    """A group term: `(effects | grouping)`, or with `||` if the effects are not `correlated`."""

    text: str
    effects: Any
    grouping: Any
    correlated: bool


class Syntax:
    """A formula whose shape is sound. Its names have not been looked up."""

    def __init__(self, formula: str) -> None:
        self._formula = formula
        self.factors: list[Written] = []  # the first is the response
        self.bars: list[Bar] = []
        right = self._without_bars(self._right_side(self._pieces()))
        self.tree = self._tree(right)
        self.r_tree = self._tree(_as_r_reads(right)) if "%in%" in right else None
        self.removes_intercept_in_brackets = _removes_intercept_in_brackets(right)

    def error(self, reason: str) -> FormulaError:
        """Return an error that quotes the formula."""
        return FormulaError(f"Cannot use the formula {shortened(self._formula)!r}: {reason}")

    def _spelt(self, skeleton: str) -> str:
        """Write the placeholders out again, for a message."""
        skeleton = re.sub(r"(?<=[(:/]) | (?=[):/])", "", skeleton)
        lists: dict[str, list] = {"f": self.factors, "g": self.bars}
        return re.sub(r"_([fg])(\d+)_", lambda m: lists[m[1]][int(m[2])].text, skeleton)

    def _pieces(self) -> list[str]:
        """Return the tokens, with a placeholder for each factor."""
        quoted: list[str] = []
        mark = "_q"  # strings and backticked names hide behind it, so no name may contain it
        while mark in self._formula:
            mark += "q"

        def hide(match: re.Match) -> str:
            quoted.append(match[0])
            return f" {mark}{len(quoted) - 1}_ "

        def show(text: str) -> str:
            return re.sub(rf" ?{mark}([0-9]+)_ ?", lambda match: quoted[int(match[1])], text)

        try:
            tokens = list(tokenize(_QUOTED.sub(hide, self._formula)))
        except FormulaicError as error:
            raise self._unreadable(str(error)) from error
        pieces = []
        for token in tokens:
            kind, text = token.kind.value, token.token
            if kind in ("name", "python"):
                text = show(text)
                if kind == "name" and text[0] in "'\"":
                    raise self.error(f"{text} is a string. Put a column's name in backticks.")
                code = kind != "name"
                self.factors.append(Written(text if code else text.strip("`"), code))
                pieces.append(f"_f{len(self.factors) - 1}_")
            elif kind == "operator" and text != "in" and re.search(r"\w", text):
                raise self.error(f"%{show(text)}% does not join terms. Put arithmetic inside I().")
            elif kind == "operator" and set(text) & set("<>="):
                raise self.error(f"a condition must be inside I(), as in I(x {text} 1).")
            elif kind == "operator":  # signs that touch come as one token
                pieces += ["%in%"] if text == "in" else filter(None, re.split(r"(\|+|~)", text))
            else:
                pieces.append(text)
        self._check_brackets(pieces)
        return [{"[": "(", "]": ")"}.get(piece, piece) for piece in pieces]

    def _check_brackets(self, pieces: list[str]) -> None:
        opened: list[str] = []
        for piece in pieces:
            if piece in ("(", "["):
                opened.append(piece)
            elif piece in (")", "]") and not (opened and opened.pop() + piece in ("()", "[]")):
                raise self.error(f"a '{piece}' closes no bracket.")
            if len(opened) > _DEEPEST:
                raise self.error(f"its brackets are nested more than {_DEEPEST} deep.")
        if opened:
            raise self.error("a bracket is opened and never closed.")

    def _right_side(self, pieces: list[str]) -> list[str]:
        """Return the tokens after the "~", once the left side is known to be one response."""
        if pieces.count("~") != 1 or "~" in (pieces[0], pieces[-1]):
            raise self.error(
                "it needs one '~', with the response before it and the predictors after, as in "
                "'y ~ x1 + x2' or 'y ~ 1'."
            )
        left, right = pieces[: pieces.index("~")], pieces[pieces.index("~") + 1 :]
        if "|" in left:
            raise self.error(self._addition_advice(left))
        if "/" in left:
            raise self.error(
                "a share cannot be the response, since it hides how many trials it is of. Write "
                "cbind(successes, failures), or cbind(y, n - y) for y events in n trials."
            )
        if " ".join(left).strip(" ()") != "_f0_" or left.count("(") != left.count(")"):
            raise self.error(
                "there must be one response before the '~'. Fit two responses one at a time; for "
                "counts write cbind(successes, failures)."
            )
        if re.search(r"_f\d+_ _f\d+_", " ".join(right)):
            raise self.error(
                "two names stand side by side. Join terms with '+', and put a name that has "
                "spaces in backticks, as in `unit price`."
            )
        return right

    def _addition_advice(self, left: list[str]) -> str:
        """Say what to write for brms's `y | trials(n)` and `y | weights(w)`."""
        response, _, addition = self._spelt(" ".join(left)).partition(" | ")
        if trials := re.fullmatch(r"trials\((.+)\)", addition):
            size = trials[1] if re.fullmatch(r"[\w.]+|`[^`]*`", trials[1]) else f"({trials[1]})"
            return f"for successes out of trials write cbind({response}, {size} - {response}) ~ ..."
        return (
            "the response takes no '|'. For counts write cbind(successes, failures), and for "
            "weights pass freq_weights= or sampling_weights=."
        )

    def _without_bars(self, pieces: list[str]) -> list[str]:
        """Move each bracket that holds a bar to `bars`, and leave a placeholder for it."""
        kept: list[str] = []
        opened: list[int] = []  # where each open bracket stands in `kept`
        barred: set[int] = set()
        for piece in pieces:
            kept.append(piece)
            if piece == "(":
                opened.append(len(kept) - 1)
            elif piece[0] == "|":
                if not opened:
                    raise self.error(
                        "'|' belongs in a group term, which needs its own brackets, as in 'y ~ x "
                        "+ (1 | g)'. For a fixed effect of each group add C(g), and for a logical "
                        "or write I(a | b)."
                    )
                barred.add(opened[-1])
            elif piece == ")" and (start := opened.pop()) in barred:
                barred.remove(start)
                self.bars.append(self._bar(kept[start + 1 : -1]))
                kept[start:] = [f"_g{len(self.bars) - 1}_"]
        return kept

    def _bar(self, pieces: list[str]) -> Bar:
        """Parse the tokens inside the brackets of one group term."""
        text = self._spelt(f"({' '.join(pieces)})")
        at, *more = (k for k, piece in enumerate(pieces) if piece[0] == "|")
        if more or pieces[at] not in _BARS or any(piece.startswith("_g") for piece in pieces):
            raise self.error(
                f"{text} has more than one bar. Give each group term its own brackets, as in "
                "(1 | a) + (1 | b); for b within a, write (1 | a/b)."
            )
        effects, grouping = pieces[:at], pieces[at + 1 :]
        if not effects or not grouping:
            raise self.error(
                f"{text} needs effects before the bar and a grouping column after it, as in "
                "(1 | g) or (1 + x | g)."
            )
        if not all(piece.startswith("_f") or piece in _GROUPING for piece in grouping):
            raise self.error(
                f"in {text}, only grouping columns may follow the bar, as in (1 | g), (1 | a/b) "
                "or (1 | a:b)."
            )
        return Bar(text, self._tree(effects), self._tree(grouping), pieces[at] == "|")

    def _tree(self, pieces: list[str]) -> Any:
        """Return the tree of a right side, to which formulaic adds the intercept."""
        try:
            return _PARSER.get_ast("_f0_ ~ " + " ".join(pieces)).args[1]
        except FormulaicError as error:
            raise self._unreadable(self._spelt(str(error))) from error

    def _unreadable(self, reason: str) -> FormulaError:
        """Return formulaic's complaint, in plainer words where it is a common one."""
        reason = reason.splitlines()[0]
        if sign := re.match(r"Operator `(.+)` has ins", reason):
            return self.error(f"{sign[1]!r} needs a term on each side.")
        if reason.startswith("Formula ended"):
            return self.error("a bracket or a quote is opened and never closed.")
        if "'$'" in reason:
            return self.error("write a column's name alone: x, not data$x.")
        if "Kind.OPERATOR" in reason:
            return self.error("%% does not join terms. Put arithmetic inside I().")
        return self.error(f"{reason} A name with punctuation needs backticks.")


def _as_r_reads(pieces: list[str]) -> list[str]:
    """Rewrite `c %in% (a + b)` as R reads it: `c:(a:b)`, crossed with every factor on the right."""
    read, depth = [], 0  # how many brackets deep in the right operand of %in%
    for before, piece in zip(["", *pieces], pieces, strict=False):
        if depth or before == "%in%":
            depth += (piece == "(") - (piece == ")")
        read.append(":" if piece == "%in%" or (depth and piece in ("+", "*", "/")) else piece)
    return read


def _removes_intercept_in_brackets(pieces: list[str]) -> bool:
    """Whether the last word on the intercept, which is the one that R heeds, is such a 0 or -1."""
    depth, removed = 0, False
    for before, piece in zip(["", *pieces], pieces, strict=False):
        depth += (piece == "(") - (piece == ")")
        if piece in ("0", "1") and before not in ("^", "**"):
            removed = depth > 0 and (piece == "0") != before.endswith("-")
    return removed
