"""Which products of inputs a model's columns can make, and with what weights.

It is all algebra on the formula, so it holds for new rows too, and costs nothing in n. Products
are rows of ids as in `Identities`, padded with 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..formula import terms as algebra
from ..utils.types import Array
from .identities import Identities, Sum

# Crossed dummies multiply out to exponentially many terms. Past both of these limits, which keep
# the work near a second, their sums are not looked into, and so fewer inputs are centred.
_MOST_ENTRIES = 2**22
_MOST_GROWTH = 16


class Sums(NamedTuple):
    """Several sums of products: sum `owners[k]` has the term `weights[k]` × Π `ids[k]`."""

    owners: Array
    ids: Array
    weights: Array

    @classmethod
    def of(cls, index: Array, weights: Array | None = None) -> Sums:
        """Make each product a sum of one term."""
        return cls(
            np.arange(len(index)), index, np.ones(len(index)) if weights is None else weights
        )

    def take(self, rows: Array | slice) -> Sums:
        if isinstance(rows, slice):
            return Sums(*(part[rows] for part in self))
        return Sums(*(part.take(rows, axis=0) for part in self))  # quicker than indexing

    def multiplied_out(self, moved: Array, distances: Array) -> Sums:
        """Replace each entry that `moved` marks by id + `distances[id]`. The old terms come first.

        A run of m equal ids gives the m + 1 terms of the binomial theorem, not 2^m.
        """
        index, width = self.ids, self.ids.shape[1]
        before, after = np.zeros((2, *index.shape), np.int8)  # an entry's place in its run
        for k in range(1, width):
            before[:, k] = (index[:, k] == index[:, k - 1]) * (before[:, k - 1] + 1)
            after[:, -k - 1] = (index[:, -k - 1] == index[:, -k]) * (after[:, -k] + 1)
        terms = Sums(np.arange(len(index)), index, self.weights)
        for k in range(width):
            due, runs = moved[:, k][terms.owners], before[:, k].any() or after[:, k].any()
            if runs:
                due &= (before[:, k] == 0)[terms.owners] | (terms.ids[:, k - 1] == 0)
            rows, rest, weights = terms.take(np.flatnonzero(due))
            weights *= distances[rest[:, k]]
            if runs:
                weights *= (after[rows, k] + 1) / (before[rows, k] + 1)
            rest[:, k] = 0
            terms = Sums(*map(np.concatenate, zip(terms, (rows, rest, weights), strict=True)))
        return terms._replace(owners=self.owners[terms.owners])

    def substituted(self, sums: Mapping[int, Sum]) -> Sums:
        """Replace ids by these sums, and multiply out. The terms keep their order."""
        if not sums or not len(self.ids):
            return self
        count = max(int(self.ids.max()), *sums) + 1
        sizes, starts = np.ones(count, np.intp), np.arange(count)
        sizes[list(sums)] = lengths = [len(ids) for ids, _ in sums.values()]
        starts[list(sums)] = count + np.cumsum(lengths) - lengths
        ids = np.concatenate([np.arange(count), *(ids for ids, _ in sums.values())])
        factors = np.concatenate([np.ones(count), *(weights for _, weights in sums.values())])
        terms = self
        for k in range(self.ids.shape[1]):
            repeats = sizes[terms.ids[:, k]]
            rows = np.repeat(np.arange(len(repeats)), repeats)
            owners, index, weights = terms.take(rows)
            at = starts[index[:, k]] + np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows]
            index[:, k] = ids[at]
            terms = Sums(owners, index, weights * factors[at])
        return terms


def _affordable(products: Array, sums: Mapping[int, Sum]) -> bool:
    """Whether substituting these sums into the products stays within the limits above."""
    sizes = np.ones(max([int(products.max(initial=0)), *sums]) + 1)
    sizes[list(sums)] = [len(ids) for ids, _ in sums.values()]
    terms = np.prod([sizes[ids] for ids in products.T], axis=0).sum()
    return bool(terms * products.shape[1] <= _MOST_ENTRIES or terms <= _MOST_GROWTH * len(products))


def all_of(owners: Array, holds: Array, count: int) -> Array:
    """Mark, of `count` sums, those for which something holds of every term."""
    return np.bincount(owners[~holds], minlength=count) == 0


class _Derived(NamedTuple):
    """The products that the columns may make by sums, though none is a column itself."""

    lookup: algebra.Lookup  # of products, in reduced codings and about common origins
    known: Array  # whether the columns can make each
    weights: sparse.csr_matrix  # if so, how: products × columns


class Span:
    """The linear span of the columns `index`, which can be asked whether it holds a product."""

    def __init__(self, index: Array, identities: Identities) -> None:
        self._index, self._identities = index, identities
        self.columns, self._constants = identities.unfolded(index)
        self._related = bool(identities.wholes or identities.shifted or identities.remade)
        self._related = self._related and _affordable(self.columns, identities.enters)

    @cached_property
    def _lookup(self) -> algebra.Lookup:
        return algebra.Lookup(self.columns)

    def _unfolded(self, products: Array) -> tuple[Array, Array]:
        products, constants = self._identities.unfolded(products)
        return products[:, : self.columns.shape[1]], constants

    def column_of(self, products: Array) -> Array:
        """Return the column that equals each product but for a constant factor, or -1."""
        return self._lookup.find(self._unfolded(products)[0])

    def has(self, products: Array) -> Array:
        """Mark the products that are sums of the columns."""
        products = self._unfolded(products)[0]
        spanned = self._lookup.find(products) >= 0
        rest = products[~spanned]
        if self._related and len(rest) and _affordable(rest, self._identities.reduced):
            spanned[~spanned] = self._derive(rest)[0]
        return spanned

    def matrix(self, sums: Sums) -> tuple[Array, Array, Array]:
        """Write sums that the model spans in its columns. Return each entry's column, sum and
        weight.
        """
        products, constants = self._unfolded(sums.ids)
        columns, weights = self._lookup.find(products), sums.weights * constants
        direct = columns >= 0
        if direct.all():
            return columns, sums.owners, weights / self._constants[columns]
        rest = (self._derive(products[~direct])[1] @ self._derived.weights).tocoo()
        scaled = weights[direct] / self._constants[columns[direct]]
        return (
            np.r_[columns[direct], rest.col],
            np.r_[sums.owners[direct], sums.owners[~direct][rest.row]],
            np.r_[scaled, weights[~direct][rest.row] * rest.data],
        )

    def _derive(self, products: Array) -> tuple[Array, sparse.csr_matrix]:
        """Mark the products that are sums of the known derived ones, and return their weights."""
        identities, (lookup, known, _) = self._identities, self._derived
        attempts: list[tuple[Mapping[int, Sum], bool]] = [({}, False)]
        attempts += [({}, True)] * bool(identities.shifted)
        attempts += [(self._remade, True)] * bool(identities.remade)
        spanned, entries = np.zeros(len(products), dtype=bool), []
        for remade, about_origins in attempts:
            rows = np.flatnonzero(~spanned)
            sums = Sums.of(products).take(rows).substituted(remade).substituted(identities.reduced)
            owners, index, weights = self._about_origins(sums) if about_origins else sums
            at = lookup.find(index)
            spanned[rows] = all_of(owners, (at >= 0) & known[at], len(products))[rows]
            entries.append([part[spanned[owners]] for part in (weights, owners, at)])
        weights, owners, at = map(np.concatenate, zip(*entries, strict=True))
        return spanned, sparse.csr_matrix((weights, (owners, at)), (len(products), len(known)))

    @cached_property
    def _remade(self) -> dict[int, Sum]:
        """`Identities.remade`, with the shifts of those variables."""
        identities, remade = self._identities, dict(self._identities.remade)
        for k, (base, shift) in enumerate(identities.shifted, start=identities.size):
            if base in remade:
                remade[k] = np.r_[remade[base][0], 0], np.r_[remade[base][1], -shift]
        return remade

    @cached_property
    def _origins(self) -> Array:
        """For each id, the one shift of its input to which all others are referred.

        It is that of the highest power, whose expansion would cancel the most digits.
        """
        bases, chosen = self._identities.bases, np.arange(self._identities.size)
        products = sorted((ids for _, ids in self._identities.products.values()), key=len)
        for ids in products:
            chosen[bases[ids]] = ids
        return chosen[bases]

    def _about_origins(self, sums: Sums) -> Sums:
        """Rewrite sums so that all shifts of one input are referred to its origin."""
        if not self._identities.shifted:
            return sums
        shifts = self._identities.shifts
        distances = shifts[self._origins] - shifts
        terms = sums.multiplied_out(distances[sums.ids] != 0, distances)
        return terms._replace(ids=self._origins[terms.ids])

    def _summed(self) -> tuple[Array, sparse.csr_matrix]:
        """Return the columns and their sums over wholes, as products and their weights."""
        identities = self._identities
        terms = Sums.of(self.columns, 1 / self._constants).substituted(identities.enters)
        # Columns that differ only within wholes form a block. A product comes from one block.
        leaders = np.arange(identities.encoded)
        for ids in identities.wholes:
            leaders[ids] = ids.start
        blocks = algebra.Lookup(leaders[self._index]).find(leaders[self._index])[terms.owners]
        first = algebra.Lookup(terms.ids).find(terms.ids)
        kept = blocks == blocks[first]
        distinct, rows = np.unique(first[kept], return_inverse=True)
        entries = terms.weights[kept], (rows, terms.owners[kept])
        return terms.ids[distinct], sparse.csr_matrix(entries, (len(distinct), len(self._index)))

    @cached_property
    def _derived(self) -> _Derived:
        """The products of `_summed`, and then their leading terms about the origins.

        A leading term is known once its product's lower terms are, so they are solved by degree.
        """
        products, weights = self._summed()
        count, terms = len(products), self._about_origins(Sums.of(products))
        lower = terms.take(slice(count, None))
        shifted, owners = np.unique(lower.owners, return_inverse=True)
        lookup = algebra.Lookup(np.concatenate([products, terms.ids[shifted]]))
        size, at = count + len(shifted), lookup.find(lower.ids)
        known, degrees = np.arange(size) < count, algebra.degrees(products[shifted])
        steps = sparse.csr_matrix((lower.weights, (owners, at % size)), (len(shifted), size))
        leading = sparse.csr_matrix((len(shifted), weights.shape[1]))
        for degree in np.unique(degrees):
            ready = all_of(owners, (at >= 0) & known[at], len(shifted)) & (degrees == degree)
            rest = weights[shifted] - steps @ sparse.vstack([weights, leading])
            leading += sparse.diags(ready.astype(float)) @ rest
            known[count:] |= ready
        return _Derived(lookup, known, sparse.vstack([weights, leading], format="csr"))
