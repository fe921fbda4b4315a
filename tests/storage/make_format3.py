"""The small fits that pin format 3, and the numbers that are kept of each.

Run once, when the format is final, as `python tests/storage/make_format3.py`. It writes each fit
with its rows and without to `tests/files`, beside `format3.json`. They are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from probitvb import (
    Exact,
    GroupPrior,
    Normal,
    ProbitVB,
    ProbitVBWarning,
    SpikeSlab,
    load,
    probit_vb,
)
from probitvb.storage import condensed

FOLDER = Path(__file__).parents[1] / "files"


def simulated(n, seed):
    rng = np.random.default_rng(seed)
    x, z, site = rng.normal(2, 1, n), rng.uniform(1, 9, n), np.arange(n) % 6
    g, k = rng.choice(["a", "b", "c"], n), rng.integers(1, 4, n)
    latent = 0.7 * (x - 2) - 0.15 * (z - 5) + 0.6 * (g == "b") + 0.3 * (site - 2.5)
    latent += rng.standard_normal(n)
    columns = {"x": x, "z": z, "g": g, "k": k, "site": site, "h": np.where(z > 5, "u", "v")}
    return pd.DataFrame(columns).assign(
        y=1 * (latent > 0),
        grade=np.digitize(latent, [-0.5, 0.7]),
        rare=1 * (latent > 2.2),
        w=rng.uniform(0.5, 2, n),
        unit=np.arange(n) // 3,
        stratum=np.arange(n) // 30,
    )


def formula_fit(formula, method="ep", rows=120, **options):
    def make():
        data = simulated(120, 0)[:rows]
        data.index = pd.date_range("2020-01-01", periods=rows, tz="+05:30")
        return probit_vb(formula, data, method, context={"knot": 4.0}, **options)

    return make


def matrix_fit():
    data = simulated(120, 0)
    exog = sparse.csr_matrix(data[["x", "z"]].assign(one=1.0).to_numpy())
    return ProbitVB(data.y, exog, names=["x", "z", "one"], freq_weights=data.k).fit("ep")


def dask_fit():
    import dask.dataframe as dd

    return probit_vb("y ~ x + ns(z, 2) + g", dd.from_pandas(simulated(600, 0), 3), "ep")


SHORT = Exact(draws=400)
FITS = {
    "pfm": formula_fit("y ~ x * C(g, contr.sum) + offset(k / 4)", "pfm"),
    "mf": formula_fit("y ~ poly(x, 2) + bs(z, df=3) + cut(z, 2) + I((k - 1)^2) + k", "mf"),
    "ep": formula_fit("y ~ scale(x) + rare + I(z > knot)"),
    "exact": formula_fit("y ~ x + h", SHORT),
    "wide": formula_fit("y ~ (x + z + k + w)^3", "pfm", rows=12),
    "wide_learnt": formula_fit("y ~ (x + z + k + w)^3", rows=12, prior=Normal("auto")),
    "wide_exact": formula_fit("y ~ (x + z + k + w)^3", SHORT, rows=12),
    "learnt": formula_fit("y ~ x * z", prior=Normal("auto")),
    "slab": formula_fit("y ~ x + z + k", prior=SpikeSlab()),
    "slab_exact": formula_fit("y ~ x + z + k", SHORT, prior=SpikeSlab()),
    "counts": formula_fit("cbind(k, y) ~ x", freq_weights="k"),
    "survey": formula_fit("y ~ x + g", sampling_weights="w", cluster="unit", strata="stratum"),
    "ordered": formula_fit("grade ~ x + h", ordered=True),
    "ordered_clusters": formula_fit("grade ~ x", ordered=True, cluster="unit"),
    "groups": formula_fit("y ~ x + (1 | site:h)", group_prior=GroupPrior(0.5)),
    "slopes": formula_fit("y ~ x + (1 + x | site)"),
    "independent_slopes": formula_fit("y ~ x + (h || site)"),
    "groups_learnt": formula_fit("y ~ x + z + (1 | site)", prior=Normal("auto")),
    "ordered_groups_exact": formula_fit("grade ~ x + (1 | site)", SHORT, ordered=True),
    "matrix": matrix_fit,
    "dask": dask_fit,
}
# The files to write: each one's name, its fit's name, and whether it holds the rows.
FILES = {
    f"{name}{'' if data else '_no_rows'}": (name, data)
    for name in FITS
    for data in (True, False)
    if name != "dask" or not data
    if not name.startswith("wide") or data
}


def tables(res, new):
    """Tables whose first four columns are an estimate, its sd and its bounds."""
    kept = {
        "coefficients": res.summary_frame(),
        "standardized": res.standardized.summary_frame(),
        "linear": res.get_prediction(pd.DataFrame(new), "linear").summary_frame(),
        **getattr(res, "random_effects", {}),
    }
    for name in "group_params", "cutpoints":
        if hasattr(res, name):
            kept[name] = getattr(res, name)
    return kept


def numbers(res, new, has_rows):
    return {
        "nobs": res.nobs,
        "tables": {
            name: {"index": list(map(str, table.index)), "values": table.to_numpy().tolist()}
            for name, table in tables(res, new).items()
        },
        "predicted": res.predict(pd.DataFrame(new)).to_numpy().tolist(),
        "elpd": res.loo().elpd if has_rows else None,
    }


def write(folder, names=tuple(FITS)):
    """Write the files of these fits, and return the numbers that they give when loaded."""
    new = simulated(4, 1).assign(site=[0, 1, 2, 99], z=[2, 4, 6, 8], one=1.0).to_dict("list")
    expected = {}
    for name in names:
        res = FITS[name]()
        for stem, (fit, data) in FILES.items():
            if fit == name:
                res.save(path := folder / f"format3_{stem}.pvb", data=data)
                expected[stem] = numbers(load(path), new, data)
    return {"new": new, "files": expected}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else FOLDER
    if (folder / "format3.json").exists():
        sys.exit(f"{folder} has the files of format 3 already, and they are never written again.")
    warnings.simplefilter("ignore", ProbitVBWarning)
    condensed._MOST_DRAWS = 1000  # keeps the files small; their layout is the same
    (folder / "format3.json").write_text(json.dumps(write(folder)))
