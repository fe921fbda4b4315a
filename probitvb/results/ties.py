"""Leave-one-out probabilities that can be sorted into bins.

Leaving out an event lowers its own prediction a little. So rows that are otherwise alike would be
sorted by their own outcome, and give bins of events alone and bins of none. Here they are tied.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._typing import Array
from ..design.labels import combined
from .fit import Fit
from .leave_out import held_out
from .units import cell_counts

# A set of identical rows is large if it has this many observations or this share of them all:
# about a bin, or half of one.
_LARGE, _LARGE_SHARE = 30, 0.05
_MANY_LEVELS = 20  # a term with more columns than this acts as a grouping does
# On the probit scale. EP's cavities keep a trace of their own outcome, of up to 0.2 where the rest
# of a small set all agree. Ties cost only detail: a run spans 0.12 in probability or less.
_NEAR, _SPAN = 0.25, 0.3


def _identical(fit: Fit, among: Array) -> Array:
    """A number from 0 for each cell, shared by those that are equal in the unknowns `among`."""
    rows, weights = fit.training.rows, np.random.default_rng(0).standard_normal(len(among))
    return pd.factorize((fit.linear(rows).matvec(weights * among) + rows.offset).round(9))[0]


def _averaged(p: Array, counts: Array, sets: Array) -> Array:
    sums = np.column_stack([np.bincount(sets, counts * column) for column in p.T])
    return (sums / np.bincount(sets, counts)[:, None])[sets]


def _near(sets: Array, p: Array) -> Array:
    """The sets, divided into runs of nearly equal predictions."""
    level = p @ np.linspace(0, 1, p.shape[1])
    order = np.lexsort((level, sets))
    scores = ndtri(np.clip(level[order], 1e-15, 1 - 1e-15))
    starts = np.r_[True, (np.diff(scores) > _NEAR) | (np.diff(sets[order]) > 0)]
    runs = np.cumsum(starts) - 1
    pieces = ((scores - scores[starts][runs]) / _SPAN).astype(np.intp)
    return combined([runs, pieces], sort=False)[np.argsort(order)]


def tied_probabilities(fit: Fit, flexible: bool) -> Array:
    """(cells, categories), averaged over identical rows.

    That average has seen all their outcomes, and would flatter a `flexible` model that follows each
    of many small sets, such as one child's visits. There a row is tied instead to the rows of other
    sets that are in its position: with its other predictors, and nearly its prediction.
    """
    p, counts = np.exp(held_out(fit).logs), cell_counts(fit.training)
    sets = _identical(fit, np.ones(fit.unknowns.size))
    tied = _averaged(p, counts, sets)
    if not flexible:
        return tied
    terms, shared = fit.training.spec.encoder.column_terms, np.zeros(fit.unknowns.size)
    shared[: len(terms)] = np.bincount(terms)[terms] <= _MANY_LEVELS
    small = (np.bincount(sets, counts) < min(_LARGE, _LARGE_SHARE * counts.sum()))[sets]
    if small.any():
        runs = _near(_identical(fit, shared)[small], p[small])
        tied[small] = _averaged(p[small], counts[small], runs)
    return tied
