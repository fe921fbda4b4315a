"""One joint mean and covariance that agree with the skewed marginals.

Skewness also moves a marginal's mean and variance away from EP's. A few strongly skewed
functionals are profiled to find theirs. In coordinates where EP's Gaussian is standard, let eⱼ be
their unit vectors. The least change that gives each of them its own mean and variance is

    mean + Σ μⱼ eⱼ,    covariance + Σ λⱼ eⱼeⱼᵀ,

for the μ and λ of two small ridge regressions. What is uncorrelated with all eⱼ stays as it is.

A profile is only as good as EP is for the rows that it leaves free. Where that is poor, no one
covariance fits all the profiles, and the moments are better taken from draws.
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

_DISTINCT = 0.97  # a functional that is more correlated than this with a matched one adds nothing
_RIDGE = 0.003  # keeps the profiles' own errors out of the difference of two like functionals
# A profile keeps EP's error in the rows that it leaves free. So the ridge grows by these times the
# square of its unexplained skewness: for the mean, which EP has nearly right, and for the variance.
_RIDGE_GROWTH = 2.0, 0.1
_LEAST_VARIANCE = 0.25  # no direction keeps less of EP's; the true change is nearly always a gain
_CANDIDATES = 256  # rows of a model without a coreset, and columns of a very wide one
_ROWS_EACH = 2  # rows that may be matched, for each coefficient


class Update(NamedTuple):
    """The mean gains `shift`, and the covariance `vectors` diag(`gains`) `vectors`ᵀ."""

    shift: Array
    vectors: Array  # (p, some)
    gains: Array

    def plus(self, other: Update) -> Update:
        """Both changes together."""
        vectors, gains = (
            np.hstack([self.vectors, other.vectors]),
            np.append(self.gains, other.gains),
        )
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
    """Functionals among which to look for strong skewness, with the skewness of each."""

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
    """The change that leaves p unknowns as they are."""
    return Update(np.zeros(p), np.empty((p, 0)), np.empty(0))


def update(skew: Skew, groups: list[Candidates]) -> Update:
    """The change to EP's moments that the skewed coefficients and rows call for."""
    return reconciled(skew, groups)[0]


def reconciled(skew: Skew, groups: list[Candidates]) -> tuple[Update, float]:
    """`update`, and its *conflict*: the largest share by which it misses the sd of a profile."""
    p = skew.core.space.design.shape[1]
    rows = [(group, _strongest(group, p)) for group in groups[1:]]
    # A profile keeps EP's error in the rest of the model. Where skewed rows mend that error, the
    # profile of a coefficient that is little skewed itself would only put that error back.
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
    profiled = skew.corrected(Dense(weights[kept]), skewness.take(kept)).profiles
    vectors, correlations = vectors.take(kept, axis=1), correlations[np.ix_(kept, kept)]
    for_mean, for_variance = (
        np.diag(_RIDGE + c * skewness.unexplained[kept] ** 2) for c in _RIDGE_GROWTH
    )
    shift = vectors @ np.linalg.solve(correlations + for_mean, profiled.mean)
    gains = np.linalg.solve(correlations**2 + for_variance, profiled.sd**2 - 1)
    root = symmetric_root(correlations)
    gains /= max(1.0, -np.linalg.eigvalsh(root * gains @ root)[0] / (1 - _LEAST_VARIANCE))
    conflict = np.abs(np.sqrt(1 + correlations**2 @ gains) / profiled.sd - 1).max()
    return Update(shift, vectors, gains), float(conflict)


def update_from_draws(coreset: Coreset, pool: Pool) -> Update:
    """The change that gives EP's Gaussian the moments of these draws of u."""
    mean, covariance = moments(*pool)
    variances, axes = np.linalg.eigh(covariance)
    return Update(coreset.root @ mean, coreset.root @ axes, variances - 1)


def _strongest(group: Candidates, p: int, least: float = STRONG) -> Array:
    """The positions of the candidates whose skewness exceeds `least`, the greatest first."""
    gross = group.skewness.gross
    return np.argsort(-gross, kind="stable")[: min(np.sum(gross > least), LARGE_BLOCK // p)]


def _distinct(correlations: Array, coefficients: int, most: int) -> Array:
    """In turn, up to `most` rows and then the coefficients, each unlike all that were taken.

    Rows come first since the remainder is a function of them. A level's coefficient is nearly its
    rows less the intercept, and matching a hundred such would put their error on the intercept.
    """
    kept: list[int] = []
    free = np.ones(len(correlations), dtype=bool)
    for span, limit in (slice(coefficients, None), most), (slice(0, coefficients), len(free)):
        while free[span].any() and len(kept) < limit:
            kept.append(span.start + int(free[span].argmax()))
            free &= np.abs(correlations[kept[-1]]) < _DISTINCT
    return np.array(kept)
