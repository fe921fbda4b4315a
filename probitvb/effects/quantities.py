"""The posterior quantiles of reported numbers, from their values at draws of the unknowns.

A bound that is read off S draws is uncertain by 2.7/√S sds. But nearly every effect is close to an
increasing function of one linear functional, its *guide*, whose exact distribution the posterior
knows. The draws need then only trace that function, by the sorted values against the sorted
guides, and it carries the guide's exact quantiles over. For a number g(ℓ) with the guide ℓ,

    quantile of g(ℓ) = g(quantile of ℓ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..inference.distributions import Distributions
from ..inference.posterior import Posterior, normal_batches
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array
from .parameters import WhiteBasis

# Sorted draws are averaged in bins this wide in their normal scores. With straight lines between
# the bins, a quantile function of curvature c is then off by at most 0.007 c.
_BIN = 0.2
_LEAST_IN_BIN = 4  # draws in the outermost bins
# The least correlation with a guide at which it surely takes out more noise than it adds.
_CLOSE = 0.9
# Times 1/√S, the Kolmogorov distance that 2% of samples exceed. A guide whose stated distribution
# is further from its own draws is only an approximation, and is not used.
_DISTANCE = 1.5


@dataclass(frozen=True)
class Quantities:
    """The posteriors of k numbers. Each quantile function is a broken line through knots."""

    mean: Array
    sd: Array
    knots: Array  # (k, m) increasing values
    scores: Array  # (k, m) Φ⁻¹ of the probability below each
    size: int  # of the draws
    # A sandwich's draws are normal, and its intervals wider: these give the scores to read off.
    pivots: Distributions | None = None

    def normal_scores(self, q: Array) -> Array:
        """Return the normal scores of the draws at which the quantiles at q lie, (k, len(q))."""
        if self.pivots is not None:
            return self.pivots.ppf(q[None])
        return np.broadcast_to(ndtri(q), (len(self.mean), len(q)))

    def quantiles(self, q: Array) -> Array:
        """Return the quantiles at probabilities q, as (k, len(q))."""
        z = self.normal_scores(q)
        return np.column_stack([_along(self.scores, self.knots, at, "left") for at in z.T])

    def tail_areas(self) -> Array:
        """Return twice the smaller of P(≤ 0) and P(≥ 0)."""
        zero = np.zeros(len(self.mean))
        below, above = (_along(self.knots, self.scores, zero, side) for side in ("right", "left"))
        score = np.minimum(below, -above)
        if self.pivots is None:
            return np.minimum(2 * ndtr(score), 1.0)
        return np.minimum(2 * np.exp(self.pivots.log_tails(score[:, None])[0][:, 0]), 1.0)


def _along(x: Array, y: Array, at: Array, side: str) -> Array:
    """Evaluate each row's line through (x, y) at one point; if vertical there, on that side."""
    m, rows = x.shape[1], np.arange(len(x))
    passed = np.sum(x < at[:, None] if side == "left" else x <= at[:, None], axis=1)
    # Past the last knot, the slope is that of the outer quarter: the last few are too noisy.
    first = np.where(passed == m, m - 1 - m // 4, np.maximum(passed - 1, 0))
    second = np.where(passed == 0, m // 4, np.minimum(passed, m - 1))
    run, rise = x[rows, second] - x[rows, first], y[rows, second] - y[rows, first]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        line = y[rows, first] + (at - x[rows, first]) / run * rise
    return np.where(run == 0, np.where(passed == 0, -np.inf, np.inf), line)


def _bin_starts(scores: Array) -> Array:
    """Return where each bin starts among sorted draws that have these normal scores."""
    inner = np.searchsorted(scores, np.arange(-5, 5, _BIN))
    inner = inner[(inner >= _LEAST_IN_BIN) & (inner <= len(scores) - _LEAST_IN_BIN)]
    return np.unique(np.r_[0, inner])


def _bin_means(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts, axis=-1) / np.diff(np.r_[starts, values.shape[-1]])


def _guided_scores(
    posterior: Posterior, basis: WhiteBasis, values: Array, normal: Array, starts: Array
) -> Array:
    """Return the normal scores of the sorted values' bins: the guide's, where there is one."""
    size, plain = len(normal), _bin_means(normal, starts)
    ranked, scores = np.empty_like(values), np.tile(plain, (len(values), 1))
    np.put_along_axis(ranked, np.argsort(values, axis=1), normal, axis=1)
    directions = ranked @ basis.coordinates.T / size
    close = np.flatnonzero(np.linalg.norm(directions, axis=1) > _CLOSE)
    if not len(close):
        return scores
    guides = _bin_means(np.sort(directions[close] @ basis.coordinates, axis=1), starts)
    functionals, offsets = basis.functionals(directions[close])
    means = functionals.matvec(posterior.mean) + offsets
    exact = np.empty_like(guides)
    if posterior.is_gaussian:
        batches = normal_batches(np.arange(len(means)), means, posterior.variance(functionals))
    else:
        batches = posterior.marginals(functionals, means, 0.0)
    for k, marginals in batches:
        below, above = marginals.log_tails(guides[k])
        exact[k] = np.where(below < above, 1, -1) * ndtri(np.exp(np.minimum(below, above)))
    agrees = np.abs(ndtr(exact) - ndtr(plain)).max(axis=1) < _DISTANCE / np.sqrt(size)
    agrees &= np.isfinite(exact).all(axis=1)
    scores[close[agrees]] = exact[agrees]
    return scores


def summarized(values: Array, posterior: Posterior, basis: WhiteBasis | None) -> Quantities:
    """Summarize (k, S) values at draws, which are those of `basis` if there is one."""
    k, size = values.shape
    normal = ndtri((np.arange(size) + 0.5) / size)
    smooth = posterior.inclusion is None  # bins would blur the edges of a point mass
    starts = _bin_starts(normal) if smooth else np.arange(size)
    mean, sd, knots = np.empty(k), np.empty(k), np.empty((k, len(starts)))
    scores = np.broadcast_to(_bin_means(normal, starts), knots.shape)
    if basis is not None and smooth:
        scores = scores.copy()
    for span in spans(k, LARGE_BLOCK // size):
        part = values[span]
        mean[span], sd[span] = part.mean(axis=1), part.std(axis=1)
        knots[span] = _bin_means(np.sort(part, axis=1), starts)
        if basis is not None and smooth:
            scores[span] = _guided_scores(posterior, basis, part, normal, starts)
    pivots = None
    if posterior.rule is not None:
        guides = basis and basis.functionals(values @ basis.coordinates.T / size)[0]
        pivots = posterior.rule.pivots(posterior, guides, k)
    return Quantities(mean, sd, knots, scores, size, pivots)
