"""Out-of-sample probabilities and their scores, as `loo` and `cross_validate` return them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...data.labels import combined
from ...design.equal_rows import dense_ranks
from ...design.training import Training
from ...errors import NotAvailableError
from ...results.fit import Fit
from ...results.targets import Targets
from ...results.units import FrameRows, cell_counts, total_se
from ...utils.types import Array
from .ranking import tied_log_odds


@dataclass(frozen=True)
class HeldOut:
    """The predictions for the cells of some training data, each by a fit that did not see it."""

    training: Training
    logs: Array  # (cells, categories): the log probability of each outcome
    scores: Array  # the log score of each trial; with `by_row`, an equal share of its row's
    by_row: bool = False  # whether each row of `cbind` counts was scored as a whole
    fit: Fit | None = None  # the one fit from which each was left out, if there is one

    @property
    def elpd(self) -> float:
        return self.training.total(self.scores)

    @property
    def se(self) -> float:
        return total_se(self.training, self.scores, self.by_row)


class Scores:
    """How well held-out rows were predicted. `loo()` and `cross_validate` return one.

    Totals count each row as often as its weight says.
    """

    def __init__(self, held: HeldOut, kind: str) -> None:
        self._held, self._training, self._kind = held, held.training, kind

    @property
    def unit(self) -> str:
        """What has one score: a "trial", or a whole "row" of `cbind` counts."""
        return "row" if self._held.by_row else "trial"

    @cached_property
    def probabilities(self) -> pd.Series | pd.DataFrame:
        """P(event) for each unit, from a fit that did not see it; if ordered, of each category."""
        training, values = self._training, np.exp(self._held.logs)
        if self._held.by_row:
            rows = FrameRows(training)
            return pd.Series(values[rows.first, 1], rows.index)
        return training.outcome.labelled(training.per_trial(values), training.trial_index)

    @cached_property
    def pointwise(self) -> pd.Series:
        """The log probability given to each unit's own outcome."""
        training, scores = self._training, self._held.scores.copy()
        if self._held.by_row:
            rows = FrameRows(training)
            return pd.Series(rows.sums(scores), rows.index)
        return Targets(training.rows, training).series(scores)

    @property
    def elpd(self) -> float:
        """The log score: the sum of `pointwise`, times any weights. Higher is better."""
        return self._held.elpd

    @property
    def se(self) -> float:
        """The standard error of `elpd`, which allows for any sampling weights and clusters."""
        return self._held.se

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

        Leaving out an event lowers its own prediction. So under `loo()`, two rows with the same
        predictors count as tied, where the event would otherwise always rank lower.
        """
        if self._training.outcome.axis:
            raise NotAvailableError(
                "auc is for a binary outcome. Judge an ordered one by elpd, or by pred_table()."
            )
        held, y, counts = self._held, self._training.response.y, cell_counts(self._training)

        def won(ranks: Array) -> float:
            """The pairs of an event and another outcome in which the event ranks higher."""
            events, others = np.bincount(ranks, y * counts), np.bincount(ranks, (1 - y) * counts)
            return float(events @ (np.cumsum(others) - others / 2))

        if held.fit is None:
            wins = won(dense_ranks(np.diff(held.logs)[:, 0], 0))
        else:
            odds, patterns = tied_log_odds(held.fit, held.logs)
            wins = won(ranks := dense_ranks(odds, 0))
            if patterns.max() + 1 < len(patterns):
                # These two differ only in the pairs within a pattern, which the first one ties.
                wins += won(patterns) - won(combined([patterns, ranks], sort=True))
        return float(wins / ((y @ counts) * ((1 - y) @ counts)))

    def __repr__(self) -> str:
        training = self._training
        size = f"{training.observations:,.0f} rows"
        if self._held.by_row:
            size = f"{FrameRows(training).weights.sum():,.0f} whole rows of counts"
        elif training.response.trials is not None:
            size = f"{training.observations:,.0f} single trials"
        if training.clusters is not None:
            size += f" in {training.clusters.max() + 1:,} clusters"
        auc = "" if training.outcome.axis else f", AUC {self.auc:.3f}"
        return (
            f"<{self._kind}: {size}, elpd {self.elpd:.2f} (se {self.se:.2f}), "
            f"deviance {self.deviance:.2f}{auc}>"
        )
