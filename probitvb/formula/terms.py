"""Does the algebra of terms on arrays, so that half a million interactions cost no Python loop.

A set of terms is an integer array of shape (terms, width). Each row lists the ids of a term's
factors in the order written, padded with zeros; a row of zeros is the intercept. The operations
keep formulaic's order.
"""

import math
from functools import reduce

import numpy as np

from ..utils.memory import MAX_COEFFICIENTS, require_coefficients, require_memory
from ..utils.types import Array

NONE = np.zeros((0, 1), dtype=np.int32)
INTERCEPT = np.zeros((1, 1), dtype=np.int32)
_NARROW = 8  # up to this width, numpy is quicker column by column than along the rows
_SPARSEST = 4  # possible keys a row, up to which a table of them all is used; all pairs have 2


def singles(ids: list[int]) -> Array:
    """Return a main effect for each of these factors."""
    return np.array(ids, dtype=np.int32).reshape(-1, 1)


def degrees(terms: Array) -> Array:
    """Return the number of factors in each term."""
    if terms.shape[1] > _NARROW:
        return np.count_nonzero(terms, axis=1)
    return sum((column > 0 for column in terms.T), np.zeros(len(terms), dtype=np.intp))


def _padded(terms: Array, width: int) -> Array:
    if terms.shape[1] == width:
        return terms
    return np.hstack([terms, np.zeros((len(terms), width - terms.shape[1]), dtype=terms.dtype)])


def _keys(terms: Array, base: int) -> Array:
    """Return a sortable key for each row of ids below `base`, the same whatever their order."""
    width = terms.shape[1]
    if width == 2:
        keys = np.minimum(*terms.T, dtype=np.int64)
        keys *= base
        keys += np.maximum(*terms.T)
        return keys
    ordered = np.sort(terms, axis=1) if width > 1 else terms
    if base**width < 2**63:
        return ordered @ (base ** np.arange(width - 1, -1, -1, dtype=np.int64))
    return np.ascontiguousarray(ordered, dtype=">u4").view(f"S{4 * width}")[:, 0]


class Lookup:
    """Finds rows among a fixed set of them."""

    def __init__(self, terms: Array) -> None:
        self._width, self._base = terms.shape[1], int(terms.max(initial=0)) + 2
        keys = _keys(terms, self._base)
        self._by_key = None
        if (size := self._base**self._width) <= _SPARSEST * len(terms):
            self._by_key = np.full(size, -1)
            self._by_key[keys[::-1]] = np.arange(len(keys))[::-1]  # of equal rows, the first stays
        else:
            self._order = np.argsort(keys, kind="stable")
            self._sorted = keys[self._order]

    def find(self, terms: Array) -> Array:
        """Return the position of each row, or -1. The rows must be no wider than the set's."""
        if terms.max(initial=0) >= self._base:
            terms = np.minimum(terms, self._base - 1)  # an id that no row of the set has
        keys = _keys(_padded(terms, self._width), self._base)
        if self._by_key is not None:
            return self._by_key[keys]
        if not len(self._sorted):
            return np.full(len(terms), -1)
        at = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[at] == keys, self._order[at], -1)


def _distinct(terms: Array) -> Array:
    """Keep the first of each set of terms that have the same factors."""
    if len(terms) < 2:
        return terms
    base = int(terms.max()) + 1
    if terms.shape[1] > _NARROW and base < 64:  # a bit for each factor, which needs no sorting
        keys = reduce(np.bitwise_or, (np.left_shift(1, ids, dtype=np.int64) for ids in terms.T)) | 1
    else:
        keys = _keys(terms, base)
    first = np.unique(keys, return_index=True)[1]
    require_coefficients(len(first))
    return terms if len(first) == len(terms) else terms[np.sort(first)]


def packed(terms: Array) -> Array:
    """Move every row's zeros to its end, and drop the columns that then hold only zeros."""
    empty = terms == 0
    if np.any(empty[:, :-1] & ~empty[:, 1:]):
        terms = np.take_along_axis(terms, np.argsort(empty, axis=1, kind="stable"), axis=1)
    return terms[:, : max(1, int(degrees(terms).max(initial=0)))]


def stacked(*sets: Array) -> Array:
    """Put sets of terms one after another, repeats included."""
    width = max(terms.shape[1] for terms in sets)
    return np.concatenate([_padded(terms, width) for terms in sets])


def union(*sets: Array) -> Array:
    """Expand `a + b`: the terms of all the sets, each once."""
    return _distinct(stacked(*sets))


def difference(terms: Array, removed: Array) -> Array:
    """Expand `terms - removed`."""
    width = max(terms.shape[1], removed.shape[1])
    return packed(terms[Lookup(_padded(removed, width)).find(terms) < 0])


def _joined(left: Array, right: Array) -> Array:
    """Join, row by row, the factors of `left` and then those of `right` that are new."""
    if left.shape[1] > _NARROW:
        right = np.column_stack([ids * (left != ids[:, None]).all(axis=1) for ids in right.T])
    else:
        for column in left.T:
            right = np.where(right == column[:, None], 0, right)
    return _distinct(packed(np.hstack([left, right])))


def product(left: Array, right: Array) -> Array:
    """Expand `left:right`: each term of one crossed with each of the other."""
    pairs, width = len(left) * len(right), left.shape[1] + right.shape[1]
    if pairs > MAX_COEFFICIENTS:
        # No term can arise from more pairs than this, which bounds the count from below.
        repeats = math.comb(width, right.shape[1]) if np.isin(right[right > 0], left).any() else 1
        require_coefficients(pairs // min(repeats, 10))
    # Joining and sorting hold about four int32 and one int64 copy of the pairs.
    require_memory(3.0 * pairs * width, f"Crossing {pairs:,} pairs of terms", "Cross fewer.")
    return _joined(np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1)))


def power(terms: Array, order: int) -> Array:
    """Expand `terms^order`, after refusing it if it would be too large."""
    d = int(np.sum(degrees(terms) == 1))
    require_coefficients(sum(math.comb(d, k) for k in range(1, min(order, d, 100) + 1)))
    if order == 1:
        return terms
    if order > 2 and d == len(terms) > 0:
        return _subsets(terms[:, 0], min(order, d))
    require_coefficients(len(terms) ** 2 // 20)
    first, second = np.triu_indices(len(terms))
    result = _joined(terms[first], terms[second])
    for _ in range(order - 2):
        size, result = len(result), product(result, terms)
        if len(result) == size:
            break
    return result


def _subsets(ids: Array, order: int) -> Array:
    """Expand a power of single factors, making each term once, in the order of repeated products.

    Products first reach the positions i < j < k as (i, ..., i, j, k), and run through such
    tuples in lexical order.
    """
    newest = np.arange(len(ids), dtype=np.int32)[:, None]
    by_size, tuples = [], []
    for size in range(1, order + 1):
        by_size.append(ids[newest])
        tuples.append(np.pad(newest, ((0, 0), (order - size, 0)), mode="edge"))
        if size < order:
            rows, added = np.nonzero(newest[:, -1:] < np.arange(len(ids)))
            newest = np.column_stack([newest[rows], added.astype(np.int32)])
    return stacked(*by_size)[np.lexsort(np.concatenate(tuples).T[::-1])]


def nest(parents: Array, children: Array) -> Array:
    """Expand `parents/children`: the parents, and the children within all of them at once."""
    ids = list(dict.fromkeys(parents[parents > 0].tolist())) or [0]
    return union(parents, product(np.array([ids], dtype=np.int32), children))
