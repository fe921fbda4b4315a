"""The design matrix X as an operator, which need not exist in one piece.

`Design` is the interface: a subclass hands out dense blocks, and every product that a solver needs
follows from them in bounded memory. `Dense` is a matrix in memory, `Remote` one that stays with
Dask's workers, and `Combinations` a sparse matrix of linear combinations of the coefficients.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ..utils.progress import track
from ..utils.threads import holds_threads, threaded
from ..utils.types import Array, Selection

ALL = slice(None)
ROWS, COLUMNS = 0, 1
HELD_WHOLE = 8 * LARGE_BLOCK  # numbers, or 268 MB, up to which a design is made once and kept
_BLAS_STEP = 512  # rows or columns in a block, below which matrix products lose speed
_BAND, _MOST_BANDS = 128, 10  # the fewest rows in a band of a triangle; more bands save little


class Design(ABC):
    """An n × p matrix X, of which a subclass hands out dense blocks.

    Training rows, new rows and the weights of contrasts are all designs.
    """

    shape: tuple[int, int]
    remote = False  # whether its rows stay with Dask's workers, so that each use is a pass

    @abstractmethod
    def block(self, rows: slice, columns: Selection) -> Array:
        """Return part of X as a dense float64 array, which the caller must not write to."""

    @abstractmethod
    def take(self, rows: Selection) -> Design:
        """Return the design of the selected rows."""

    @property
    def long_axis(self) -> int:
        """The axis along which products cut X into blocks: `ROWS` or `COLUMNS`."""
        return COLUMNS if self.shape[1] >= self.shape[0] else ROWS

    def dense(self) -> Array:
        """Return all of X as one array."""
        return self.block(ALL, ALL)

    def resident(self) -> Design:
        """Return the same design in the form that is quickest to pass over again and again."""
        return Dense(self.dense()) if np.prod(self.shape) <= HELD_WHOLE else self

    def _step(self, axis: int, width: int = 0) -> int:
        """Return the rows or columns in a block: few enough for the cache, yet enough for BLAS."""
        across = max(self.shape[1 - axis], width, 1)
        return max(CACHED_BLOCK // across, min(_BLAS_STEP, LARGE_BLOCK // across), 1)

    def map(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Iterator[Any]:
        """Yield `function(block, *slices)` for each block of rows or of columns, in order.

        Each of `along` has a value for each row, or each column, and is sliced to match the block.
        `width` is the breadth of the function's temporaries, where that exceeds the block's.
        The function may run in several threads at once.
        """
        size, step = max(self.shape[axis], 1), self._step(axis, width)

        def on_block(span: slice) -> Any:
            block = self.block(span, ALL) if axis == ROWS else self.block(ALL, span)
            return function(block, *(values[span] for values in along))

        results = threaded(on_block, spans(size, step))
        yield from track(results, "blocks", -(-size // step), minor=True)

    def total(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Array:
        """Return the sum of what `map` yields."""
        parts = self.map(axis, function, *along, width=width)
        result = np.array(next(parts))
        for part in parts:
            result += part
        return result

    def reduce(
        self, axis: int, function: Callable, merge: Callable, *along: Any, width: int = 0
    ) -> Any:
        """Combine what `map` yields, in order, by a function `merge` of two results."""
        return reduce(merge, self.map(axis, function, *along, width=width))

    def stack(self, axis: int, function: Callable, *along: Any) -> Array:
        """Return what `map` yields, joined end to end."""
        return np.concatenate(list(self.map(axis, function, *along)))

    def matvec(self, b: Array) -> Array:
        """Return X b, for b of shape (p,) or (p, k)."""
        if self.long_axis == COLUMNS:
            return self.total(COLUMNS, np.matmul, b)
        return self.stack(ROWS, partial(_times, b))

    def rmatvec(self, a: Array) -> Array:
        """Return Xᵀ a, for a of shape (n,) or (n, k)."""
        if self.long_axis == COLUMNS:
            return self.stack(COLUMNS, partial(_transposed_times, a=a))
        return self.total(ROWS, _transposed_times, a)

    def combine(self, weights: sparse.csr_matrix) -> Array:
        """Return L Xᵀ for a sparse k × p matrix L. If L uses few columns, only those are read."""
        used = np.flatnonzero(np.bincount(weights.indices, minlength=self.shape[1]))
        step = 2 * self._step(COLUMNS)
        if len(used) > max(step, self.shape[1] // 2):
            return self.total(COLUMNS, _sparse_times, weights.T.tocsr())
        result = np.zeros((weights.shape[0], self.shape[0]))
        for span in spans(len(used), step):
            result += weights[:, used[span]] @ self.block(ALL, used[span]).T
        return result

    def gram(self, s: Array) -> Array:
        """Return the n × n matrix X diag(s) Xᵀ, for s ≥ 0. O(n²p)."""
        return self.total(COLUMNS, _outer_gram, s)

    def cross(self, training: Design, s: Array) -> Array:
        """Return X diag(s) Yᵀ for the training design Y. It has as many rows as X."""
        return training.crossed_by(self, s)

    def crossed_by(self, new: Design, s: Array) -> Array:
        """Return `new.cross(self, s)`. A training design with a quicker way overrides this."""
        result = np.zeros((new.shape[0], self.shape[0]))
        for span in spans(self.shape[1], self._step(COLUMNS, new.shape[0])):
            result += (new.block(ALL, span) * s[span]) @ self.block(ALL, span).T
        return result

    def row_norms(self, s: Array) -> Array:
        """Return the diagonal of X diag(s) Xᵀ. O(np)."""
        if self.long_axis == COLUMNS:
            return self.total(COLUMNS, _squares_times, s)
        return self.stack(ROWS, partial(_squares_times, s=s))

    def weighted_gram(self, w: Array | None) -> Array:
        """Return the p × p matrix Xᵀ diag(w) X for w ≥ 0, or XᵀX for None. O(np²)."""
        if w is None:
            return self.total(ROWS, _inner_gram)
        return self.total(ROWS, _inner_gram, np.sqrt(w))

    def row_forms(self, form: Array) -> Array:
        """Return the diagonal of X M Xᵀ, for a symmetric p × p matrix M. O(np²)."""
        return self.stack(ROWS, partial(_row_forms, form))

    def column_forms(self, form: Array, tolerances: Array | None = None) -> Array:
        """Return the diagonal of Xᵀ M X, for a symmetric n × n matrix M. O(n²p).

        `tolerances` are errors that the caller can afford in each entry, for the sake of speed.
        """
        triangle = np.tril(form) + np.tril(form, -1)
        return self.stack(COLUMNS, partial(_column_forms, triangle))


class Remote(Design):
    """A design whose blocks are made by Dask's workers. Only their small results travel."""

    remote = True

    @abstractmethod
    def _run(
        self, axis: int, function: Callable, along: tuple, width: int, merge: Callable | None
    ) -> Any:
        """Return lists of the results of consecutive blocks, or with `merge` one result."""

    @abstractmethod
    def gathered(self) -> Design:
        """Return the design for a fit with too few rows to sample: in memory, if that is wise."""

    def resident(self) -> Design:
        return self

    def map(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Iterator[Any]:
        return chain.from_iterable(self._run(axis, function, along, width, None))

    def reduce(
        self, axis: int, function: Callable, merge: Callable, *along: Any, width: int = 0
    ) -> Any:
        return self._run(axis, function, along, width, merge)

    def total(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Array:
        return self.reduce(axis, function, operator.add, *along, width=width)


class Dense(Design):
    """A design that is held whole in memory."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = values.shape

    def block(self, rows: slice, columns: Selection) -> Array:
        return self.values[rows, columns]

    def take(self, rows: Selection) -> Design:
        return Dense(self.values[rows])

    def resident(self) -> Design:
        return self

    def _parts(self) -> list[slice]:
        """Return the rows in a few long runs, one for each thread to multiply; or else none."""
        is_shared = holds_threads() and self.values.size > 2 * LARGE_BLOCK
        return list(spans(self.shape[0], LARGE_BLOCK // self.shape[1])) if is_shared else []

    def matvec(self, b: Array) -> Array:
        if not (parts := self._parts()):
            return self.values @ b
        return np.concatenate(list(threaded(lambda rows: self.values[rows] @ b, parts)))

    def rmatvec(self, a: Array) -> Array:
        if not (parts := self._parts()):
            return self.values.T @ a
        return np.sum(list(threaded(lambda rows: self.values[rows].T @ a[rows], parts)), 0)


def _times(b: Array, x: Array) -> Array:
    return x @ b


def _transposed_times(x: Array, a: Array) -> Array:
    return x.T @ a


def _sparse_times(x: Array, transposed_weights: sparse.csr_matrix) -> Array:
    return transposed_weights.T @ x.T


def _squares_times(x: Array, s: Array) -> Array:
    return (x * x) @ s


def _outer_gram(x: Array, s: Array) -> Array:
    # A matrix times its own transpose takes BLAS's symmetric routine, at half the cost.
    scaled = x * np.sqrt(s)
    return scaled @ scaled.T


def _inner_gram(x: Array, root: Array | None = None) -> Array:
    scaled = x.T if root is None else x.T * root
    return scaled @ scaled.T


def _row_forms(form: Array, x: Array) -> Array:
    return np.einsum("ji,ji->i", form @ x.T, x.T)


def _column_forms(triangle: Array, x: Array) -> Array:
    """Return xᵀMx for each column from M's triangle, in bands that leave out most of its zeros."""
    n, rows = len(x), x.T
    bands, forms = min(max(n // _BAND, 2), _MOST_BANDS), np.zeros(len(rows))
    for band in spans(n, -(-n // bands)):
        product = rows[:, : band.stop] @ triangle[band, : band.stop].T
        forms += np.einsum("ij,ij->i", product, rows[:, band])
    return forms


class Combinations(Design):
    """A sparse k × p matrix L, whose rows are linear combinations of the coefficients."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        # Derived matrices share its indices, which SciPy would later sort in place.
        matrix.sum_duplicates()
        self.matrix = matrix
        self.shape = matrix.shape

    @classmethod
    def selecting(cls, columns: Array, p: int) -> Combinations:
        """Return the combinations that pick out single coefficients."""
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

    def _refilled(self, values: Array) -> sparse.csr_matrix:
        """Return a matrix with these values in the places of the stored ones."""
        return sparse.csr_matrix((values, self.matrix.indices, self.matrix.indptr), self.shape)

    def scaled(self, s: Array) -> sparse.csr_matrix:
        """Return L diag(s)."""
        return self._refilled(self.matrix.data * s[self.matrix.indices])

    def support_sums(self, values: Array) -> Array:
        """Sum `values`, for each row, over the columns where its weight is not zero."""
        return self._refilled((self.matrix.data != 0).astype(float)) @ values

    def matvec(self, b: Array) -> Array:
        return self.matrix @ b

    def cross(self, training: Design, s: Array) -> Array:
        return training.combine(self.scaled(s))

    def gram(self, s: Array) -> Array:
        return (self.scaled(s) @ self.matrix.T).toarray()

    def row_norms(self, s: Array) -> Array:
        return self._refilled(self.matrix.data**2) @ s
