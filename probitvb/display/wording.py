"""Words for a fit that its summary, its plots and its report share."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..design.outcomes import shown
from ..design.training import Training
from ..results.fit import Fit


def percent(alpha: float) -> str:
    """The level of an interval, as in "95%"."""
    return f"{100 * (1 - alpha):g}%"


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def joined(items: Sequence[str], most: int = 6) -> str:
    """Write a list in prose, as in "a, b and c", or "a, b and 7 others"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def units(fit: Fit) -> str:
    """Name the scale on which this view of the fit shows its coefficients."""
    standardized = fit.standardized and fit.training.spec.standardization.standardize
    return "standardized scale" if standardized else "data units"


def outcome_name(training: Training) -> str:
    """The name of the response. For `cbind(successes, failures)` it is that of the successes."""
    name = training.response.name
    if training.response.trials is None or not name.startswith("cbind("):
        return name
    depth = 0
    for token in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()\[\],]""", name):
        depth += (token[0] in "([") - (token[0] in ")]")
        if token[0] == "," and depth == 1:
            return name[len("cbind(") : token.start()].strip(" `")
    return name


def event_name(training: Training, outcome: str | None = None) -> str:
    """Name the event, as in "lfp = yes". For an ordered outcome it is the highest category."""
    outcome = outcome_name(training) if outcome is None else outcome
    if training.response.trials is not None:
        return outcome
    return f"{outcome} = {shown(training.response.event)}"


def chance(training: Training) -> str:
    """Name the event's probability, as in "the probability that lfp = yes"."""
    if training.response.trials is None:
        return f"the probability that {event_name(training)}"
    return f"the probability of “{event_name(training)}”"


def handed_over(fit: Fit) -> bool:
    """Whether an approximate method failed its own audit, and so had the posterior sampled."""
    return "sampler" in fit.diagnostics and fit.solver.name != "exact"


def sample_size(training: Training) -> str:
    """Give the size of the data, as in "753 observations" or "3,918 trials in 25 rows"."""
    noun = "observation" if training.response.trials is None else "trial"
    size, rows = counted(training.observations, noun), training.tally.rows
    return size if round(training.observations) == rows else f"{size} in {counted(rows, 'row')}"


def sandwich_units(fit: Fit) -> str:
    """Name what a sandwich takes as independent, as in "40 clusters of school in 8 strata"."""
    training, options = fit.training, fit.training.options

    def source(column: str | None) -> str:
        return f" of {column}" if column in training.header else ""

    text = f"{training.tally.rows:,} independent rows"
    if options.cluster is not None:
        text = counted(training.tally.clusters, "cluster") + source(options.cluster)
    if strata := fit.diagnostics.get("strata"):
        text += f" in {strata:,} {'stratum' if strata == 1 else 'strata'}{source(options.strata)}"
    return text
