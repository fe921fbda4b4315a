"""The finding of a wide or sparse fit in plain words: what matters, and how well it predicts.

A table of twenty coefficients out of thousands does not say either, so the summary and the report
of such a fit open with these two paragraphs. What needs the training rows goes through
`Fit.remembered`, under a key by which a file that is saved without them keeps it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..diagnostics.predictive.leave_out import held_out
from ..diagnostics.predictive.scores import Scores
from ..results.coefficients import tvalues
from ..results.credible_sets import credible_sets
from ..results.fit import Fit
from ..results.selection import positions
from ..results.units import cell_counts, total_se
from ..utils.notes import collecting
from ..utils.types import Array
from .wording import joined

# Inclusion probabilities from which a predictor is said to matter, and to be more likely than not.
_MATTERS, _LIKELY = 0.95, 0.5
# Under a normal prior a sign counts as clear at this level after Bonferroni's correction, since
# among thousands of plain 95% intervals some exclude zero by chance.
_FAMILY_ERROR = 0.05
_CLEAR = 2.0  # standard errors by which the log score must differ from the base rate's
_MOST_NAMED = 8  # predictors in one sentence

Namer = Callable[[Array], list[str]]  # from the positions of coefficients to the names to show


class Performance(NamedTuple):
    """Leave-one-out scores, beside those of predicting every row by the base rate."""

    scores: Scores
    probabilities: Array  # (cells, categories)
    base_elpd: float
    gain_se: float  # the standard error of the difference between the two log scores
    right: float  # the share of observations whose likeliest category is their own
    base_right: float


def against_base_rate(fit: Fit, unit: str = "trial") -> Performance:
    """Score the fit's leave-one-out predictions, and the shares of the outcomes in their place."""
    training, held = fit.training, held_out(fit, unit)
    y, n = training.response.y.astype(np.intp), training.observations
    # Scored together, a row's trials would earn credit for being alike, which predicts nothing.
    held = replace(held, scores=held.logs[np.arange(len(y)), y])
    totals = training.tally.weighted_outcomes
    # The base rate leaves the observation out too, and adds half a count to each outcome.
    left_out = training.weights if training.sampled and training.weights is not None else 1.0
    base = np.log((np.maximum(totals[y] - left_out, 0) + 0.5) / (n - left_out + len(totals) / 2))
    return Performance(
        Scores(held, "Leave-one-out"),
        np.exp(held.logs),
        training.total(base),
        total_se(training, held.scores - base, held.by_row),
        cell_counts(training) @ (held.logs.argmax(axis=1) == y) / n,
        totals.max() / n,
    )


def _prediction(fit: Fit) -> str:
    """Say how the fit predicts against the base rate."""
    if not fit.finished.loo_is_sound:
        return (
            "Leave-one-out scores cannot be trusted for this fit. To see how well it predicts, "
            "use cross_validate."
        )
    # A wide model follows each row of counts, so its other trials would give a trial away.
    performance = against_base_rate(fit, "row")
    scores, n = performance.scores, fit.training.observations
    gain, margin = scores.elpd - performance.base_elpd, _CLEAR * performance.gain_se
    verdict = "better" if gain > margin else "not clearly better" if gain > 0 else "no better"
    verdict = "worse" if gain < -margin else verdict
    auc = "" if fit.outcome.axis else f" Its AUC is {scores.auc:.2f}."
    text = (
        f"The model's probabilities are {verdict} than the base rate: the leave-one-out log loss "
        f"is {-scores.elpd / n:.3f} against {-performance.base_elpd / n:.3f}. It gets "
        f"{performance.right:.0%} of outcomes right, where always naming the commonest gets "
        f"{performance.base_right:.0%}.{auc}"
    )
    if fit.training.spec.groups or fit.training.clusters is not None:
        text += " New groups would be predicted less well."
    return text


def _signed(fit: Fit, rows: Array, names: Namer) -> str:
    """List coefficients with their signs on the standardized scale, as in "a (+) and b (-)"."""
    means = fit.posterior.mean[rows + fit.training.coefficients.first]
    pairs = zip(names(rows), means, strict=True)
    return joined([f"{name} ({'+' if mean > 0 else '-'})" for name, mean in pairs], _MOST_NAMED)


