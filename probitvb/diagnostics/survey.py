"""Whether the clusters, strata and events of a sample are enough for sandwich intervals."""

from __future__ import annotations

import numpy as np

from ..errors import ApproximationWarning, DataWarning
from ..inference.problem import Problem
from ..inference.sandwich import SandwichPosterior
from ..inference.solver import Diagnostics, Findings
from ..utils.notes import Note
from ..utils.phrases import listing
from ..utils.types import Array

# With so few degrees of freedom, a t quantile is over twice the normal's, and an interval is more a
# guess than an estimate: far too wide on most samples, and too short on some.
_FEWEST_DF = 2.0
_FEW_IN_ALL = 10  # degrees of freedom of the whole design, below which no one coefficient is blamed
_SKEWED = 0.5  # a skewness that moves a 95% bound by a quarter of an sd


def audit_sandwich(
    problem: Problem, posterior: SandwichPosterior, weighted: Diagnostics
) -> Findings:
    """The findings on a sandwich, given the diagnostics of the weighted fit that it adjusts."""
    assert problem.clusters is not None
    count = int(problem.clusters.max()) + 1
    df = posterior.rule.df(problem.unknowns.padded(problem.labels.transform))
    diagnostics = weighted.copy()
    diagnostics.pop("bound_error", None)  # it is that of intervals which are not shown
    diagnostics.pop("bound_error_term", None)
    diagnostics.update({"clusters": count, "least_df": max(float(df.min()), 1.0)})
    notes = []
    if problem.strata is not None:
        diagnostics["strata"] = len(problem.strata.sizes)
        notes += _single_unit_strata(problem)
    if df.min() <= _FEWEST_DF:
        message = _too_few(problem, count, posterior.rule.design_df, df)
        notes.append(Note("few-clusters", message, ApproximationWarning))
    elif weighted.get("skewness", 0) > _SKEWED:
        message = (
            f"The data say little about {weighted['skewness_term']} in one direction, as when a "
            "level has very few events. Sandwich intervals are symmetric, and its own is too "
            "short on that side. Merge rare levels, or use a narrower prior."
        )
        notes.append(Note("sandwich-skewness", message, ApproximationWarning))
    return Findings(diagnostics, tuple(notes))


def _single_unit_strata(problem: Problem) -> list[Note]:
    """A warning if some strata have one sampling unit, and so no variance of their own."""
    assert problem.strata is not None
    single = [problem.strata.labels[k] for k in np.flatnonzero(problem.strata.sizes == 1)]
    if not single:
        return []
    message = (
        f"Some strata have only one sampling unit: {listing(single, 4)}. Each such unit is "
        "compared with the whole sample, which tends to overstate the sds, as R's "
        'survey.lonely.psu = "adjust" does. Merge each with a similar stratum. For a '
        "subpopulation, keep all the rows and give the others a sampling weight of 0."
    )
    return [Note("single-unit-stratum", message, DataWarning)]


def _too_few(problem: Problem, count: int, design_df: int, df: Array) -> str:
    """The message that the whole sample, or else one coefficient, rests on too few clusters."""
    rows = (
        len(problem.offset)
        if problem.owners is None
        else np.count_nonzero(np.bincount(problem.owners))
    )
    units = "rows" if count == rows else "clusters"
    if design_df < _FEW_IN_ALL:
        return (
            f"There are only {count} {units}, too few for a sandwich. Its sds are unreliable, and "
            f"the intervals, which are widened for that, are rough. {_way_out(problem, units)}"
        )
    name = problem.labels.names_of(np.array([df.argmin()]))[0]
    return (
        f"The coefficient {name} rests on about {df.min() + 1:.0f} of the {count:,} {units}, too "
        "few for a sandwich. Its sd may be much too small, and its interval, which is widened for "
        "that, is rough. This comes of a rare level, a few very large clusters or weights, or "
        f"coefficients for the clusters themselves. {_way_out(problem, 'levels')}"
    )


def _way_out(problem: Problem, scarce: str) -> str:
    """What to do about too few "rows", "clusters" or "levels". A survey rules out a group term."""
    if not problem.sampled and problem.strata is None:
        return "Model the clusters with a group term instead, as in (1 | g)."
    if scarce == "levels":
        return "Merge rare levels, or trim the weights."
    if problem.strata is not None:
        return "Merge strata, to have more degrees of freedom."
    if scarce == "clusters":
        return "If the clusters are numbered anew in each stratum, pass the strata as strata=."
    if problem.owners is None:
        return "If the weights are counts, use freq_weights=."
    return (
        "Each row of counts is taken as one sampled unit. If its trials were sampled one by one, "
        "give each a row of its own."
    )
