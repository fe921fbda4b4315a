"""The algebraic relations among a model's inputs, which hold whatever the data.

One input can be a product of others, as I(x^2) is. A factor's dummies add up to one, and are then
called a *whole*. A spline's columns can make their own variable. Standardization needs these facts
to know what the model spans. Each is read from the formula's text, and then checked on a sample of
the training rows. An *atom* is a variable or expression that is not itself a product.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.table import Table
from ..errors import ProbitVBError
from ..formula import terms as algebra
from ..formula.encoder import Encoder, Encoding
from ..formula.factors import Basis, Categorical, Factor
from ..formula.monomials import Monomial, plain_root, read_monomial
from ..utils.types import Array
from .derivatives import quietly

_CLOSE = 1e-8  # the relative error within which an identity holds on the training rows
_PROBES = 2000  # rows on which an identity is checked
_SOLVABLE = 1000  # columns of one factor, up to which a dense solve takes well under a second
_SPLINES = ("bs", "cr", "cs", "cc")  # without a constraint, their columns add up to one
# With a constant, the columns of these functions can make their argument.
_LINEAR = ("scale", "center", "standardize", "poly", "ns", "bs", "cr", "cs")

Sum = tuple[Array, Array]  # some inputs, and their weights


@dataclass
class Identities:
    """The relations among the inputs of one encoder.

    Inputs are known by ids, which count the encoder's inputs, then the `hidden` variables, and then
    the `shifted` inputs. Id 0 is the constant 1.
    """

    encoded: int  # how many inputs the encoder has
    hidden: list[str] = field(default_factory=list)  # variables that are only parts of products
    shifted: list[tuple[int, float]] = field(default_factory=list)  # an input less a number
    products: dict[int, tuple[float, list[int]]] = field(default_factory=dict)  # a constant, ids
    wholes: list[range] = field(default_factory=list)  # inputs that add up to one
    # For an input of a whole: the sums that it enters, and itself in the factor's reduced coding.
    enters: dict[int, Sum] = field(default_factory=dict)
    reduced: dict[int, Sum] = field(default_factory=dict)
    remade: dict[int, Sum] = field(default_factory=dict)  # a variable, from a function of it

    @property
    def size(self) -> int:
        """The number of inputs that have values, and are not shifts of others."""
        return self.encoded + len(self.hidden)

    @property
    def bases(self) -> Array:
        """For each id, the input that it is or that it is a shift of."""
        return np.r_[np.arange(self.size), [base for base, _ in self.shifted]].astype(np.intp)

    @property
    def shifts(self) -> Array:
        """For each id, the number that is subtracted from its base."""
        return np.r_[np.zeros(self.size), [shift for _, shift in self.shifted]]

    def unfolded(self, index: Array, where: Array | None = None) -> tuple[Array, Array]:
        """Write out each id that is itself a product. Return the products and their constants.

        Equal ids end up side by side. `where` marks the entries to write out, by default all.
        """
        if not self.products:
            return index, np.ones(len(index))
        count = len(self.bases)
        parts = np.zeros((count, max(len(ids) for _, ids in self.products.values())), np.intp)
        parts[:, 0], constants = np.arange(count), np.ones(count)
        for k, (constant, ids) in self.products.items():
            constants[k], parts[k, : len(ids)] = constant, ids
        chosen = np.isin(index, list(self.products)) & (True if where is None else where)
        rows = np.flatnonzero(chosen.any(axis=1))
        inner = np.where(chosen[rows], index[rows], 0)
        kept = np.where(chosen[rows], 0, index[rows])
        written = np.hstack([kept, *(parts[ids] for ids in inner.T)])
        written = algebra.packed(np.sort(written, axis=1)[:, ::-1])
        result = np.zeros((len(index), max(index.shape[1], written.shape[1])), np.intp)
        result[:, : index.shape[1]] = index
        result[rows] = 0
        result[rows, : written.shape[1]] = written
        factors = np.ones(len(index))
        factors[rows] = constants[inner].prod(axis=1)
        return result, factors


def find_identities(encoder: Encoder, table: Table, values: list[Array]) -> Identities:
    """Read the relations from the formula, and keep those that the factors' values bear out."""
    identities = Identities(len(encoder.input_names))
    finder = _Finder(encoder, table, values, identities)
    finder.products()
    finder.wholes()
    finder.remade()
    return identities


