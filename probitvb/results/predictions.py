"""Predictions and residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from .._typing import Array, Data, Seed
from ..arguments import generator, require_choice, require_count, require_number
from ..design.spec import Rows
from ..design.training import Training
from ..limits import require_memory
from ..posterior.distributions import Distributions
from ..progress import showing
from .coefficients import tail_points
from .fit import Fit
from .scores import Scores


@dataclass(frozen=True)
class Targets:
    """The rows to predict, and how values for them are laid out for the user."""

    rows: Rows
    training: Training | None = None  # if they are its cells

    @classmethod
    def of(cls, fit: Fit, exog: Data) -> Targets:
        training = fit.training
        return cls(training.rows, training) if exog is None else cls(training.spec.rows(exog))

    @property
    def index(self) -> pd.Index:
        return self.rows.index if self.training is None else self.training.trial_index

    def laid_out(self, values: Array) -> Array:
        """Values for the design's rows, with one entry for each label of `index`."""
        if self.training is None:
            return self.rows.aligned(values)
        return self.training.per_trial(values)

    def series(self, values: Array) -> pd.Series:
        return pd.Series(self.laid_out(values), index=self.index)


def log_outcomes(fit: Fit, rows: Rows) -> Array:
    """log P(y = 0) and log P(y = 1) of each complete row: the signs of xᵀβ + ε."""

    def compute() -> Array:
        return fit.posterior.evaluate(fit.linear(rows), lambda m: m.log_signs(), rows.offset, 1.0)

    return fit.remembered("outcomes", compute) if rows is fit.training.rows else compute()


def _point(fit: Fit, rows: Rows, which: str) -> Array:
    if which == "linear":
        return fit.linear(rows).matvec(fit.posterior.mean) + rows.offset
    return np.exp(log_outcomes(fit, rows)[:, 1])


class Prediction:
    """Predictions with their posterior uncertainty, from `get_prediction`."""

    def __init__(self, fit: Fit, targets: Targets, which: str) -> None:
        self._fit, self._targets, self._which = fit, targets, which

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._targets.index):,} rows; see summary_frame()>"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted` (as `predict` gives it), its posterior sd `se`, `ci_lower` and `ci_upper`.

        The bounds are quantiles of the linear predictor, sent through Φ for a probability.
        """
        q, fit, rows = tail_points(alpha), self._fit, self._targets.rows

        def question(marginals: Distributions) -> Array:
            if self._which == "linear":
                return np.hstack([marginals.sd, marginals.ppf(q)])
            return np.column_stack([marginals.probit_sd(), ndtr(marginals.ppf(q))])

        with showing(fit.progress):
            rest = fit.posterior.evaluate(fit.linear(rows), question, rows.offset)
            values = self._targets.laid_out(np.column_stack([_point(fit, rows, self._which), rest]))
        return pd.DataFrame(
            values, self._targets.index, ["predicted", "se", "ci_lower", "ci_upper"]
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The credible bounds alone, as an array of two columns."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].to_numpy()


def predict(fit: Fit, exog: Data = None, which: str = "mean") -> pd.Series:
    """The posterior predictive probability of the event, on the index of `exog`.

    Parameters
    ----------
    exog : frame, dict or Series, optional
        New data; a row with a gap gives NaN. By default the rows used in the fit.
    which : {"mean", "linear"}
        "linear" gives the posterior mean of the linear predictor.
    """
    require_choice("which", which, ("mean", "linear"))
    targets = Targets.of(fit, exog)
    return targets.series(_point(fit, targets.rows, which))


def get_prediction(fit: Fit, exog: Data = None, which: str = "mean") -> Prediction:
    """As `predict`, with credible bounds: call `summary_frame(alpha)` on the result."""
    require_choice("which", which, ("mean", "linear"))
    return Prediction(fit, Targets.of(fit, exog), which)


def posterior_predict(
    fit: Fit, exog: Data = None, size: int = 1000, seed: Seed = None
) -> pd.DataFrame:
    """Outcomes (1 for the event) drawn jointly: a row for each draw, a column for each row.

    Each is one trial, in a model of counts too.
    """
    require_count("size", size)
    targets, rng = Targets.of(fit, exog), generator(seed)
    rows, index = targets.rows, targets.index
    require_memory(
        3.0 * size * len(index), f"{size:,} draws of {len(index):,} rows", "Use a smaller size."
    )
    outcomes, linear = [], fit.linear(rows)
    for block in fit.posterior.draws(size, rng):
        latent = linear.matvec(block) + rows.offset[:, None]
        if exog is None:
            latent = targets.laid_out(latent)
        outcomes.append(latent + rng.standard_normal(latent.shape) > 0)
    values = np.hstack(outcomes).astype(int)
    return pd.DataFrame(rows.aligned(values).T, columns=index)


def loo(fit: Fit) -> Scores:
    """Leave-one-out predictions and scores, from EP's cavities whatever the method of this fit.

    The standardization and any learnt prior stay as all rows made them.
    """
    scores = fit.evidence.loo_scores
    signs = log_ndtr(np.column_stack([-scores, scores]))
    ties = _point(fit, fit.training.rows, "linear").round(10)
    return Scores(fit.training, signs, "Leave-one-out", ties)


def fittedvalues(fit: Fit) -> pd.Series:
    """The linear predictor of the rows used, as in statsmodels' Probit; see `predict()`."""
    return predict(fit, which="linear")


def _own_outcome(fit: Fit) -> tuple[Array, Array, Array]:
    """Each cell's sign, and the log probabilities of its own outcome and of the other."""
    y, (no, yes) = fit.training.response.y, log_outcomes(fit, fit.training.rows).T
    return 2 * y - 1, np.where(y == 1, yes, no), np.where(y == 1, no, yes)


def resid_response(fit: Fit) -> pd.Series:
    """y − p, for the predictive probability p."""
    sign, _, other = _own_outcome(fit)
    return Targets.of(fit, None).series(sign * np.exp(other))


def resid_pearson(fit: Fit) -> pd.Series:
    """(y − p) / √(p(1 − p))."""
    sign, own, other = _own_outcome(fit)
    return Targets.of(fit, None).series(sign * np.exp(np.minimum((other - own) / 2, 700)))


def resid_dev(fit: Fit) -> pd.Series:
    """±√(−2 log p(y)), with the sign of y − p."""
    sign, own, _ = _own_outcome(fit)
    return Targets.of(fit, None).series(sign * np.sqrt(np.abs(2 * own)))


def pred_table(fit: Fit, threshold: float = 0.5) -> Array:
    """Counts of the rows used, by observed outcome (rows) and predicted outcome (columns)."""
    require_number("threshold", threshold, -1e-12, 1 + 1e-12)
    training = fit.training
    cells = 2 * training.response.y.astype(int) + (_point(fit, training.rows, "mean") > threshold)
    return np.bincount(cells, training.counts, minlength=4).reshape(2, 2).astype(float)
