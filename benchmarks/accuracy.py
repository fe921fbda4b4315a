"""Each method against long Gibbs runs, on the four reference cases."""

from functools import partial

import numpy as np

from probitvb import probit_vb

from .data import MROZ, mroz, papers_data, reference
from .harness import duration, seconds, table


def cases():
    data = papers_data()
    yield "mroz", "Mroz", MROZ, mroz()
    yield "alzheimer_main", "Alzheimer `.`", "y ~ .", data["alzheimer"]
    if "lesion" in data:
        yield "lesion", "lesion", "y ~ .", data["lesion"]
    yield "alzheimer_pairs", "Alzheimer `.^2`", "y ~ .^2", data["alzheimer"]


def job(formula, train, test, method):
    res = probit_vb(formula, train, method).standardized
    return res, res.params, res.bse, res.predict(test)


def run():
    rows = []
    for key, name, formula, data in cases():
        truth = reference(f"{key}_exact_coefs")
        probabilities = reference(f"{key}_exact_predictions").probability.to_numpy()
        held = np.arange(len(data)) % 10 == 0
        for method in "pfm", "mf", "ep", "exact":
            once = partial(job, formula, data[~held], data[held], method)
            res, means, sds, predicted = once()
            ratios = sds / truth.sd
            audit = res.diagnostics.get("sd_ratio")
            rows.append(
                [
                    f"{name} ({res.nobs} × {len(means):,})" * (method == "pfm"),
                    method,
                    f"{((means - truth['mean']) / truth.sd).abs().max():.3f}",
                    f"{ratios.min():.3f} to {ratios.max():.3f}",
                    "" if audit is None else f"{audit:.2f}",
                    f"{np.abs(predicted - probabilities).max():.3f}",
                    duration(seconds(once, repeats=1 if method == "exact" else 9)[0]),
                ]
            )
    header = ["case", "method", "worst mean, in sds", "sd / exact sd", "audit"]
    return table([*header, "worst probability", "time"], rows)
