"""Sparse linear functionals: coefficients in data units, and contrasts."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._typing import Array, Selection
from .base import Design


class Combinations(Design):
    """A sparse k × p matrix L, whose rows are functionals of the standardized coefficients."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        # Derived matrices share its indices, which SciPy would later sort in place.
        matrix.sum_duplicates()
        self.matrix = matrix
        self.shape = matrix.shape

    @classmethod
    def selecting(cls, columns: Array, p: int) -> Combinations:
        """The functionals that pick out single coefficients."""
        k = len(columns)
        return cls(sparse.csr_matrix((np.ones(k), columns, np.arange(k + 1)), shape=(k, p)))

    def block(self, rows: slice, columns: Selection) -> Array:
        whole = isinstance(columns, slice) and columns == slice(None)
        matrix = self.take(rows).matrix
        return (matrix if whole else matrix[:, columns]).toarray()

    def take(self, rows: Selection) -> Combinations:
        if isinstance(rows, slice) and rows.indices(self.shape[0]) == (0, self.shape[0], 1):
            return self
        return Combinations(self.matrix[rows])

    def _with(self, values: Array) -> sparse.csr_matrix:
        return sparse.csr_matrix((values, self.matrix.indices, self.matrix.indptr), self.shape)

    def scaled(self, s: Array) -> sparse.csr_matrix:
        """L diag(s)."""
        return self._with(self.matrix.data * s[self.matrix.indices])

    def support_sums(self, values: Array) -> Array:
        """For each row, the sum of `values` over the columns where its weight is not zero."""
        return self._with((self.matrix.data != 0).astype(float)) @ values

    def matvec(self, b: Array) -> Array:
        return self.matrix @ b

    def cross(self, training: Design, s: Array) -> Array:
        return training.combine(self.scaled(s))

    def gram(self, s: Array) -> Array:
        return (self.scaled(s) @ self.matrix.T).toarray()

    def row_norms(self, s: Array) -> Array:
        return self._with(self.matrix.data**2) @ s
