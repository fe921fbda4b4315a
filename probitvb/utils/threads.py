"""Sharing blocks of work among threads, which NumPy lets run at once.

Inside a `with own_threads(...)` block, BLAS is held to one thread, and `threaded` runs as many as
BLAS was allowed. Outside one, `threaded` is a plain loop. So one limit governs both:
`OMP_NUM_THREADS`, a `threadpoolctl` block, or what joblib and Dask set for their workers. The block
spans a whole stage of work, because BLAS's threads spin for a tenth of a second after each product,
and would keep the cores from the next loop.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from .memory import spans
from .types import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a block's temporaries, and all share the memory's bandwidth
ROW_BLOCK = 2**16  # of elementwise work: with fewer numbers, threads mostly wait for the GIL
_NARROW = 512  # columns, up to which BLAS gains little from threads of its own

_in_use = threading.Lock()  # BLAS's limit is the whole process's, so one caller at a time sets it
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("threads", default=None)


@cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _allowed() -> int:
    """Return the threads that the user allows; 1 under a BLAS whose limit cannot be read."""
    limits = [library["num_threads"] or 1 for library in _blas().info()]
    return min([*limits, _MOST_THREADS]) if limits else 1


def is_tall(rows: int, width: int = 0) -> bool:
    """Whether threads pay for work on so many rows, whose dense matrices are this wide."""
    return rows >= 2 * ROW_BLOCK and width <= _NARROW


@contextmanager
def own_threads(wanted: bool) -> Iterator[None]:
    """If `wanted`, move BLAS's threads to `threaded`, unless another caller has done so."""
    if not wanted or (threads := _allowed()) == 1 or not _in_use.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
            _pool.set((pool, threads))
            yield
    finally:
        _pool.set(None)
        _in_use.release()


def holds_threads() -> bool:
    """Whether `own_threads` has them, so that one BLAS product would run on one core."""
    return _pool.get() is not None


def threaded(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` for each item in order. It may write only to its own item's part."""
    if (held := _pool.get()) is None:
        yield from map(function, items)
        return
    rest = iter(items)
    if len(first := list(islice(rest, 2))) < 2:
        yield from map(function, first)
        return
    errors: Any = np.geterr()  # before NumPy 2, a new thread has the default handling

    def run(item: Item) -> Result:
        _pool.set(None)  # a thread that waited for its own pool could wait for ever
        with np.errstate(**errors):
            return function(item)

    (pool, threads), pending = held, deque[Future]()
    try:
        for item in chain(first, rest):
            pending.append(pool.submit(copy_context().run, run, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait(pending)  # after an error, nothing may still be writing to the caller's arrays


def for_each(function: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Do the work of `threaded` for a function that fills in its own part of some arrays."""
    deque(threaded(function, items), maxlen=0)


def by_rows(function: Callable[[slice], Iterable[Array]], n: int, count: int) -> list[Array]:
    """Return `function(slice(None))`, which is `count` vectors of n, made a block at a time."""
    if n <= ROW_BLOCK:
        return list(function(slice(None)))
    results = [np.empty(n) for _ in range(count)]

    def fill(rows: slice) -> None:
        for result, part in zip(results, function(rows), strict=True):
            result[rows] = part

    for_each(fill, spans(n, ROW_BLOCK))
    return results
