"""Threads change no result, and stay within the user's limit on BLAS."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import fit, same_fit
from threadpoolctl import threadpool_limits

from probitvb.design import base
from probitvb.inference.ep.hyperparameters import level_integrals
from probitvb.linalg import block
from probitvb.utils import threads
from probitvb.utils.threads import own_threads, threaded

pytestmark = pytest.mark.skipif(not threads._blas().info(), reason="this BLAS has no known limit")


def limit():
    return threads._allowed()


def workers(wanted=True):
    def job(k):
        time.sleep(0.002 * (k % 3))
        return k, threading.get_ident(), limit()

    with own_threads(wanted):
        order, idents, limits = zip(*threaded(job, range(20)), strict=True)
    assert order == tuple(range(20))
    return set(idents), set(limits)


@pytest.mark.parametrize("allowed", [1, 2, 3])
def test_the_limit_on_blas_is_shared_and_then_restored(allowed):
    with threadpool_limits(allowed):
        idents, limits = workers()
        assert len(idents) == allowed and limits == {1} and limit() == allowed
        assert (threading.get_ident() in idents) == (allowed == 1)
        assert workers(wanted=False) == ({threading.get_ident()}, {allowed})


def test_an_error_reaches_the_caller_and_frees_the_threads():
    with threadpool_limits(2):
        with pytest.raises(FloatingPointError), own_threads(True), np.errstate(all="raise"):
            list(threaded(np.log, np.arange(3.0)))
        assert limit() == 2 and len(workers()[0]) == 2


def test_loops_within_loops_and_callers_side_by_side_all_finish():
    def nested(_):
        with own_threads(True):
            return sum(threaded(lambda n: sum(threaded(abs, range(n))), range(9)))

    with threadpool_limits(2), ThreadPoolExecutor(4) as callers:
        assert set(callers.map(nested, range(40), timeout=30)) == {84}
        assert limit() == 2


@pytest.mark.parametrize(
    "formula, options",
    [
        ("I(y > 0) ~ x + z", {"method": "ep"}),
        ("I(y > 0) ~ x + z", {"method": "pfm"}),
        ("y ~ x + z", {"ordered": True}),
        ("I(y > 0) ~ x + (1 + z | g)", {}),
        ("I(y > 0) ~ x + (1 | g) + (1 | h)", {}),
    ],
)
def test_a_fit_in_small_blocks_on_threads_is_the_plain_fit(formula, options, monkeypatch):
    rng, n = np.random.default_rng(0), 2400
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["g"], data["h"] = rng.integers(200, size=n), rng.integers(25, size=n)
    latent = data.x + rng.normal(0, 0.7, 200)[data.g] + rng.normal(size=n)
    data["y"] = np.digitize(latent, [0, 1])
    plain = fit(formula, data, **options)
    monkeypatch.setattr(threads, "ROW_BLOCK", 1000)
    monkeypatch.setattr(base, "LARGE_BLOCK", 2000)
    monkeypatch.setattr(base, "CACHED_BLOCK", 2000)
    monkeypatch.setattr(block, "CACHED_BLOCK", 2000)
    monkeypatch.setattr(level_integrals, "CACHED_BLOCK", 20_000)
    jobs, submit = [], ThreadPoolExecutor.submit
    monkeypatch.setattr(ThreadPoolExecutor, "submit", lambda *a: jobs.append(1) or submit(*a))
    with threadpool_limits(1):
        alone = fit(formula, data, **options)
    assert not jobs
    with threadpool_limits(2):
        shared = fit(formula, data, **options)
    assert len(jobs) > 10
    same_fit(shared, alone, 1e-7)
    # Whether the levels' variances are worth correcting is decided for a block at a time.
    for name in "params", "bse":
        assert np.abs((getattr(shared, name) - getattr(plain, name)) / plain.bse).max() < 1e-3
