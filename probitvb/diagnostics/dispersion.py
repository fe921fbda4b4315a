"""Whether rows of `cbind` counts vary more than independent trials would.

Under the model, Pearson's statistic Σ (observed − expected)²/expected and the deviance are both
about χ², on the number of rows less the effective number of coefficients. The dispersion is
Pearson's statistic over those degrees of freedom, and the true sds are about its root times ours.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, log_ndtr, xlogy

from ..errors import DataWarning
from ..inference.distributions import LOG_ROOT_2PI
from ..inference.problem import Problem
from ..inference.solver import Diagnostics
from ..linalg.core import Covariance
from ..utils.notes import Note
from ..utils.types import Array
from .remedies import Finding

# The p-values of the deviance and of Pearson's statistic must be below these. Both are asked, since
# small counts inflate the first and a rare outcome the second.
_UNLIKELY = (0.05, 0.01)
_DISPERSED = 1.25  # a smaller dispersion leaves intervals too short by about a tenth at most
_TINY = 1e-300  # stands for an expected count that has underflowed


def squared_residuals(observed: Array, expected: Array) -> Array:
    """Each count's term of the deviance and of Pearson's statistic, stacked in that order."""
    expected = np.maximum(expected, _TINY)
    excess = observed - expected
    deviance = 2 * np.maximum(xlogy(observed, observed / expected) - excess, 0.0)
    return np.array([deviance, np.minimum(np.abs(excess) / np.sqrt(expected), 1e140) ** 2])


def trial_information(linear: Array) -> Array:
    """The expected information that one binary trial gives on its linear predictor."""
    return np.exp(-(linear**2) - 2 * LOG_ROOT_2PI - log_ndtr(linear) - log_ndtr(-linear))


def overdispersion(totals: Array, df: int) -> Finding | None:
    """A warning, if the deviance and Pearson's statistic are both too large for their df."""
    pearson = totals[1]
    if df < 1 or pearson <= _DISPERSED * df or np.any(chdtrc(df, totals) >= _UNLIKELY):
        return None
    message = (
        f"The counts are overdispersed: they vary {pearson / df:,.1f} times as much as independent "
        f"trials would (Pearson {pearson:,.1f} on {df:,} df), so the intervals are too short. A "
        "missing term can cause this."
    )
    remedy = (
        "make a column `row` with a label for each row, then add (1 | row) to the formula or pass "
        "cluster='row'"
    )
    return Finding(Note("overdispersion", message, DataWarning), remedy)


def check_dispersion(
    problem: Problem, mean: Array, covariance: Covariance
) -> tuple[Diagnostics, Finding | None]:
    """The dispersion of a fit to rows of counts, and any warning. A sandwich allows for it."""
    if problem.owners is None or problem.clusters is not None:
        return Diagnostics(), None
    _, first, owners = np.unique(problem.owners, return_index=True, return_inverse=True)
    copies = np.ones(len(first)) if problem.frequencies is None else problem.frequencies[first]
    counts = np.zeros((len(first), 2))
    counts[owners, problem.likelihood.categories] = problem.likelihood.each_count()
    trials = counts.sum(axis=1)
    if np.max(trials / copies) < 1.5:  # single trials cannot be overdispersed
        return Diagnostics(), None
    groups = [(term.codes, term.inputs) for term in problem.groups]
    functionals = problem.unknowns.linear(problem.design, groups)
    linear = (functionals.matvec(mean) + problem.offset)[first]
    expected = trials[:, None] * np.exp(log_ndtr(np.column_stack([-linear, linear])))
    totals = squared_residuals(counts, expected).sum(axis=(1, 2))
    leverages = trials * trial_information(linear) * covariance.variance(functionals)[first]
    df = round(copies.sum() - np.minimum(leverages, 1.0).sum())
    diagnostics = Diagnostics(dispersion=float(totals[1] / df)) if df > 0 else Diagnostics()
    return diagnostics, overdispersion(totals, df)
