"""The cost of "exact", against one bare log_ndtr for each row and draw."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from probitvb import Exact, probit_vb

from .data import dataset
from .harness import duration, seconds, table

DRAWS = Exact().draws
_TIMED = 10_000_000  # values of log_ndtr that are timed; the rest is in proportion


def simulated(n, p, levels=None):
    """p − 1 predictors, which are normal or else take a few whole values."""
    rng = np.random.default_rng(0)
    x = rng.integers(levels, size=(n, p - 1)) if levels else rng.standard_normal((n, p - 1))
    linear = x @ rng.normal(0, 0.3, p - 1)
    return pd.DataFrame(x).add_prefix("x").assign(y=linear + rng.standard_normal(n) > 0)


def cases():
    yield "Mroz", "lfp ~ k5 + k618 + age + wc + hc + lwg + inc", dataset("carData/Mroz")
    yield "20,000 × 10", "y ~ .", simulated(20_000, 10)
    yield "20,000 × 5, of 81 distinct rows", "y ~ .", simulated(20_000, 5, levels=3)


def measure(name, formula, data):
    fits = []
    linear = np.random.default_rng(0).standard_normal(len(data))
    passes = _TIMED // len(data)

    def bare():
        for _ in range(passes):
            log_ndtr(linear)

    ours, peer = seconds(lambda: fits.append(probit_vb(formula, data, "exact")), bare, repeats=1)
    peer *= DRAWS / passes
    found = fits[-1].diagnostics
    ratio = f"{ours / peer:.2g}×"
    return [name, duration(ours), duration(peer), ratio, f"{found['ess'] / DRAWS:.2f}"]


def run():
    header = ["model", "exact", "log_ndtr × rows × draws", "ratio", "least ESS / draws"]
    return table(header, [measure(*case) for case in cases()])
