"""How near the fit of a Dask DataFrame is to that of the same rows in pandas, on random models."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from probitvb import Normal, probit_vb

from .harness import table

KINDS = [
    "plain",
    "rare events",
    "heavy tails",
    "rare levels",
    "a large level without events",
    "collinear, in data units",
    "a tight prior",
    "skewed frequencies",
    "ordered",
]


def random_model(kind, seed):
    """Return a formula, 40,000 to 120,000 rows sorted by their factor, and the fit's options."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, d, levels = rng.integers(40_000, 120_000), rng.integers(2, 12), rng.integers(3, 15)
    x = rng.standard_t(2.5, (n, d)) if kind == "heavy tails" else rng.standard_normal((n, d))
    shares = np.geomspace(1, 2e-4 if kind == "rare levels" else 0.1, levels)
    g = np.sort(rng.choice(levels, n, p=shares / shares.sum()))
    latent = x @ rng.normal(0, d**-0.5, d) + rng.normal(0, 0.3, levels)[g] + rng.standard_normal(n)
    y = latent > np.quantile(latent, 0.998 if kind == "rare events" else rng.uniform(0.3, 0.9))
    data = pd.DataFrame(x).add_prefix("x").assign(g=pd.Series(g).map("g{:02}".format), y=y)
    options = {}
    if kind == "a large level without events":
        data["y"] &= g != 1
    elif kind == "collinear, in data units":
        data["sum"], options["standardize"] = 50 + data.x0 + data.x1, False
    elif kind == "a tight prior":
        options["prior"] = Normal(0.01)
    elif kind == "skewed frequencies":
        data["count"], options["freq_weights"] = np.ceil(rng.lognormal(0, 1.5, n)), "count"
        data = data.assign(y=latent > 0)
    elif kind == "ordered":
        cuts = np.quantile(latent, np.sort(rng.uniform(0, 1, rng.integers(2, 5))))
        data["y"], options["ordered"] = np.digitize(latent, cuts), True
    return "y ~ . + x0:x1", data, options


def gaps(formula, data, method, options):
    """Return the largest differences in a mean, an sd and a 95% bound, in sds."""
    with dask.config.set(scheduler="sync"):
        lazy = probit_vb(formula, dd.from_pandas(data, npartitions=4), method, **options)
    exact = probit_vb(formula, data, method, **options)
    parts = lazy.params - exact.params, lazy.bse - exact.bse, lazy.conf_int() - exact.conf_int()
    return [float(np.max(part.abs().div(exact.bse, axis=0))) for part in parts]


def run(seeds=range(100, 102)):
    rows = []
    for kind in KINDS:
        models = [random_model(kind, seed) for seed in seeds]
        for method in ["ep"] if kind == "ordered" else ["pfm", "ep"]:
            worst = np.max([gaps(formula, data, method, o) for formula, data, o in models], axis=0)
            rows.append([kind, method.upper(), len(models), *(f"{gap:.4f}" for gap in worst)])
    return table(["data", "method", "models", "means", "sds", "95% bounds"], rows)
