"""Finds what each name in an expression stands for: a column, our function, or the caller's object.

Every column is replaced by an alias before the text is parsed. So a name is never read as code,
and a column may be called anything, a keyword or a function included.
"""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import keyword
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Header
from ...errors import DataWarning, FormulaError
from ...utils.notes import warn
from ...utils.phrases import suggestion
from .editions import Edition
from .functions import FUNCTIONS, gives_way, python_name
from .translation import STRING, tidied, translate

_PIECE = re.compile(
    rf"{STRING}|%in%|`(?P<quoted>[^`]*)`|(?<![\w.])\.?\d[\w.]*"
    r"|(?P<name>(?<![\w.)\]`])\.?[^\W\d][\w.]*)(?P<next>\s*\(|\s*=(?!=))?"
)
_MISSING_VALUE_FUNCTION = re.compile(r"\b(is\.na|isnan?|isnull|notna|notnull|fillna|nan_to_num)\(")
_R_CODES = re.compile(r"(?<![\w.])cut\(.*\blabels\s*=\s*F(ALSE)?\b")
_OPERATORS = ("_chain_", "_prefix_")
_ALIAS = re.compile(r"_v\d+_")
_LOCALS = re.compile(r"\blambda\b([\w\s,]*):|\bfor\b([\w\s,]*?)\bin\b")
_ACROSS_ROWS = ("%in%", "in", "not in", "@")  # each row meets all of the right operand
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def shortened(text: str) -> str:
    """Return as much of a formula as a message can quote."""
    return text if len(text) < 200 else text[:200] + "..."


class CallerObjects(dict):
    """The caller's objects that a formula names. Modules do not pickle, so they travel by name."""

    def __reduce__(self) -> tuple:
        modules = {k: value.__name__ for k, value in self.items() if isinstance(value, ModuleType)}
        return _import_modules, ({k: v for k, v in self.items() if k not in modules}, modules)


def _import_modules(objects: dict[str, Any], modules: dict[str, str]) -> CallerObjects:
    return CallerObjects(objects | {k: importlib.import_module(v) for k, v in modules.items()})


