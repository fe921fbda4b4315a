"""Batches of one-dimensional distributions, and weighted points that stand for a distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from ..utils.types import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def find_root(
    function: Callable[[Array], tuple[Array, Array]], start: Array, low: Array, high: Array
) -> Array:
    """Zeros of increasing functions that give value and slope: Newton, bisecting if it strays."""
    x = np.clip(start, low, high)
    for iteration in range(200):
        value, slope = function(x)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        with np.errstate(all="ignore"):
            proposal = x - value / slope
        settled = np.abs(proposal - x) <= 1e-7 * (1 + np.abs(x))
        # Late on, every other step bisects, since Newton can cycle inside the bracket.
        trusted = (proposal > low) & (proposal < high) & (iteration < 12 or iteration % 2 == 0)
        x = np.where(settled | trusted, proposal, (low + high) / 2)
        if np.all(settled | (high - low <= 1e-9 * (1 + np.abs(x)))):
            break
    return x


@cache
def _legendre() -> tuple[Array, Array]:
    """The nodes and weights of a Gauss–Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    return (nodes + 1) / 2, weights / 2


class Distributions(ABC):
    """k distributions, whose methods take and give arrays of shape (k, m)."""

    def __init__(self, mean: Array, sd: Array) -> None:
        self.mean, self.sd = mean[:, None], np.maximum(sd, 1e-150)[:, None]

    @abstractmethod
    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        """Logs of the cdf, the survival function and the density, at standardized values."""

    @abstractmethod
    def shape(self) -> tuple[Array, Array]:
        """Skewness and excess kurtosis, each (k,)."""

    def _cdf(self, y: Array) -> Array:
        """The cdf at standardized values, where only its absolute error matters."""
        return np.exp(self._log_parts(y)[0])

    def _standard(self, x: Array) -> Array:
        """Values less the mean, over the sd."""
        with np.errstate(over="ignore"):
            return np.clip((x - self.mean) / self.sd, -1e100, 1e100)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """log P(X ≤ x) and log P(X > x)."""
        return self._log_parts(self._standard(x))[:2]

    def log_signs(self) -> Array:
        """log P(X < 0) and log P(X > 0), as (k, 2)."""
        return np.hstack(self.log_tails(np.zeros((1, 1))))

    def logpdf(self, x: Array) -> Array:
        """The log density."""
        return self._log_parts(self._standard(x))[2] - np.log(self.sd)

    def ppf(self, q: Array) -> Array:
        """Quantiles at probabilities strictly between 0 and 1."""
        target = np.broadcast_to(ndtri(q), (len(self.mean), q.shape[-1]))

        def gap(y: Array) -> tuple[Array, Array]:
            # On the probit scale the cdf is nearly a straight line, tails included.
            below, above, density = self._log_parts(y)
            score = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
            with np.errstate(over="ignore", invalid="ignore"):
                return score - target, np.exp(density + score**2 / 2 + LOG_ROOT_2PI)

        start = target + self.shape()[0][:, None].clip(-1, 1) * (target**2 - 1) / 6
        # No tail here is heavier than an exponential's, whose quantile is about target²/2.
        reach = 100 + target**2
        return self.mean + self.sd * find_root(gap, start, -reach, reach)

    def rvs(self, count: int, rng: np.random.Generator) -> Array:
        """Draws from the first distribution."""
        return self.ppf(np.maximum(rng.random((1, count)), 1e-16))[0]

    def probit_sd(self) -> Array:
        """The sd of Φ(X), (k,): its moments about Φ(E X) by parts, with Gauss–Legendre rules."""
        nodes, weights = _legendre()
        pivot = np.clip(self.mean, -8, 8)
        first = second = np.zeros(len(pivot))
        for side in (-1, 1):
            width = np.clip(self.mean + side * 9 * self.sd, -8, 8) - pivot
            edges = [pivot, pivot + width / 3, pivot + width]
            for start, stop in zip(edges, edges[1:], strict=False):
                x = start + (stop - start) * nodes
                below = self._cdf(self._standard(x))
                beyond = below if side < 0 else 1 - below
                mass = (stop - start) * weights * beyond * np.exp(-(x**2) / 2 - LOG_ROOT_2PI)
                first = first + mass.sum(axis=1)
                second = second + 2 * (mass * (ndtr(x) - ndtr(pivot))).sum(axis=1)
        return np.sqrt(np.maximum(second - first**2, 0.0))


class Normals(Distributions):
    """Normal distributions."""

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        return log_ndtr(y), log_ndtr(-y), -(y**2) / 2 - LOG_ROOT_2PI

    def _cdf(self, y: Array) -> Array:
        return ndtr(y)

    def shape(self) -> tuple[Array, Array]:
        return np.zeros(len(self.mean)), np.zeros(len(self.mean))

    def ppf(self, q: Array) -> Array:
        return self.mean + self.sd * ndtri(q)


