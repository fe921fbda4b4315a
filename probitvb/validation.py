"""Judging fits by their predictions: cross-validation, and the ranking of several fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .design.options import DataOptions
from .design.spec import Rows
from .design.training import Training, from_formula, rebuilt
from .design.weights import Weighting
from .diagnostics.predictive.binomial import log_sequence, log_sequence_under
from .diagnostics.predictive.comparison import ranking
from .diagnostics.predictive.folds import Folds
from .diagnostics.predictive.leave_out import whole_rows
from .diagnostics.predictive.scores import HeldOut, Scores
from .errors import DataError, DataWarning, OptionError
from .fitted import ProbitVBResults, unwrap_results
from .fitting import DEFAULT_GROUP_PRIOR, fit_training
from .formula.response import read_order
from .inference.methods import choose_solver
from .inference.problem import Feature
from .inference.solver import Solver
from .model import DEFAULT_PRIOR, check_options, formula_context
from .priors import GroupPrior, Prior
from .results.categories import log_outcomes, observed_entries
from .results.fit import Fit
from .results.units import FrameRows
from .utils.arguments import refuse_unknown
from .utils.notes import Note, collecting, distinct, give
from .utils.progress import showing, track
from .utils.types import Array, ColumnOrValues, Context, Data, Level, Seed


def compare(fits: Mapping[str, ProbitVBResults], unit: str = "trial") -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out log score, best first.

    Parameters
    ----------
    fits : mapping
        Results by name, such as `{"small": res1, "large": res2}`.
    unit : {"trial", "row"}
        What is left out of `cbind` counts, as in `loo`. The table's corner says which it was.

    Returns
    -------
    DataFrame
        `elpd` and its `se`; `elpd_diff`, the gap to the best fit, and `se_diff`, its standard
        error from the paired rows; `deviance`; and `log_evidence`, which unlike the others
        falls steeply as a prior widens, and is NaN under sampling weights or clusters. All come
        from EP, whatever the method of a fit.

    Examples
    --------
    >>> probitvb.compare({"all": res, "age": probit_vb("lfp ~ age", mroz, "ep")})
    """
    if not isinstance(fits, Mapping) or not fits:
        raise OptionError("compare takes results by name, as in compare({'a': res1, 'b': res2}).")
    return ranking(
        {name: unwrap_results(results, repr(name)) for name, results in fits.items()}, unit
    )


def cross_validate(
    formula: str,
    data: Data,
    folds: int | ColumnOrValues = 5,
    seed: Seed = 0,
    *,
    method: str | Solver = "pfm",
    prior: Prior = DEFAULT_PRIOR,
    standardize: bool = True,
    event: Level = None,
    missing: str = "drop",
    progress: bool | None = None,
    context: Context | None = None,
    freq_weights: ColumnOrValues = None,
    sampling_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    strata: ColumnOrValues = None,
    ordered: bool | Sequence[Level] = False,
    group_prior: GroupPrior = DEFAULT_GROUP_PRIOR,
    unit: str = "trial",
    **unknown: object,
) -> Scores:
    """Predict each row from a fit to the other folds.

    Standardization, transforms and learnt priors see the training folds alone. Only the lists of
    levels come from all rows, so that a level unseen in training is predicted from its prior.

    Parameters
    ----------
    formula, data, method, prior, standardize, event, missing, progress, context
        As in `probit_vb`.
    folds : int, str or sequence
        The number of folds, stratified by the outcome; or a fold label for each row of `data`,
        as values or a column's name. So `folds="site"` leaves out one site at a time.
    seed : int
        Seeds the random folds.
    freq_weights, sampling_weights : str or array-like, optional
        As in `probit_vb`; they weight the scores too. Random folds share out the copies of a row
        with a frequency weight, as they would repeated rows.
    cluster : str or array-like, optional
        Labels of rows that stay in one fold, and count as one for the standard error. With a
        group term, its grouping here scores predictions for new groups. Otherwise the method must
        be one that `probit_vb` takes with clusters; for any other, give labels as `folds`.
    strata : str or array-like, optional
        As in `probit_vb`: cluster labels count within each stratum.
    ordered, group_prior
        As in `probit_vb`.
    unit : {"trial", "row"}
        A row of `cbind` counts is always held out whole. This says whether its trials are scored
        one by one, or together as `loo(unit="row")` scores them.

    Returns
    -------
    Scores
        With `log_loss`, `deviance`, `auc` and `probabilities`.

    Examples
    --------
    >>> probitvb.cross_validate("lfp ~ k5 + age", mroz, folds=10, method="ep").deviance
    """
    refuse_unknown(cross_validate, unknown)
    check_options(prior, standardize, missing, progress, group_prior)
    choose_solver(method)
    options = DataOptions(standardize, event, read_order(ordered))
    weighting = Weighting(freq_weights, sampling_weights, cluster, strata)
    whole = from_formula(formula, data, formula_context(context), options, missing, weighting)
    if whole.clusters is not None and not whole.spec.groups:
        method = choose_solver(method, frozenset([Feature.SANDWICH]))  # that of the fit it judges
    by_row, dealt, y = whole_rows(whole, unit), Folds(folds, seed, whole, data), whole.response.y
    logs, own = np.full((len(y), len(whole.response.levels)), -np.inf), np.zeros(len(y))
    due: list[Note] = []
    with showing(progress), collecting(DataWarning):
        # The whole data have had their warnings. A fold's own, such as a constant, mean nothing.
        for fold in track(range(dealt.count), "folds", dealt.count):
            share = dealt.share(fold)[dealt.owners]
            if not (held := share > 0).any():
                continue
            fit = fit_training(_without(whole, dealt, fold), prior, method, False, group_prior)
            # Overdispersion shortens intervals, which are not scored.
            due += [note for note in fit.finished.notes if note.code != "overdispersion"]
            assert whole.table is not None
            rows = fit.training.spec.encoded(whole.table.take(dealt.owners[held]))
            logged = log_outcomes(fit, rows)
            logs[held] = np.logaddexp(logs[held], logged + np.log(share[held, None]))
            scores = (
                _together(fit, rows, whole, held) if by_row else observed_entries(y[held], logged)
            )
            own[held] += share[held] * scores
    give(distinct(due), f"In some of the {dealt.count} folds: ")
    return Scores(HeldOut(whole, logs, own, by_row), f"{dealt.count}-fold cross-validation")


def _without(whole: Training, dealt: Folds, fold: int) -> Training:
    """What is left to train on. Clusters would only widen its intervals, which are not scored."""
    left = dealt.share(fold) < 1
    if len(np.unique(whole.response.y[left[dealt.owners]])) < 2:
        raise DataError(
            f"Without fold {fold + 1} of {dealt.count}, only one outcome is left to train on. "
            "Each outcome must occur in two folds at least."
        )
    return replace(rebuilt(whole, left, dealt.frequencies(fold)), clusters=None)


def _together(fit: Fit, rows: Rows, whole: Training, held: Array) -> Array:
    """For each held cell, the log probability of its whole row of counts, over its trials."""
    frame, linear = FrameRows(whole), fit.linear(rows)
    outcomes = frame.outcomes()[frame.owners[held]]
    mean = linear.matvec(fit.posterior.mean) + rows.offset
    score = log_sequence(mean, fit.posterior.variance(linear), outcomes)
    if rows.groups:  # an uncertain group sd gives the predictor heavy tails
        for where, marginals in fit.posterior.marginals(linear, mean, 0.0):
            score[where] = log_sequence_under(marginals, outcomes[where])
    return score / outcomes.sum(axis=1)
