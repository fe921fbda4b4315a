"""Predictions for each row, with their posterior uncertainty."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._typing import Array, Data
from ..arguments import require_choice
from ..design.spec import Rows
from ..progress import showing
from .categories import category_spreads, log_outcomes, probability_spread
from .coefficients import tail_points
from .fit import Fit
from .targets import Targets, by_outcome, categories, shown_linear

_COLUMNS = ["predicted", "se", "ci_lower", "ci_upper"]


def _linear(fit: Fit, rows: Rows) -> Array:
    return shown_linear(fit, rows).matvec(fit.posterior.mean) + rows.offset


class Prediction:
    """Predictions with their posterior uncertainty, from `get_prediction`."""

    def __init__(self, fit: Fit, targets: Targets, which: str) -> None:
        self._fit, self._targets, self._which = fit, targets, which

    def __repr__(self) -> str:
        training = self._targets.training
        trials = None if training is None else training.response.trials
        size = len(self._targets.rows.index) if trials is None else trials.sum()
        return f"<Prediction of {size:,.0f} rows; see summary_frame()>"

    def _point(self) -> Array:
        fit, rows = self._fit, self._targets.rows
        if self._which == "linear":
            return _linear(fit, rows)
        with showing(fit.progress):
            logs = log_outcomes(fit, rows)
        return np.exp(logs if fit.training.response.ordered else logs[:, 1])

    def _spread(self, alpha: float) -> Array:
        """The sd and the bounds: (rows, 3), or (rows, 3, categories) for ordered probabilities."""
        q, fit, rows = tail_points(alpha), self._fit, self._targets.rows
        with showing(fit.progress):
            if self._which == "linear":
                return fit.posterior.evaluate(
                    shown_linear(fit, rows), lambda m: np.hstack([m.sd, m.ppf(q)]), rows.offset
                )
            if fit.training.response.ordered:
                return category_spreads(fit, rows, q)
            return probability_spread(fit, rows, q)

    @property
    def predicted(self) -> Array:
        """The predictions, as an array."""
        return self._targets.laid_out(self._point())

    @property
    def se(self) -> Array:
        """Their posterior standard deviations, as an array."""
        return self._targets.laid_out(self._spread(0.05)[:, 0])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted` (as `predict` gives it), its posterior sd `se`, `ci_lower` and `ci_upper`.

        The bounds are posterior quantiles. For an ordered outcome each of the four has a column
        for every category, so that `frame["ci_lower"]` is shaped as `predict` is.
        """
        parts, columns = [self._point()[:, None], self._spread(alpha)], pd.Index(_COLUMNS)
        values = self._targets.laid_out(np.concatenate(parts, axis=1))
        if values.ndim == 3:
            columns = pd.MultiIndex.from_product([_COLUMNS, categories(self._fit.training)])
        return pd.DataFrame(values.reshape(-1, len(columns)), self._targets.index, columns)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The credible bounds alone: (rows, 2), or (rows, categories, 2) for an ordered outcome."""
        return self._targets.laid_out(np.moveaxis(self._spread(alpha)[:, 1:], 1, -1))


def predict(
    fit: Fit, exog: Data = None, which: str = "mean", *, groups: str = "known"
) -> pd.Series | pd.DataFrame:
    """The posterior predictive probability of the event, on the index of `exog`.

    Parameters
    ----------
    exog : frame, dict or Series, optional
        New data; a row with a gap gives NaN. By default the rows used in the fit, with an entry
        for each trial of `cbind` counts.
    which : {"mean", "linear"}
        "linear" gives the posterior mean of the linear predictor.
    groups : {"known", "new", "zero"}
        For group terms. With "known", a level that the fit saw uses its own effect, and any other
        is averaged over the population of groups. "new" treats every level so, and "zero" sets
        the effects to 0. These two do not need the grouping columns.

    Returns
    -------
    Series or DataFrame
        For the probabilities of an ordered outcome, a frame with a column for each category.

    Examples
    --------
    >>> res.predict(mroz[:3])
    >>> res.predict({"k5": 1, "age": 35, "wc": "yes", "inc": 20})
    """
    require_choice("which", which, ("mean", "linear"))
    targets = Targets.of(fit, exog, groups)
    if which == "linear":
        return targets.series(_linear(fit, targets.rows))
    return by_outcome(fit.training, targets, np.exp(log_outcomes(fit, targets.rows)))


def get_prediction(
    fit: Fit, exog: Data = None, which: str = "mean", *, groups: str = "known"
) -> Prediction:
    """As `predict`, with posterior sds and credible bounds.

    Returns
    -------
    Prediction
        With `summary_frame(alpha)`, `conf_int(alpha)`, `predicted` and `se`.

    Examples
    --------
    >>> res.get_prediction(mroz[:3]).summary_frame(alpha=0.1)
    """
    require_choice("which", which, ("mean", "linear"))
    return Prediction(fit, Targets.of(fit, exog, groups), which)


def fittedvalues(fit: Fit) -> pd.Series:
    """The linear predictor of the rows used, as in statsmodels' Probit; see `predict()`."""
    return predict(fit, which="linear")
