"""The small-sample rule that widens sandwich intervals when clusters are few or unequal.

A fit follows its largest clusters, so their residuals are too small, and so is the sandwich. It is
also noisy when few clusters make up most of it. The rule answers both faults:

    interval = estimate ± t(ν) × max(jackknife sd, sandwich sd).

The jackknife leaves out each of the G clusters in turn, by one Newton step: with the cluster's
score s and information H, the estimate moves by (V⁻¹ − H)⁻¹ s. The degrees of freedom ν are
Satterthwaite's, and differ from one linear combination l to another (Bell and McCaffrey 2002). A
cluster supplies the share lᵀVHVl / lᵀVl of its variance, and 1/ν is the sum of the squared shares,
with each eigenvalue λ of VH counted as λ/√(1 − λ). For G equal clusters that gives G − 1 for a
mean, and G − 2 for the difference of two halves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, stdtr, stdtrit

from ..design.base import Combinations, Design
from ..linalg.core import Covariance
from ..linalg.factorizations import scaled_root
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array
from .distributions import Distributions, Normals

# Smaller leverages add less than this to 1/ν, which moves a 95% bound by about 0.01 sd at most.
NEGLIGIBLE_LEVERAGE = 0.005
# A cluster that alone informs some direction has a leverage of 1 there, and a residual of 0. The
# cap keeps the jackknife from dividing one rounding error by another.
_MOST_LEVERAGE = 0.95


def inflation(leverages: Array, clusters: int) -> Array:
    """How many times the jackknife counts a score: 1 at a mean's leverage in equal clusters."""
    return (1 - 1 / clusters) / (1 - np.minimum(leverages, _MOST_LEVERAGE))


