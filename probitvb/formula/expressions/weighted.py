"""Computes statistics of values that each stand for `counts` observations, without repeating them.

`counts` is None where every value stands for one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...utils.types import Array


def total(x: Array, counts: Array | None) -> float:
    """Return the number of observations."""
    return len(x) if counts is None else float(counts.sum())


def mean(x: Array, counts: Array | None) -> Array:
    """Return the mean of each column."""
    return np.average(x, axis=0, weights=counts)


def root_mean_square(x: Array, counts: Array | None, ddof: float) -> Array:
    """Return √(Σ count · x² / (observations − ddof)) by column: the sd, if `x` is centred."""
    squares = np.sum(x**2, axis=0) if counts is None else counts @ x**2
    return np.sqrt(squares / (total(x, counts) - ddof))


def quantiles(x: Array, counts: Array | None, probabilities: ArrayLike) -> Array:
    """Return R's default (type 7) quantiles of the repeated values.

    Lay the N sorted observations along [0, N], one unit each. The quantile at q is their average
    over the unit that starts at (N − 1) q, which holds for fractional counts too. At 0 and 1 it
    is the least and the greatest value, however small their counts.
    """
    if counts is None:
        return np.quantile(x, np.asarray(probabilities))
    order = np.argsort(x)
    x, ends = x[order], np.cumsum(counts[order])
    width = min(1.0, ends[-1])
    values = []
    for start in (ends[-1] - width) * np.ravel(probabilities):
        first, last = np.minimum(np.searchsorted(ends, [start, start + width], "right"), len(x) - 1)
        beyond = (start + width - ends[first:last]) / width  # the share of the unit past each step
        values.append(x[first] + beyond @ np.diff(x[first : last + 1]))
    shares = np.asarray(probabilities)
    return np.select([shares == 0, shares == 1], [x[0], x[-1]], np.reshape(values, shares.shape))
