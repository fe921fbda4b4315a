"""A formula fitted to Parquet files on a local Dask cluster whose workers cannot hold them.

The peer is dask-glm's logistic regression, by Newton's method, which is its quickest solver for
few coefficients. It is given the same columns, encoded by hand, and returns no standard errors.
"""

import os
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask import delayed
from dask.dataframe.utils import make_meta
from distributed import Client, LocalCluster

from probitvb import probit_vb

from .harness import duration, table

ROWS, FILE_ROWS = 50_000_000, 250_000
COMPARED_FILES = 4  # the last ones, which pandas fits too
WORKER_BYTES = 1e9  # for each of the two workers
PEER_SECONDS = 900  # of CPU time, after which dask-glm is stopped
NUMBERS = [f"x{k}" for k in range(10)]
REGIONS, PLANS = [f"r{k:02}" for k in range(11)], ["basic", "free", "plus", "pro"]
FORMULA = f"y ~ {' + '.join(NUMBERS)} + I(x0^2) + log(spend) + region + plan + plan:x1"


def encode(frame):
    """The formula's 30 columns, for the simulation and for dask-glm."""
    region = pd.Categorical(frame.region, [*REGIONS, "zone"]).codes
    plan = pd.Categorical(frame.plan, PLANS).codes == np.arange(1, 4)[:, None]
    numbers = frame[NUMBERS].to_numpy().T
    transformed = np.ones(len(frame)), numbers[0] ** 2, np.log(frame.spend.to_numpy())
    dummies = region == np.arange(1, 12)[:, None]
    return np.vstack([*transformed, numbers, dummies, plan, plan * numbers[1]]).T


