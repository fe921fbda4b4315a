"""The results' methods for predictions and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from .._typing import Array
from ..arguments import generator, require_choice, require_count, require_number
from ..design.spec import Rows
from ..limits import require_memory
from ..posterior.base import Posterior
from ..progress import showing
from .coefficients import tail_points
from .fit import FitFacts, tracked
from .scores import Scores


def log_outcomes(posterior: Posterior, rows: Rows) -> Array:
    """log P(y = 0) and log P(y = 1) of each complete row: the signs of xᵀβ + ε."""
    return posterior.evaluate(rows.design, lambda m: m.log_signs(), rows.offset, noise=1.0)


def point_prediction(posterior: Posterior, rows: Rows, which: str) -> Array:
    if which == "linear":
        return rows.aligned(rows.design.matvec(posterior.mean) + rows.offset)
    return rows.aligned(np.exp(log_outcomes(posterior, rows)[:, 1]))


class Prediction:
    """Predictions with their posterior uncertainty, from `get_prediction`."""

    def __init__(self, posterior: Posterior, rows: Rows, which: str, progress: bool | None) -> None:
        self._posterior, self._rows, self._which, self._progress = posterior, rows, which, progress

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._rows.index):,} rows; see summary_frame()>"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted` (as `predict` gives it), its posterior sd `se`, `ci_lower` and `ci_upper`.

        The bounds are quantiles of the linear predictor, sent through Φ for a probability.
        """
        q, rows = tail_points(alpha), self._rows

        def question(marginals: Any) -> Array:
            if self._which == "linear":
                return np.hstack([marginals.sd, marginals.ppf(q)])
            return np.column_stack([marginals.probit_sd(), ndtr(marginals.ppf(q))])

        with showing(self._progress):
            rest = rows.aligned(self._posterior.evaluate(rows.design, question, rows.offset))
            values = np.column_stack([point_prediction(self._posterior, rows, self._which), rest])
        return pd.DataFrame(values, rows.index, ["predicted", "se", "ci_lower", "ci_upper"])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The credible bounds alone, as an array of two columns."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].to_numpy()


class PredictionMethods(FitFacts):
    def _rows(self, exog: Any) -> Rows:
        return self._training.rows if exog is None else self._training.spec.rows(exog)

    def _on_training_rows(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._training.rows.index)

    @property
    @tracked
    def _training_outcomes(self) -> Array:
        rows = self._training.rows
        return self._fit.remembered("outcomes", lambda: log_outcomes(self._posterior, rows))

    @tracked
    def predict(self, exog: Any = None, which: str = "mean") -> pd.Series:
        """The posterior predictive probability of the event, on the index of `exog`.

        Parameters
        ----------
        exog : frame, dict or Series, optional
            New data; a row with a gap gives NaN. By default the rows used in the fit.
        which : {"mean", "linear"}
            "linear" gives the posterior mean of the linear predictor.
        """
        require_choice("which", which, ("mean", "linear"))
        if exog is None and which == "mean":
            return self._on_training_rows(np.exp(self._training_outcomes[:, 1]))
        rows = self._rows(exog)
        return pd.Series(point_prediction(self._posterior, rows, which), index=rows.index)

    def get_prediction(self, exog: Any = None, which: str = "mean") -> Prediction:
        """As `predict`, with credible bounds: call `summary_frame(alpha)` on the result."""
        require_choice("which", which, ("mean", "linear"))
        return Prediction(self._posterior, self._rows(exog), which, self._fit.progress)

    @tracked
    def posterior_predict(
        self, exog: Any = None, size: int = 1000, seed: Any = None
    ) -> pd.DataFrame:
        """Outcomes (1 for the event) drawn jointly: a row for each draw, a column for each row.

        Each is one trial, in a model of counts too.
        """
        require_count("size", size)
        rows, rng = self._rows(exog), generator(seed)
        count = rows.design.shape[0]
        require_memory(
            3.0 * size * count, f"{size:,} draws of {count:,} rows", "Use a smaller size."
        )
        outcomes = []
        for block in self._posterior.draws(size, rng):
            latent = rows.design.matvec(block) + rows.offset[:, None]
            outcomes.append(latent + rng.standard_normal(latent.shape) > 0)
        return pd.DataFrame(rows.aligned(np.hstack(outcomes).astype(int)).T, columns=rows.index)

    @tracked
    def loo(self) -> Scores:
        """Leave-one-out predictions and scores, from EP's cavities whatever the method of this fit.

        The standardization and any learnt prior stay as all rows made them.
        """
        scores = self._fit.evidence().loo_scores
        signs = log_ndtr(np.column_stack([-scores, scores]))
        rows = self._training.rows
        ties = point_prediction(self._posterior, rows, "linear").round(10)
        return Scores(self._training.response.y, signs, rows.index, "Leave-one-out", ties)

    @property
    def fittedvalues(self) -> pd.Series:
        """The linear predictor of the rows used, as in statsmodels' Probit; see `predict()`."""
        return self.predict(which="linear")

    def _own_outcome(self) -> tuple[Array, Array, Array]:
        """Each row's sign, and the log probabilities of its own outcome and of the other."""
        y, (no, yes) = self._training.response.y, self._training_outcomes.T
        return 2 * y - 1, np.where(y == 1, yes, no), np.where(y == 1, no, yes)

    @property
    def resid_response(self) -> pd.Series:
        """y − p, for the predictive probability p."""
        sign, _, other = self._own_outcome()
        return self._on_training_rows(sign * np.exp(other))

    @property
    def resid_pearson(self) -> pd.Series:
        """(y − p) / √(p(1 − p))."""
        sign, own, other = self._own_outcome()
        return self._on_training_rows(sign * np.exp(np.minimum((other - own) / 2, 700)))

    @property
    def resid_dev(self) -> pd.Series:
        """±√(−2 log p(y)), with the sign of y − p."""
        sign, own, _ = self._own_outcome()
        return self._on_training_rows(sign * np.sqrt(np.abs(2 * own)))

    def pred_table(self, threshold: float = 0.5) -> Array:
        """Counts of the rows used, by observed outcome (rows) and predicted outcome (columns)."""
        require_number("threshold", threshold, -1e-12, 1 + 1e-12)
        predicted = self.predict().to_numpy() > threshold
        cells = 2 * self._training.response.y.astype(int) + predicted
        return np.bincount(cells, minlength=4).reshape(2, 2).astype(float)
