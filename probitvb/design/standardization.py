"""Standardization of the predictors, and the map back to the units of the data.

Following Gelman (2008), an input x becomes (x − mean) / (2 sd), or (x − mean) / range if it has
only two values, and an interaction is a product of standardized inputs. The prior is on the
coefficients of these columns. Centring must not change the model, so an input is centred in a
product only where the other columns can absorb the shift: x needs an intercept, and g:x needs g.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..formula.terms import degrees, packed
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.threads import for_each, threaded
from ..utils.types import Array
from .identities import Identities
from .products import Layout
from .span import Span, Sums, all_of


@dataclass(frozen=True)
class ColumnStatistics:
    """What standardization needs to know of each of k columns. Those of parts can be joined."""

    count: float
    mean: Array
    squares: Array  # about the mean
    low: Array
    high: Array
    binary: Array  # whether every value is `low` or `high`

    @classmethod
    def of(cls, x: Array, counts: Array | None = None) -> ColumnStatistics:
        """Summarize the columns of an n × k block, in which each row is repeated `counts` times."""
        total = len(x) if counts is None else float(counts.sum())
        with np.errstate(all="ignore"):
            low, high = x.min(axis=0), x.max(axis=0)
            mean = x.mean(axis=0) if counts is None else counts @ x / total
            centred = x - mean
            weighted = centred if counts is None else centred * counts[:, None]
            squares = np.einsum("ij,ij->j", centred, weighted)
        head = x[:32]  # enough to rule out nearly every column of more values
        binary = np.all((head == low) | (head == high), axis=0)
        rest = x[:, binary]
        binary[binary] = np.all((rest == low[binary]) | (rest == high[binary]), axis=0)
        return cls(total, mean, squares, low, high, binary)

    @classmethod
    def side_by_side(cls, parts: Sequence[ColumnStatistics]) -> ColumnStatistics:
        """Join the statistics of different columns of the same rows."""
        fields = zip(*(part.arrays() for part in parts), strict=True)
        return cls(parts[0].count, *(np.concatenate(field) for field in fields))

    def arrays(self) -> tuple[Array, ...]:
        return self.mean, self.squares, self.low, self.high, self.binary

    def take(self, columns: Array) -> ColumnStatistics:
        return ColumnStatistics(self.count, *(values[columns] for values in self.arrays()))

    def above(self, other: ColumnStatistics) -> ColumnStatistics:
        """Join these statistics with those of other rows of the same columns."""
        count, shift = self.count + other.count, other.mean - self.mean
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        return ColumnStatistics(
            count,
            self.mean + shift * other.count / count,
            self.squares + other.squares + shift**2 * self.count * other.count / count,
            low,
            high,
            self.binary & other.binary & np.all((ends == low) | (ends == high), axis=0),
        )

    @property
    def constant(self) -> Array:
        """Whether each column is constant but for rounding, as 0.3 and 0.1 + 0.2 are."""
        return self.high - self.low <= 4e-16 * np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def spread(self) -> Array:
        """The range of a column with two values, else twice its sd; 1 for a constant."""
        twice_sd = 2 * np.sqrt(self.squares / max(self.count - 1, 1))
        return np.where(self.constant, 1.0, np.where(self.binary, self.high - self.low, twice_sd))


def summarize(inputs: Array, counts: Array | None = None) -> ColumnStatistics:
    """Summarize each row of an input matrix, which holds one input."""
    blocks = (inputs[rows].T for rows in spans(len(inputs), CACHED_BLOCK // inputs.shape[1]))
    parts = threaded(partial(ColumnStatistics.of, counts=counts), blocks)
    return ColumnStatistics.side_by_side(list(parts))


class Standardization:
    """Each input is divided by its spread, and centred in the columns where that costs nothing.

    A column is a product of rows of the input matrix, as `layout` says. Row k is input `source[k]`
    less `centre[k]`, over `spread[k]`. An input that is needed about several centres has `copies`
    at the matrix's end. Edition 1 centres a column only if all its sub-products are columns.
    """

    def __init__(
        self, index: Array, identities: Identities, standardize: bool, edition: int = 2
    ) -> None:
        self.standardize, self.hidden = standardize, identities.hidden
        self._identities, self._span = identities, Span(index, identities)
        if standardize and edition > 1:
            centring = Centring(index, identities, self._span)
            self._written, self._constants = centring.written, centring.constants
            self._centred = centring.centred
        else:
            self._written, self._constants = index, np.ones(len(index))
            whole = complete_columns(self._span) if standardize else np.zeros(len(index), bool)
            self._centred = whole[:, None] & (index > 0)
        self.centres_products = bool(self._centred[degrees(index) > 1].any())
        self._lay_out()

    def _lay_out(self) -> None:
        """Give each centre of each input a row of the input matrix, and each column its rows."""
        size, bases, shifts = self._identities.size, self._identities.bases, self._identities.shifts
        written, centred = self._written, self._centred
        wanted, plain = np.zeros((2, len(bases)), dtype=bool)
        wanted[bases[written[centred]]] = plain[written[~centred]] = True
        plain[0] = False
        extra = np.flatnonzero(plain & (wanted | (shifts != 0)))
        rows = np.arange(len(bases))
        rows[extra] = size + np.arange(len(extra))
        self._uncentred = rows[plain]
        index = written
        if len(extra) or len(bases) > size:
            index = np.where(centred, bases[written], rows[written])
        self.copies, self.centre = bases[extra], np.r_[np.zeros(size), shifts[extra]]
        if np.any(negative := self._constants < 0):
            # A row of −1, as the ones less 2, keeps the sign of a column such as I(x * (1 - x)).
            index = packed(np.column_stack([index, negative * len(self.centre)]))
            self.copies, self.centre = np.r_[self.copies, 0], np.r_[self.centre, 2.0]
        self.layout = Layout(packed(index) if self._identities.products else index)
        self.source = np.r_[np.arange(size), self.copies]
        self._wanted, self.spread = np.flatnonzero(wanted), np.ones(len(self.source))

    def learn(self, summary: ColumnStatistics) -> None:
        """Take the centres and spreads from the training inputs."""
        self.means = summary.mean
        if self.standardize:
            centre = np.where(summary.constant, summary.low, summary.mean)
            self.centre[self._wanted] = centre[self._wanted]
            self.spread = summary.spread[self.source]

    def state(self) -> dict[str, Any]:
        """What it was made from and what it learnt, as plain values for a saved file."""
        learnt = {"means": self.means, "centre": self.centre, "spread": self.spread}
        return {"identities": vars(self._identities), **learnt}

    def restore(self, state: dict[str, Any]) -> None:
        """Take the centres and spreads from a `state`, in place of `learn`."""
        self.means, self.centre, self.spread = state["means"], state["centre"], state["spread"]

    def off_centre(self, spreads: float) -> Array:
        """Return the inputs that a column uses about a zero this many spreads from their mean."""
        rows = self._uncentred
        distance = np.abs(self.means[self.source[rows]] - self.centre[rows])
        return np.unique(self.source[rows[distance > spreads * self.spread[rows]]])

    def apply(self, inputs: Array) -> Array:
        """Standardize, in place, an input matrix that has a spare row for each copy."""
        inputs[self._identities.size :] = inputs[self.copies]

        def standardize(rows: slice) -> None:
            inputs[rows] -= self.centre[rows, None]
            inputs[rows] /= self.spread[rows, None]

        if self.standardize:
            step = CACHED_BLOCK // max(inputs.shape[1], 1)
            for_each(standardize, spans(len(inputs), step))
        return inputs

    @cached_property
    def transform(self) -> sparse.csr_matrix:
        """The matrix T with params = T @ standardized params, which multiplies out each product."""
        p, bases = len(self._written), self._identities.bases
        spreads = np.prod([self.spread[bases[ids]] for ids in self._written.T], axis=0)
        products = Sums.of(self._written, np.sign(self._constants) / spreads)
        distances = self._identities.shifts - self.centre[bases]
        subtracted = products.multiplied_out(self._centred, distances).take(slice(p, None))
        rows, columns, values = self._span.matrix(subtracted)
        diagonal, owners = products.weights / self._constants, products.owners
        entries = np.r_[diagonal, values], (np.r_[owners, rows], np.r_[owners, columns])
        matrix = sparse.csr_matrix(entries, shape=(p, p))
        matrix.eliminate_zeros()
        return matrix


def complete_columns(span: Span) -> Array:
    """Mark the columns whose sub-products, down to the intercept, are all columns too."""
    index, orders = span.columns, degrees(span.columns)
    complete = orders == 0
    if complete.any():
        complete = orders <= 1
        for order in range(2, index.shape[1] + 1):
            columns = np.flatnonzero(orders == order)
            rows, closed = index[columns, :order], np.ones(len(columns), dtype=bool)
            for position in range(order):
                lower = span.column_of(np.delete(rows, position, axis=1))
                closed &= (lower >= 0) & complete[lower]
            complete[columns] = closed
    return complete


class Centring:
    """The choice of which inputs to centre in each column.

    A column is `constants` times the product of the ids `written`, of which `centred` marks some.
    An input is centred if the model spans the rest of the product. Where several cannot all be
    centred at once, those are kept whose shift every column can absorb, which they jointly can.
    """

    def __init__(self, index: Array, identities: Identities, span: Span) -> None:
        self._identities, self._span = identities, span
        self.written, self.constants = identities.unfolded(index)
        self.centred = self.written > 0
        others = np.flatnonzero(~complete_columns(span))
        if not len(others):
            return
        bases, written = identities.bases, self.written[others]
        candidates = self._candidates(written)
        self._absorbed = np.ones(identities.size, dtype=bool)
        self._absorbed[bases[written[~candidates]]] = False
        self.centred[others] = self._jointly(written, candidates)
        if identities.products:
            self._refold(
                index, others[np.isin(index[others], list(identities.products)).any(axis=1)]
            )

    def _candidates(self, written: Array) -> Array:
        """Mark the inputs that could each be centred alone: the model spans the rest."""
        # Centred, the inputs of a whole would add up to 0, and the model would lose their sum.
        in_whole = np.isin(written, list(self._identities.enters))
        candidates = np.zeros(written.shape, dtype=bool)
        for k in range(written.shape[1]):
            rest = written.copy()
            rest[:, k] = 0
            rows = in_whole[:, k]
            candidates[rows, k] = self._span.column_of(rest[rows]) >= 0
            rows = (written[:, k] > 0) & ~rows
            candidates[rows, k] = self._span.has(rest[rows])
        return candidates

    def _jointly(self, written: Array, candidates: Array) -> Array:
        """Mark the candidates that can be centred together, without changing the span."""
        centred, bases = candidates.copy(), self._identities.bases
        rows = np.flatnonzero(centred.sum(axis=1) > 1)
        for fallback in self._absorbed, np.zeros_like(self._absorbed):
            # The lowest term is the likeliest to be lacking, and then the others need not be made.
            spanned = self._span.has(np.where(centred[rows], 0, written[rows]))
            hopeful = rows[spanned]
            terms = Sums.of(written[hopeful]).multiplied_out(centred[hopeful], np.ones(len(bases)))
            owners, subtracted, _ = terms.take(slice(len(hopeful), None))
            spanned[spanned] = all_of(owners, self._span.has(subtracted), len(hopeful))
            rows = rows[~spanned]
            centred[rows] &= fallback[bases[written[rows]]]
            rows = rows[centred[rows].any(axis=1)]
        return centred

    def _refold(self, index: Array, columns: Array) -> None:
        """Keep a product as one input if no part of it is centred, as I(x^2) is without x."""
        identities, bases = self._identities, self._identities.bases
        folded, centred = index[columns], np.where(self.centred, bases[self.written], 0)[columns]
        split = np.zeros(folded.shape, dtype=bool)
        for k in range(folded.shape[1]):
            parts = bases[identities.unfolded(folded[:, [k]])[0]][:, :, None]
            split[:, k] = np.any((parts == centred[:, None]) & (parts > 0), axis=(1, 2))
        written, self.constants[columns] = identities.unfolded(folded, split)
        self.written[columns], self.centred[columns] = 0, False
        self.written[columns, : written.shape[1]] = written
        self._absorbed[list(identities.products)] = False
        self.centred[columns, : written.shape[1]] = self._jointly(
            written, self._candidates(written)
        )
