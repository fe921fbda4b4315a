"""Designs over a matrix that stays where it is: on disk, sparse, or on a Dask cluster."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array, Selection
from ..blocks import LARGE_BLOCK, spans
from .base import ALL, COLUMNS, ROWS, Dense, Design


def is_dask(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("dask") and hasattr(matrix, "rechunk")


def _standardize(raw: Any, centre: Array, spread: Array) -> Array:
    block = np.subtract(raw.toarray() if sparse.issparse(raw) else raw, centre, dtype=np.float64)
    block /= spread
    return np.asarray(block)


class Stored(Design):
    """(matrix − centre) / spread for a memory-mapped or sparse matrix, made a block at a time."""

    def __init__(self, matrix: Any, centre: Array, spread: Array) -> None:
        self.matrix, self.centre, self.spread = matrix, centre, spread
        self.shape = matrix.shape

    def _raw(self, rows: slice, columns: Selection) -> Any:
        return self.matrix[rows, columns]

    def block(self, rows: slice, columns: Selection) -> Array:
        return _standardize(self._raw(rows, columns), self.centre[columns], self.spread[columns])

    def take(self, rows: Selection) -> Design:
        return type(self)(self.matrix[rows], self.centre, self.spread)


class Sparse(Stored):
    """A sparse matrix. Products with vectors touch its stored entries alone."""

    def _centring_cancels(self) -> bool:
        return bool(np.any(np.abs(self.centre) > 1e3 * self.spread))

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


class Distributed(Stored):
    """A Dask array. The workers reduce its blocks, and only their small results travel."""

    def _raw(self, rows: slice, columns: Selection) -> Any:
        return self.matrix[rows][:, columns].compute()

    def resident(self) -> Design:
        return self

    def _tasks(self, axis: int, function: Callable, along: tuple, width: int, join: Any) -> list:
        from dask import delayed

        matrix = self.matrix
        if len(matrix.chunks[1 - axis]) > 1:
            step = min(max(matrix.chunks[axis]), max(1, LARGE_BLOCK // self.shape[1 - axis]))
            matrix = matrix.rechunk({axis: step, 1 - axis: -1})
        # Wrapped once, so that a large argument bound to the function is one node of the graph.
        work = delayed(_Work(axis, function, width, join), traverse=False)
        edges = np.cumsum([0, *matrix.chunks[axis]])
        tasks = []
        for chunk, start, stop in zip(matrix.to_delayed().ravel(), edges, edges[1:], strict=False):
            span = slice(start, stop)
            columns = span if axis == COLUMNS else ALL
            cut = [values[span] for values in along]
            tasks.append(
                delayed(_run)(work, chunk, self.centre[columns], self.spread[columns], cut)
            )
        return tasks

    def map(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Iterator[Any]:
        for parts in _compute(self._tasks(axis, function, along, width, list)):
            yield from parts

    def total(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Array:
        from dask import delayed

        tasks = self._tasks(axis, function, along, width, sum)
        while len(tasks) > 1:
            tasks = [delayed(sum)(tasks[span]) for span in spans(len(tasks), 4)]
        return _compute(tasks)[0]

    def crossed_by(self, new: Design, s: Array) -> Array:
        step = LARGE_BLOCK // self.shape[1]
        parts = [self.matvec((new.block(rows, ALL) * s).T).T for rows in spans(new.shape[0], step)]
        return np.concatenate(parts)


def _compute(tasks: list) -> tuple:
    from dask import compute

    with warnings.catch_warnings():
        # The vectors travel in the graph on purpose: scattered data would die with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return compute(*tasks)


@dataclass(frozen=True)
class _Work:
    axis: int
    function: Callable
    width: int
    join: Callable


def _run(work: _Work, chunk: Any, centre: Array, spread: Array, along: list) -> Any:
    """Do the work on one chunk in blocks, so that a worker's temporaries stay small."""
    blocks = Stored(chunk, centre, spread)
    return work.join(blocks.map(work.axis, work.function, *along, width=work.width))


def stored(matrix: Any, centre: Array, spread: Array) -> Design:
    """The standardized design of a ready matrix of any supported kind."""
    if is_dask(matrix):
        return Distributed(matrix, centre, spread)
    if sparse.issparse(matrix):
        return Sparse(matrix, centre, spread)
    if isinstance(matrix, np.memmap):
        return Stored(matrix, centre, spread)
    return Dense(_standardize(matrix, centre, spread))


def long_axis(shape: tuple[int, ...]) -> int:
    """The axis along which a matrix of this shape is cut into blocks."""
    return COLUMNS if shape[1] >= shape[0] else ROWS
