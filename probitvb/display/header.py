"""The facts at the head of a summary: the model, its data, and how the fit went."""

from __future__ import annotations

from ..design.outcomes import shown
from ..design.training import Training
from ..results.fit import Fit
from ..results.units import uses_sandwich
from .accuracy import accuracy
from .content import Fact
from .wording import event_name, handed_over, sandwich_units

_LONGEST_FORMULA = 600  # characters: ten lines of a printed summary
_MOST_CATEGORIES = 12  # that are listed with their counts
_LEARNT = {
    "integrated": "; learnt scales are integrated over, and shown at their median",
    "median": "; learnt scales are fixed at their posterior median",
}


def _outcome_line(training: Training, yname: str | None) -> Fact:
    """Name what is modelled, with its counts in the sample, which leave out sampling weights."""
    outcome, tally = training.outcome, training.tally
    if outcome.axis:
        pairs = zip(outcome.axis, tally.outcomes, strict=True)
        levels = [f"{shown(level)} ({count:,.0f})" for level, count in pairs]
        if len(levels) > _MOST_CATEGORIES:
            levels[3:-3] = [f"{len(levels) - 6} more"]
        return "Ordered outcome", f"{yname or outcome.name}: {' < '.join(levels)}"
    counts = f"{tally.outcomes[1]:,.0f} of {training.observations:,.0f}"
    if training.response.trials is not None:
        counts += " trials"
    if training.sampled:
        counts += f"; {tally.weighted_outcomes[1] / training.observations:.1%} when weighted"
    return "Event modelled", f"{event_name(training, yname)} ({counts})"


def model_lines(fit: Fit, yname: str | None = None) -> list[Fact]:
    """The facts that every table of a fit starts with: its formula, outcome and method."""
    training, options = fit.training, fit.training.options
    formula = " ".join((training.formula or "(none: a ready matrix)").split())
    if len(formula) > _LONGEST_FORMULA:
        formula = f"{formula[:_LONGEST_FORMULA]} ... ({len(formula):,} characters)"
    lines = [("Formula", formula), _outcome_line(training, yname)]
    if training.weights is not None:
        kind = "sampling weights, scaled to a mean of 1" if training.sampled else "frequencies"
        named = options.weights in training.header
        lines.append(("Weights", f"{options.weights} ({kind})" if named else kind))
    method = f"{fit.solver.title} ({fit.solver.name.upper()})".replace(" (EXACT)", "")
    if handed_over(fit):
        method += ", which handed the fit to the sampler"
    lines.append(("Method", method))
    if uses_sandwich(training):
        df = fit.diagnostics.get("least_df")
        widened = "widened for small samples" + (f" (t on {df:,.0f} df or more)" if df else "")
        lines.append(("Uncertainty", f"sandwich intervals, from {sandwich_units(fit)}; {widened}"))
    return lines


def fit_lines(fit: Fit) -> list[Fact]:
    """The facts about the priors, and how near the fit is to the exact posterior."""
    spec, diagnostics = fit.training.spec, fit.diagnostics
    scale = "standardized coefficients" if spec.standardization.standardize else "data units"
    learnt = _LEARNT.get(diagnostics.get("learnt_scales", ""), "")
    lines = [("Prior", f"{fit.prior} on {scale}{learnt}")]
    if spec.groups:
        lines.append(("Group prior", str(fit.finished.problem.group_prior)))
    if audit := accuracy(fit).line:
        lines.append(("Accuracy audit", audit))
    if "sampler" in diagnostics:
        lines.append(("Sampler", f"{diagnostics['sampler']}, {diagnostics['chains']} chains"))
    return lines


def short_facts(fit: Fit) -> list[Fact]:
    """The sizes of the data and the model, and then the figures of the algorithm."""
    training, solution, diagnostics = fit.training, fit.solution, fit.diagnostics
    tabulated = training.response.trials is not None
    facts = [("No. Trials" if tabulated else "No. Observations", f"{training.observations:,.0f}")]
    if tabulated or (training.weights is not None and not training.sampled):
        facts.append(("No. Rows", f"{training.tally.rows:,}"))
    facts.append(("Rows dropped", f"{training.dropped:,}"))
    if training.options.weightless:
        facts.append(("Rows of weight 0", f"{training.options.weightless:,}"))
    facts.append(("No. Coefficients", f"{len(training.coefficients):,}"))
    if "dispersion" in diagnostics and not training.spec.groups:  # group effects absorb it
        facts.append(("Dispersion", f"{diagnostics['dispersion']:,.2f}"))
    if "draws" in diagnostics:
        facts.append(("Draws", f"{diagnostics['draws']:,}"))
    facts += [("Iterations", f"{solution.n_iter:,}"), ("Converged", str(bool(solution.converged)))]
    if solution.elbo_trace is not None:
        facts.append(("ELBO", f"{solution.elbo_trace[-1]:.3f}"))
    elif "draws" in diagnostics:
        facts.append(("R-hat (worst)", f"{diagnostics['rhat']:.3f}"))
        facts.append(("ESS (least)", f"{diagnostics['ess']:,.0f}"))
        if "inclusion_ess" in diagnostics:
            facts.append(("R-hat of P(incl)", f"{diagnostics['inclusion_rhat']:.3f}"))
            facts.append(("ESS of P(incl)", f"{diagnostics['inclusion_ess']:,.0f}"))
    elif solution.evidence is not None and not uses_sandwich(training):
        facts.append(("Log evidence", f"{solution.evidence.log_evidence:.3f}"))
    return facts
