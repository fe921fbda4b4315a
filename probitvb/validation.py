"""Judging fits by their predictions: cross-validation, and the ranking of several fits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ._typing import Array, Context, Data, Level, Seed, Vector
from .arguments import generator, require_count
from .design.options import DataOptions
from .design.training import Training, from_formula, rebuilt
from .errors import DataError, DataWarning, OptionError, ProbitVBWarning
from .facade import ProbitVBResults, fit_of
from .fitting import fit_training
from .formula.table import as_frame
from .model import DEFAULT_PRIOR, check_options, formula_context
from .notes import collecting, warn
from .priors import Prior
from .progress import showing, track
from .results.comparison import ranking
from .results.predictions import log_outcomes
from .results.scores import Scores
from .solvers.base import Solver
from .solvers.choice import choose_solver


def compare(fits: Mapping[str, ProbitVBResults]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out log score, best first.

    Parameters
    ----------
    fits : mapping
        Results by name, such as `{"small": res1, "large": res2}`.

    Returns
    -------
    DataFrame
        `elpd` and its `se`; `elpd_diff`, the gap to the best fit, and `se_diff`, its standard
        error from the paired rows; `deviance`; and `log_evidence`, which unlike the others
        falls steeply as a prior widens. All come from EP, whatever the method of a fit.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise OptionError("compare takes results by name, as in compare({'a': res1, 'b': res2}).")
    return ranking({name: fit_of(results, repr(name)) for name, results in fits.items()})


def cross_validate(
    formula: str,
    data: Data,
    folds: int | Vector = 5,
    seed: Seed = 0,
    *,
    method: str | Solver = "pfm",
    prior: Prior = DEFAULT_PRIOR,
    standardize: bool = True,
    event: Level = None,
    missing: str = "drop",
    progress: bool | None = None,
    context: Context | None = None,
) -> Scores:
    """Predict each row from a fit to the other folds.

    Standardization, transforms and learnt priors see the training folds alone. Only the lists of
    levels come from all rows, so that a level unseen in training is predicted from its prior.

    Parameters
    ----------
    formula, data, method, prior, standardize, event, missing, progress, context
        As in `probit_vb`.
    folds : int or sequence
        The number of folds, stratified by the outcome; or a fold label for each row of `data`.
    seed : int
        Seeds the stratified folds.

    Returns
    -------
    Scores
        With `log_loss`, `deviance`, `auc` and `probabilities`.
    """
    check_options(prior, standardize, missing, progress)
    choose_solver(method)
    options = DataOptions(standardize, event)
    whole = from_formula(formula, data, formula_context(context), options, missing)
    table, response = whole.table, whole.response
    assert table is not None
    labels = _fold_labels(folds, seed, whole, as_frame(data).index)
    owners = np.arange(len(table)) if response.rows is None else response.rows
    log_signs, count = np.empty((len(owners), 2)), labels.max() + 1
    due: dict[type[ProbitVBWarning], str] = {}
    with showing(progress), collecting(DataWarning):
        # The whole data have had their warnings. A fold's own, such as a constant, mean nothing.
        for fold in track(range(count), "folds", count):
            held = labels[owners] == fold
            if len(np.unique(response.y[~held])) < 2:
                raise DataError(
                    f"Without fold {fold + 1} of {count}, only one outcome is left to train on. "
                    "Each outcome must occur in two folds at least."
                )
            training = rebuilt(whole, labels != fold)
            fit = fit_training(training, prior, method, False)
            due.update({category: message for message, category in fit.notes if category})
            log_signs[held] = log_outcomes(fit, training.spec.encoded(table.take(owners[held])))
    for category, message in due.items():
        warn(f"In some of the {count} folds: {message}", category)
    return Scores(whole, log_signs, f"{count}-fold cross-validation")


def _fold_labels(folds: int | Vector, seed: Seed, whole: Training, index: pd.Index) -> Array:
    """A fold number from 0 for each kept row. The trials of one row of counts stay together."""
    response, n = whole.response, int(whole.kept.mask.sum())
    if isinstance(folds, list | tuple) and any(isinstance(f, list | tuple) for f in folds):
        raise OptionError("folds must be a number or one label for each row, not a list of splits.")
    if np.ndim(folds) == 0:
        require_count("folds", folds, 2)
        if folds > n:
            raise OptionError(f"folds={folds} is more than the {n:,} rows.")
        strata = response.y
        if response.rows is not None:
            strata = np.bincount(response.rows, response.y, n) > 0
        order = np.lexsort((generator(seed).random(n), strata))
        return np.argsort(order) % folds
    if isinstance(folds, pd.DataFrame) and folds.shape[1] == 1:
        folds = folds.iloc[:, 0]
    if np.shape(folds) != whole.kept.mask.shape:
        raise OptionError(
            f"folds must be a number, or one label for each of the {len(index):,} rows; its "
            f"shape is {np.shape(folds)}."
        )
    if isinstance(folds, pd.Series) and not folds.index.equals(index):
        if not (folds.index.is_unique and index.isin(folds.index).all()):
            raise OptionError(
                "folds and data have different indexes. Pass folds.to_numpy() to match by position."
            )
        folds = folds.loc[index]
    labels = pd.factorize(pd.Series(folds)[whole.kept.mask])[0]
    if labels.min() < 0 or labels.max() < 1:
        raise OptionError("folds must have no missing label, and two different labels at least.")
    return labels
