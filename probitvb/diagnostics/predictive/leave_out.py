"""Leave-one-out predictions, from EP's cavities.

A cavity is EP's posterior of a row's linear predictor with that row's own term taken out, N(μ, v).
The row's outcome is then predicted by Φ(μ/√(1 + v)), and nothing is refitted (Vehtari, Mononen,
Tolvanen, Sivula and Winther 2016). A whole row of counts needs an integral, which `binomial` has.
"""

from __future__ import annotations

import numpy as np

from ...design.training import Training
from ...errors import ApproximationWarning
from ...results.categories import observed_entries
from ...results.fit import Fit
from ...results.groups import effect_variances
from ...results.targets import cut_offsets
from ...results.units import FrameRows
from ...utils.arguments import require_choice
from ...utils.memory import LARGE_BLOCK, spans
from ...utils.notes import warn
from ...utils.types import Array
from .binomial import log_next, log_sequence, log_sequence_unseen
from .scores import HeldOut, Scores

_TRIAL_VARIANCE = np.pi / 2  # 1 / the information in one trial, at even odds
_LEAST_SHARE = 0.01  # of a predictor's variance, that is taken to come from all but its own level


def whole_rows(training: Training, unit: str) -> bool:
    """Whether `unit` asks for more than one trial at a time, which only `cbind` counts have."""
    require_choice("unit", unit, ("trial", "row"))
    return unit == "row" and training.response.trials is not None


def held_out(fit: Fit, unit: str = "trial") -> HeldOut:
    """The predictions behind `loo`, for each cell."""
    if fit.finished.loo_trouble:
        warn("loo-centring", fit.finished.loo_trouble, ApproximationWarning)
    training = fit.training
    if whole_rows(training, unit):
        return fit.remembered("rows held out", lambda: _by_row(fit))
    if training.sampled:
        logs = _without_weighted_trial(fit)
    else:
        logs = fit.outcome.log_probabilities(
            fit.evidence.loo_scores.reshape(len(training.response.y), -1)
        )
    return HeldOut(training, logs, observed_entries(training.response.y, logs), fit=fit)


def _without_weighted_trial(fit: Fit) -> Array:
    """Each cell's log probabilities, where an observation goes out with all its sampling weight."""
    training, (mean, variance) = fit.training, fit.finished.without_rows
    if fit.outcome.cutpoint_names:
        scores = mean[:, None] - cut_offsets(fit, fit.posterior.mean)
        return fit.outcome.log_probabilities(scores / np.sqrt(1 + variance)[:, None])
    rows, y = FrameRows(training), training.response.y
    others = rows.outcomes()[rows.owners] - np.column_stack([1 - y, y])
    return log_next(mean, variance, others * rows.weights[rows.owners, None])


def _by_row(fit: Fit) -> HeldOut:
    """Leave out each row of counts. Of a row with a frequency weight, only one copy goes out."""
    training, rows = fit.training, FrameRows(fit.training)
    (mean, variance), outcomes = fit.finished.without_rows[:, rows.first], rows.outcomes()
    staying = outcomes * (0 if training.sampled else np.maximum(rows.weights - 1, 0)[:, None])
    score, repeated = log_sequence(mean, variance, staying + outcomes), staying.any(axis=1)
    score[repeated] -= log_sequence(mean[repeated], variance[repeated], staying[repeated])
    _allow_for_own_levels(fit, rows, np.logical_not(repeated), score)
    logs, shares = log_next(mean, variance, staying), score / outcomes.sum(axis=1)
    return HeldOut(training, logs[rows.owners], shares[rows.owners], True, fit)


def _allow_for_own_levels(fit: Fit, rows: FrameRows, gone: Array, score: Array) -> None:
    """Correct the scores of rows that were all of a level, as each is under (1 | row).

    Without it the level is a new one, so the row's score hangs on a group sd that it has pulled.
    """
    terms = [membership.take(rows.first) for membership in fit.training.rows.groups]
    alone = [gone & (np.bincount(codes)[codes] == 1) for codes, _ in terms]
    chosen, outcomes = np.flatnonzero(np.any(alone, axis=0)), rows.outcomes()
    for span in spans(len(chosen), LARGE_BLOCK // fit.posterior.hyper_draws.size if terms else 1):
        k = chosen[span]
        mean, variance = fit.finished.without_rows[:, rows.first[k]]
        level_variances = sum(
            effect_variances(fit, term, inputs[k] * alone[term][k, None])
            for term, (_, inputs) in enumerate(terms)
        )
        rest = np.maximum(variance - np.mean(level_variances, axis=1), _LEAST_SHARE * variance)
        # The rest is the error of a fit to such rows, which grows with their scatter.
        scatter = level_variances + _TRIAL_VARIANCE / outcomes[k].sum(axis=1, keepdims=True)
        variances = level_variances + (rest / scatter.mean(axis=1))[:, None] * scatter
        score[k] = log_sequence_unseen(mean, variances, outcomes[k])


def loo(fit: Fit, unit: str = "trial") -> Scores:
    """Leave-one-out predictions and scores, from EP's cavities whatever the method of this fit.

    The spreads of the predictors stay as all rows made them; in a wide model the centre follows the
    remaining rows. A fit by EP averages over any learnt scales, and weighs them again for each row
    that is left out. The other rows of a group or a cluster stay in the fit: to judge predictions
    for new ones, use `cross_validate(cluster=...)`. Under sampling weights the distances between
    cutpoints stay too, which flatters an ordered fit by about a point each.

    Parameters
    ----------
    unit : {"trial", "row"}
        What is left out of `cbind` counts. One trial leaves the rest of its row in the fit, which
        flatters a model that follows each row closely. "row" leaves out the whole row, and scores
        its trials together. Neither has the binomial coefficient, so both are on one scale.

    Returns
    -------
    Scores
        With `elpd`, `se`, `deviance`, `auc`, `pointwise` and `probabilities`.

    Examples
    --------
    >>> res.loo().elpd
    >>> res.loo().pointwise.nsmallest(3)
    """
    return Scores(held_out(fit, unit), "Leave-one-out")
