"""Out-of-sample probabilities and their scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array


class Scores:
    """How well held-out rows were predicted. `loo()` and `cross_validate` return one.

    Attributes
    ----------
    probabilities : Series
        P(event) for each row, from a fit that did not see the row.
    pointwise : Series
        The log probability given to each row's own outcome.
    """

    def __init__(
        self, y: Array, log_signs: Array, index: pd.Index, kind: str, ties: Array | None = None
    ) -> None:
        self._y, self._kind = y, kind
        self._log_odds, self._ties = pd.Series(log_signs[:, 1] - log_signs[:, 0]), ties
        self.probabilities = pd.Series(np.exp(log_signs[:, 1]), index=index)
        self.pointwise = pd.Series(np.where(y == 1, log_signs[:, 1], log_signs[:, 0]), index=index)

    @property
    def elpd(self) -> float:
        """The log score: the sum of `pointwise`. Higher is better."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`."""
        return total_se(self.pointwise.to_numpy())

    @property
    def log_loss(self) -> float:
        """−elpd, a sum over rows; the paper calls it the test deviance."""
        return -self.elpd

    @property
    def deviance(self) -> float:
        """−2 × elpd, as in R."""
        return -2 * self.elpd

    @property
    def auc(self) -> float:
        """The area under the ROC curve of the pooled probabilities; a little low for a weak signal.

        Leaving out an event lowers its own prediction. So under `loo()`, rows with the same
        predictors count as tied, where each such tie would otherwise break the wrong way.
        """
        odds = self._log_odds
        if self._ties is not None:
            odds = odds.groupby(self._ties).transform("mean")
        ranks, events = odds.rank().to_numpy(), self._y.sum()
        return float(
            (ranks @ self._y - events * (events + 1) / 2) / (events * (len(ranks) - events))
        )

    def __repr__(self) -> str:
        return (
            f"<{self._kind}: {len(self._y):,} rows, elpd {self.elpd:.2f} (se {self.se:.2f}), "
            f"deviance {self.deviance:.2f}, AUC {self.auc:.3f}>"
        )


def total_se(values: Any) -> float:
    """The standard error of a sum of exchangeable terms."""
    return float(np.sqrt(len(values) * np.var(values, ddof=1)))
