"""Reads a factor such as I((year - 2000)^2 / 100) as a constant times a product.

Standardization needs this to centre a variable inside its powers, as it does inside interactions.
What is read here is a guess from the text, since a caller may give any name another meaning, so
`design.identities` checks it against the factor's values.
"""

from __future__ import annotations

import ast
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .expressions.translation import STRING
from .factors import Source

_MAX_DEGREE = 20  # a double cannot hold a higher power's coefficients in data units
_WORD = re.compile(rf"{STRING}|`([^`]*)`|(?<![\w.])(\.?[^\W\d][\w.]*)(?![\w.]|\s*\(|=[^=])")


class Root(NamedTuple):
    """The quantity `atom` − `shift`. An atom is a variable, or an expression that is no product."""

    atom: str  # its text, spelt alike wherever it occurs
    shift: float = 0.0
    variable: str | None = None  # the variable's name, if it is one


class Monomial(NamedTuple):
    """A constant times the product of some roots."""

    constant: float
    roots: tuple[Root, ...] = ()

    def power(self, exponent: int) -> Monomial:
        return Monomial(self.constant**exponent, self.roots * exponent)

    @property
    def bare(self) -> bool:
        """Whether it is just its atom."""
        return self.constant == 1 and len(self.roots) == 1 and not self.roots[0].shift


def plain_root(name: str) -> Root:
    """Return the root that is just this variable."""
    return Root(f"Q({name!r})", 0.0, name)


def read_monomial(source: Source, argument: bool = False) -> Monomial | None:
    """Read the factor, or the first `argument` of its function, as a product; None if it is not."""
    if source.expression is None:
        return None if argument else Monomial(1.0, (plain_root(source.label),))
    variables = set(source.variables)

    def quote(match: re.Match) -> str:
        name = match[1] or match[2]
        return plain_root(name).atom if name in variables else match[0]

    try:
        node = ast.parse(_WORD.sub(quote, source.label), mode="eval").body
        if argument:
            if not (isinstance(node, ast.Call) and node.args):
                return None
            node = node.args[0]
        constant, parts = _ProductReader(source.expression.context).read(node)
        roots = tuple(_root(atom, shift) for atom, shift in parts)
    except (SyntaxError, RecursionError, MemoryError, ArithmeticError, TypeError):
        return None
    return Monomial(constant, roots) if constant and roots else None


def _root(atom: ast.expr, shift: float) -> Root:
    match atom:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return plain_root(str(name))._replace(shift=shift)
    return Root(ast.unparse(atom), shift)


_Product = tuple[float, list[tuple[ast.expr, float]]]  # a constant, and each atom with its shift


class _ProductReader:
    """Reads a Python syntax tree as a product, with the caller's constants put in."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context

    def read(self, node: ast.expr) -> _Product:
        """Return the node as a product, which at worst has the node itself as its one atom."""
        product = self._product(node)
        return product if product and len(product[1]) <= _MAX_DEGREE else (1.0, [(node, 0.0)])

    def _product(self, node: ast.expr) -> _Product | None:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value), []
            case ast.Name(id=name) if isinstance(self._context.get(name), numbers.Real):
                return float(self._context[name]), []
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                constant, parts = self.read(operand)
                return (-constant if isinstance(sign, ast.USub) else constant), parts
            case ast.BinOp(left=left, op=operator, right=right):
                return _combined(self.read(left), operator, self.read(right))
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=[first, *rest]):
                if name == "I":
                    return self.read(first)
                if name == "square":
                    return _combined(self.read(first), ast.Pow(), (2.0, []))
                if name in ("pow", "power") and rest:
                    return _combined(self.read(first), ast.Pow(), self.read(rest[0]))
        return None


def _combined(left: _Product, operator: ast.operator, right: _Product) -> _Product | None:
    """Apply an operator to two products, or return None if the result is no product."""
    (a, first), (b, second) = left, right
    match operator:
        case ast.Mult():
            return a * b, first + second
        case ast.Div() if not second:
            return a / b, first
        case ast.Pow() if not second and not first:
            return float(a**b), []
        case ast.Pow() if not second and b in range(1, _MAX_DEGREE + 1):
            return a**b, first * int(b)
        case ast.Add() | ast.Sub() if len(first) + len(second) <= 1:
            b = -b if isinstance(operator, ast.Sub) else b
            if not first + second:
                return a + b, []
            slope, level = (a, b) if first else (b, a)
            ((atom, shift),) = first + second
            return slope, [(atom, shift - level / slope)]
    return None
