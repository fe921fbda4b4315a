"""The Python expression of one factor, such as `log(Sepal.Length)` or `I(x^2)`.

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
from functools import partial, reduce
from types import ModuleType
from typing import Any

import numpy as np

from .._typing import Array
from ..errors import FormulaError
from .table import Header, Table
from .transforms import FUNCTIONS, as_number, as_truth

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PIECE = re.compile(
    rf"(?P<string>{STRING})|`(?P<quoted>[^`]*)`|(?P<number>(?<![\w.])\.?\d[\w.]*)"
    r"|(?P<name>(?<![\w.)\]`])\.?[^\W\d][\w.]*)(?P<next>\s*\(|\s*=(?!=))?|(?P<sign>\^|%/?%|!(?!=))"
)
_GAP_FUNCTION = re.compile(r"\b(is\.na|isnan?|isnull|notna|notnull|fillna|nan_to_num)\(")
_SIGNS = {"^": "**", "%%": "%", "%/%": "//", "!": " not "}
_WORDS = {"&": " and ", "|": " or "}
_R_NAMES = {"as.factor": "as_factor", "as.numeric": "as_numeric"}
_LOGIC = re.compile(rf"({STRING})|(&+|\|+)")
# A `log` or `scale` that the caller merely imported from one of these does not displace ours.
_LIBRARIES = ("math", "numpy", "scipy", "sklearn", "formulaic", "patsy", "sympy", "builtins")


def shortened(text: str) -> str:
    """As much of a formula as a message can quote."""
    return text if len(text) < 200 else text[:200] + "..."


class Expression:
    """Compiled once, evaluated on any table. Stateful transforms learn from the first one."""

    def __init__(self, text: str, header: Header, context: Mapping[str, Any], rows: int) -> None:
        if _GAP_FUNCTION.search(re.sub(rf"{STRING}|`[^`]*`", "", text)):
            raise FormulaError(
                f"{text} would never see a missing value, because rows with gaps are dropped "
                "first. Fill or flag the gaps in the data, before the fit."
            )
        self._aliases: dict[str, str] = {}
        self._spelling: dict[str, str] = {ours: r for r, ours in _R_NAMES.items()}
        for keywords_are_columns in (True, False):
            self._aliases.clear()
            alias = partial(self._alias_piece, header, context, keywords_are_columns)
            source = _PIECE.sub(alias, text).strip()
            try:
                # R's & and | bind more loosely than comparisons, as Python's `and` and `or` do.
                logical = _LOGIC.sub(lambda m: m[1] or _WORDS[m[2][0]], source)
                tree = ast.parse(logical, mode="eval")
                break
            except SyntaxError as error:
                problem = error.msg
        else:
            advice = "A name with spaces or punctuation needs backticks, as in log(`unit price`)."
            if "%in%" in text:
                advice = "For R's x %in% c(1, 2), write x.isin([1, 2])."
            raise FormulaError(f"Cannot read {text!r}: {problem}. {advice}")
        try:
            written = ast.unparse(ast.parse(source, mode="eval"))
        except SyntaxError:  # `a & !b` is Python only in words
            written = ast.unparse(tree)
        known = rf"{STRING}|\b(?:_v\d+_|as_[a-z]+)\b"
        self.label = re.sub(known, lambda m: self._spelling.get(m[0], m[0]), written)
        head = getattr(getattr(tree.body, "func", None), "id", "")
        self.function: str = head  # the outermost call, if it is a plain name
        rewriter = _Rewriter(self, header)
        self._source = ast.unparse(rewriter.visit(tree))
        self.context: dict[str, Any] = {}
        self._bind(rewriter, header, context, rows)
        self._state: dict[int, dict] = {}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._aliases)

    def alias(self, name: str, header: Header, spelling: str) -> str:
        header.position(name)
        alias = self._aliases.setdefault(name, f"_v{len(self._aliases)}_")
        self._spelling[alias] = spelling
        return alias

    def _alias_piece(
        self, header: Header, context: Mapping[str, Any], keywords: bool, match: re.Match
    ) -> str:
        if match["sign"]:
            return _SIGNS[match["sign"]]
        if (name := match["quoted"]) is not None:
            plain = name.isidentifier() and not keyword.iskeyword(name)
            return self.alias(name, header, name if plain else match[0])
        if not (word := match["name"]):
            return match[0]
        following = match["next"] or ""
        if following.endswith("="):
            return word.replace("Boundary.knots", "boundary_knots") + following
        if word in _R_NAMES:
            return _R_NAMES[word] + following
        parts = word.split(".")
        namespace = parts[0] in ("np", "contr") or isinstance(context.get(parts[0]), ModuleType)
        # The longest leading part that is a column; the last part of a call is its function.
        for size in range(len(parts) - bool(following), 0, -1):
            name = ".".join(parts[:size])
            if name in header and (keywords or not keyword.iskeyword(name)):
                rest = word[len(name) :]
                if not (rest and namespace):
                    return self.alias(name, header, name) + rest + following
        if (
            len(parts) > 1
            and not namespace
            and parts[0] not in context
            and parts[0] not in FUNCTIONS
        ):
            raise header.unknown(".".join(parts[: len(parts) - bool(following)]))
        return match[0]

    def _bind(self, found: _Rewriter, header: Header, context: Mapping, rows: int) -> None:
        """Keep the caller's objects that the expression names, and refuse unknown names."""
        for name in found.names:
            called, ours = name in found.called, name in FUNCTIONS or hasattr(builtins, name)
            if name in context and not (ours and _yields(name, context[name], called)):
                value = context[name]
                if not (self._aliases or called or isinstance(value, ModuleType)):
                    raise header.unknown(name)
                if _length(value) == rows:
                    raise FormulaError(
                        f"{self.label} uses {name!r}, which has a value for each row but is no "
                        "column of the data, so it could not follow dropped or new rows. Add it "
                        "to the data as a column."
                    )
                plain = isinstance(value, list | dict | set | np.ndarray)
                self.context[name] = copy.deepcopy(value) if plain else value
            elif called and not ours:
                raise FormulaError(
                    f"{self.label} calls {name}(), which is not defined. Define or import it "
                    f"before the fit, or pass context={{{name!r}: ...}}."
                )
            elif not called and not (ours and (self._aliases or name == "np")):
                raise header.unknown(name)
        if not self._aliases:
            raise FormulaError(f"{self.label} uses no column of the data, so it cannot be a term.")

    def _stateful(self, counts: Array | None, key: int, function: Any) -> Any:
        if getattr(function, "takes_counts", False):
            return partial(function, _state=self._state.setdefault(key, {}), _metadata=counts)
        if getattr(function, "__is_stateful_transform__", False):
            return partial(function, _state=self._state.setdefault(key, {}))
        return function

    def evaluate(self, table: Table) -> Any:
        names = {alias: table.column(name).series() for name, alias in self._aliases.items()}
        call = partial(self._stateful, table.counts)
        helpers = {"_call_": call, "_number_": as_number, "_truth_": as_truth}
        with np.errstate(all="ignore"):
            return eval(self._source, {**FUNCTIONS, **self.context, **helpers, **names})

    def __getstate__(self) -> dict[str, Any]:
        """Modules do not pickle, so they travel by name."""
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        rest = {name: value for name, value in self.context.items() if name not in modules}
        return {**self.__dict__, "context": rest, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = state.pop("modules")
        self.__dict__.update(state)
        self.context.update({name: importlib.import_module(path) for name, path in modules.items()})


def _yields(name: str, value: Any, called: bool) -> bool:
    """Whether the caller's object gives way to our own of the same name."""
    if not callable(value):
        return called or value is FUNCTIONS.get(name, FUNCTIONS)
    module = getattr(value, "__module__", None) or type(value).__module__
    return module.split(".")[0] in _LIBRARIES


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple):
        return len(value)
    shape = getattr(value, "shape", None)
    return shape[0] if isinstance(shape, tuple) and shape else None


