"""Whether the model, under the default prior, predicts worse than no predictor at all.

Its leave-one-out log score is compared with that of the outcomes' shares. A wide prior on many
coefficients makes predictions too sure of themselves, and a learnt scale cures that.
"""

from __future__ import annotations

import numpy as np

from ...design.outcomes import Outcome
from ...inference.likelihoods import Likelihood
from ...inference.problem import Problem
from ...inference.solver import Evidence
from ...priors import WIDE

# With fewer coefficients, or more rows for each, a prior this wide costs little whatever the data.
_MANY, _FEW_ROWS = 10, 10
_MARGIN = 1.0  # in the elpd, which is about the error of its estimate against real refits


def worth_comparing(problem: Problem) -> bool:
    """Whether the prior is the default one, on enough coefficients for a learnt one to differ."""
    p = problem.design.shape[1]
    crowded = p >= _MANY and problem.likelihood.size <= _FEW_ROWS * p
    default = problem.slab is None and not problem.stated.any()
    return crowded and default and bool(np.all(problem.prior.variance == WIDE**2))


def base_score(likelihood: Likelihood) -> float:
    """The log score of predicting each outcome by its share among the other observations."""
    outcomes, levels = likelihood.categories, len(likelihood.cuts) + 1
    # Half an observation is added to each outcome, as Jeffreys' prior does.
    others = np.maximum(np.bincount(outcomes, likelihood.counts)[outcomes] - 1, 0) + 0.5
    return float(likelihood.total(np.log(others / (likelihood.size - 1 + levels / 2))))


def shortfall(problem: Problem, evidence: Evidence) -> tuple[str, ...]:
    """A remark, if leave-one-out predictions lose to the base rate."""
    likelihood = problem.likelihood
    logs = Outcome.log_probabilities(evidence.loo_scores.reshape(len(likelihood), -1))
    scores = logs[np.arange(len(logs)), likelihood.categories]
    base = base_score(likelihood)
    if (elpd := likelihood.total(scores)) > base - _MARGIN:
        return ()
    return (
        f"Under the default prior this model predicts worse than the base rate alone: its "
        f"leave-one-out elpd is {elpd:,.1f}, against {base:,.1f}. That prior is too wide for "
        f'{problem.design.shape[1]:,} coefficients. Try prior=Normal("auto").',
    )