class Mixtures(Distributions):
    """Mixtures of normals, from (k, components) arrays of weights, centres and variances."""

    def __init__(self, weights: Array, centres: Array, variances: Array) -> None:
        mean = (weights * centres).sum(axis=1)
        centres = centres - mean[:, None]
        super().__init__(mean, np.sqrt((weights * (variances + centres**2)).sum(axis=1)))
        self._weights, self._centres = weights, centres / self.sd
        self._sds = np.maximum(np.sqrt(variances) / self.sd, 1e-12)

    def _scores(self, y: Array) -> Array:
        return (y[:, :, None] - self._centres[:, None]) / self._sds[:, None]

    def _component_parts(self, scores: Array) -> tuple[Array, ...]:
        """`_log_parts` of each component, at its own standardized values."""
        return log_ndtr(scores), log_ndtr(-scores), -(scores**2) / 2 - LOG_ROOT_2PI

    def _component_cdf(self, scores: Array) -> Array:
        return ndtr(scores)

    def _component_draws(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal(count)

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        below, above, density = self._component_parts(self._scores(y))
        with np.errstate(divide="ignore"):
            weights = np.log(self._weights)[:, None]
        below, above, density = (
            logsumexp(part + weights, axis=2)
            for part in (below, above, density - np.log(self._sds)[:, None])
        )
        return np.minimum(below, 0.0), np.minimum(above, 0.0), density

    def _cdf(self, y: Array) -> Array:
        return np.einsum("kmc,kc->km", self._component_cdf(self._scores(y)), self._weights)

    def rvs(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(self._weights.shape[1], count, p=self._weights[0])
        deviations = self._sds[0, chosen] * self._component_draws(count, rng)
        return self.mean[0] + self.sd[0] * (self._centres[0, chosen] + deviations)

    def shape(self) -> tuple[Array, Array]:
        centres, variances = self._centres, self._sds**2
        third = centres**3 + 3 * centres * variances
        fourth = centres**4 + 6 * centres**2 * variances + 3 * variances**2
        return (self._weights * third).sum(axis=1), (self._weights * fourth).sum(axis=1) - 3


class Spiked(Distributions):
    """Exactly zero, or with probability `included` from the slab, whose part the density is.

    By default the slab is the normal that gives the stated mean and sd.
    """

    def __init__(
        self, mean: Array, sd: Array, included: Array, slab: Distributions | None = None
    ) -> None:
        super().__init__(mean, sd)
        included = np.clip(included, 1e-300, 1.0)
        self._included = included[:, None]
        self._slab = slab or Normals(mean / included, np.sqrt(slab_variance(mean, sd**2, included)))

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        x = self.mean + self.sd * y
        return *self.log_tails(x), self.logpdf(x) + np.log(self.sd)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = (part + np.log(self._included) for part in self._slab.log_tails(x))
        with np.errstate(divide="ignore"):
            spike = np.log1p(-self._included)
        return (
            np.where(x >= 0, np.logaddexp(below, spike), below),
            np.where(x < 0, np.logaddexp(above, spike), above),
        )

    def log_signs(self) -> Array:
        return self._slab.log_signs() + np.log(self._included)

    def logpdf(self, x: Array) -> Array:
        return self._slab.logpdf(x) + np.log(self._included)

    def ppf(self, q: Array) -> Array:
        below, above = np.exp(self.log_signs()).T[:, :, None]
        negative, positive = q < below, 1 - q < above
        within = np.where(negative, q / self._included, 1 - (1 - q) / self._included)
        quantiles = self._slab.ppf(
            np.where(negative | positive, within.clip(1e-300, 1 - 1e-16), 0.5)
        )
        return np.where(negative | positive, quantiles, 0.0)

    def rvs(self, count: int, rng: np.random.Generator) -> Array:
        return np.where(rng.random(count) < self._included[0], self._slab.rvs(count, rng), 0.0)

    def shape(self) -> tuple[Array, Array]:
        slab, share, zero = self._slab, self._included, -self.mean / self.sd
        skewness, kurtosis = (part[:, None] for part in slab.shape())
        m, s = (slab.mean - self.mean) / self.sd, slab.sd / self.sd
        third = m**3 + 3 * m * s**2 + skewness * s**3
        fourth = m**4 + 6 * m**2 * s**2 + 4 * m * skewness * s**3 + (kurtosis + 3) * s**4
        third, fourth = (
            share * third + (1 - share) * zero**3,
            share * fourth + (1 - share) * zero**4,
        )
        return third[:, 0], fourth[:, 0] - 3


def slab_variance(mean: Array, variance: Array, included: Array) -> Array:
    """The variance, given that it is not zero, of a variable with this mean and variance."""
    return np.maximum((variance + mean**2) / included - (mean / included) ** 2, 1e-12 * variance)


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of the columns of `points`, whose weights sum to one."""
    mean = points @ weights
    centred = points - mean[:, None]
    return mean, (centred * weights) @ centred.T


def resampled(weights: Array, size: int, within: Array | float = 0.5) -> Array:
    """Positions, each about `size` times its weight: one from each equal stretch of the weights.

    `within` is the place in a stretch, from 0 to 1: the same for all, or one for each.
    """
    marks = (np.arange(size) + within) / size
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def merged(
    bins: Array, size: int, centres: Array, squares: Array, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The weight, mean and variance, each (k, size), of what k distributions have in each bin.

    Their points have these `bins`, means and mean squares, each (k, points). With no `weights`,
    every point counts once.
    """
    k = len(bins)
    cells = (bins + size * np.arange(k)[:, None]).ravel()
    parts = [None, centres, squares]
    if weights is not None:
        parts = [np.broadcast_to(weights, bins.shape), centres * weights, squares * weights]
    mass, first, second = (
        np.bincount(cells, None if part is None else part.ravel(), k * size).reshape(k, size)
        for part in parts
    )
    filled = np.maximum(mass, 1e-300)
    mean = first / filled
    return mass, mean, np.maximum(second / filled - mean**2, 0.0)