def _close(values: Array, expected: Array | float) -> bool:
    """Whether two sets of values agree to within rounding."""
    return bool(np.all(np.abs(values - expected) <= _CLOSE * np.abs(expected).max()))


def _function(factor: Factor) -> str:
    """Return a factor's outermost function, or nothing if it has a rule for extrapolation."""
    expression = factor.source.expression
    return expression.function if expression and "extrapolation" not in factor.label else ""


class _Finder:
    """The search for each kind of relation, which fills in an `Identities`."""

    def __init__(
        self, encoder: Encoder, table: Table, values: list[Array], identities: Identities
    ) -> None:
        self._factors, self._table, self._values = encoder.factors, table, values
        self._encodings, self._identities = encoder.encodings, identities
        self._probes = np.arange(0, len(table), 1 + len(table) // _PROBES)
        self._atoms: dict[str, tuple[int, int]] = {}  # an atom's input, and its factor

    def _block(self, encoding: Encoding, values: Array) -> Array:
        """Return the inputs that an encoding makes of these values of its factor."""
        block = np.empty((encoding.rows.stop - encoding.rows.start, values.shape[-1]))
        self._factors[encoding.factor].fill(values, encoding.reduced, block)
        return block

    def _probed(self, position: int) -> Array:
        """Return a factor's values on the rows where relations are checked."""
        return self._values[position][..., self._probes]

    def _readings(self) -> Iterator[tuple[int, Monomial, Array]]:
        """Yield each input that reads as a product, with its values. Note the atoms on the way."""
        for position, _, rows in self._encodings:
            factor = self._factors[position]
            if factor.inline_statistic or isinstance(factor, Categorical):
                continue
            if isinstance(factor, Basis):
                if _function(factor) == "poly" and (x := read_monomial(factor.source, True)):
                    for k, values in enumerate(self._probed(position)):
                        yield rows.start + k, x.power(k + 1), values
            elif monomial := read_monomial(factor.source):
                if not monomial.bare or (monomial.roots[0].variable and factor.source.expression):
                    yield rows.start, monomial, self._probed(position)
                elif not factor.indicator:  # an effect moves a step alone, not what it multiplies
                    self._atoms[monomial.roots[0].atom] = rows.start, position

    def _holds(self, monomial: Monomial, values: Array) -> bool:
        """Whether an input really has the values of the product that its text reads as."""
        product = np.full(len(values), monomial.constant)
        for atom, shift, variable in monomial.roots:
            if variable in self._table.columns and self._table.column(variable).numeric:
                product *= self._table.column(variable).values[self._probes] - shift
            elif atom in self._atoms:
                product *= self._probed(self._atoms[atom][1]) - shift
            else:
                return False
        return _close(product, values)

    def products(self) -> None:
        """Find the inputs that are products of shifted atoms, such as I(x * (1 - x))."""
        if not any(factor.source.expression for factor in self._factors):
            return
        identities = self._identities
        with np.errstate(all="ignore"):
            readings = [(k, m) for k, m, values in list(self._readings()) if self._holds(m, values)]
        roots = list(dict.fromkeys(root for _, monomial in readings for root in monomial.roots))
        for atom, _, variable in roots:
            if variable is not None and atom not in self._atoms:
                self._atoms[atom] = identities.size, -1
                identities.hidden.append(variable)
        ids = {root: self._atoms[root.atom][0] for root in roots}
        for root in roots:
            if root.shift:
                identities.shifted.append((ids[root], root.shift))
                ids[root] = identities.size + len(identities.shifted) - 1
        for k, monomial in readings:
            identities.products[k] = monomial.constant, [ids[root] for root in monomial.roots]

    def wholes(self) -> None:
        """Find the sets of inputs that add up to one: full dummies, and most splines."""
        lesser = {encoding.factor: encoding for encoding in self._encodings if encoding.reduced}
        for encoding in self._encodings:
            factor = self._factors[encoding.factor]
            ones = factor.spans_intercept or factor.levels or _function(factor) in _SPLINES
            if encoding.reduced or not ones or "extrapolation" in factor.label:
                continue
            ids = range(encoding.rows.start, encoding.rows.stop)
            # The values at which each input in turn is 1, and the others are 0.
            corners = np.arange(len(factor.levels)) if factor.levels else np.eye(len(ids))
            if factor.levels:
                block = self._block(encoding, corners)
                whole = np.count_nonzero(block) == len(ids) == len(corners) == block.trace()
            else:
                whole = _close(self._values[encoding.factor].sum(axis=0), 1.0)
            if whole:
                self._whole(ids, corners, lesser.get(encoding.factor))

    def _whole(self, ids: range, corners: Array, lesser: Encoding | None) -> None:
        """Record a whole, and how it relates to the same factor's reduced coding `lesser`."""
        identities = self._identities
        identities.wholes.append(ids)
        sums, weights = np.zeros(1, np.intp), np.ones((1, len(ids)))
        if lesser is not None:
            sums = np.r_[0, lesser.rows.start : lesser.rows.stop]
            weights = np.vstack([weights, self._block(lesser, corners)])
        inverse = _inverse(weights)
        for level, k in enumerate(ids):
            used = np.flatnonzero(weights[:, level])
            identities.enters[k] = sums[used], weights[used, level]
            if inverse is None:
                identities.enters[k] = np.r_[sums[used], k], np.r_[weights[used, level], 1.0]
            else:
                used = np.flatnonzero(inverse[level])
                identities.reduced[k] = sums[used], inverse[level, used]

    def remade(self) -> None:
        """Find the variables that are inputs, and that C(x), ns(x, 3) or the like can make too."""
        for encoding in self._encodings if self._atoms else ():
            factor = self._factors[encoding.factor]
            if factor.source.expression is None or encoding.rows.start in self._identities.products:
                continue
            root = plain_root(name := factor.source.variables[0])
            if root.atom not in self._atoms or len(factor.source.variables) > 1:
                continue
            if factor.levels or _function(factor) in _LINEAR:
                linear = read_monomial(factor.source, True) == Monomial(1.0, (root,))
            else:
                linear = type(factor) is Factor and self._is_straight(encoding.factor, name)
            if linear and (made := self._sum_that_makes(self._table.column(name).values, encoding)):
                self._identities.remade.setdefault(self._atoms[root.atom][0], made)

    def _is_straight(self, position: int, name: str) -> bool:
        """Whether a function, such as a change of units, is a line within the data and beyond."""
        x, y = self._table.column(name).values[self._probes], self._probed(position)
        low, high = x.argmin(), x.argmax()
        if x[low] == x[high] or self._factors[position].inline_statistic:
            return False
        slope = (y[high] - y[low]) / (x[high] - x[low])
        if not _close(y - y[low], slope * (x - x[low])):
            return False
        far = np.abs(x).max() * np.array([-1e3, -1.0, 0.0, 1e3])
        try:
            with quietly():
                table = Table({name: Column("number", far)}, pd.RangeIndex(len(far)))
                return _close(
                    self._factors[position].values(table) - y[low], slope * (far - x[low])
                )
        except ProbitVBError:
            return False

    def _sum_that_makes(self, x: Array, encoding: Encoding) -> Sum | None:
        """Return the one sum of these inputs and the constant that gives x, if there is one."""
        ids, levels = np.r_[encoding.rows], self._factors[encoding.factor].levels
        x, rows = np.unique(x, return_index=True)
        if not 0 < len(ids) <= _SOLVABLE or (levels and not set(levels) >= set(x.tolist())):
            return None
        probes = slice(None, None, 1 + len(x) // _PROBES)
        x, block = (
            x[probes],
            self._block(encoding, self._values[encoding.factor][..., rows[probes]]),
        )
        if ids[0] not in self._identities.enters:
            ids, block = np.r_[0, ids], np.vstack([np.ones(len(x)), block])
        weights, _, rank, _ = np.linalg.lstsq(block.T, x, rcond=None)
        exact = rank == len(ids) and _close(weights @ block - x[0], x - x[0])
        return (ids, weights) if exact else None


def _inverse(weights: Array) -> Array | None:
    """Invert a row of ones above a reduced coding. Return None if they do not span every level."""
    size = len(weights)
    if size != weights.shape[1]:
        return None
    coding = weights[1:]
    owned = coding.any(axis=0)
    if np.count_nonzero(coding) == owned.sum() == size - 1 and np.all(coding.sum(axis=1) == 1):
        inverse = np.hstack([np.zeros((size, 1)), coding.T])  # dummies: the reference is the rest
        inverse[~owned] = np.r_[1.0, -np.ones(size - 1)]
        return inverse
    solvable = size <= _SOLVABLE and np.linalg.matrix_rank(weights) == size
    return np.linalg.inv(weights) if solvable else None
