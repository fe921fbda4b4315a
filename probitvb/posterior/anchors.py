"""One joint mean and covariance that agree with the corrected marginals.

A few strongly skewed functionals, the *anchors*, are walked. Where EP's Gaussian is standard, let
eⱼ be their unit vectors. The least change that gives each its own mean and variance moves the mean
by Σ μⱼeⱼ and the covariance by Σ λⱼeⱼeⱼᵀ. What is uncorrelated with all anchors stays as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..blocks import LARGE_BLOCK, spans
from ..design.base import Dense, Design
from ..design.combinations import Combinations
from .linalg import symmetric_root
from .remainder import Skewness
from .skew import STRONG, Skew

_DISTINCT = 0.97  # a row that is more correlated than this with an anchor adds nothing to it
_RIDGE = 0.003  # keeps the walks' own errors out of the difference of two like anchors
_LEAST_VARIANCE = 0.25  # no direction keeps less of EP's; the true change is nearly always a gain
_CANDIDATES = 256  # rows of a model without a sketch, and columns of a very wide one
_ROWS_EACH = 2  # rows that may be anchors, for each coefficient


class Update(NamedTuple):
    """The mean gains `shift`, and the covariance `vectors` diag(`gains`) `vectors`ᵀ."""

    shift: Array
    vectors: Array  # (p, anchors)
    gains: Array

    def variance(self, functionals: Design) -> Array | float:
        if not len(self.gains):
            return 0.0
        step = LARGE_BLOCK // len(self.gains)
        parts = (functionals.take(span) for span in spans(functionals.shape[0], step))
        return np.concatenate([[], *(f.matvec(self.vectors) ** 2 @ self.gains for f in parts)])

    def covariance(self, functionals: Design) -> Array | float:
        if not len(self.gains):
            return 0.0
        loadings = functionals.matvec(self.vectors)
        return loadings * self.gains @ loadings.T


class Candidates(NamedTuple):
    functionals: Design
    skewness: Skewness


def candidates(skew: Skew) -> tuple[Candidates, Candidates]:
    """The coefficients, and the rows, among which to look for skew."""
    space, remainder = skew.core.space, skew.remainder
    n, p = space.design.shape
    columns = np.arange(min(p, _CANDIDATES) if p > 4 * n else p)
    rows: Design
    if skew.sketch:
        rows = skew.sketch.design
    else:
        # In a wide model a row is skewed by its own term, whose moments EP has matched already.
        widest = np.argsort(-remainder.variance, kind="stable")
        distinct = np.diff(remainder.variance[widest], prepend=np.inf) < -1e-9
        chosen = widest[distinct][:_CANDIDATES]
        rows = Dense(np.empty((0, p))) if space.wide else space.design.take(chosen)
    coefficients = Combinations.selecting(columns, p)
    return (
        Candidates(coefficients, skew.skewness(coefficients)),
        Candidates(rows, skew.skewness(rows)),
    )


def no_update(p: int) -> Update:
    return Update(np.zeros(p), np.empty((p, 0)), np.empty(0))


def update(skew: Skew, coefficients: Candidates, rows: Candidates) -> Update:
    """The change to EP's moments that the anchors among these candidates call for."""
    p = skew.core.space.design.shape[1]
    first, second = (_strongest(group, p) for group in (coefficients, rows))
    if not len(first) + len(second):
        return no_update(p)
    pairs = (coefficients, first), (rows, second)
    weights = np.vstack([group.functionals.take(k).dense() for group, k in pairs if len(k)])
    skewness = Skewness(*np.hstack([group.skewness.take(k) for group, k in pairs]))
    vectors = skew.core.times(weights.T)
    sds = np.sqrt(np.einsum("kp,pk->k", weights, vectors))
    vectors /= sds
    correlations = weights @ vectors / sds[:, None]
    kept = _distinct(correlations, len(first), _ROWS_EACH * p)
    found = skew.corrected(Dense(weights[kept]), skewness.take(kept)).profiles
    vectors, correlations = vectors.take(kept, axis=1), correlations[np.ix_(kept, kept)]
    ridge = _RIDGE * np.eye(len(kept))
    shift = vectors @ np.linalg.solve(correlations + ridge, found.mean)
    gains = np.linalg.solve(correlations**2 + ridge, found.sd**2 - 1)
    root = symmetric_root(correlations)
    loss = -np.linalg.eigvalsh(root * gains @ root)[0]
    return Update(shift, vectors, gains / max(1.0, loss / (1 - _LEAST_VARIANCE)))


def _strongest(group: Candidates, p: int) -> Array:
    gross = group.skewness.gross
    return np.argsort(-gross, kind="stable")[: min(np.sum(gross > STRONG), LARGE_BLOCK // p)]


def _distinct(correlations: Array, sure: int, most: int) -> Array:
    """The `sure` first, and in turn up to `most` others that are unlike all before them."""
    kept = list(range(sure))
    free = (np.abs(correlations[:sure]) < _DISTINCT).all(axis=0)
    while free.any() and len(kept) < sure + most:
        kept.append(int(free.argmax()))
        free &= np.abs(correlations[kept[-1]]) < _DISTINCT
    return np.array(kept)
