"""Fits on a local Dask cluster whose workers together cannot hold the matrix."""

import os
import threading
import time

import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

from probitvb import ProbitVB

from .harness import duration, table

LIMIT = 500e6  # bytes for each of the two workers


def matrix(n, p):
    """Made block by block whenever it is needed, as a matrix on disk would be read."""
    chunks = (n // 100, p) if n > p else (n, p // 100)
    x = da.random.default_rng(0).standard_normal((n, p), chunks=chunks)
    rng = np.random.default_rng(1)
    y = (x @ rng.normal(0, p**-0.5, p)).compute() + rng.standard_normal(n) > 0
    return y, x


def numbers(y, x):
    res = ProbitVB(y, x).fit()
    return res.params.to_numpy(), res.bse.to_numpy()


def trial(client, y, x, restart):
    """The fit, its time, the workers' largest resident size, and whether one was replaced."""
    first, largest, done = set(client.run(os.getpid).values()), [0], threading.Event()

    def watch():
        start = time.perf_counter()
        while not done.wait(0.1):
            for child in psutil.Process().children():
                if child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
                    largest[0] = max(largest[0], child.memory_info().rss)
            if restart and start and time.perf_counter() > start + 5:
                psutil.Process(min(first)).kill()
                start = None

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        found = numbers(y, x)
    finally:
        done.set()
        watcher.join()
    elapsed = time.perf_counter() - start
    return found, elapsed, largest[0], set(client.run(os.getpid).values()) != first


def run():
    rows = []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    for n, p, restart in (2_000_000, 100, False), (1000, 200_000, False), (2_000_000, 100, True):
        cluster = LocalCluster(n_workers=2, memory_limit=LIMIT, silence_logs=50, **options)
        with cluster, Client(cluster) as client:
            y, x = matrix(n, p)
            (means, sds), elapsed, largest, replaced = trial(client, y, x, restart)
        expected, scale = numbers(y, x.compute(scheduler="threads"))
        gap = max(np.max(np.abs(means - expected) / scale), np.max(np.abs(sds / scale - 1)))
        sizes = f"{x.nbytes / 1e9:.1f} GB", f"2 × {LIMIT / 1e6:.0f} MB", f"{largest / 1e6:.0f} MB"
        rows.append(
            [f"{n:,} × {p:,}", *sizes, "yes" if replaced else "no", duration(elapsed), f"{gap:.0e}"]
        )
    header = ["matrix", "size", "workers' limits", "largest worker", "worker killed and replaced"]
    return table([*header, "time", "gap to the fit in memory, in sds"], rows)
