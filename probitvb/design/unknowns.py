"""The vector that a posterior is about, and designs over all of it.

In order, it holds:

1. the p population coefficients, standardized;
2. for each group term, the q standardized effects of each level in turn, and then those of one
   more level that has no data, which stands for any new one;
3. for an ordered outcome, how far each cutpoint after the first lies above the first;
4. for each group term, a lower-triangular root R of its effects' covariance RRᵀ, row by row.

Given 3 and 4, the first two have a Gaussian prior. A plain model has the first alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..utils.types import Array, Selection
from .base import ALL, COLUMNS, Combinations, Dense, Design


class Joined(Design):
    """A design of the population coefficients, beside a sparse one of the other unknowns."""

    def __init__(self, left: Design, right: sparse.csr_matrix) -> None:
        self.left, self.right, self._p = left, right, left.shape[1]
        self.shape, self.remote = (left.shape[0], self._p + right.shape[1]), left.remote

    def map(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Iterator[Any]:
        if axis == COLUMNS or not self.remote:
            return super().map(axis, function, *along, width=width)
        return self.left.map(axis, partial(_beside, function), self.right, *along, width=width)

    def block(self, rows: slice, columns: Selection) -> Array:
        wanted = np.arange(self.shape[1])[columns]
        first, right = wanted < self._p, self.right[rows]
        block = np.empty((right.shape[0], len(wanted)))
        block[:, first] = self.left.block(rows, wanted[first])
        block[:, ~first] = right[:, wanted[~first] - self._p].toarray()
        return block

    def take(self, rows: Selection) -> Joined:
        return Joined(self.left.take(rows), self.right[rows])

    def matvec(self, b: Array) -> Array:
        return self.left.matvec(b[: self._p]) + self.right @ b[self._p :]

    def rmatvec(self, a: Array) -> Array:
        return np.concatenate([self.left.rmatvec(a), self.right.T @ a])

    def _scaled(self, s: Array) -> sparse.csr_matrix:
        return self.right @ sparse.diags(s[self._p :])

    def gram(self, s: Array) -> Array:
        return self.left.gram(s[: self._p]) + (self._scaled(s) @ self.right.T).toarray()

    def crossed_by(self, new: Design, s: Array) -> Array:
        left, right = split(new, self._p)
        return left.cross(self.left, s[: self._p]) + (right @ self._scaled(s).T).toarray()

    def combine(self, weights: sparse.csr_matrix) -> Array:
        rest = (weights[:, self._p :] @ self.right.T).toarray()
        return self.left.combine(weights[:, : self._p]) + rest

    def row_norms(self, s: Array) -> Array:
        return self.left.row_norms(s[: self._p]) + self.right.power(2) @ s[self._p :]


def _beside(function: Callable, left: Array, right: sparse.csr_matrix, *along: Any) -> Any:
    """Call a function of a block on the two parts of that block, put side by side."""
    return function(np.hstack([left, right.toarray()]), *along)


def split(functionals: Design, p: int) -> tuple[Design, sparse.csr_matrix]:
    """Return the columns of the population coefficients, and those of the other unknowns."""
    if isinstance(functionals, Joined):
        return functionals.left, functionals.right
    if isinstance(functionals, Combinations):
        return Combinations(functionals.matrix[:, :p]), functionals.matrix[:, p:]
    matrix = functionals.block(ALL, ALL)
    return Dense(matrix[:, :p]), sparse.csr_matrix(matrix[:, p:])


@dataclass(frozen=True)
class Unknowns:
    """The positions of the parts of the vector of unknowns."""

    p: int
    groups: tuple[tuple[int, int], ...] = ()  # each term's number of levels, and its q
    cutpoints: int = 1  # a binary outcome has one, at zero

    @cached_property
    def _edges(self) -> list[int]:
        effects = [(levels + 1) * q for levels, q in self.groups]
        roots = [q * q for _, q in self.groups]
        return np.cumsum([self.p, *effects, self.cutpoints - 1, *roots]).tolist()

    def _part(self, k: int) -> slice:
        return slice(self._edges[k], self._edges[k + 1])

    def effects(self, term: int) -> slice:
        """Return the positions of a group term's effects."""
        return self._part(term)

    @property
    def cuts(self) -> slice:
        """The positions of the cutpoints after the first."""
        return self._part(len(self.groups))

    def root(self, term: int) -> slice:
        """Return the positions of the root of a group term's covariance."""
        return self._part(len(self.groups) + 1 + term)

    @property
    def gaussian(self) -> int:
        """How many unknowns come before the hyperparameters."""
        return self.cuts.start

    @property
    def size(self) -> int:
        return self._edges[-1]

    def padded(self, matrix: sparse.csr_matrix) -> Combinations:
        """Extend linear combinations of the first unknowns to all of them, with zeros."""
        if matrix.shape[1] < self.size:
            parts = matrix.data, matrix.indices, matrix.indptr
            matrix = sparse.csr_matrix(parts, (matrix.shape[0], self.size))
        return Combinations(matrix)

    def linear(
        self, design: Design, groups: Sequence[tuple[Array, Array]] = (), cut: int = 0
    ) -> Design:
        """Return each row's linear predictor less cutpoint `cut`, whose Φ is P(y is above it).

        `groups` has each term's level codes (n,) and inputs (n, q); without it the effects count
        as zero. Every code from the number of levels on means the one level that has no data.
        """
        if self.size == self.p:
            return design
        n = design.shape[0]
        columns, values = [np.empty((n, 0), dtype=np.intp)], [np.empty((n, 0))]
        for term, (codes, inputs) in enumerate(groups):
            levels, q = self.groups[term]
            first = self.effects(term).start + q * np.minimum(codes, levels)
            columns.append(first[:, None] + np.arange(q))
            values.append(inputs)
        if cut:
            columns.append(np.full((n, 1), self.cuts.start + cut - 1))
            values.append(np.full((n, 1), -1.0))
        where = np.hstack(columns) - self.p
        parts = np.hstack(values).ravel(), where.ravel(), np.arange(n + 1) * where.shape[1]
        return Joined(design, sparse.csr_matrix(parts, (n, self.size - self.p)))