def _wrapped(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Makes arithmetic and logic elementwise and blind to dtype, and notes the free names."""

    def __init__(self, expression: Expression, header: Header) -> None:
        self._expression, self._header = expression, header
        self._local: set[str] = set()
        self._calls = 0
        self.names: dict[str, None] = {}
        self.called: set[str] = set()

    def visit_Expression(self, node: ast.Expression) -> ast.AST:
        for child in ast.walk(node):
            if isinstance(child, ast.arg):
                self._local.add(child.arg)
            elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
                self._local.add(child.id)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self._local and not re.fullmatch(r"_v\d+_", node.id):
            self.names[node.id] = None
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name):
            if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                name = str(node.args[0].value)
                return ast.Name(self._expression.alias(name, self._header, name), ast.Load())
            self.called.add(node.func.id)
        self.generic_visit(node)
        self._calls += 1
        node.func = _wrapped("_call_", ast.Constant(self._calls), node.func)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return ast.BinOp(_wrapped("_number_", node.left), node.op, _wrapped("_number_", node.right))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [_wrapped("_truth_", value) for value in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) == 1:
            return self.generic_visit(node)
        links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        tests: list[ast.expr] = [ast.Compare(copy.deepcopy(a), [op], [b]) for a, op, b in links]
        return self.visit(ast.BoolOp(ast.And(), tests))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.UnaryOp(ast.Invert(), _wrapped("_truth_", node.operand))
        return ast.UnaryOp(node.op, _wrapped("_number_", node.operand))
