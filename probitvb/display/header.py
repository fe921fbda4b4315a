"""The facts at the head of a summary: the model, its data, and how the fit went."""

from __future__ import annotations

import numpy as np

from ..design.training import Training
from ..inference.ep.skew.marginals import TOLERATED
from ..results.fit import Fit
from ..results.targets import shown
from ..results.units import design_of, sample_counts
from .content import Fact
from .wording import event_name, row_count, sandwich_units

_LONGEST_FORMULA = 600  # characters: ten lines of a printed summary
_MOST_CATEGORIES = 12  # that are listed with their counts


def _outcome(training: Training, yname: str | None) -> Fact:
    """Counts are of the sample, and so leave out sampling weights."""
    response, counts = training.response, sample_counts(training)
    if response.ordered:
        totals = np.bincount(response.y.astype(np.intp), counts, len(response.levels))
        levels = [f"{shown(k)} ({n:,.0f})" for k, n in zip(response.levels, totals, strict=True)]
        if len(levels) > _MOST_CATEGORIES:
            levels[3:-3] = [f"{len(levels) - 6} more"]
        return "Ordered outcome", f"{yname or response.name}: {' < '.join(levels)}"
    tally = f"{counts @ response.y:,.0f} of {training.observations:,.0f}"
    if response.trials is not None:
        tally += " trials"
    if training.sampled:
        tally += f"; {training.total(response.y) / training.observations:.1%} when weighted"
    return "Event modelled", f"{event_name(training, yname)} ({tally})"


def model_lines(fit: Fit, yname: str | None = None) -> list[Fact]:
    """What every table of a fit starts with."""
    training, options = fit.training, fit.training.options
    formula = " ".join((training.formula or "(none: a ready matrix)").split())
    if len(formula) > _LONGEST_FORMULA:
        formula = f"{formula[:_LONGEST_FORMULA]} ... ({len(formula):,} characters)"
    lines = [("Formula", formula), _outcome(training, yname)]
    if training.weights is not None:
        kind = "sampling weights, scaled to a mean of 1" if training.sampled else "frequencies"
        named = options.weights in training.header
        lines.append(("Weights", f"{options.weights} ({kind})" if named else kind))
    method = f"{fit.solver.title} ({fit.solver.name.upper()})".replace(" (EXACT)", "")
    lines.append(("Method", method))
    if independent := sandwich_units(training):
        lines.append(("Uncertainty", f"sandwich intervals, from {independent}"))
    return lines


def _audit(fit: Fit) -> str:
    found = fit.solution.diagnostics
    if "bound_error" in found:
        error = found["bound_error"]
        verdict = "over {} is too much" if error > TOLERATED else "under {} is fine"
        return (
            f"95% bounds are off by about {max(error, 0.01):.2f} sd at worst (for "
            f"{found['bound_error_term']}); {verdict.format(TOLERATED)}"
        )
    if "sd_ratio" in found:
        return f"sd ratio {found['sd_ratio']:.2f} at worst (1 is exact)"
    if "skewness" not in found or design_of(fit.training):
        return ""
    if found.get("skew_corrected"):
        return f"intervals allow for skewness, which is {found['skewness']:.2f} at most"
    return f"skewness left out {found['skewness']:.2f} at worst (0 is exact)"


def fit_lines(fit: Fit) -> list[Fact]:
    """The priors, and how near the fit is to the exact posterior."""
    spec, found = fit.training.spec, fit.solution.diagnostics
    scale = "standardized coefficients" if spec.standardization.standardize else "data units"
    lines = [("Prior", f"{fit.prior} on {scale}")]
    if spec.groups:
        lines.append(("Group prior", str(fit.finished.problem.group_prior)))
    if audit := _audit(fit):
        lines.append(("Accuracy audit", audit))
    if "sampler" in found:
        lines.append(("Sampler", f"{found['sampler']}, {found['chains']} chains"))
    return lines


def short_facts(fit: Fit) -> list[Fact]:
    """The sizes of the data and the model, and then the figures of the algorithm."""
    training, solution, found = fit.training, fit.solution, fit.solution.diagnostics
    tabulated = training.response.trials is not None
    facts = [("No. Trials" if tabulated else "No. Observations", f"{training.observations:,.0f}")]
    if tabulated or (training.weights is not None and not training.sampled):
        facts.append(("No. Rows", f"{row_count(training):,}"))
    facts.append(("Rows dropped", f"{training.dropped:,}"))
    if training.options.weightless:
        facts.append(("Rows of weight 0", f"{training.options.weightless:,}"))
    facts.append(("No. Coefficients", f"{len(training.coefficients):,}"))
    if "draws" in found:
        facts.append(("Draws", f"{found['draws']:,}"))
    facts += [("Iterations", f"{solution.n_iter:,}"), ("Converged", str(bool(solution.converged)))]
    if solution.elbo_trace is not None:
        facts.append(("ELBO", f"{solution.elbo_trace[-1]:.3f}"))
    elif "draws" in found:
        facts.append(("R-hat (worst)", f"{found['rhat']:.3f}"))
        facts.append(("ESS (least)", f"{found['ess']:,.0f}"))
    elif solution.evidence is not None and not design_of(training):
        facts.append(("Log evidence", f"{solution.evidence.log_evidence:.3f}"))
    return facts
