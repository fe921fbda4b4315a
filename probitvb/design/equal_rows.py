"""Finding the rows of a design that are equal, so that work can follow the distinct rows.

The rows are never compared entry by entry, since a design need not exist as a matrix. Two rows are
taken as equal if their products with two fixed random vectors agree up to rounding. That costs
O(np + n log n).
"""

from __future__ import annotations

import numpy as np

from ..data.labels import combined
from ..utils.types import Array
from .base import Design

# A matrix product may round equal rows differently, by about 1e-15 of its largest value.
_ROUNDING = 1e-12
_PROBES = 2  # with one, a million different rows would have a pair that agrees by chance


def equal_rows(design: Design, *keys: Array, scales: Array | float = 1.0) -> Array:
    """A code for each row, which equal rows share. The codes count from 0 by first appearance.

    Equal rows must also agree in each of the `keys`, such as their offsets or outcomes. `scales`
    are the typical sizes of the coefficients, for columns in very different units; a column whose
    scale is zero is ignored.
    """
    probes = np.random.default_rng(0).standard_normal((_PROBES, design.shape[1])) * scales
    return combined([dense_ranks(key) for key in (*design.matvec(probes.T).T, *keys)], sort=False)


def merge_rows(codes: Array, counts: Array | None) -> tuple[Array, Array]:
    """The first row with each code, and the sum of the counts of the rows that it stands for."""
    return np.unique(codes, return_index=True)[1], np.bincount(codes, counts).astype(float)


def dense_ranks(values: Array, rounding: float = _ROUNDING) -> Array:
    """The rank of each value among the distinct ones. A relative `rounding` is no difference."""
    order = np.argsort(values)
    ordered, ranks = values[order].astype(float, copy=False), np.zeros(len(values), dtype=np.int64)
    slack = rounding and rounding * np.abs(ordered).max(initial=0)
    ranks[order[1:]] = np.cumsum(ordered[1:] > ordered[:-1] + slack)
    return ranks
