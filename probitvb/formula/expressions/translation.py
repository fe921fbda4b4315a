"""Translates an expression in a mix of R and Python to Python, with R's order of operations.

Every operator becomes a call: `a + b * c - d` is `_chain_(a, '+', _chain_(b, '*', c), '-', d)`, and
`!a` is `_prefix_('!', a)`. A sum of any length is then flat, where Python's own tree would be as
deep as the sum is long. Whatever is not an operator passes through, for Python to read.
"""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Mapping

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(
    rf"\s*(?:[rRbBfFuU]{{0,2}}(?:{STRING})|(?:\d[\d_]*\.?\d*|\.\d+)[eE][-+]\d+|[\w.]+"
    r"|%in%|%/?%|\*\*|//|<<|>>|[<>=!:]=|&+|\|+|\S)"
)
_LEVELS = [  # from the loosest to the tightest
    "| or",
    "& and",
    "! not",
    "== != < <= > >= in is",
    "<< >>",
    "+ -",
    "* / // % @",
    "%% %/% %in%",
    ":",
    "~",
    "^ **",
]
PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_PREFIXES = {"!": "!", "not": "!", "~": "~", "-": "~", "+": "~"}  # each binds as its value does
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SEPARATORS = {",", "=", ":=", ":", "*", "**", "lambda", "if", "else", "for", "in"}
_NOT_OPERANDS = {*PRECEDENCE, *_SEPARATORS, *_CLOSERS.values(), ""}

_PYTHON_SIGNS = {"^": "**", "%%": "%", "%/%": "//", "!": " not "}
_PYTHON_WORDS = {"&": " and ", "|": " or "}
# ast.unparse takes three of Python's thousand frames for each operator of a chain.
_MOST_OPERATORS = 170


def _tokens(text: str) -> list[str]:
    """Split into tokens, each with the spaces before it. && and || become & and |, and 1L is 1."""
    return [
        re.sub(r"^(\s*)(?:([&|])\2+|(\d+)L)$", r"\1\2\3", token) for token in _TOKEN.findall(text)
    ]


def translate(text: str, precedence: Mapping[str, int]) -> str:
    """Return Python source for an expression, or raise SyntaxError."""
    return _Translator(text, precedence).sequence("")


class _Translator:
    """A parser by precedence climbing, whose methods each consume tokens and return source."""

    def __init__(self, text: str, precedence: Mapping[str, int]) -> None:
        self._left = ["", "", *reversed(_tokens(text))]  # the next token is the last
        self._precedence = precedence

    def _peek(self, ahead: int = 0) -> str:
        return self._left[-1 - ahead].strip()

    def _take(self) -> str:
        return self._left.pop().strip()

    def sequence(self, closer: str) -> str:
        """Read operations, and the commas and keywords between them, up to a closing bracket."""
        parts = []
        # Signs that are Python's punctuation here: the colon of a slice or a lambda, a loop's `in`.
        reserved = [":"] if closer in ("]", "}") else []
        while (token := self._peek()) != closer:
            if token not in _SEPARATORS:
                parts.append(self._operation(0, reserved))
                continue
            parts.append(self._take())
            if token in ("lambda", "for"):
                reserved.append(":" if token == "lambda" else "in")
            elif token in reserved and (token == "in" or closer not in ("]", "}")):
                reserved.remove(token)
        return " ".join(parts)

    def _level(self, reserved: list[str]) -> int:
        """Return how tightly the next token binds two operands, or -1 if it does not."""
        sign = "in" if (self._peek(), self._peek(1)) == ("not", "in") else self._peek()
        return -1 if sign in (*reserved, "!", "not", "~") else self._precedence.get(sign, -1)

    def _operation(self, loosest: int, reserved: list[str]) -> str:
        """Read an operand, with all the operators after it that bind at least this tightly."""
        if self._peek() in _PREFIXES:
            sign = self._take()
            operand = self._operation(self._precedence[_PREFIXES[sign]], reserved)
            result = f"_prefix_({sign!r}, {operand})"
        else:
            result = self._operand()
        while (level := self._level(reserved)) >= loosest:
            parts = [result]
            while self._level(reserved) == level:
                sign = self._take()
                if (sign, self._peek()) in (("not", "in"), ("is", "not")):
                    sign += " " + self._take()
                # Powers alone group from the right.
                parts += [repr(sign), self._operation(level + (sign not in ("^", "**")), reserved)]
            result = f"_chain_({', '.join(parts)})"
        return result

    def _operand(self) -> str:
        """Read a name, a constant or a bracket, with any calls, attributes and subscripts."""
        parts = []
        while (token := self._peek()) not in _NOT_OPERANDS:
            parts.append(self._left.pop())
            if token in _CLOSERS:
                parts += [self.sequence(_CLOSERS[token]), self._take()]
        if not parts:
            raise SyntaxError(f"a value is missing before {token!r}" if token else "it stops short")
        return "".join(parts).strip()


def tidied(text: str) -> str:
    """Return the one spelling that names an expression's coefficient: Python's, if it has one."""
    tokens = _TOKEN.findall(text)
    signs = [token.strip() for token in tokens]
    if "%in%" not in signs and _longest_chain(signs) <= _MOST_OPERATORS:
        python = [_PYTHON_SIGNS.get(token.strip(), token) for token in tokens]
        # `a & !b` is Python only in words.
        for words in (python, [_PYTHON_WORDS.get(token.strip()[0], token) for token in python]):
            try:
                return ast.unparse(ast.parse("".join(words).strip(), mode="eval"))
            except SyntaxError:
                continue
    parts = []
    for before, sign in zip(["(", *signs], signs, strict=False):
        binary = sign in PRECEDENCE and before not in (*PRECEDENCE, *_SEPARATORS, *_CLOSERS)
        spaced = (binary and sign != ":") or (sign.isalpha() and sign in _NOT_OPERANDS)
        sign = {"^": "**", ",": ", "}.get(sign, sign)
        parts.append(f" {sign} " if spaced else sign)
    return "".join(parts)


def _longest_chain(signs: list[str]) -> int:
    """Count the longest run of operators of one precedence, which nest that deep in a tree."""
    counts: list[Counter[int]] = [Counter()]
    most = 0
    for sign in signs:
        if sign in _CLOSERS:
            counts.append(Counter())
        elif sign in _CLOSERS.values():
            counts.pop()
        elif sign == ",":
            counts[-1].clear()
        elif (level := PRECEDENCE.get(sign)) is not None:
            counts[-1] = Counter({k: n for k, n in counts[-1].items() if k <= level})
            counts[-1][level] += 1
            most = max(most, counts[-1][level])
    return most
