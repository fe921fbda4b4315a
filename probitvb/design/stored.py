"""Designs over a matrix that stays where it is: on disk, sparse, or with Dask's workers.

The matrix is never standardized as a whole. Each block is centred and scaled as it is read.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array, Selection
from .base import ALL, COLUMNS, HELD_WHOLE, ROWS, Dense, Design, Remote
from .workers import Workers, merging

_WATCHED = 4096  # entries of a memory-mapped matrix; reading them costs far less than one block
_FAR = 1e3  # spreads from zero, beyond which centring after a product costs over three digits


def is_dask(matrix: Any) -> bool:
    """Whether this is a Dask array, which is told without importing Dask."""
    return type(matrix).__module__.startswith("dask") and hasattr(matrix, "rechunk")


def _standardize(raw: Any, centre: Array, spread: Array) -> Array:
    if np.ma.isMaskedArray(raw):
        raw = np.ma.filled(raw.astype(np.float64), np.nan)
    block = np.subtract(raw.toarray() if sparse.issparse(raw) else raw, centre, dtype=np.float64)
    block /= spread
    return np.asarray(block)


class Stored(Design):
    """The design (matrix − centre) / spread, which is made a block at a time."""

    def __init__(self, matrix: Any, centre: Array, spread: Array) -> None:
        self._matrix, self.centre, self.spread = matrix, centre, spread
        self.shape = matrix.shape

    @property
    def matrix(self) -> Any:
        return self._matrix

    def _raw(self, rows: slice, columns: Selection) -> Any:
        return self.matrix[rows, columns]

    def block(self, rows: slice, columns: Selection) -> Array:
        return _standardize(self._raw(rows, columns), self.centre[columns], self.spread[columns])

    def take(self, rows: Selection) -> Design:
        return type(self)(self.matrix[rows], self.centre, self.spread)


class Mapped(Stored):
    """A memory-mapped matrix, which can be written to behind our back.

    A sample of its entries is compared with their first values at each use.
    """

    def __init__(self, matrix: Any, centre: Array, spread: Array) -> None:
        super().__init__(matrix, centre, spread)
        (n, p), steps = self.shape, np.arange(min(matrix.size, _WATCHED))
        columns = steps % p if p <= len(steps) else steps * p // len(steps)
        self._entries = steps * n // max(len(steps), 1), columns
        self._watched = matrix[self._entries].tobytes()

    @property
    def matrix(self) -> Any:
        if self._matrix[self._entries].tobytes() != self._watched:
            raise DataError(
                "The memory-mapped matrix has been changed since the model was made, and a fit "
                "holds no copy of it. Fit again, and leave the file as it is while you use the fit."
            )
        return self._matrix


class Sparse(Stored):
    """A sparse matrix. Products with vectors touch its stored entries alone."""

    def _centring_cancels(self) -> bool:
        """Whether a column is so far from zero that it must be centred before any product."""
        return bool(np.any(np.abs(self.centre) > _FAR * self.spread))

    def matvec(self, b: Array) -> Array:
        if self._centring_cancels():
            return super().matvec(b)
        scaled = (b.T / self.spread).T
        return self.matrix @ scaled - self.centre @ scaled

    def rmatvec(self, a: Array) -> Array:
        if self._centring_cancels():
            return super().rmatvec(a)
        centred = self.matrix.T @ a - np.multiply.outer(self.centre, a.sum(axis=0))
        return (centred.T / self.spread).T


class Distributed(Remote, Stored):
    """The design of a Dask array, whose chunks the workers standardize and reduce."""

    def __init__(
        self, matrix: Any, centre: Array, spread: Array, workers: Workers | None = None
    ) -> None:
        super().__init__(matrix, centre, spread)
        self._workers = workers or Workers(local_fallback=True)

    def _raw(self, rows: slice, columns: Selection) -> Any:
        part = _without_empty_chunks(self.matrix)[rows][:, columns].rechunk(-1)
        return self._workers.run(np.asanyarray, [(part.to_delayed().item(),)])[0]

    def take(self, rows: Selection) -> Design:
        return Distributed(self.matrix[rows], self.centre, self.spread, self._workers)

    def gathered(self) -> Design:
        small = self.long_axis == ROWS and np.prod(self.shape) <= HELD_WHOLE
        return Dense(self.dense()) if small else self

    def chunks(self, axis: int) -> tuple[list, tuple[int, ...], Workers]:
        """Return delayed chunks that span the other axis, their lengths, and who computes them."""
        matrix = _without_empty_chunks(self.matrix)
        if len(matrix.chunks[1 - axis]) > 1:
            step = min(max(matrix.chunks[axis]), max(1, LARGE_BLOCK // self.shape[1 - axis]))
            matrix = matrix.rechunk({axis: step, 1 - axis: -1})
        return list(matrix.to_delayed().ravel()), matrix.chunks[axis], self._workers

    def _run(
        self, axis: int, function: Callable, along: tuple, width: int, merge: Callable | None
    ) -> Any:
        (chunks, lengths, workers), jobs = self.chunks(axis), []
        for chunk, length, stop in zip(chunks, lengths, np.cumsum(lengths).tolist(), strict=True):
            span = slice(stop - length, stop)
            columns = span if axis == COLUMNS else ALL
            slices = [values[span] for values in along]
            jobs.append((chunk, self.centre[columns], self.spread[columns], slices))
        return workers.run(partial(_on_chunk, axis, function, width, merging(merge)), jobs, merge)

    def crossed_by(self, new: Design, s: Array) -> Array:
        step = LARGE_BLOCK // self.shape[1]
        parts = [self.matvec((new.block(rows, ALL) * s).T).T for rows in spans(new.shape[0], step)]
        return np.concatenate(parts)


def _without_empty_chunks(matrix: Any) -> Any:
    """Drop the chunks of no length, which a filter of a Dask array's rows leaves behind."""
    for axis, sizes in enumerate(matrix.chunks):
        if 0 in sizes and any(sizes):
            matrix = matrix.blocks[(ALL,) * axis + (np.flatnonzero(sizes).tolist(),)]
    return matrix


def _on_chunk(
    axis: int,
    function: Callable,
    width: int,
    collect: Callable,
    chunk: Any,
    centre: Array,
    spread: Array,
    along: list,
) -> Any:
    """Do the work on one chunk in blocks, so that a worker's temporaries stay small."""
    return collect(Stored(chunk, centre, spread).map(axis, function, *along, width=width))


def stored(matrix: Any, centre: Array, spread: Array) -> Stored:
    """Return the standardized design of a Dask, sparse or memory-mapped matrix."""
    if is_dask(matrix):
        return Distributed(matrix, centre, spread)
    if sparse.issparse(matrix):
        return Sparse(matrix, centre, spread)
    return Mapped(matrix, centre, spread)
