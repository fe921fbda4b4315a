"""How the unknowns of a model with group terms divide, for its largest factor to be eliminated.

*Inner* unknowns are the q effects of each level of that factor. *Outer* ones are the p population
coefficients, and then the effects of every other factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from ..blocks import CACHED_BLOCK, LARGE_BLOCK
from ..design.base import Design


class Packed(NamedTuple):
    """Functionals that each touch one level of the eliminated factor at most, as a row does."""

    codes: Array  # (k,) that level
    inner: Array  # (k, q) the weights on its effects
    columns: Array  # (k, r) positions among the other factors' effects
    values: Array  # (k, r) the weights on those

    def take(self, rows: Array) -> Packed:
        return Packed(*(np.take(part, rows, axis=0) for part in self))


@dataclass(frozen=True)
class LevelRun:
    """Some packed functionals of a few neighbouring levels, in the order of the levels."""

    rows: Array  # which functionals these are
    levels: Array
    local: Array  # each one's position in `levels`
    population: Array  # (k, p)

    @cached_property
    def totals(self) -> sparse.csr_matrix:
        """The matrix that sums over each level's functionals."""
        k = len(self.rows)
        starts = np.searchsorted(self.local, np.arange(len(self.levels) + 1))
        return sparse.csr_matrix((np.ones(k), np.arange(k), starts))


class Elimination:
    def __init__(self, inner: Array, p: int, size: int) -> None:
        """`inner` is (levels, q): the eliminated effects' positions among `size` unknowns."""
        self.inner, self.p, (self.levels, self.q) = inner, p, inner.shape
        self._is_inner = np.zeros(size, dtype=bool)
        self._is_inner[inner] = True
        self.outer = np.flatnonzero(~self._is_inner)
        self.others = len(self.outer) - p
        self._place = np.empty(size, dtype=np.intp)
        self._place[inner.ravel()] = np.arange(inner.size)
        self._place[self.outer] = np.arange(len(self.outer)) - p

    def pack(self, effects: sparse.csr_matrix) -> Packed | None:
        """From the weights on all effects; None if a functional touches several levels."""
        k = effects.shape[0]
        rows, unknowns = np.repeat(np.arange(k), np.diff(effects.indptr)), effects.indices + self.p
        is_inner, place = self._is_inner[unknowns], self._place[unknowns]
        levels, within = np.divmod(place[is_inner], self.q)
        codes, inner = np.zeros(k, dtype=np.intp), np.zeros((k, self.q))
        codes[rows[is_inner]] = levels
        if np.any(codes[rows[is_inner]] != levels):
            return None
        inner[rows[is_inner], within] = effects.data[is_inner]
        rows, counts = rows[~is_inner], np.bincount(rows[~is_inner], minlength=k)
        slots = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        columns = np.zeros((k, counts.max(initial=0)), dtype=np.intp)
        values = np.zeros(columns.shape)
        columns[rows, slots], values[rows, slots] = place[~is_inner], effects.data[~is_inner]
        return Packed(codes, inner, columns, values)

    def runs(self, population: Design, codes: Array) -> Iterator[LevelRun]:
        """The functionals in runs whose working arrays stay small."""
        order = np.argsort(codes, kind="stable")
        levels, ranks = np.unique(codes[order], return_inverse=True)
        most_rows = max(64, CACHED_BLOCK // (self.p * self.q))
        most_levels = max(1, LARGE_BLOCK // (8 * len(self.outer) * self.q))
        start = 0
        while start < len(order):
            first = ranks[start]
            stop = min(start + most_rows, int(np.searchsorted(ranks, first + most_levels)))
            rows, local = order[start:stop], ranks[start:stop] - first
            block = np.ascontiguousarray(population.take(rows).dense())
            yield LevelRun(rows, levels[first : first + local[-1] + 1], local, block)
            start = stop