def write_files(folder, rows):
    """Simulate the data, and return each file's number of complete rows.

    One value of `x9` in a hundred is missing, and the region "zone" is in the last file alone.
    """
    coefficients, complete = np.random.default_rng(0).normal(0, 0.2, 30), []
    count = max(rows // FILE_ROWS, 10)
    for k in range(count):
        rng, n = np.random.default_rng(k + 1), rows // count
        frame = pd.DataFrame(rng.standard_normal((len(NUMBERS), n)).T, columns=NUMBERS)
        regions = rng.integers(0, len(REGIONS), n)
        regions[: 200 * (k == count - 1)] = len(REGIONS)
        frame["region"] = pd.Series([*REGIONS, "zone"]).array.take(regions)
        frame["plan"] = pd.Series(PLANS).array.take(rng.integers(0, len(PLANS), n))
        frame["spend"] = rng.lognormal(0, 1, n)
        frame["y"] = (encode(frame) @ coefficients + rng.standard_normal(n) > 0.5).astype(np.int8)
        frame.loc[rng.random(n) < 0.01, "x9"] = np.nan
        frame.to_parquet(folder / f"{k:04}.parquet", use_dictionary=["region", "plan"])
        complete.append(int(frame.x9.count()))
    return complete


def counted(partition, log):
    """Note that a partition was read, by a byte in a file that all the workers can reach."""
    with open(log, "ab") as file:
        file.write(b".")
    return partition


class Meter(threading.Thread):
    """Watches this process and its workers, and calls `act(meter)` four times a second."""

    def __init__(self, act):
        super().__init__()
        self.act, self.done, self.started = act, threading.Event(), time.perf_counter()
        self.client = self.worker = 0
        self.seconds = {}
        self.look()
        self.before, self.idle = self.cpu, self.client

    @property
    def cpu(self):
        return sum(self.seconds.values())

    def look(self):
        me = psutil.Process()
        self.client = max(self.client, me.memory_info().rss)
        for process in me, *me.children(recursive=True):
            with suppress(psutil.Error):
                self.seconds[process.pid] = sum(process.cpu_times()[:2])
                self.worker = max(self.worker, process.memory_info().rss * (process != me))

    def run(self):
        while not self.done.wait(0.25):
            self.look()
            self.act(self)


@contextmanager
def measured(files, rows, act, cells):
    """Give the files as a frame on a new cluster, and add what their use cost to `cells`."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    cluster = LocalCluster(n_workers=2, memory_limit=WORKER_BYTES, silence_logs=50, **options)
    log = files[0].with_name("reads")
    log.write_bytes(b"")
    with cluster, Client(cluster) as client:
        data = dd.read_parquet(files)
        workers = set(client.run(os.getpid).values())
        meter = Meter(lambda meter: act(meter, client, workers, log.stat().st_size / len(files)))
        meter.start()
        try:
            yield data.map_partitions(counted, str(log), meta=make_meta(data))
        finally:
            meter.done.set()
            meter.join()
            meter.look()
            cells += [
                f"{log.stat().st_size / len(files):.1f}",
                duration(meter.cpu - meter.before),
                duration(time.perf_counter() - meter.started),
                f"{(meter.client - meter.idle) / rows:.0f} bytes",
                f"{meter.worker / 1e6:.0f} MB",
            ]


def our_fit(files, rows):
    """Fit by EP and print the summary, while a worker is killed in the fifth pass."""
    killed, cells = [], []

    def act(meter, client, workers, passes):
        if not killed and passes > 4.5:
            killed.append(min(workers))
            psutil.Process(killed[0]).kill()

    with measured(files, rows, act, cells) as data:
        print(probit_vb(FORMULA, data, "ep").summary(), file=sys.stderr, flush=True)
    assert killed
    return cells


def peer_fit(files, rows, complete):
    """Return whether dask-glm finished, and the cells of the table."""
    from dask_glm.algorithms import newton

    stopped, cells = [], []

    def act(meter, client, workers, passes):
        if not stopped and meter.cpu - meter.before > PEER_SECONDS:
            stopped.append(True)
            client.close()

    with measured(files, rows, act, cells) as data:
        parts = list(zip(data.dropna().to_delayed(), complete, strict=True))
        x = [da.from_delayed(delayed(encode)(part), (n, 30), float) for part, n in parts]
        y = [da.from_delayed(part.y.to_numpy(dtype=float), (n,), float) for part, n in parts]
        try:
            newton(da.concatenate(x), da.concatenate(y), tol=1e-6)
        except BaseException:
            if not stopped:
                raise
    return not stopped, cells


def gap(frame, expected):
    """The largest difference in a mean, an sd or a 95% bound, in sds."""
    differences = (frame - expected).drop(columns=frame.filter(like="P(").columns)
    return float(differences.abs().div(expected.iloc[:, 1], axis=0).max(axis=None))


def run(rows=ROWS):
    with tempfile.TemporaryDirectory() as name:
        complete = write_files(Path(name), rows)
        files = sorted(Path(name).glob("*.parquet"))
        size = sum(file.stat().st_size for file in files)
        lines = [["EP, with its summary; one worker is killed", *our_fit(files, rows)]]
        finished, cells = peer_fit(files, rows, complete)
        lines.append([f"dask-glm{'' if finished else ', stopped before it converged'}", *cells])
        few = files[-COMPARED_FILES:]
        frame, gaps = pd.concat(map(pd.read_parquet, few)), []
        for method in "pfm", "ep":
            lazy = probit_vb(FORMULA, dd.read_parquet(few), method).summary_frame()
            gaps.append(gap(lazy, probit_vb(FORMULA, frame, method).summary_frame()))
    header = ["job", "passes", "CPU time", "wall time", "client's peak, a row", "largest worker"]
    return (
        f"{table(header, lines)}\n\nThe files hold {rows:,} rows in {size / 1e9:.1f} GB, and each "
        f"of the two workers may use {WORKER_BYTES / 1e9:.0f} GB. On the last {len(frame):,} rows, "
        f"every mean, sd and 95% bound is within {gaps[0]:.1g} sd of the pandas fit by PFM, and "
        f"within {gaps[1]:.1g} by EP."
    )
