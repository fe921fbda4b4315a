"""One joint mean and covariance that agree with the corrected marginals.

A few strongly skewed functionals, the *anchors*, are walked. Where EP's Gaussian is standard, let
eⱼ be their unit vectors. The least change that gives each its own mean and variance moves the mean
by Σ μⱼeⱼ and the covariance by Σ λⱼeⱼeⱼᵀ. What is uncorrelated with all anchors stays as it is.

A walk is only as good as EP is for the rows that it leaves free. Where it is off, no one
covariance fits all the walks, and the moments are better taken from draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....design.base import Combinations, Dense, Design
from ....linalg.factorizations import symmetric_root
from ....utils.memory import LARGE_BLOCK, spans
from ....utils.types import Array
from ...distributions import moments
from .coreset import Coreset
from .importance import Pool
from .marginals import STRONG, Skew
from .remainder import Skewness

_DISTINCT = 0.97  # a functional that is more correlated than this with an anchor adds nothing
_RIDGE = 0.003  # keeps the walks' own errors out of the difference of two like anchors
# A walk keeps EP's error in the rows that it leaves free, so the ridge grows by these times the
# square of its `loose` skewness: for the mean, which EP has nearly right, and for the variance.
# Of 0 to 2, they did best over 17 separated, sparse and tiny models.
_LOOSE = 2.0, 0.1
_LEAST_VARIANCE = 0.25  # no direction keeps less of EP's; the true change is nearly always a gain
_CANDIDATES = 256  # rows of a model without a coreset, and columns of a very wide one
_ROWS_EACH = 2  # rows that may be anchors, for each coefficient


class Update(NamedTuple):
    """The mean gains `shift`, and the covariance `vectors` diag(`gains`) `vectors`ᵀ."""

    shift: Array
    vectors: Array  # (p, anchors)
    gains: Array

    def plus(self, other: Update) -> Update:
        """Both changes together."""
        vectors, gains = np.hstack([self.vectors, other.vectors]), np.append(self.gains, other.gains)
        return Update(self.shift + other.shift, vectors, gains)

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


def candidates(skew: Skew) -> list[Candidates]:
    """Where to look for skew: the coefficients, and the rows."""
    space, terms = skew.core.space, skew.remainder
    n, p = space.design.shape
    selected = Combinations.selecting(np.arange(min(p, _CANDIDATES) if p > 4 * n else p), p)
    coefficients, chosen = Candidates(selected, skew.skewness(selected)), np.arange(len(terms))
    if not skew.coreset:
        chosen = skew.nearest_rows(selected.take(_strongest(coefficients, p)))
        if not space.wide:
            widest = np.unique(-terms.variance.round(9), return_index=True)[1]
            chosen = np.concatenate([chosen, widest[:_CANDIDATES]])
        chosen = np.unique(chosen)
    if not len(chosen):
        return [coefficients]
    rows = (skew.coreset.design if skew.coreset else space.design).take(chosen)
    skewness = skew.skewness(rows)
    # EP has matched the moments that a row's own observation gives it.
    shared = np.flatnonzero(skewness.gross - terms.own_skewness[chosen] > STRONG / 2)
    return [coefficients, Candidates(rows.take(shared), skewness.take(shared))]


def no_update(p: int) -> Update:
    return Update(np.zeros(p), np.empty((p, 0)), np.empty(0))


def update(skew: Skew, groups: list[Candidates]) -> Update:
    """The change to EP's moments that the anchors among coefficients and rows call for."""
    return reconciled(skew, groups)[0]


def reconciled(skew: Skew, groups: list[Candidates]) -> tuple[Update, float]:
    """`update`, and its *conflict*: the largest share by which it misses the sd of a walk."""
    p = skew.core.space.design.shape[1]
    rows = [(group, _strongest(group, p)) for group in groups[1:]]
    # A walk keeps EP's error in the rest of the model. Where rows are the anchors that mend it, the
    # walk of a coefficient that is little skewed itself would only put that error back.
    least = 2 * STRONG if any(len(k) for _, k in rows) else STRONG
    pairs = [(groups[0], _strongest(groups[0], p, least)), *rows]
    if not any(len(k) for _, k in pairs):
        return no_update(p), 0.0
    weights = np.vstack([group.functionals.take(k).dense() for group, k in pairs if len(k)])
    skewness = Skewness(*np.hstack([group.skewness.take(k) for group, k in pairs]))
    vectors = skew.core.times(weights.T)
    sds = np.sqrt(np.einsum("kp,pk->k", weights, vectors))
    vectors /= sds
    correlations = weights @ vectors / sds[:, None]
    kept = _distinct(correlations, len(pairs[0][1]), _ROWS_EACH * p)
    found = skew.corrected(Dense(weights[kept]), skewness.take(kept)).profiles
    vectors, correlations = vectors.take(kept, axis=1), correlations[np.ix_(kept, kept)]
    for_mean, for_variance = (np.diag(_RIDGE + c * skewness.loose[kept] ** 2) for c in _LOOSE)
    shift = vectors @ np.linalg.solve(correlations + for_mean, found.mean)
    gains = np.linalg.solve(correlations**2 + for_variance, found.sd**2 - 1)
    root = symmetric_root(correlations)
    gains /= max(1.0, -np.linalg.eigvalsh(root * gains @ root)[0] / (1 - _LEAST_VARIANCE))
    conflict = np.abs(np.sqrt(1 + correlations**2 @ gains) / found.sd - 1).max()
    return Update(shift, vectors, gains), float(conflict)


def update_from_draws(coreset: Coreset, pool: Pool) -> Update:
    """The change that gives EP's Gaussian the moments of these draws of u."""
    mean, covariance = moments(*pool)
    variances, axes = np.linalg.eigh(covariance)
    return Update(coreset.root @ mean, coreset.root @ axes, variances - 1)


def _strongest(group: Candidates, p: int, least: float = STRONG) -> Array:
    gross = group.skewness.gross
    return np.argsort(-gross, kind="stable")[: min(np.sum(gross > least), LARGE_BLOCK // p)]


def _distinct(correlations: Array, coefficients: int, most: int) -> Array:
    """In turn, up to `most` rows and then the coefficients, each unlike all that were taken.

    Rows come first since the remainder is a function of them. A level's coefficient is nearly its
    rows less the intercept, and a hundred such anchors would put their error on the intercept.
    """
    kept: list[int] = []
    free = np.ones(len(correlations), dtype=bool)
    for span, limit in (slice(coefficients, None), most), (slice(0, coefficients), len(free)):
        while free[span].any() and len(kept) < limit:
            kept.append(span.start + int(free[span].argmax()))
            free &= np.abs(correlations[kept[-1]]) < _DISTINCT
    return np.array(kept)
