"""Which inputs of each column are centred: those for which that leaves the model's span alone."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..formula.terms import degrees
from .identities import Identities
from .span import Span, Sums, all_of


def complete_columns(span: Span) -> Array:
    """Whether all of a column's sub-products, down to the intercept, are columns too."""
    index, orders = span.columns, degrees(span.columns)
    complete = orders == 0
    if complete.any():
        complete = orders <= 1
        for order in range(2, index.shape[1] + 1):
            columns = np.flatnonzero(orders == order)
            rows, closed = index[columns, :order], np.ones(len(columns), dtype=bool)
            for position in range(order):
                found = span.column_of(np.delete(rows, position, axis=1))
                closed &= (found >= 0) & complete[found]
            complete[columns] = closed
    return complete


class Centring:
    """Each column as `constants` × a product of the ids `written`, and which are `centred`.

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
        # Centred, the inputs of a whole would add up to 0, and the model would lose their sum.
        in_whole = np.isin(written, list(self._identities.enters))
        found = np.zeros(written.shape, dtype=bool)
        for k in range(written.shape[1]):
            rest = written.copy()
            rest[:, k] = 0
            rows = in_whole[:, k]
            found[rows, k] = self._span.column_of(rest[rows]) >= 0
            rows = (written[:, k] > 0) & ~rows
            found[rows, k] = self._span.has(rest[rows])
        return found

    def _jointly(self, written: Array, candidates: Array) -> Array:
        centred, bases = candidates.copy(), self._identities.bases
        rows = np.flatnonzero(centred.sum(axis=1) > 1)
        for fallback in self._absorbed, np.zeros_like(self._absorbed):
            # The lowest term is the likeliest to be lacking, and then the others need not be made.
            spanned = self._span.has(np.where(centred[rows], 0, written[rows]))
            some = rows[spanned]
            terms = Sums.of(written[some]).multiplied_out(centred[some], np.ones(len(bases)))
            owners, subtracted, _ = terms.take(slice(len(some), None))
            spanned[spanned] = all_of(owners, self._span.has(subtracted), len(some))
            rows = rows[~spanned]
            centred[rows] &= fallback[bases[written[rows]]]
            rows = rows[centred[rows].any(axis=1)]
        return centred

    def _refold(self, index: Array, columns: Array) -> None:
        """A product of which no part is centred, as I(x^2) without x, stays one input."""
        identities, bases = self._identities, self._identities.bases
        own, centred = index[columns], np.where(self.centred, bases[self.written], 0)[columns]
        split = np.zeros(own.shape, dtype=bool)
        for k in range(own.shape[1]):
            parts = bases[identities.unfolded(own[:, [k]])[0]][:, :, None]
            split[:, k] = np.any((parts == centred[:, None]) & (parts > 0), axis=(1, 2))
        written, self.constants[columns] = identities.unfolded(own, split)
        self.written[columns], self.centred[columns] = 0, False
        self.written[columns, : written.shape[1]] = written
        self._absorbed[list(identities.products)] = False
        self.centred[columns, : written.shape[1]] = self._jointly(
            written, self._candidates(written)
        )
