"""Designs over a matrix that stays where it is: on disk, sparse, or on a Dask cluster."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array, Selection
from .base import ALL, COLUMNS, ROWS, Design

_WATCHED = 4096  # cells of a memory-mapped matrix; reading them costs far less than one block
_FAR = 1e3  # spreads from zero, beyond which centring after a product costs over three digits


def is_dask(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("dask") and hasattr(matrix, "rechunk")


def _standardize(raw: Any, centre: Array, spread: Array) -> Array:
    if np.ma.isMaskedArray(raw):
        raw = np.ma.filled(raw.astype(np.float64), np.nan)
    block = np.subtract(raw.toarray() if sparse.issparse(raw) else raw, centre, dtype=np.float64)
    block /= spread
    return np.asarray(block)


class Stored(Design):
    """(matrix − centre) / spread for a memory-mapped or sparse matrix, made a block at a time."""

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

    Some cells, spread over its rows and columns, are compared with their first values at each use.
    """

    def __init__(self, matrix: Any, centre: Array, spread: Array) -> None:
        super().__init__(matrix, centre, spread)
        (n, p), steps = self.shape, np.arange(min(matrix.size, _WATCHED))
        columns = steps % p if p <= len(steps) else steps * p // len(steps)
        self._cells = steps * n // max(len(steps), 1), columns
        self._watched = matrix[self._cells].tobytes()

    @property
    def matrix(self) -> Any:
        if self._matrix[self._cells].tobytes() != self._watched:
            raise DataError(
                "The memory-mapped matrix has been changed since the model was made, and a fit "
                "holds no copy of it. Fit again, and leave the file as it is while you use the fit."
            )
        return self._matrix


class Sparse(Stored):
    """A sparse matrix. Products with vectors touch its stored entries alone."""

    def _centring_cancels(self) -> bool:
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


class Distributed(Stored):
    """A Dask array. The workers reduce its blocks, and only their small results travel."""

    def _raw(self, rows: slice, columns: Selection) -> Any:
        return _without_empty_chunks(self.matrix)[rows][:, columns].compute()

    def resident(self) -> Design:
        return self

    def _tasks(self, axis: int, function: Callable, along: tuple, width: int, join: Any) -> list:
        from dask import delayed

        matrix = _without_empty_chunks(self.matrix)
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


def _without_empty_chunks(matrix: Any) -> Any:
    """Filtering a Dask array's rows leaves a chunk behind even where it keeps none."""
    for axis, sizes in enumerate(matrix.chunks):
        if 0 in sizes and any(sizes):
            matrix = matrix.blocks[(ALL,) * axis + (np.flatnonzero(sizes).tolist(),)]
    return matrix


class _LargeGraphs:
    """While any thread is inside, Dask does not warn that a graph is large.

    The vectors travel in the graph on purpose: scattered data would die with its worker. Dask's
    settings are shared by all threads, so the first to enter sets this one and the last resets it.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._setting = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        from dask import config

        key = "distributed.admin.large-graph-warning-threshold"
        with self._lock:
            # Without the key there is no cluster. To set it then would erase, on leaving, all the
            # settings that `distributed` has loaded in the meantime.
            if not self._inside and config.get(key, None) is not None:
                self._setting.enter_context(config.set({key: "1 PB"}))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._setting.close()


_LARGE_GRAPHS = _LargeGraphs()


def _compute(tasks: list) -> tuple:
    from dask import compute

    with _LARGE_GRAPHS:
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


def stored(matrix: Any, centre: Array, spread: Array) -> Stored:
    """The standardized design of a Dask, sparse or memory-mapped matrix."""
    if is_dask(matrix):
        return Distributed(matrix, centre, spread)
    if sparse.issparse(matrix):
        return Sparse(matrix, centre, spread)
    return Mapped(matrix, centre, spread)


def long_axis(shape: tuple[int, ...]) -> int:
    """The axis along which a matrix of this shape is cut into blocks."""
    return COLUMNS if shape[1] >= shape[0] else ROWS
