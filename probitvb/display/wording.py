"""Words for a fit that its summary, its plots and its report share."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..design.training import Training
from ..results.fit import Fit
from ..results.targets import shown


def percent(alpha: float) -> str:
    """The level of an interval, as in "95%"."""
    return f"{100 * (1 - alpha):g}%"


def counted(count: float, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def joined(items: Sequence[str], most: int = 6) -> str:
    """Such as "a, b and c", or "a, b and 7 others"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def units(fit: Fit) -> str:
    standardized = fit.standardized and fit.training.spec.standardization.standardize
    return "standardized scale" if standardized else "data units"


def outcome_name(training: Training) -> str:
    """The response; of `cbind(successes, failures)`, what counts the successes."""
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
    """Such as "lfp = yes"; for counts, what is counted; if ordered, the highest category."""
    outcome = outcome_name(training) if outcome is None else outcome
    if training.response.trials is not None:
        return outcome
    return f"{outcome} = {shown(training.response.event)}"


def chance(training: Training) -> str:
    """Such as "the probability that lfp = yes"."""
    if training.response.trials is None:
        return f"the probability that {event_name(training)}"
    return f"the probability of “{event_name(training)}”"


def modelled(training: Training) -> str:
    """What the model is of."""
    response = training.response
    if response.ordered:
        return f"the {len(response.levels)} ordered categories of {response.name}"
    return chance(training)


def row_count(training: Training) -> int:
    """How many rows of the caller's data were used."""
    rows = training.response.rows
    return len(training.response.y) if rows is None else int(np.count_nonzero(np.bincount(rows)))


def sample_size(training: Training) -> str:
    """Such as "753 observations", or "3,918 trials in 25 rows"."""
    noun = "observation" if training.response.trials is None else "trial"
    size, rows = counted(training.observations, noun), row_count(training)
    return size if round(training.observations) == rows else f"{size} in {counted(rows, 'row')}"


def sandwich_units(training: Training) -> str:
    """What a sandwich takes as independent, such as "40 clusters of school"; or nothing."""
    if training.clusters is not None:
        name = training.options.cluster
        named = f" of {name}" if name in training.header else ""
        return counted(training.clusters.max() + 1, "cluster") + named
    return f"{row_count(training):,} independent rows" if training.sampled else ""
