"""The attributes of the results: facts about a fit, and its likelihood at the posterior mean.

Some of statsmodels' attributes make no sense under a prior. Their errors say what to use.
"""

from __future__ import annotations

import copy
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtri

from ..errors import NotAvailableError
from ..priors import Prior
from ..utils.types import Array
from .categories import observed_entries, scores_at_mean
from .fit import Fit
from .units import cell_counts, design_arguments, uses_sandwich


def method(fit: Fit) -> str:
    """The name of the method that was used: "pfm", "mf", "ep" or "exact"."""
    return fit.solver.name


def prior(fit: Fit) -> Prior:
    """The prior, with learnt or default values written out."""
    return copy.deepcopy(fit.prior)


def nobs(fit: Fit) -> int:
    """The number of rows used; for `cbind` counts and frequency weights, of observations."""
    return round(fit.training.observations)


def n_iter(fit: Fit) -> int:
    """The number of Newton steps, of CAVI or EP sweeps, or of each chain's steps with warm-up."""
    return fit.solution.n_iter


def converged(fit: Fit) -> bool:
    """Whether the algorithm converged, or the chains mixed."""
    return bool(fit.solution.converged)


def diagnostics(fit: Fit) -> dict[str, Any]:
    """What the method reports of its accuracy: `converged`, `n_iter`, and more by method.

    PFM and MF: `bound_error`, the estimated error of the worst 95% bound in posterior sds, and
    `sd_ratio`, the least ratio of a fitted sd to its linear-response estimate; `bound_error_term`
    and `sd_ratio_term` say where. EP: `skewness` and `skewness_term`, the largest first-order
    skewness of a standardized coefficient, and `skew_corrected`, whether the intervals allow for
    it in full. Exact: `rhat`, `ess`, `chains`, `draws`, `sampler`.
    EP with group terms, cutpoints or learnt scales also has `bound_error` and `nodes`, and the
    keys of Exact if it handed the fit to the sampler. Counts: `dispersion`. Learnt scales:
    `learnt_scales`, "integrated" or "median"; and `scales_at_bound`, which is always empty.
    A sandwich: `clusters`, `strata`, and `least_df`, the fewest degrees of freedom of an interval.
    `res.standardized.diagnostics` has the `bound_error` of the standardized coefficients.
    """
    reported = copy.deepcopy(dict(fit.diagnostics))
    return {"converged": converged(fit), "n_iter": n_iter(fit), **reported}


def elbo_trace(fit: Fit) -> Array:
    """The ELBO after each iteration. PFM and MF only."""
    trace = fit.solution.elbo_trace
    if trace is None:
        raise NotAvailableError(
            f"The ELBO belongs to method='pfm' and method='mf'; this fit used "
            f"method={method(fit)!r}. See log_evidence."
        )
    return trace.copy()


def elbo(fit: Fit) -> float:
    """The final lower bound on the log evidence, constants included. PFM and MF only."""
    return float(elbo_trace(fit)[-1])


def log_evidence(fit: Fit) -> float:
    """The log marginal likelihood, by EP whatever the method of this fit."""
    if uses_sandwich(fit.training):
        raise NotAvailableError(
            f"log_evidence is the probability of the data as independent rows, which a fit with "
            f"{design_arguments(fit.training)} does not claim that they are. Rank fits with "
            "probitvb.compare or cross_validate, which allow for the design."
        )
    return fit.evidence.log_evidence


def _log_likelihood(fit: Fit, scores: Array) -> float:
    """Return the weighted log likelihood, from each cell's η − cₖ."""
    return fit.training.total(
        observed_entries(fit.training.response.y, fit.outcome.log_probabilities(scores))
    )


def llf(fit: Fit) -> float:
    """The log likelihood at the posterior mean, with any weights and no binomial coefficient.

    With group terms it is conditional on the effects' means, where lme4's integrates over them.
    """
    return _log_likelihood(fit, scores_at_mean(fit))


def llnull(fit: Fit) -> float:
    """The largest log likelihood of an intercept or cutpoints alone, beside any offset."""
    training, offset = fit.training, fit.training.rows.offset
    totals = np.bincount(training.response.y.astype(np.intp), cell_counts(training))
    shares = totals / totals.sum()
    if np.ptp(offset) == 0:
        return float(totals @ np.log(shares))
    from scipy.optimize import minimize  # slow to import

    def loss(free: Array) -> float:
        cuts = np.cumsum([free[0], *np.exp(free[1:])])
        return -_log_likelihood(fit, offset[:, None] - cuts) / totals.sum()

    start = offset.mean() + ndtri(np.cumsum(shares)[:-1]) * np.sqrt(1 + offset.var())
    optimum = minimize(loss, [start[0], *np.log(np.diff(start))], jac="3-point", tol=1e-9)
    return float(-optimum.fun * totals.sum())


def llr(fit: Fit) -> float:
    """The likelihood ratio statistic, 2 × (`llf` − `llnull`)."""
    return 2 * (llf(fit) - llnull(fit))


def prsquared(fit: Fit) -> float:
    """McFadden's 1 − `llf` / `llnull`. It is in-sample, so judge a wide model by `loo()`."""
    return 1 - llf(fit) / llnull(fit)


def df_model(fit: Fit) -> float:
    """The number of population coefficients, without an intercept."""
    return float(np.count_nonzero(fit.training.coefficients.orders))


def df_resid(fit: Fit) -> float:
    """`nobs` less the number of population coefficients and cutpoints, and at least 0."""
    return float(max(nobs(fit) - fit.unknowns.p - (fit.unknowns.cutpoints - 1), 0))


def aic(fit: Fit) -> NoReturn:
    """Not offered: `loo().deviance` estimates the same thing, and allows for the prior."""
    raise NotAvailableError(
        "aic counts each coefficient as free, which a prior makes untrue. loo().deviance estimates "
        "the same thing on the same scale, and probitvb.compare ranks fits by it."
    )


def bic(fit: Fit) -> NoReturn:
    """Not offered: it approximates −2 × `log_evidence`."""
    raise NotAvailableError(
        "bic is a rough form of -2 * log_evidence, which this fit can give. To rank fits by their "
        "predictions, use probitvb.compare."
    )


def deviance(fit: Fit) -> NoReturn:
    """Not offered, as the word has three meanings: see `llf`, `goodness_of_fit` and `loo`."""
    raise NotAvailableError(
        "There are three deviances. That of the rows used is -2 * llf. That of counts against a "
        "saturated model, as in R's glm, is goodness_of_fit().deviance. To compare models, use "
        "loo().deviance."
    )


def llr_pvalue(fit: Fit) -> NoReturn:
    """Not offered: see `wald_test` and `compare`."""
    raise NotAvailableError(
        "llr_pvalue belongs to maximum likelihood. Test coefficients together with wald_test(), or "
        "rank this fit against 'y ~ 1' with probitvb.compare."
    )


def summary2(fit: Fit) -> NoReturn:
    """Not offered: `summary_frame()` is the table as a frame, and `summary()` prints it."""
    raise NotAvailableError(
        "In place of summary2().tables[1], use summary_frame(), the coefficients as a DataFrame; "
        "pvalues has their tail areas. To print or export the table, use summary()."
    )
