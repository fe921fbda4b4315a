"""Running one pass over Dask's partitions, on whichever scheduler the user has set.

A pass is a list of delayed tasks, one for each partition, which are computed as a single graph so
that any work that they share is done once. Dask is imported only when it is used.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from functools import partial, reduce
from typing import Any

from ..errors import NotAvailableError, ProbitVBError
from ..utils.memory import spans
from ..utils.notes import Note, collecting, distinct, give
from ..utils.progress import showing, track

_MERGED_AT_ONCE = 8  # results that one task combines, so that no process holds many of them


class Workers:
    """The scheduler that a model's passes run on. It remembers whether that was a cluster.

    With `local_fallback`, a pass after the cluster has closed runs in this process if it can.
    """

    def __init__(self, local_fallback: bool = False) -> None:
        self._on_cluster, self._local_fallback = _client() is not None, local_fallback

    def run(self, function: Callable, jobs: list[tuple], merge: Callable | None = None) -> Any:
        """Return the list of `function(partition, *arguments)` for each job, which is that tuple.

        With `merge`, a function of two results, the workers reduce the list to one result.
        Our warnings on the workers are given here, once for each kind.
        """
        from dask import delayed

        # Wrapped once, so that a large argument bound to the function is one node of the graph.
        shared = delayed(Opaque(function), traverse=False)
        tasks = results = [delayed(_run)(shared, part, Opaque(rest)) for part, *rest in jobs]
        while merge is not None and len(results) > 1:
            groups = spans(len(results), _MERGED_AT_ONCE)
            results = [delayed(_merge)(Opaque(merge), results[group]) for group in groups]
        outputs = self._compute(tasks, results)
        give(distinct(note for _, notes in outputs for note in notes))
        return [value for value, _ in outputs] if merge is None else outputs[0][0]

    def _compute(self, tasks: list, results: list) -> list:
        """Compute the `results`, under a progress bar that counts the `tasks` behind them."""
        from dask import config

        client = _client()
        closed = self._on_cluster if client is None else not _is_running(client)
        if closed and (client or not (self._local_fallback or config.get("scheduler", None))):
            raise _closed_cluster()
        with _LARGE_GRAPHS, closing(track(tasks, "partitions", len(tasks))) as ticks:
            next(ticks, None)
            try:
                if client is None:
                    return _compute_here(tasks, results, ticks)
                return _compute_on_cluster(client, tasks, results, ticks)
            except ProbitVBError:
                raise
            except (Exception, CancelledError) as error:
                lost = isinstance(error, CancelledError) or (client and not _is_running(client))
                if closed or lost:
                    raise _closed_cluster() from error
                raise


def _client() -> Any:
    """Return the `distributed` client that Dask would use now, or None for a local scheduler."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _is_running(client: Any) -> bool:
    cluster = getattr(getattr(client.cluster, "status", None), "name", "running")
    return client.status == "running" and cluster not in ("closing", "closed")


def _closed_cluster() -> NotAvailableError:
    return NotAvailableError(
        "This needs the training rows, and the Dask cluster that read them has closed. Start a "
        "Client again, or read them in this process under dask.config.set(scheduler='threads'). "
        "Data that were persisted on the old cluster are gone with it, and must be fitted again. "
        "The summary and predictions for new data need no cluster."
    )


def _compute_here(tasks: list, results: list, ticks: Iterator) -> list:
    from dask import compute
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}

    def after_task(key: Any, *_: Any) -> None:
        if key in keys:
            next(ticks, None)

    # A callback is five hooks. Passed as an argument, ours is not seen by other threads' graphs.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    return list(compute(*results, callbacks=callbacks))


def _compute_on_cluster(client: Any, tasks: list, results: list, ticks: Iterator) -> list:
    from distributed import as_completed

    futures = client.compute(tasks if results is tasks else [*tasks, *results])
    wanted = futures[-len(results) :]
    finished = as_completed(futures[: len(tasks)], loop=client.loop)
    del futures  # so that the workers may drop each task's result once it is merged
    for future in finished:
        if future.status != "finished":
            future.result()  # raises the task's error without waiting for the others
        next(ticks, None)
    return client.gather(wanted)


class Opaque:
    """A value that Dask passes on as it is, without searching it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(function: Opaque, partition: Any, arguments: Opaque) -> tuple[Any, list[Note]]:
    with showing(False), collecting() as notes:
        return function.value(partition, *arguments.value), distinct(notes)


def _merge(merge: Opaque, outputs: list[tuple[Any, list[Note]]]) -> tuple[Any, list[Note]]:
    values, notes = zip(*outputs, strict=True)
    return reduce(merge.value, values), distinct(note for part in notes for note in part)


def merging(merge: Callable | None) -> Callable:
    """Return what a worker does with the results of its blocks: list them, or merge them."""
    return list if merge is None else partial(reduce, merge)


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
