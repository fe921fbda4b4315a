"""How often 95% intervals hold coefficients that were drawn from the prior."""

import numpy as np

from probitvb import Exact, ProbitVB

from .harness import shares, table

SHAPES = [(250, 5), (60, 30), (25, 100)]
REPLICATES = 1000


def simulate(n, p, rng):
    """Data with both outcomes. Choosing data sets by their data leaves exact coverage at 95%."""
    while True:
        x = np.column_stack([np.ones(n), 0.5 * rng.standard_normal((n, p - 1))])
        beta = 5 * rng.standard_normal(p)
        y = x @ beta + rng.standard_normal(n) > 0
        if 0 < y.sum() < n:
            return ProbitVB(y, x, standardize=False), beta


def run():
    rng, rows = np.random.default_rng(0), []
    for n, p in SHAPES:
        covered = np.empty((REPLICATES, 4))
        for replicate in range(REPLICATES):
            model, beta = simulate(n, p, rng)
            for k, method in enumerate(["pfm", "mf", "ep", Exact(draws=4000, seed=replicate)]):
                low, high = model.fit(method).conf_int().to_numpy().T
                covered[replicate, k] = np.mean((low <= beta) & (beta <= high))
        rows.append([f"{p / n:g}", f"{n} × {p}", *shares(covered)])
    return table(["p/n", "n × p", "pfm", "mf", "ep", "exact"], rows)