class Program:
    """An expression as Python source, whose free names have all been resolved."""

    def __init__(
        self, text: str, header: Header, context: Mapping[str, Any], rows: int, edition: Edition
    ) -> None:
        self._header, self._context, self._edition = header, context, edition
        self.aliases: dict[str, str] = {}  # the name that each column has in the source
        self._spelling = {"as_factor": "as.factor", "as_numeric": "as.numeric"}
        self._local = set(re.findall(r"\w+", " ".join(map(" ".join, _LOCALS.findall(text)))))
        _check_habits(text)
        try:
            aliased, tree = self._read(text)
            self.label = re.sub(
                rf"{STRING}|\w+", lambda m: self._spelling.get(m[0], m[0]), tidied(aliased)
            )
            head = getattr(getattr(tree.body, "func", None), "id", "")
            self.function = "" if head in _OPERATORS else head
            uses = _NameUses(self, tree, edition.remembers_in_loops)
            self.source = ast.unparse(uses.visit(tree))
        except (RecursionError, MemoryError):
            raise FormulaError(
                f"Cannot read {shortened(text)!r}: it is nested too deeply. Compute the column "
                "before the fit."
            ) from None
        self.context = self._bind(uses, rows)
        # A label has lost the order of operations of the signs on which R and Python disagree.
        ambiguous = re.search(r"%|//|&|\|", self.label)
        python = self.source.replace("'%%'", "'%'").replace("'%/%'", "'//'").replace("'^'", "'**'")
        self.identity = (self.label, python if ambiguous else "")
        ours = all(name in FUNCTIONS and name not in self.context for name in uses.called)
        constant = all(np.isscalar(value) for value in self.context.values())
        self.rowwise = uses.plain and ours and constant and self._takes_counts(uses.called)

    def _takes_counts(self, called: set[str]) -> bool:
        """Whether all are today's functions. Some of edition 1's know nothing of counts."""
        return all(self._edition.functions[name] is FUNCTIONS[name] for name in called)

    def _read(self, text: str) -> tuple[str, ast.Expression]:
        """Return the text with aliases, and its tree. A keyword is a column if it can be."""
        for keywords in (True, False):
            self.aliases.clear()
            aliased = _PIECE.sub(lambda match, k=keywords: self._piece(match, k), text)  # type: ignore[misc]
            try:
                return aliased, ast.parse(translate(aliased, self._edition.precedence), mode="eval")
            except (SyntaxError, ValueError) as error:
                problem = str(getattr(error, "msg", error)).rstrip(".")
        raise FormulaError(
            f"Cannot read {shortened(text)!r}: {problem}. A name with spaces or punctuation needs "
            "backticks, as in log(`unit price`)."
        )

    def alias(self, name: str, spelling: str) -> str:
        """Return the alias of a column, and remember how the coefficient's name spells it."""
        self._header.position(name)
        alias = self.aliases.setdefault(name, f"_v{len(self.aliases)}_")
        self._spelling[alias] = spelling
        return alias

    def _respelt(self, word: str) -> str:
        """Return R's name of a function or argument in Python's form, and remember R's."""
        if word not in (python_name(word), "Boundary.knots"):
            self._spelling[python_name(word)] = word
        return python_name(word)

    def _piece(self, match: re.Match, keywords: bool) -> str:
        """Rewrite one match of `_PIECE`: a column becomes its alias, and the rest stays."""
        if (name := match["quoted"]) is not None:
            plain = name.isidentifier() and not keyword.iskeyword(name)
            return self.alias(name, name if plain else match[0])
        if not (word := match["name"]):
            return match[0]
        following, parts = match["next"] or "", word.split(".")
        if following.endswith("=") or (parts[0] == "as" and python_name(word) in FUNCTIONS):
            return self._respelt(word) + following
        module = isinstance(self._context.get(parts[0]), ModuleType)
        namespace = parts[0] in ("np", "contr") or module
        # The longest leading part that is a column; the last part of a call is its function.
        for size in range(len(parts) - bool(following), 0, -1):
            name = ".".join(parts[:size])
            if name in self._header and (keywords or not keyword.iskeyword(name)):
                rest = word[len(name) :]
                if not (rest and namespace):
                    return self.alias(name, name) + rest + following
        known = namespace or parts[0] in self._context or parts[0] in self._local
        if len(parts) > 1 and not known:
            if following and keyword.iskeyword(parts[0]):  # as.character(), is.finite()
                raise FormulaError(f"{word}() is not offered. Compute the column before the fit.")
            raise self._header.unknown(".".join(parts[: len(parts) - bool(following)]))
        return match[0]

    def _bind(self, uses: _NameUses, rows: int) -> dict[str, Any]:
        """Return the caller's objects that the expression names, and refuse unknown names."""
        label, kept = shortened(self.label), CallerObjects()
        for name in uses.names:
            called, ours = name in uses.called, name in FUNCTIONS or hasattr(builtins, name)
            if name in self._context and not gives_way(name, value := self._context[name], called):
                if not (self.aliases or called or isinstance(value, ModuleType)):
                    raise self._header.unknown(name)
                if _length(value) == rows:
                    raise FormulaError(
                        f"{label} uses {name!r}, which has a value for each row but is no column "
                        "of the data, so it could not follow dropped or new rows. Add it to the "
                        "data as a column."
                    )
                plain = isinstance(value, list | dict | set | np.ndarray | pd.Series)
                kept[name] = copy.deepcopy(value) if plain else value
            elif called and not ours:
                hint = suggestion(name, (k for k in FUNCTIONS if k[:2] == name[:2].lower()))
                raise FormulaError(
                    f"{label} calls {name}(), which is not defined.{hint} "
                    f"Define or import it before the fit, or pass context={{{name!r}: ...}}."
                )
            elif not called:
                function = callable(FUNCTIONS.get(name, getattr(builtins, name, None)))
                usable = ours and not (function and name in uses.operands)
                if not (usable and (self.aliases or name == "np")):
                    raise self._header.unknown(name)
        if not self.aliases:
            raise FormulaError(f"{label} uses no column of the data, so it cannot be a term.")
        if counted := uses.subscripted - set(kept):
            raise FormulaError(
                f"{label} picks from {counted.pop()}() by position, which R counts from 1 and "
                "Python from 0. Ask for just the values that you need, as in quantile(x, 0.25)."
            )
        return kept


