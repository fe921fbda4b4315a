"""The paper's claim at the size of a genetic study: a wide fit costs about one Gram matrix."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from probitvb import ApproximationWarning, ProbitVB

from .harness import _peak_bytes, duration, table


def simulated(n, p):
    """Genotypes of 0, 1 or 2 beside a column of ones, of which a hundred have an effect."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, (n, p + 1), dtype=np.int8)
    x[:, 0] = 1
    return (x[:, 1:101] - 1) @ rng.normal(0, 0.15, 100) + rng.standard_normal(n) > 0, x


def measure(method, n, p):
    """Return the seconds until `params` and until `bse`, and the peak bytes of this process."""
    warnings.simplefilter("ignore", ApproximationWarning)
    y, x = simulated(n, p)
    start, times = time.perf_counter(), []
    res = ProbitVB(y, x).fit(method)
    for name in "params", "bse":
        getattr(res, name)
        times.append(time.perf_counter() - start)
    return times, _peak_bytes()


def gram_seconds(n, p):
    x = simulated(n, p)[1].astype(float)
    start = time.perf_counter()
    x @ x.T
    return time.perf_counter() - start


def run(n=5000, p=100_000):
    floor, rows = gram_seconds(n, p), []
    for method in "pfm", "ep":
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            times, peak = pool.submit(measure, method, n, p).result()
        cells = (f"{duration(value)} ({value / floor:.1f}×)" for value in times)
        rows.append([method.upper(), duration(floor), *cells, f"{peak / 1e9:.1f} GB"])
    header = [f"{n:,} × {p:,}", "Gram matrix", "fit and `params`", "with `bse`", "peak memory"]
    return table(header, rows)
