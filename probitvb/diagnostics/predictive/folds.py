"""Dealing the rows of some data into the folds of a cross-validation."""

from __future__ import annotations

import heapq

import numpy as np
import pandas as pd

from ...data.columns import row_label
from ...data.containers import as_frame
from ...data.labels import read_labels
from ...data.table import read_argument
from ...design.training import Training
from ...errors import DataWarning, OptionError
from ...results.units import cell_counts
from ...utils.arguments import generator, require_count
from ...utils.notes import warn
from ...utils.types import Array, ColumnOrValues, Data, Seed


class Folds:
    """How much of each row of `training.table` each fold holds out.

    That is all of it or none, but for a row with a frequency weight. Its copies are dealt out as
    repeated rows would be: in a table of frequencies a row *is* an outcome, so a fit that lacked
    the whole row would be sure of the opposite.
    """

    def __init__(self, folds: int | ColumnOrValues, seed: Seed, whole: Training, data: Data):
        assert whole.table is not None
        n, rows = len(whole.table), whole.response.rows
        self.owners = np.arange(n) if rows is None else rows  # each cell's row
        self._copies: Array | None = None
        if isinstance(folds, list | tuple) and any(isinstance(f, list | tuple) for f in folds):
            raise OptionError(
                "folds must be a number or one label for each row, not a list of splits."
            )
        if isinstance(folds, str) or np.ndim(folds) > 0:
            self._labels = _labelled_folds(folds, whole, data)
            _check_clusters(self._labels[self.owners], whole)
            self.count = int(self._labels.max()) + 1
            return
        require_count("folds", folds, 2)
        self.count, rng = int(folds), generator(seed)
        if whole.clusters is not None:
            self._labels = np.zeros(n, dtype=np.intp)
            self._labels[self.owners] = _by_cluster(self.count, whole, rng)
            return
        weights = np.ones(n)
        if repeated := whole.weights is not None and not whole.sampled:
            weights[self.owners] = whole.weights
        others = np.maximum(np.floor(weights) - 1, 0).astype(np.int64)
        if folds > n + others.sum():
            raise OptionError(f"folds={folds} is more than the {n + others.sum():,} rows.")
        strata = whole.response.y if rows is None else np.bincount(rows, whole.response.y, n) > 0
        self._labels = np.argsort(np.lexsort((rng.random(n), strata))) % folds
        if repeated and others.any():
            self._copies = rng.multinomial(others, np.full(folds, 1 / folds)).astype(float)
            self._copies[np.arange(n), self._labels] += weights - others

    def share(self, fold: int) -> Array:
        """The share of each row that the fold holds out."""
        if self._copies is None:
            return (self._labels == fold).astype(float)
        return self._copies[:, fold] / self._copies.sum(axis=1)

    def frequencies(self, fold: int) -> Array | None:
        """The frequency weights that are left to train on, if any row is split."""
        return None if self._copies is None else np.delete(self._copies, fold, axis=1).sum(axis=1)


def _by_cluster(count: int, whole: Training, rng: np.random.Generator) -> Array:
    """Each cell's fold. Clusters go, largest first, to the fold that is smallest so far."""
    assert whole.clusters is not None
    counts = cell_counts(whole)
    sizes = np.bincount(whole.clusters, counts)
    if count > len(sizes):
        raise OptionError(f"folds={count} is more than the {len(sizes):,} clusters.")
    events = np.bincount(whole.clusters, counts * whole.response.y) > 0
    loads, labels = [(0.0, fold) for fold in range(count)], np.empty(len(sizes), dtype=np.intp)
    # Those with an event go first, so that rare events are spread over the folds.
    for cluster in np.lexsort((rng.random(len(sizes)), -sizes, ~events)).tolist():
        load, labels[cluster] = loads[0]
        heapq.heapreplace(loads, (load + sizes[cluster], loads[0][1]))
    return labels[whole.clusters]


def _labelled_folds(folds: ColumnOrValues, whole: Training, data: Data) -> Array:
    """A fold number from 0 for each kept row, from the caller's labels."""
    if isinstance(folds, str) and folds in whole.spec.schema and folds not in str(whole.formula):
        warn(
            "folds-as-predictor",
            f"The formula's '.' makes a predictor of {folds!r}, the column of fold labels. To "
            "keep it out, drop it from the data and pass its values as folds=.",
            DataWarning,
        )
    if not isinstance(folds, str) and len(folds) != len(whole.kept.mask):
        raise OptionError(
            f"folds must be a number, a column's name, or one label for each of the "
            f"{len(whole.kept.mask):,} rows; it has {len(folds):,}."
        )
    column = read_argument("folds", folds, as_frame(data), read_labels).take(whole.kept.mask)
    labels = pd.factorize(column.values)[0]
    if column.missing().any() or labels.max() < 1:
        raise OptionError("folds must have no missing label, and two different labels at least.")
    return labels


def _check_clusters(labels: Array, whole: Training) -> None:
    """Refuse the caller's fold labels, one for each cell, if they split a cluster."""
    if whole.clusters is None:
        return
    first = np.unique(whole.clusters, return_index=True)[1]
    if (split := labels != labels[first][whole.clusters]).any():
        raise OptionError(
            f"folds puts row {row_label(whole.rows.index, int(split.argmax()))} in another fold "
            "than the rest of its cluster, which would flatter the model. Give each cluster one "
            "label, or pass a number of folds."
        )
