"""A design whose columns are products of a few input columns, and are made only on demand.

A formula such as `y ~ .^2` has d(d − 1)/2 columns that are pairs of d inputs. Their products with
vectors, and their Gram matrix, follow from the inputs alone at a d-th of the cost.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ..utils.threads import own_threads, threaded
from ..utils.types import Array, Selection
from .base import ALL, HELD_WHOLE, Dense, Design

_WORTH_IT = 12  # inputs in an all-pairs block, below which multiplying them out is as quick
_FEW_VECTORS = 8  # up to which the all-pairs product is taken for each vector in turn
_CANCELLATION = 1e5  # how far the all-pairs identity may cancel before it is given up
_SINGLE_ROUNDING = 1e-6  # a float32 sum's error, as a share of the sum of its terms' sizes


@dataclass(frozen=True)
class AllPairs:
    """The columns of a design that are all, or nearly all, the pairs of d inputs."""

    inputs: Array  # (d,) rows of the input matrix
    columns: Array  # the design columns that are pairs of those inputs
    first: Array  # for each such column, its two positions in `inputs`
    second: Array
    absent: Array  # (m, 2) pairs of inputs that are no column, such as two levels of one factor
    others: Array  # every other design column


class Layout:
    """Which inputs each column multiplies, as a (p, order) array padded with 0, the row of ones."""

    def __init__(self, index: Array) -> None:
        self.index = index

    @cached_property
    def pairs(self) -> AllPairs | None:
        """The all-pairs block, if there is one that is large and mostly complete."""
        order = np.count_nonzero(self.index, axis=1)
        columns = np.flatnonzero(order == 2)
        if not len(columns):
            return None
        columns = columns[self.index[columns, 0] != self.index[columns, 1]]  # a square is no pair
        a, b = self.index[columns, 0], self.index[columns, 1]
        if len(columns) < _WORTH_IT:
            return None
        partners = np.bincount(np.concatenate([a, b]), minlength=self.index.max() + 1)
        inputs = np.flatnonzero(2 * partners > np.median(partners[a]))
        position = np.full(len(partners), -1)
        d = len(inputs)
        position[inputs] = np.arange(d)
        inside = (position[a] >= 0) & (position[b] >= 0)
        columns, first, second = columns[inside], position[a[inside]], position[b[inside]]
        if d < _WORTH_IT or 3 * len(columns) < d * (d - 1):
            return None
        missing = ~np.tri(d, dtype=bool)
        missing[first, second] = missing[second, first] = False
        absent = inputs[np.argwhere(missing)]
        if len(absent) + len(columns) != d * (d - 1) // 2:  # a pair stands twice, as I(a*b) and a:b
            keys = np.minimum(first, second) * d + np.maximum(first, second)
            once = np.sort(np.unique(keys, return_index=True)[1])
            columns, first, second = columns[once], first[once], second[once]
        others = np.ones(len(order), dtype=bool)
        others[columns] = False
        return AllPairs(inputs, columns, first, second, absent, np.flatnonzero(others))


class Products(Design):
    """The design X[:, j] = Π inputs[index[j]], for an input matrix of shape (inputs, n).

    An all-pairs block on d inputs Z is never multiplied out for a fit or a prediction: with
    G = ZZᵀ its Gram matrix is (G∘G − Z²(Z²)ᵀ)/2, which costs O(n²d) in place of O(n²d²).
    """

    def __init__(self, inputs: Array, layout: Layout) -> None:
        self.inputs = inputs
        self.layout = layout
        self.shape = (inputs.shape[1], len(layout.index))

    def block(self, rows: slice, columns: Selection) -> Array:
        inputs, index = self.inputs[:, rows], self.layout.index[columns]
        product = inputs[index[:, 0]]
        for factor in index.T[1:]:
            if factor.any():
                product *= inputs[factor]
        return product.T

    def take(self, rows: Selection) -> Design:
        return Products(np.ascontiguousarray(self.inputs[:, rows]), self.layout)

    def _part(self, index: Array) -> Products:
        """Return the design of other products of the same inputs."""
        return Products(self.inputs, Layout(index))

    def matvec(self, b: Array) -> Array:
        pairs = self.layout.pairs
        if pairs is None or (b.ndim > 1 and not 0 < b.shape[1] <= _FEW_VECTORS):
            return super().matvec(b)
        if b.ndim > 1:
            return np.column_stack([self.matvec(column) for column in b.T])
        z = self.inputs[pairs.inputs]
        square = np.zeros((len(z), len(z)))
        square[pairs.first, pairs.second] = b[pairs.columns]
        others = self._part(self.layout.index[pairs.others])
        return np.einsum("ji,ji->i", square @ z, z) + Design.matvec(others, b[pairs.others])

    def rmatvec(self, a: Array) -> Array:
        pairs = self.layout.pairs
        if pairs is None or a.ndim > 1:
            return super().rmatvec(a)
        z = self.inputs[pairs.inputs]
        result = np.empty(self.shape[1])
        result[pairs.columns] = ((z * a) @ z.T)[pairs.first, pairs.second]
        result[pairs.others] = Design.rmatvec(self._part(self.layout.index[pairs.others]), a)
        return result

    def combine(self, weights: sparse.csr_matrix) -> Array:
        """Return L Xᵀ, taking a shared input out of each row's pairs: Σ w zₐz_b = zₐ Σ w z_b.

        A main effect in data units is such a sum, over all the pairs that its input is in.
        """
        index, (d, n), k = self.layout.index, self.inputs.shape, weights.shape[0]
        if self.layout.pairs is None or index.shape[1] != 2 or weights.nnz < _WORTH_IT * k:
            return super().combine(weights)
        rows = np.repeat(np.arange(k), np.diff(weights.indptr))
        keys = rows * d + index[weights.indices].T  # for each entry, its row with either input
        uses = np.bincount(keys.ravel(), minlength=k * d)
        shared, other = np.where(uses[keys[0]] >= uses[keys[1]], keys, keys[::-1])
        groups = np.flatnonzero(np.bincount(shared))
        entries = weights.data, (np.searchsorted(groups, shared), other % d)
        inner, result = sparse.csr_matrix(entries, (len(groups), d)), np.zeros((k, n))
        for span in spans(len(groups), CACHED_BLOCK // n):
            sums = (inner[span] @ self.inputs) * self.inputs[groups[span] % d]
            owners, starts = np.unique(groups[span] // d, return_index=True)
            result[owners] += np.add.reduceat(sums, starts)
        return result

    def column_forms(self, form: Array, tolerances: Array | None = None) -> Array:
        pairs = self.layout.pairs
        if pairs is None:
            return super().column_forms(form)
        tolerance = 0.0 if tolerances is None else tolerances[pairs.columns].min()
        square = _pair_forms(self.inputs[pairs.inputs].T, form, tolerance)
        result = np.empty(self.shape[1])
        result[pairs.columns] = square[pairs.first, pairs.second]
        others = self._part(self.layout.index[pairs.others])
        result[pairs.others] = Design.column_forms(others, form)
        return result

    def _split(self, s: Array) -> tuple[Array, float, Array, Array] | None:
        """Write Σⱼ sⱼ xⱼxⱼᵀ as `common` × all pairs of some inputs, plus a few weighted products.

        Returns the inputs, `common`, and the index and weights of the few; or None if they are
        not few, or if one input so dwarfs the rest that the identity would lose their digits.
        """
        pairs = self.layout.pairs
        if pairs is None:
            return None
        weights = s[pairs.columns]
        common = float(np.median(weights[:: 1 + len(weights) // 100]))
        odd = pairs.columns[weights != common]
        squares = self.inputs[pairs.inputs] ** 2
        fourth = np.einsum("ji,ji->i", squares, squares)
        cancels = fourth > _CANCELLATION * (1 + squares.sum(axis=0) ** 2 - fourth)
        if 3 * len(odd) > len(weights) or cancels.any():
            return None
        index = self.layout.index
        absent = np.zeros((len(pairs.absent), index.shape[1]), dtype=index.dtype)
        absent[:, :2] = pairs.absent
        return (
            pairs.inputs,
            common,
            np.concatenate([index[pairs.others], index[odd], absent]),
            np.concatenate([s[pairs.others], s[odd] - common, np.full(len(absent), -common)]),
        )

    def gram(self, s: Array) -> Array:
        implicit = self._implicit_cross(self, s)
        return super().gram(s) if implicit is None else implicit

    def crossed_by(self, new: Design, s: Array) -> Array:
        alike = isinstance(new, Products) and new.layout is self.layout
        implicit = self._implicit_cross(new, s) if alike else None  # type: ignore[arg-type]
        return super().crossed_by(new, s) if implicit is None else implicit

    def _implicit_cross(self, new: Products, s: Array) -> Array | None:
        """Return `crossed_by` by the all-pairs identity, or None where that does not serve."""
        split = self._split(s)
        if split is None:
            return None
        inputs, common, index, weights = split
        z, z_new = self.inputs[inputs], new.inputs[inputs]
        result = (z_new.T @ z) ** 2
        result -= (z_new**2).T @ z**2
        result *= common / 2
        return result + Design.crossed_by(self._part(index), new._part(index), weights)

    def row_norms(self, s: Array) -> Array:
        split = self._split(s)
        if split is None:
            return super().row_norms(s)
        inputs, common, index, weights = split
        squares = self.inputs[inputs] ** 2
        pairs = squares.sum(axis=0) ** 2 - np.einsum("ji,ji->i", squares, squares)
        return common / 2 * pairs + Design.row_norms(self._part(index), weights)


def _pair_forms(z: Array, form: Array, tolerance: float) -> Array:
    """Return xᵀMx for the product x of every two columns of z, (n, d), as a d × d matrix.

    For the pair (a, b) it is Σᵢⱼ Mᵢⱼ uᵢⱼₐ uᵢⱼ_b, with uᵢⱼ the product of rows i and j. Taken over
    i ≥ j, that costs what the Gram matrix of the multiplied-out pairs would. It costs half as much
    in single precision, which is used if a bound on its rounding error is within the tolerance.
    """
    d, triangle, squares = z.shape[1], np.tril(form) + np.tril(form, -1), z * z
    largest = np.einsum("ia,ia->a", np.abs(form) @ squares, squares).max()  # by Cauchy–Schwarz
    dtype = np.float32 if _SINGLE_ROUNDING * largest < tolerance else np.float64
    scale, unit = np.abs(z).max() or 1.0, np.abs(triangle).max() or 1.0  # against overflow
    z, square = np.ascontiguousarray(z / scale, dtype), np.zeros((d, d))

    def part(i: Array, j: Array, span: slice) -> Array:
        u = z[i[span]]
        u *= z[j[span]]
        u *= np.sqrt(np.abs(triangle[i[span], j[span], None]) / unit).astype(dtype)
        return u.T @ u

    with own_threads(d * d < LARGE_BLOCK and len(z) ** 2 * d > 8 * LARGE_BLOCK):
        for add, signed in (np.add, triangle), (np.subtract, -triangle):
            i, j = np.nonzero(signed > 0)  # BLAS's symmetric product needs the weights' roots
            blocks = spans(len(i), max(CACHED_BLOCK // (4 * d), 2 * d))
            for product in threaded(partial(part, i, j), blocks):
                add(square, product, out=square)
    return square * (unit * scale**2 * scale**2)


def multiply(inputs: Array, layout: Layout, implicit: bool) -> Design:
    """Return the design of these products in its quickest form. `implicit` leaves pairs unmade."""
    index = layout.index
    first, p = int(index[0, 0]), len(index)
    if index.shape[1] == 1 and np.array_equal(index[:, 0], np.arange(first, first + p)):
        return Dense(inputs[first : first + p].T)
    design = Products(inputs, layout)
    if (implicit and layout.pairs is not None) or p * inputs.shape[1] > HELD_WHOLE:
        return design
    return Dense(design.block(ALL, ALL))
