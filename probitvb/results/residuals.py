"""Residuals and the table of hits, from the predictive probabilities of the rows used."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._typing import Array
from ..arguments import require_number
from ..errors import OptionError
from .categories import log_outcomes, own_outcome
from .fit import Fit
from .targets import Targets, by_outcome

_LARGEST_EXPONENT = 700  # beyond it, exp overflows


def _each_outcome(fit: Fit) -> tuple[Array, Array, Array]:
    """Each category as a binary outcome: ±1, and the log probabilities of that and its opposite."""
    logs = log_outcomes(fit, fit.training.rows)
    positions = np.arange(logs.shape[1])
    rest = np.column_stack(
        [np.logaddexp.reduce(logs[:, positions != k], axis=1) for k in positions]
    )
    had = fit.training.response.y[:, None] == positions
    return np.where(had, 1.0, -1.0), np.where(had, logs, rest), np.where(had, rest, logs)


def resid_response(fit: Fit) -> pd.Series | pd.DataFrame:
    """y − p, for the predictive probability p; if ordered, a column for each category."""
    sign, _, other = _each_outcome(fit)
    return by_outcome(fit.training, Targets.of(fit, None), sign * np.exp(other))


def resid_pearson(fit: Fit) -> pd.Series | pd.DataFrame:
    """(y − p) / √(p(1 − p)); if ordered, a column for each category."""
    sign, own, other = _each_outcome(fit)
    values = sign * np.exp(np.minimum((other - own) / 2, _LARGEST_EXPONENT))
    return by_outcome(fit.training, Targets.of(fit, None), values)


def resid_dev(fit: Fit) -> pd.Series:
    """±√(−2 log p(y)): positive where a lower outcome was likelier than a higher one."""
    y, logs = fit.training.response.y, log_outcomes(fit, fit.training.rows)
    side = np.sign(y[:, None] - np.arange(logs.shape[1]))
    sign = np.copysign(1.0, np.sum(side * np.exp(logs), axis=1))
    return Targets.of(fit, None).series(sign * np.sqrt(np.abs(2 * own_outcome(y, logs))))


def pred_table(fit: Fit, threshold: float = 0.5) -> Array:
    """Counts of the rows used, by observed and predicted outcome. Counts and weights enter.

    Parameters
    ----------
    threshold : float
        The probability above which the event is predicted. An ordered outcome has none: its
        likeliest category is predicted.

    Returns
    -------
    ndarray
        A row for each observed outcome and a column for each predicted one, lowest first.

    Examples
    --------
    >>> res.pred_table(threshold=0.6)
    """
    require_number("threshold", threshold, -1e-12, 1 + 1e-12)
    training, logs = fit.training, log_outcomes(fit, fit.training.rows)
    if training.response.ordered and threshold != 0.5:
        raise OptionError(
            "threshold= is for a binary outcome. For an ordered one, pred_table() predicts the "
            "likeliest category; apply any other rule to predict()."
        )
    k = logs.shape[1]
    guess = logs.argmax(axis=1) if training.response.ordered else np.exp(logs[:, 1]) > threshold
    cells = k * training.response.y.astype(int) + guess
    return np.bincount(cells, training.counts, minlength=k * k).reshape(k, k).astype(float)
