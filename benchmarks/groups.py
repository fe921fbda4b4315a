"""Group terms beside GPBoost's probit fit with standard errors, from frame to printed numbers."""

import formulaic
import numpy as np
import pandas as pd

from probitvb import probit_vb

from .data import dataset
from .harness import duration, each_time, peak_memory, table


def verbagg():
    data = dataset("lme4/VerbAgg")
    return data.assign(y=data.r2 == "Y"), "Anger + Gender + btype + situ", ["id", "item"]


def insteval():
    data = dataset("lme4/InstEval")
    return data.assign(y=data.y > 3), "service + C(studage) + C(lectage)", ["s", "d"]


def million():
    rng, n, levels = np.random.default_rng(0), 1_000_000, 100_000
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=list("abcde"))
    data["g"] = rng.integers(levels, size=n)
    linear = 0.5 * data.a - 0.3 * data.b + rng.normal(-0.3, 0.8, levels)[data.g]
    return data.assign(y=linear + rng.standard_normal(n) > 0), "a + b + c + d + e", ["g"]


def make_ours(case):
    data, terms, factors = case()
    formula = f"y ~ {terms} + " + " + ".join(f"(1 | {factor})" for factor in factors)
    return lambda: str(probit_vb(formula, data).summary())


def make_peer(case):
    import gpboost

    data, terms, factors = case()

    def job():
        model = gpboost.GPModel(group_data=data[factors], likelihood="bernoulli_probit")
        model.fit(y=data.y.astype(float), X=formulaic.model_matrix(terms, data))
        return str(model.get_coef(std_err=True)), str(model.get_cov_pars())

    return job


CASES = [
    ("VerbAgg: 7,584 rows, 316 × 24 levels", verbagg, 7),
    ("InstEval: 73,421 rows, 2,972 × 1,128 levels", insteval, 5),
    ("1,000,000 rows in 100,000 groups", million, 3),
]


def run():
    rows = []
    for name, case, repeats in CASES:
        times = np.array(each_time(make_ours(case), make_peer(case), repeats=repeats))
        (ours, peer), worst = np.median(times, axis=1), max(times[0] / times[1])
        memory = f"{peak_memory(make_ours, case)[0] / 1e6:,.0f} MB"
        rows.append(
            [
                name,
                duration(ours),
                duration(peer),
                f"{ours / peer:.2f}×",
                f"{worst:.2f}× of {repeats}",
                memory,
            ]
        )
    return table(["model", "time", "GPBoost's", "ratio", "in the worst run", "peak memory"], rows)
