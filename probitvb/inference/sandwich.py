"""Sandwich standard errors and intervals, for sampling weights, clusters and strata.

The weighted likelihood gives the estimate, and a covariance V that would be right if the rows were
independent and the weights were counts. The covariance that holds without that is V (B + S⁻¹) V,
for the prior covariance S and

    B = Σₕ nₕ/(nₕ − 1) Σᵢ (sₕᵢ − s̄ₕ)(sₕᵢ − s̄ₕ)ᵀ,

where sₕᵢ is the weighted score of cluster i among the nₕ of stratum h (Binder 1983). Without
strata the scores are not centred, since their sum is nearly zero. A stratum of one cluster is not
centred either, and has a factor of 1. The sds come from this covariance. The intervals are wider,
by the rule in `small_sample`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import ROWS, Combinations, Design
from ..errors import OptionError
from ..linalg.factorizations import scaled_root
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array
from .ep.solver import EP
from .likelihoods import Binary, Ordered
from .posterior import HYPER_DRAWS, Batches, Posterior
from .problem import Problem
from .small_sample import NEGLIGIBLE_LEVERAGE, SmallSampleRule, inflation

# The clusters of greatest leverage get an information matrix each: as many as fit in one large
# block of memory, within these limits. Beyond the upper one, a t quantile is a normal's to 0.5%.
_FEWEST_TRACKED, _MOST_TRACKED = 16, 256
_STEP = 1e-4  # of a central difference in the linear predictor, whose error is then about 1e-8


def require_sandwich(problem: Problem) -> None:
    """Refuse a model that has no residuals to estimate a sandwich from."""
    n, p = problem.design.shape
    if p >= n:
        other = "" if problem.sampled else ", or model the clusters with (1 | g)"
        raise OptionError(
            f"sampling_weights=, cluster= and strata= need more rows than coefficients, but the "
            f"model has {p:,} for {n:,} rows: a sandwich is estimated from residuals, and it has "
            f"none to spare. Use fewer terms{other}."
        )


class SamplingDesign(NamedTuple):
    """How the clusters were drawn. Without strata there is one, which is not centred."""

    clusters: Array  # (cells,) the cluster of each cell, numbered from 0
    strata: Array  # (clusters,) the stratum of each cluster
    factors: Array  # (strata,) nₕ/(nₕ − 1)
    centring: Array  # (strata,) 1/nₕ, which turns a stratum's sum into the mean to subtract
    df: int

    @classmethod
    def of(cls, problem: Problem) -> SamplingDesign:
        assert problem.clusters is not None
        clusters = problem.clusters
        strata = np.zeros(clusters.max() + 1, dtype=np.intp)
        sizes, centring = np.array([len(strata)]), np.zeros(1)
        if problem.strata is not None:
            strata[clusters], sizes = problem.strata.codes, problem.strata.sizes
            centring = (sizes > 1) / sizes
        freedom = np.maximum(sizes - 1, 1)
        df = max(min(freedom.sum(), len(strata) - 1), 1)
        return cls(clusters, strata, sizes / freedom, centring, int(df))


class _Derivatives(NamedTuple):
    """The derivatives of each cell's weighted log likelihood."""

    slope: Array  # in its linear predictor
    curvature: Array  # minus the second derivative there
    cut_slopes: Array  # (cells, cutpoints − 1) in each cutpoint after the first
    cut_inputs: Array  # the same shape: their information with the predictor, over the predictor's


def _derivatives(
    mean: Array, x: Array, offset: Array, categories: Array, counts: Array
) -> _Derivatives:
    """The derivatives for a block of cells, at the posterior mean."""
    n, p = x.shape
    linear, cuts = x @ mean[:p] + offset, np.append(0.0, mean[p:])
    if len(cuts) == 1:
        slope, _, curvature, _ = Binary(2.0 * categories - 1).moments(linear)
        return _Derivatives(counts * slope, counts * curvature, *np.empty((2, n, 0)))
    likelihood = Ordered(categories, cuts)
    slope, _, curvature, _ = likelihood.moments(linear)
    cut_slopes = counts[:, None] * _cut_slopes(likelihood, linear)
    change = _cut_slopes(likelihood, linear - _STEP) - _cut_slopes(likelihood, linear + _STEP)
    cut_inputs = np.clip(change / (2 * _STEP * np.maximum(curvature, 1e-100)[:, None]), -1, 0)
    return _Derivatives(counts * slope, counts * curvature, cut_slopes, cut_inputs)


