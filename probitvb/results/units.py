"""The units that results count in: cells, the user's rows, observations and sampling units.

It also has the binning that the checks and plots of observed shares use.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..design.training import Training
from ..utils.types import Array


class FrameRows:
    """The rows of the user's frame. One of `cbind` counts has up to two cells, and any other one.

    `first` is a cell of each row, and `owners` the row of each cell.
    """

    def __init__(self, training: Training) -> None:
        self._training, rows = training, training.response.rows
        self.first = self.owners = np.arange(len(training.response.y))
        if rows is not None:
            _, self.first, self.owners = np.unique(rows, return_index=True, return_inverse=True)

    @property
    def index(self) -> pd.Index:
        return self._training.rows.index[self.first]

    @property
    def weights(self) -> Array:
        weights = self._training.weights
        return np.ones(len(self.first)) if weights is None else weights[self.first]

    def sums(self, values: Array) -> Array:
        """Sum a value for each cell over each row's trials. Weights do not enter."""
        trials = self._training.response.trials
        return values if trials is None else np.bincount(self.owners, trials * values)

    def outcomes(self) -> Array:
        """Return each row's failures and successes, as (rows, 2)."""
        y = self._training.response.y
        return np.column_stack([self.sums(1 - y), self.sums(y)])


def cell_counts(training: Training) -> Array:
    """Return how many observations each cell stands for, with any weights."""
    return np.ones(len(training.response.y)) if training.counts is None else training.counts


def sample_counts(training: Training) -> Array:
    """Return how many observations each cell really holds, without any sampling weights."""
    counts = training.response.trials if training.sampled else training.counts
    return np.ones(len(training.response.y)) if counts is None else counts


def uses_sandwich(training: Training) -> bool:
    """Whether the rows are other than a plain independent sample, and so need a sandwich."""
    return bool(design_arguments(training))


def design_arguments(training: Training) -> str:
    """Name the arguments that call for a sandwich, as in "cluster=", for a message."""
    used = {
        "sampling_weights=": training.sampled,
        "cluster=": training.clusters is not None,
        "strata=": training.strata is not None,
    }
    return " and ".join(name for name in used if used[name])


def sampling_units(training: Training) -> Array | None:
    """Return each cell's cluster or weighted row: the unit that was drawn independently.

    None where each observation was.
    """
    if training.clusters is not None or not uses_sandwich(training):
        return training.clusters
    return FrameRows(training).owners


def total_se(training: Training, values: Array, by_row: bool = False) -> float:
    """Return the standard error of `training.total(values)`, a sum over trials or whole rows.

    With T the centred sums of the G independent units, it is √(G/(G − 1) ΣT²). With strata, each
    adds such a term for its own units, centred within it unless it has only one.
    """
    counts, units, cells = cell_counts(training), sampling_units(training), np.arange(len(values))
    if by_row:
        rows = FrameRows(training)
        values, counts, cells = rows.sums(values), rows.weights, rows.first
    centred = values - np.average(values, weights=counts)
    if units is None:
        size, squares = counts.sum(), counts @ centred**2
        return float(np.sqrt(squares * size / (size - 1))) if size > 1 else np.nan
    totals = np.bincount(units[cells], counts * centred)
    strata, sizes = np.zeros(len(totals), dtype=np.intp), np.array([len(totals)])
    if training.strata is not None:
        strata[units], sizes = training.strata.codes, training.strata.sizes
    sums = np.bincount(strata, totals)
    squares = np.bincount(strata, totals**2) - (sizes > 1) * sums**2 / sizes
    return float(np.sqrt(np.maximum(squares, 0.0) @ (sizes / np.maximum(sizes - 1, 1))))


def weighted_bins(values: Array, counts: Array, bins: int) -> Array:
    """Number the values from 0, in at most `bins` runs of about equal counts.

    Equal values share a bin, whatever the order of the rows. If there are no more different
    values than bins, each has its own.
    """
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) <= bins:
        return which
    mass = np.bincount(which, counts)
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.unique((middle * bins).astype(np.intp), return_inverse=True)[1][which]


def merged(bins: Array, sizes: Array) -> Array:
    """Join neighbouring bins until their sizes add up to 1 or more."""
    numbers, count, held = [], 0, 0.0
    for size in sizes.tolist():
        numbers.append(count)
        held += size
        if round(held, 9) >= 1:
            count, held = count + 1, 0.0
    return np.minimum(numbers, max(count - 1, 0))[bins]


def sums_by(groups: Array, values: Array) -> Array:
    """Sum each column of (n, k) values within groups numbered from 0, as (groups, k)."""
    return np.column_stack([np.bincount(groups, column) for column in values.T])
