"""Timing, peak memory and Markdown tables."""

import gc
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import psutil

from probitvb import ApproximationWarning


def seconds(*jobs, repeats):
    """The median time of each job."""
    return [statistics.median(times) for times in each_time(*jobs, repeats=repeats)]


def each_time(*jobs, repeats):
    """The times of each job. They take turns, after one untimed run that loads modules."""
    times = [[] for _ in jobs]
    for turn in range(repeats + 1):
        for job, found in zip(jobs, times, strict=True):
            gc.collect()  # no job pays for another's garbage
            start = time.perf_counter()
            job()
            if turn:
                found.append(time.perf_counter() - start)
    return times


def _peak_bytes():
    try:  # Linux's ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    except OSError:
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(make, arguments):
    warnings.simplefilter("ignore", ApproximationWarning)
    job = make(*arguments)
    before = psutil.Process().memory_info().rss
    job()
    return _peak_bytes(), _peak_bytes() - before


def peak_memory(make, *arguments):
    """Bytes at the peak of a new process that runs `make(*arguments)()`: in all, and added."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, arguments).result()


def duration(value):
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def shares(covered):
    """Each column's mean over the replicates, ± two Monte Carlo standard errors."""
    errors = 2 * covered.std(axis=0, ddof=1) / len(covered) ** 0.5
    return [f"{m:.1%} ± {e:.1%}" for m, e in zip(covered.mean(axis=0), errors, strict=True)]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
