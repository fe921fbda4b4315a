"""Cross-validation, with everything that is learnt from data learnt inside each training fold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array
from .arguments import generator, require_count
from .design.spec import Rows
from .design.training import Training, from_formula, from_table
from .errors import DataError, DataWarning, OptionError, ProbitVBWarning
from .formula.parse import parse
from .formula.table import Header, as_frame
from .model import DEFAULT_PRIOR, ProbitVB, check_options, choose_solver, formula_context
from .notes import collecting, warn
from .priors import Prior
from .progress import showing, track
from .results.predictions import log_outcomes
from .results.scores import Scores
from .solvers.base import Solver


def cross_validate(
    formula: str,
    data: Any,
    folds: Any = 5,
    seed: Any = 0,
    *,
    method: str | Solver = "pfm",
    prior: Prior = DEFAULT_PRIOR,
    standardize: bool = True,
    event: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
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
    solver = choose_solver(method, prior)
    whole = from_formula(formula, data, formula_context(context), standardize, event, missing)
    table, response = whole.table, whole.response
    assert table is not None
    header = Header(pd.DataFrame(columns=whole.header))
    labels = _fold_labels(folds, seed, whole, as_frame(data).index)
    owners = np.arange(len(table)) if response.rows is None else response.rows
    levels = {factor.label: factor.levels for factor in whole.spec.encoder.factors}
    chosen = response.event if response.rows is None else None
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
            parsed = parse(formula, header, whole.context, len(whole.kept.mask))
            part = table.take(labels != fold)
            training = from_table(
                formula, parsed, part, whole.kept, whole.header, standardize, chosen, levels
            )
            results, notes = ProbitVB._of(training, prior, False)._fit_quietly(solver, None)
            due.update({category: message for message, category in notes if category})
            test, spec = table.take(owners[held]), training.spec
            rows = Rows(spec.design(spec.inputs(test)), spec.encoder.offset(test), test.index)
            log_signs[held] = log_outcomes(results._posterior, rows)
    for category, message in due.items():
        warn(f"In some of the {count} folds: {message}", category)
    return Scores(response.y, log_signs, whole.rows.index, f"{count}-fold cross-validation")


def _fold_labels(folds: Any, seed: Any, whole: Training, index: pd.Index) -> Array:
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