def _check_habits(text: str) -> None:
    """Refuse or warn of idioms of R and pandas that would silently mean something else here."""
    code = re.sub(rf"{STRING}|`[^`]*`", "", text)
    if _MISSING_VALUE_FUNCTION.search(code):
        raise FormulaError(
            f"{shortened(text)} would never see a missing value, because rows that have one are "
            "dropped first. Fill or flag them in the data, before the fit."
        )
    if _R_CODES.search(code):
        warn(
            "cut-numbering",
            "cut(..., labels=FALSE) numbers the intervals from 0, as pandas does, where R starts "
            "from 1. Write labels=False to keep that, or I(cut(..., labels=False) + 1) for R's.",
            DataWarning,
        )


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple):
        return len(value)
    shape = getattr(value, "shape", None)
    return shape[0] if isinstance(shape, tuple) and shape else None


class _NameUses(ast.NodeTransformer):
    """Notes the free names and their uses, and numbers the calls so that each can keep a state."""

    def __init__(self, program: Program, tree: ast.AST, remembers_in_loops: bool) -> None:
        self._program = program
        self.names: dict[str, None] = {}
        self.called: set[str] = set()
        self.operands: set[str] = set()
        self.subscripted: set[str] = set()  # R's functions whose result is subscripted
        self.plain = True  # whether its shape leaves no way for one row to reach another
        self._calls = 0
        self._local = set(_OPERATORS)
        self._stateless: set[ast.AST] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._local.add(node.id)
            elif isinstance(node, _LOOPS) and not remembers_in_loops:
                self._stateless.update(ast.walk(node))
            elif isinstance(node, ast.Subscript) and _callee(node.value) in ("quantile", "seq"):
                self.subscripted.add(_callee(node.value))
            if isinstance(node, (*_LOOPS, ast.Subscript, ast.Starred, ast.IfExp)) or (
                isinstance(node, ast.Attribute) and not _is_elementwise(node)
            ):
                self.plain = False

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self._local and not _ALIAS.fullmatch(node.id):
            self.names[node.id] = None
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _callee(node)
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            column = str(node.args[0].value)
            return ast.Name(self._program.alias(column, column), ast.Load())
        if name in _OPERATORS:
            self.operands.update(arg.id for arg in node.args if isinstance(arg, ast.Name))
            for sign, operand in zip(node.args[1::2], node.args[2::2], strict=False):
                if getattr(sign, "value", None) in _ACROSS_ROWS and _has_column(operand):
                    self.plain = False
            return self.generic_visit(node)
        if name:
            self.called.add(name)
        if hasattr(FUNCTIONS.get(name), "learns"):  # it would take a second column as a constant
            self.plain &= not any(map(_has_column, [*node.args[1:], *node.keywords]))
        self.generic_visit(node)
        if node not in self._stateless:
            self._calls += 1
            key = ast.Constant(self._calls)
            node.func = ast.Call(ast.Name("_call_", ast.Load()), [key, node.func], [])
        return node


def _has_column(node: ast.AST) -> bool:
    names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return any(name == "Q" or _ALIAS.fullmatch(name) for name in names)


def _callee(node: ast.AST) -> str:
    """Return the name that a node calls, or "" if it is no call of a plain name."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def _is_elementwise(node: ast.Attribute) -> bool:
    """Whether an attribute is one of `contr`, or one of numpy's ufuncs such as np.log."""
    owner = getattr(node.value, "id", "")
    function = vars(np).get(node.attr) if owner == "np" else None
    return owner == "contr" or (isinstance(function, np.ufunc) and not function.signature)
