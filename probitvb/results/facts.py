"""The plain facts that the results offer about a fit."""

from __future__ import annotations

import copy
from typing import Any

from .._typing import Array
from ..errors import NotAvailableError
from ..priors import Prior
from .fit import Fit
from .units import design_of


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
    """Newton steps, CAVI or EP sweeps, or the steps of each chain with its warm-up."""
    return fit.solution.n_iter


def converged(fit: Fit) -> bool:
    """Whether the algorithm converged, or the chains mixed."""
    return bool(fit.solution.converged)


def diagnostics(fit: Fit) -> dict[str, Any]:
    """`converged` and `n_iter`, and more by method.

    PFM and MF: `bound_error`, the estimated error of the worst 95% bound in posterior sds, and
    `sd_ratio`, the least ratio of a fitted sd to its linear-response estimate; `bound_error_term`
    and `sd_ratio_term` say where. EP: `skewness` and `skewness_term`, the largest first-order
    skewness of a standardized coefficient, and `skew_corrected`, whether the intervals allow for
    it in full. Exact: `rhat`, `ess`, `chains`, `draws`, `sampler`.
    Learnt scales: `scales_at_bound`, the orders whose scale ran to a bound.
    """
    found = copy.deepcopy(dict(fit.solution.diagnostics))
    return {"converged": converged(fit), "n_iter": n_iter(fit), **found}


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
    if design := design_of(fit.training):
        raise NotAvailableError(
            f"log_evidence is the probability of the data as independent rows, which a fit with "
            f"{design} does not claim that they are. Rank fits with probitvb.compare or "
            "cross_validate, which allow for the design."
        )
    return fit.evidence.log_evidence
