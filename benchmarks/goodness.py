"""How often `goodness_of_fit` rejects a right model at 5%, and how often the fit warns of one."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from probitvb import DataWarning, probit_vb
from probitvb.utils.notes import collecting

from .harness import table

HEADER = ["rows", "predictors", "deviance: given", "rejects", "Pearson: given", "rejects", "warns"]
# The kind of rows, their number, and the number of predictors.
CASES = [
    *(("single outcomes", n, p) for n, p in [(50, 2), (100, 5), (220, 20), (200, 21)]),
    *(("single outcomes", n, p) for n, p in [(500, 3), (500, 40), (3000, 10)]),
    ("binary predictors", 400, 4),
    ("four categories", 300, 4),
    ("2 to 10 trials", 200, 3),
    ("5 to 50 trials", 30, 3),
    ("20 to 500 trials", 12, 2),
    ("20 to 500 trials", 60, 20),
]


def right_model(kind, n, p, rng):
    """A fit to data from a probit whose signal has an sd of 0.2 to 1.2, with 10% to 50% events."""
    x = rng.choice([-1.0, 1.0], (n, p)) if kind == "binary predictors" else rng.normal(size=(n, p))
    slopes = rng.normal(size=p)
    linear = x @ slopes * rng.uniform(0.2, 1.2) / np.linalg.norm(slopes) - rng.uniform(0, 1.3)
    data, ordered = pd.DataFrame(x).add_prefix("x"), kind == "four categories"
    if kind.endswith("trials"):
        trials = rng.integers(*map(int, kind.split()[:3:2]), n, endpoint=True)
        events = rng.binomial(trials, ndtr(linear))
        return probit_vb("cbind(s, f) ~ .", data.assign(s=events, f=trials - events), "ep")
    y = np.digitize(linear + rng.normal(size=n), [-1.2, -0.5, 0.3] if ordered else [0])
    y[:2] = 0, 1
    return probit_vb("y ~ .", data.assign(y=y), "ep", ordered=ordered)


def row(case, replicates, rng):
    pvalues, warned = [], 0
    for _ in range(replicates):
        with collecting(DataWarning) as notes:
            pvalues.append(right_model(*case, rng).goodness_of_fit().totals.pvalue)
        warned += any(note.code == "overdispersion" for note in notes)
    cells = [f"{case[1]:,}, {case[0]}", case[2]]
    for column in np.transpose(pvalues):
        shown = column[~np.isnan(column)]
        rate = f"{np.mean(shown < 0.05):.1%}" if len(shown) >= replicates / 5 else ""
        cells += [f"{len(shown) / replicates:.0%}", rate]
    return [*cells, f"{warned / replicates:.1%}" * case[0].endswith("trials")]


def run(replicates=400, seed=1):
    rng = np.random.default_rng(seed)
    return table(HEADER, [row(case, replicates, rng) for case in CASES])
