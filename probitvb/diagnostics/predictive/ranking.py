"""Ranking and binning leave-one-out predictions, without sorting rows by their own outcome.

The AUC, the calibration plot and binned residuals all put rows in order of their predictions.
Leave-one-out predictions spoil that order. Take ten rows with the same predictors, of which three
are events. Each event is predicted from 2 events in 9, and each other row from 3 in 9. So the
events rank last, and a sound model looks worse than chance.

Rows with the same predictors are said to share a *pattern*. There are two cures:

- The rows of a large pattern are tied: each gets the pattern's mean prediction.
- That mean has seen all the pattern's outcomes. This matters if the model follows each of many
  small patterns, such as one child's visits under a group term. The rows of small patterns are
  instead tied to the rows of any pattern that have nearly the same prediction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...data.labels import combined
from ...design.equal_rows import equal_rows
from ...results.fit import Fit
from ...results.units import cell_counts, merged, sample_counts, sums_by, weighted_bins
from ...utils.types import Array

# With fewer observations than this for each coefficient, a fit follows its own rows closely enough
# to bend their residuals. It is the usual rule of ten to one.
_ROWS_PER_COEFFICIENT = 10
# A pattern is large if it has this many observations, which is about a bin. Without group effects,
# which would shrink its prediction away from its outcomes, it is also large with this share of all.
_LARGE, _LARGE_SHARE = 30, 0.05
# A bin must hold as many rows as this many small patterns. Their rows come together, so fewer could
# all have one outcome by chance. With 8, that happens about once in e⁸ = 3,000 bins.
_FEWEST_PATTERNS = 8
_MANY_LEVELS = 20  # a term with more columns than this is followed as closely as a group term
# On the probit scale, predictions are tied if no step between them exceeds the first number, in
# runs that span the second. A row's own outcome moves its prediction by up to 0.2, so the first
# covers that. The second costs only detail: it is 0.12 in probability at most.
_NEAR, _SPAN = 0.25, 0.3


def overfits(fit: Fit) -> bool:
    """Whether the population coefficients are so many that they follow single outcomes."""
    return fit.training.observations < _ROWS_PER_COEFFICIENT * fit.unknowns.p


def is_flexible(fit: Fit) -> bool:
    """Whether single outcomes must be checked against predictions that did not see them."""
    return bool(fit.unknowns.groups) or overfits(fit)


class TiedPredictions(NamedTuple):
    """Leave-one-out predictions by which the cells can safely be binned."""

    probabilities: Array  # (cells, categories), equal for cells that are tied
    counts: Array  # the observations in each cell
    patterns: Array  # each cell's pattern if that is small and has several observations; else −1

    def binned(self, values: Array, most: int) -> Array:
        """Each cell's bin, by `values` that follow from the probabilities.

        There are at most `most` bins, and neighbours merge until none rests on a few patterns.
        """
        bins, small = weighted_bins(values, self.counts, most), self.patterns >= 0
        pattern_sizes = np.bincount(self.patterns + 1, self.counts)[self.patterns + 1]
        patterns_in_bin = np.bincount(bins, self.counts / np.where(small, pattern_sizes, 1.0))
        fullness = np.where(np.bincount(bins, small), patterns_in_bin / _FEWEST_PATTERNS, 1.0)
        return merged(bins, fullness)

    def effective_sizes(self, bins: Array) -> Array:
        """Kish's effective size of each bin, counting its rows from one small pattern as one."""
        parts = combined([bins, self.patterns + 1], sort=False)
        weights = np.where(self.patterns >= 0, np.bincount(parts, self.counts)[parts], 1.0)
        return np.bincount(bins, self.counts) ** 2 / np.bincount(bins, self.counts * weights)


def tied_predictions(fit: Fit, log_probabilities: Array) -> TiedPredictions:
    """Tie the (cells, categories) leave-one-out predictions, for a table or plot of bins."""
    probabilities, counts = np.exp(log_probabilities), cell_counts(fit.training)
    patterns, sizes = _patterns_and_sizes(fit)
    by_share = np.inf if fit.unknowns.groups else _LARGE_SHARE * fit.training.observations
    small = (sizes < min(_LARGE, by_share)) & is_flexible(fit)
    tied = _group_means(probabilities, counts, patterns)
    if small.any():
        runs = _runs_of_near_predictions(fit, probabilities, sizes, small)
        tied[small] = _group_means(probabilities[small], counts[small], runs)
    return TiedPredictions(tied, counts, np.where(small & (sizes > 1), patterns, -1))


def tied_log_odds(fit: Fit, log_probabilities: Array) -> tuple[Array, Array]:
    """The log odds by which the AUC compares cells of different patterns, and each cell's pattern.

    Large patterns are not averaged here: a rank would gain from the least trace of the row's own
    outcome. The AUC counts the pairs within a pattern as ties instead.
    """
    log_odds, (patterns, sizes) = np.diff(log_probabilities), _patterns_and_sizes(fit)
    if (small := (sizes < _LARGE) & is_flexible(fit)).any():
        runs = _runs_of_near_predictions(fit, np.exp(log_probabilities), sizes, small)
        log_odds[small] = _group_means(log_odds[small], cell_counts(fit.training)[small], runs)
    return log_odds[:, 0], patterns


def _patterns(fit: Fit, compared: Array) -> Array:
    """Number the cells from 0, alike where they agree in the columns that `compared` masks."""
    rows = fit.training.rows
    return equal_rows(fit.linear(rows), rows.offset, scales=compared)


def _patterns_and_sizes(fit: Fit) -> tuple[Array, Array]:
    """Each cell's pattern, and how many observations that pattern holds."""
    patterns = _patterns(fit, np.ones(fit.unknowns.size))
    return patterns, np.bincount(patterns, sample_counts(fit.training))[patterns]


def _group_means(values: Array, counts: Array, groups: Array) -> Array:
    """Replace each row of (cells, k) values by the weighted mean of its group."""
    return (sums_by(groups, counts[:, None] * values) / np.bincount(groups, counts)[:, None])[
        groups
    ]


def _runs_of_near_predictions(fit: Fit, probabilities: Array, sizes: Array, small: Array) -> Array:
    """Number the `small` cells from 0, alike where their predictions are near enough to tie.

    Cells of patterns with several observations form one pool. A row that is alone in its pattern
    is pooled only with those that differ from it in nothing but a group, or a level among many.
    """
    terms, compared = fit.training.spec.encoder.column_terms, np.zeros(fit.unknowns.size)
    compared[: len(terms)] = np.bincount(terms)[terms] <= _MANY_LEVELS
    pools = np.where(sizes > 1, 0, _patterns(fit, compared) + 1)[small]
    expected = probabilities[small] @ np.linspace(0, 1, probabilities.shape[1])
    order = np.lexsort((expected, pools))
    probits = ndtri(np.clip(expected[order], 1e-15, 1 - 1e-15))
    starts = np.r_[True, (np.diff(probits) > _NEAR) | (np.diff(pools[order]) > 0)]
    chains = np.cumsum(starts) - 1
    pieces = ((probits - probits[starts][chains]) / _SPAN).astype(np.intp)
    return combined([chains, pieces], sort=False)[np.argsort(order)]
