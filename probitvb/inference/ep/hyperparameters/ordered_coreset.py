"""A coreset of an ordered model, on which Markov chains give its joint draws sooner.

Rows are sampled as for a binary outcome (see `skew.coreset`). Their weights are then calibrated to
the score and the information of all the rows, in the coefficients and the cutpoints together (see
`tall.calibration`). A separated posterior reaches far from its mode, so each row's terms are
averaged over the uncertainty in its linear predictor: that of its cavity in EP.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ....design.base import ROWS, Dense
from ....linalg.core import Core, LinearSolve
from ....utils.types import Array
from ...likelihoods import Ordered
from ...problem import Problem
from ...tall.calibration import Metric, Terms, Totals, calibrate, mismatch
from ...tall.coreset import AnchorPrior
from ..skew.coreset import merged_rows, sample_rows
from ..skew.remainder import Cavity, Remainder

_LEAST_ROWS, _ROWS_EACH = 600, 40  # rows are kept: 40 for each unknown, and 600 at least
_TOLERANCE = 0.05  # in sds: how far the totals that the sample misses may move a 95% bound


def _totals(
    cuts: Array, x: Array, categories: Array, mean: Array, spread: Array, counts: Array
) -> Totals:
    return Terms(x, Ordered(categories, cuts), mean, spread).totals(counts)


def ordered_coreset(problem: Problem, core: Core, solved: LinearSolve) -> Problem:
    """The coreset, given EP's fixed point at typical cutpoints; or else the problem itself."""
    likelihood, n = core.space.likelihood, len(problem.likelihood)
    size = max(_LEAST_ROWS, _ROWS_EACH * problem.unknowns.size)
    if not isinstance(likelihood, Ordered) or problem.groups or problem.scales or n <= size:
        return problem
    remainder = Remainder.of(core, solved)
    sites = remainder.share, remainder.centre, remainder.precision, remainder.pull
    cavity = Cavity.of(likelihood, sites, np.zeros(n), remainder.variance)
    design, mean, spread = problem.design, cavity.at, cavity.spread
    along = likelihood.categories, mean, spread, likelihood.each_count()
    totals = design.reduce(ROWS, partial(_totals, likelihood.cuts), Totals.plus, *along)

    rows, merged = merged_rows(design, remainder)
    order, factors = sample_rows(merged, size)
    rows, weights = rows[order], merged.counts[order] * factors
    x, precision = design.take(rows).dense(), AnchorPrior.of(problem).precision
    terms = Terms(x, likelihood.take(rows), mean[rows], spread[rows])
    weights = calibrate(terms, weights, factors > 1, totals, Metric.of(totals, precision))
    if not mismatch(terms.totals(weights), totals, precision) < _TOLERANCE:
        return problem
    kept = replace(problem.likelihood.take(rows), counts=weights)  # type: ignore[type-var]
    offset = problem.offset[rows]
    return Problem(Dense(x), kept, offset, problem.prior, problem.labels, problem.stated)
