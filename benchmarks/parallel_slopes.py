"""How often the test of parallel slopes rejects at the 5% level, in simulated ordered models."""

import numpy as np
import pandas as pd

from probitvb import probit_vb

from .harness import shares, table

CUTS = [-0.8, 0.0, 0.8]
# The name, the replicates, and the arguments of `rejected`.
CASES = [
    ("100 rows", 300, {"n": 100}),
    ("500 rows", 300, {"n": 500}),
    ("100 rows, of which about 4 in the top category", 300, {"n": 100, "cuts": [-0.5, 0.5, 2.2]}),
    ("500 rows with sampling weights", 300, {"n": 500, "design": "weights"}),
    ("500 rows in 50 clusters", 300, {"n": 500, "design": "cluster"}),
    ("300 rows in 30 groups, with `(1 \\| g)`", 150, {"n": 300, "design": "groups"}),
    ("500 rows, where t widens the latent by 40%", 100, {"n": 500, "widening": 0.4}),
]


def rejected(rng, n, cuts=CUTS, design=None, widening=0.0):
    """Whether the test rejects for x, for t, and for both."""
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) // 10})
    data["t"] = data.g % 2
    latent = 0.6 * data.x + 0.4 * (data.t - 0.5) + rng.normal(size=n)
    if design in ("cluster", "groups"):
        latent += rng.normal(0, 0.7, n)[data.g]
    data["y"] = np.digitize(latent * (1 + widening * data.t), cuts)
    options = {"weights": {"sampling_weights": rng.gamma(3, size=n)}, "cluster": {"cluster": "g"}}
    formula = "y ~ x + t" + " + (1 | g)" * (design == "groups")
    res = probit_vb(formula, data, "ep", ordered=True, **options.get(design, {}))
    return res.parallel_slopes_test().pvalue.to_numpy() < 0.05


def run():
    rng = np.random.default_rng(0)
    rows = [
        [name, *shares(np.array([rejected(rng, **case) for _ in range(replicates)]))]
        for name, replicates, case in CASES
    ]
    return table(["four categories", "a number x", "a treatment t", "both"], rows)
