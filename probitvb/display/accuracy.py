"""How near a fit is to the exact posterior, in a line for the summary and in full for the report.

Each method audits itself in its own way, and leaves its figures in the fit's diagnostics.
"""

from __future__ import annotations

from typing import NamedTuple

from ..inference.ep.skew.marginals import TOLERATED
from ..results.fit import Fit
from ..results.units import uses_sandwich
from .wording import sandwich_units


class Accuracy(NamedTuple):
    """One account of a fit's accuracy, at two lengths."""

    line: str  # empty where the summary's other facts say it all
    paragraph: str


def _bound_accuracy(fit: Fit) -> Accuracy:
    """The account of a method that estimates the error of its own bounds."""
    diagnostics = fit.diagnostics
    error, term = max(diagnostics["bound_error"], 0.01), diagnostics["bound_error_term"]
    short, long = f"under {TOLERATED} is fine", f"Anything under {TOLERATED} is fine."
    if error > TOLERATED:
        better = "by MCMC" if fit.solver.name == "ep" else "by expectation propagation"
        short = f"over {TOLERATED} is too much"
        long = f"Over {TOLERATED} is too much: refit {better}."
    return Accuracy(
        f"95% bounds are off by about {error:.2f} sd at worst (for {term}); {short}",
        "The method is a fast approximation, which checks itself. It estimates that its 95% bounds "
        f"are off by about {error:.2f} posterior standard deviations at worst (for {term}). {long}",
    )


def _chain_accuracy(fit: Fit) -> Accuracy:
    """The account of a fit that was sampled."""
    diagnostics = fit.diagnostics
    text = (
        f"There are {diagnostics['draws']:,} draws from {diagnostics['chains']} chains of "
        f"{diagnostics['sampler']}. The worst R-hat is {diagnostics['rhat']:.3f}, and the least "
        f"effective sample size {diagnostics['ess']:,.0f}."
    )
    if "inclusion_ess" in diagnostics:
        text += (
            f" For the inclusion probabilities they are {diagnostics['inclusion_rhat']:.3f} and "
            f"{diagnostics['inclusion_ess']:,.0f}."
        )
    if "bound_error" not in diagnostics:
        return Accuracy("", text)
    error = f"the Monte Carlo error of a 95% bound is about {diagnostics['bound_error']:.2f}"
    return Accuracy(f"{error} sd", f"{text} At worst, {error} posterior standard deviations.")


def _skewness_accuracy(fit: Fit) -> Accuracy:
    """The account of EP, whose main error is the skewness that a Gaussian lacks."""
    diagnostics = fit.diagnostics
    skewness, term = diagnostics["skewness"], diagnostics["skewness_term"]
    line, verb = f"skewness left out {skewness:.2f} at worst (0 is exact)", "do not fully allow for"
    if diagnostics.get("skew_corrected"):
        line, verb = f"intervals allow for skewness, which is {skewness:.2f} at most", "allow for"
    return Accuracy(
        line,
        f"The intervals {verb} the skewness of the posterior, which is {skewness:.2f} at most "
        f"(for {term}).",
    )


def _sandwich_accuracy(fit: Fit) -> Accuracy:
    """The account of sandwich intervals, which are as good as their units are many."""
    text = (
        "Sandwich intervals rest on many independent units, and here there are "
        f"{sandwich_units(fit)}."
    )
    if (df := fit.diagnostics.get("least_df")) is not None:
        text += f" The fewest effective degrees of freedom of any coefficient are {df:,.0f}."
    return Accuracy("", text)


def accuracy(fit: Fit) -> Accuracy:
    """The account that suits the method, and the audit that it ran."""
    diagnostics = fit.diagnostics
    if uses_sandwich(fit.training):
        return _sandwich_accuracy(fit)
    if "sampler" in diagnostics:
        return _chain_accuracy(fit)
    if fit.posterior.inclusion is not None:
        return Accuracy(
            "EP's bounds are rough under SpikeSlab: often 0.1 to 0.4 sd off, some over 1; "
            'method="exact" settles them',
            "Under this prior the bounds of expectation propagation are rough. On real data they "
            "are typically 0.1 to 0.4 posterior standard deviations from the exact ones, but some "
            "are off by over 1. Before relying on one, refit by MCMC.",
        )
    if "bound_error" in diagnostics:
        return _bound_accuracy(fit)
    if "sd_ratio" in diagnostics:  # the only audit in the oldest saved files
        ratio, term = diagnostics["sd_ratio"], diagnostics["sd_ratio_term"]
        return Accuracy(
            f"sd ratio {ratio:.2f} at worst (1 is exact)",
            "Variational Bayes can understate uncertainty. Its standard deviations here are at "
            f"worst {ratio:.2f} of the exact ones (for {term}).",
        )
    if "skewness" in diagnostics:
        return _skewness_accuracy(fit)
    return Accuracy("", "The error of this approximation was not estimated.")
