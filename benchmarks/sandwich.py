"""How often 95% sandwich intervals hold the truth, on random clustered and survey designs."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from probitvb import probit_vb
from probitvb.utils.notes import collecting

from .harness import table

HEADER = [
    "design",
    "± 1.96 sd, treatment",
    "treatment",
    "intercept",
    "covariate",
    "prediction",
    "average risk difference",
    "joint test",
    "median width",
    "fits that warn",
]
TREATMENT, SLOPE = 0.3, 0.4
AVERAGED = 4  # every so many fits also get an average, which costs more than the fit


def lognormal(rng, count, spread):
    return np.clip(rng.lognormal(2.7, spread, count), 2, 330).astype(int)


# Each gives the clusters' sizes, the share of them that is treated, and the sd of the log weights.
DESIGNS = {
    "50 clusters of 2 to 330 rows": lambda rng: (lognormal(rng, 50, 1.5), 0.5, 0),
    "50 clusters, one with a third of the rows": lambda rng: (np.r_[400, [16] * 49], 0.5, 0),
    "15 to 200 unequal clusters, 20% to 50% treated": lambda rng: (
        lognormal(rng, int(np.exp(rng.uniform(2.7, 5.3))), rng.uniform(0.3, 1.5)),
        rng.uniform(0.2, 0.5),
        0,
    ),
    "8 to 30 equal clusters": lambda rng: (np.full(rng.integers(8, 31), 30), 0.5, 0),
    "40 clusters, 2 to 5 treated": lambda rng: (
        lognormal(rng, 40, 0.5),
        rng.integers(2, 6) / 40,
        0,
    ),
    "40 clusters, 1 treated": lambda rng: (lognormal(rng, 40, 0.5), 1 / 40, 0),
    "300 rows, very unequal weights": lambda rng: (np.ones(300, dtype=int), 0.5, 1.0),
    "100 clusters, rare events": lambda rng: (lognormal(rng, 100, 0.8), 0.5, 0),
    "15 strata of 2 weighted clusters": lambda rng: (lognormal(rng, 30, 0.4), 0.5, 0.5),
}


def simulated(name, rng):
    """Data whose latent errors correlate by up to 0.4 in a cluster, the options, and the truth."""
    sizes, share, spread = DESIGNS[name](rng)
    count, correlation, intercept = len(sizes), rng.uniform(0, 0.4), rng.uniform(-1, 0)
    intercept -= 1.7 * ("rare" in name)
    g = np.repeat(np.arange(count), sizes)
    treated = 1.0 * (rng.permutation(count) < round(share * count))[g]
    x, noise = rng.normal(size=(2, len(g)))
    error = np.sqrt(correlation) * rng.normal(size=count)[g] + np.sqrt(1 - correlation) * noise
    y = intercept + TREATMENT * treated + SLOPE * x + error > 0
    weights = rng.lognormal(0, spread, count)[g]
    options = {"cluster": g, "sampling_weights": weights if spread else None}
    if "strata" in name:
        options["strata"] = g // 2
    risks = [np.average(ndtr(intercept + t + SLOPE * x), weights=weights) for t in (0, TREATMENT)]
    return pd.DataFrame({"y": y, "t": treated, "x": x}), options, intercept, risks[1] - risks[0]


def replicate(name, rng, averaged):
    """Whether each kind of interval held the truth, the widening, and whether the fit warned."""
    data, options, intercept, difference = simulated(name, rng)
    with collecting() as notes:
        res = probit_vb("y ~ t + x", data, **options)
        average = res.avg_comparisons("t", size=1000).summary_frame() if averaged else None
    truth = np.array([intercept, TREATMENT, SLOPE])
    low, high = res.conf_int().to_numpy().T
    held, sd = (low < truth) & (truth < high), res.bse["t"]
    lower, upper = res.get_prediction({"t": 1, "x": 1}).conf_int()[0]
    return [
        abs(res.params["t"] - TREATMENT) < 1.96 * sd,
        *held[[1, 0, 2]],
        lower < ndtr(truth.sum()) < upper,
        average.ci_lower.iloc[0] < difference < average.ci_upper.iloc[0] if averaged else np.nan,
        res.wald_test((np.eye(3)[1:], truth[1:])).pvalue > 0.05,
        (high - low)[1] / (2 * 1.96 * sd),
        bool(notes),
    ]


def row(name, results):
    shares = [f"{share:.1%}" for share in np.nanmean(results, axis=0)]
    return [name, *shares[:-2], f"{np.median(results[:, -2]):.2f}×", shares[-1]]


def run(replicates=600, seed=1):
    rng = np.random.default_rng(seed)
    results = {
        name: np.array([replicate(name, rng, k % AVERAGED == 0) for k in range(replicates)], float)
        for name in DESIGNS
    }
    every = np.vstack(list(results.values()))
    warned = every[:, -1] > 0
    results |= {"**all that did not warn**": every[~warned], "**all that warned**": every[warned]}
    return table(HEADER, [row(name, values) for name, values in results.items()])