def _candidates(fit: Fit) -> tuple[Array, str]:
    """The coefficients that the data could single out, and a phrase such as "the 500 predictors".

    The intercept is not one, nor is a coefficient that the prior always includes.
    """
    orders, slab = fit.training.coefficients.orders, fit.finished.problem.slab
    rows = np.flatnonzero((orders > 0) & (slab is None or slab.rates < 1))
    return rows, f"the {len(rows):,} {'terms' if orders.max(initial=0) > 1 else 'predictors'}"


def _correlated_sets(fit: Fit) -> list[list[int]]:
    """The credible sets of a sampled fit that have several members, as positions."""
    with collecting():  # the fit's own notes say if its chains did not mix
        sets = credible_sets(fit, _MATTERS)["terms"]
    return [positions(fit.training.coefficients, list(s)).tolist() for s in sets if len(s) > 1]


def _by_inclusion(fit: Fit, inclusion: Array, names: Namer) -> str:
    """Say which predictors, and which sets of correlated ones, matter under a spike and slab."""
    rows, among = _candidates(fit)
    rows = rows[np.argsort(-inclusion[rows], kind="stable")]
    sampled = "sampler" in fit.diagnostics  # else the sets would need a run of MCMC
    sure = rows[inclusion[rows] >= _MATTERS]
    sets = fit.remembered("correlated sets", lambda: _correlated_sets(fit)) if sampled else []
    likely = rows[(inclusion[rows] >= _LIKELY) & ~np.isin(rows, np.concatenate([sure, *sets]))]
    if len(sure):
        text = (
            f"Of {among}, {len(sure):,} {'matters' if len(sure) == 1 else 'matter'} with a "
            f"probability of {_MATTERS} or more: {_signed(fit, sure, names)}."
        )
    elif sampled and not sets:
        text = f"None of {among} stands out, by itself or in a set of correlated ones."
    else:
        text = f"None of {among} stands out by itself."
    if sets:
        listed = joined(
            [f"[{joined(names(np.array(members)), 4)}]" for members in sets], _MOST_NAMED // 2
        )
        which = "this set" if len(sets) == 1 else "each of these sets"
        text += (
            f" At least one matters in {which} of correlated ones, which credible_sets() lists in "
            f"full: {listed}."
        )
    if len(likely):
        text += f" More likely than not, but unsure: {_signed(fit, likely, names)}."
    if not sampled:
        text += " Correlated ones can share a signal; credible_sets() looks for that."
    return text


def _standardized_scores(fit: Fit) -> Array:
    """Each coefficient's |mean| / sd on the standardized scale.

    The two scales differ only for terms that are part of a higher one. So the sds that the table
    has already needed serve for the terms of the highest order, which are nearly all.
    """
    scores, orders = np.abs(tvalues(fit).to_numpy()), fit.training.coefficients.orders
    lower = np.flatnonzero((orders > 0) & (orders < orders.max()))
    if len(lower) and not fit.standardized:
        chosen = fit.viewed(standardized=True).functionals.take(lower)
        sds = np.sqrt(np.maximum(fit.posterior.variance(chosen), 1e-300))
        scores[lower] = np.abs(chosen.matvec(fit.posterior.mean)) / sds
    return scores


def _by_sign(fit: Fit, names: Namer) -> str:
    """Say which predictors stand out under a normal prior, which makes none exactly zero."""
    (rows, among), scores = _candidates(fit), _standardized_scores(fit)
    clear = rows[scores[rows] > -ndtri(_FAMILY_ERROR / 2 / len(rows))]
    if len(clear):
        listed = _signed(fit, clear[np.argsort(-scores[clear], kind="stable")], names)
        return (
            f"Of {among}, {len(clear):,} {'stands' if len(clear) == 1 else 'stand'} out, with a "
            f"sign that is clear even among so many: {listed}."
        )
    text = f"None of {among} stands out by itself: no sign is clear among so many."
    if not fit.finished.problem.features:
        text += (
            " A normal prior spreads any signal over them all; to look for a few that matter, use "
            "prior=SpikeSlab()."
        )
    return text


def headline(fit: Fit, names: Namer | None = None) -> list[str]:
    """The opening paragraphs of a fit that is wide or has a spike-and-slab prior; else none."""
    inclusion, names = fit.posterior.inclusion, names or fit.training.coefficients.names_of
    wanted = inclusion is not None or fit.finished.problem.wide
    if not wanted or len(_candidates(fit)[0]) < 2:
        return []
    finding = _by_sign(fit, names) if inclusion is None else _by_inclusion(fit, inclusion, names)
    return [finding, fit.remembered("held-out sentence", lambda: _prediction(fit))]
