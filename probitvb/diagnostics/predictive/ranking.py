"""Putting leave-one-out predictions in order, without ordering rows by their own outcome.

Call rows with the same predictors a *set*. Leaving out an event lowers its own prediction, so
within a set the events come last. Giving each row its set's mean prediction mends that. But the
mean has seen all the set's outcomes, which matters if the model follows each of many small sets,
such as one child's visits. There a row is instead tied to the rows of other sets that have nearly
its prediction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...data.labels import combined
from ...results.fit import Fit
from ...results.units import cell_counts, merged, sample_counts, weighted_bins
from ...utils.types import Array

# With fewer observations than this for each coefficient, or with group effects, a fit follows its
# own rows closely enough to bend their residuals: the usual rule of ten to one.
_FLEXIBLE = 10
# A set is large if it has this many observations, which is about a bin. Without group effects,
# which would shrink its prediction away from its share, it is also large with this share of all.
_LARGE, _LARGE_SHARE = 30, 0.05
# A bin of small sets holds as many rows as this many of them. Fewer can all have one outcome by
# chance, since a set's rows come together; with 8 that happens about once in e⁸ = 3,000 bins.
_FEWEST_SETS = 8
_MANY_LEVELS = 20  # a term with more columns than this acts as a grouping does
# On the probit scale. EP's cavities keep a trace of their own outcome, of up to 0.2 where the rest
# of a small set all agree. Ties cost only detail: a run spans 0.12 in probability or less.
_NEAR, _SPAN = 0.25, 0.3


def overfits(fit: Fit) -> bool:
    """Whether the population's coefficients alone follow single outcomes."""
    return fit.training.observations < _FLEXIBLE * fit.unknowns.p


def is_flexible(fit: Fit) -> bool:
    """Whether single outcomes must be checked against predictions that did not see them."""
    return bool(fit.unknowns.groups) or overfits(fit)


class Ties(NamedTuple):
    """What the cells may be binned by."""

    probabilities: Array  # (cells, categories), equal for those that are tied
    counts: Array
    sets: Array  # a number for each cell of a small set of several observations, and else −1

    def binned(self, values: Array, most: int) -> Array:
        """Each cell's bin, by a function of the `probabilities`. None rests on a few small sets."""
        bins, inside = weighted_bins(values, self.counts, most), self.sets >= 0
        sizes = np.where(inside, np.bincount(self.sets + 1, self.counts)[self.sets + 1], 1.0)
        enough = np.bincount(bins, self.counts / sizes) / _FEWEST_SETS
        return merged(bins, np.where(np.bincount(bins, inside), enough, 1.0))

    def effective_sizes(self, bins: Array) -> Array:
        """Kish's size of each bin, where the rows from one small set are one weighted outcome."""
        parts = combined([bins, self.sets + 1], sort=False)
        weights = np.where(self.sets >= 0, np.bincount(parts, self.counts)[parts], 1.0)
        return np.bincount(bins, self.counts) ** 2 / np.bincount(bins, self.counts * weights)


def _identical(fit: Fit, among: Array) -> Array:
    """A number from 0 for each cell, shared by those that are equal in the unknowns `among`."""
    rows, weights = fit.training.rows, np.random.default_rng(0).standard_normal(len(among))
    return pd.factorize((fit.linear(rows).matvec(weights * among) + rows.offset).round(9))[0]


def _averaged(p: Array, counts: Array, sets: Array) -> Array:
    sums = np.column_stack([np.bincount(sets, counts * column) for column in p.T])
    return (sums / np.bincount(sets, counts)[:, None])[sets]


def _near(sets: Array, p: Array) -> Array:
    """The sets, divided into runs of nearly equal predictions."""
    level = p @ np.linspace(0, 1, p.shape[1])
    order = np.lexsort((level, sets))
    scores = ndtri(np.clip(level[order], 1e-15, 1 - 1e-15))
    starts = np.r_[True, (np.diff(scores) > _NEAR) | (np.diff(sets[order]) > 0)]
    runs = np.cumsum(starts) - 1
    pieces = ((scores - scores[starts][runs]) / _SPAN).astype(np.intp)
    return combined([runs, pieces], sort=False)[np.argsort(order)]


def _sets(fit: Fit) -> tuple[Array, Array]:
    """Each cell's set, and how many observations that holds."""
    sets = _identical(fit, np.ones(fit.unknowns.size))
    return sets, np.bincount(sets, sample_counts(fit.training))[sets]


def _across_sets(
    fit: Fit, logs: Array, values: Array, sizes: Array, large: float
) -> tuple[Array, Array]:
    """The cells of small sets, and their (cells, k) values averaged over like predictions."""
    small = (sizes < large) & is_flexible(fit)
    if not small.any():
        return small, values[small]
    # A row with no twin is tied only to rows that differ from it in nothing but a level of many.
    terms, shared = fit.training.spec.encoder.column_terms, np.zeros(fit.unknowns.size)
    shared[: len(terms)] = np.bincount(terms)[terms] <= _MANY_LEVELS
    alike = np.where(sizes > 1, 0, _identical(fit, shared) + 1)
    runs = _near(alike[small], np.exp(logs[small]))
    return small, _averaged(values[small], cell_counts(fit.training)[small], runs)


def ties(fit: Fit, logs: Array) -> Ties:
    """From the (cells, categories) log probabilities that leave each cell's outcome out."""
    p, counts, (sets, sizes) = np.exp(logs), cell_counts(fit.training), _sets(fit)
    share = np.inf if fit.unknowns.groups else _LARGE_SHARE * fit.training.observations
    tied, (small, across) = (
        _averaged(p, counts, sets),
        _across_sets(fit, logs, p, sizes, min(_LARGE, share)),
    )
    tied[small] = across
    return Ties(tied, counts, np.where(small & (sizes > 1), sets, -1))


def ranked_odds(fit: Fit, logs: Array) -> tuple[Array, Array]:
    """From the same of a binary outcome: log odds to compare cells of different sets by; the sets.

    No set is averaged here, however large: a rank would gain from the least trace of its outcome.
    """
    odds, (sets, sizes) = np.diff(logs), _sets(fit)
    small, across = _across_sets(fit, logs, odds, sizes, _LARGE)
    odds[small] = across
    return odds[:, 0], sets
