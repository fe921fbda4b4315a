"""How often the 95% intervals of averages and comparisons hold the truth, in simulated trials."""

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

from probitvb import probit_vb

from .harness import table

DRAWS, REPLICATES = 1000, 200
# The name, the method, the rows, the sd of groups of five, and the cutpoints.
CASES = [
    ("100 rows, EP", "ep", 100, 0.0, [0.0]),
    ("1,000 rows, EP", "ep", 1000, 0.0, [0.0]),
    ("1,000 rows, PFM", "pfm", 1000, 0.0, [0.0]),
    ("300 rows, the top of three categories", "ep", 300, 0.0, [-0.8, 0.0]),
    ("60 groups of 5 rows", "ep", 300, 0.8, [0.0]),
]


def covered(method, n, sd, cuts, rng):
    """Whether each interval holds its true value, for the rows of one trial."""
    data = pd.DataFrame({"x": rng.normal(size=n), "t": np.arange(n) % 2, "id": np.arange(n) // 5})
    untreated = -0.6 + 0.7 * data.x
    latent = untreated + 0.5 * data.t + rng.normal(0, sd, n)[data.id] + rng.normal(size=n)
    data["y"] = np.digitize(latent, cuts)
    low, high = (ndtr((untreated + shift) / np.hypot(1, sd)).mean() for shift in (0, 0.5))
    truths = [high, high - low, high / low, np.exp(logit(high) - logit(low))]
    formula = "y ~ t + x" + " + (1 | id)" * bool(sd)
    res = probit_vb(formula, data, method, ordered=len(cuts) > 1)
    found = [res.avg_predictions(at={"t": 1}, size=DRAWS)]
    for kind in "difference", "ratio", "odds_ratio":
        found.append(res.avg_comparisons("t", comparison=kind, size=DRAWS))
    bounds = np.array([averages.summary_frame().to_numpy()[-1, 2:] for averages in found])
    return (bounds[:, 0] <= truths) & (truths <= bounds[:, 1])


def run():
    rng, rows = np.random.default_rng(0), []
    error = 2 * np.sqrt(0.95 * 0.05 / REPLICATES)
    for name, *case in CASES:
        shares = np.mean([covered(*case, rng) for _ in range(REPLICATES)], axis=0)
        rows.append([name, *(f"{share:.1%}" for share in shares), f"± {error:.1%}"])
    return table(["trial", "risk", "difference", "ratio", "odds ratio", "Monte Carlo error"], rows)