def _cut_slopes(likelihood: Ordered, linear: Array) -> Array:
    """The derivative of one observation of each cell in each cutpoint after the first."""
    lower, upper = (slopes[:, None] for slopes in likelihood.bound_slopes(linear))
    above = likelihood.categories[:, None] - np.arange(1, len(likelihood.cuts))
    return lower * (above == 1) + upper * (above == 0)


def _summed(keys: Array, values: Array) -> tuple[Array, Array]:
    """The distinct keys, and the sum of the rows of `values` for each."""
    distinct, which = np.unique(keys, return_inverse=True)
    members = sparse.csc_matrix((np.ones(len(keys)), which, np.arange(len(keys) + 1)))
    return distinct, members @ values


@dataclass
class _Sums:
    """The sums over a block of cells. Blocks add up in any order, and so on any worker."""

    matrices: Array  # two sums of outer products of scores, then each tracked cluster's information
    scores: list[tuple[Array, Array]]  # keys and their sums of scores; a key may be in several

    def __add__(self, other: _Sums) -> _Sums:
        total = _Sums(self.matrices + other.matrices, self.scores + other.scores)
        # Merging only when the list has doubled keeps the whole cost linear in the cells.
        first, *later = (len(keys) for keys, _ in total.scores)
        if sum(later) > first:
            total.scores = [total.merged()]
        return total

    def __radd__(self, zero: int) -> _Sums:
        return self

    def merged(self) -> tuple[Array, Array]:
        """Each key once, with its whole sum."""
        return _summed(*map(np.concatenate, zip(*self.scores, strict=True)))


def _block_leverages(mean: Array, bread: Array, x: Array, *cells: Array) -> Array:
    """The leverage of each cell of a block: its information times its predictor's variance."""
    _, curvature, _, cut_inputs = _derivatives(mean, x, *cells)
    inputs = np.hstack([x, cut_inputs])
    return curvature * np.einsum("ij,ij->i", inputs @ bread, inputs)


def _block_sums(
    mean: Array, tracked: int, x: Array, keys: Array, slots: Array, pooled: Array, *cells: Array
) -> _Sums:
    """The sums over one block.

    A cell's score is added under its key, and its information in its slot unless that is −1. Its
    score's outer product enters the first two matrices with the two weights in `pooled`.
    """
    slope, curvature, cut_slopes, cut_inputs = _derivatives(mean, x, *cells)
    scores = np.hstack([x * slope[:, None], cut_slopes])
    matrices = np.zeros((2 + tracked, scores.shape[1], scores.shape[1]))
    if pooled.any():
        matrices[:2] = [(scores.T * weights) @ scores for weights in pooled.T]
    order = np.argsort(slots, kind="stable")[np.count_nonzero(slots < 0) :]
    inputs = np.hstack([x[order], cut_inputs[order]]) * np.sqrt(curvature[order, None])
    present, starts = np.unique(slots[order], return_index=True)
    for slot, rows in zip(present, np.split(inputs, starts)[1:], strict=True):
        matrices[2 + slot] = rows.T @ rows
    return _Sums(matrices, [_summed(keys, scores)])


def _prior_precision(problem: Problem) -> Array:
    """S⁻¹. Each cutpoint, which is its offset less the intercept, has the intercept's prior."""
    p, size = problem.unknowns.p, problem.unknowns.size
    precision = np.pad(problem.prior.inverse()[0], (0, size - p))
    later = np.eye(size)[p:]
    later[:, 0] = -1
    return precision + later.T @ later * precision[0, 0]