class SmallSampleRule(NamedTuple):
    """What the rule needs to know of a fit, to widen the interval of any linear combination."""

    bread: Array  # V
    jackknife: Array  # the jackknife's covariance
    directions: Array  # (unknowns, m): (lᵀd)² summed over a cluster's d is its share, times lᵀVl
    owners: Array  # (m,) the cluster of each direction, in ascending order
    design_df: int  # the most that ν can be: the clusters less the strata

    @classmethod
    def of(
        cls,
        bread: Array,
        meat: Array,
        scores: Array,
        information: Array,
        factors: Array,
        clusters: int,
        design_df: int,
    ) -> SmallSampleRule:
        """The rule, from the scores, information and factors nₕ/(nₕ − 1) of the larger clusters.

        `meat` is the jackknife's for the other clusters, and the plain sandwich's for these.
        """
        root = scaled_root(bread)
        leverages, axes = np.linalg.eigh(root.T @ information @ root)
        leverages = np.clip(leverages, 0.0, 1.0)
        along = np.einsum("gi,gik->gk", scores @ root, axes) * np.sqrt(factors)[:, None]
        axes = root @ axes
        plain, inflated = (
            np.einsum("gik,gk->gi", axes, part)
            for part in (along, along * inflation(leverages, clusters))
        )
        jackknife = bread @ meat @ bread + inflated.T @ inflated - plain.T @ plain
        # Centring in a stratum of nₕ clusters leaves nₕ − 1 degrees of freedom to them.
        losses = factors[:, None] * (1 - 1 / clusters) / (1 - np.minimum(leverages, _MOST_LEVERAGE))
        owners, kept = np.nonzero(leverages > NEGLIGIBLE_LEVERAGE)
        lengths = np.sqrt(leverages * np.sqrt(losses))[owners, kept]
        return cls(bread, jackknife, axes[owners, :, kept].T * lengths, owners, design_df)

    def marginals(
        self, functionals: Design, means: Array, variances: Array
    ) -> Iterator[tuple[Array, Distributions]]:
        """The distributions that intervals are read from, given the sandwich's variances."""
        for span in spans(len(means), LARGE_BLOCK // (len(self.bread) + len(self.owners))):
            ratios, df = self._widening(functionals.take(span), variances[span])
            batch = WidenedNormals(means[span], np.sqrt(variances[span]), ratios, df)
            yield np.arange(span.start, span.stop), batch

    def pivots(self, sandwich: Covariance, functionals: Design | None, count: int) -> Distributions:
        """The distributions of (truth − estimate)/sd for `count` functionals.

        Where the functionals are not known, each gets that of the median coefficient.
        """
        size = len(self.bread)
        rows = Combinations.selecting(np.arange(size), size) if functionals is None else functionals
        ratios, df = self._widening(rows, sandwich.variance(rows))
        if functionals is None:
            ratios, df = (np.full(count, np.median(values)) for values in (ratios, df))
        return WidenedNormals(np.zeros(count), np.ones(count), ratios, df)

    def _widening(self, functionals: Design, variances: Array) -> tuple[Array, Array]:
        """The sd that each interval is built on, over the sandwich's; and its ν."""
        ratios = functionals.row_forms(self.jackknife) / np.maximum(variances, 1e-300)
        return np.sqrt(np.maximum(ratios, 1.0)), self.df(functionals)

    def df(self, functionals: Design) -> Array:
        """The degrees of freedom ν of each linear combination: below 1 if one cluster sets it."""
        if not len(self.owners):
            return np.full(functionals.shape[0], float(self.design_df))
        shares = self._by_cluster(functionals.matvec(self.directions) ** 2)
        shares /= np.maximum(functionals.row_forms(self.bread), 1e-300)[:, None]
        return 1 / np.maximum(np.sum(shares**2, axis=1), 1 / self.design_df)

    def _by_cluster(self, values: Array) -> Array:
        """The sums of each row of (k, m) values over each cluster's directions."""
        return np.add.reduceat(values, np.unique(self.owners, return_index=True)[1], axis=1)

    def f_test(
        self, functionals: Design, distances: Array, statistic: float
    ) -> tuple[float, float]:
        """An F statistic of q constraints and its denominator's df, from their Wald statistic.

        The smaller of that statistic and the jackknife's is referred to Hotelling's T², whose
        degrees of freedom generalize ν (Tipton and Pustejovsky 2015). One constraint gives the t.
        """
        q = len(distances)
        bread, jackknife = (
            functionals.matvec(functionals.matvec(matrix).T)
            for matrix in (self.bread, self.jackknife)
        )
        whiten = np.linalg.pinv(scaled_root(bread), rcond=0.0)
        white = whiten @ distances
        by_jackknife = float(white @ np.linalg.pinv(whiten @ jackknife @ whiten.T) @ white)
        directions = whiten @ functionals.matvec(self.directions)
        shares = (directions[:, self.owners == owner] for owner in np.unique(self.owners))
        noise = sum(np.sum(d * d) ** 2 + np.sum((d.T @ d) ** 2) for d in shares) / (q * (q + 1))
        df = max(1 / max(noise, 1 / self.design_df), q)
        return float(min(statistic, by_jackknife) * (df - q + 1) / (df * q)), float(df - q + 1)


class WidenedNormals(Distributions):
    """Estimates with a sandwich `sd`, whose tails are those of mean + ratio × sd × t(df)."""

    def __init__(self, mean: Array, sd: Array, ratios: Array, df: Array) -> None:
        super().__init__(mean, sd)
        self._ratios, self._df = ratios[:, None], np.maximum(df, 1.0)[:, None]

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        t, df = y / self._ratios, self._df
        below, above = (np.log(np.maximum(stdtr(df, side * t), 1e-308)) for side in (1, -1))
        constant = np.log(self._ratios * np.sqrt(df)) + betaln(df / 2, 0.5)
        return below, above, -(df + 1) / 2 * np.log1p(t * t / df) - constant

    def shape(self) -> tuple[Array, Array]:
        df = self._df[:, 0]
        return 0 * df, np.divide(6, df - 4, out=np.full(len(df), np.inf), where=df > 4)

    def ppf(self, q: Array) -> Array:
        return self.mean + self.sd * self._ratios * stdtrit(self._df, q)

    def probit_sd(self) -> Array:
        return Normals(self.mean[:, 0], self.sd[:, 0]).probit_sd()
