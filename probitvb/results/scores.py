"""Out-of-sample probabilities and their scores."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ..design.training import Training


class Scores:
    """How well held-out rows were predicted. `loo()` and `cross_validate` return one."""

    def __init__(
        self, training: Training, log_signs: Array, kind: str, ties: Array | None = None
    ) -> None:
        self._training, self._log_signs, self._kind, self._ties = training, log_signs, kind, ties
        self._own = own_scores(training, log_signs)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(self._training.per_trial(values), self._training.trial_index, copy=True)

    @cached_property
    def probabilities(self) -> pd.Series:
        """P(event) for each row, from a fit that did not see the row."""
        return self._series(np.exp(self._log_signs[:, 1]))

    @cached_property
    def pointwise(self) -> pd.Series:
        """The log probability given to each row's own outcome."""
        return self._series(self._own)

    @property
    def elpd(self) -> float:
        """The log score: the sum of `pointwise`. Higher is better."""
        return self._training.total(self._own)

    @property
    def se(self) -> float:
        """The standard error of `elpd`."""
        return total_se(self._own, self._training.counts)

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
        odds, y = pd.Series(np.diff(self._log_signs)[:, 0]), self._training.response.y
        if self._ties is not None:
            odds = odds.groupby(self._ties).transform("mean")
        counts, ranks = self._training.counts, pd.factorize(odds, sort=True)[0]
        events, others = (
            np.bincount(ranks, v if counts is None else v * counts) for v in (y, 1 - y)
        )
        return float(events @ (np.cumsum(others) - others / 2) / (events.sum() * others.sum()))

    def __repr__(self) -> str:
        return (
            f"<{self._kind}: {self._training.observations:,.0f} rows, "
            f"elpd {self.elpd:.2f} (se {self.se:.2f}), "
            f"deviance {self.deviance:.2f}, AUC {self.auc:.3f}>"
        )


def own_scores(training: Training, log_signs: Array) -> Array:
    """The log probability of each cell's own outcome."""
    return log_signs[np.arange(len(log_signs)), training.response.y.astype(np.intp)]


def total_se(values: Array, counts: Array | None = None) -> float:
    """The standard error of a sum of exchangeable terms, each repeated `counts` times."""
    n = len(values) if counts is None else counts.sum()
    variance = np.average((values - np.average(values, weights=counts)) ** 2, weights=counts)
    return float(n * np.sqrt(variance / (n - 1)))