def _weights(design: SamplingDesign, leverages: Array, size: int) -> tuple[Array, Array]:
    """The clusters to track; and each cluster's weight in B, beside what the jackknife adds to it.

    The jackknife treats tracked clusters in full, later. The leverage of any other is taken to be
    spread evenly over the directions that its cells can span.
    """
    room = int(np.clip(LARGE_BLOCK // size**2, _FEWEST_TRACKED, _MOST_TRACKED))
    tracked = np.flatnonzero(leverages > NEGLIGIBLE_LEVERAGE)
    tracked = tracked[np.argsort(-leverages[tracked], kind="stable")[:room]]
    spanned = np.minimum(np.bincount(design.clusters), size)
    weights = np.repeat(design.factors[design.strata, None], 2, axis=1)
    weights[:, 1] *= inflation(leverages / spanned, len(leverages)) ** 2 - 1
    weights[tracked, 1] = 0.0
    return tracked, weights


def sandwich(problem: Problem, posterior: Posterior) -> SandwichPosterior:
    """The sandwich of a weighted fit, in two passes over the design's blocks. O(np²)."""
    design, size, mean = SamplingDesign.of(problem), problem.unknowns.size, posterior.mean
    clusters, count, likelihood = design.clusters, len(design.strata), problem.likelihood
    bread = posterior.covariance(Combinations.selecting(np.arange(size), size))
    cells = problem.offset, likelihood.categories, likelihood.each_count()
    measure = partial(_block_leverages, mean, bread)
    leverages = np.bincount(clusters, problem.design.stack(ROWS, measure, *cells))
    tracked, weights = _weights(design, leverages, size)
    slots = np.full(count, -1, dtype=np.int16)
    slots[tracked] = np.arange(len(tracked))

    # A cluster of one cell is complete within its block, so only its stratum's sum need be kept.
    pooled = (np.bincount(clusters) == 1) & (slots < 0)
    keys = np.where(pooled, count + design.strata, np.arange(count))[clusters]
    along = keys, slots[clusters], (weights * pooled[:, None])[clusters], *cells
    total = problem.design.total(ROWS, partial(_block_sums, mean, len(tracked)), *along)
    sums: _Sums = np.asarray(total).item()

    present, scores = sums.merged()
    listed = present[present < count]
    strata = np.append(design.strata[listed], present[len(listed) :] - count)
    totals = _summed(strata, scores)[1]
    means = totals * design.centring[:, None]
    meat, extra = (
        pooled_part + (scores[: len(listed)].T * weight) @ scores[: len(listed)]
        for pooled_part, weight in zip(sums.matrices[:2], weights[listed].T, strict=True)
    )
    meat += _prior_precision(problem) - (totals.T * design.factors) @ means
    centred = scores[np.searchsorted(present, tracked)] - means[design.strata[tracked]]
    rule = SmallSampleRule.of(
        bread, meat + extra, centred, sums.matrices[2:], weights[tracked, 0], count, design.df
    )
    return SandwichPosterior(problem, mean, bread @ meat @ bread, rule)


class SandwichPosterior(Posterior):
    """The coefficients and any cutpoints, with a sandwich covariance.

    Moments, draws and predicted probabilities are those of the normal distribution. Intervals and
    tail areas are wider, as `rule` says.
    """

    kind = "normal"
    rule: SmallSampleRule

    def __init__(
        self, problem: Problem, mean: Array, covariance: Array, rule: SmallSampleRule
    ) -> None:
        self._mean, self._covariance, self.rule = mean, covariance, rule
        self._rows, self._cuts = len(problem.likelihood), problem.unknowns.cuts

    def arrays(self) -> dict[str, Any]:
        return {"mean": self._mean, "covariance": self._covariance, "rule": self.rule._asdict()}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        if "rule" in arrays:
            rule = SmallSampleRule(**arrays["rule"])
        else:  # a file of format 2 holds neither the rule nor the V that it is made from
            rule = sandwich(problem, EP().run(problem).posterior).rule
        return cls(problem, arrays["mean"], arrays["covariance"], rule)

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def is_gaussian(self) -> bool:
        return True

    def variance(self, functionals: Design) -> Array:
        return np.maximum(functionals.row_forms(self._covariance), 0.0)

    def covariance(self, functionals: Design) -> Array:
        return functionals.matvec(functionals.matvec(self._covariance).T)

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        if noise:  # the latent's noise is added for a predicted probability, which is not widened
            return super().marginals(functionals, means, noise)
        return self.rule.marginals(functionals, means, self.variance(functionals))

    @cached_property
    def _root(self) -> Array:
        return scaled_root(self._covariance)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        for span in spans(size, LARGE_BLOCK // self._rows):
            noise = rng.standard_normal((len(self._mean), span.stop - span.start))
            block = self._mean[:, None] + self._root @ noise
            # The cutpoints of a rare category could otherwise cross.
            block[self._cuts] = np.maximum.accumulate(block[self._cuts].clip(0), axis=0)
            yield block

    @property
    def hyper_draws(self) -> Array:
        return np.hstack(
            [block[self._cuts] for block in self.draws(HYPER_DRAWS, np.random.default_rng(0))]
        )
