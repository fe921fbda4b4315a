"""PFM and EP on everyday models: the worst 95% bound against the exact posterior, and the time."""

import statistics
import warnings
from functools import partial

import numpy as np
import statsmodels.formula.api as smf

from probitvb import ApproximationWarning, probit_vb

from .data import dataset, reference
from .harness import duration, seconds, table

HEADER = ["data", "rows × coefficients", "PFM is off by", "its audit says", "EP is off by"]


def error(formula, data, method, truth):
    """The fit, its worst bound in exact sds, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        res = probit_vb(formula, data, method)
        bounds = res.conf_int().loc[truth.index].to_numpy()
    gaps = np.abs(bounds - truth[["ci_lower", "ci_upper"]].to_numpy()).max(axis=1) / truth.sd
    return res, gaps.max(), any(w.category is ApproximationWarning for w in caught)


def by_ep(formula, data):
    return str(probit_vb(formula, data, "ep").summary())


def peer_job(formula, data, res):
    """The same job by statsmodels, or None where it cannot read the formula or converge."""
    if formula.startswith("cbind"):
        return None
    numeric = data.loc[res.fittedvalues.index].assign(outcome=np.asarray(res.model.endog))

    def fitted():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return smf.probit("outcome ~" + formula.split("~")[1], numeric).fit(disp=0)

    try:
        converged = fitted().mle_retvals["converged"]
    except Exception:  # the formula engine's errors and LinAlgError share no other base
        return None
    return (lambda: str(fitted().summary())) if converged else None


def run():
    rows, figures = [], []
    for (name, formula), truth in reference("ordinary_exact").groupby(
        ["dataset", "formula"], sort=False
    ):
        data = dataset(name)
        pfm, pfm_error, pfm_warned = error(formula, data, "pfm", truth)
        ep, ep_error, ep_warned = error(formula, data, "ep", truth)
        jobs = [partial(by_ep, formula, data), peer_job(formula, data, ep)]
        time, *peer = seconds(*filter(None, jobs), repeats=5)
        ratio = time / peer[0] if peer else None
        figures.append((pfm_error, pfm.diagnostics["bound_error"], ep_error, time, ratio))
        label = [f"`{name}`", f"{ep.nobs:,} × {len(truth)}"]
        rows.append(label + cells(*figures[-1], pfm_warned, ep_warned))
    columns = [[value for value in column if value] for column in zip(*figures, strict=True)]
    for label, pick in ("**median**", statistics.median), ("**worst**", max):
        rows.append([label, "", *cells(*map(pick, columns))])
    return table([*HEADER, "EP's time", "over statsmodels'"], rows)


def cells(pfm, audit, ep, time, ratio, pfm_warned=False, ep_warned=False):
    return [
        f"{pfm:.2f}",
        f"{audit:.2f}" + ", warns" * pfm_warned,
        f"{ep:.2f}" + ", warns" * ep_warned,
        duration(time),
        "" if ratio is None else f"{ratio:.2f}×",
    ]
