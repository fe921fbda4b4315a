"""Predictions for each row, with their posterior uncertainty, and the residuals from them."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..design.partitions import is_dask_frame
from ..design.spec import Rows
from ..utils.arguments import require_choice, require_number
from ..utils.progress import showing
from ..utils.types import Array, Data
from .categories import category_spreads, log_outcomes, observed_entries
from .coefficients import tail_points
from .fit import Fit
from .lazy import predict_lazily
from .targets import Groups, Targets, shown_linear

_COLUMNS = ["predicted", "se", "ci_lower", "ci_upper"]
_LARGEST_EXPONENT = 700  # beyond it, exp overflows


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
        return np.exp(fit.outcome.select(logs))

    def _spread(self, alpha: float) -> Array:
        """Return the sd and bounds, as (rows, 3) or, if ordered, (rows, 3, categories)."""
        q, fit, rows = tail_points(alpha), self._fit, self._targets.rows
        with showing(fit.progress):
            if self._which == "linear":
                return fit.posterior.evaluate(
                    shown_linear(fit, rows), lambda m: np.hstack([m.sd, m.ppf(q)]), rows.offset
                )
            return fit.outcome.select(category_spreads(fit, rows, q))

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
            columns = pd.MultiIndex.from_product([_COLUMNS, self._fit.outcome.categories])
        return pd.DataFrame(values.reshape(-1, len(columns)), self._targets.index, columns)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The credible bounds alone: (rows, 2), or (rows, 2) for an ordered outcome."""
        return self._targets.laid_out(np.moveaxis(self._spread(alpha)[:, 1:], 1, -1))


def predict(
    fit: Fit, exog: Data = None, which: str = "mean", *, groups: Groups = "known"
) -> pd.Series | pd.DataFrame:
    """The posterior predictive probability of the event, on the index of `exog`.

    Parameters
    ----------
    exog : frame, dict or Series, optional
        New data; a row with a missing value gives NaN. By default the rows used, with an entry
        for each trial of `cbind` counts.
    which : {"mean", "linear", "prob"}
        "linear" gives the posterior mean of the linear predictor. "prob" is the name that
        statsmodels' ordered model has for "mean".
    groups : {"known", "new", "zero"} or list of str
        For group terms. With "known", a level that the fit saw uses its own effect, and any other
        is averaged over the population of groups. "new" treats every level so, and "zero" sets
        the effects to 0. These two do not need the grouping columns. With a list, such as
        `["state"]`, those factors are known and the others new.

    Returns
    -------
    Series or DataFrame
        For the probabilities of an ordered outcome, a frame with a column for each category.
        For a Dask DataFrame the result is Dask's too, and nothing is computed yet.

    Examples
    --------
    >>> res.predict(mroz[:3])
    >>> res.predict({"k5": 1, "age": 35, "wc": "yes", "inc": 20})
    """
    require_choice("which", which, ("mean", "linear", "prob"))
    if is_dask_frame(exog):
        return predict_lazily(fit, exog, partial(predict, which=which, groups=groups))
    targets = Targets.of(fit, exog, groups)
    if which == "linear":
        return targets.series(_linear(fit, targets.rows))
    return targets.labelled(fit.outcome, np.exp(log_outcomes(fit, targets.rows)))


def get_prediction(
    fit: Fit, exog: Data = None, which: str = "mean", *, groups: Groups = "known"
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
    require_choice("which", which, ("mean", "linear", "prob"))
    return Prediction(fit, Targets.of(fit, exog, groups), which)


def fittedvalues(fit: Fit) -> pd.Series:
    """The linear predictor of the rows used, as in statsmodels' Probit; see `predict()`."""
    return predict(fit, which="linear")


def _each_outcome(fit: Fit) -> tuple[Array, Array, Array]:
    """Treat each category as binary: return ±1, and the log probabilities of that and the other."""
    logs = log_outcomes(fit, fit.training.rows)
    positions = np.arange(logs.shape[1])
    rest = np.column_stack(
        [np.logaddexp.reduce(logs[:, positions != k], axis=1) for k in positions]
    )
    had = fit.training.response.y[:, None] == positions
    return np.where(had, 1.0, -1.0), np.where(had, logs, rest), np.where(had, rest, logs)


def resid_response(fit: Fit) -> pd.Series | pd.DataFrame:
    """The residuals y − p, for the predictive probability p; if ordered, for each category."""
    sign, _, other = _each_outcome(fit)
    return Targets.of(fit, None).labelled(fit.outcome, sign * np.exp(other))


def resid_pearson(fit: Fit) -> pd.Series | pd.DataFrame:
    """The Pearson residuals (y − p) / √(p(1 − p)); if ordered, for each category."""
    sign, observed, other = _each_outcome(fit)
    values = sign * np.exp(np.minimum((other - observed) / 2, _LARGEST_EXPONENT))
    return Targets.of(fit, None).labelled(fit.outcome, values)


def resid_dev(fit: Fit) -> pd.Series:
    """The deviance residuals ±√(−2 log p(y)): positive where a lower outcome was the likelier."""
    y, logs = fit.training.response.y, log_outcomes(fit, fit.training.rows)
    side = np.sign(y[:, None] - np.arange(logs.shape[1]))
    sign = np.copysign(1.0, np.sum(side * np.exp(logs), axis=1))
    return Targets.of(fit, None).series(sign * np.sqrt(np.abs(2 * observed_entries(y, logs))))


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
    k, guess = logs.shape[1], fit.outcome.classify(logs, threshold)
    cells = k * training.response.y.astype(int) + guess
    return np.bincount(cells, training.counts, minlength=k * k).reshape(k, k).astype(float)
