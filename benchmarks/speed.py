"""Time and memory from formula and frame to finished numbers, with no cache between runs."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import formulaic
import numpy as np
import statsmodels.formula.api as smf

from probitvb import Exact, Normal, SpikeSlab, probit_vb

from .data import MROZ, alzheimer, mroz, simulated
from .harness import duration, peak_memory, seconds, table

HEADER = ["job", "time", "against", "its time", "ratio", "peak memory"]


def row(job, time, peer, peer_time, memory=""):
    ratio = f"{time / peer_time:.2f}×" if time > 0.1 * peer_time else f"{time / peer_time:.3f}×"
    return [job, duration(time), peer, duration(peer_time), ratio, memory]


def pairs_job(data, **options):
    res = probit_vb("Class ~ .^2", data[:300], event="Impaired", **options)
    return res, res.params, res.bse, res.predict(data[300:])


def make_report():
    data = alzheimer()

    def job():
        with tempfile.TemporaryDirectory() as folder:
            res = probit_vb("Class ~ .^2", data[:300], event="Impaired")
            res.report(Path(folder) / "fit.html")

    return job


def alzheimer_pairs():
    data, rng = alzheimer(), np.random.default_rng(0)
    x, square = rng.standard_normal((300, 9036)), rng.standard_normal((300, 300))
    # The products have runs of their own, since a job between two of them would empty the cache.
    (floor,) = seconds(lambda: (x @ x.T, square @ x), repeats=21)
    job, summarized, ep = seconds(
        lambda: pairs_job(data),
        lambda: str(pairs_job(data)[0].summary()),
        lambda: pairs_job(data, method="ep"),
        repeats=21,
    )
    found = []
    again, exact, auto, sparse, report = seconds(
        lambda: pairs_job(data),
        lambda: found.append(pairs_job(data, method=Exact(draws=20_000))[0].diagnostics["ess"]),
        lambda: pairs_job(data, prior=Normal(scale="auto")),
        lambda: pairs_job(data, method="ep", prior=SpikeSlab()),
        make_report(),
        repeats=5,
    )
    memory = f"{peak_memory(make_report)[0] / 1e6:.0f} MB"
    name = "the PFM job"
    return [
        row("Alzheimer `.^2`: the PFM job", job, "the two matrix products", floor),
        row("its first `summary()`, in addition", summarized - job, name, job),
        row("the job by EP", ep, name, job),
        row(f"the job by 20,000 exact draws (ESS {found[0]:,.0f})", exact, name, again),
        row('the job with `scale="auto"`', auto, name, again),
        row("the job with `SpikeSlab()`", sparse, name, again),
        row("fit and `report()`", report, name, again, memory),
    ]


def small():
    data = mroz()
    numeric = data.assign(lfp=(data.lfp == "yes").astype(int))
    ours, peer = seconds(
        lambda: str(probit_vb(MROZ, data).summary()),
        lambda: str(smf.probit(MROZ, numeric).fit(disp=0).summary()),
        repeats=51,
    )
    return [row("Mroz, with printed summary", ours, "statsmodels' `probit`", peer)]


TALL = "y ~ " + " + ".join(f"x{k}" for k in range(50))


def make_tall(method, data=None):
    data = simulated(1_000_000, 50) if data is None else data
    return lambda: str(probit_vb(TALL, data, method).summary())


def tall():
    data = simulated(1_000_000, 50)
    *ours, peer = seconds(
        make_tall("pfm", data),
        make_tall("ep", data),
        lambda: str(smf.probit(TALL, data).fit(disp=0).summary()),
        repeats=3,
    )
    size, rows = data.memory_usage().sum(), []
    for method, time in zip(("pfm", "ep"), ours, strict=True):
        memory = (
            f"{peak_memory(make_tall, method)[1] / 1e6:.0f} MB beyond the {size / 1e6:.0f} MB frame"
        )
        job = f"1,000,000 × 50 by {method.upper()}, with printed summary"
        rows.append(row(job, time, "statsmodels' `probit`", peer, memory))
    return rows


def make_pairs(summary):
    data = simulated(600, 1000)

    def job():
        res = probit_vb("y ~ .^2", data[:500])
        return res.params, res.predict(data[500:]), summary and (res.bse, str(res.summary()))

    return job


def half_million():
    x = np.random.default_rng(0).standard_normal((500, 500_501))
    *ours, floor = seconds(make_pairs(False), make_pairs(True), lambda: x @ x.T, repeats=3)
    jobs = "500 × 500,501: fit, `params`, 100 predictions", "the same, with `bse` and summary"
    return [
        row(
            job,
            time,
            "its Gram matrix",
            floor,
            f"{peak_memory(make_pairs, k)[0] / 1e6:.0f} MB",
        )
        for k, (job, time) in enumerate(zip(jobs, ours, strict=True))
    ]


def many_variables():
    data = simulated(200, 20_000)
    ours, peer = seconds(
        lambda: probit_vb("y ~ .", data).params,
        lambda: formulaic.model_matrix("y ~ .", data),
        repeats=3,
    )
    return [row("200 × 20,000, `y ~ .`", ours, "formulaic's `model_matrix`", peer)]


DEPENDENCIES = "import formulaic, narwhals, pandas, scipy.sparse, scipy.special, statsmodels.iolib"
FIRST_FIT = """import numpy, pandas, probitvb
data = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(200, 3)), columns=list("yxz"))
str(probitvb.probit_vb("I(y > 0) ~ x + z", data, "ep").summary())"""


def start_up():
    jobs = (
        partial(subprocess.check_call, [sys.executable, "-c", code])
        for code in (FIRST_FIT, DEPENDENCIES)
    )
    ours, floor = seconds(*jobs, repeats=11)
    return [
        row(
            "a new process: import, a fit and its summary",
            ours,
            "importing its dependencies",
            floor,
        )
    ]


def run():
    parts = alzheimer_pairs, small, start_up, tall, half_million, many_variables
    return table(HEADER, [line for part in parts for line in part()])
