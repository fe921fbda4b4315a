"""Standardization (Gelman 2008), and the map back to the units of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from .._typing import Array
from ..blocks import CACHED_BLOCK, spans
from ..formula.terms import Lookup, degrees
from .products import Layout


@dataclass(frozen=True)
class ColumnStatistics:
    """What standardization needs to know of some columns."""

    count: float
    mean: Array
    squares: Array  # about the mean
    low: Array
    high: Array
    binary: Array  # whether every value is `low` or `high`

    @classmethod
    def of(cls, x: Array, counts: Array | None = None) -> ColumnStatistics:
        """For the columns of an n × k block, each row repeated `counts` times."""
        total = len(x) if counts is None else float(counts.sum())
        with np.errstate(all="ignore"):
            low, high = x.min(axis=0), x.max(axis=0)
            mean = x.mean(axis=0) if counts is None else counts @ x / total
            centred = x - mean
            weighted = centred if counts is None else centred * counts[:, None]
            squares = np.einsum("ij,ij->j", centred, weighted)
        binary = np.all((x[:32] == low) | (x[:32] == high), axis=0)
        rest = x[:, binary]
        binary[binary] = np.all((rest == low[binary]) | (rest == high[binary]), axis=0)
        return cls(total, mean, squares, low, high, binary)

    @classmethod
    def side_by_side(cls, parts: Sequence[ColumnStatistics]) -> ColumnStatistics:
        fields = zip(*(part._arrays() for part in parts), strict=True)
        return cls(parts[0].count, *(np.concatenate(field) for field in fields))

    def _arrays(self) -> tuple[Array, ...]:
        return self.mean, self.squares, self.low, self.high, self.binary

    def take(self, columns: Array) -> ColumnStatistics:
        return ColumnStatistics(self.count, *(values[columns] for values in self._arrays()))

    def above(self, other: ColumnStatistics) -> ColumnStatistics:
        """For these rows and the other's together."""
        count, gap = self.count + other.count, other.mean - self.mean
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        return ColumnStatistics(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap**2 * self.count * other.count / count,
            low,
            high,
            self.binary & other.binary & np.all((ends == low) | (ends == high), axis=0),
        )

    @property
    def constant(self) -> Array:
        """Equal but for the last bit or two, as 0.3 and 0.1 + 0.2 are."""
        return self.high - self.low <= 4e-16 * np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def spread(self) -> Array:
        """The range of a column with two values, else twice its sd; 1 for a constant."""
        twice_sd = 2 * np.sqrt(self.squares / max(self.count - 1, 1))
        return np.where(self.constant, 1.0, np.where(self.binary, self.high - self.low, twice_sd))


def summarize(inputs: Array, counts: Array | None = None) -> ColumnStatistics:
    """For the rows of an input matrix."""
    step = CACHED_BLOCK // inputs.shape[1]
    return ColumnStatistics.side_by_side(
        [ColumnStatistics.of(inputs[rows].T, counts) for rows in spans(len(inputs), step)]
    )


class Standardization:
    """Each input is divided by its spread, and centred in the columns where that costs nothing.

    A column's inputs are centred if all its sub-products, down to the intercept, are columns
    too; then centring leaves the column space as it was. An input that some columns need centred
    and others not gets a second, uncentred row at the end of the input matrix.
    """

    def __init__(self, index: Array, size: int, standardize: bool) -> None:
        self._index, self._size, self.standardize = index, size, standardize
        self._orders = degrees(index)
        self._centred = self._orders == 0
        if standardize and self._centred.any():
            self._centred = self._orders <= 1
            for order in range(2, index.shape[1] + 1):
                columns = np.flatnonzero(self._orders == order)
                rows, closed = index[columns, :order], np.ones(len(columns), dtype=bool)
                for position in range(order):
                    found = self._lookup.find(np.delete(rows, position, axis=1))
                    closed &= (found >= 0) & self._centred[found]
                self._centred[columns] = closed
        wanted, unwanted = np.zeros((2, size), dtype=bool)
        plain = index[~self._centred]
        wanted[index[self._centred]] = unwanted[plain] = True
        wanted[0] = False
        self.uncentred = unwanted
        self.copies = np.flatnonzero(wanted & unwanted)
        self._shifted = np.concatenate([wanted, np.zeros(len(self.copies), dtype=bool)])
        if len(self.copies):
            renumbered = np.arange(size)
            renumbered[self.copies] = size + np.arange(len(self.copies))
            index = index.copy()
            index[~self._centred] = renumbered[plain]
        self.layout = Layout(index)
        self.source = np.concatenate([np.arange(size), self.copies])
        self.centre, self.spread = np.zeros(len(self.source)), np.ones(len(self.source))

    @property
    def centres_products(self) -> bool:
        return bool(np.any(self._centred & (self._orders > 1)))

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self._index)

    def learn(self, summary: ColumnStatistics) -> None:
        """Take the centres and spreads from the training inputs."""
        self.means = summary.mean
        if self.standardize:
            centre = np.where(summary.constant, summary.low, summary.mean)
            self.centre = np.where(self._shifted, centre[self.source], 0.0)
            self.spread = summary.spread[self.source]

    def apply(self, inputs: Array) -> Array:
        """Standardize, in place, an input matrix that has a spare row for each copy."""
        inputs[self._size :] = inputs[self.copies]
        if self.standardize:
            for rows in spans(len(inputs), CACHED_BLOCK // max(inputs.shape[1], 1)):
                inputs[rows] -= self.centre[rows, None]
                inputs[rows] /= self.spread[rows, None]
        return inputs

    @cached_property
    def transform(self) -> sparse.csr_matrix:
        """T, with params = T @ standardized params: each centred product, multiplied out."""
        p = len(self._index)
        diagonal = 1 / np.prod([self.spread[inputs] for inputs in self._index.T], axis=0)
        rows, columns, values = [np.arange(p)], [np.arange(p)], [diagonal]
        for order in range(1, self._index.shape[1] + 1):
            own = np.flatnonzero(self._centred & (self._orders == order))
            index = self._index[own, :order]
            shifts = -self.centre[index.T]
            for count in range(1, order + 1) if len(own) else ():
                for dropped in map(list, combinations(range(order), count)):
                    rest = index.copy()
                    rest[:, dropped] = 0
                    rows.append(self._lookup.find(rest))
                    columns.append(own)
                    values.append(diagonal[own] * shifts[dropped].prod(axis=0))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        matrix = sparse.csr_matrix(entries, shape=(p, p))
        matrix.eliminate_zeros()
        return matrix
